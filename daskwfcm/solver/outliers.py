"""What a noise cluster needs: which objects are gross outliers, and how far away noise begins."""

import numpy as np

from daskwfcm.kernel.fused import component_distances, embed
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.solver import tuning
from daskwfcm.solver.problem import Problem
from daskwfcm.solver.restarts import SearchOptions, explore
from daskwfcm.solver.sample import Sample, weighted_quantile


def find_ordinary(quadrature: Quadrature, sample: Sample, rounding: float) -> np.ndarray:
    """(n,) false where a component is many times as far from the median as is usual.

    Usual is the third quartile of that distance, among the objects that are not at the median:
    most days are dry, and rain is no fault.
    """
    ordinary, sample_weights = np.ones(len(sample), bool), sample.sample_weights
    thin = slice(None, None, -(-len(sample) // tuning.OBJECTS_FOR_MEDIAN))
    for p in range(sample.values.shape[1]):
        values = sample.values[:, p : p + 1]
        present = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
        rows = present if len(present) < tuning.OBJECTS_FOR_MEDIAN else present[thin]
        median = weighted_quantile(values[rows, 0], sample_weights[rows], 0.5)
        squares = component_distances(quadrature, values, embed(quadrature, median[None, None]))
        for square in squares[:, 0, 0].T:
            apart = square > (4 * rounding * np.abs(median).max()) ** 2
            if apart.any():
                usual = weighted_quantile(square[apart], sample_weights[apart], 0.75)
                ordinary &= ~(square > tuning.OUTLIER_FACTOR**2 * usual)
    return ordinary if ordinary.any() else ~ordinary


def automatic_noise(problem: Problem, sample: Sample, options: SearchOptions) -> float:
    """A multiple of the squared distance within which a pilot fit holds most ordinary objects."""
    ordinary = sample.take(np.flatnonzero(sample.ordinary))
    pilots = (ordinary.score(problem, each) for each in explore(problem, ordinary, options))
    best = min(pilots, key=lambda pilot: pilot.objective)
    nearest = ordinary.distances(problem, best.solution).min(axis=1)
    usual = float(weighted_quantile(nearest, ordinary.sample_weights, tuning.NOISE_COVERAGE))
    # Where most objects sit exactly on prototypes, fall back on the variance of all of them.
    overall = float((problem.metric(problem.neutral_weights) * problem.variance).sum())
    return tuning.NOISE_FACTOR * usual if usual > tuning.VANISHED * overall else overall or 1.0
