"""Weighted objects in memory that stand for the whole data set."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from daskwfcm.kernel.fused import Kernel, embed, labels_of, moments
from daskwfcm.kernel.plain import is_small
from daskwfcm.kernel.sums import Sums, add_sums
from daskwfcm.method.memberships import memberships
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.solver.problem import Problem, ScoredSolution, Solution
from daskwfcm.solver.tuning import MOST_PULL, NUMBERS_PER_THREAD, OBJECTS_PER_THREAD, TINY

Item = TypeVar("Item")
Result = TypeVar("Result")


class ThreadMap(Protocol):
    """A ``map`` that may run on several threads."""

    def __call__(
        self, job: Callable[[Item], Result], items: Iterable[Item], /
    ) -> Iterable[Result]: ...


@dataclass(frozen=True)
class Sample:
    values: np.ndarray  # (n, P, Q)
    sample_weights: np.ndarray  # (n,) the user's, times the number of objects that each stands for
    ordinary: np.ndarray  # (n,) false for gross outliers, on which no prototype is put
    thread_map: ThreadMap | None = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def ordinary_sample_weights(self) -> np.ndarray:
        return self.sample_weights * self.ordinary

    def take(self, rows: np.ndarray, factors: np.ndarray | float = 1.0) -> "Sample":
        """Some of the objects, with their sample weights times ``factors``."""
        sample_weights = self.sample_weights[rows] * factors
        return Sample(self.values[rows], sample_weights, self.ordinary[rows], self.thread_map)

    def thinned(self, size: int) -> "Sample":
        """At most ``size`` of the ordinary objects, always the same, with float64 values."""
        rows = np.flatnonzero(self.ordinary)
        # Even steps could fall in step with the data, as with the stations of a fleet.
        kept = self.take(np.sort(np.random.default_rng(0).permutation(rows)[:size]))
        return replace(kept, values=kept.values.astype(np.float64, copy=False))

    def embedded(self, quadrature: Quadrature) -> np.ndarray:
        """(n, P, Q + 1), kept for the next call."""
        if "_embedded" not in vars(self):
            vars(self)["_embedded"] = embed(quadrature, self.values)
        return np.asarray(vars(self)["_embedded"])

    def sums(self, kernel: Kernel) -> Sums:
        if is_small(self.values, len(kernel.centers)):
            return kernel.sums_of_embedded(self.embedded(kernel.quadrature), self.sample_weights)

        return add_sums(
            self._in_pieces(lambda rows: kernel.sums(self.values[rows], self.sample_weights[rows]))
        )

    def _in_pieces(self, job: Callable[[slice], Result]) -> list[Result]:
        if self.thread_map is None or len(self) < 2 * OBJECTS_PER_THREAD:
            return [job(slice(None))]
        # The cuts depend on the size alone, so that the rounding is the same on every machine.
        step = -(-len(self) // (2 if len(self) < 8 * OBJECTS_PER_THREAD else 4))
        pieces = [slice(start, start + step) for start in range(0, len(self), step)]
        return list(self.thread_map(job, pieces))

    def each(self, job: Callable[["Sample", Item], Result], items: list[Item]) -> list[Result]:
        """``job(sample, item)`` for each item. Threads share the items, or the objects of one."""
        if (
            self.thread_map is None
            or len(items) == 1
            or self.values.size < NUMBERS_PER_THREAD
            or is_small(self.values)
        ):
            return [job(self, item) for item in items]
        serial = replace(self, thread_map=None)
        return list(self.thread_map(lambda item: job(serial, item), items))

    def score(self, problem: Problem, solution: Solution) -> ScoredSolution:
        return problem.score(solution, self.sums(problem.kernel(solution)))

    def distances(self, problem: Problem, solution: Solution) -> np.ndarray:
        """(n, c), no larger than the noise distance; 0 for an object with nothing to compare."""
        return np.minimum(self._all_distances(problem, solution), problem.noise)

    def _all_distances(self, problem: Problem, solution: Solution) -> np.ndarray:
        kernel = replace(problem.kernel(solution), m=1.0)
        parts = self._in_pieces(lambda rows: kernel.assign(self.values[rows])[0])
        return np.fmax(np.concatenate(parts), 0.0)

    def tempered(self, problem: Problem, solution: Solution) -> "Sample":
        """The same objects, with less weight on the few that make up much of the objective.

        A far object that stands for many is mostly the luck of the draw. A descent could gain by
        moving it to another cluster, where the data offers no such gain.
        """
        parts = self.sample_weights * self.distances(problem, solution).min(axis=1)
        most = MOST_PULL * parts.mean()
        factors = np.divide(most, parts, out=np.ones(len(self)), where=parts > most)
        return replace(self, sample_weights=self.sample_weights * factors)

    def labels(self, problem: Problem, solution: Solution) -> np.ndarray:
        """(n,) the cluster of each object's largest membership; −1 for noise."""
        distances = self._all_distances(problem, solution)
        return labels_of(memberships(distances, problem.m, problem.noise))

    def centers(self, problem: Problem, rows: np.ndarray) -> np.ndarray:
        """Prototypes on some of the objects, with the overall barycenter in their missing cells."""
        centers = embed(problem.quadrature, self.values[rows])
        return np.where(np.isfinite(centers[..., -1:]), centers, problem.barycenter)

    def step(self, problem: Problem, sums: Sums) -> Solution:
        """The paper's step, with each empty cluster moved to the worst-served object."""
        solution, empty = problem.step(sums), problem.empty(sums)
        for cluster in np.flatnonzero(empty):
            distances = self.distances(problem, solution)[:, ~empty]
            nearest = distances.min(axis=1, initial=problem.noise)
            row = np.argmax(np.where(self.ordinary, nearest, -1.0), keepdims=True)
            solution.centers[cluster] = self.centers(problem, row)[0]
            empty[cluster] = False
        return solution

    def chances(self, problem: Problem, size: int) -> np.ndarray:
        """(n,) chances for about ``size`` objects: half even, half by distance from the mean.

        A small, far cluster then keeps its share of the objective, which an even draw would lose.
        """
        if len(self) <= size:
            return np.ones(len(self))
        middle = Solution.of(problem.barycenter[None], problem.neutral_weights)
        pull = self.sample_weights * self.distances(problem, middle)[:, 0]
        share = self.sample_weights / self.sample_weights.sum() + pull / max(pull.sum(), TINY)
        chances = np.minimum(1.0, size * share / 2)
        # Where a few objects carry nearly all the weight, the rest of the places are shared evenly.
        return np.minimum(1.0, chances + max(size - chances.sum(), 0) / len(self))

    def draw(self, chances: np.ndarray, rng: np.random.Generator) -> "Sample":
        """A part of the sample, reweighted to stand for all of it."""
        rows = np.flatnonzero(rng.random(len(self)) < chances)
        if len(rows) == len(self) and (chances == 1).all():
            return self
        return self.take(rows, 1 / chances[rows])

    def ordinary_moments(self, quadrature: Quadrature) -> Sums:
        return moments(quadrature, self.values, self.ordinary_sample_weights)


def weighted_quantile(
    values: np.ndarray, sample_weights: np.ndarray, level: float | np.ndarray
) -> np.ndarray:
    if values.ndim > 1:
        return np.quantile(values, level, axis=0, weights=sample_weights, method="inverted_cdf")
    order = np.argsort(values)  # This is the same, in a fraction of the time for few values.
    running = np.cumsum(sample_weights[order])
    return np.asarray(
        values[order[np.searchsorted(running / running[-1], level).clip(max=len(order) - 1)]]
    )
