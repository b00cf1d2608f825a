"""Temporary folders that do not outlast a killed process for long.

Beside each folder is a file that its process keeps locked. The system ends that lock however the
process ends, so any later run can tell which folders are abandoned, even from another container.
"""

import os
import re
import shutil
import sys
import tempfile
import uuid
import weakref
from contextlib import suppress
from pathlib import Path

import dask

_LOCK = re.compile(r"daskwfcm-[0-9a-f]{32}\.lock")
_swept: set[Path] = set()


def temporary_directory() -> Path:
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()


def _remove(lock: Path, descriptor: int | None = None) -> None:
    shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
    if descriptor is not None:
        os.close(descriptor)
    with suppress(OSError):
        lock.unlink()


def _remove_own(lock: Path, descriptor: int, owner: int) -> None:
    if os.getpid() == owner:  # A forked process inherits the object, but not the folder.
        _remove(lock, descriptor)


def _lock(descriptor: int, wait: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)


def remove_abandoned(parent: Path) -> None:
    """Remove the folders of dead processes. Those that cannot be judged or removed stay."""
    _swept.add(parent)
    with suppress(OSError):
        for name in filter(_LOCK.fullmatch, os.listdir(parent)):
            with suppress(OSError), open(parent / name, "r+b", buffering=0) as file:
                _lock(file.fileno(), wait=False)
                if sys.platform == "win32":  # It cannot remove a file that is open.
                    file.close()
                _remove(parent / name)


def remove_abandoned_once() -> None:
    """Let even a run that needs no temporary folder tidy up after the run before it."""
    with suppress(OSError):  # There may be no temporary directory at all.
        if (parent := temporary_directory()) not in _swept:
            remove_abandoned(parent)


class TemporaryFolder:
    """A private folder at ``path``, which lasts as long as this object does."""

    def __init__(self) -> None:
        parent = temporary_directory()
        parent.mkdir(parents=True, exist_ok=True)
        remove_abandoned(parent)
        while True:
            lock = parent / f"daskwfcm-{uuid.uuid4().hex}.lock"
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            with suppress(OSError):  # On a disk without locks, no sweep can take one either.
                _lock(descriptor, wait=True)
            if lock.exists():  # Another process may have swept it before it was locked.
                break
            os.close(descriptor)
        self._finalizer = weakref.finalize(self, _remove_own, lock, descriptor, os.getpid())
        self.path = lock.with_suffix("")
        self.path.mkdir(0o700)

    def remove(self) -> None:
        self._finalizer()
