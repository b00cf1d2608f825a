"""The fleet's windows in order: how far apart they are, and the cycle that they run through."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import tuning

DAY = 86400.0


@dataclass(frozen=True)
class Timeline:
    """The T windows that any object has."""

    times: np.ndarray  # ascending; seconds, if they are dates
    positions: np.ndarray  # of one object in each
    slots: np.ndarray  # their numbers, if the windows that no object has are counted too
    step: float  # the usual time from one window to the next
    dated: bool

    @classmethod
    def of(cls, times: np.ndarray, positions: np.ndarray, dated: bool) -> "Timeline":
        gaps = np.diff(times)
        # Only the first gaps count, so that later windows cannot change what was said of earlier.
        first = np.sort(gaps[: tuning.GAPS_FOR_STEP])
        step = float(first[len(first) // 4]) if len(first) else 1.0
        slots = np.r_[0, np.rint(gaps / step).clip(1, 2**31).cumsum()].astype(np.int64)
        return cls(times, positions, slots, step, dated)

    def __len__(self) -> int:
        return len(self.times)

    def slot_of(self, time: float) -> float:
        """The slot that holds a time."""
        window = max(int(np.searchsorted(self.times, time, "right")) - 1, 0)
        slot = self.slots[window] + (time - self.times[window]) // self.step
        return float(min(slot, np.r_[self.slots[1:] - 1, np.inf][window]))

    @property
    def per_day(self) -> float:
        """How many windows make a day. Plain numbers count as days."""
        return DAY / self.step if self.dated else 1.0

    @property
    def periods(self) -> list[int]:
        """The lengths in windows of a day and of a week, where those are whole and not too long."""
        lengths = (self.per_day, 7 * self.per_day) if self.dated else ()
        whole = [round(length) for length in lengths if abs(length - round(length)) < 0.01]
        return [length for length in whole if 2 <= length <= tuning.LONGEST_CYCLE]


def distinct_block(start: int, times: np.ndarray, _argument: None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the position of the first object that has each."""
    known = np.flatnonzero(np.isfinite(times))
    return merge_distinct([(times[known], start + known)], None)


def merge_distinct(
    parts: list[tuple[np.ndarray, np.ndarray]], _argument: None
) -> tuple[np.ndarray, np.ndarray]:
    times, positions = map(np.concatenate, zip(*parts, strict=True))
    times, firsts = np.unique(times, return_index=True)
    return times, positions[firsts]
