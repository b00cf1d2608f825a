"""Running totals: the rise to each reading, and the interval that rises are scaled to."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from daskwfcm.data.attributes import ENDS
from daskwfcm.errors import InputError

FIRST = "totals with no earlier one to subtract"
FALLEN = "totals that fall, as at a reset"
REGAINED = "totals that come back from a single low reading"
SAME_TIME = "totals that repeat a time"
_SECONDS = {"D": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
_ROUND_INTERVALS = np.concatenate(
    [
        *(unit * np.array([1, 2, 5, 10, 15, 20, 30]) for unit in (1, 60)),
        3600 * np.array([1, 2, 3, 4, 6, 8, 12, 24, 7 * 24, 30 * 24, 365 * 24]),
    ]
)
# An interval within this share of a round one is that one, as in a short month.
_JITTER = 0.07
# Other intervals are told apart to this many digits, which bounds the number of different ones.
_DIGITS = 4


def parse_interval(text: str) -> float:
    """A length of time in seconds."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)?\s*([A-Za-z]+)", str(text).strip())
    units = {name.lower(): seconds for name, seconds in _SECONDS.items()} | {"w": 7 * 86400}
    if not match or match[2].lower() not in units or match[2] == "MS" or not float(match[1] or 1):
        raise InputError(f"--per (per=) does not understand {text!r}. Give 15min, 1h, 1D or so.")
    return float(match[1] or 1) * units[match[2].lower()]


def interval_name(seconds: float) -> str:
    """What ``parse_interval`` reads.

    >>> interval_name(900.0), interval_name(parse_interval("24h"))
    ('15min', '1D')
    """
    ticks = {name: round(size * 1e6) for name, size in _SECONDS.items()}
    count = round(seconds * 1e6)
    return next(f"{count // size}{name}" for name, size in ticks.items() if count % size == 0)


def count_intervals(seconds: np.ndarray) -> Counter[float]:
    """How often each length occurs, once those near a round one are taken for it."""
    lengths, counts = np.unique(seconds[seconds > 0], return_counts=True)
    between = np.sqrt(_ROUND_INTERVALS[1:].astype(float) * _ROUND_INTERVALS[:-1])
    nearest = _ROUND_INTERVALS[np.searchsorted(between, lengths)]
    scale = 10.0 ** (np.floor(np.log10(lengths)) + 1 - _DIGITS)
    plain = np.round(np.round(lengths / scale) * scale, 6)
    found, which = np.unique(
        np.where(abs(lengths - nearest) <= _JITTER * nearest, nearest, plain), return_inverse=True
    )
    return Counter(dict(zip(found.tolist(), np.bincount(which, counts).tolist(), strict=True)))


def usual_interval(intervals: Counter[float]) -> float | None:
    """The commonest length, and of several the shortest."""
    return min(intervals, key=lambda length: (-intervals[length], length), default=None)


@dataclass
class Tally:
    """What differences have shown. Its size does not depend on the number of readings."""

    intervals: dict[int, Counter[float]] = field(default_factory=dict)  # These are by variable.
    skipped: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.skipped += other.skipped
        for variable, intervals in other.intervals.items():
            self.intervals.setdefault(variable, Counter()).update(intervals)

    def usual_intervals(self) -> dict[int, float | None]:
        return {
            variable: usual_interval(intervals) for variable, intervals in self.intervals.items()
        }


@dataclass(frozen=True)
class Totals:
    """The readings of some cells, sorted by cell and then by time, with one for each time."""

    rows: np.ndarray  # These are their places among the readings that were given.
    cells: np.ndarray
    seconds: np.ndarray
    values: np.ndarray
    repeats: int

    @classmethod
    def of(cls, cells: np.ndarray, seconds: np.ndarray, values: np.ndarray) -> "Totals":
        rows = np.flatnonzero(~np.isnan(values))
        onward, later = np.diff(cells[rows]), np.diff(seconds[rows])
        if ((onward < 0) | ((onward == 0) & (later < 0))).any():
            rows = rows[np.lexsort((seconds[rows], cells[rows]))]
            onward, later = np.diff(cells[rows]), np.diff(seconds[rows])
        kept = np.delete(rows, 1 + np.flatnonzero((onward == 0) & (later == 0)))
        totals = values[kept].astype(np.float64)
        return cls(kept, cells[kept], seconds[kept], totals, len(rows) - len(kept))

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """What ``ENDS`` would hold after each reading, and which readings start their cells."""
        starts = np.diff(self.cells, prepend=-1) != 0
        earlier = np.roll(self.values, 1)
        fell_from = np.where(~starts & (self.values < earlier), earlier, np.nan)
        return np.stack([self.values, self.seconds, fell_from], axis=-1), starts

    def ends(self, n_cells: int) -> np.ndarray:
        """(cell, 3) the values of ``ENDS``, which are NaN for a cell with no reading."""
        states, starts = self._states()
        ends, last = np.full((n_cells, len(ENDS)), np.nan), np.roll(starts, -1)
        ends[self.cells[last]] = states[last]
        return ends

    def rises(
        self, before: np.ndarray, counted: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
        """The rise to each reading, the seconds that it took, and counts of the rises left out.

        ``before`` has, for each cell, the ends of the cell that it follows. A fall says nothing of
        what was consumed. Nor does the rise after it, if that makes up for the whole fall: the
        meter then dropped out for a moment, and was not reset. ``counted`` limits the counts to
        some of the readings.
        """
        states, starts = self._states()
        previous = np.roll(states, 1, axis=0)
        previous[starts] = before[self.cells[starts]]
        total, time, fell_from = previous.T
        follows = np.flatnonzero(starts[:-1] & ~starts[1:] & (self.values[:-1] < total[:-1])) + 1
        fell_from[follows] = total[follows - 1]
        rises, seconds = self.values - total, np.round(self.seconds - time, 6)
        reasons = {FIRST: ~(seconds > 0), FALLEN: rises < 0, REGAINED: self.values >= fell_from}
        skipped, left_out = Counter({SAME_TIME: self.repeats}), np.zeros(len(rises), bool)
        for reason, applies in reasons.items():
            new = applies & ~left_out
            skipped[reason] = int(np.count_nonzero(new if counted is None else new & counted))
            left_out |= applies
        rises[left_out] = seconds[left_out] = np.nan
        return rises, seconds, skipped
