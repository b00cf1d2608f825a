"""How well each cluster survives a refit on resampled objects (Hennig, 2007)."""

from dataclasses import replace

import numpy as np

from daskwfcm.solver import restarts, tuning
from daskwfcm.solver.problem import Problem, Solution
from daskwfcm.solver.sample import Sample
from daskwfcm.solver.scouts import Runs, Scouts

_RESAMPLES_AT_ONCE = 8


def _best_overlaps(
    labels: np.ndarray, others: np.ndarray, sample_weights: np.ndarray, n_clusters: int
) -> np.ndarray:
    """(c,) each cluster's largest Jaccard index with one of the others. −1 is no cluster."""
    table = np.zeros((n_clusters + 1, n_clusters + 1))
    np.add.at(table, (labels, others), sample_weights)
    union = table.sum(axis=1, keepdims=True) + table.sum(axis=0) - table
    return (table / np.maximum(union, tuning.TINY))[:-1, :-1].max(axis=1)


def survival(
    problem: Problem,
    sample: Sample,
    solution: Solution,
    options: restarts.SearchOptions,
    n_resamples: int,
) -> np.ndarray:
    """(c,) the mean Jaccard index of each cluster with its closest match in a bootstrap refit.

    A refit starts from new seeds and from ``solution``, and the lowest objective wins. So a
    cluster is lost only to a better solution, and never to a search that was unlucky.
    """
    rng = np.random.default_rng([options.seed, restarts.RESAMPLES])
    part = sample.draw(sample.chances(problem, tuning.OBJECTS_FOR_STABILITY), rng)
    scouts, count = restarts.scouts_on(problem, part, options), problem.n_clusters
    given = Runs.of([scouts.points.basis.reduced(solution)])
    labels, total = _labels(scouts, given)[0], np.zeros(count)
    for first in range(0, n_resamples, _RESAMPLES_AT_ONCE):
        each = np.arange(min(_RESAMPLES_AT_ONCE, n_resamples - first))
        repeats = rng.multinomial(len(part), np.full(len(part), 1 / len(part)), len(each))
        again = replace(scouts, sample_weights=part.sample_weights * repeats)
        seeds = replace(given[0 * each], rivalry=each)
        seeds += again.seeds(np.repeat(each, options.n_init), count, rng)
        for others in _labels(scouts, again.descend(seeds, problem.m).best()):
            total += _best_overlaps(labels, others, part.sample_weights, count)
            options.after_round()
    return total / n_resamples


def _labels(scouts: Scouts, runs: Runs) -> np.ndarray:
    owner, nearest, _ = scouts.ranks(runs)
    return np.where(nearest < scouts.noise, owner, -1)
