"""Objects as points, between which the Wasserstein distance is the ordinary one.

Principal components and the classifier both work on these points, by sums that add over blocks.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from daskwfcm.kernel.compressing import compress
from daskwfcm.kernel.fused import embed, moments
from daskwfcm.kernel.plain import MOST_NUMBERS
from daskwfcm.kernel.sums import Sums, pool_sums
from daskwfcm.method.compression import Compression
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.faults import require_sound

# Pieces of a block stay in the cache at this size, and are large enough for the compiled loops.
_NUMBERS_AT_ONCE = 2 * MOST_NUMBERS


@dataclass(frozen=True)
class Embedding:
    quadrature: Quadrature
    compression: Compression
    variables: list[Hashable]
    centre: np.ndarray  # (P, Q + 1) is the origin, embedded.
    factors: np.ndarray  # (P, Q + 1) are the square roots of the metric.
    axes: np.ndarray | None = None  # (P, Q + 1, A) keep only some directions of each variable.

    def points(self, values: np.ndarray) -> np.ndarray:
        """(n, P, A) from quantiles (n, P, Q), with NaN for a missing cell."""
        points = embed(self.quadrature, compress(self.compression, values))
        points[~np.isfinite(points[..., -1])] = np.nan
        points -= self.centre
        points *= self.factors
        if self.axes is None:
            return points
        return np.ascontiguousarray((points.swapaxes(0, 1) @ self.axes).swapaxes(0, 1))

    def pieces(
        self, start: int, values: np.ndarray, sample_weights: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Check a block, and yield some of its rows at a time, with their points."""
        require_sound(start, values, sample_weights, "partial", self.variables)
        step = max(64, _NUMBERS_AT_ONCE // self.centre.size)
        for first in range(0, max(len(values), 1), step):
            rows = slice(first, first + step)
            yield rows, self.points(values[rows])


def flat(points: np.ndarray) -> np.ndarray:
    """(n, D), with each missing cell at the origin. With none missing, this is a view."""
    if np.isnan(points[..., 0]).any():
        points = np.where(np.isnan(points), 0.0, points)
    return points.reshape(-1, math.prod(points.shape[1:]))


def has_data(points: np.ndarray) -> np.ndarray:
    return np.asarray(~np.isnan(points[..., 0]).all(axis=1))


def weights_or_ones(sample_weights: np.ndarray | None, count: int) -> np.ndarray:
    """An object without data may have NaN for its weight, which becomes 0."""
    return np.ones(count) if sample_weights is None else np.nan_to_num(sample_weights)


def centre_block(
    start: int, values: np.ndarray, sample_weights: np.ndarray | None, embedding: Embedding
) -> tuple[Sums, int]:
    """The moments on the compressed scale, and the number of objects that have data and weight."""
    require_sound(start, values, sample_weights, "partial", embedding.variables)
    present = ~np.isnan(values.sum(axis=2)).all(axis=1)
    weights = weights_or_ones(sample_weights, len(values)) * present
    compressed = compress(embedding.compression, values)
    return moments(embedding.quadrature, compressed, weights), int(np.count_nonzero(weights))


def merge_centres(parts: list[tuple[Sums, int]], _embedding: Embedding) -> tuple[Sums, int]:
    return pool_sums([sums for sums, _ in parts]), sum(count for _, count in parts)


@dataclass(frozen=True)
class Projection:
    embedding: Embedding
    directions: np.ndarray | None  # (D, k), or None for all D axes


def scatter_block(
    start: int, values: np.ndarray, sample_weights: np.ndarray | None, job: Projection
) -> np.ndarray:
    """XᵀWX times the directions."""
    size = job.embedding.centre.size
    total = np.zeros((size, size) if job.directions is None else job.directions.shape)
    roots = np.sqrt(weights_or_ones(sample_weights, len(values)).clip(0))
    for rows, points in job.embedding.pieces(start, values, sample_weights):
        x = flat(points)
        x *= roots[rows, None]
        total += x.T @ (x if job.directions is None else x @ job.directions)
    return total


def scores_block(start: int, values: np.ndarray, job: Projection) -> np.ndarray:
    """(n, k) the places along the directions; NaN for an object without data."""
    assert job.directions is not None
    scores = np.empty((len(values), job.directions.shape[1]))
    for rows, points in job.embedding.pieces(start, values):
        found = flat(points) @ job.directions
        scores[rows] = np.where(has_data(points)[:, None], found, np.nan)
    return scores
