"""Find the lasting steps in a sensor's series: between states, and in single coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import robust, tuning

_LEAST_VARIANCE = 1e-6  # of a share of the way, so that exact data gives finite evidence


@dataclass(frozen=True)
class Step:
    """The windows ``start`` to ``at`` differ from those from ``at`` to ``stop``."""

    start: int
    at: int
    stop: int
    evidence: float

    def sides(self, series: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """(F,) the medians of a series (T, F) just before the step, and just after it."""
        before = series[max(self.start, self.at - horizon) : self.at]
        after = series[self.at : min(self.stop, self.at + horizon)]
        return robust.median(before.T)[:, 0], robust.median(after.T)[:, 0]


@dataclass(frozen=True)
class Patience:
    """All the lengths that follow from ``min_windows``."""

    min_windows: int

    @property
    def cost(self) -> float:
        """Of a move, in windows that are clearly in the wrong state."""
        return self.min_windows - tuning.SLACK

    @property
    def horizon(self) -> int:
        return tuning.HORIZON * self.min_windows


def weigh(way: np.ndarray, start: int, at: int, stop: int, patience: Patience) -> float:
    """The evidence for a step up at ``at``, in a series that runs from 0 (old) to 1 (new).

    It is the log likelihood ratio of two means against one. The noise is the sensor's own, so a
    sensor that wavers needs longer. It is raised for the correlation of neighbouring windows.
    """
    before, after = way[start:at], way[at:stop]
    low, high = before.mean(), after.mean()
    shorter = min(len(before), len(after))
    if high - low < tuning.LEAST_WAY or shorter < patience.min_windows:
        return 0.0
    rest = np.concatenate([before - low, after - high])
    first = max(0, start - patience.horizon)
    jumps = np.diff(way[first : stop + patience.horizon])
    jumps[at - first - 1] = 0
    squares = rest @ rest + _LEAST_VARIANCE
    variance = max(squares / len(rest), jumps @ jumps / (2 * len(jumps)))
    correlation = min(max(rest[1:] @ rest[:-1] / squares, 0), tuning.MOST_CORRELATION)
    variance *= (1 + correlation) / (1 - correlation)
    t_squared = (high - low) ** 2 / (variance * (1 / len(before) + 1 / len(after)))
    ratio = len(jumps) / 2 * np.log1p(t_squared / len(jumps))
    # Any window may be an odd one, so each that goes the whole way gives only so much evidence.
    return float(min(ratio, tuning.NEEDED_EVIDENCE * shorter * (high - low) / patience.cost))


def regrets(distances: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """(..., states) how clearly an object is not in each state, from 0 for its own to 1.

    They come from distances, and so do not depend on how hard the memberships are.
    """
    excess = distances - distances.min(axis=-1, keepdims=True)
    return np.minimum(excess / ways[distances.argmin(axis=-1)], 1)


def cheapest_paths(costs: np.ndarray, move_cost: float) -> np.ndarray:
    """(sensors, T) the states of least total cost (sensors, T, states), by Viterbi's algorithm."""
    totals = costs.swapaxes(0, 1).copy()
    for t in range(1, len(totals)):
        totals[t] += np.minimum(totals[t - 1], totals[t - 1].min(1, keepdims=True) + move_cost)
    best, stays = totals.argmin(axis=2), totals <= totals.min(axis=2, keepdims=True) + move_cost
    paths, sensors = best.copy(), np.arange(len(costs))
    for t in reversed(range(len(totals) - 1)):
        paths[t] = np.where(stays[t, sensors, paths[t + 1]], paths[t + 1], best[t])
    return paths.T


def _confirmed(
    path: np.ndarray, distances: np.ndarray, ways: np.ndarray, patience: Patience
) -> list[Step]:
    """Take the weakest move out of a path, and join its two stays, until all others hold."""
    sums = np.vstack([np.zeros(len(ways)), regrets(distances, ways).cumsum(axis=0)])
    cuts = [0, *(np.flatnonzero(np.diff(path)) + 1).tolist(), len(path)]
    series: dict[tuple[int, int], np.ndarray] = {}

    def evidence(i: int) -> float:
        start, at, stop = cuts[i : i + 3]
        old, new = int((sums[at] - sums[start]).argmin()), int((sums[stop] - sums[at]).argmin())
        if old == new:
            return -1.0
        if (old, new) not in series:
            lead = (distances[:, old] - distances[:, new]) / ways[old, new]
            series[old, new] = (1 + lead.clip(-1, 1)) / 2
        return weigh(series[old, new], start, at, stop, patience)

    weights = [evidence(i) for i in range(len(cuts) - 2)]
    while weights and min(weights) < tuning.NEEDED_EVIDENCE:
        weakest = weights.index(min(weights))
        del cuts[weakest + 1], weights[weakest]
        for i in range(max(0, weakest - 1), min(weakest + 1, len(weights))):
            weights[i] = evidence(i)
    return [Step(cuts[i], cuts[i + 1], cuts[i + 2], weight) for i, weight in enumerate(weights)]


def moves(
    distances: np.ndarray, real: np.ndarray, ways: np.ndarray, patience: Patience
) -> dict[int, list[Step]]:
    """By sensor, the lasting moves between states, from distances (sensors, T, states)."""
    paths = cheapest_paths(regrets(distances, ways) * real[..., None], patience.cost)
    moving = np.flatnonzero((paths != paths[:, :1]).any(axis=1)).tolist()
    found = (_confirmed(paths[i, real[i]], distances[i, real[i]], ways, patience) for i in moving)
    return {i: steps for i, steps in zip(moving, found, strict=True) if steps}


def without_swing(distances: np.ndarray, swing: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The distances (sensors, T, states) as if the fleet's ``swing`` (sensors, T, F) had been even.

    Only their differences between states count, and those are nearly linear in the readings. The
    slopes come from the changes between windows, among which a lasting step is only one.
    """
    known = real[..., None] & np.isfinite(swing)
    swing = np.where(known, swing, 0)
    swing = (swing - swing.sum(1, keepdims=True) / known.sum(1, keepdims=True).clip(1)) * known
    leads = np.nan_to_num(distances - distances.mean(axis=-1, keepdims=True))
    jumps = (np.diff(swing, axis=1) * known[:, 1:] * known[:, :-1]).swapaxes(1, 2)
    # A swing that is no larger than the sensor's noise, which is 1 here, has little say.
    squares = (
        jumps @ jumps.swapaxes(1, 2) + np.eye(swing.shape[2]) * real.sum(axis=1)[:, None, None] / 2
    )
    slopes = np.linalg.solve(squares, jumps @ np.diff(leads, axis=1))
    return np.asarray(distances - swing @ slopes)


def contrasts(series: np.ndarray, patience: Patience) -> np.ndarray:
    """(sensors, T, F) the mean over the horizon from each window on, less that before it.

    The series are in units of the least step that counts. A contrast is scaled down where a side
    is short, as its error grows, and is 0 if it is then weaker than the least onset of a step.
    """
    length, present = series.shape[1], np.isfinite(series)
    # The median of three neighbours takes out single odd windows, and leaves a step as it is.
    padded = np.pad(series, ((0, 0), (1, 1), (0, 0)), "reflect")
    left, right = padded[:, :-2], padded[:, 2:]
    smooth = np.fmax(np.fmin(left, right), np.fmin(np.fmax(left, right), series))
    sums, counts = (
        np.pad(values.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        for values in (np.where(present, smooth, 0), present)
    )
    at = np.arange(length)
    starts, stops = (at - patience.horizon).clip(0), (at + patience.horizon).clip(None, length)
    before, after = counts[:, :-1] - counts[:, starts], counts[:, stops] - counts[:, :-1]
    gaps = (sums[:, stops] - sums[:, :-1]) / after.clip(1)
    gaps -= (sums[:, :-1] - sums[:, starts]) / before.clip(1)
    gaps *= present & (np.minimum(before, after) >= patience.min_windows)
    strengths = np.abs(gaps) * np.sqrt(before * after / (before + after).clip(1))
    return np.where(strengths >= tuning.LEAST_ONSET * np.sqrt(patience.horizon / 2), strengths, 0)


def _median(values: np.ndarray) -> float:
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _sides(values: np.ndarray, start: int, at: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The medians before and after ``at``, and the median deviations from them."""
    sides = values[start:at], values[at:stop]
    centers = np.array([_median(side) for side in sides])
    widths = np.array([_median(np.abs(side - c)) for side, c in zip(sides, centers, strict=True)])
    return centers, np.maximum(widths, np.ptp(centers) * _LEAST_VARIANCE**0.5 or 1.0)


def weigh_values(values: np.ndarray, start: int, at: int, stop: int, patience: Patience) -> float:
    """The evidence for a step in any series (T,), up or down, over the horizon on each side."""
    start, stop = max(start, at - patience.horizon), min(stop, at + patience.horizon)
    (old, new), widths = _sides(values, start, at, stop)
    if old == new:
        return 0.0
    # The way is halved where both sides are equally likely, which is nearer to the narrower one.
    middle = widths[0] / widths.sum()
    way = 0.5 + ((values - old) / (new - old) - middle) / (2 * min(middle, 1 - middle))
    return weigh(way.clip(0, 1), start, at, stop, patience)


def _redated(values: np.ndarray, start: int, at: int, stop: int, patience: Patience) -> int:
    """Where a series (T,) most likely turns from its law before ``at`` to that after it.

    Each side is a Cauchy law with a width of its own. So odd windows count little, and a gain,
    which widens the scatter too, is dated by its first small effect.
    """
    least, reach = patience.min_windows, 2 * patience.horizon
    for _ in range(tuning.DATING_ROUNDS):
        first, last = max(start, at - reach), min(stop, at + reach)
        centers, widths = _sides(values, first, at, last)
        losses = np.log(widths) + np.log1p(((values[first:last, None] - centers) / widths) ** 2)
        totals = np.cumsum(losses[:, 0] - losses[:, 1])
        at = first + least + int(totals[least - 1 : len(totals) - least].argmin())
    return at


def _departure(
    points: np.ndarray, f: int, at: int, limits: list[int], patience: Patience
) -> Step | None:
    """The step near ``at`` in coordinate ``f`` of (T, F), between the ``limits`` that are known."""
    present = np.flatnonzero(np.isfinite(points[:, f]))
    values, at = points[present, f], int(np.searchsorted(present, at))
    known = np.searchsorted(present, limits)
    first, last = known[known <= at].max(initial=0), known[known > at].min(initial=len(values))
    if min(at - first, last - at) < patience.min_windows:
        return None
    horizon = patience.horizon
    at = _redated(values, max(first, at - 2 * horizon), at, min(last, at + horizon), patience)
    start, stop = max(first, at - horizon), min(last, at + horizon)
    old, new = _sides(values, start, at, stop)[0]
    later = _median(values[at : at + tuning.ONSET_HORIZONS * horizon])
    size = max(abs(new - old), (later - old) * np.sign(new - old))
    if abs(new - old) < tuning.LEAST_ONSET or size < 1:
        return None
    # Each coordinate was a chance to find a step in noise.
    evidence = weigh_values(values, start, at, stop, patience) - np.log(points.shape[1])
    if evidence < tuning.NEEDED_EVIDENCE:
        return None
    return Step(int(present[start]), int(present[at]), int(present[stop - 1]) + 1, evidence)


def departures(points: np.ndarray, strengths: np.ndarray, patience: Patience) -> Iterator[Step]:
    """A sensor's steps in single coordinates (T, F), in units of the least step that counts.

    ``strengths`` are the ``contrasts`` of the points, and the strongest are tried first.
    """
    limits: list[int] = []
    reach = patience.horizon // 2
    for f in np.argsort(-strengths.max(axis=0))[: strengths.any(axis=0).sum()].tolist():
        left = strengths[:, f].copy()
        while left.any():
            at = int(left.argmax())
            left[max(0, at - reach) : at + reach + 1] = 0
            if step := _departure(points, f, at, limits, patience):
                limits.append(step.at)
                yield step
