"""Quick hard fits on a part of the sample, from which options are chosen."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskwfcm.method.distances import component_squares, per_feature
from daskwfcm.solver import restarts, tuning
from daskwfcm.solver.collapse import collapse_threshold
from daskwfcm.solver.gaps import groups_among
from daskwfcm.solver.problem import Problem, Solution
from daskwfcm.solver.sample import Sample
from daskwfcm.solver.scouts import Runs, Scouts
from daskwfcm.solver.shortlist import Evidence, nominate


def _gainers(before: Runs, runs: Runs) -> Runs:
    """The best runs that are clearly better than the best were ``before``."""
    best = runs.best()
    return best[best.objectives < before.objectives * (1 - tuning.IDLE_GAIN)]


@dataclass
class Pilots:
    """The pilot fits of one weighting on one sample, by their number of clusters."""

    problem: Problem
    sample: Sample
    options: restarts.SearchOptions
    fitted: dict[int, Evidence] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # The noise distance is not known yet, so gross outliers stay out instead.
        ordinary = self.sample.take(np.flatnonzero(self.sample.ordinary))
        chances = ordinary.chances(self.problem, tuning.OBJECTS_FOR_PILOTS)
        self._rng = np.random.default_rng([self.options.seed, restarts.PILOTS])
        self._part = ordinary.draw(chances, self._rng)
        self._scouts = self._for_gaps = restarts.scouts_on(self.problem, self._part, self.options)
        if len(self._part) < len(ordinary):
            few = self.sample.thinned(tuning.OBJECTS_FOR_GAPS)
            self._for_gaps = Scouts.of(self._scouts.points.basis, few, self.options.max_iter)
        self.threshold = collapse_threshold(self._scouts)

    def _fit(self, counts: np.ndarray) -> None:
        """Fit these numbers of clusters together. Each also starts from the best of one fewer."""
        scouts, rng, basis = self._scouts, self._rng, self._scouts.points.basis
        few = max(tuning.PILOT_STARTS, tuning.PILOT_OBJECT_STARTS // len(self._part))
        starts = min(self.options.n_init, few) if len(counts) > 1 else self.options.n_init
        seeds = scouts.seeds(np.zeros(starts, int), counts.max(), rng)
        wanted = np.repeat(counts, starts)
        seeds = replace(
            seeds[np.tile(np.arange(starts), len(counts))], counts=wanted, rivalry=wanted
        )
        runs = restarts.hard_runs(scouts, seeds, self.threshold)
        runs = self._grown(runs, runs.best())
        if starts > 1:
            before, runs = runs.best(), restarts.improve(scouts, runs, 1.0, starts, rng, False)
            runs = self._grown(runs, _gainers(before, runs))
        best, wide = runs.best(), self._for_gaps
        labels = wide.ranks(best)[0]
        for run, (silhouette, explained) in enumerate(self._indices(best).tolist()):
            solution, count = best.solution(run), int(best.counts[run])
            self.fitted[count] = Evidence(
                replace(self.problem, n_clusters=count, m=1.0),
                basis.lifted(solution),
                groups_among(wide.points, wide.sample_weights, labels[run], solution.weights),
                silhouette,
                explained,
                len(self.sample),
            )
            self.options.after_round()

    def _grown(self, runs: Runs, leaders: Runs) -> Runs:
        """Add runs with one more cluster than ``leaders``, and than any new leader that gives.

        A fit that is far worse than its neighbours would show as an elbow that the data lacks.
        """
        while len(fewer := leaders[np.isin(leaders.counts + 1, runs.counts)]):
            copies = fewer[np.arange(len(fewer)).repeat(tuning.PILOT_STARTS)]
            more, before = self._scouts.one_more(copies, self._rng), runs.best()
            runs += self._scouts.descend(replace(more, rivalry=more.counts), 1.0, runs)
            leaders = _gainers(before, runs)
        return runs

    def _indices(self, runs: Runs) -> np.ndarray:
        """(S, 2) the silhouette and the share explained, as ``validity`` has them for m = 1."""
        scouts, inner = self._scouts, self._scouts.points.basis.inner
        sums, metric = scouts.points.sums(scouts.totals(runs, 1.0)[0]), inner.metric(runs.weights)
        means, weights = sums.means(), scouts.sample_weights
        pull = per_feature(metric, means.shape[-1]) * sums.cell_mass[..., None]
        overall = (pull * means).sum(axis=1) / pull.sum(axis=1).clip(tuning.TINY)
        between = sums.cell_mass[..., None] * component_squares(means - overall[:, None])
        between, within = ((metric * x).sum(axis=(1, 2, 3)) for x in (between, sums.scatter()))
        # The mean distance to a cluster's members is that to their mean, plus their variance.
        labels, each = scouts.ranks(runs)[0], np.arange(len(runs))[:, None]
        terms = scouts.points.terms(Solution(means, runs.weights), sums.variance())
        apart = np.where(sums.mass[..., None] > 0, scouts.points.distances(terms), np.inf)
        mass, objects = sums.mass[each, labels], np.arange(len(weights))
        others = mass - np.minimum(weights, 1)
        own = apart[each, labels, objects] * mass / np.where(others > 1e-9 * mass, others, np.nan)
        apart[each, labels, objects] = np.inf
        nearest = np.where(np.isfinite(apart).any(axis=1), apart.min(axis=1), np.nan)
        widths = np.nan_to_num((nearest - own) / np.maximum(nearest, own).clip(tuning.TINY))
        explained = between / (between + within).clip(tuning.TINY)
        return np.column_stack([widths @ weights / weights.sum(), explained])

    def scan(self, counts: list[int] | None) -> list[Evidence]:
        """Pilots for ``counts``. With None, from 2 up, for as long as more clusters gain."""
        if counts is not None:
            if missing := sorted(set(counts) - set(self.fitted)):
                self._fit(np.array(missing))
            return [self.fitted[n_clusters] for n_clusters in sorted(counts)]
        most = max(2, min(tuning.MOST_CLUSTERS, len(self._part) // tuning.LEAST_PER_CLUSTER))
        last = min(most, tuning.CLUSTERS_ALWAYS_TRIED)
        while True:
            found = self.scan(list(range(2, last + 1)))
            leading = max(
                max(found, key=lambda each: each.groups).n_clusters,
                max(found, key=lambda each: each.silhouette).n_clusters,
            )
            if last >= min(most, leading + tuning.CLUSTERS_BEYOND):
                return found
            last = min(most, leading + 2 * tuning.CLUSTERS_BEYOND)

    def at(self, n_clusters: int) -> Evidence:
        return self.scan([n_clusters])[0]

    def relevance(self, pilot: Evidence) -> np.ndarray:
        """(P, 2) the share of each component's dispersion that a pilot explains."""
        return pilot.problem.relevance(self._part.sums(pilot.problem.kernel(pilot.solution)))

    def recommended(self, counts: list[int] | None) -> Evidence:
        return nominate(self.scan(counts))[0][0]

    def agreement(self, other: Evidence) -> float:
        """The share of objects on which ``other`` agrees with our pilot of as many clusters."""
        pair = (self.at(other.n_clusters), other)
        labels = tuple(self._part.labels(each.problem, each.solution) for each in pair)
        table = np.zeros((other.n_clusters,) * 2)
        np.add.at(table, labels, self._part.sample_weights)
        return float(min(table.max(axis=0).sum(), table.max(axis=1).sum()) / table.sum())
