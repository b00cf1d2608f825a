"""Restarts on the sample: many short runs on a part of it, and few long ones on all of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskwfcm.method import seeding
from daskwfcm.method.descent import Landscape, Run, descend, mean_distance, separations
from daskwfcm.method.problem import Model, Problem
from daskwfcm.method.sample import Sample, weighted_quantile

FINALISTS = 4
ROUNDS = 5  # of moving clusters, at most
_SEEDERS = {"k-means++": seeding.plus_plus, "random": seeding.random_memberships}


@dataclass(frozen=True)
class Effort:
    init: str | Model
    n_init: int
    max_iter: int
    tol: float
    seed: int


def part_of(problem: Problem, sample: Sample, effort: Effort) -> Sample:
    size = max(4096, 256 * problem.clusters)
    return sample.condensed(problem, size, np.random.default_rng([effort.seed, 0]))


def starts(problem: Problem, part: Sample, effort: Effort) -> list[Model]:
    if isinstance(effort.init, Model):
        return [effort.init]
    seeder = _SEEDERS[effort.init]
    generators = (np.random.default_rng([effort.seed, 1, n]) for n in range(effort.n_init))
    return [seeder(problem, part, rng) for rng in generators]


def distinct(problem: Problem, runs: list[Run], count: int, margin: float = np.inf) -> list[Run]:
    """The best runs that reached different solutions, within ``margin`` of the very best."""
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: run.point.objective):
        point = run.point
        if kept and (
            len(kept) == count or point.objective / (1 + margin) >= kept[0].point.objective
        ):
            break
        metric, near = problem.metric(point.model.weights), 0.01 * mean_distance(problem, point)
        gaps = (separations(point.model, other.point.model, metric) for other in kept)
        if all(max(gap.min(axis=0).max(), gap.min(axis=1).max()) > near for gap in gaps):
            kept.append(run)
    return kept


def _explore(
    problem: Problem, sample: Sample, part: Sample, effort: Effort, tick: Callable[[], None]
) -> list[Run]:
    """Solutions on ``part``: from each start, then from the best with one cluster moved."""
    land = Landscape(problem, part)

    def finish(runs: list[Run], tol: float) -> list[Run]:
        return list(sample.spread(lambda run: descend(land, run, tol, effort.max_iter), runs))

    def attempt(models: list[Model], known: list[Run]) -> list[Run]:
        fresh = finish([Run(part.evaluate(problem, model)) for model in models], 2e-3)
        rough = distinct(problem, known + fresh, 2 * FINALISTS, 0.1)
        refined = finish([run for run in rough if all(run is not old for old in known)], 5e-5)
        tick()
        return distinct(problem, known + refined, 2 * FINALISTS, 0.1)

    runs = attempt(starts(problem, part, effort), [])
    if isinstance(effort.init, Model) or effort.n_init == 1 or problem.clusters == 1:
        return runs
    rng, idle = np.random.default_rng([effort.seed, 2]), 0
    for _ in range(ROUNDS):
        best = runs[0].point
        runs = attempt(seeding.swaps(problem, part, best.model, effort.n_init, rng), runs)
        idle = 0 if runs[0].point.objective < best.objective * (1 - 1e-3) else idle + 1
        if idle == (2 if len(runs) > 1 else 1):
            break
    return runs


def search(problem: Problem, sample: Sample, effort: Effort, tick: Callable[[], None]) -> list[Run]:
    """The best few distinct solutions on the sample, best first."""
    part = part_of(problem, sample, effort)
    runs = _explore(problem, sample, part, effort, tick)
    if len(part) < len(sample):
        runs = distinct(problem, runs, 2 * FINALISTS, 0.05)
        land = Landscape(problem, sample)
        runs = [Run(sample.evaluate(problem, run.point.model)) for run in runs]
        runs = [descend(land, run, 5e-4, effort.max_iter) for run in runs]
    land = Landscape(problem, sample)
    runs = distinct(problem, runs, FINALISTS, 0.02)
    runs = [descend(land, run, 1e-5, effort.max_iter) for run in runs]
    return distinct(problem, runs, FINALISTS, 0.02)


def automatic_noise(problem: Problem, sample: Sample, effort: Effort) -> float:
    """Five times the squared distance within which a pilot fit holds 90% of ordinary objects."""
    ordinary = sample.take(np.flatnonzero(sample.ordinary))
    part = part_of(problem, ordinary, effort)
    pilot = _explore(problem, replace(ordinary, spread=sample.spread), part, effort, lambda: None)
    point = pilot[0].point
    nearest = ordinary.distances(problem, point.model).min(axis=1)
    usual = float(weighted_quantile(nearest, ordinary.weights, 0.9))
    # Where most objects sit exactly on prototypes, fall back on the spread of all of them.
    overall = float((problem.metric(problem.free_weights) * problem.variance).sum())
    return 5 * usual if usual > 1e-12 * overall else overall or 1.0
