"""The reads that all questions about a fleet's sensors share: the panel, and then every history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from daskwfcm.data.coordinates import NoWindowsError
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.fleet.by_sensor import by_sensor
from daskwfcm.fleet.cells import RepeatedWindowError, Tracing, trace_block
from daskwfcm.fleet.panel import Panel, Sampling, merge_samples, sample_block
from daskwfcm.fleet.sensors import Fleet
from daskwfcm.fleet.timeline import Timeline
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.assignment import Assignment

T = TypeVar("T")
Argument = TypeVar("Argument")
_REMEDY = "Name the coordinates that identify a sensor with object= (--object)"


@dataclass(frozen=True)
class Watch:
    """A fleet whose windows have been listed."""

    fleet: Fleet
    timeline: Timeline
    progress: Progress

    @classmethod
    def of(cls, fleet: Fleet, progress: Progress) -> "Watch":
        watch = cls(fleet, fleet.timeline(progress), progress)
        if not len(watch.timeline):
            raise watch.nothing_to_follow()
        return watch

    def nothing_to_follow(self) -> InputError:
        return InputError(
            f"No object has both a {self.fleet.time!r} and readings. Check the selection that "
            "made the data."
        )

    def _told_apart(self) -> str:
        return f"Sensors are told apart by {listing(self.fleet.keys) or 'no coordinate'}, but then"

    def _repeated(self, first: int, second: int) -> InputError:
        return InputError(
            f"{self._told_apart()} one has the same {self.fleet.time!r} twice: "
            f"{self.fleet.quantiles.describe_object(first)}, and position {second}. "
            f"{_REMEDY}, or drop the repeated objects."
        )

    def tracing(self, rule: Assignment | None = None, cells: bool = True) -> Tracing:
        quantiles = self.fleet.quantiles
        n_variables = len(quantiles.variables) if cells else 0
        return Tracing(self.timeline.times, Quadrature(quantiles.levels), n_variables, rule)

    def panel(self) -> Panel:
        """It reads the data once."""
        job = Sampling.of(self.tracing(), self.timeline)
        traces = self.fleet.blocks.reduce(
            sample_block, merge_samples, job, self.progress, "Comparing"
        )
        if not len(traces):
            raise self.nothing_to_follow()
        repeats = (np.diff(traces["sensor"]) == 0) & (np.diff(traces["window"]) == 0)
        if repeats.any():
            raise self._repeated(*sorted(traces["position"][repeats.argmax() :][:2].tolist()))
        self.require_history(len(np.unique(traces["sensor"])) < len(traces))
        return Panel.of(traces, self.timeline, job.size)

    def require_history(self, found: bool) -> None:
        """Raise if there are several windows, but no sensor was ``found`` in two."""
        if len(self.timeline) > 1 and not found:
            raise NoWindowsError(f"{self._told_apart()} none has more than one window. {_REMEDY}.")

    def traces(self, tracing: Tracing) -> Array:
        return self.fleet.blocks.map(trace_block, tracing, (), tracing.dtype)

    def follow(
        self, tracing: Tracing, function: Callable[[np.ndarray, Argument], T], argument: Argument
    ) -> list[T]:
        """``function(traces, argument)`` for parts that hold whole sensors, in one read."""
        try:
            return by_sensor(self.traces(tracing), function, argument, self.progress)
        except RepeatedWindowError as error:
            raise self._repeated(*error.args) from None
