"""The few most typical or most ambiguous objects, kept block by block."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.kernel.fused import labels_of
from daskwfcm.reductions.assignment import Assignment

ROW = np.dtype(
    [
        ("position", np.int64),
        ("cluster", np.int32),
        ("membership", float),
        ("distance", float),
        ("runner_up", np.int32),
        ("runner_up_membership", float),
        ("runner_up_distance", float),
    ]
)


@dataclass(frozen=True)
class Ranking:
    rule: Assignment
    count: int
    typical: bool


def merge_rankings(parts: list[np.ndarray], job: Ranking) -> np.ndarray:
    """The best rows, in order. Distances break ties, which hard memberships always are."""
    rows = np.concatenate(parts)
    if not job.typical:
        margin = rows["membership"] - rows["runner_up_membership"]
        closeness = rows["distance"] / np.maximum(rows["runner_up_distance"], 1e-300)
        return rows[np.lexsort((-closeness, margin))[: job.count]]
    rows = rows[np.lexsort((rows["distance"], -rows["membership"], rows["cluster"]))]
    rank = np.arange(len(rows)) - np.searchsorted(rows["cluster"], rows["cluster"])
    return rows[rank < job.count]


def rank_block(start: int, values: np.ndarray, job: Ranking) -> np.ndarray:
    distances, memberships = job.rule.assign(start, values)
    labels = labels_of(memberships)
    kept = np.flatnonzero(labels >= 0)
    rows = np.empty(len(kept), ROW)
    rows["position"], rows["cluster"] = start + kept, labels[kept]
    rows["membership"], rows["distance"] = (
        memberships[kept, labels[kept]],
        distances[kept, labels[kept]],
    )
    distances[kept, labels[kept]] = np.inf
    rows["runner_up"] = second = distances[kept].argmin(axis=1)
    rows["runner_up_membership"] = memberships[kept, second]
    rows["runner_up_distance"] = distances[kept, second]
    return merge_rankings([rows], job)


@dataclass(frozen=True)
class Nearest:
    rule: Assignment  # Its only prototype is the given object.
    count: int
    own_position: int | None


def merge_nearest(parts: list[np.ndarray], job: Nearest) -> np.ndarray:
    rows = np.concatenate(parts)
    return rows[np.argsort(rows["distance"], kind="stable")[: job.count]]


def nearest_block(start: int, values: np.ndarray, job: Nearest) -> np.ndarray:
    distances, positions = job.rule.assign(start, values)[0][:, 0], start + np.arange(len(values))
    kept = np.flatnonzero(~np.isnan(distances) & (positions != job.own_position))
    kept = kept[np.argsort(distances[kept], kind="stable")[: job.count]]
    columns = [("position", np.int64), ("distance", float), ("values", float, values.shape[1:])]
    rows = np.empty(len(kept), columns)
    rows["position"], rows["distance"], rows["values"] = start + kept, distances[kept], values[kept]
    return rows
