"""Put a finished store in place, so that no reader ever sees half of one.

A store is whole when it has its root ``zarr.json``, which is written last. A folder that is being
written holds a marker, which tells a later writer that the folder is ours to remove.

Replacing a store takes several steps. Between them, a whole store waits beside the target as
the *spare*: the old one on a disk, where folders are renamed, and the new one in object storage,
where files are copied. Readers fall back on the spare, and the next writer finishes the job.
"""

import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from daskwfcm.errors import ClusterError, InputError, StoreError
from daskwfcm.storage.location import Location

FORMAT = 1
KIND, VERSION, ARRAYS = "daskwfcm_kind", "daskwfcm_format", "daskwfcm_arrays"
COORDINATES = "daskwfcm_coordinates"
ROOT, MARKER = "zarr.json", ".daskwfcm-unfinished"
_SPARE, _DRAFT = ".daskwfcm-spare", ".daskwfcm-draft-"


def readable(location: Location) -> Location:
    """The location itself, or its spare if a replacement was cut short."""
    if location.given is not None or location.exists(ROOT):
        return location
    spare = location.extended(_SPARE)
    if spare.exists(ROOT) and (not location.exists() or location.exists(MARKER)):
        return spare
    if location.exists(MARKER):
        raise StoreError(
            f"{location} is unfinished: it is being written, or its writer was stopped. "
            "Wait for it, or run the command that wrote it again."
        )
    return location


def check_version(attrs: dict[str, Any], location: Location) -> None:
    version = attrs.get(VERSION, FORMAT)
    if not isinstance(version, int) or version > FORMAT:
        raise StoreError(
            f"{location} has format version {version}, from a newer daskwfcm; this one reads up "
            f"to version {FORMAT}. Upgrade daskwfcm."
        )


def _attributes(location: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(location.fs.cat_file(f"{location.path}/{ROOT}"))["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


@contextmanager
def write_errors(location: Location) -> Iterator[None]:
    """Turn the file system's complaints into one that says what to do."""
    try:
        yield
    except (StoreError, InputError, ClusterError, FileExistsError):
        raise
    except Exception as error:
        remote = type(error).__module__.split(".")[0] in ("botocore", "aiobotocore", "aiohttp")
        if not isinstance(error, OSError) and not remote:
            raise
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "The disk is full: free some space" if full else "Check that it may be written"
        raise StoreError(
            f"Cannot write {location} ({location.explain(error)}). {remedy}, or choose another "
            "path. Anything that was there before is unchanged."
        ) from None


def check_writable(location: Location) -> None:
    """Write and remove a small file beside the location."""
    with write_errors(location):
        if location.local:
            folder = os.path.dirname(location.path)
            with suppress(FileExistsError):  # a file is in the way: the next line says so
                os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        else:
            probe = location.extended(".daskwfcm-probe")
            probe.fs.pipe_file(probe.path, b"")
            probe.fs.rm_file(probe.path)


def check_target(
    location: Location, kind: str, overwrite: bool, inputs: Iterable[Location] = ()
) -> None:
    """Raise unless a store of this kind may be written here. Call it before long work."""
    for source in inputs:
        if location.contains(source) or source.contains(location):
            raise InputError(
                f"The output {location} is the input {source}, or one lies inside the other. "
                "Choose another output path."
            )
    with write_errors(location):
        folder = Location(os.path.dirname(location.url))
        if location.local and KIND in _attributes(folder):
            raise InputError(f"{location} lies inside the store {folder}. Choose another path.")
        found = location.extended(_SPARE) if not location.exists() else location
        if found.exists():
            _check_replaceable(found, kind, overwrite)
    check_writable(location)


def _check_replaceable(location: Location, kind: str, overwrite: bool) -> None:
    entries = location.entries() if location.fs.isdir(location.path) else ["a file"]
    if not entries or (MARKER in entries and ROOT not in entries):
        return
    attrs = _attributes(location) if ROOT in entries else {}
    family = {"result": "model"}
    if KIND not in attrs:
        raise FileExistsError(
            f"{location} exists and is not a daskwfcm store, so it is never replaced. "
            "Choose another path, or remove it yourself."
        )
    check_version(attrs, location)
    if family.get(attrs[KIND], attrs[KIND]) != family.get(kind, kind):
        raise FileExistsError(
            f"{location} is a {attrs[KIND]} store, which a {kind} store never replaces. "
            "Choose another path, or remove it yourself."
        )
    if not overwrite:
        raise FileExistsError(
            f"{location} exists. Pass overwrite=True (--overwrite) to replace it, or choose "
            "another path."
        )
    foreign = sorted(set(entries) - {ROOT, MARKER, ".DS_Store", *attrs.get(ARRAYS, ())})
    if foreign:
        raise FileExistsError(
            f"{location} also holds {foreign[0]!r}, which daskwfcm did not put there. Move it "
            "out before replacing the store, or choose another path."
        )


def _mark(location: Location) -> None:
    if location.local:
        os.makedirs(location.path, exist_ok=True)
    location.fs.pipe_file(f"{location.path}/{MARKER}", b"daskwfcm is writing this store\n")


def _clear(location: Location) -> None:
    """Leave only the marker. The root goes first, so what is left never opens."""
    _mark(location)
    for name in sorted(location.entries(), key=lambda name: name != ROOT):
        path = f"{location.path}/{name}"
        if location.local and os.path.isdir(path):
            shutil.rmtree(path)
        elif name != MARKER:
            location.fs.rm(path, recursive=not location.local)


def _unmark(location: Location) -> None:
    with suppress(FileNotFoundError):
        location.fs.rm_file(f"{location.path}/{MARKER}")


def _remove(location: Location) -> None:
    if location.exists():
        _clear(location)
        _unmark(location)
        if location.local:
            os.rmdir(location.path)


def _copy_over(source: Location, target: Location) -> None:
    _clear(target)
    names = [path[len(source.path) + 1 :] for path in source.fs.find(source.path)]
    body = [name for name in names if name not in (ROOT, MARKER)]
    for batch in (body, [ROOT]):
        paths = ([f"{side.path}/{name}" for name in batch] for side in (source, target))
        source.fs.copy(*paths, on_error="raise")
    _unmark(target)


def _recover(location: Location) -> None:
    """Finish a replacement that was cut short, and remove what stopped writers left."""
    spare = location.extended(_SPARE)
    if spare.exists(ROOT) and not location.exists(ROOT):
        if location.local:
            _remove(location)
            os.rename(spare.path, location.path)
        else:
            _copy_over(spare, location)
    _remove(spare)
    if not location.exists(ROOT):
        _remove(location)
    if location.local:
        folder, name = os.path.split(location.path)
        for entry in os.listdir(folder):
            if entry.startswith(name + _DRAFT):
                with suppress(OSError):  # a stopped client's last tasks may still be writing
                    _remove(Location(os.path.join(folder, entry)))


@contextmanager
def publish(
    location: Location, kind: str, overwrite: bool, inputs: Iterable[Location] = ()
) -> Iterator[Location]:
    """Yield a marked place to write a store in; if all goes well, move it to ``location``."""
    check_target(location, kind, overwrite, inputs)
    with write_errors(location):
        _recover(location)
        spare = location.extended(_SPARE)
        if location.local:
            draft = location.extended(_DRAFT + uuid.uuid4().hex[:12])
        else:
            draft = spare if location.exists(ROOT) else location
        try:
            _mark(draft)
            yield draft
            if not draft.exists(MARKER):
                raise StoreError(f"Another writer took over {location}. Write one at a time.")
            if location.local and location.exists():
                _check_replaceable(location, kind, overwrite)  # it may have changed meanwhile
        except BaseException:
            with suppress(Exception):
                _remove(draft)
            raise
        _unmark(draft)
        if location.local:
            if location.exists():
                os.rename(location.path, spare.path)
            os.rename(draft.path, location.path)
        elif draft is spare:
            _copy_over(spare, location)
        _remove(spare)
