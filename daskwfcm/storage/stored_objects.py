"""The objects of a store, found by their keys and windows without reading its history."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import zarr

from daskwfcm.data.coordinates import stored_keys
from daskwfcm.data.dimensions import OBJECT
from daskwfcm.errors import InputError, StoreError
from daskwfcm.fs.location import Location
from daskwfcm.storage.chunks import CheckedArray
from daskwfcm.storage.encoding import MULTIINDEX, times_of
from daskwfcm.storage.format import COORDINATES, KIND, Attributes
from daskwfcm.storage.read import OpenGroup, has_root, open_raw, whole_spare

# This attribute holds marks. Each is a number of rows, and the latest window among those rows.
LATEST = "daskwfcm_latest"
# The marks of this many recent appends are all kept, and no more than as many older ones.
_RECENT_MARKS = 16


def dims_of(array: zarr.Array) -> tuple[str, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or ())


def key_names(arrays: Mapping[str, zarr.Array], attrs: Attributes) -> list[str]:
    """The coordinates that tell one object from another. A window, if there is one, comes last."""
    names = (name for name in (OBJECT, *sorted(attrs.get(COORDINATES, ()))) if name in arrays)
    along = {name: arrays[name] for name in names if dims_of(arrays[name]) == (OBJECT,)}
    return stored_keys(along, attrs.get(MULTIINDEX, {}).get(OBJECT, ()))


def window_name(arrays: Mapping[str, zarr.Array], attrs: Attributes) -> str | None:
    last = key_names(arrays, attrs)[-1:]
    return next((name for name in last if "calendar" in arrays[name].attrs), None)


def has_store(location: Location) -> bool:
    return has_root(location.uncached) or whole_spare(location) is not None


@dataclass(frozen=True)
class StoredObjects:
    """One version of a store that can grow. Values are as stored, with no times decoded."""

    raw: OpenGroup

    @classmethod
    def open(cls, location: Location, kind: str) -> "StoredObjects":
        raw = open_raw(location.uncached)
        raw.store.forget()
        found = raw.attrs.get(KIND)
        if found not in (kind, None):
            raise StoreError(
                f"{location} is a {found} store, and only a {kind} store can take these objects. "
                "Choose another path."
            )
        if set(raw.arrays) != set(raw.store.written) or found is None:
            raise StoreError(
                f"{location} was written by another program, or has arrays from one. Write it to "
                "a new store with daskwfcm, and append to that."
            )
        stored = cls(raw)
        if not stored.growing:
            raise stored.refusal("its objects lie on a grid, and not along 'object'")
        return stored

    def refusal(self, cause: str, remedy: str = "Write a new store") -> InputError:
        return InputError(f"Cannot append to {self.raw.store.location}: {cause}. {remedy}.")

    @cached_property
    def growing(self) -> list[str]:
        """The arrays that have a row for each object."""
        return [name for name, array in self.raw.arrays.items() if OBJECT in dims_of(array)]

    @property
    def count(self) -> int:
        array = self.raw.arrays[self.growing[0]]
        return array.shape[dims_of(array).index(OBJECT)]

    @cached_property
    def keys(self) -> list[str]:
        return key_names(self.raw.arrays, self.raw.attrs)

    @cached_property
    def window(self) -> str | None:
        return window_name(self.raw.arrays, self.raw.attrs)

    def reader(self, name: str) -> CheckedArray:
        return CheckedArray(self.raw.arrays[name], self.raw.arrays[name], self.raw.store)

    def whole(self, name: str) -> np.ndarray:
        return self.reader(name)[(slice(None),) * self.raw.arrays[name].ndim]

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Some rows in ascending order, from only the chunks that hold them."""
        reader, step = self.reader(name), self.raw.arrays[name].chunks[0]
        runs = np.split(rows, np.flatnonzero(np.diff(rows // step)) + 1) if len(rows) else []
        parts = [read_rows(reader, run[0], run[-1] + 1)[run - run[0]] for run in runs]
        return np.concatenate([np.empty((0, *reader.shape[1:]), reader.dtype), *parts])

    def decoded(self, name: str, rows: np.ndarray) -> np.ndarray:
        """The same for a coordinate, with times as times."""
        values, attrs = self.take(name, rows), dict(self.raw.arrays[name].attrs)
        return times_of(values, attrs) if "calendar" in attrs and len(rows) else values

    def _spans(self, name: str, start: int) -> Iterator[tuple[int, int]]:
        step = self.raw.arrays[name].chunks[0]
        while start < self.count:
            stop = min(self.count, (start // step + 1) * step)
            yield start, stop
            start = stop

    def windows_from(self, row: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first row and the windows of one chunk after another."""
        assert self.window is not None
        reader = self.reader(self.window)
        for start, stop in self._spans(self.window, row):
            yield start, read_rows(reader, start, stop)

    def rows_in(self, windows: np.ndarray | None) -> Iterator[np.ndarray]:
        """The rows that lie in these windows, or with None all rows, one chunk at a time."""
        if windows is None:
            yield from (np.arange(*span) for span in self._spans(self.growing[0], 0))
            return
        earliest = windows.min()
        passed = [rows for rows, latest in self.raw.attrs.get(LATEST, ()) if latest < earliest]
        for start, found in self.windows_from(max(passed, default=0)):
            if (rows := np.flatnonzero(np.isin(found, windows))).size:
                yield start + rows

    def marks_after(self, added: np.ndarray) -> list[Sequence[float]]:
        """The marks of this store once it has more objects, in these windows."""
        marks = list(self.raw.attrs.get(LATEST, ()))
        known = marks[-1][0] if marks else 0
        if unmarked := [found.max().item() for _, found in self.windows_from(known)]:
            marks.append((self.count, max(unmarked + [latest for _, latest in marks])))
        if len(added):
            latest = max([added.max().item(), *(latest for _, latest in marks)])
            marks.append((self.count + len(added), latest))
        older, recent = marks[:-_RECENT_MARKS], marks[-_RECENT_MARKS:]
        return (older[::2] if len(older) > _RECENT_MARKS else older) + recent


def read_rows(reader: CheckedArray, start: int, stop: int) -> np.ndarray:
    return reader[(slice(int(start), int(stop)), *[slice(None)] * (reader.ndim - 1))]
