"""Read chunks, and check that each is the one that was written.

zarr would give fill values for a chunk that it cannot find, and would take any sound chunk for the
right one. Here a chunk with the expected seal passes at once. For any other, the store's record is
read again, to tell another writer's edit from damage and from a replacement.
"""

import asyncio
import itertools
import json
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn, TypeVar

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.errors import GroupNotFoundError
from zarr.storage import StorePath

from daskwfcm.engine.blocks import block_bytes
from daskwfcm.engine.buffers import Buffers
from daskwfcm.engine.views import Decode, Reader, Region
from daskwfcm.errors import ClusterError, InputError, StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.location import Location, Retries
from daskwfcm.storage import format
from daskwfcm.storage.encoding import TYPE
from daskwfcm.storage.format import (
    MARKER,
    RECORD,
    ROOT,
    Attributes,
    WrittenArray,
    chunk_key,
    decode_into,
    seal_of,
)
from daskwfcm.storage.texts import TEXT, from_text

T = TypeVar("T")
SHARE = "Use a path that every worker sees, on a shared file system or in object storage."
RESTORE = "Restore it, or write the store again."
_BYTE = np.dtype(np.uint8)
# With any of these, xarray changes the numbers that it reads.
_DECODED = {"scale_factor", "add_offset", "_FillValue", "missing_value", "calendar", "dtype"}
_CODECS = ["bytes", "blosc", "crc32c"]
# A short Python string takes about this many bytes.
_TEXT_BYTES = 64


def replaced(location: Location) -> StoreError:
    return StoreError(f"{location} was changed or replaced since it was opened. Open it again.")


def unseen(location: Location) -> ClusterError:
    return ClusterError(f"A worker cannot see {location}, or the store has been removed. {SHARE}")


class CheckedStore(Store):
    """Reads ``location``, or if a ``spare`` is given, each file from there as long as it lasts."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location, spare: Location | None = None) -> None:
        super().__init__(read_only=True)
        self.location = location
        origin = location.uncached
        self.places = (origin,) if spare is None else (spare, origin)
        self.written: dict[str, WrittenArray] = {}
        # zarr and xarray each read the metadata, and xarray also reads the ends of times.
        self._remembered: dict[str, Buffer | None] | None = {}

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return str(self.location)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in ("_stores", "_cache")}

    @cached_property
    def _stores(self) -> dict[bool, list[Store]]:
        return {small: [place.store(small) for place in self.places] for small in (True, False)}

    @cached_property
    def _cache(self) -> Store:
        return self.location.store()

    @property
    def is_cached(self) -> bool:
        return self.places[-1] is not self.location

    async def _from_cache(self, key: str) -> Buffer | None:
        """A cache never learns of a change, so a chunk of ours counts only with the right seal."""
        name, index = format.parse_chunk_key(key) or ("", ())
        if not self.is_cached or key.endswith(ROOT) or key.rpartition("/")[2].startswith(".z"):
            return None
        with suppress(Exception):  # The store itself is asked next, and says what is wrong.
            value = await self._cache.get(self.places[-1].key(key), default_buffer_prototype())
            if not self.written or (value and self._has_right_seal(name, index, value)):
                return value
        return None

    def _has_right_seal(self, name: str, index: tuple[int, ...], value: Buffer) -> bool:
        seal = seal_of(value.as_numpy_array())
        return seal is not None and seal.satisfies(self.written[name].seal(name, index))

    def forget(self) -> None:
        """End the opening, during which no file is fetched twice."""
        self._remembered = None

    async def _first_found(self, key: str, byte_range: ByteRequest | None) -> Buffer | None:
        small = key.endswith(ROOT) or key.partition("/")[0] in self.written
        for place, store in zip(self.places, self._stores[small], strict=True):
            with suppress(FileNotFoundError):  # A local store says so if its folder is absent.
                if place.given is not None:
                    await StorePath.open(store, "")  # This opens a store that is not open yet.
                value = await store.get(place.key(key), default_buffer_prototype(), byte_range)
                if value is not None:
                    return value
        return None

    async def _request(self, subject: str, call: Callable[[], Awaitable[T]]) -> T:
        retries = Retries()
        while True:
            try:
                return await call()
            except (MemoryError, InputError):
                raise
            except Exception as error:  # Each file system has errors of its own.
                wait, reason = retries.wait_after(error), self.location.explain(error)
            if wait is None:  # Out here, the error carries no trace of the original.
                raise StoreError(
                    f"The {subject} of {self.location} cannot be read ({reason}). Check your "
                    "access, and try again."
                )
            await asyncio.sleep(wait)

    async def _fetch(self, key: str, byte_range: ByteRequest | None = None) -> Buffer | None:
        subject = f"{'file' if key.endswith(ROOT) or '.z' in key else 'chunk'} {key}"
        return await self._request(subject, lambda: self._first_found(key, byte_range))

    async def _listed(self, list_in: Callable[[Store], AsyncIterator[str]]) -> AsyncIterator[str]:
        async def gather() -> tuple[str, ...]:
            return tuple([name async for name in list_in(self._stores[True][0])])

        for name in await self._request("list of files", gather):
            yield name

    async def _record_now(self) -> Attributes:
        root = await self._fetch(ROOT)
        if root is None or not format.is_root(root.to_bytes()):
            being_replaced = await self._fetch(MARKER) is not None
            raise replaced(self.location) if being_replaced else unseen(self.location)
        key = f"{RECORD}/{ROOT}"
        text = format.consolidated_files(root.to_bytes()).get(key)
        if text is None and (file := await self._fetch(key)) is not None:
            text = file.to_bytes()
        return {} if text is None else json.loads(text)["attributes"]

    async def _checked(self, key: str) -> Buffer | None:
        value = await self._from_cache(key) or await self._fetch(key)
        name, index = format.parse_chunk_key(key) or ("", ())
        array = self.written.get(name)
        if array is None:
            return value
        seal, last = None if value is None else seal_of(value.as_numpy_array()), array
        while array.writes:
            if seal is not None and seal.satisfies(last.seal(name, index)):
                return value
            now = format.written_arrays(await self._record_now()).get(name)
            if now is None or now.write_id(index) != array.write_id(index):
                raise replaced(self.location)
            if now == last or seal is None or not seal.append:
                break
            last = now  # Appends have rewritten the chunk, and may be doing so still.
            if not seal.satisfies(now.seal(name, index)):
                value = await self._fetch(key)
                seal = None if value is None else seal_of(value.as_numpy_array())
        if value is None and array.covers(index):
            raise StoreError(f"The chunk {key} of {self.location} is missing. {RESTORE}")
        if seal is not None and array.writes:
            raise StoreError(
                f"The chunk {key} of {self.location} is altered, or comes from another place or "
                f"another write. {RESTORE}"
            )
        return value

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,  # noqa: ARG002  (All our buffers are NumPy's.)
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        if byte_range is not None:  # Only other writers' shards are read in parts.
            return await self._fetch(key, byte_range)
        remembered = self._remembered
        if remembered is not None and key in remembered:
            return remembered[key]
        value = await self._checked(key)
        if remembered is not None:
            remembered[key] = value
        return value

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self.get(key) is not None

    async def set(self, key: str, value: Buffer) -> NoReturn:  # noqa: ARG002
        await self.delete(key)

    async def delete(self, key: str) -> NoReturn:
        raise PermissionError(f"{self.location} is open for reading, so {key} cannot be changed.")

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._listed(lambda store: store.list_dir(prefix))

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._listed(lambda store: store.list_prefix(prefix))

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def open_group(store: CheckedStore) -> zarr.Group | None:
    """The store's root, or None if it has none. Asking for one zarr format saves requests."""
    for zarr_format in (3, 2):
        try:
            return zarr.open_group(store, mode="r", zarr_format=zarr_format)
        except (FileNotFoundError, GroupNotFoundError):
            continue
    return None


def attributes_of(group: zarr.Group, location: Location) -> Attributes:
    """The root's attributes. The record restores lost ones, and has the last word on our own."""
    root: Attributes = {key: value for key, value in group.attrs.items() if key != format.WRITTEN}
    format.check_version(root, location)
    root = format.nested_attributes(root)
    member = group.get(RECORD) if group.metadata.zarr_format == 3 else None
    record: Attributes = dict(member.attrs) if isinstance(member, zarr.Group) else {}
    format.check_version(record, location)
    return record | root | {k: v for k, v in record.items() if k.startswith("daskwfcm_")}


def _announce(path: str) -> None:
    """Ask the system to bring a file from the disk into its cache, in the background."""
    with suppress(OSError, AttributeError), open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def _read_into(path: str, buffers: Buffers) -> np.ndarray | None:
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        content = buffers.take((os.fstat(file.fileno()).st_size,), _BYTE)
        return content[: file.readinto(content.data)]
    return None


@dataclass(frozen=True)
class DirectArray:
    """Reads our own chunks of whole rows without zarr, straight into the caller's memory.

    It handles only chunks that are exactly as they were written. For anything else it gives None,
    and the read through zarr then finds out what is wrong.
    """

    location: Location
    name: str
    written: WrittenArray
    dtype: np.dtype

    @classmethod
    def of(cls, array: zarr.Array, store: CheckedStore) -> "DirectArray | None":
        """None unless the array is ours, holds plain floats, and has chunks of whole rows."""
        written, place = store.written.get(array.path), store.places[0]
        if written is None or place.given is not None or store.is_cached or not array.ndim:
            return None
        codecs = [codec.to_dict() for codec in getattr(array.metadata, "codecs", ())]
        plain = array.dtype in ("<f4", "<f8") and not _DECODED & set(array.attrs)
        if not plain or [codec["name"] for codec in codecs] != _CODECS:
            return None
        whole_rows = array.chunks[1:] == array.shape[1:] == written.shape[1:]
        return cls(place.in_one_request(), array.path, written, array.dtype) if whole_rows else None

    def _index(self, number: int) -> tuple[int, ...]:
        return (number, *[0] * (len(self.written.chunks) - 1))

    def _is_expected(self, number: int, content: np.ndarray) -> bool:
        if not self.written.writes:  # Format 1 has no seals.
            return True
        seal = seal_of(content)
        return seal is not None and seal.satisfies(
            self.written.seal(self.name, self._index(number))
        )

    def _fetch_chunk(self, number: int) -> Callable[[Buffers], np.ndarray | None]:
        key = chunk_key(self.name, self._index(number))
        if self.location.local:
            path = self.location.file(key)
            _announce(path)
            return lambda buffers: _read_into(path, buffers)
        content = None
        with suppress(OSError):
            content = operations.read(self.location, key)
        return lambda _buffers: None if content is None else np.frombuffer(content, _BYTE)

    def fetch(self, start: int, stop: int) -> Callable[[Buffers], np.ndarray | None] | None:
        """As ``Reader.fetch``, for whole rows."""
        chunk = self.written.chunks
        numbers = range(start // chunk[0], -(-stop // chunk[0]))
        # zarr fetches several chunks from a server at once, and so is the faster for those.
        if stop > self.written.shape[0] or (len(numbers) != 1 and not self.location.local):
            return None
        fetched = [self._fetch_chunk(number) for number in numbers]

        def decode(buffers: Buffers) -> np.ndarray | None:
            chunks = buffers.take((len(numbers), *chunk), self.dtype)
            for number, content_of, values in zip(numbers, fetched, chunks, strict=True):
                content = content_of(buffers)
                expected = content is not None and self._is_expected(number, content)
                if content is None or not expected or not decode_into(content, values):
                    return None
                del content  # The next chunk takes its memory.
            first = start - numbers.start * chunk[0]
            return chunks.reshape(-1, *chunk[1:])[first : first + stop - start]

        return decode


def _chunks_in(array: zarr.Array, region: Region) -> Iterator[tuple[str, Region]]:
    """The key and the region of each stored file that ``region`` touches."""
    steps = array.shards or array.chunks
    spans = (part.indices(size)[:2] for part, size in zip(region, array.shape, strict=True))
    numbers = [range(a // step, -(-b // step)) for (a, b), step in zip(spans, steps, strict=True)]
    for index in itertools.product(*numbers):
        key = f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")
        yield key, tuple(slice(i * s, (i + 1) * s) for i, s in zip(index, steps, strict=True))


def name_damage(location: Location, array: zarr.Array, region: Region) -> None:
    """Raise for the first chunk in ``region`` that cannot be decoded."""
    for key, part in _chunks_in(array, region):
        try:
            array[part]
        except (MemoryError, StoreError, ClusterError):
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise StoreError(
                f"The chunk {key} of {location} is truncated or altered "
                f"({location.explain(error)}). {RESTORE}"
            ) from None


class CheckedArray(Reader):
    """Reads a decoded variable, and only from the write that was there when it was opened.

    Where chunks have seals, the store checks them. Elsewhere the array's metadata file stands for
    the write: after each read, it must still be the file that it was.
    """

    def __init__(
        self, variable: xr.Variable | zarr.Array, array: zarr.Array, store: CheckedStore
    ) -> None:
        self._variable, self._array, self._store = variable, array, store
        self.shape, self.ndim = variable.shape, variable.ndim
        self.dtype = np.dtype(object) if variable.dtype.kind == "T" else variable.dtype
        # Within a shard that is too large for a block, chunks can be read alone.
        small = array.shards and math.prod(array.shards) * self.item_bytes <= block_bytes()
        self.grain = array.shards if array.shards and small else array.chunks
        self._direct = DirectArray.of(array, store) if self.dtype == array.dtype else None
        is_text = variable is not array and array.dtype.kind == "T"
        self._type = str(array.attrs.get(TYPE, TEXT)) if is_text else None
        self.holds_text = self._type == TEXT
        written = store.written.get(array.path)
        self.sealed = written is not None and bool(written.writes)
        self._opened = None if self.sealed else self._stamp()

    @property
    def item_bytes(self) -> int:
        return _TEXT_BYTES if self.dtype.kind == "O" else self.dtype.itemsize

    def _stamp(self) -> str | None:
        path, zarr_format = self._array.path, self._array.metadata.zarr_format
        place = self._store.places[0]
        if place.given is None:
            return operations.stamp(place, f"{path}/{ROOT if zarr_format == 3 else '.zarray'}")
        try:  # A zarr store has no times, so only a change of content shows.
            array = zarr.open_array(self._store, path=path, mode="r", zarr_format=zarr_format)
        except FileNotFoundError:
            return None
        return repr(array.metadata.to_dict())

    def confirm(self) -> None:
        if self.sealed or (now := self._stamp()) == self._opened:
            return
        location = self._store.places[-1]
        if now is None and (
            location.given is not None or not any(map(location.exists, (ROOT, MARKER)))
        ):
            raise unseen(location) from None
        raise replaced(location) from None

    def _values(self, region: tuple[slice | int, ...]) -> np.ndarray:
        values = np.asarray(self._variable[region], self.dtype)
        return values if self._type is None else from_text(values, self._type)

    def _read(self, region: tuple[slice | int, ...]) -> np.ndarray:
        try:
            return self._values(region)
        except (MemoryError, StoreError, ClusterError):
            raise
        except Exception:
            spans = tuple(p if isinstance(p, slice) else slice(p, p + 1 or None) for p in region)
            name_damage(self._store.location, self._array, spans)
        # Every chunk is sound now, so one was damaged only on its way here.
        return self._values(region)

    def _fetch_directly(self, region: tuple[slice | int, ...]) -> Decode | None:
        rows = region[0] if region else None
        if self._direct is None or not isinstance(rows, slice) or rows.step not in (None, 1):
            return None
        start, stop, _ = rows.indices(self.shape[0])
        fetched = self._direct.fetch(start, stop) if start < stop else None
        if fetched is None:
            return None

        def decode(buffers: Buffers) -> np.ndarray:
            values = fetched(buffers)
            return self._read(region) if values is None else values[:, *region[1:]]

        return decode

    def fetch(self, region: tuple[slice | int, ...]) -> Decode:
        if (decode := self._fetch_directly(region)) is not None:
            return decode
        values = self._read(region)
        return lambda _buffers: values

    def __getitem__(self, region: tuple[slice | int, ...]) -> np.ndarray:
        try:
            values = self.fetch(region)(Buffers())
        except StoreError:
            self.confirm()  # What looks like damage may be a replacement.
            raise
        self.confirm()
        # A few values must not keep their whole chunk in memory.
        return values.copy() if 2 * values.size < getattr(values.base, "size", 0) else values
