"""Many rough runs at once, on points. They find where the exact descents should start.

Runs may differ in their number of clusters: each has as many slots as the largest, and uses the
first ``counts`` of them. Runs with the same ``rivalry`` compete, and only the best of those matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskwfcm.solver import tuning
from daskwfcm.solver.points import Basis, Points
from daskwfcm.solver.problem import Solution
from daskwfcm.solver.sample import Sample, ThreadMap

_UNUSED = 1e280  # This is the distance to a slot that a run does not use.
_NUMBERS_IN_CACHE = 2**16
_NUMBERS_FOR_THREADS = 2**20  # On fewer distances, threads only wait for the interpreter's lock.
_SLOTS_IN_BAND = 3  # Runs whose counts lie in one band of this width share their products.


@dataclass(frozen=True)
class Runs:
    centers: np.ndarray  # (S, c, V, A)
    weights: np.ndarray  # (S, c, V, 2)
    counts: np.ndarray  # (S,)
    rivalry: np.ndarray  # (S,) whole numbers from 0
    objectives: np.ndarray  # (S,)

    @classmethod
    def of(cls, solutions: list[Solution], rivalry: np.ndarray | int = 0) -> "Runs":
        counts = np.array([len(each.centers) for each in solutions])
        slots = [np.arange(counts.max()) % count for count in counts]
        centers, weights = (
            np.stack([getattr(each, name)[own] for each, own in zip(solutions, slots, strict=True)])
            for name in ("centers", "weights")
        )
        return cls(centers, weights, counts, 0 * counts + rivalry, np.full(len(counts), np.inf))

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: np.ndarray | slice) -> "Runs":
        return Runs(*(part[rows] for part in vars(self).values()))

    def __add__(self, other: "Runs") -> "Runs":
        return Runs(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def trimmed(self) -> "Runs":
        """The same runs, without the slots that none of them uses."""
        slots = self.counts.max()
        return replace(self, centers=self.centers[:, :slots], weights=self.weights[:, :slots])

    def solution(self, run: int) -> Solution:
        return Solution(
            self.centers[run, : self.counts[run]], self.weights[run, : self.counts[run]]
        )

    def best(self) -> "Runs":
        """The best of each rivalry, in the order of their numbers."""
        order = np.lexsort((self.objectives, self.rivalry))
        return self[order[np.unique(self.rivalry[order], return_index=True)[1]]]


@dataclass(frozen=True)
class Scouts:
    points: Points
    sample_weights: np.ndarray  # (n,), or (rivalries, n) if each has its own
    ordinary: np.ndarray  # (n,) No prototype is put on the other objects.
    noise: float
    max_iter: int
    thread_map: ThreadMap = map

    @classmethod
    def of(cls, basis: Basis, part: Sample, max_iter: int) -> "Scouts":
        points, noise, each = Points.of(basis, part), basis.problem.noise, part.thread_map or map
        return cls(points, part.sample_weights, part.ordinary, noise, max_iter, each)

    def _weights(self, runs: Runs) -> np.ndarray:
        """(S or 1, n)"""
        weights = self.sample_weights
        return weights[runs.rivalry] if weights.ndim == 2 else weights[None]

    def _distances(
        self, runs: Runs, extra: np.ndarray | float = 0.0
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Some objects at a time, and their distances (S, c, objects), not stretched."""
        terms = self.points.terms(Solution(runs.centers, runs.weights), extra)
        slots = np.arange(terms.shape[1])
        terms[..., -1] *= 1 + 1e-13 * slots  # Of equal prototypes, the first gets all.
        terms[slots >= runs.counts[:, None], -1] = _UNUSED
        step = max(128, _NUMBERS_IN_CACHE // (terms.shape[0] * terms.shape[1]))
        for first in range(0, len(self.points), step):
            rows = slice(first, first + step)
            yield rows, self.points.distances(terms, rows)

    def totals(self, runs: Runs, m: float) -> tuple[np.ndarray, np.ndarray]:
        """Masses times the table (S, c, K), and the objectives (S,).

        An unused slot costs as much as a used one, so a large job is cut into bands by ``counts``.
        Threads share the bands of a very large one, or the halves of its only band.
        """
        shape = runs.centers.shape[:2]
        bands = (shape[1] - runs.counts) // _SLOTS_IN_BAND
        numbers = np.prod(shape) * len(self.points)
        each = self.thread_map if numbers >= _NUMBERS_FOR_THREADS else map
        if each is not map and not bands.any():
            bands = np.arange(len(runs)) % 2
        if not bands.any() or numbers < 2 * _NUMBERS_IN_CACHE:
            return self._band_totals(runs, m)
        groups = [np.flatnonzero(bands == band) for band in np.unique(bands)]
        found = each(lambda rows: self._band_totals(runs[rows].trimmed(), m), groups)
        totals, objectives = np.zeros((*shape, len(self.points.table))), np.zeros(len(runs))
        for rows, (own, own_objectives) in zip(groups, found, strict=True):
            totals[rows, : own.shape[1]], objectives[rows] = own, own_objectives
        return totals, objectives

    def _band_totals(self, runs: Runs, m: float) -> tuple[np.ndarray, np.ndarray]:
        table, weights = self.points.table, self._weights(runs)
        totals, objectives = (
            np.zeros((runs.centers[..., 0, 0].size, len(table))),
            np.zeros(len(runs)),
        )
        for rows, d in self._distances(runs):
            if m > 1:
                np.maximum(d, 1e-250, out=d)
            nearest, own = d.min(axis=1), weights[:, rows]
            if is_noisy := self.noise < np.inf:
                noise = self.noise / self.points.stretch[rows]
                nearest = np.minimum(nearest, noise)
            if m == 1:
                objectives += (nearest * own).sum(axis=1)
                masses = np.multiply(d == nearest[:, None], own[:, None], out=d)
            else:
                # With r = nearest / d and s = Σ r^(1/(m−1)), u^m is r^(m/(m−1)) / s^m.
                ratios = np.maximum(
                    np.divide(nearest[:, None], d, out=d), 10 ** -min(30 * (m - 1), 100), out=d
                )
                masses = _power(ratios, 1 / (m - 1))
                total = masses.sum(axis=1, dtype=float)
                if is_noisy:
                    total += (nearest / noise) ** (1 / (m - 1))
                factors = own / total**m
                objectives += (nearest * factors * total).sum(axis=1)
                masses = np.multiply(np.multiply(ratios, masses, out=d), factors[:, None], out=d)
            totals += masses.reshape(len(totals), -1) @ table[:, rows].T
        by_run = totals.reshape(len(runs), -1, len(table))
        by_run[np.arange(by_run.shape[1]) >= runs.counts[:, None]] = 0
        return by_run, objectives

    def descend(self, runs: Runs, m: float, known: Runs | None = None) -> Runs:
        """Iterate each run until it gains little. One that lags behind its rivals stops early."""
        runs, inner = runs[np.arange(len(runs))], self.points.basis.inner
        runs.objectives[:] = np.inf
        best = np.full(
            max(runs.rivalry.max(), -1 if known is None else known.rivalry.max()) + 1, np.inf
        )
        if known is not None:
            np.minimum.at(best, known.rivalry, known.objectives)
        moving = np.arange(len(runs))
        for iteration in range(min(self.max_iter, tuning.SCOUT_ITERATIONS)):
            own, slots = runs[moving].trimmed(), runs.counts[moving].max()
            totals, objectives = self.totals(own, m)
            step = inner.step(self.points.sums(totals))
            gains = own.objectives - objectives
            np.minimum.at(best, own.rivalry, objectives)
            # Fuzzy steps are short and keep their direction, so longer ones save iterations.
            stride = np.where((gains > 0) & (m > 1) & (iteration > 1), tuning.STRIDE, 1.0)
            moved = own.centers + stride[:, None, None, None] * (step.centers - own.centers)
            runs.centers[moving, :slots], runs.weights[moving, :slots] = moved, step.weights
            runs.objectives[moving] = objectives
            lag = objectives - best[own.rivalry]
            moving = moving[
                np.abs(gains)
                > np.maximum(tuning.SCOUT_TOL * np.abs(objectives), lag / tuning.CATCHING_UP)
            ]
            if not len(moving):
                break
        return runs

    def ranks(
        self, runs: Runs, extra: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(S, n) each object's nearest cluster, its distance from that, and from the next."""
        owner = np.empty((len(runs), len(self.points)), np.intp)
        nearest, second = np.empty((2, *owner.shape))
        for rows, d in self._distances(runs, extra):
            owner[:, rows], nearest[:, rows] = d.argmin(axis=1), d.min(axis=1)
            np.put_along_axis(d, owner[:, None, rows], _UNUSED, axis=1)
            second[:, rows] = d.min(axis=1)
        return owner, self._bounded(nearest), self._bounded(second)

    def _bounded(self, distances: np.ndarray) -> np.ndarray:
        return np.asarray((distances * self.points.stretch).clip(0, self.noise))

    def _draw(
        self, runs: Runs, pull: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(S, count) rows, with chance ∝ sample weight × pull, or without it if nothing pulls."""
        weights = self._weights(runs) * self.ordinary
        chance = weights * pull
        running = np.cumsum(np.where(chance.any(axis=1, keepdims=True), chance, weights), axis=1)
        offsets = np.arange(len(runs))[:, None]
        running = running / running[:, -1:].clip(tuning.TINY) + offsets
        rows = np.searchsorted(running.ravel(), rng.random((len(runs), count)) + offsets, "right")
        return np.asarray((rows - offsets * len(self.points)).clip(0, len(self.points) - 1))

    def _place(
        self,
        runs: Runs,
        slots: np.ndarray | int,
        rows: np.ndarray,
        weights: np.ndarray,
        without: np.ndarray,
    ) -> np.ndarray:
        """Put each run's slot on the one of its ``rows`` that helps most. Returns the distances."""
        centers, each = self.points.coordinates[rows], np.arange(len(runs))
        weights = np.broadcast_to(weights, (*centers.shape[:3], 2))
        tried = self._bounded(self.points.distances(self.points.terms(Solution(centers, weights))))
        np.minimum(tried, without[:, None], out=tried)
        best = (tried @ (self._weights(runs) * self.ordinary)[..., None])[..., 0].argmin(axis=1)
        runs.centers[each, slots], runs.weights[each, slots] = (
            centers[each, best],
            weights[each, best],
        )
        return np.asarray(tried[each, best])

    def seeds(self, rivalry: np.ndarray, count: int, rng: np.random.Generator) -> Runs:
        """Greedy k-means++, for a run in each ``rivalry``. The first slots are seeds for fewer too.

        The weights of the total dispersion put location and shape on one footing wherever the
        weighting lets them trade, so a signal in shape is not drowned by noise in location.
        """
        neutral = self.points.basis.inner.neutral_weights
        empty = Solution.of(np.zeros((count, *self.points.coordinates.shape[1:])), neutral)
        runs = Runs.of([empty] * len(rivalry), rivalry)
        pull = np.ones((len(runs), len(self.points)))
        for slot in range(count):
            rows = self._draw(runs, pull, 2 + int(np.log(count)) if slot else 1, rng)
            pull = self._place(runs, slot, rows, neutral, pull if slot else pull * np.inf)
        return runs

    def swaps(self, leaders: Runs, copies: int, rng: np.random.Generator) -> Runs:
        """Copies of each run with one prototype moved to an ill-served object.

        A prototype's use is what its members would lose by going to their second nearest. The first
        copy moves the least useful one to one of the farthest objects. The others draw both, with
        more chance for prototypes of little use and for far objects.
        """
        owner, nearest, second = self.ranks(leaders)
        of = np.repeat(np.arange(len(leaders)), copies)
        runs, slots = leaders[of], leaders.centers.shape[1]
        losses = self._weights(leaders) * (second - nearest)
        use = np.stack([np.bincount(*pair, slots) for pair in zip(owner, losses, strict=True)])
        use[np.arange(slots) >= leaders.counts[:, None]] = np.inf
        rank = (rng.random(len(runs)) ** 2 * runs.counts).astype(int)
        rows = self._draw(runs, nearest[of], tuning.PLACES_TRIED, rng)
        farthest = np.argsort(-nearest * self.ordinary, axis=1, kind="stable")
        rank[::copies], rows[::copies] = 0, farthest[:, np.arange(rows.shape[1]) % len(self.points)]
        moved = np.argsort(use, axis=1, kind="stable")[of, rank]
        without = np.where(owner[of] == moved[:, None], second[of], nearest[of])
        weights = leaders.weights[of[:, None], owner[of[:, None], rows]]
        self._place(runs, moved, rows, weights, without)
        return runs

    def one_more(self, leaders: Runs, rng: np.random.Generator) -> Runs:
        """Each run with one more prototype, on an ill-served object. It must have a free slot."""
        owner, nearest, _ = self.ranks(leaders)
        runs, each = leaders[np.arange(len(leaders))], np.arange(len(leaders))[:, None]
        rows = self._draw(runs, nearest, 2 * tuning.PLACES_TRIED, rng)
        self._place(runs, runs.counts, rows, runs.weights[each, owner[each, rows]], nearest)
        return replace(runs, counts=runs.counts + 1)


def _power(ratios: np.ndarray, exponent: float) -> np.ndarray:
    if exponent == 2:
        return ratios * ratios
    logs = np.log(ratios, dtype=np.float32) if exponent > 1 else np.log(ratios)
    return np.asarray(np.exp(np.multiply(logs, exponent, out=logs), out=logs))
