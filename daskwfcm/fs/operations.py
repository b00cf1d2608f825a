"""Read, write, list and delete files by their exact names.

fsspec's ``rm``, ``copy``, ``cat``, ``get`` and ``put`` take ``[1]``, ``*`` and ``?`` in any path
for a pattern, and so does zarr when it deletes. Nothing that stores data may call them.
"""

import errno
import os
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TypeVar

from daskwfcm.fs.location import Location

T = TypeVar("T")
# A local file has such a name until it is whole. zarr names its own in the same way.
PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial$")
# This many requests are in flight at once, which hides the latency of object storage.
_REQUESTS = 32
# Each chunk in flight is held in memory twice, so there are fewer of those.
CHUNKS_AT_ONCE = 8
# A thread pool is handed this many jobs at a time, so that it never holds one for every chunk.
_BATCH = 1024
_NOT_EMPTY_OR_GONE = (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT)
# Each file system calls the time of a file's last change by one of these names.
_TIMES = ("mtime", "LastModified", "Last-Modified", "last_modified", "updated", "created")
_MARKS = {"directory": "/", "link": "@"}
_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default")


def read(location: Location, name: str = "") -> bytes | None:
    try:
        return location.request(lambda: location.fs.cat_file(location.file(name)))
    except (FileNotFoundError, NotADirectoryError):
        return None


def stamp(location: Location, name: str) -> str | None:
    """A value that changes when the file is written anew, or None if there is no such file."""
    info = location.info(name)
    if info is None:
        return None
    changed = next((info[field] for field in _TIMES if field in info), None)
    return str((changed, info.get("size"), info.get("ETag"), info.get("VersionId")))


def write(location: Location, name: str, content: bytes) -> None:
    """Without a lock. On a disk and in object storage, the file appears whole or not at all."""
    path, fs = location.file(name), location.fs
    if not location.local:
        try:
            location.request(lambda: fs.pipe_file(path, content))
        except FileNotFoundError:
            if fs.async_impl:  # Object storage has no folders, so it is the bucket that is absent.
                raise
            location.request(lambda: fs.makedirs(path.rpartition("/")[0], exist_ok=True))
            location.request(lambda: fs.pipe_file(path, content))
        return
    make_folder(os.path.dirname(path))
    draft = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        with open(draft, "wb") as file:
            copy_permissions(path, draft)
            file.write(content)
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            os.remove(draft)
        raise


def make_folder(path: str) -> None:
    with suppress(FileExistsError):  # A file is in the way, as the first write there will say.
        os.makedirs(path, exist_ok=True)


def each(job: Callable[[T], None], items: Iterable[T], threads: int) -> None:
    """Do ``job`` for each item on some threads. After a failure, none of them is left running."""
    waiting = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        while batch := list(islice(waiting, _BATCH)):
            list(pool.map(job, batch) if len(batch) > 1 and threads > 1 else map(job, batch))


def each_file(
    location: Location, job: Callable[[str], None], names: Iterable[str], at_once: int = _REQUESTS
) -> None:
    each(job, names, at_once if location.fs.async_impl else 1)


def delete(location: Location, names: Iterable[str]) -> None:
    def delete_one(name: str) -> None:
        with suppress(FileNotFoundError):
            location.request(lambda: location.fs.rm_file(location.file(name)))

    each_file(location, delete_one, names)


def _walk(folder: str, prefix: str) -> Iterator[str]:
    try:
        entries = list(os.scandir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        name = prefix + entry.name
        if entry.is_dir(follow_symlinks=False):
            yield f"{name}/"
            yield from _walk(entry.path, f"{name}/")
        else:
            yield name if entry.is_file(follow_symlinks=False) else f"{name}@"


def contents(location: Location) -> Iterable[str]:
    """All that lies below a folder. As with ``ls -F``, folders end in "/" and links in "@"."""
    if location.local:
        return _walk(location.path, "")
    prefix, fs = f"{location.path}/", location.fs
    try:
        found = location.request(
            lambda: fs.find(location.path, withdirs=not fs.async_impl, detail=True)
        )
    except FileNotFoundError:
        return []
    # Some consoles make empty objects that stand for folders, and these hold nothing.
    return sorted(
        path.removeprefix(prefix) + _MARKS.get(info.get("type"), "")
        for path, info in found.items()
        if path.startswith(prefix) and not path.endswith("/")
        if not (fs.async_impl and info.get("type") == "directory")
    )


def delete_folders(location: Location, names: Iterable[str]) -> None:
    """Delete those of the folders that are empty. The name "" is the location itself."""
    if not location.fs.async_impl:
        for name in sorted(names, reverse=True):
            try:
                location.request(partial(location.fs.rmdir, location.file(name.rstrip("/"))))
            except OSError as error:
                if location.local and error.errno not in _NOT_EMPTY_OR_GONE:
                    raise


def copy_permissions(old: str, new: str) -> None:
    """Copy the mode, group, owner and access lists, as far as the user and the disk allow."""
    try:
        status = os.stat(old)
    except FileNotFoundError:
        return
    # AttributeError means that this operating system has no such call.
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, group)
    for name in _ACCESS_LISTS:
        with suppress(OSError, AttributeError):
            os.removexattr(new, name)
        with suppress(OSError, AttributeError):
            os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):  # Some mounted disks have no modes.
        os.chmod(new, stat.S_IMODE(status.st_mode))


def copy_permissions_below(old: str, new: str, usual_file: str) -> None:
    """Each entry follows its namesake in ``old``, or else ``old`` itself or its ``usual_file``."""
    for folder, folders, files in os.walk(new, topdown=False):
        for names, usual in ((files, os.path.join(old, usual_file)), (folders, old)):
            for name in names:
                path = os.path.join(folder, name)
                namesake = os.path.join(old, os.path.relpath(path, new))
                same_kind = os.path.isdir if names is folders else os.path.isfile
                copy_permissions(namesake if same_kind(namesake) else usual, path)
