"""Input files: how paths, folders and globs name them, their kinds, and their unpacked content."""

import bz2
import glob
import gzip
import io
import itertools
import lzma
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any, NoReturn, TypeAlias
from urllib.parse import unquote

import pyarrow as pa
from fsspec import AbstractFileSystem

from daskwfcm.errors import InputError
from daskwfcm.fs.location import Location, with_slashes, without_disk_protocol
from daskwfcm.ingest.columns import Column, plain, several, split_alias
from daskwfcm.ingest.lake_tables import current_files
from daskwfcm.ingest.limits import RUN_BYTES
from daskwfcm.ingest.workbooks import sheet_as_csv

_SIGNS = {
    b"PAR1": "parquet",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "workbook",
}
ARRAYS = ("netcdf", "zarr")
PACKED = ("gzip", "bz2", "xz", "zstd", "zip", "workbook")
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
Path: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any] | None
_ENDING = re.compile(
    r"(\.(csv|tsv|txt|dat|rdb|parquet|jsonl?|ndjson|xls[xmb]?|ods|nc4?|cdf|zarr))?"
    r"(\.(gz|bz2|xz|zst|zip))?$",
    re.IGNORECASE,
)


def changed(what: str) -> InputError:
    return InputError(f"{what} has changed since from_table first read it. Call from_table again.")


def _raise_alone(error: InputError) -> NoReturn:
    """Raise without the error at hand, which a worker would otherwise send along, URL and all."""
    try:
        raise error from None
    finally:
        error.__context__ = None


@dataclass(frozen=True)
class File:
    name: str  # Messages show this, so it is free of credentials.
    fs: AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    # The columns that the path supplies, such as ``filename``, by their plain names.
    supplies: dict[str, str | None] = field(default_factory=dict, repr=False)
    is_store: bool = False
    sheet: str | None = None

    @property
    def local(self) -> bool:
        return "file" in self.fs.protocol

    def kind(self) -> str:
        """What the first bytes say that the file is."""
        if self.is_store:
            return "zarr"
        with self.open("text") as stream:
            head = stream.read(8)
        if head[:3] == b"BZh" and head[4:7] == b"1AY":
            return "bz2"
        kind = next((kind for sign, kind in _SIGNS.items() if head.startswith(sign)), "text")
        if kind == "zip":
            with self._opened(kind) as stream:
                members = zipfile.ZipFile(stream).namelist()
            return "workbook" if {"[Content_Types].xml", "mimetype"} & set(members) else kind
        return kind

    def size(self) -> int:
        try:
            return int(self.fs.size(self.path) or 0)
        except Exception as error:  # Each file system has errors of its own.
            _raise_alone(self._unreadable(error))

    def supplied(self, selector: Column) -> str | None:
        """The key in ``supplies`` that a selector names, if it names one."""
        name = plain(split_alias(selector)[1])
        return name if name in self.supplies else None

    @contextmanager
    def open(self, kind: str, start: int = 0) -> Iterator[IO[bytes]]:
        """The file's content, unpacked, from byte ``start`` on. A sheet comes as CSV."""
        with self._opened(kind) as stream, ExitStack() as stack:
            if kind in PACKED:
                stream = stack.enter_context(self._unpacked(stream, kind))
                while start > 0 and (skipped := len(stream.read(min(start, RUN_BYTES)))):
                    start -= skipped
            elif start:
                stream.seek(start)
            yield stream

    @contextmanager
    def _opened(self, kind: str) -> Iterator[IO[bytes]]:
        """The stored bytes. A file system's own messages may hold credentials, so none passes."""
        try:
            self.fs.invalidate_cache(self.path)
            stream = self.fs.open(self.path, "rb")
        except Exception as error:  # Each file system has errors of its own.
            _raise_alone(self._unreadable(error))
        try:
            with stream:
                yield stream
        except (InputError, MemoryError, ImportError):
            raise
        except Exception as error:
            if "range requests" in str(error):
                raise InputError(
                    f"The server of {self.name} cannot send parts of a file. Download it first."
                ) from None
            if kind in PACKED and isinstance(error, _DAMAGE) and not getattr(error, "errno", None):
                _raise_alone(self.damaged(kind, error))
            if self.local:
                raise
            _raise_alone(self._unreadable(error))

    def damaged(self, kind: str, error: Exception) -> InputError:
        return InputError(
            f"{self.name} is a damaged or unfinished {kind} file "
            f"({error if self.local else type(error).__name__}). Copy it again, or leave it out."
        )

    def _unreadable(self, error: Exception) -> InputError:
        status = getattr(error, "status", None)
        cause = type(error).__name__ + (f", status {status}" if isinstance(status, int) else "")
        return InputError(
            f"Cannot read {self.name} ({cause}). Check that it can be read, also by every worker "
            "of the cluster, and try again."
        )

    def _unpacked(self, stream: IO[bytes], kind: str) -> IO[bytes]:
        if kind == "workbook":
            return io.BytesIO(sheet_as_csv(stream, self.sheet or "", self.name))
        if kind == "zstd":
            return pa.CompressedInputStream(stream, "zstd")
        if kind != "zip":
            return {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(stream)
        archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if not is_hidden(name) and name[-1] != "/"]
        if len(members) != 1:
            raise InputError(f"{self.name} holds {len(members)} files, not one. Unpack it first.")
        return archive.open(members[0])


def is_hidden(relative: str) -> bool:
    return any(part[:1] in "._" and "=" not in part for part in relative.split("/") if part)


Paths: TypeAlias = Path | Sequence[Path] | Sequence[File]


def is_paths(source: object) -> bool:
    """Whether an argument is a path, or a list of them, and not data."""
    holds_data = hasattr(source, "dims") or hasattr(source, "columns") or isinstance(source, dict)
    paths = () if holds_data or getattr(source, "ndim", 1) != 1 else several(source)
    return bool(paths) and all(isinstance(path, str | os.PathLike | File) for path in paths)


def _is_folder(fs: AbstractFileSystem, path: str) -> bool:
    # A web server calls every address a folder, and is searched for links to prove it.
    return bool(fs.isdir(path)) if "http" not in fs.protocol else ".zarr" in path


def _is_zarr(fs: AbstractFileSystem, path: str) -> bool:
    return any(fs.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup"))


def _absolute(source: Path) -> str:
    """A local path with its links left as they are, since their names may name the objects."""
    path = os.path.expanduser(without_disk_protocol(os.fspath(source)))
    if ".." in with_slashes(path).split("/"):
        path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return with_slashes(os.path.abspath(path))


def _matching(fs: AbstractFileSystem, typed: str, local: bool) -> list[str]:
    """Expand a glob. The folders in it that exist, the working folder among them, are names."""
    if fs.exists(typed):
        return [typed]
    if not glob.has_magic(typed.split("?")[0] if "http" in fs.protocol else typed):
        return []
    folder = posixpath.dirname(typed)
    while glob.has_magic(folder) and not fs.exists(folder):
        folder = posixpath.dirname(folder)
    pattern = glob.escape(folder) + typed[len(folder) :]
    if local:
        return sorted(map(with_slashes, glob.glob(pattern, recursive=True, include_hidden=True)))
    return sorted(fs.glob(pattern))


def _expand(fs: AbstractFileSystem, typed: str, local: bool) -> list[tuple[str, bool]]:
    """The path of each file or store, and whether it is a store."""
    fs.invalidate_cache()
    members = []
    for path in _matching(fs, typed, local):
        folder = _is_folder(fs, path)
        if folder and not _is_zarr(fs, path):
            below = sorted(fs.find(path + "/" if local else path))
            members += [(p, False) for p in below if not is_hidden(p.removeprefix(path))]
        else:
            members.append((path, folder))
    return members


def _common_depth(folders: set[tuple[str, ...]]) -> int:
    """How many folders from the top all the paths share."""
    alike = [len(set(names)) == 1 for names in zip(*folders, strict=False)]
    return [*alike, False].index(False)


def _with_supplied_columns(files: list[File]) -> list[File]:
    """Give each file the columns that its path supplies.

    Files of one name in different folders get as much of their path as tells them apart.
    """
    paths = [_ENDING.sub("", file.path if file.local else file.name, count=1) for file in files]
    namesakes: dict[str, set[tuple[str, ...]]] = {}
    for path in paths:
        namesakes.setdefault(posixpath.basename(path), set()).add(tuple(path.split("/")[:-1]))
    shared = {name: _common_depth(folders) for name, folders in namesakes.items()}
    named = []
    for file, path in zip(files, paths, strict=True):
        *folders, name = path.split("/")
        supplies: dict[str, str | None] = {
            "filename": "/".join([*folders[shared[name] :], name]),
            "basename": name,
            "folder": folders[-1] if folders else None,
        }
        for key, _, value in (folder.partition("=") for folder in folders if "=" in folder):
            supplies[plain(key)] = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        named.append(replace(file, supplies=supplies))
    return named


def find_files(sources: Paths, storage_options: StorageOptions) -> list[File]:
    """Every file once. A folder stands for the files below it, unless it is a zarr store."""
    given: Sequence[Any] = several(sources)
    if all(isinstance(source, File) for source in given):
        return list(given)
    found: dict[tuple[object, str], File] = {}
    for source in given:
        location = Location(source, storage_options)
        fs, typed = location.fs, _absolute(source) if location.local else location.path
        try:
            members = _expand(fs, typed, location.local)
        except Exception as error:  # Each file system has errors of its own.
            raise InputError(
                f"Cannot list {location} ({location.explain(error)}). "
                "Check the path, your access to it, and --storage-options (storage_options=)."
            ) from None
        if not members:
            raise InputError(f"No file is found at {location}. Check the path.")
        for path, is_store in members:
            if location.local:
                name = path if os.path.isabs(source) else os.path.relpath(path)
            else:
                name = str(location if path == typed else Location(fs.unstrip_protocol(path)))
            place = os.path.realpath(path) if location.local else path
            found.setdefault((fs.protocol, place), File(name, fs, path, is_store=is_store))
    files = list(found.values())
    if len(files) > 1 or files[0].path != typed:  # One file that is named is read as it is.
        current = current_files([(file.fs, file.path, file.name) for file in files])
        files = list(itertools.compress(files, current))
    return _with_supplied_columns(files)
