"""What a sensor's closest peers did in each of its windows."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import robust, tuning
from daskwfcm.fleet.panel import Panel, rhythm
from daskwfcm.fleet.robust import filled, median, only, quantiles, total
from daskwfcm.fleet.series import LEVEL, Scale, Series


@dataclass(frozen=True)
class Guide:
    """The peers' word on each part (S, P, 2, L), on the sensor's scale; NaN where it has none."""

    centre: np.ndarray
    scatter: np.ndarray  # how far they are from their centre
    rift: np.ndarray  # the same, however far, where they are too few to outvote one; or else 0
    voices: np.ndarray  # how many they are, by their weights
    likeness: np.ndarray  # (S, P, 1) how well the closest keep the sensor's rhythm, up to 1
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
    """(S, P, k, 1) how many times as large each peer is, in the windows that are ``shared``."""
    sizes = (only(np.abs(v[..., : shared.shape[-1]], dtype="f4"), shared) for v in (theirs, own))
    ratio = np.divide(*map(robust.typical, sizes))
    return np.where((ratio > 0) & np.isfinite(ratio), ratio, 1)


def idleness(level: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The share of zeros that would give this spread, if all other readings were the same.

    An outage raises it. A gain does not, and nor do the zeros that small counts have by chance.
    """
    return (1 / (1 + np.square(level / spread))).astype(np.float32)


def stray(zeros: np.ndarray, idle: np.ndarray, past: int) -> np.ndarray:
    """(..., L) whether both of these excesses over the peers are clearly more than is usual."""
    low, usual = quantiles(zeros[..., :past], 0.1, 0.35)
    found = zeros - usual.clip(0) > tuning.LEAST_ZEROS + 3 * (usual - low)
    return found & (idle - quantiles(idle[..., :past], 0.35)[0] > tuning.LEAST_IDLE)


def _sound(level: np.ndarray, spread: np.ndarray, zeros: np.ndarray, past: int) -> np.ndarray:
    """(S, P, k, L) false where a peer is dead, stuck or has an outage, so has nothing to say."""
    flat = spread == 0
    lively = total(flat[..., :past]) < tuning.MOST_FLAT * robust.count(spread[..., :past])
    if not (zeros > 0).any():
        return ~(flat & lively)
    idle = idleness(level, spread)
    fewest, busiest = (
        quantiles(v.swapaxes(-1, -2), 0.25)[0].swapaxes(-1, -2) for v in (zeros, idle)
    )
    return ~(flat & lively | stray(only(zeros - fewest, fewest < 0.9), idle - busiest, past))


def guide(series: Series, seen: np.ndarray, scale: Scale, panel: Panel, past: int) -> Guide:
    """``seen`` are the scaled parts that may be learnt from, in the first ``past`` windows.

    Each peer is brought to the sensor's size and level. It weighs the more, the closer it then is.
    """
    seats, likeness = _most_alike(series, panel, past)
    at = seats[..., None] * len(panel.timeline) + series.windows[:, None, None]
    other = panel.sensors.take(at) != series.traces["sensor"][:, None, None, :1]
    at += panel.sensors.size * np.arange(len(panel.level))[:, None, None]
    level, spread, zeros, count = (
        only(field.take(at), other)
        for field in (panel.level, panel.spread, panel.zeros, panel.count)
    )
    sound = _sound(level, spread, zeros, past)
    level, spread = only(level, sound), only(spread, sound)
    known = np.isfinite(seen[:, :, :1, :past])
    shared = known & np.isfinite(level[..., :past])
    width = _size_against(spread, series.spread[:, :, None], shared)
    size = _size_against(level, series.level[:, :, None], shared)
    theirs = np.stack([level / np.where(scale.amount[..., None], size, width), spread / width], 2)
    theirs = np.arcsinh(theirs / scale.knee[..., None].astype(np.float32))

    gaps = seen[..., None, :past] - theirs[..., :past]
    offsets = median(gaps)
    apart = quantiles(np.abs(gaps - offsets), tuning.CLOSE_SHARE)[0][..., 0] + 1e-3 * scale.unit
    enough = total(shared) >= np.maximum(tuning.SHARED_WINDOWS * total(known), 4)
    apart = only(apart, enough[:, :, None, :, 0])
    # The closest few weigh the same, so that no single peer decides.
    near = np.fmax.reduce(np.sort(apart)[..., : tuning.QUORUM], axis=-1, keepdims=True)
    theirs = np.ascontiguousarray((theirs + offsets).swapaxes(-1, -2))
    weights = filled(np.minimum(near / apart, 1) ** 2)[..., None, :] * np.isfinite(theirs)

    middle, voices = robust.weighted_median(theirs, weights), total(weights)
    off, reach = filled(theirs - middle), tuning.PEER_REACH * near[..., None]
    centre = middle + total(weights * off.clip(-reach, reach)) / voices
    scatter = np.sqrt(total(weights * off.clip(-3 * reach, 3 * reach) ** 2) / voices)
    rift = np.sqrt(total(weights * off**2) / voices)
    likeness = np.sort(likeness * np.isfinite(apart[:, :, LEVEL]))[..., -2:]
    counted = weights[:, :, LEVEL] > 0
    fields = zeros, idleness(level, spread), count
    return Guide(
        centre[..., 0],
        scatter[..., 0],
        np.where(voices < tuning.QUORUM - 0.5, rift, 0)[..., 0],
        voices[..., 0],
        likeness.mean(axis=-1, keepdims=True).clip(0),
        *(median(only(field.swapaxes(-1, -2), counted))[..., 0] for field in fields),
    )
