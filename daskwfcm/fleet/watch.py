"""The reads that all questions about a fleet's sensors share: the panel, and then every history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from daskwfcm.data.coordinates import NoWindowsError
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.fleet.by_sensor import by_sensor
from daskwfcm.fleet.cells import RepeatedWindowError, Tracing, trace_block
from daskwfcm.fleet.episodes import REASONS, Episodes, worst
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

    def table(self, parts: list[Episodes], most: int | None) -> pd.DataFrame:
        """The table that ``alerts`` returns."""
        fleet, timeline = self.fleet, self.timeline
        rows = worst(np.concatenate([part.rows for part in parts]), most)
        times = fleet.starts(timeline, np.r_[rows["start"], rows["end"], timeline.slots[[0, -1]]])
        variables = np.array([*fleet.quantiles.variables, np.nan], object)  # NaN stands for all.
        columns: dict[str, object] = {
            "start": times.array[: len(rows)],
            "end": times.array[len(rows) : -2],
            "ongoing": rows["ongoing"],
            "reason": pd.Index(REASONS)[rows["reason"]],
            "variable": variables[rows["variable"]],
            **{name: rows[name] for name in ("observed", "expected", "evidence", "windows")},
        }
        table = fleet.table(fleet.keys, rows["position"], columns)
        counts = np.sum([part.counts for part in parts], axis=0)
        table.attrs = {
            "n_sensors": sum(part.sensors for part in parts),
            "n_windows": len(timeline),
            "n_absent_windows": int(timeline.slots[-1]) + 1 - len(timeline),
            "n_troubled": sum(part.troubled for part in parts),
            "n_ongoing": int(counts[:, 1].sum()),
            "reasons": {
                name: int(n) for name, n in zip(REASONS, counts.sum(axis=1), strict=True) if n
            },
            "span": [str(end) for end in times.iloc[-2:]],
            "step": timeline.step,
            "time": fleet.time,
        }
        return table
