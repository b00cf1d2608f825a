"""What a worker does with the whole histories of some sensors: their changes and transitions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from daskwfcm.fleet import tuning
from daskwfcm.fleet.crowds import share_of
from daskwfcm.fleet.peers import Peers
from daskwfcm.fleet.steps import (
    Patience,
    Step,
    contrasts,
    departures,
    moves,
    redated,
    regrets,
    weigh_values,
    widens,
)
from daskwfcm.fleet.traces import Chart, batches, in_order
from daskwfcm.reductions.runs import run_starts


@dataclass(frozen=True)
class Search:
    """All that the search for changes needs to know."""

    chart: Chart
    peers: Peers
    patience: Patience

    @property
    def dtype(self) -> np.dtype:
        """Of a change. It has its shift as it was found, and that of the calm series."""
        whole = [(name, "i8") for name in ("position", "window", "old", "new", "held")]
        shifts = [(name, "f4", self.peers.within.shape) for name in ("shift", "calm_shift")]
        return np.dtype([*whole, ("evidence", "f8"), ("fleet_wide", "?"), *shifts])


@dataclass(frozen=True)
class Sequences:
    """What is found in some sensors' histories. States are the clusters, and then noise."""

    sensors: int
    pairs: np.ndarray  # (states, states) how often the second follows the first
    windows: np.ndarray  # (states,) the objects in each
    visits: np.ndarray  # (states,) unbroken stays
    changes: np.ndarray | None


@dataclass(frozen=True)
class _Change:
    step: Step
    shift: np.ndarray
    as_measured: bool = False  # It shows only with the fleet's swing left in.
    fleet_wide: bool = False


@dataclass(frozen=True)
class _Sensor:
    """One sensor's series (T, F), in units of the spread within clusters."""

    points: np.ndarray
    swing: np.ndarray
    calm: np.ndarray  # the points, less as much of the swing as the sensor follows
    patience: Patience

    def shift(self, step: Step, series: np.ndarray) -> np.ndarray:
        return step.shift(series, self.patience.horizon)

    def along(self, series: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """(T,) a series in one direction. A missing cell counts as the last one that was there."""
        rows = np.arange(len(series))[:, None]
        present = np.isfinite(series)
        last = np.maximum.accumulate(np.where(present, rows, present.argmax(axis=0)), axis=0)
        return np.nan_to_num(np.take_along_axis(series, last, axis=0)) @ shift

    def evidence(self, step: Step, series: np.ndarray, shift: np.ndarray) -> float:
        return weigh_values(
            self.along(series, shift), step.start, step.at, step.stop, self.patience
        )

    def dated(self, steps: list[Step]) -> Iterator[Step]:
        """Moves, each put back to where it began if that was before it reached another cluster."""
        start = 0
        for step in steps:
            values = self.along(self.calm, self.shift(step, self.calm))
            step = replace(step, start=start)
            if widens(values, step):
                at = redated(values, start, step.at, step.stop, self.patience)
                step = replace(step, at=min(at, step.at))
            start = step.at
            yield step

    def own(self, step: Step) -> list[_Change]:
        """The change for a step of the calm series, unless that step is the doing of the peers."""
        shift, followed = self.shift(step, self.calm), self.points - self.calm
        if share_of(self.shift(step, self.swing - followed), shift) >= tuning.FLEET_SHARE:
            return []
        wide = replace(step, start=0, stop=len(followed))
        left_behind = (
            share_of(self.shift(step, self.points), shift) < tuning.LEAST_OWN_SHARE
            and self.evidence(wide, followed, shift) >= tuning.PEER_EVIDENCE
        )
        return [] if left_behind else [_Change(step, shift)]

    def joined(self, known: list[_Change], new: _Change) -> list[_Change]:
        """Add a change. Of two that go the same way at about the same time, the first stays."""
        for k, old in enumerate(known):
            near = abs(new.step.at - old.step.at) < self.patience.horizon // 2
            if near and share_of(old.shift, new.shift) > 0:
                first = min(old, new, key=lambda change: change.step.at)
                return [*known[:k], first, *known[k + 1 :]]
        return [*known, new]

    def with_measured(self, known: list[_Change], step: Step) -> list[_Change]:
        """Add a move as measured, unless it is among the sensor's own changes, or is chance.

        A move with the fleet takes the place of a like change that shows less clearly.
        """
        shift = self.shift(step, self.points)
        shared = bool(share_of(self.shift(step, self.swing), shift) >= tuning.FLEET_SHARE)
        new = _Change(step, shift, as_measured=True, fleet_wide=shared)
        for k, old in enumerate(known):
            apart = abs(step.at - old.step.at)
            if old.as_measured or apart >= self.patience.horizon // 2:
                continue
            alike = share_of(old.shift, shift) >= 0 and (
                share_of(old.shift, shift) * share_of(shift, old.shift) >= tuning.ALIKE
            )
            if alike and step.evidence > old.step.evidence and shared:
                return [*known[:k], new, *known[k + 1 :]]
            if apart < self.patience.min_windows or not shared:
                return known
        if shared or self.evidence(step, self.calm, shift) >= tuning.NEEDED_EVIDENCE:
            return [*known, new]
        return known

    def rows(
        self, changes: list[_Change], traces: np.ndarray, costs: np.ndarray
    ) -> Iterator[tuple[object, ...]]:
        """Name the state of each stay between the changes, by its windows as measured.

        A move as measured is dropped if that leaves it with the same state on both sides.
        """
        changes = sorted(changes, key=lambda change: change.step.at)
        while True:
            cuts = [0, *(change.step.at for change in changes), len(traces)]
            states = [costs[start:stop].sum(axis=0).argmin() for start, stop in pairwise(cuts)]
            idle = [c.as_measured and states[k] == states[k + 1] for k, c in enumerate(changes)]
            if not any(idle):
                break
            del changes[idle.index(True)]
        for k, change in enumerate(changes):
            step, first = change.step, traces[change.step.at]
            stay = (first["position"], first["window"], *states[k : k + 2], cuts[k + 2] - step.at)
            shifts = (change.shift, self.shift(step, self.calm))
            yield (*stay, step.evidence, change.fleet_wide, *shifts)


def _changes(traces: np.ndarray, job: Search) -> Iterator[tuple[object, ...]]:
    """The changes of a batch of sensors.

    Each sensor is looked at twice. With the fleet's swing taken out, its own changes show, even
    where the weather hides them. As it was measured, the moves show that it makes with the fleet.
    """
    chart, peers, patience, ways = job.chart, job.peers, job.patience, job.chart.ways()
    points, swing = traces["point"].astype(np.float64), peers.swing(traces)
    calm = points - peers.following(points, swing) * np.nan_to_num(swing)
    distances, unit = chart.distances(points), peers.within
    calm_moves, measured = (moves(d, ways, patience) for d in (chart.distances(calm), distances))
    strengths = contrasts(calm / peers.departure, patience)
    for i in {*calm_moves, *measured, *np.flatnonzero(strengths.any(axis=(1, 2))).tolist()}:
        sensor = _Sensor(points[i] / unit, swing[i] / unit, calm[i] / unit, patience)
        own = [c for step in sensor.dated(calm_moves.get(i, [])) for c in sensor.own(step)]
        known = [change.step.at for change in own]
        for step in departures(calm[i] / peers.departure, strengths[i], known, patience):
            for change in sensor.own(step):
                own = sensor.joined(own, change)
        if found := reduce(sensor.with_measured, measured.get(i, []), own):
            yield from sensor.rows(found, traces[i], regrets(distances[i], ways))


def follow_sensors(traces: np.ndarray, job: tuple[int, Search | None]) -> Sequences:
    """``traces`` has all of some sensors, in any order. ``job`` starts with the count of states."""
    (count, search), traces = job, in_order(traces)
    sensors, states = traces["sensor"], traces["state"]
    pairs = (states[:-1] * count + states[1:])[sensors[:-1] == sensors[1:]]
    changes = None
    if search is not None:
        long = (b for b in batches(traces) if b.shape[1] >= 2 * search.patience.min_windows)
        changes = np.array([row for b in long for row in _changes(b, search)], search.dtype)
    return Sequences(
        len(run_starts(sensors)),
        np.bincount(pairs, minlength=count**2).reshape(count, count),
        np.bincount(states, minlength=count),
        np.bincount(states[run_starts(sensors, states)], minlength=count),
        changes,
    )


def merge_sequences(parts: list[Sequences]) -> Sequences:
    changes = [part.changes for part in parts if part.changes is not None]
    return Sequences(
        sum(part.sensors for part in parts),
        np.sum([part.pairs for part in parts], axis=0),
        np.sum([part.windows for part in parts], axis=0),
        np.sum([part.visits for part in parts], axis=0),
        np.concatenate(changes) if changes else None,
    )
