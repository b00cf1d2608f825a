"""Iterate to a fixed point in memory, with leaps that are kept only if they pay."""

from dataclasses import dataclass, field

import numpy as np

from daskwfcm.kernel.sums import Sums
from daskwfcm.solver import tuning
from daskwfcm.solver.problem import Problem, ScoredSolution, Solution
from daskwfcm.solver.sample import Sample


@dataclass
class Descent:
    """Where the iteration from one start stands, and the objectives on its way there."""

    current: ScoredSolution
    history: list[float] = field(default_factory=list)  # the objective after each iteration
    gain: float = np.inf  # of the last iteration, as a share of the objective

    @property
    def solution(self) -> Solution:
        return self.current.solution

    @property
    def objective(self) -> float:
        return self.current.objective

    def move(
        self, problem: Problem, to: ScoredSolution, since: ScoredSolution | None = None
    ) -> None:
        """Count one iteration. Its gain is measured from ``since``, if that is given."""
        gain = problem.gain(since or self.current, to) - problem.rounding(to)
        self.gain = gain / abs(to.objective) if gain > 0 and to.objective else 0.0
        self.current = to
        self.history.append(to.objective)


@dataclass(frozen=True)
class SampleObjective:
    """The objective on a sample, plus a ``correction`` that makes up for the rest of the data."""

    problem: Problem
    sample: Sample
    correction: Sums | None = None
    # A correction holds near the solution at which it was made, within this squared length.
    corrected_at: ScoredSolution | None = None
    trusted_length: float = np.inf

    def score(self, solution: Solution) -> ScoredSolution | None:
        """None where the corrected sums are not trusted, or could not be those of any data."""
        problem, at = self.problem, self.corrected_at
        if at and problem.squared_length(at, solution.minus(at.solution)) > self.trusted_length:
            return None
        sums = self.sample.sums(problem.kernel(solution))
        if self.correction is not None:
            sums = sums.plus(self.correction)
            total = np.abs(sums.cell_mass)[..., None] * problem.variance
            rounding = tuning.CORRECTION_ROUNDING * np.abs(self.correction.second)
            negative = sums.scatter() < -(rounding + tuning.VANISHED * total)
            if (sums.cell_mass < 0).any() or (negative & (problem.variance > 0)).any():
                return None
        return problem.score(solution, sums)

    def step(self, scored: ScoredSolution) -> Solution:
        return self.sample.step(self.problem, scored.sums)


def _flat(parts: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


@dataclass
class _Leaper:
    """Turns plain steps into leaps by L-BFGS, which learns the curvature from the latest moves.

    Vectors hold the centers and the logarithms of the weights. A plain step is the objective's
    slope divided by its stiffness, so the step gives the slope at no cost.
    """

    objective: SampleObjective
    memory: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # move, slope change
    last: tuple[Solution, np.ndarray] | None = None  # the last solution, and the slope there
    reach: float = tuning.FIRST_REACH  # the longest leap, in plain steps

    def advance(self, at: ScoredSolution) -> ScoredSolution | None:
        """Where a leap lands if it pays, or else where the plain step does."""
        objective, plain = self.objective, self.objective.step(at)
        stiffness, step = _flat(objective.problem.stiffness(at)), _flat(plain.minus(at.solution))
        last, slope = self.last, -stiffness * step
        self.last = at.solution, slope
        if last is None or not slope.any():
            return objective.score(plain)
        move, change = _flat(at.solution.minus(last[0])), slope - last[1]
        if move @ change > 0:
            self.memory = [*self.memory, (move, change)][-tuning.MOVES_REMEMBERED :]
            leap = self._direction(slope, stiffness)
        else:  # The objective bends downwards, as it does beside a saddle, so speed up.
            leap = 2 * move + step
        steps = np.sqrt(stiffness @ leap**2 / max(stiffness @ step**2, tuning.TINY))
        leapt = objective.score(self._moved(at.solution, leap / max(1, steps / self.reach)))
        if leapt is not None and leapt.objective <= at.objective:
            self.reach *= tuning.REACH_GROWTH if steps > self.reach else 1
            return leapt
        self.reach = max(tuning.USUAL_LEAP, min(steps, self.reach) / tuning.REACH_SHRINK)
        return objective.score(plain)

    def _direction(self, slope: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The two loops of L-BFGS."""
        direction, shares = -slope, []
        for move, change in reversed(self.memory):
            shares.append(move @ direction / (move @ change))
            direction -= shares[-1] * change
        direction *= tuning.USUAL_LEAP / np.where(stiffness > 0, stiffness, np.inf)
        for (move, change), share in zip(self.memory, reversed(shares), strict=True):
            direction += move * (share - change @ direction / (move @ change))
        return direction

    def _moved(self, start: Solution, leap: np.ndarray) -> Solution:
        problem = self.objective.problem
        centers, logs = np.split(leap, [start.centers.size])
        factors = np.exp(logs.clip(-tuning.MOST_LOG_CHANGE, tuning.MOST_LOG_CHANGE))
        weights = start.weights * factors.reshape(start.weights.shape)
        return Solution(
            start.centers + centers.reshape(start.centers.shape),
            problem.rule.nearest_allowed(weights, problem.neutral_weights),
        )


def descend(
    objective: SampleObjective, descent: Descent, tol: float, max_iter: int, enough: float = 0.0
) -> Descent:
    """Continue until a round gains at most ``tol`` of the objective, and less than the last did.

    Gains that are small but growing mark a saddle that the descent is leaving. A round that adds
    less than the share ``enough`` to all that this call has gained is also the last.
    """
    problem, origin, leaper = objective.problem, descent.current, _Leaper(objective)
    smooth = problem.m > 1 and problem.monotone
    while len(descent.history) < max_iter:
        start, earlier_gain, begun = descent.current, descent.gain, bool(descent.history)
        for _ in range(tuning.LEAPS_IN_A_ROUND if smooth and begun else 1):
            at = descent.current
            reached = leaper.advance(at) if smooth else objective.score(objective.step(at))
            if reached is None:
                return descent
            descent.move(problem, reached, since=start)
            if descent.gain <= tuning.LEAST_GAIN or len(descent.history) >= max_iter:
                break
        won = problem.gain(origin, descent.current) if enough else 0.0
        small = max(tol, enough * won / max(abs(origin.objective), tuning.TINY), tuning.LEAST_GAIN)
        if begun and descent.gain <= min(small, earlier_gain):
            break
    return descent
