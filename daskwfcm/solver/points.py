"""Objects in a few coordinates, in which many starts are iterated at once by matrix products.

Each variable keeps its location and the main axes of its shape. An object also keeps its whole
squared length, so a distance is exact if the prototype lies within those axes. Wide data keeps the
main axes of all variables together, under the weights of the total dispersion.
"""

from dataclasses import dataclass, replace

import numpy as np

from daskwfcm.kernel.sums import Sums
from daskwfcm.method.distances import component_squares, per_feature
from daskwfcm.solver import tuning
from daskwfcm.solver.problem import Problem, Solution
from daskwfcm.solver.sample import Sample


@dataclass(frozen=True)
class Basis:
    """From embedded rows (P, Q + 1) to coordinates (V, A), of which the last is a location."""

    problem: Problem
    inner: Problem  # This is the same problem in those coordinates.
    factors: np.ndarray  # (P, Q + 1)
    axes: np.ndarray | None  # (V, features, A), or None to keep all

    @classmethod
    def whole(cls, problem: Problem) -> "Basis":
        return cls(problem, problem, np.ones(problem.barycenter.shape), None)

    @classmethod
    def of(cls, problem: Problem, sample: Sample) -> "Basis":
        variables, features = problem.barycenter.shape
        few = sample.thinned(tuning.OBJECTS_FOR_AXES)
        rows = np.nan_to_num(few.embedded(problem.quadrature) - problem.barycenter)
        rows *= np.sqrt(few.sample_weights / few.sample_weights.max())[:, None, None]
        if variables > tuning.WIDE:
            return cls._across(problem, rows)
        kept = max(tuning.SHARED_AXES // variables, tuning.LEAST_AXES)
        kept = min(kept, tuning.MOST_AXES, features - 1, tuning.WIDE // variables)
        shapes = rows[..., :-1].swapaxes(0, 1)
        # So that a few extreme objects do not take all the axes, each counts by its length only.
        shapes = shapes / np.sqrt(np.linalg.norm(shapes, axis=2, keepdims=True)).clip(tuning.TINY)
        axes = np.zeros((variables, features, kept + 1))
        axes[:, :-1, :-1] = np.linalg.eigh(shapes.swapaxes(1, 2) @ shapes)[1][..., -kept:]
        axes[:, -1, -1] = 1
        return replace(cls.whole(problem), axes=axes)

    @classmethod
    def _across(cls, problem: Problem, rows: np.ndarray) -> "Basis":
        metric = problem.metric(problem.neutral_weights[0])
        factors = np.sqrt(per_feature(metric, rows.shape[2]))
        flat = (rows * factors).reshape(len(rows), -1)
        values, mixtures = (x[..., -tuning.WIDE_AXES :] for x in np.linalg.eigh(flat @ flat.T))
        is_real = values > tuning.VANISHED * values[-1]
        axes = flat.T @ mixtures[:, is_real] / np.sqrt(values[is_real])
        inner = replace(
            problem,
            rule=replace(problem.rule, weighting="none"),
            variance=np.array([[0, (metric * problem.variance).sum()]]),
            scale=np.ones(1),
            partial=False,
        )
        return cls(problem, inner, factors, np.pad(axes, [(0, 0), (0, 1)])[None])

    @property
    def is_wide(self) -> bool:
        return self.inner is not self.problem

    def project(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates (n, V, A) and squared lengths (n, V, 2). A missing cell has zeros."""
        gaps = (rows - self.problem.barycenter) * self.factors
        gaps[~np.isfinite(gaps[..., -1])] = 0
        lengths = np.stack(
            [gaps[..., -1] ** 2, np.einsum("kpq,kpq->kp", gaps[..., :-1], gaps[..., :-1])], axis=-1
        )
        if self.is_wide:
            gaps, lengths = (
                gaps.reshape(len(gaps), 1, -1),
                lengths.sum(axis=(1, 2))[:, None, None] * [0, 1],
            )
        if self.axes is not None:
            gaps = (gaps.swapaxes(0, 1) @ self.axes).swapaxes(0, 1)
        return gaps, lengths

    def reduced(self, solution: Solution) -> Solution:
        weights = self.inner.neutral_weights if self.is_wide else solution.weights
        return Solution.of(self.project(solution.centers)[0], weights)

    def lifted(self, solution: Solution) -> Solution:
        assert self.axes is not None
        gaps = (self.axes @ solution.centers[..., None]).reshape(-1, *self.factors.shape)
        centers = self.problem.barycenter + gaps / np.where(self.factors > 0, self.factors, np.inf)
        return Solution.of(
            centers, self.problem.neutral_weights if self.is_wide else solution.weights
        )


@dataclass(frozen=True)
class Points:
    """Solutions are stacked here: their centers are (S, c, V, A), for S runs."""

    basis: Basis
    coordinates: np.ndarray  # (n, V, A)
    present: np.ndarray  # (n, V)
    # A column for each object: its coordinates, its squared lengths, any ``present``, and a 1.
    table: np.ndarray
    stretch: np.ndarray  # (n,) makes a distance over some variables one over all

    @classmethod
    def of(cls, basis: Basis, sample: Sample) -> "Points":
        objects = sample.embedded(basis.problem.quadrature)
        coordinates, lengths = basis.project(objects)
        present, counted = np.isfinite(objects[..., -1]), basis.problem.variance.any(axis=1)
        seen = (present & counted).sum(axis=1)
        stretch = np.where(seen > 0, counted.sum() / seen.clip(1), 1.0)
        if basis.is_wide:
            present, stretch = np.ones((len(objects), 1), bool), np.ones(len(objects))
        parts = [coordinates, lengths, *([] if present.all() else [present]), np.ones(len(objects))]
        table = np.vstack([part.reshape(len(objects), -1).T for part in parts])
        return cls(basis, coordinates, present, np.ascontiguousarray(table), stretch)

    def __len__(self) -> int:
        return len(self.coordinates)

    def terms(self, stacked: Solution, extra: np.ndarray | float = 0.0) -> np.ndarray:
        """(S, c, K) times the table, these give distances. ``extra`` is added to the squares."""
        centers, metric = stacked.centers, self.basis.inner.metric(stacked.weights)
        pulls = centers * (-2 * metric[..., 1:])
        pulls[..., -1] = centers[..., -1] * (-2 * metric[..., 0])
        own = ((component_squares(centers) + extra) * metric).sum(axis=-1)
        parts = [part.reshape(*own.shape[:2], -1) for part in (pulls, metric)]
        if self.present.all():
            return np.concatenate([*parts, own.sum(axis=-1, keepdims=True)], axis=-1)
        return np.concatenate([*parts, own, np.zeros((*own.shape[:2], 1))], axis=-1)

    def distances(self, terms: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """(S, c, n) over the variables that are present. Rounding may make one negative."""
        return (terms.reshape(-1, terms.shape[-1]) @ self.table[:, rows]).reshape(
            *terms.shape[:2], -1
        )

    def sums(self, totals: np.ndarray) -> Sums:
        """Stacked sums around the barycenter, from masses times the table, (S, c, K)."""
        (_, variables, width), shape = self.coordinates.shape, totals.shape[:2]
        end, mass = variables * width, totals[..., -1]
        first = totals[..., :end].reshape(*shape, variables, width)
        second = totals[..., end : end + 2 * variables].reshape(*shape, variables, 2)
        cell_mass = totals[..., end + 2 * variables : -1]
        cell_mass = cell_mass if cell_mass.size else np.repeat(mass[..., None], variables, axis=-1)
        return Sums(np.zeros_like(first), mass, cell_mass, first, second, mass, 0.0, 0.0)
