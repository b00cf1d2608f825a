"""Validity indices from two reads, in time and memory linear in the number of objects.

Each object counts with its sample weight times what is not noise of it.
"""

from dataclasses import dataclass

import numpy as np

from daskwfcm.kernel.compressing import compress
from daskwfcm.kernel.fused import Kernel, component_distances, labels_of, moments
from daskwfcm.kernel.sums import Sums, add_sums, pool_sums
from daskwfcm.method.distances import component_squares, per_feature, squared_distances
from daskwfcm.method.objective import objective
from daskwfcm.reductions.assignment import Assignment

_ROWS_AT_ONCE = 8192  # bounds the memory of the silhouette's temporary arrays


@dataclass(frozen=True)
class IndexSums:
    fuzzy: Sums  # around the prototypes
    crisp: Sums  # of the objects by their labels
    shares: np.ndarray  # Σ of 1, of Σu² and of −Σu·ln u, with u rescaled to leave out noise


def _index_sums(values: np.ndarray, sample_weights: np.ndarray | None, kernel: Kernel) -> IndexSums:
    memberships = kernel.assign(values)[1]
    labels, u = labels_of(memberships), np.nan_to_num(memberships[:, :-1], copy=False)
    real = u.sum(axis=1)
    u = u / np.maximum(real, 1e-300)[:, None]
    counts = real if sample_weights is None else np.where(real > 0, real * sample_weights, 0.0)
    terms = (np.ones(len(u)), (u * u).sum(axis=1), -(u * np.log(u.clip(1e-300))).sum(axis=1))
    crisp = (labels[:, None] == np.arange(u.shape[1])).astype(float)
    return IndexSums(
        kernel.sums(values, sample_weights),
        moments(
            kernel.quadrature,
            values,
            None if sample_weights is None else np.nan_to_num(sample_weights),
            crisp,
        ),
        np.array([(counts * term).sum() for term in terms]),
    )


def index_block(
    start: int, values: np.ndarray, sample_weights: np.ndarray | None, rules: list[Assignment]
) -> list[IndexSums]:
    """The ``rules`` share their compression, as the models of a sweep do."""
    values = rules[0].prepare(start, values, sample_weights)
    return [_index_sums(values, sample_weights, rule.kernel) for rule in rules]


def merge_index_sums(parts: list[list[IndexSums]], _rules: object) -> list[IndexSums]:
    return [
        IndexSums(
            add_sums([found.fuzzy for found in each]),
            pool_sums([found.crisp for found in each]),
            np.sum([found.shares for found in each], axis=0),
        )
        for each in zip(*parts, strict=True)
    ]


def _to_members(
    values: np.ndarray, kernel: Kernel, crisp: Sums, labels: np.ndarray, itself: np.ndarray
) -> np.ndarray:
    """(n, c) mean squared distance to the other members of each crisp cluster; NaN if none.

    That mean is the distance to the centroid plus the variance. An object is no neighbour of
    itself, so its own cluster's term grows by n / (n − 1).
    """
    own = (labels[:, None] == np.arange(len(crisp.mass))) * itself[:, None]
    if not kernel.partial:
        apart = Kernel(kernel.quadrature, crisp.means(), kernel.metric).assign(values)[0]
        apart += (kernel.metric * crisp.variance()).sum(axis=(1, 2))
        others = crisp.mass - own
        return apart * crisp.mass / np.where(others > 1e-9 * crisp.mass, others, np.nan)
    # Each variable has its own members, and those with none are left out like missing cells.
    terms = component_distances(kernel.quadrature, values, crisp.means()) + crisp.variance()
    others = crisp.cell_mass - own[..., None]
    others[(others <= 1e-9 * crisp.cell_mass) | ~kernel.counted] = np.nan
    terms = (terms * kernel.metric).sum(axis=-1) * crisp.cell_mass / others
    seen = np.isfinite(terms).sum(axis=-1)
    return np.nansum(terms, axis=-1) * kernel.counted.sum() / np.where(seen, seen, np.nan)


def _silhouette(
    values: np.ndarray, sample_weights: np.ndarray, kernel: Kernel, crisp: Sums
) -> list[float]:
    memberships = kernel.assign(values)[1]
    labels, rows = labels_of(memberships), np.arange(len(values))
    if len(crisp.mass) < 2:
        return [0.0, 0.0]
    apart = _to_members(values, kernel, crisp, labels, np.minimum(sample_weights, 1))
    within = apart[rows, labels]
    apart[rows, labels] = np.nan
    between = np.fmin.reduce(apart, axis=1)
    width = np.nan_to_num((between - within) / np.maximum(np.maximum(within, between), 1e-300))
    second, first = np.partition(memberships[:, :-1], -2, axis=1)[:, -2:].T
    counts = np.where(labels >= 0, sample_weights * (first - second), 0.0)
    return [(counts * width).sum(), counts.sum()]


def silhouette_block(
    _start: int,
    values: np.ndarray,
    sample_weights: np.ndarray | None,
    jobs: list[tuple[Assignment, Sums]],
) -> np.ndarray:
    """(models, 2) the numerator and the denominator of each fuzzy silhouette."""
    sample_weights = np.ones(len(values)) if sample_weights is None else sample_weights
    total = np.zeros((len(jobs), 2))
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        piece = compress(jobs[0][0].compression, values[rows])
        total += [
            _silhouette(piece, sample_weights[rows], rule.kernel, crisp) for rule, crisp in jobs
        ]
    return total


def merge_silhouettes(parts: list[np.ndarray], _jobs: object) -> np.ndarray:
    return np.asarray(np.sum(parts, axis=0))


def _ratio(a: float, b: float) -> float:
    return float(a / b) if b else (np.inf if a else np.nan)


def indices_from(
    kernel: Kernel, scale: np.ndarray, found: IndexSums, silhouette: np.ndarray
) -> dict[str, float]:
    sums, metric, clusters = found.fuzzy, kernel.metric, len(kernel.centers)
    count, squares, entropy = found.shares
    within = objective(metric, sums.second)
    # The one prototype that minimises the same weighted sum, feature by feature.
    pull = per_feature(metric, kernel.centers.shape[2]) * sums.cell_mass[..., None]
    means = sums.means() - sums.means()[0]
    overall = (pull * means).sum(axis=0) / np.maximum(pull.sum(axis=0), 1e-300)
    total = sums.scatter() + sums.cell_mass[..., None] * component_squares(means - overall)
    centers, pairs = kernel.centers, ~np.eye(clusters, dtype=bool)
    plain = (metric > 0) / scale[:, None] ** 2
    least = [
        squared_distances(centers, centers, by)[pairs].min(initial=np.inf) for by in (plain, metric)
    ]
    several = 1.0 if clusters > 1 else np.nan
    coefficient = _ratio(squares, count)
    return {
        "partition_coefficient": coefficient,
        "partition_entropy": _ratio(entropy, count),
        "modified_partition_coefficient": 1
        - clusters / (clusters - 1 or np.nan) * (1 - coefficient),
        "xie_beni": several * _ratio(within, float(count) * float(least[0])),
        "xie_beni_weighted": several * _ratio(within, float(count) * float(least[1])),
        "fuzzy_silhouette": _ratio(*silhouette) if (found.crisp.mass > 0).sum() > 1 else np.nan,
        "qpi": 1 - _ratio(within, (metric * total).sum()),
    }
