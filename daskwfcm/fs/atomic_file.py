"""Write a single file so that it appears whole or not at all, or say why that failed."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from daskwfcm.errors import ClusterError, InputError, StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.location import Location, public
from daskwfcm.fs.lock import locked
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
    with write_errors(location):
        if location.local:
            operations.make_folder(os.path.dirname(location.path))
            tempfile.TemporaryFile(dir=os.path.dirname(location.path)).close()
        else:
            probe = location.extended(f".daskwfcm-probe-{uuid.uuid4().hex[:12]}")
            operations.write(probe, "", b"")
            operations.delete(probe, [""])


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
    operations.delete(draft, [""])  # A stopped writer may have left one, with any permissions.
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
    _check_outside(location, inputs)
    draft = location.extended(".daskwfcm-draft")
    with write_errors(location), locked(location) as lock:
        _check_free(location, overwrite)
        try:
            with _open_draft(draft, location) as file:
                yield file
            _check_free(location, overwrite)  # It may have changed meanwhile.
            lock.confirm()
            if location.local:
                os.replace(draft.path, location.path)
            else:
                with write_errors(location, _EITHER):
                    operations.copy(draft, location, [""])
        finally:
            with suppress(OSError):
                if lock.held():
                    operations.delete(draft, [""])


def write_file(location: Location, content: bytes) -> None:
    """Write a file, or replace one that is known to be ours."""
    if location.local:
        with publish_file(location, overwrite=True) as file:
            file.write(content)
    else:  # One request does it, and can be repeated.
        with write_errors(location, _EITHER):
            operations.write(location, "", content)
