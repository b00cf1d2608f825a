"""What a sensor's peers and its own past lead one to expect of each of its windows.

This is the one mechanism under ``anomaly_scores``, ``alerts`` and ``changes``. All is learnt from
the first ``past`` windows of a history, and applied to all of them. Arrays of parts are
(sensors, variables, 2, windows).
"""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import own_past, robust, tuning
from daskwfcm.fleet.guide import Guide, guide, idleness, stray
from daskwfcm.fleet.panel import Panel
from daskwfcm.fleet.robust import deviation, earlier, filled, mean, median, only, quantiles, total
from daskwfcm.fleet.series import LEVEL, Scale, Series


@dataclass(frozen=True)
class Expectation:
    """Parts are on the sensor's ``scale``."""

    scale: Scale
    observed: np.ndarray
    expected: np.ndarray
    swing: np.ndarray  # how far the peers are from their usual; 0 without any
    followed: np.ndarray  # what of ``expected`` is from the peers and the cycle
    noise: np.ndarray  # (S, P, 2, 1) the usual size of what is left, with a lower floor
    z: np.ndarray  # observed less expected, in units of the noise; NaN where it is not known
    count: np.ndarray  # (S, P, L) how many readings are expected
    flat: np.ndarray  # (S, P, L) whether all readings are the same, and should not be
    at_limit: np.ndarray  # (S, P, L) whether they are as low as the variable goes, but not 0
    outage: np.ndarray  # (S, P, L) −z of the level, where zeros that the peers lack explain it


def _liveliness(series: Series, past: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(S, P, L) the live cells, the flat ones of a lively variable, and those that are rare too.

    Where windows have few readings, one is flat if it is 0, or the same as the two before it.
    """
    same = series.level == earlier(series.level)
    sparse, few = (
        median(series.count[..., :past]) < tuning.TO_BE_FLAT,
        series.count < tuning.TO_BE_FLAT,
    )
    sparse |= total(series.distinct[..., :past] > 1) == 0
    repeated = (same & earlier(same, False)) | (sparse & (series.level == 0))
    flat = (series.distinct == 1) & (repeated | ~(few | sparse))
    live = np.where(sparse, np.isfinite(series.level) & ~flat, (series.distinct > 1) & ~few)
    fewest = quantiles(only(series.distinct, live)[..., :past], tuning.DULLEST_SHARE)[0]
    changing = total((same & live)[..., :past]) <= tuning.DULLEST_SHARE * total(live[..., :past])
    lives = total(live[..., :past])
    lively = np.where(sparse, changing, fewest >= tuning.LIVELY) & (lives >= tuning.LEAST_KNOWN)
    spells = total((flat & ~earlier(flat, False))[..., :past])
    return live, flat & lively, flat & lively & (spells <= 2 + tuning.RARE * lives)


def _line(own: np.ndarray, swing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and the slope of ``own`` on ``swing``, by reweighting that shuns faults."""
    known = np.isfinite(own)
    weight, own = known.astype(np.float32), filled(own)
    for _ in range(tuning.REWEIGHTINGS):
        weight = weight / total(weight)
        x0, y0 = total(weight * swing), total(weight * own)
        x, y = swing - x0, own - y0
        slope = filled(total(weight * x * y) / total(weight * x * x)).clip(0, tuning.STEEPEST)
        miss = only(np.abs(y - slope * x), known)
        weight = filled(np.square(1 / (1 + np.square(miss / (4 * quantiles(miss, 0.3)[0] + 1e-9)))))
    return y0 - slope * x0, slope


def _stray_zeros(
    series: Series, peers: Guide, past: int, cycles: list[tuple[int, np.ndarray]]
) -> np.ndarray:
    """(S, P, L) whether a cell has clearly more zeros than its peers' and its own habit explain."""
    if not (series.zeros > 0).any():
        return np.zeros(series.zeros.shape, bool)
    excess = series.zeros - peers.zeros
    for period, phases in cycles:
        excess -= own_past.cycle(excess, past, phases, period).clip(0)
    idle = idleness(series.level, series.spread) - peers.idle
    return stray(only(excess, peers.zeros < 0.9), filled(idle, 1), past) & (series.signed == 0)


def _excused(
    rest: np.ndarray, swing: np.ndarray, slope: np.ndarray, peers: Guide, usual: np.ndarray
) -> np.ndarray:
    """The part of the rest that a swing of the peers accounts for.

    The past cannot say how a sensor follows a rare swing, so it may go as far as the peers do. And
    it need not follow a single peer at all, as that one may be the faulty one.
    """
    rare = np.abs(swing) > tuning.RARE_SWING * usual
    ends = (1 - slope) * swing * rare, -slope * swing * (peers.voices < 1.5)
    low, high = np.minimum(*ends).clip(None, 0), np.maximum(*ends).clip(0)
    return filled(rest).clip(low, high)


def _variance(rest: np.ndarray) -> np.ndarray:
    """The median of the mean squares of some stretches of time.

    A fault spoils a few stretches, whereas a habit, such as a nightly job, shows in all. A lasting
    shift may spoil most, so the scatter within the stretches sets a limit.
    """
    stretches = robust.in_blocks(rest, max(4, -(-rest.shape[-1] // tuning.STRETCHES)))
    squares, sizes = mean(stretches**2)[..., 0], robust.count(stretches)[..., 0].astype("f4")
    within = (squares - mean(stretches)[..., 0] ** 2).clip(0) * sizes / (sizes - 1)
    variance = np.fmin(median(squares), tuning.MOST_OVER_WITHIN * median(only(within, sizes > 2)))
    known = total(sizes)
    return only(variance * (1 + 4 / known), known >= tuning.LEAST_KNOWN)


def _bursts(series: Series, scale: Scale, flat: np.ndarray, past: int) -> np.ndarray | float:
    """A variable that is 0 in most windows, such as rain, is as uncertain as its bursts are large.

    This is their mean square, and 0 for other variables.
    """
    idle = ((series.distinct == 1) & (series.level == 0) & ~flat)[..., :past]
    seldom = 2 * total(idle) > robust.count(series.level[..., :past])
    if not seldom.any():
        return 0.0
    sizes = np.arcsinh(series.parts[..., :past] / scale.knee).astype(np.float32)
    return filled(mean(only(sizes, (seldom & ~idle)[:, :, None]) ** 2))


def expect(series: Series, panel: Panel, past: int) -> Expectation:
    """Call it with NumPy's floating-point warnings off: NaN stands for what is not known."""
    live, flat, rare = _liveliness(series, past)
    scale = Scale.of(series.until(past), (~rare & (series.distinct > 0))[..., :past])
    observed, floor = scale.apply(series.parts), tuning.FLOOR * scale.unit
    seen = only(observed, ~rare[:, :, None])
    peers = guide(series, seen, scale, panel, past)
    swing = filled(peers.centre - median(peers.centre[..., :past]))
    slots, periods = panel.timeline.slots[series.windows], panel.timeline.periods
    cycles = [
        (period, slots % period) for period in periods if past >= tuning.LEAST_CYCLES * period
    ]
    # Beside a copy of itself a sensor seems so exact that any calm would pass for an outage.
    gapped = _stray_zeros(series, peers, past, cycles) & scale.amount & ~peers.copied
    live_parts, seen = seen, only(seen, ~gapped[:, :, None])

    intercept, slope = _line(seen[..., :past], swing[..., :past])
    followed = intercept + slope * swing
    for period, phases in cycles:
        followed = followed + own_past.cycle(live_parts - followed, past, phases, period)
    expected = followed + own_past.baseline(seen - followed, past, floor)
    usual_swing = np.maximum(deviation(swing[..., :past]), floor)
    expected += _excused(observed - expected, swing, slope, peers, usual_swing)

    # A part of a window says little about the whole.
    counts = only(series.count, series.count > 0)[..., :past]
    count = np.fmax(
        median(counts), median(counts[..., : tuning.FIRST_BLOCKS * tuning.BASELINE_BLOCK])
    )
    rest = (observed - expected) * filled(series.count / count, 1).clip(None, 1)[:, :, None] ** 2
    core = np.hypot(deviation(only(rest, np.isfinite(seen))[..., :past]), floor / 5)
    outage = filled(-rest / core)[:, :, LEVEL]
    level, width = np.moveaxis(scale.undo(expected), 2, 0)
    idled = 1 - (1 - idleness(series.level, series.spread)) / (1 - idleness(level, width))
    explained = filled(idled, 1) > tuning.IDLED_SHARE * (1 - series.level / level)
    outage *= gapped & explained & (outage > tuning.ODD)

    # Where the peers disagree among themselves, less is to be expected of their word.
    discord = filled(peers.scatter**2 / mean(peers.scatter[..., :past] ** 2) - 1)
    rough = np.sqrt(1 + tuning.DISCORD * slope.clip(0, 1) * peers.likeness[:, :, None] * discord)
    ordinary = only(rest / rough, ~(rare | (outage > 0))[:, :, None])[..., :past]
    variance = _variance(ordinary)
    usual = np.fmax(np.sqrt(variance), floor / 3)
    for period, phases in cycles[:1]:
        variance = np.maximum(variance, own_past.roughness(ordinary, phases, period))
    variance = np.maximum(variance, _bursts(series, scale, flat, past))
    # What the peers would have told is unknown where they are absent, or are two and disagree.
    untold = np.where(peers.voices > 0, peers.rift, np.sqrt(mean(swing[..., :past] ** 2)))
    doubt = slope * np.hypot(tuning.SLOPE_DOUBT * swing, untold)
    noise = np.hypot(rough * np.sqrt(variance + floor**2), doubt)

    # Flat where little spread was expected anyway is no fault, unless a lively variable is at 0.
    busy = width >= tuning.BUSY * median(only(series.spread, live)[..., :past])
    dead = (series.level == 0) & (rare | (busy & (peers.likeness > tuning.ALIKE_ENOUGH)))
    flat &= dead | (rare & busy)
    lowest = quantiles(only(series.level, live)[..., :past], tuning.LIMIT_SHARE)[0]
    at_limit = (series.level <= lowest) & (series.level != 0)
    count = count * filled(peers.count / median(peers.count[..., :past]), 1).clip(None, 1)
    found = (rest / noise, count, flat, at_limit, outage * ~flat)
    return Expectation(scale, observed, expected, swing, followed, usual, *found)
