"""One read that pools each cluster's readings, and brings back some of its members."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from daskwfcm.kernel.fused import labels_of
from daskwfcm.kernel.screening import scramble
from daskwfcm.reductions.assignment import Assignment
from daskwfcm.reductions.embedding import weights_or_ones
from daskwfcm.reductions.faults import require_sound
from daskwfcm.reductions.pooling import Pool, merge_pools

NOISE, LEFT_OUT = -1, -2  # These are the labels of objects in no cluster.


@dataclass(frozen=True)
class CensusPlan:
    rule: Assignment
    variables: list[Hashable]  # These are pooled. The model's are the first of them.
    drawn: int  # So many objects are drawn from each cluster, and from the noise.


@dataclass(frozen=True)
class Census:
    pool: Pool
    noise: int
    left_out: int
    drawn: np.ndarray  # Each record is an object. They are drawn by position, whatever the chunks.


def _draw(positions: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    order = np.lexsort((scramble(positions.astype(np.uint64) + np.uint64(1)), labels))
    rank = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return np.sort(order[(rank < count) & (labels[order] != LEFT_OUT)])


def census_block(
    start: int,
    values: np.ndarray,
    sample_weights: np.ndarray | None,
    counts: np.ndarray | None,
    plan: CensusPlan,
) -> Census:
    require_sound(start, values, sample_weights, "partial", plan.variables)
    kernel, used = plan.rule.kernel, values[:, : len(plan.rule.variables)]
    memberships = plan.rule.assign(start, np.ascontiguousarray(used))[1]
    labels = np.where(np.isnan(memberships[:, 0]), LEFT_OUT, labels_of(memberships))
    weights = weights_or_ones(sample_weights, len(values))
    pool = Pool.of(kernel.quadrature.levels, values, counts, weights, labels, len(kernel.centers))
    rows = _draw(np.arange(start, start + len(values)), labels, plan.drawn)
    fields = {
        "position": start + rows,
        "label": labels[rows],
        "weight": weights[rows],
        "values": used[rows],
        "counts": np.zeros(used[rows].shape[:2])
        if counts is None
        else counts[rows, : used.shape[1]],
    }
    drawn = np.empty(len(rows), [(name, x.dtype, x.shape[1:]) for name, x in fields.items()])
    for name, column in fields.items():
        drawn[name] = column
    return Census(pool, int((labels == NOISE).sum()), int((labels == LEFT_OUT).sum()), drawn)


def merge_censuses(parts: list[Census], plan: CensusPlan) -> Census:
    drawn = np.concatenate([part.drawn for part in parts])
    return Census(
        merge_pools([part.pool for part in parts]),
        sum(part.noise for part in parts),
        sum(part.left_out for part in parts),
        drawn[_draw(drawn["position"], drawn["label"], plan.drawn)],
    )
