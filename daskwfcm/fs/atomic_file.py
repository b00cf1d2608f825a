"""Write a single file so that it appears whole or not at all, or say why that failed."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import IO

from daskwfcm.errors import ClusterError, InputError, StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.location import Location, public
from daskwfcm.fs.lock import locked, new_lock
from daskwfcm.fs.operations import copy_permissions

_UNCHANGED = "Anything that was there before is unchanged."
# These libraries raise errors of their own through an open remote file.
_REMOTE = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure", "paramiko")
# A server may do what it was asked even though its answer is lost.
_EITHER = "The file there is the old one or the new one, whole."


@contextmanager
def write_errors(location: Location, outcome: str = _UNCHANGED) -> Iterator[None]:
    """Turn the file system's complaints into one that says what to do, and what is there now."""
    try:
        yield
    except (StoreError, InputError, ClusterError, FileExistsError):
        raise
    except Exception as error:
        if not isinstance(error, OSError) and type(error).__module__.split(".")[0] not in _REMOTE:
            raise
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "The disk is full: free some space" if full else "Check that it may be written"
        raise StoreError(
            f"Cannot write {location} ({location.explain(error)}). {remedy}, or choose another "
            f"path. {outcome}"
        ) from None


def check_writable(location: Location) -> None:
    """Write and remove a small file beside the location."""
    location = location.uncached
    with write_errors(location):
        if location.local:
            operations.make_folder(os.path.dirname(location.path))
            tempfile.TemporaryFile(dir=os.path.dirname(location.path)).close()
        else:
            lock = new_lock(location)
            operations.write(lock.folder, probe := f"{lock.name}.probe", b"")
            operations.delete(lock.folder, [probe])
            operations.delete_folders(lock.folder, [""])


def suffix_of(target: str) -> str:
    """The ending of a path or a URL as it was typed, in lower case."""
    name = public(target) if "://" in target else target
    return os.path.splitext(name.rstrip("/"))[1].lower()


def _check_free(location: Location, overwrite: bool) -> None:
    info = location.info()
    if info is None:
        return
    if info["type"] != "file":
        raise FileExistsError(
            f"{location} exists and is not a file, so it is never replaced. Choose another path."
        )
    if not overwrite:
        raise FileExistsError(
            f"{location} exists. Pass --overwrite to replace it, or choose another path."
        )


def _check_outside(location: Location, inputs: Iterable[Location]) -> None:
    for source in inputs:
        if source.contains(location):
            raise InputError(
                f"The output {location} is the input {source}, or lies inside it. "
                "Choose another output path."
            )


def check_file(location: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> None:
    """Raise unless a file may be written here. Call it before long work."""
    location = location.uncached
    _check_outside(location, inputs)
    with write_errors(location):
        _check_free(location, overwrite)
    check_writable(location)


@contextmanager
def _open_draft(draft: Location, location: Location) -> Iterator[IO[bytes]]:
    if not draft.local:
        with draft.request(lambda: draft.fs.open(draft.path, "wb")) as remote:
            yield remote
        return
    with open(draft.path, "xb") as file:
        copy_permissions(location.path, draft.path)
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def publish_file(
    location: Location, overwrite: bool, inputs: Iterable[Location] = ()
) -> Iterator[IO[bytes]]:
    """Yield a draft to write in; if all goes well, move it to ``location``."""
    location = location.uncached
    _check_outside(location, inputs)
    with write_errors(location), locked(location) as lock:
        _check_free(location, overwrite)
        with _open_draft(draft := lock.new_draft(), location) as file:
            yield file
        _check_free(location, overwrite)  # It may have changed meanwhile.
        with nullcontext() if location.local else write_errors(location, _EITHER):
            lock.put_in_place(draft)


def write_file(location: Location, content: bytes) -> None:
    """Write a file, or replace one that is known to be ours."""
    location = location.uncached
    if location.local:
        with publish_file(location, overwrite=True) as file:
            file.write(content)
    else:
        with write_errors(location, _EITHER), locked(location) as lock:
            lock.write(location, "", content)
