"""Notice values that stand for no reading, such as -9999, by how they lie among the others."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from daskwfcm.errors import Remedy
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column

# Loggers fill a gap with nines, or with the last value of a type; NetCDF has a default of its own.
_NINES = re.compile(r"-?(?:9{2,}0*(?:\.9+)?|9\.9+|[67]999)|-9")
_TYPE_ENDS = (32767, -32767, -32768, 65535, 2147483647, -2147483647, -2147483648, 4294967295)
_HUGE = 1e20
# The upper ends of shares, percentages and directions, at which real readings pile up.
_SCALE_ENDS = (1, 100, 360)
_DIRECTION = re.compile(r"dir|(?<![a-z])m?wd(?![a-z])|bearing|heading|azimuth", re.IGNORECASE)


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest distinct values of a variable, with their exact counts.

    It is small, and those of several pieces merge into that of the whole.
    """

    values: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    readings: int = 0

    @classmethod
    def of(cls, values: np.ndarray, readings: int | None = None) -> "Extremes":
        """Look through the values once. ``readings`` is how many are not NaN, if that is known."""
        flat, found, step = values.ravel(order="K"), cls(), limits.TILE_VALUES
        low, high = np.inf, -np.inf
        picked: list[np.ndarray] = []
        gaps = 0
        for start in range(0, len(flat), step):
            tile = flat[start : start + step]
            picked.append(tile[(tile <= low) | (tile >= high)])
            gaps += int(np.count_nonzero(tile != tile)) if readings is None else 0
            # Merging narrows what is picked, but costs as much as looking through many tiles.
            if sum(map(len, picked)) > step // 16 or start + step >= len(flat):
                found = found.merged(cls(*np.unique(np.concatenate(picked), return_counts=True)))
                picked = []
                if len(found.values) == 2 * limits.EXTREME_VALUES:
                    low, high = found.values[limits.EXTREME_VALUES - 1 :][:2].tolist()
        return cls(found.values, found.counts, len(flat) - gaps if readings is None else readings)

    def merged(self, other: "Extremes") -> "Extremes":
        ends = [_ends(self.values, self.counts), _ends(other.values, other.counts)]
        values, counts = (np.concatenate(both) for both in zip(*ends, strict=True))
        values, places = np.unique(values, return_inverse=True)
        totals = np.bincount(places, counts, len(values)).astype(np.int64)
        return Extremes(*_ends(values, totals), self.readings + other.readings)


def _ends(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = limits.EXTREME_VALUES
    if len(values) <= 2 * kept:
        return values, counts
    return np.r_[values[:kept], values[-kept:]], np.r_[counts[:kept], counts[-kept:]]


@dataclass(frozen=True)
class Suspect:
    """A value that probably means no reading."""

    variable: Column
    value: str
    count: int
    readings: int
    others: tuple[float, float] | None  # The other values run from the first to the second.

    @property
    def option(self) -> str:
        return f"{self.variable}={self.value}"

    def finding(self, among: str) -> str:
        apart = "and no other value"
        if self.others:
            apart = "apart from its other values ({:g} to {:g})".format(*self.others)
        return (
            f"{self.variable!r} has {self.value} in {self.count:,} of {self.readings:,} {among} "
            f"({100 * self.count / self.readings:.3g}%), {apart}."
        )

    def advice(self, among: str = "readings") -> tuple[str, Remedy]:
        finding = self.finding(among)
        message = (
            f"{finding} It is kept as a reading. If it means none, give --na-values "
            f"{shlex.quote(self.option)} (na_values={{{self.variable!r}: {self.value}}})."
        )
        return message, Remedy("--na-values", self.option, finding)


def _spelled(value: np.generic) -> str:
    """The shortest text that gives the value back in its own type."""
    return str(value).removesuffix(".0")


def _is_telltale(value: float) -> bool:
    nines = _NINES.fullmatch(f"{value:.7g}" if abs(value) < 1e7 else f"{value:.0f}")
    return bool(nines) or value in _TYPE_ENDS or abs(value) >= _HUGE


def _lies_apart(variable: Column, value: float, count: int, rest: list[float]) -> bool:
    """Whether a value at one end is a sentinel. ``rest`` has the others, the nearest first."""
    low, high = min(rest, default=0.0), max(rest, default=0.0)
    if value == 0 or (value in _SCALE_ENDS and low >= 0):
        return False
    if 0 < value <= 360 and _DIRECTION.search(str(variable)):
        return False
    telltale = _is_telltale(value)
    glaring = telltale and abs(value) >= (99 if count > 1 or value < 0 else 999)
    if len(rest) < 2:
        return glaring and (value < 0 or value > 2 * high)
    gap, near = abs(value - rest[0]), rest[: limits.NEIGHBOURS + 1]
    steps, ranges = gap * (len(near) - 1) / abs(near[-1] - near[0]), gap / (high - low)
    if 0 < value < low:
        # A small positive value is a real lull, unless it is nines of another size altogether.
        return telltale and count > 1 and 5 * value < low and steps >= limits.TELLTALE_STEPS
    if count == 1:
        return glaring and steps >= limits.TELLTALE_STEPS and (ranges >= 1 or value < 0 <= low)
    # A whole negative number is out of place among readings that are never negative.
    stray = value < 0 <= low and value == round(value) and len(rest) > limits.NEIGHBOURS
    if telltale or stray:
        return steps >= limits.TELLTALE_STEPS and (stray or ranges >= limits.TELLTALE_RANGES)
    return (
        len(rest) >= limits.NEIGHBOURS
        and steps >= limits.ORDINARY_STEPS
        and ranges >= limits.ORDINARY_RANGES
    )


def _outermost(variable: Column, order: list[int], extremes: Extremes) -> list[int]:
    """The places of the sentinels at the end of the values with which ``order`` starts."""
    values, counts = extremes.values.astype(np.float64).tolist(), extremes.counts.tolist()
    for depth, at in enumerate(order[: min(limits.STACKED_SENTINELS, (len(order) + 1) // 2)]):
        rest = [values[inner] for inner in order[depth + 1 :]]
        if _lies_apart(variable, values[at], counts[at], rest):
            beyond = order[:depth]
            return [o for o in beyond if _lies_apart(variable, values[o], counts[o], rest)] + [at]
    return []


def suspects(variable: Column, extremes: Extremes) -> Iterator[Suspect]:
    """The values that repeat exactly and lie apart from the rest.

    >>> readings = np.array([1.5, -9999, 2.0, 0, 0, 1.8, -9999])
    >>> [suspect.option for suspect in suspects("FC", Extremes.of(readings))]
    ['FC=-9999']
    """
    rest = np.flatnonzero(np.isfinite(extremes.values)).tolist()
    found: list[int] = []
    # A sentinel at one end widens the range, and so may hide one at the other until it is gone.
    while len(found) < 2 * limits.STACKED_SENTINELS and (
        more := _outermost(variable, rest, extremes) or _outermost(variable, rest[::-1], extremes)
    ):
        found += more
        rest = [at for at in rest if at not in more]
    values = extremes.values
    others = (float(values[rest[0]]), float(values[rest[-1]])) if rest else None
    for at in sorted(found):
        count = int(extremes.counts[at])
        yield Suspect(variable, _spelled(values[at]), count, extremes.readings, others)
