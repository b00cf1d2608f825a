"""The tasks that read and write chunks, and that notice when a chunk or a path is not there."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync

from daskwfcm.errors import ClusterError, StoreError
from daskwfcm.storage.location import Location
from daskwfcm.storage.publishing import MARKER

_SHARE = "Use a path that every worker sees, on a shared file system or in object storage."


def _chunks_in(array: zarr.Array, region: tuple[slice, ...]) -> Iterator[tuple[str, Any]]:
    """The key and the region of each stored file that ``region`` touches."""
    steps = array.shards or array.chunks
    spans = (part.indices(size)[:2] for part, size in zip(region, array.shape, strict=True))
    numbers = [range(a // step, -(-b // step)) for (a, b), step in zip(spans, steps, strict=True)]
    for index in itertools.product(*numbers):
        key = f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")
        yield key, tuple(slice(i * s, (i + 1) * s) for i, s in zip(index, steps, strict=True))


def name_damage(location: Location, array: zarr.Array, region: tuple[slice, ...]) -> None:
    """Raise for the first chunk in ``region`` that cannot be read."""
    for key, part in _chunks_in(array, region):
        try:
            array[part]
        except MemoryError:
            raise
        except Exception as error:
            unreachable = isinstance(error, OSError)
            raise StoreError(
                f"The chunk {key} of {location} "
                + ("cannot be read" if unreachable else "is truncated or altered")
                + f" ({location.explain(error)}). "
                + (
                    "Check access to it."
                    if unreachable
                    else "Restore it, or write the store again."
                )
            ) from None


class CheckedArray:
    """Reads a decoded variable. zarr would give fill values for a chunk that it cannot find."""

    def __init__(self, variable: Any, array: zarr.Array, location: Location, ours: bool) -> None:
        self._variable, self._array, self._location, self._ours = variable, array, location, ours
        self.shape, self.ndim = variable.shape, variable.ndim
        self.dtype = np.dtype(object) if variable.dtype.kind == "T" else variable.dtype

    def _has(self, key: str) -> bool:
        return bool(sync(self._array.store.exists(key)))

    def _require_store(self) -> None:
        name = "zarr.json" if self._array.metadata.zarr_format == 3 else ".zarray"
        if not self._has(f"{self._array.path}/{name}".lstrip("/")):
            raise ClusterError(
                f"A worker cannot see {self._location}, or the store has been removed. {_SHARE}"
            )

    def __getitem__(self, region: tuple[Any, ...]) -> np.ndarray:
        spans = tuple(p if isinstance(p, slice) else slice(p, p + 1 or None) for p in region)
        for attempts_left in (1, 0):
            try:
                values = np.asarray(self._variable[region].values, self.dtype)
                break
            except MemoryError:
                raise
            except Exception:
                name_damage(self._location, self._array, spans)
                if not attempts_left:
                    raise
        if not self._ours:  # other writers leave out the chunks that hold only fill values
            self._require_store()
            return values
        for key, _ in _chunks_in(self._array, spans):
            if not self._has(key):
                self._require_store()
                raise StoreError(
                    f"The chunk {key} of {self._location} is missing. Restore it, or write the "
                    "store again."
                )
        return values


class ChunkWriter:
    """Writes blocks that are aligned with the chunks of one array."""

    def __init__(self, array: zarr.Array, draft: Location) -> None:
        self._array, self._draft = array, draft

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        if not self._draft.exists(MARKER):
            raise ClusterError(f"A worker cannot see the output folder {self._draft}. {_SHARE}")
        starts = (index * step for index, step in zip(block_id, self._array.chunks, strict=True))
        self._array[tuple(slice(a, a + n) for a, n in zip(starts, block.shape, strict=True))] = (
            block
        )
        return np.ones((1,) * block.ndim, np.int64)
