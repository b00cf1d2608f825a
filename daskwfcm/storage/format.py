"""What a store says about itself, and the bytes of its chunks.

The *record* gives a store's kind, its format, and which write made each chunk. It is the attributes
of the empty group ``_daskwfcm``. xarray replaces the root's attributes when it appends, and carries
them into a copy, but it does neither to these.

A chunk is a Blosc frame that ends in a *seal*, and a CRC-32C of both. The seal says which write
made the chunk, for which place, and with how many rows. A Blosc decoder finds each block by its
offset, and never looks at bytes after the last one. So any zarr reader takes a sealed chunk for an
ordinary one, and ours needs no second request to check it.

A chunk that an append wrote has a *lineage* before its seal: the id of that append, and the id of
the one whose rows it kept. So the rows of an append that never committed are not taken for others.
"""

import hashlib
import json
import re
import struct
import uuid
import warnings
from bisect import bisect_left
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, VLenUTF8
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from daskwfcm import __version__
from daskwfcm.errors import StoreError
from daskwfcm.fs.location import Location

_LEVEL = 5  # docs/performance.md has the measurements behind this choice of codec.
COMPRESSORS = (BloscCodec(cname="lz4", clevel=_LEVEL, shuffle="shuffle"), Crc32cCodec())
_BLOSC = Blosc("lz4", _LEVEL, Blosc.SHUFFLE)
_MAGIC = b"daskwfcm"
_LINEAGE, _LINEAGE_MAGIC = struct.Struct("<12s12s8s"), b"appended"
_SEAL, _CRC = struct.Struct("<16sQ8s"), struct.Struct("<I")
# A frame starts with two versions, flags, the item size, and the sizes of data, blocks and frame.
_HEADER = struct.Struct("<BBBBIII")
_UNCOMPRESSED, _UNSPLIT, _CODEC_BITS = 0x02, 0x10, 0xE0
FORMAT = 3
# This lists the attributes that the root holds as JSON text, so that `to_netcdf` takes them.
AS_TEXT = "daskwfcm_json"
KIND, VERSION, ARRAYS = "daskwfcm_kind", "daskwfcm_format", "daskwfcm_arrays"
COORDINATES, WRITTEN = "daskwfcm_coordinates", "daskwfcm_written"
APPENDS = "daskwfcm_appends"
ROOT, RECORD = "zarr.json", "_daskwfcm"
# In object storage this stands in for a root that is not there yet. zarr finds no group in it.
NO_ROOT = b'{"zarr_format":3,"node_type":"daskwfcm-unfinished"}'
# A folder holds this file while its content is being changed.
MARKER = ".daskwfcm-unfinished"
# While one store replaces another, a whole one waits under the name with this ending.
SPARE = ".daskwfcm-spare"
# On a disk, a new store is written under a name with this and a writer's own id.
DRAFT = ".daskwfcm-draft-"
# The old one passes through a folder with a draft's name and this ending, to become the spare.
ASIDE = "-old"
_CHUNK_KEY = re.compile(r"([^/]+)/c((?:/\d+)*)")
Attributes = dict[str, Any]
# Each pair is the number of rows after an append, and its id. The first write has none.
Appends = tuple[tuple[int, str], ...]


class Seal(NamedTuple):
    place: bytes
    rows: int
    append: str = ""
    kept: str = ""  # This is the append that wrote the chunk before.

    @classmethod
    def of(cls, write_id: str, key: str, rows: int, append: str = "") -> "Seal":
        return cls(hashlib.sha256(f"{write_id}/{key}".encode()).digest()[:16], rows, append)

    def satisfies(self, expected: "Seal") -> bool:
        """The next append may have added rows to a chunk, but none may be lacking."""
        related = not (self.append and expected.append) or expected.append in self[2:]
        return self.place == expected.place and self.rows >= expected.rows and related

    def packed(self) -> bytes:
        lineage = _LINEAGE.pack(self.append.encode(), self.kept.encode(), _LINEAGE_MAGIC)
        return lineage * bool(self.append) + _SEAL.pack(self.place, self.rows, _MAGIC)


def _with_offsets(data: memoryview, block_size: int) -> bytes:
    """Blosc keeps small or random data bare, with no room after it. This gives it plain blocks."""
    blocks = [data[start : start + block_size] for start in range(0, len(data), block_size)]
    first = _HEADER.size + 4 * len(blocks)
    offsets = (first + index * (4 + block_size) for index in range(len(blocks)))
    sized = (part for block in blocks for part in (struct.pack("<I", len(block)), block))
    return b"".join([struct.pack(f"<{len(blocks)}I", *offsets), *sized])


def sealed_chunk(values: np.ndarray, seal: Seal) -> bytes:
    """The file for a chunk of full size."""
    if values.dtype.kind == "T":
        frame = _BLOSC.encode(VLenUTF8().encode(values.astype(object).ravel()))
    else:
        frame = _BLOSC.encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    version, codec_version, flags, item_size, size, block_size, _ = _HEADER.unpack_from(frame)
    body: bytes | memoryview = memoryview(frame)[_HEADER.size :]
    if flags & _UNCOMPRESSED:
        body, flags = _with_offsets(memoryview(body), block_size), flags & _CODEC_BITS | _UNSPLIT
    length = _HEADER.size + len(body) + len(end := seal.packed())
    header = _HEADER.pack(version, codec_version, flags, item_size, size, block_size, length)
    content = b"".join([header, body, end])
    return content + _CRC.pack(google_crc32c.value(content))


def seal_of(chunk: bytes | np.ndarray) -> Seal | None:
    """The seal in a chunk's bytes, or None if another program wrote them."""
    end = bytes(chunk[-_LINEAGE.size - _SEAL.size - _CRC.size : -_CRC.size])
    before, seal = end[: -_SEAL.size], end[-_SEAL.size :]
    if len(seal) < _SEAL.size or not seal.endswith(_MAGIC):
        return None
    has_lineage = len(before) == _LINEAGE.size and before.endswith(_LINEAGE_MAGIC)
    ids = _LINEAGE.unpack(before)[:2] if has_lineage else ()
    return Seal(*_SEAL.unpack(seal)[:2], *(id_.rstrip(b"\0").decode("latin-1") for id_ in ids))


def decode_into(chunk: np.ndarray, values: np.ndarray) -> bool:
    """Fill ``values`` from a chunk's bytes. False if they are damaged, or of another size."""
    if len(chunk) < _HEADER.size + _CRC.size:
        return False
    frame, (checksum,) = chunk[: -_CRC.size], _CRC.unpack(chunk[-_CRC.size :].data)
    size, _, length = _HEADER.unpack_from(frame.data)[-3:]
    if (size, length) != (values.nbytes, len(frame)) or google_crc32c.value(frame) != checksum:
        return False
    _BLOSC.decode(frame, values)
    return True


def flat_attributes(attrs: Attributes) -> Attributes:
    def is_flat(value: object) -> bool:
        kinds = set(map(type, value)) if isinstance(value, list | tuple) else {type(value)}
        return kinds == {str} or (bool(kinds) and kinds <= {int, float})

    texts = {name: json.dumps(value) for name, value in attrs.items() if not is_flat(value)}
    return attrs | texts | {AS_TEXT: json.dumps(list(texts))}


def nested_attributes(attrs: Attributes) -> Attributes:
    """Undo ``flat_attributes``. What another program has changed since stays as it is."""
    nested = dict(attrs)
    for name in json.loads(nested.pop(AS_TEXT, "[]")):
        with suppress(KeyError, TypeError, ValueError):
            nested[name] = json.loads(nested[name])
    return nested


def check_version(attrs: Mapping[str, object], location: Location) -> None:
    version = attrs.get(VERSION, FORMAT)
    if not isinstance(version, int) or version > FORMAT:
        raise StoreError(
            f"{location} has format version {version}, from a newer daskwfcm; this one reads up "
            f"to version {FORMAT}. Upgrade daskwfcm."
        )


def chunk_key(name: str, index: tuple[int, ...]) -> str:
    return "/".join([name, "c", *map(str, index)])


def parse_chunk_key(key: str) -> tuple[str, tuple[int, ...]] | None:
    match = _CHUNK_KEY.fullmatch(key)
    return match and (match[1], tuple(map(int, match[2].split("/")[1:])))


@dataclass(frozen=True)
class WrittenArray:
    """The part of an array that daskwfcm wrote, in which no chunk was left out."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    # Each pair is a chunk's number along the first axis, and the id of the write that owns the
    # chunks from there on. Format 1 has none.
    writes: tuple[tuple[int, str], ...] = ()
    appends: Appends = ()

    def recorded(self) -> Attributes:
        """The appends are left out, since the record has them once for all the arrays."""
        return {"shape": self.shape, "chunks": self.chunks, "writes": self.writes}

    def covers(self, index: tuple[int, ...]) -> bool:
        spans = zip(index, self.chunks, self.shape, strict=False)
        return len(index) == len(self.shape) and all(i * step < size for i, step, size in spans)

    def write_id(self, index: tuple[int, ...]) -> str | None:
        number = index[0] if index else 0
        return next((name for first, name in reversed(self.writes) if first <= number), None)

    def append_id(self, index: tuple[int, ...]) -> str:
        """The append that gave this chunk its last row."""
        if not self.appends or not self.covers(index):
            return ""
        end = min(self.shape[0], (index[0] + 1) * self.chunks[0])
        at = bisect_left(self.appends, end, key=lambda append: append[0])
        return self.appends[at][1] if at < len(self.appends) else ""

    def seal(self, name: str, index: tuple[int, ...]) -> Seal:
        rows = min(self.chunks[0], self.shape[0] - index[0] * self.chunks[0]) if index else 1
        key = chunk_key(name, index)
        return Seal.of(str(self.write_id(index)), key, rows, self.append_id(index))


def appends_after(old: Appends, rows: int, total: int, steps: Collection[int]) -> Appends:
    """Add a new id for the rows from ``rows`` on, and drop those that end no chunk any more."""
    if total == rows:
        return old
    if not old or old[-1][0] < rows:
        old = (*old, (rows, ""))
    kept = (
        append
        for (start, _), append in pairwise([(0, ""), *old])
        if any(start // step < append[0] // step for step in steps)
    )
    return (*kept, (total, uuid.uuid4().hex[:12]))


def written_arrays(record: Attributes) -> dict[str, WrittenArray]:
    grown = record.get(APPENDS, {"arrays": (), "ids": ()})
    appends = tuple(map(tuple, grown["ids"]))
    return {
        name: WrittenArray(
            tuple(a["shape"]),
            tuple(a["chunks"]),
            tuple(map(tuple, a["writes"])),
            appends if name in grown["arrays"] else (),
        )
        for name, a in record.get(WRITTEN, {}).items()
    }


def is_root(text: bytes | None) -> bool:
    return text is not None and not text.startswith(NO_ROOT)


class Metadata:
    """The ``zarr.json`` files of a store. They are made in memory, and stored in our own order."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        buffer = default_buffer_prototype().buffer
        self._files = {key: buffer.from_bytes(text) for key, text in (files or {}).items()}
        self.store = MemoryStore(self._files)

    def finish(self, attrs: Attributes, written: Mapping[str, WrittenArray]) -> dict[str, bytes]:
        """Add the root and the record, and return all the files."""
        attrs = {name: value for name, value in attrs.items() if name != APPENDS}
        attrs |= {VERSION: FORMAT, ARRAYS: sorted(written), "daskwfcm_version": __version__}
        record = attrs | {WRITTEN: {name: array.recorded() for name, array in written.items()}}
        if grown := sorted(name for name, array in written.items() if array.appends):
            record[APPENDS] = {"arrays": grown, "ids": written[grown[0]].appends}
        self._files.pop(ROOT, None)
        root = zarr.create_group(self.store, attributes=flat_attributes(attrs), zarr_format=3)
        root.create_group(RECORD, attributes=record, overwrite=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
            zarr.consolidate_metadata(self.store, zarr_format=3)
        return {key: compact(json.loads(text.to_bytes())) for key, text in self._files.items()}


def compact(document: Attributes) -> bytes:
    """Format 1 indents its JSON, so a reader of that always sees a replacement's files differ."""
    return json.dumps(document, separators=(",", ":")).encode()


def consolidated_files(root: bytes) -> dict[str, bytes]:
    """The ``zarr.json`` of each member, as the root's consolidated metadata has it."""
    members = (json.loads(root).get("consolidated_metadata") or {}).get("metadata", {})
    return {
        f"{name}/{ROOT}": compact({k: v for k, v in member.items() if k != "consolidated_metadata"})
        for name, member in members.items()
    }
