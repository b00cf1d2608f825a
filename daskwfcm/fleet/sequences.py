"""What a worker does with the whole histories of some sensors: their changes and transitions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from daskwfcm.fleet import robust, steps, tuning
from daskwfcm.fleet.cells import ABSENT, batches, in_order
from daskwfcm.fleet.episodes import Episodes, Search
from daskwfcm.fleet.expectation import expect
from daskwfcm.fleet.panel import Panel
from daskwfcm.fleet.series import Series
from daskwfcm.fleet.steps import Patience, Step
from daskwfcm.kernel.fused import Kernel
from daskwfcm.method.distances import component_squares
from daskwfcm.reductions.runs import run_starts

CHANGE = np.dtype(
    [
        *((name, "i8") for name in ("position", "window", "first", "last", "old", "new", "held")),
        ("cause", "i8"),  # 2p for the level of variable p, and 2p + 1 for its spread
        *((name, "f8") for name in ("before", "after", "expected", "evidence")),
        ("fleet_wide", "?"),
    ]
)
_USUAL = Patience(tuning.MIN_WINDOWS)


@dataclass(frozen=True)
class Following:
    """All that is needed to follow sensors. Without a panel, no changes are sought."""

    kernel: Kernel
    n_windows: int
    panel: Panel | None = None
    patience: Patience = _USUAL

    @property
    def n_states(self) -> int:
        return len(self.kernel.centers) + bool(np.isfinite(self.kernel.noise))

    def ways(self) -> np.ndarray:
        """(states, states) by how much two distances differ for an object clearly in one state."""
        centers, ways = self.kernel.centers, np.empty((self.n_states,) * 2)
        squares = [component_squares(centers - center) * self.kernel.metric for center in centers]
        between = np.sum(squares, axis=(2, 3))
        ways[:] = tuning.WAY_TO_NOISE * self.kernel.noise
        ways[: len(centers), : len(centers)] = np.minimum(between, between.T)
        return np.where(ways > 0, ways, np.inf)


@dataclass(frozen=True)
class Sequences:
    """What is found in some sensors' histories. States are the clusters, and then noise."""

    sensors: int
    pairs: np.ndarray  # (states, states) how often the second follows the first
    members: np.ndarray  # (T, states) the objects in each
    visits: np.ndarray  # (states,) unbroken stays
    changes: np.ndarray
    silences: list[Episodes]


def share_of(part: np.ndarray, shift: np.ndarray) -> float:
    """How much of the way of ``shift`` (F,) is covered by ``part``."""
    return float(part @ shift / (shift @ shift or np.inf))


@dataclass(frozen=True)
class _Change:
    step: Step
    shift: np.ndarray
    as_measured: bool = False  # It is a move between states, and no step against the peers.
    fleet_wide: bool = False


@dataclass(frozen=True)
class _Sensor:
    """One sensor's levels and spreads (T, 2P), in units of its noise."""

    points: np.ndarray
    swing: np.ndarray
    calm: np.ndarray  # the points, less what was expected of the peers and the cycle
    scale: np.ndarray  # (3, 2P) the noise, and the origin and the knee of the sensor's scale
    patience: Patience

    def expected(self, step: Step) -> np.ndarray:
        """(2P,) in the user's units, what would have come after a step that was not made."""
        noise, origin, knee = self.scale
        after = step.sides(self.points, self.patience.horizon)[1]
        return np.sinh((after - self.shift(step, self.calm)) * noise + origin) * knee

    def shift(self, step: Step, series: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.subtract(*step.sides(series, self.patience.horizon)[::-1]))

    def is_over(self, step: Step, shift: np.ndarray) -> bool:
        """Whether a sensor that stepped away only lately is back with its peers."""
        last = self.patience.min_windows
        if len(self.calm) - step.at > self.patience.horizon // 2:
            return False
        before = step.sides(self.calm, self.patience.horizon)[0]
        now = np.nan_to_num(robust.median(self.calm[-last:].T)[:, 0] - before)
        return share_of(now, shift) < tuning.LEAST_WAY

    def own(self, step: Step) -> list[_Change]:
        """The change for a step of the calm series, unless that step is the doing of the peers."""
        shift, followed = self.shift(step, self.calm), self.points - self.calm
        if share_of(self.shift(step, self.swing - followed), shift) >= tuning.FLEET_SHARE:
            return []
        left_behind = share_of(self.shift(step, self.points), shift) < tuning.LEAST_OWN_SHARE and (
            steps.weigh_values(
                np.nan_to_num(followed) @ shift, 0, step.at, len(followed), self.patience
            )
            >= tuning.PEER_EVIDENCE
        )
        return [] if left_behind or self.is_over(step, shift) else [_Change(step, shift)]

    def measured(self, step: Step) -> list[_Change]:
        """The change for a move between states. It is the fleet's if the peers went that way."""
        shift = self.shift(step, self.points)
        shared = share_of(self.shift(step, self.swing), shift)
        over = self.is_over(step, shift)
        if over and shared < tuning.LEAST_OWN_SHARE:
            return []
        return [_Change(step, shift, True, over or shared >= tuning.FLEET_SHARE)]

    def recoveries(self, changes: list[_Change]) -> Iterator[_Change]:
        """The returns to the peers that were too slow, or too rough, to show as steps."""
        own = sorted((c for c in changes if not c.fleet_wide), key=lambda change: change.step.at)
        stops, horizon = [*(c.step.at for c in own), len(self.calm)][1:], self.patience.horizon
        for change, stop in zip(own, stops, strict=True):
            step, shift = change.step, self.shift(change.step, self.calm)
            gaps = robust.filled(self.calm - step.sides(self.calm, horizon)[0], shift)
            back = 1 - (gaps @ shift / (shift @ shift or np.inf)).clip(0, 1)
            at = step.at + 1 + int((0.5 - back[step.at : stop]).cumsum().argmax())
            if not change.as_measured and stop - at >= horizon:
                evidence = min(steps.weigh(back, step.at, at, stop, self.patience), step.evidence)
                if evidence >= tuning.NEEDED_EVIDENCE:
                    yield _Change(Step(step.at, at, stop, evidence), -shift)

    def joined(self, known: list[_Change], new: _Change) -> list[_Change]:
        """Add a change, unless a step against the peers tells of it already."""
        for k, old in enumerate(known):
            apart, least = abs(new.step.at - old.step.at), self.patience.min_windows
            if old.as_measured or apart >= self.patience.horizon // 2:
                continue
            if apart < least or (share_of(old.shift, new.shift) > 0 and not new.fleet_wide):
                # Of two steps the first stays. A move dates one if it shows the more clearly.
                better = new.step.at < old.step.at
                if new.as_measured:
                    better = not new.fleet_wide and new.step.evidence > old.step.evidence
                    new = replace(new, as_measured=False)
                return [*known[:k], new if better else old, *known[k + 1 :]]
        return [*known, new]

    def sharpened(self, known: list[_Change], step: Step) -> list[_Change]:
        """Add a move that shows without the swing. It replaces a fainter sight of itself."""
        own = [change for change in self.measured(step) if not change.fleet_wide]
        near = [old for old in known if abs(old.step.at - step.at) < self.patience.horizon // 2]
        if not own or any(not old.as_measured or old.step.evidence > step.evidence for old in near):
            return known
        return [old for old in known if all(old is not each for each in near)] + own

    def rows(
        self, changes: list[_Change], traces: np.ndarray, parts: np.ndarray, costs: np.ndarray
    ) -> Iterator[tuple[object, ...]]:
        """Name the state of each stay between the changes, by its windows as measured.

        A move is dropped if that leaves it with the same state on both sides.
        """
        # Of two in one window, the sensor's own step stays, since it comes last here.
        changes = sorted(changes, key=lambda change: (change.step.at, not change.as_measured))
        changes = list({change.step.at: change for change in changes}.values())
        while True:
            cuts = [0, *(change.step.at for change in changes), len(traces)]
            states = [costs[start:stop].sum(axis=0).argmin() for start, stop in pairwise(cuts)]
            idle = [c.as_measured and states[k] == states[k + 1] for k, c in enumerate(changes)]
            if not any(idle):
                break
            del changes[idle.index(True)]
        for k, change in enumerate(changes):
            step = replace(change.step, start=cuts[k], stop=cuts[k + 2])
            cause, first = np.abs(change.shift).argmax(), traces[step.at]
            sides = *step.sides(parts, self.patience.horizon), self.expected(step)
            values = (side[cause] for side in sides)
            when = first["position"], first["window"], *traces["window"][[0, -1]]
            stay = (*states[k : k + 2], step.stop - step.at)
            yield (*when, *stay, cause, *values, step.evidence, change.fleet_wide)


def _changes(series: Series, panel: Panel, job: Following) -> Iterator[tuple[object, ...]]:
    """The changes of a batch of sensors.

    Each sensor is looked at twice. Against what was expected, its own steps show, even where the
    weather hides them or the sensor is small. As it was measured, its moves between clusters show.
    Moves that are too small for the first look, and blurred in the second, show without the swing.
    """

    def by_window(parts: np.ndarray) -> np.ndarray:
        return parts.reshape(len(parts), -1, parts.shape[-1]).swapaxes(1, 2).astype(np.float64)

    patience, ways, length = job.patience, job.ways(), series.real.shape[1]
    with np.errstate(all="ignore"):
        found = expect(series, panel, length)
    noise, unit = by_window(found.noise), by_window(found.scale.unit)
    points, swing = by_window(found.observed) / noise, by_window(found.swing) / noise
    calm, parts = points - by_window(found.followed) / noise, by_window(series.parts)
    scales = np.hstack([noise, by_window(found.scale.origin), by_window(found.scale.knee)])
    least = np.maximum(tuning.DEPARTURE_NOISES, tuning.DEPARTURE_SPREADS * unit / noise)
    strengths = steps.contrasts(calm / least, patience)
    noises = np.full((*series.real.shape, job.n_states - len(job.kernel.centers)), job.kernel.noise)
    distances = np.concatenate([series.traces["distances"], noises], axis=-1)
    moves, lengths = steps.moves(distances, series.real, ways, patience), series.real.sum(axis=1)
    calm_distances = steps.without_swing(distances, swing, series.real)
    hidden = steps.moves(calm_distances, series.real, ways, patience)
    for i in {*moves, *hidden, *np.flatnonzero(strengths.any(axis=(1, 2))).tolist()}:
        at = np.s_[i, : lengths[i]]
        sensor = _Sensor(points[at], swing[at], calm[at], scales[i], patience)
        changes: list[_Change] = []
        own = map(sensor.own, steps.departures(calm[at] / least[i], strengths[at], patience))
        for candidates in (*own, *map(sensor.measured, moves.get(i, []))):
            for change in candidates:
                changes = sensor.joined(changes, change)
        for step in hidden.get(i, []):
            changes = sensor.sharpened(changes, step)
        for change in list(sensor.recoveries(changes)):
            changes = sensor.joined(changes, change)
        if changes:
            costs = steps.regrets(distances[at], ways)
            yield from sensor.rows(changes, series.traces[at], parts[at], costs)


def follow_sensors(traces: np.ndarray, job: Following) -> Sequences:
    """``traces`` has all of some sensors, in any order."""
    traces, count, silences = in_order(traces), job.n_states, []
    changes: list[tuple[object, ...]] = []
    if job.panel is not None:
        rows = Search(job.panel, False, tuning.NEEDED_EVIDENCE).silences(traces)
        silences = [Episodes.of(rows, len(run_starts(traces["sensor"])), tuning.MOST_NAMED)]
    traces = traces[traces["state"] != ABSENT]
    for batch, lengths in batches(traces) if job.panel is not None else ():
        if job.panel is not None and lengths.max() >= 2 * job.patience.min_windows:
            changes += _changes(Series.of(batch, lengths), job.panel, job)
    sensors, states = traces["sensor"], traces["state"].astype(np.int64)
    pairs = (states[:-1] * count + states[1:])[sensors[:-1] == sensors[1:]]
    members = np.bincount(
        traces["window"] * np.int64(count) + states, minlength=job.n_windows * count
    )
    return Sequences(
        len(run_starts(sensors)),
        np.bincount(pairs, minlength=count**2).reshape(count, count),
        members.reshape(-1, count),
        np.bincount(states[run_starts(sensors, states)], minlength=count),
        np.array(changes, CHANGE),
        silences,
    )


def merge_sequences(parts: list[Sequences]) -> Sequences:
    return Sequences(
        sum(part.sensors for part in parts),
        np.sum([part.pairs for part in parts], axis=0),
        np.sum([part.members for part in parts], axis=0),
        np.sum([part.visits for part in parts], axis=0),
        np.concatenate([part.changes for part in parts]),
        [silence for part in parts for silence in part.silences],
    )


def crowded(changes: np.ndarray, members: np.ndarray, patience: Patience) -> np.ndarray:
    """(n,) whether each change is one of a crowd's, which a sensor's few peers may not show.

    A crowd is most of the fleet, changing at once in any way. Or it is most of one cluster, going
    the same way at about the same time. ``members`` (T, states) counts all objects.
    """

    def near(rows: np.ndarray, reach: int) -> np.ndarray:
        first, last = np.searchsorted(np.sort(rows), [rows - reach, rows + reach + 1])
        return last - first

    windows, reach = changes["window"], patience.horizon // 2
    totals = np.vstack([np.zeros(members.shape[1]), members.cumsum(axis=0)])
    starts = (windows - reach).clip(0)
    before = (totals[windows] - totals[starts]) / (windows - starts)[:, None]
    fleet, cluster = before.sum(axis=1), before[np.arange(len(changes)), changes["old"]]
    # Moves with the peers count only in the very window, as any change may fall among them.
    own, at_once = ~changes["fleet_wide"], near(windows, 0)
    at_once[own] = np.maximum(at_once[own], near(windows[own], patience.min_windows - 1))
    kinds = [changes["old"], changes["new"], changes["cause"], changes["after"] > changes["before"]]
    ways = np.unique(kinds, axis=1, return_inverse=True)[1]
    alike = near(ways.ravel() * (len(members) + reach) + windows, reach)
    needed = np.maximum(tuning.FLEET_SHARE * cluster, tuning.LEAST_CROWD_SHARE * fleet)
    crowd = np.maximum(at_once * (at_once > tuning.FLEET_SHARE * fleet), alike * (alike > needed))
    return crowd >= tuning.LEAST_CROWD
