"""Restarts: many rough runs on a part of the sample, and few exact descents on all of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskwfcm.kernel.sums import Sums
from daskwfcm.method.distances import squared_distances
from daskwfcm.solver import tuning
from daskwfcm.solver.collapse import collapse_threshold, safe_m
from daskwfcm.solver.descent import Descent, SampleObjective, descend
from daskwfcm.solver.points import Basis
from daskwfcm.solver.problem import Problem, ScoredSolution, Solution
from daskwfcm.solver.sample import Sample
from daskwfcm.solver.scouts import Runs, Scouts

# Each use of random numbers has its own stream, so that none disturbs another.
_PARTS, _STARTS, PILOTS, RESAMPLES, _OTHER_PARTS = range(5)


@dataclass(frozen=True)
class SearchOptions:
    """The estimator's options that say how to search, rather than what for."""

    init: str | Solution
    n_init: int
    max_iter: int
    tol: float
    seed: int
    after_round: Callable[[], None] = lambda: None  # moves the progress bar


def _chances(problem: Problem, sample: Sample) -> np.ndarray:
    """Each object's chance to be in a part. A small sample is its own part."""
    size = max(tuning.PART_SIZE, tuning.PART_SIZE_PER_CLUSTER * problem.n_clusters)
    return sample.chances(problem, size)


def _first_part(sample: Sample, chances: np.ndarray, options: SearchOptions) -> Sample:
    return sample.draw(chances, np.random.default_rng([options.seed, _PARTS]))


def scouts_on(problem: Problem, part: Sample, options: SearchOptions) -> Scouts:
    return Scouts.of(Basis.of(problem, part), part, options.max_iter)


def random_memberships(problem: Problem, sample: Sample, rng: np.random.Generator) -> Solution:
    """The paper's start: the prototypes and weights of random memberships."""
    memberships = rng.random((len(sample), problem.n_clusters))
    memberships /= memberships.sum(axis=1, keepdims=True)
    # Dividing by the largest changes no prototype, and keeps a high power from underflowing.
    masses = (
        sample.ordinary_sample_weights[:, None] * (memberships / memberships.max()) ** problem.m
    )
    return problem.step(Sums.of_groups(sample.embedded(problem.quadrature), masses))


def _differs(problem: Problem, solution: Solution, near: float, others: list[Solution]) -> bool:
    centers, metric = solution.centers, problem.metric(solution.weights)
    tables = (squared_distances(other.centers, centers, metric) for other in others)
    return all(max(table.min(axis=0).max(), table.min(axis=1).max()) > near for table in tables)


def is_new(problem: Problem, scored: ScoredSolution, others: list[Solution]) -> bool:
    """Whether a solution differs from each of ``others`` by more than the clusters' order."""
    near = tuning.SAME_SOLUTION * problem.mean_distance(scored)
    return _differs(problem, scored.solution, near, others)


def distinct(problem: Problem, descents: list[Descent], count: int, margin: float) -> list[Descent]:
    """The best descents that reached different solutions, within ``margin`` of the very best."""
    kept: list[Descent] = []
    for descent in sorted(descents, key=lambda descent: descent.objective):
        if kept and (len(kept) == count or descent.objective / (1 + margin) >= kept[0].objective):
            break
        if is_new(problem, descent.current, [other.solution for other in kept]):
            kept.append(descent)
    return kept


def begin_all(problem: Problem, sample: Sample, solutions: list[Solution]) -> list[Descent]:
    return sample.each(lambda own, solution: Descent(own.score(problem, solution)), solutions)


def descend_all(
    problem: Problem, sample: Sample, descents: list[Descent], tol: float, max_iter: int
) -> list[Descent]:
    return sample.each(
        lambda own, descent: descend(SampleObjective(problem, own), descent, tol, max_iter),
        descents,
    )


def _has_close_rival(runs: Runs) -> bool:
    """Whether some run ended so near its rivalry's best that the objective must be rugged."""
    leaders = runs.best()
    best = leaders.objectives[np.searchsorted(leaders.rivalry, runs.rivalry)]
    gaps = runs.objectives / best.clip(tuning.TINY) - 1
    return bool(((gaps > tuning.IDLE_GAIN / 10) & (gaps < tuning.RIVAL_MARGIN)).any())


def improve(
    scouts: Scouts, runs: Runs, m: float, copies: int, rng: np.random.Generator, patient: bool
) -> Runs:
    """Add runs that move one cluster of each rivalry's best, for as long as that pays.

    A ``patient`` search goes on for longer where the objective is rugged.
    """
    idle = np.zeros(runs.rivalry.max() + 1, int)
    for _ in range(tuning.SWAP_ROUNDS):
        leaders = runs.best()
        patience = tuning.IDLE_ROUNDS_WITH_RIVALS if patient and _has_close_rival(runs) else 1
        leaders = leaders[(idle[leaders.rivalry] < patience) & (leaders.counts > 1)]
        if not len(leaders):
            break
        moved = scouts.descend(scouts.swaps(leaders, copies, rng), m, runs)
        has_gained = moved.best().objectives < leaders.objectives * (1 - tuning.IDLE_GAIN)
        idle[leaders.rivalry] = np.where(has_gained, 0, idle[leaders.rivalry] + 1)
        runs += moved
    return runs


def hard_runs(scouts: Scouts, seeds: Runs, threshold: float) -> Runs:
    """Runs at m = 1, where no prototype can slide into the overall barycenter.

    Hard clusters freeze early, though, before the weights have learned which variables are idle.
    So where the ``threshold`` of collapse is low, the seeds also descend at a safely low m first.
    """
    if (gentle := safe_m(threshold)) < tuning.USUAL_M:
        seeds += scouts.descend(seeds, gentle)
    return scouts.descend(seeds, 1.0)


def _leaders(scouts: Scouts, runs: Runs, count: int) -> Runs:
    """The best runs that reached different solutions, and that may yet be the very best."""
    inner, kept = scouts.points.basis.inner, list[int]()
    for run in np.argsort(runs.objectives, kind="stable").tolist():
        objective = runs.objectives[run]
        if kept and (
            len(kept) == count or objective > (1 + tuning.PART_MARGIN) * runs.objectives[kept[0]]
        ):
            break
        near = tuning.SAME_SOLUTION * objective / scouts.sample_weights.sum()
        if _differs(inner, runs.solution(run), near, [runs.solution(other) for other in kept]):
            kept.append(run)
    return runs[np.array(kept)]


def _hard_search(
    scouts: Scouts, part: Sample, options: SearchOptions, rng: np.random.Generator, patient: bool
) -> tuple[Runs, Runs]:
    """The seeds, and the runs at m = 1 that they lead to."""
    basis, count = scouts.points.basis, options.n_init
    if options.init == "random":
        seeds = Runs.of(
            [basis.reduced(random_memberships(basis.problem, part, rng)) for _ in range(count)]
        )
    else:
        seeds = scouts.seeds(np.zeros(count, int), basis.problem.n_clusters, rng)
    runs = hard_runs(scouts, seeds, collapse_threshold(scouts))
    if count > 1:
        runs = improve(scouts, runs, 1.0, count, rng, patient)
    options.after_round()
    return seeds, runs


def _lifted(scouts: Scouts, runs: Runs) -> list[Solution]:
    return [scouts.points.basis.lifted(runs.solution(at)) for at in range(len(runs))]


def _settled(problem: Problem, part: Sample, rough: list[Solution]) -> list[Solution]:
    """One exact step gives prototypes what the few coordinates left out, and puts them in order."""
    return part.each(lambda own, each: own.step(problem, own.sums(problem.kernel(each))), rough)


def plain_starts(problem: Problem, sample: Sample, options: SearchOptions) -> list[Solution]:
    """``n_init`` starts for the plain iteration. The best hard solution takes the last one's place.

    Random memberships are the paper's own start, and are left as they are.
    """
    if isinstance(options.init, Solution):
        return [options.init]
    part = _first_part(sample, _chances(problem, sample), options)
    if options.init == "random":
        generators = (
            np.random.default_rng([options.seed, _STARTS, n]) for n in range(options.n_init)
        )
        return [random_memberships(problem, part, rng) for rng in generators]
    scouts, rng = scouts_on(problem, part, options), np.random.default_rng([options.seed, _STARTS])
    seeds, runs = _hard_search(scouts, part, options, rng, patient=True)
    options.after_round()
    return _settled(replace(problem, m=1.0), part, _lifted(scouts, seeds[:-1] + runs.best()))


def _on_other_parts(
    basis: Basis, leaders: Runs, sample: Sample, chances: np.ndarray, options: SearchOptions
) -> list[Solution]:
    """The leaders of other parts, on which the search goes on from those of the first.

    A part's own noise decides between nearly equal solutions, and may hide the best of them.
    """
    problem, m = basis.problem, basis.problem.m

    def go_on(own: Sample, number: int) -> list[Solution]:
        rng = np.random.default_rng([options.seed, _OTHER_PARTS, number])
        part = own.draw(chances, rng)
        scouts = Scouts.of(basis, part, options.max_iter)
        runs = improve(scouts, scouts.descend(leaders, m), m, options.n_init, rng, patient=False)
        best = _leaders(scouts, runs, tuning.LEADERS_PER_PART)
        return _settled(problem, part, _lifted(scouts, best))

    return [each for found in sample.each(go_on, list(range(tuning.OTHER_PARTS))) for each in found]


def explore(problem: Problem, sample: Sample, options: SearchOptions) -> list[Solution]:
    """A few promising solutions, from parts of the sample."""
    if isinstance(options.init, Solution):
        return [options.init]
    chances, m, count = _chances(problem, sample), problem.m, options.n_init
    part = _first_part(sample, chances, options)
    scouts, rng = scouts_on(problem, part, options), np.random.default_rng([options.seed, _STARTS])
    is_whole = len(part) == len(sample)
    seeds, runs = _hard_search(scouts, part, options, rng, patient=is_whole and m == 1)
    if m > 1:
        # The best hard solution need not lead to the best fuzzy one, so the seeds try again too.
        runs = scouts.descend(_leaders(scouts, runs, tuning.FINALISTS) + seeds, m)
        if count > 1:
            runs = improve(scouts, runs, m, count, rng, patient=is_whole)
    options.after_round()
    leaders = _leaders(scouts, runs, tuning.ARRIVALS)
    if is_whole or count == 1 or not _has_close_rival(runs):
        return _settled(problem, part, _lifted(scouts, leaders))
    own = _settled(problem, part, _lifted(scouts, leaders[: tuning.LEADERS_PER_PART]))
    return own + _on_other_parts(scouts.points.basis, leaders, sample, chances, options)


def _contenders(problem: Problem, sample: Sample, descents: list[Descent]) -> list[Descent]:
    """The descents that the rest of the data could still put first."""
    margin = min(tuning.RANKING_ERROR / len(sample) ** 0.5, tuning.SAMPLE_MARGIN)
    close = distinct(problem, descents, tuning.FINALISTS, margin)
    best_two = distinct(problem, descents, 2, tuning.RUNNER_UP_MARGIN)
    return max(close, best_two, key=len)


def search(problem: Problem, sample: Sample, options: SearchOptions) -> list[Descent]:
    """The best few distinct solutions on the sample, best first."""
    descents, max_iter = (
        begin_all(problem, sample, explore(problem, sample, options)),
        options.max_iter,
    )
    descents = distinct(problem, descents, tuning.ARRIVALS, tuning.PART_MARGIN)
    descents = descend_all(problem, sample, descents, tuning.ARRIVAL_TOL, max_iter)
    descents = _contenders(problem, sample, descents)
    descents = descend_all(problem, sample, descents, tuning.SAMPLE_TOL, max_iter)
    return _contenders(problem, sample, descents)
