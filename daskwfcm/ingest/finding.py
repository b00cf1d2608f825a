"""Find the files that paths, folders and globs name, and give each a name of its own."""

import glob
import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias
from urllib.parse import unquote

from fsspec import AbstractFileSystem

from daskwfcm.errors import InputError
from daskwfcm.fs.location import Location
from daskwfcm.ingest.selecting import plain, several
from daskwfcm.ingest.sources import File, is_hidden

Path: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = Path | Sequence[Path] | Sequence[File]
StorageOptions: TypeAlias = Mapping[str, Any] | None

_ENDING = re.compile(
    r"(\.(csv|tsv|txt|dat|rdb|parquet|jsonl?|ndjson|xls[xmb]?|ods|nc4?|cdf|zarr))?"
    r"(\.(gz|bz2|xz|zst|zip))?$",
    re.IGNORECASE,
)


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
    path = os.path.expanduser(os.fspath(source).removeprefix("file://"))
    if ".." in path.split(os.sep):
        return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.abspath(path)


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
        return sorted(glob.glob(pattern, recursive=True, include_hidden=True))
    return sorted(fs.glob(pattern))


def _expand(fs: AbstractFileSystem, typed: str, local: bool) -> list[tuple[str, bool]]:
    """The path of each file or store, and whether it is a store."""
    fs.invalidate_cache()
    members = []
    for path in _matching(fs, typed, local):
        folder = _is_folder(fs, path)
        if folder and not _is_zarr(fs, path):
            below = sorted(fs.find(path + "/" if local else path))
            members += [(p, False) for p in below if not is_hidden(posixpath.relpath(p, path))]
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
    return _with_supplied_columns(list(found.values()))
