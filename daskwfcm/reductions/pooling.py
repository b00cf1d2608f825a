"""The readings of each cluster's members, pooled: exact sums, and a sketch for percentiles."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.method.readings import TRAITS, points_of, traits_of

# Moments are taken of each object's traits, of its number of readings, and of the readings.
MEASURES = (*TRAITS, "count", "reading")
# The sketch has the values at these levels. Each merge moves a percentile by under 0.2 of a point.
SKETCH = (np.arange(250) + 0.5) / 250
_SKETCHED = 1024  # In one block, this many members of a cluster stand for all in the sketch.


@dataclass(frozen=True)
class Pool:
    """A row for each cluster. Objects count by their weights, and readings by their objects'."""

    objects: np.ndarray  # (c,)
    weight: np.ndarray  # (c,)
    mass: np.ndarray  # (c, P, MEASURES)
    mean: np.ndarray  # (c, P, MEASURES), and 0 where there is no mass
    scatter: np.ndarray  # (c, P, MEASURES)
    sketch: np.ndarray  # (c, P, SKETCH)

    @classmethod
    def of(
        cls,
        levels: np.ndarray,
        values: np.ndarray,
        counts: np.ndarray | None,
        weights: np.ndarray,
        labels: np.ndarray,
        n_clusters: int,
    ) -> "Pool":
        """Objects with a negative label are in no row."""
        traits = traits_of(levels, values, counts)
        sizes = np.ones(values.shape[:2]) if counts is None else np.nan_to_num(counts).clip(1)
        measures = np.nan_to_num(np.dstack([traits, sizes, traits[..., 0]]))
        masses = np.repeat(~np.isnan(traits[..., :1]) * weights[:, None, None], len(MEASURES), 2)
        masses[..., -1] *= sizes
        mass, mean, scatter = np.zeros((3, n_clusters, *measures.shape[1:]))
        sketch = np.zeros((*mass.shape[:2], len(SKETCH)))
        for i in range(n_clusters):
            rows = np.flatnonzero(labels == i)
            mass[i], mean[i], scatter[i] = _moments(masses[rows], measures[rows])
            scatter[i, :, -1] += (masses[rows, :, -1] * measures[rows, :, 1] ** 2).sum(axis=0)
            for p in np.flatnonzero(mass[i, :, -1]):
                few, shares = _stand_ins(rows, masses[rows, p, -1], measures[rows, p, 0])
                own = None if counts is None else counts[few, p]
                parts = list(points_of(levels, values[few, p], own))
                sketch[i, p] = _sketch(
                    np.concatenate([points.ravel() for _, points, _ in parts]),
                    np.concatenate([np.outer(shares[at], each).ravel() for at, _, each in parts]),
                )
        known = labels >= 0
        objects, weight = (
            np.bincount(labels[known], w, n_clusters) for w in (None, weights[known])
        )
        return cls(objects, weight, mass, mean, scatter, sketch)

    def together(self) -> "Pool":
        """One row for all the clusters."""
        rows = [Pool(*(part[[i]] for part in vars(self).values())) for i in range(len(self.mass))]
        return merge_pools(rows)

    def percentiles(self, levels: np.ndarray) -> np.ndarray:
        """(c, P, levels)"""
        return np.apply_along_axis(lambda row: np.interp(levels, SKETCH, row), -1, self.sketch)


def _moments(masses: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass, the mean and the scatter along the first axis."""
    mass = masses.sum(axis=0)
    mean = (masses * values).sum(axis=0) / np.where(mass > 0, mass, 1)
    return mass, mean, (masses * (values - mean) ** 2).sum(axis=0)


def _stand_ins(rows: np.ndarray, masses: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, ...]:
    """A few of the rows, and their masses. Of many, they lie evenly along the order of means."""
    order = np.flatnonzero(masses > 0)
    if len(order) <= _SKETCHED:
        return rows[order], masses[order]
    order = order[np.argsort(means[order], kind="stable")]
    below = np.cumsum(masses[order])
    picks = np.searchsorted(below, (np.arange(_SKETCHED) + 0.5) / _SKETCHED * below[-1])
    return rows[order[picks]], np.ones(_SKETCHED)


def _sketch(points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    order = np.argsort(points)
    order = order[masses[order] > 0]
    if not len(order):
        return np.zeros(len(SKETCH))
    below = np.cumsum(masses[order])
    return np.interp(SKETCH * below[-1], below - masses[order] / 2, points[order])


def side_by_side(parts: list[Pool]) -> Pool:
    """Join pools of the same objects, each of which has some of the variables."""
    by_variable = zip(*((p.mass, p.mean, p.scatter, p.sketch) for p in parts), strict=True)
    return Pool(parts[0].objects, parts[0].weight, *map(np.hstack, by_variable))


def merge_pools(parts: list[Pool]) -> Pool:
    masses = np.stack([part.mass for part in parts])
    mass, mean, between = _moments(masses, np.stack([part.mean for part in parts]))
    sketch = np.empty_like(parts[0].sketch)
    for i, p in np.ndindex(sketch.shape[:2]):
        points = np.concatenate([part.sketch[i, p] for part in parts])
        sketch[i, p] = _sketch(points, np.repeat(masses[:, i, p, -1], len(SKETCH)))
    objects, weight, within = (
        np.sum([getattr(part, name) for part in parts], axis=0)
        for name in ("objects", "weight", "scatter")
    )
    return Pool(objects, weight, mass, mean, within + between, sketch)
