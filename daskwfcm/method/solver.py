"""From starts to a fixed point on all the data, in as few passes as the algorithm allows.

The solver never reads data. It asks for sums at a list of kernels, so that all restarts, and all
models of a sweep, share each read.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskwfcm.method.descent import Landscape, Run, descend
from daskwfcm.method.kernel import Kernel, embed
from daskwfcm.method.problem import Model, Point, Problem
from daskwfcm.method.sample import Sample
from daskwfcm.method.search import Effort, part_of, search, starts
from daskwfcm.method.sums import Sums


@dataclass
class Track:
    """One candidate solution on its way through the full passes."""

    proposal: Model | None  # what the next pass evaluates; None once the track has ended
    run: Run | None = None  # the last accepted point, exact on all the data
    safe: bool = True  # the proposal is a plain step, so it cannot raise the objective
    converged: bool = False


@dataclass
class Solver:
    problem: Problem
    sample: Sample
    effort: Effort
    plain: bool
    tracks: list[Track]

    def begin(self, complete: bool, tick: Callable[[], None]) -> None:
        """Choose the tracks. Where the sample is ``complete``, "auto" needs no pass at all."""
        problem, sample, effort = self.problem, self.sample, self.effort
        if self.plain:
            part = part_of(problem, sample, effort)
            self.tracks = [Track(model) for model in starts(problem, part, effort)]
            return
        runs = search(problem, sample, effort, tick)
        if not complete:
            self.tracks = [Track(self._valid(run.point.model)) for run in runs]
            return
        for run in runs:
            descend(Landscape(problem, sample), run, effort.tol / 1000, effort.max_iter)
            self.tracks.append(Track(None, run, converged=self._settled(run.gain)))

    def _settled(self, gain: float) -> bool:
        return gain <= max(self.effort.tol, 1e-15)

    def _valid(self, model: Model) -> Model:
        """The model with quantiles that never decrease, which leaps and corrections can upset."""
        grid = self.problem.grid
        return Model(embed(grid, grid.restore(model.centers)), model.weights)

    def kernels(self) -> list[Kernel]:
        return [self.problem.kernel(track.proposal) for track in self.tracks if track.proposal]

    def absorb(self, sums: list[Sums]) -> None:
        """Take the results of a pass over ``kernels()``, and prepare the next."""
        moving = [(track, track.proposal) for track in self.tracks if track.proposal]
        points = [self.problem.point(model, s) for (_, model), s in zip(moving, sums, strict=True)]
        if self.plain:
            for (track, _), point in zip(moving, points, strict=True):
                self._plain_step(track, point)
            return
        hopes = [self._correct(track, p) for (track, _), p in zip(moving, points, strict=True)]
        # Keep a track only while it could still overtake, if its forecast were half too modest.
        ended = [t.run.point.objective for t in self.tracks if t.run and not t.proposal]
        target = min([hope for _, hope in hopes] + ended, default=np.inf)
        for (track, _), (now, hope) in zip(moving, hopes, strict=True):
            if hope > target and hope - max(now - hope, 0) / 2 > target * (1 - 1e-5):
                self.tracks = [other for other in self.tracks if other is not track]

    def _plain_step(self, track: Track, point: Point) -> None:
        if track.run is None:
            track.run = Run(point)
        else:
            run, earlier = track.run, track.run.gain
            run.advance(self.problem, point)
            # The first iteration may start from weights that the cap forbids: it proves nothing.
            small = len(run.history) > 1 and run.gain <= min(self.effort.tol, earlier)
            track.converged = small and self.effort.tol > 0
        over = track.converged or len(track.run.history) >= self.effort.max_iter
        track.proposal = None if over else self.sample.step(self.problem, point.sums)

    def _correct(self, track: Track, point: Point) -> tuple[float, float]:
        """Accept ``point`` or fall back. Returns the objective now, and the one forecast."""
        problem, effort = self.problem, self.effort
        if track.run is None:
            track.run = Run(point, [point.objective])
        elif track.safe or not problem.monotone or point.objective <= track.run.point.objective:
            track.run.advance(problem, point)
        else:
            track.proposal, track.safe = self.sample.step(problem, track.run.point.sums), True
            return track.run.point.objective, track.run.point.objective
        # The corrected sample has the data's objective and gradient at this point, and nearly
        # its curvature: its fixed point is the proposal, and its gain what is left to be won.
        ours = self.sample.sums(problem.kernel(point.model))
        land = Landscape(problem, self.sample, point.sums.plus(ours, -1.0))
        ahead = descend(land, Run(point), effort.tol / 30, max(effort.max_iter, 2))
        left = Run(point)
        if ahead.history:
            left.advance(problem, ahead.point)
        else:
            left.gain = track.run.gain
        track.converged = self._settled(left.gain)
        track.safe = len(ahead.history) <= 1
        if track.converged or len(track.run.history) >= effort.max_iter:
            track.proposal = None
            return point.objective, point.objective
        if track.safe:
            track.proposal = self.sample.step(problem, point.sums)
        else:
            track.proposal = self._valid(ahead.point.model)
        return point.objective, ahead.point.objective

    def best(self) -> tuple[Run, bool]:
        """The run with the lowest objective so far, and whether it has converged."""
        runs = [(track.run, track.converged) for track in self.tracks if track.run]
        return min(runs, key=lambda pair: pair[0].point.objective)


def solve(
    solvers: list[Solver],
    run_pass: Callable[[list[Kernel]], list[Sums]],
    after_pass: Callable[[], None],
) -> None:
    """Run shared passes until every solver's tracks have ended."""
    while any(wanted := [solver.kernels() for solver in solvers]):
        sums = iter(run_pass([kernel for kernels in wanted for kernel in kernels]))
        for solver, kernels in zip(solvers, wanted, strict=True):
            if kernels:
                solver.absorb([next(sums) for _ in kernels])
        after_pass()
