"""From starts to a fixed point on all the data, in as few passes as the algorithm allows.

The solver never reads data. It asks for sums at a list of kernels, so that all restarts, and all
models of a sweep, share each read.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskwfcm.kernel.fused import Kernel, embed
from daskwfcm.kernel.sums import Sums
from daskwfcm.solver import restarts, tuning
from daskwfcm.solver.descent import Descent, SampleObjective, descend
from daskwfcm.solver.problem import Problem, ScoredSolution, Solution
from daskwfcm.solver.sample import Sample


@dataclass
class Finalist:
    """One candidate solution on its way through the full passes."""

    proposal: Solution | None  # what the next pass scores; None once this finalist has ended
    descent: Descent | None = None  # the accepted solutions, with exact scores on all the data
    converged: bool = False
    forecast: float | None = None  # the proposal's objective; None for a plain step, which is safe
    damping: float = 0.0  # holds the next proposal back, after one that went too far

    @property
    def expected_objective(self) -> float:
        if self.proposal is not None and self.forecast is not None:
            return self.forecast
        return self.descent.objective if self.descent else np.inf


@dataclass
class Solver:
    """The finalists of one problem, and the rules by which each pass moves them on."""

    problem: Problem
    sample: Sample
    options: restarts.SearchOptions
    plain: bool  # take one of the paper's steps for each pass
    finalists: list[Finalist]

    def begin(self, complete: bool) -> None:
        """Choose the finalists. Where the sample is ``complete``, "auto" needs no pass at all."""
        problem, sample, options = self.problem, self.sample, self.options
        if self.plain:
            self.finalists = [
                Finalist(start) for start in restarts.plain_starts(problem, sample, options)
            ]
            return
        found = restarts.search(problem, sample, options)
        if not complete:
            found = found[: max(2, tuning.CLUSTERS_IN_A_READ // problem.n_clusters)]
            proposals = [self._non_decreasing(descent.solution) for descent in found]
            self.finalists = [Finalist(each, damping=tuning.FIRST_DAMPING) for each in proposals]
            return
        found = restarts.distinct(problem, found, len(found), tuning.EXACT_MARGIN)
        tol = options.tol * tuning.EXACT_TOL_FRACTION
        for descent in restarts.descend_all(problem, sample, found, tol, options.max_iter):
            self.finalists.append(Finalist(None, descent, converged=self._settled(descent.gain)))

    def _settled(self, gain: float) -> bool:
        return gain <= max(self.options.tol, tuning.LEAST_GAIN)

    def _non_decreasing(self, solution: Solution) -> Solution:
        """The solution with quantiles in order, which leaps and corrections can upset."""
        quadrature = self.problem.quadrature
        return Solution(embed(quadrature, quadrature.restore(solution.centers)), solution.weights)

    def kernels(self) -> list[Kernel]:
        return [self.problem.kernel(each.proposal) for each in self.finalists if each.proposal]

    def absorb(self, all_sums: list[Sums]) -> None:
        """Take the results of a pass over ``kernels()``, and prepare the next."""
        moving = [(each, each.proposal) for each in self.finalists if each.proposal]
        take = self._plain_step if self.plain else self._accept
        for (finalist, proposal), sums in zip(moving, all_sums, strict=True):
            take(finalist, self.problem.score(proposal, sums))
        if not self.plain:
            self.sample.each(self._propose, [finalist for finalist, _ in moving])
            self._prune()

    def _plain_step(self, finalist: Finalist, scored: ScoredSolution) -> None:
        if finalist.descent is None:
            finalist.descent = Descent(scored)
        else:
            descent, earlier_gain = finalist.descent, finalist.descent.gain
            descent.move(self.problem, scored)
            # The first iteration may start from weights that the cap forbids: it proves nothing.
            small = len(descent.history) > 1 and descent.gain <= min(self.options.tol, earlier_gain)
            finalist.converged = small and self.options.tol > 0
        over = finalist.converged or len(finalist.descent.history) >= self.options.max_iter
        finalist.proposal = None if over else self.sample.step(self.problem, scored.sums)

    def _accept(self, finalist: Finalist, scored: ScoredSolution) -> None:
        """Move to the proposal unless it did harm, and learn how far to trust the sample."""
        problem, descent, forecast = self.problem, finalist.descent, finalist.forecast
        if descent is None:
            finalist.descent = Descent(scored, [scored.objective])
            return
        if forecast is None:
            descent.move(problem, scored)
            return
        # What the forecast missed, for each unit of the move's length, is curvature that the
        # sample lacks. Damping by that much would have made the forecast right.
        length = problem.squared_length(descent.current, scored.solution.minus(descent.solution))
        missed = (scored.objective - forecast) / max(length, tuning.TINY)
        won, promised = descent.objective - scored.objective, descent.objective - forecast
        if won < 0 and problem.monotone:
            more = tuning.DAMPING_FACTOR * finalist.damping
            finalist.damping = max(2 * missed, more, tuning.DAMPING_AFTER_RISE)
            return
        descent.move(problem, scored)
        if won < promised / 2:
            finalist.damping = max(missed, finalist.damping)
        else:
            finalist.damping /= tuning.DAMPING_FACTOR

    def _propose(self, sample: Sample, finalist: Finalist) -> None:
        """Solve the corrected sample, which has the data's objective and gradient at this point.

        It has nearly the data's curvature too, so its gain is what is left to be won. Damping
        adds a share of the data's sums with frozen memberships, which shortens the move along
        flat directions only; where that is not enough, the plain step takes over.
        """
        problem, options, descent = self.problem, self.options, finalist.descent
        assert descent is not None
        exact, damping = descent.current.sums, min(finalist.damping, 1.0)
        sample = sample.tempered(problem, descent.solution)
        sampled = sample.sums(problem.kernel(descent.solution))
        correction = exact.plus(sampled, -1.0).plus(exact, damping)
        noise = problem.n_clusters / len(sample)
        trusted = max(tuning.TRUSTED_NOISES * noise, tuning.LEAST_TRUSTED) * abs(descent.objective)
        corrected = SampleObjective(problem, sample, correction, descent.current, trusted)
        start = problem.score(descent.solution, exact.plus(exact, damping))
        tol, max_iter = options.tol * tuning.CORRECTED_TOL_FRACTION, max(options.max_iter, 2)
        ahead = descend(corrected, Descent(start), tol, max_iter, tuning.CORRECTED_ENOUGH)
        in_one_move = Descent(start, gain=descent.gain)
        if ahead.history:
            in_one_move.move(problem, ahead.current)
        left_to_gain = in_one_move.gain * (1 + damping / tuning.FLAT_CURVATURE)
        worth = min(left_to_gain, self._won_lately(descent))
        finalist.converged = self._settled(worth / tuning.LEEWAY)
        if finalist.converged or len(descent.history) >= options.max_iter:
            finalist.proposal = None
        elif damping == 1 or not ahead.history:
            finalist.proposal, finalist.forecast = sample.step(problem, exact), None
            finalist.damping = damping / 2
        else:
            frozen = problem.score(ahead.solution, exact.around(ahead.solution.centers))
            finalist.proposal = self._non_decreasing(ahead.solution)
            finalist.forecast = ahead.objective - damping * frozen.objective

    def _won_lately(self, descent: Descent) -> float:
        """How far the last two moves took the objective. In a flat valley, forecasts stay high."""
        if len(descent.history) < 3:
            return np.inf
        return float(np.ptp(descent.history[-3:])) / max(descent.objective, tuning.TINY)

    def _prune(self) -> None:
        """Drop the finalists that have joined a better one, or that can no longer overtake it."""
        leader, *rest = sorted(self.finalists, key=lambda each: each.expected_objective)
        kept, target = [leader], leader.expected_objective
        for finalist in rest:
            descent, expected = finalist.descent, finalist.expected_objective
            if descent is None or finalist.proposal is None:
                kept.append(finalist)
                continue
            share = tuning.FORECAST_DOUBT / tuning.DOUBT_DECAY ** (len(descent.history) - 1)
            doubt = abs(descent.objective - expected) + share * abs(target)
            others = [each.proposal or each.descent.solution for each in kept if each.descent]
            ahead = ScoredSolution(finalist.proposal, descent.current.sums, expected)
            if expected - doubt < target and restarts.is_new(self.problem, ahead, others):
                kept.append(finalist)
        self.finalists = kept

    def best(self) -> tuple[Descent, bool]:
        """The descent with the lowest objective so far, and whether it has converged."""
        scored = [(each.descent, each.converged) for each in self.finalists if each.descent]
        return min(scored, key=lambda pair: pair[0].objective)


def solve(
    solvers: list[Solver],
    run_pass: Callable[[list[Kernel]], list[Sums]],
    after_pass: Callable[[], None],
) -> None:
    """Run shared passes until every solver's finalists have ended."""
    while any(wanted := [solver.kernels() for solver in solvers]):
        sums = iter(run_pass([kernel for kernels in wanted for kernel in kernels]))
        for solver, kernels in zip(solvers, wanted, strict=True):
            if kernels:
                solver.absorb([next(sums) for _ in kernels])
        after_pass()
