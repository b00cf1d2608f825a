"""What is understood of some files, the flags that would read them, and the choice of a window."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from daskwfcm.errors import listing
from daskwfcm.ingest import limits
from daskwfcm.ingest.sentinels import Suspect

_DAY = 86400
# These are the windows that may be proposed, with their lengths in seconds, the most usual first.
_WINDOWS = {"1D": _DAY, "1W": 7 * _DAY, "MS": 30 * _DAY, "YS": 365 * _DAY, "6h": _DAY // 4}
_WINDOWS |= {"12h": _DAY // 2, "1h": 3600, "10min": 600, "1min": 60, "10s": 10, "1s": 1}
# A running total has this many rises, for each of which it may have so many resets and other falls.
_FEWEST_RISES, _RESETS, _SLIPS = 12, 0.15, 0.05


@dataclass
class Proposal:
    facts: dict[str, object] = field(default_factory=dict)
    columns: list[dict[str, object]] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    sentinels: list[str] = field(default_factory=list)
    sampled: list[Suspect] = field(default_factory=list)  # These stand in if nothing is tried.
    notes: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)  # Only the user can settle these.

    def add(self, flag: str, names: Iterable[object]) -> None:
        """Add a flag that takes a list, unless the list is empty."""
        text = io.StringIO()
        if names := list(names):
            csv.writer(text, lineterminator="").writerow(names)
            self.flags += [flag, text.getvalue()]


def add_window(
    proposal: Proposal, window: str | None, ends: Sequence[np.datetime64], step: float
) -> None:
    """Add the window, if any. ``ends`` are the first time and, if it is known, the last."""
    if window is None:
        return
    proposal.flags += ["--window", window]
    first, *last = ((end - end.astype("M8[D]")) / np.timedelta64(1, "s") for end in ends)
    if 0 < step < _DAY and first == step and "--closed" not in proposal.flags:
        start = f"The times start at {str(ends[0])[11:16]}, one step after midnight"
        if last == [0]:
            proposal.flags += ["--closed", "right"]
            proposal.notes.append(f"{start}, and end at midnight, so each ends its interval.")
        else:
            proposal.notes.append(f"{start}. If each ends its interval, add --closed right.")


def is_running_total(values: np.ndarray, series: np.ndarray | None = None) -> bool:
    """Whether readings in the order of time only rise, but for a few resets to nearly nothing.

    >>> is_running_total(np.arange(30.0) ** 2), is_running_total(np.arange(30.0) % 4)
    (True, False)
    """
    given = ~np.isnan(values)
    same = slice(None) if series is None else np.diff(series[given]) == 0
    before, after = values[given][:-1][same], values[given][1:][same]
    rises, falls = int((after > before).sum()), after < before
    slips = int((falls & (after > before / 4)).sum())
    is_steady = slips <= _SLIPS * rises and falls.sum() <= _RESETS * rises
    return bool(rises >= _FEWEST_RISES and is_steady and before.min() >= 0)


def add_totals(proposal: Proposal, names: Sequence[object]) -> None:
    proposal.add("--difference", names)
    if names:
        proposal.notes.append(
            f"These nearly always rise: {listing(names)}. They are taken for running totals, "
            "whose rises are clustered. If they are not, leave out --difference."
        )


def choose_window(step: float, span: float, series: int) -> str | None:
    """A window for so many series of readings, or None if the series are objects enough.

    ``step`` is the time between readings, and ``span`` that from the first to the last, in seconds.

    >>> choose_window(3600, 365 * 86400, 3), choose_window(86400, 3650 * 86400, 1)
    ('1D', 'MS')
    """
    if series >= limits.AMPLE_OBJECTS or not step > 0:
        return None
    wishes = (
        (limits.AMPLE_READINGS, limits.AMPLE_OBJECTS),
        (limits.AMPLE_READINGS, limits.FEWEST_OBJECTS),
        (limits.FEWEST_READINGS, limits.FEWEST_OBJECTS),
    )
    for readings, objects in wishes:
        for window, length in _WINDOWS.items():
            if length >= readings * step and series * np.ceil((span + step) / length) >= objects:
                return window if length < span + step else None
    ample = [w for w, length in _WINDOWS.items() if length >= limits.FEWEST_READINGS * step]
    return min(ample, key=_WINDOWS.__getitem__, default="YS")


def usual_step(times: np.ndarray) -> float:
    """The median of the seconds between distinct times."""
    steps = np.diff(np.unique(times[~np.isnat(times)])) / np.timedelta64(1, "s")
    return float(np.median(steps)) if len(steps) else 0.0
