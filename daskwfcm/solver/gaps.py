"""Whether gaps part the clusters, or they only cut one cloud into segments.

Any method of this kind returns clusters, and indices such as the silhouette rate the halves of a
long cloud highly. What a cloud lacks is a place where the objects thin out. So for each pair of
neighbouring clusters, objects are counted in windows along a tube from one to the other. In one
cloud, no window on the way holds far fewer than the sparser end does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskwfcm.method.distances import component_squares
from daskwfcm.solver import tuning
from daskwfcm.solver.points import Basis, Points
from daskwfcm.solver.problem import Problem, Solution
from daskwfcm.solver.sample import Sample, weighted_quantile


@dataclass(frozen=True)
class _Geometry:
    """Objects and the barycenters of their crisp clusters, under one metric for all clusters."""

    labels: np.ndarray  # (n,)
    sample_weights: np.ndarray  # (n,)
    present: np.ndarray  # (n, P)
    to_centers: np.ndarray  # (c, n) squared distances over the variables that are present
    between: np.ndarray  # (c, c, P) squared distances of the centers, by variable

    @cached_property
    def without_own_pull(self) -> np.ndarray:
        """(c, n) squared distances to the center that a cluster would have without each object.

        In many dimensions every member pulls its center towards itself, which would fake a gap.
        """
        own = self.sample_weights * (self.labels == np.arange(len(self.to_centers))[:, None])
        total = own.sum(axis=1, keepdims=True)
        return np.asarray(self.to_centers * (total / np.maximum(total - own, own)) ** 2)

    def parted(self, a: int, b: int) -> bool:
        length = self.present @ self.between[a, b]
        # An object tells where it lies only if it has most of the variables that differ.
        telling = length > self.between[a, b].sum() / 2
        members = telling & ((self.labels == a) | (self.labels == b))
        if not members.any():
            return False
        length = np.where(telling, length, 1.0)

        def place(to_a: np.ndarray, to_b: np.ndarray) -> np.ndarray:
            """The projection on the line, from 0 at a to 1 at b."""
            return 0.5 + (to_a - to_b) / (2 * length)

        to_a, to_b = self.to_centers[[a, b]]
        aside = to_a / length - place(to_a, to_b) ** 2  # squared, in lengths of the line
        radius = weighted_quantile(
            aside[members], self.sample_weights[members], tuning.TUBE_COVERAGE
        )
        last = tuning.GAP_WINDOWS - 1
        window = np.round(last * place(*self.without_own_pull[[a, b]]))
        inside = telling & (aside <= max(radius, tuning.THINNEST_TUBE))
        inside &= (window >= 0) & (window <= last)
        counts, variances = (
            np.bincount(window[inside].astype(int), self.sample_weights[inside] ** power, last + 1)
            for power in (1, 2)
        )
        end, way = last * counts[[0, last]].argmin(), 1 + counts[1:last].argmin()
        chance = tuning.GAP_SIGNIFICANCE * np.sqrt(variances[end] + variances[way])
        if counts[way] < min(tuning.GAP_DEPTH * counts[end], counts[end] - chance):
            return True
        # Few objects show a gap only if it is wide. Were it as dense as the end, each of them
        # would lie at the end, and not in one of the k empty windows, with a chance of 1/(k + 1).
        objects = counts[end] ** 2 / max(variances[end], tuning.TINY)
        empty = np.count_nonzero(counts[1:last] == 0)
        return bool((1.0 + empty) ** -objects < tuning.GAP_CHANCE)


def _neighbours(apart: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of centers with no third one inside the sphere that they span."""
    detours = np.stack([(row[:, None] + apart).min(axis=0) for row in apart])
    return [(a, b) for a, b in np.argwhere(np.triu(detours >= apart, 1)).tolist()]


def count_groups(problem: Problem, sample: Sample, solution: Solution) -> int:
    """How many groups the clusters form, when neighbours with no gap between them are joined."""
    few = sample.thinned(tuning.OBJECTS_FOR_GAPS)
    points = Points.of(Basis.whole(problem), few)
    return groups_among(points, few.sample_weights, few.labels(problem, solution), solution.weights)


def groups_among(
    points: Points, sample_weights: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> int:
    """Clusters that are too small to show a gap are not counted, and neither do they bridge one."""
    large = np.flatnonzero(np.bincount(labels[labels >= 0], minlength=1) >= tuning.LEAST_GROUP)
    if len(large) < 2:
        return 1
    sample_weights, members = sample_weights / sample_weights.max(), labels == large[:, None]
    centers = points.sums(((members * sample_weights) @ points.table.T)[None]).means()[0]
    inner = points.basis.inner
    metric = inner.metric(weights[large]).mean(axis=0)
    shared = Solution.of(centers, (metric * inner.scale[:, None] ** 2) ** (1 / inner.rule.power))
    terms = points.terms(Solution(shared.centers[None], shared.weights[None]))
    geometry = _Geometry(
        np.where(members.any(axis=0), np.searchsorted(large, labels), -1),
        sample_weights,
        points.present,
        points.distances(terms)[0].clip(0),
        np.stack(
            [(component_squares(center - centers) * metric).sum(axis=-1) for center in centers]
        ),
    )
    groups = np.arange(len(large))
    for a, b in _neighbours(geometry.between.sum(axis=-1)):
        if groups[a] != groups[b] and not geometry.parted(a, b):
            groups[groups == groups[b]] = groups[a]
    return len(np.unique(groups))
