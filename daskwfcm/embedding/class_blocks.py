"""What a worker does with one block for the classifier."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskwfcm.kernel.compressing import compress
from daskwfcm.kernel.fused import moments
from daskwfcm.kernel.screening import scramble
from daskwfcm.kernel.sums import Sums, pool_sums
from daskwfcm.reductions.embedding import Embedding, has_data, weights_or_ones
from daskwfcm.solver import tuning
from daskwfcm.solver.discriminant import UNLABELLED, ClassSums, Discriminant, probabilities

_NO_LABEL = (UNLABELLED, "-1", "")


def distinct_labels(_start: int, y: np.ndarray, most: int) -> pd.Index:
    return merge_labels([pd.Index(y, tupleize_cols=False).dropna()], most)


def merge_labels(parts: list[pd.Index], most: int) -> pd.Index:
    labels = parts[0].append(parts[1:]).unique()
    return labels[~labels.astype(object).isin(_NO_LABEL)][: most + 1]


def class_numbers(_start: int, y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(n,) each label's place among the classes, or UNLABELLED."""
    given = pd.Index(y, tupleize_cols=False)
    if y.dtype == object:
        return pd.Index(classes.astype(object)).get_indexer(given).astype(np.int16)
    return pd.Index(classes).get_indexer(given).astype(np.int16)


@dataclass(frozen=True)
class Gathering:
    embedding: Embedding
    sampled: np.ndarray  # These are the positions of the sample, ascending.


def _wanted(positions: np.ndarray, known: np.ndarray, job: Gathering) -> np.ndarray:
    """The sample, and a bounded number of each class, chosen by position."""
    wanted, rows = np.isin(positions, job.sampled), np.flatnonzero(known != UNLABELLED)
    luck = pd.Series(scramble(positions[rows].astype(np.uint64) + np.uint64(1)))
    wanted[rows[luck.groupby(known[rows]).rank().to_numpy() <= tuning.LABELS_GATHERED]] = True
    return wanted


def gather_block(
    start: int,
    values: np.ndarray,
    sample_weights: np.ndarray | None,
    known: np.ndarray,
    groups: np.ndarray | None,
    job: Gathering,
) -> np.ndarray:
    """A record for each object that the classes are learned from."""
    positions = np.arange(start, start + len(values))
    weights = weights_or_ones(sample_weights, len(values))
    rows = _wanted(positions, np.where(weights > 0, known, UNLABELLED), job)
    points = job.embedding.points(values[rows])
    columns = [("position", int), ("known", int), ("weight", float), ("group", np.uint64)]
    records = np.empty(len(points), [*columns, ("point", float, points.shape[1:])])
    records["position"], records["known"] = positions[rows], known[rows]
    records["weight"], records["point"] = weights[rows], points
    records["group"] = (positions if groups is None else groups)[rows]
    return records[has_data(points)]


def merge_gathered(parts: list[np.ndarray], job: Gathering) -> np.ndarray:
    records = np.concatenate(parts)
    return records[_wanted(records["position"], records["known"], job)]


@dataclass(frozen=True)
class Rule:
    embedding: Embedding
    discriminant: Discriminant
    temperature: float = 1.0


@dataclass(frozen=True)
class Totals:
    labelled: ClassSums
    everyone: ClassSums
    moments: Sums  # These are of each class's whole distributions.


def total_block(
    start: int, values: np.ndarray, sample_weights: np.ndarray | None, known: np.ndarray, rule: Rule
) -> Totals:
    weights, origin = weights_or_ones(sample_weights, len(values)), rule.discriminant.centres
    embedding, total = rule.embedding, None
    for rows, points in embedding.pieces(start, values, sample_weights):
        labels = rule.discriminant.labels(points, known[rows])
        members = (labels[:, None] == np.arange(len(origin))).astype(float)
        compressed = compress(embedding.compression, values[rows])
        part = Totals(
            ClassSums.of(points, known[rows], weights[rows], origin),
            ClassSums.of(points, labels, weights[rows], origin),
            moments(embedding.quadrature, compressed, weights[rows], members),
        )
        total = part if total is None else merge_totals([total, part], rule)
    assert total is not None
    return total


def merge_totals(parts: list[Totals], _rule: Rule) -> Totals:
    first, *rest = parts
    return Totals(
        sum((part.labelled for part in rest), first.labelled),
        sum((part.everyone for part in rest), first.everyone),
        pool_sums([part.moments for part in parts]),
    )


def class_probabilities(start: int, values: np.ndarray, rule: Rule) -> np.ndarray:
    pieces = rule.embedding.pieces(start, values)
    distances = np.concatenate([rule.discriminant.distances(points) for _, points in pieces])
    return probabilities(distances, rule.temperature)


def likeliest(shares: np.ndarray, names: np.ndarray) -> np.ndarray:
    """``names`` has the classes, and last what stands for none."""
    return np.asarray(names[np.where(np.isnan(shares[..., 0]), UNLABELLED, shares.argmax(axis=-1))])


def hits_block(
    start: int,
    values: np.ndarray,
    sample_weights: np.ndarray | None,
    numbers: np.ndarray,
    rule: Rule,
) -> np.ndarray:
    """The weight of the labelled objects that the rule gets right, and that of all of them."""
    hits, weights = np.zeros(2), weights_or_ones(sample_weights, len(values))
    for rows, points in rule.embedding.pieces(start, values, sample_weights):
        found = rule.discriminant.labels(points, np.full(len(points), UNLABELLED))
        judged = weights[rows] * (numbers[rows] != UNLABELLED) * (found != UNLABELLED)
        hits += judged @ (found == numbers[rows]), judged.sum()
    return hits
