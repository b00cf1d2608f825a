"""What a sensor's own past adds to its peers' word: its daily and weekly cycle, and its baseline.

Both are found in the *rest* (S, ..., L) that the peers leave, and learnt from its first windows.
"""

import numpy as np

from daskwfcm.fleet import robust, tuning
from daskwfcm.fleet.robust import deviation, filled, median


def pick(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values (S, ..., L) in each sensor's own rows (S, n)."""
    firsts = np.arange(values[..., 0].size).reshape(*values.shape[:-1], 1) * values.shape[-1]
    return values.take(firsts + rows.reshape(len(rows), *(1,) * (values.ndim - 2), -1))


def by_phase(values: np.ndarray, phases: np.ndarray, period: int) -> np.ndarray:
    """(S, ..., period, n) the values (S, ..., L) of each phase (S, L or more), and then NaN."""
    length = values.shape[-1]
    order = np.argsort(phases[:, :length], axis=1, kind="stable")
    ordered, at = np.take_along_axis(phases, order, 1), np.arange(length)
    firsts = np.where(ordered != robust.earlier(ordered, -1), at, 0)
    ranks = at - np.maximum.accumulate(firsts, axis=1)
    most = min(ranks.max() + 1, 2 * length // period + 8)
    rows = np.full((len(phases), period, most + 1), length)
    rows[np.arange(len(phases))[:, None], ordered, ranks.clip(None, most)] = order
    padded = np.concatenate([values, np.full_like(values[..., :1], np.nan)], axis=-1)
    return pick(padded, rows[..., :most]).reshape(*values.shape[:-1], period, most)


def locally(values: np.ndarray, length: int) -> np.ndarray:
    """The values less the median of their block, so that a lasting shift leaves little trace."""
    blocks = robust.in_blocks(values, length)
    return (blocks - median(blocks)).reshape(*values.shape[:-1], -1)[..., : values.shape[-1]]


def cycle(rest: np.ndarray, past: int, phases: np.ndarray, period: int) -> np.ndarray:
    """The median of each phase, shrunk to 0 as far as chance could have made it."""
    groups = by_phase(locally(rest[..., :past], period), phases, period)
    medians, counts = median(groups), robust.count(groups)[..., 0].astype(np.float32)
    within = robust.typical(np.abs(groups - medians).reshape(*rest.shape[:-1], -1))
    medians = robust.only(medians[..., 0], counts >= tuning.LEAST_CYCLES)
    chance = tuning.CYCLE_DOUBT * within**2 / (counts - 1).clip(1)
    share = (1 - chance / np.maximum(robust.mean(medians**2), medians**2 / 4)).clip(0)
    return pick(filled(share * medians), phases)


def roughness(rest: np.ndarray, phases: np.ndarray, period: int) -> np.ndarray:
    """A low estimate of each phase's variance, as some hours or days are rougher than others."""
    groups = by_phase(locally(rest, period), phases, period)
    sizes = robust.quantiles(np.abs(groups), 0.75)[0]
    sizes = np.where(robust.count(groups) >= 2 * tuning.LEAST_CYCLES, sizes, 0)
    return pick(sizes[..., 0] ** 2 / 2, phases)


def baseline(rest: np.ndarray, past: int, floor: np.ndarray) -> np.ndarray:
    """Where the rest has lately been, by a Kalman filter that does not follow a jump.

    It steps from block to block of a few windows. Its gain is from how much more blocks differ
    when they are far apart, so it follows the seasons of a sensor that has them.
    """
    length, lag = tuning.BASELINE_BLOCK, tuning.WANDER_LAG
    blocks = median(robust.in_blocks(rest, length))[..., 0]
    learnt = blocks[..., : past // length]
    if learnt.shape[-1] < 3:
        return np.zeros_like(rest)
    near = far = np.fmax(deviation(np.diff(learnt)), floor / 2) ** 2
    if learnt.shape[-1] > 3 * lag:
        far = filled(deviation(learnt[..., lag:] - learnt[..., :-lag]) ** 2)
    wander = ((far - near) / (lag - 1)).clip(0, 0.99 * near)
    ratio = 2 * wander / (near - wander)
    gain = ((np.sqrt(ratio**2 + 4 * ratio) - ratio) / 2).clip(*tuning.BASELINE_GAINS)[..., 0]
    jump = tuning.JUMP * np.sqrt(near / 2 + wander)[..., 0]
    level, levels = filled(median(learnt[..., : tuning.FIRST_BLOCKS]))[..., 0], []
    for block in np.moveaxis(blocks, -1, 0):
        levels.append(level)
        step = filled(block - level)
        level = level + gain * step / (1 + np.square(np.square(step / jump)))
    return np.repeat(np.stack(levels, axis=-1), length, axis=-1)[..., : rest.shape[-1]]
