"""The levels that objects are made relative to: each sensor's mean, or its peers' median."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskwfcm.kernel.screening import rounding_of, scramble
from daskwfcm.method.readings import means_of
from daskwfcm.reductions.faults import require_sound


@dataclass(frozen=True)
class Referring:
    levels: np.ndarray
    variables: list[Hashable]
    families: np.ndarray  # (P, F) is 1 where a variable counts towards a level.

    def means(self, start: int, values: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
        """(n, P), with 0 for a mean that is only the rounding of its readings."""
        require_sound(start, values, None, "partial", self.variables)
        means = means_of(self.levels, values, counts)
        return _rounded(means, np.abs(values[..., [0, -1]]).max(axis=-1), values.dtype)


def _rounded(means: np.ndarray, sizes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.where(np.abs(means) <= rounding_of(dtype) * sizes, 0.0, means)


@dataclass(frozen=True)
class ByGroup:
    """A row of numbers for each group of objects."""

    groups: np.ndarray  # (G,) hashes, ascending
    rows: np.ndarray  # (G, ...)

    def of(self, groups: np.ndarray) -> np.ndarray:
        return np.asarray(self.rows[np.searchsorted(self.groups, groups)])


def add_groups(parts: list[ByGroup], _job: object) -> ByGroup:
    """Parts may be as large as the sum, so their rows are never joined."""
    groups = np.unique(np.concatenate([part.groups for part in parts]))
    sums = np.zeros((len(groups), *parts[0].rows.shape[1:]))
    for part in parts:
        np.add.at(sums, np.searchsorted(groups, part.groups), part.rows)
    return ByGroup(groups, sums)


def _own_sums(
    start: int, values: np.ndarray, counts: np.ndarray | None, job: Referring
) -> np.ndarray:
    """(n, 3, F) the sum of each object's readings, the sum of their sizes, and their number."""
    means = job.means(start, values, counts)
    readings = np.where(np.isnan(means), 0.0, 1.0 if counts is None else counts)
    totals = np.nan_to_num(means) * readings
    return np.stack([totals, np.abs(totals), readings], axis=1) @ job.families


def own_means(sums: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(n, F) from such sums. A sensor without readings has NaN."""
    totals, sizes, readings = sums.swapaxes(0, 1)
    return np.asarray(_rounded(totals, sizes, dtype) / np.where(readings > 0, readings, np.nan))


def lone_means(
    start: int, values: np.ndarray, counts: np.ndarray | None, job: Referring
) -> np.ndarray:
    """(n, F) the levels of objects that are each a sensor."""
    return own_means(_own_sums(start, values, counts, job), values.dtype)


def signs_of(levels: np.ndarray) -> np.ndarray:
    """(2, F) how many levels are zero, and how many are negative."""
    return np.stack([(levels == 0).sum(axis=0), (levels < 0).sum(axis=0)])


def lone_signs(
    start: int, values: np.ndarray, counts: np.ndarray | None, job: Referring
) -> np.ndarray:
    return signs_of(lone_means(start, values, counts, job))


def sensor_sums(
    start: int, values: np.ndarray, counts: np.ndarray | None, sensors: np.ndarray, job: Referring
) -> ByGroup:
    return add_groups([ByGroup(sensors, _own_sums(start, values, counts, job))], job)


def group_sizes(_start: int, groups: np.ndarray, _job: None) -> ByGroup:
    return ByGroup(*np.unique(groups, return_counts=True))


def cell_means(
    start: int, values: np.ndarray, counts: np.ndarray | None, job: Referring
) -> np.ndarray:
    return job.means(start, values, counts)


def parcels_of(
    start: int, means: np.ndarray, groups: np.ndarray, sizes: ByGroup, room: int
) -> dict[int, ByGroup]:
    """Sort the means into parts of whole groups, each of about ``room`` objects at most.

    Of a larger group only about so many objects are sent, chosen by their positions.
    """
    chances = scramble(np.arange(start + 1, start + len(means) + 1, dtype=np.uint64)) / 2.0**64
    sent = chances * sizes.of(groups) < room
    means, groups = means[sent], groups[sent]
    parts = part_of_each(sizes, room).of(groups)
    rows = pd.Series(parts).groupby(parts).indices
    return {int(part): ByGroup(groups[own], means[own]) for part, own in rows.items()}


def part_of_each(sizes: ByGroup, room: int) -> ByGroup:
    sent = np.minimum(sizes.rows, room)
    return ByGroup(sizes.groups, ((np.cumsum(sent) - sent) // room).astype(np.int64))


def medians_of(parcels: list[ByGroup]) -> pd.DataFrame | None:
    if not parcels:
        return None
    means = pd.DataFrame(np.concatenate([parcel.rows for parcel in parcels]))
    return means.groupby(np.concatenate([parcel.groups for parcel in parcels])).median()


@dataclass(frozen=True)
class Rescaling:
    job: Referring
    table: ByGroup | None  # Without one, each object is its own sensor.
    chosen: np.ndarray  # (P,) whether a variable is made relative
    subtract: bool


def rescaled(
    start: int,
    values: np.ndarray,
    counts: np.ndarray | None,
    groups: np.ndarray | None,
    how: Rescaling,
) -> np.ndarray:
    if how.table is None or groups is None:
        by_family = lone_means(start, values, counts, how.job)
    else:
        by_family = how.table.of(groups)
    levels = by_family[:, how.job.families.argmax(axis=1), None]
    dtype = np.result_type(values.dtype, np.float32)
    if how.subtract:
        return np.asarray(values - np.where(how.chosen[:, None], levels, 0.0), dtype)
    # A negative level would turn each distribution around, so its size is used.
    divisors = np.where(how.chosen[:, None], np.where(levels == 0, np.nan, np.abs(levels)), 1.0)
    return np.asarray(values / divisors.astype(dtype), dtype)
