"""What a sensor's closest peers did in each of its windows."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import robust, tuning
from daskwfcm.fleet.panel import Panel, rhythm
from daskwfcm.fleet.robust import filled, median, only, quantiles, total, within
from daskwfcm.fleet.series import LEVEL, Scale, Series


@dataclass(frozen=True)
class Guide:
    """The peers' word on each part (S, P, 2, L), on the sensor's scale; NaN where it has none."""

    centre: np.ndarray
    scatter: np.ndarray  # how far they are from their centre
    rift: np.ndarray  # the same, however far, where they are too few to outvote one; or else 0
    voices: np.ndarray  # how many they are, by their weights
    likeness: np.ndarray  # (S, P, 1) how well the closest keep the sensor's rhythm, up to 1
    copied: np.ndarray  # (S, P, 1) whether one often has the very same readings
    zeros: np.ndarray  # (S, P, L) their share of zeros
    idle: np.ndarray  # (S, P, L) their ``idleness``
    count: np.ndarray  # (S, P, L) their readings


def _most_alike(series: Series, panel: Panel, past: int) -> tuple[np.ndarray, np.ndarray]:
    """(S, P, k) the seats whose rhythms are most like each sensor's, and their correlations."""
    rows = np.linspace(0, past - 1, min(past, tuning.RHYTHM_WINDOWS)).astype(int)
    own = rhythm(series.level[..., :past])[..., rows]
    each = []
    for p, rhythms in enumerate(panel.rhythm):
        theirs = rhythms[series.windows[:, rows]]
        sizes = np.einsum("slk,slk->sk", theirs, theirs) * total(own[:, p] ** 2)
        each.append(np.where(sizes > 0, (own[:, p, None] @ theirs)[:, 0] / np.sqrt(sizes), -1))
    likeness = np.stack(each, axis=1)
    # One of the seats may be the sensor's own.
    seats = np.argsort(-likeness, axis=-1, kind="stable")[..., : tuning.PEERS + 1]
    return seats, np.take_along_axis(likeness, seats, axis=-1)


def _size_against(theirs: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """(S, P, k, 1) how many times as large each peer is, in some windows that are ``shared``."""
    past = shared.shape[-1]
    rows = slice(0, past, np.clip(past // tuning.SIZING_WINDOWS, 1, tuning.SIZING_STEP))
    sizes = (only(np.abs(v[..., rows], dtype="f4"), shared[..., rows]) for v in (theirs, own))
    ratio = np.divide(*map(robust.typical, sizes))
    return np.where((ratio > 0) & np.isfinite(ratio), ratio, 1)


def _across(values: np.ndarray, share: float) -> np.ndarray:
    """(S, P, 1, L) a quantile over the peers (S, P, k, L). Often they all agree."""
    least = np.fmin.reduce(values, axis=-2, keepdims=True)
    if not (values > least).any():
        return least
    return quantiles(np.ascontiguousarray(values.swapaxes(-1, -2)), share)[0].swapaxes(-1, -2)


def idleness(level: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The share of zeros that would give this spread, if all other readings were the same.

    An outage raises it. A gain does not, and nor do the zeros that small counts have by chance.
    """
    return (1 / (1 + np.square(level / spread))).astype(np.float32)


def stray(zeros: np.ndarray, idle: np.ndarray, past: int) -> np.ndarray:
    """(..., L) whether both of these excesses over the peers are clearly more than is usual."""
    low, usual = quantiles(zeros[..., :past], *tuning.USUAL_ZEROS)
    found = zeros - usual.clip(0) > tuning.LEAST_ZEROS + 3 * (usual - low)
    return found & (
        idle - quantiles(idle[..., :past], tuning.USUAL_ZEROS[1])[0] > tuning.LEAST_IDLE
    )


def _sound(level: np.ndarray, spread: np.ndarray, zeros: np.ndarray, past: int) -> np.ndarray:
    """(S, P, k, L) false where a peer is dead, stuck or has an outage, so has nothing to say."""
    flat = spread == 0
    if flat.any():
        flat &= total(flat[..., :past]) < tuning.MOST_FLAT * robust.count(spread[..., :past])
    if not (zeros > 0).any():
        return ~flat
    idle, fewest = idleness(level, spread), _across(zeros, 0.25)
    return ~(flat | stray(only(zeros - fewest, fewest < 0.9), idle - _across(idle, 0.25), past))


def guide(series: Series, seen: np.ndarray, scale: Scale, panel: Panel, past: int) -> Guide:
    """``seen`` are the scaled parts that may be learnt from, in the first ``past`` windows.

    Each peer is brought to the sensor's size and level. It weighs the more, the closer it then is.
    """
    seats, likeness = _most_alike(series, panel, past)
    at = seats[..., None] * len(panel.timeline) + series.windows[:, None, None]
    own = panel.sensors.take(at) == series.traces["sensor"][:, None, None, :1]
    at += panel.sensors.size * np.arange(len(panel.level))[:, None, None]
    fields = panel.level, panel.spread, panel.zeros, panel.count
    level, spread, zeros, count = (field.take(at) for field in fields)
    level[own] = spread[own] = zeros[own] = np.nan
    same = (level == series.level[:, :, None].astype(np.float32)) & (spread > 0)
    copies = total(same[..., :past]).max(axis=2)
    unsound = ~_sound(level, spread, zeros, past)
    level[unsound] = spread[unsound] = np.nan
    known = np.isfinite(seen[:, :, :1, :past])
    shared = known & np.isfinite(level[..., :past])
    width = _size_against(spread, series.spread[:, :, None], shared)
    size = _size_against(level, series.level[:, :, None], shared)
    knee = scale.knee.astype(np.float32)[..., None]
    sizes = np.stack([np.where(scale.amount[..., None], size, width), width], axis=2) * knee
    theirs = robust.asinh(np.stack([level, spread], axis=2) / sizes)

    gaps = seen[..., None, :past] - theirs[..., :past]
    offsets = median(gaps)
    apart = quantiles(np.abs(gaps - offsets), tuning.CLOSE_SHARE)[0][..., 0] + 1e-3 * scale.unit
    enough = total(shared) >= np.maximum(tuning.SHARED_WINDOWS * total(known), 4)
    apart = only(apart, enough[:, :, None, :, 0])
    # The closest few weigh the same, so that no single peer decides.
    near = np.fmax.reduce(np.sort(apart)[..., : tuning.QUORUM], axis=-1, keepdims=True)
    theirs += offsets
    weights = filled(np.minimum(near / apart, 1) ** 2)[..., None] * np.isfinite(theirs)

    middle, voices = robust.weighted_median(theirs, weights), weights.sum(axis=-2)
    off, reach = filled(theirs - middle), tuning.PEER_REACH * near[..., None]
    centre = (
        middle[..., 0, :] + np.einsum("...kl,...kl->...l", weights, within(off, reach)) / voices
    )
    scatter, rift = (
        np.sqrt(np.einsum("...kl,...kl->...l", weights, gap * gap) / voices)
        for gap in (within(off, 3 * reach), off)
    )
    likeness = np.sort(likeness * np.isfinite(apart[:, :, LEVEL]))[..., -2:]
    counted = weights[:, :, LEVEL] > 0
    idle = idleness(level, spread) if (series.zeros > 0).any() else zeros
    return Guide(
        centre,
        scatter,
        np.where(voices < tuning.QUORUM - 0.5, rift, 0),
        voices,
        likeness.mean(axis=-1, keepdims=True).clip(0),
        copies > tuning.SHARED_WINDOWS * total(known)[:, :, 0],
        *(_across(only(field, counted), 0.5)[:, :, 0] for field in (zeros, idle, count)),
    )
