"""Compiled scans of a block: faulty cells, extreme objects, and a digest of the content."""

import numpy as np

from daskwfcm.kernel.compiling import compiled, inlined, linked
from daskwfcm.kernel.fused import read_only
from daskwfcm.kernel.plain import is_small
from daskwfcm.kernel.simd import LANES, all_at_most, load

SOUND, MISSING, INFINITE, DECREASING = range(4)
# Larger values, and smaller units, would take squares and sample_weights out of float64's range.
LARGEST = 1e60
DIRECTIONS = 5  # of one variable, in which an object can be extreme


def is_float32(dtype: np.dtype) -> bool:
    """In either byte order."""
    return dtype.kind == "f" and dtype.itemsize == 4


def rounding_of(dtype: np.dtype) -> float:
    """The relative error that numbers of this type carry from storage and a little arithmetic.

    Only float32 has one of its own. Every other type counts as the same numbers in float64:
    float16 is so coarse that real differences lie within its rounding.
    """
    return float(np.finfo(np.float32).eps if is_float32(dtype) else 16 * np.finfo(np.float64).eps)


@inlined
def _is_rising(values: np.ndarray, start: int, size: int) -> bool:
    """Whether a cell's quantiles are in order, with no NaN. The last two vectors may overlap."""
    is_rising = True
    if size <= LANES:
        for at in range(start, start + size - 1):
            is_rising &= values.flat[at] <= values.flat[at + 1]
        return is_rising
    for first in range(0, size - 1, LANES):
        at = start + min(first, size - 1 - LANES)
        is_rising &= all_at_most(load(values, at), load(values, at + 1))
    return is_rising


@linked
def _screen(values: np.ndarray, rounding: float, flags: np.ndarray) -> None:
    levels = values.shape[2]
    for k in range(values.shape[0]):
        for p in range(values.shape[1]):
            is_bounded = values[k, p, 0] >= -LARGEST and values[k, p, levels - 1] <= LARGEST
            if is_bounded and _is_rising(values, (k * values.shape[1] + p) * levels, levels):
                continue
            cell = values[k, p]
            size = max(abs(cell[0]), abs(cell[-1]))
            slack = max(4 * rounding * size, 1e-7 * abs(np.float64(cell[-1]) - cell[0]))
            flag, highest = SOUND, -np.inf
            for value in cell:
                if abs(value) > LARGEST:
                    flag = INFINITE
                    break
                if np.isnan(value):
                    flag = MISSING
                elif flag == SOUND and value < highest - slack:
                    flag = DECREASING
                highest = max(highest, value)
            flags[k, p] = flag


@linked
def _offer(best: np.ndarray, who: np.ndarray, row: int, score: float, k: int) -> None:
    place = best.shape[1] - 1
    while place and score > best[row, place - 1]:
        best[row, place], who[row, place] = best[row, place - 1], who[row, place - 1]
        place -= 1
    best[row, place], who[row, place] = score, k


@linked
def _extremes(values: np.ndarray, usable: np.ndarray, who: np.ndarray) -> None:
    best = np.full(who.shape, -np.inf)
    bar = best[:, -1].copy()  # what a score must beat, in each direction
    size, last = values.shape[2], who.shape[1] - 1
    for k in range(values.shape[0]):
        for p in range(values.shape[1] if usable[k] else 0):
            low, high = np.float64(values[k, p, 0]), np.float64(values[k, p, size - 1])
            middle = np.float64(values[k, p, size // 2])
            scores = (low, middle, high, high - low, high + low - 2 * middle)
            first, beats = np.uintp(2 * DIRECTIONS * p), False
            for d in range(DIRECTIONS):  # Nearly every cell fails this test, which has no branch.
                at = first + np.uintp(2 * d)
                beats |= (scores[d] > bar[at]) | (-scores[d] > bar[at + np.uintp(1)])
            for d in range(2 * DIRECTIONS if beats else 0):
                row, score = 2 * DIRECTIONS * p + d, scores[d // 2] * (1 - d % 2 * 2)
                if score > bar[row]:
                    _offer(best, who, row, score, k)
                    bar[row] = best[row, last]


@compiled
def _screen_single(values: np.ndarray, rounding: float, flags: np.ndarray) -> None:
    _screen(values, rounding, flags)


@compiled
def _screen_double(values: np.ndarray, rounding: float, flags: np.ndarray) -> None:
    _screen(values, rounding, flags)


@compiled
def _extremes_single(values: np.ndarray, usable: np.ndarray, who: np.ndarray) -> None:
    _extremes(values, usable, who)


@compiled
def _extremes_double(values: np.ndarray, usable: np.ndarray, who: np.ndarray) -> None:
    _extremes(values, usable, who)


def _screen_small(values: np.ndarray, rounding: float) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        size, span = (
            np.abs(values[..., [0, -1]]).max(axis=-1),
            np.abs(values[..., -1] - values[..., 0]),
        )
        falls = (np.maximum.accumulate(values, axis=-1) - values).max(axis=-1)
        is_falling = falls > np.maximum(4 * rounding * size, 1e-7 * span)
    faults = [(np.abs(values) > LARGEST).any(axis=-1), np.isnan(values).any(axis=-1), is_falling]
    return np.select(faults, [INFINITE, MISSING, DECREASING], SOUND).astype(np.uint8)


def screen(values: np.ndarray) -> np.ndarray:
    """(n, P) what is wrong with each cell, if anything."""
    flags, rounding = np.zeros(values.shape[:2], np.uint8), rounding_of(values.dtype)
    if is_small(values):
        return _screen_small(values.astype(np.float64), rounding)
    if values.dtype == np.float32:
        _screen_single(read_only(values, np.float32), rounding, flags)
    else:
        _screen_double(read_only(values), rounding, flags)
    return flags


def extremes(values: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
    """Rows among the ``count`` most extreme in some direction. Ties go to the earlier row."""
    who = np.full((2 * DIRECTIONS * values.shape[1], count), -1)
    if values.dtype == np.float32:
        _extremes_single(read_only(values, np.float32), read_only(usable, np.bool_), who)
    else:
        _extremes_double(read_only(values), read_only(usable, np.bool_), who)
    return who[who >= 0]


def scramble(keys: np.ndarray) -> np.ndarray:
    """SplitMix64: a well-mixed uint64 for each uint64."""
    keys = keys * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


@compiled
def _fold(words: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for k in range(words.shape[0]):
        total = out[k]
        for j in range(words.shape[1]):
            total += np.uint64(words[k, j]) * factors[j]
        out[k] = total


def digest(start: int, values: np.ndarray, sample_weights: np.ndarray | None) -> int:
    """A checksum of objects and their positions. Its sum modulo 2⁶⁴ ignores the chunking."""
    if not len(values):
        return 0
    rows = scramble(np.arange(start + 1, start + 1 + len(values), dtype=np.uint64))
    kind = np.float32 if values.dtype == np.float32 else np.float64
    for array in [
        read_only(values, kind),
        *([] if sample_weights is None else [read_only(sample_weights)]),
    ]:
        words = array.reshape(len(values), -1).view(np.uint32)
        factors = scramble(np.arange(1, words.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
        _fold(words, factors, rows)
        rows = scramble(rows)
    return int(rows.sum(dtype=np.uint64))
