"""One writer at a time for each output, on a disk or in object storage.

A writer leaves a claim in the folder ``NAME.daskwfcm-lock``, and then lists that folder. It goes
ahead only if it finds no other living writer's claim. Of two writers, the one that lists last
sees the other.

A claim is named after its process. Whether that process lives is looked up if it is on this
machine. A writer elsewhere shows that it lives by rewriting its claim. One that is wrongly taken
for dead does no harm, as ``fencing`` explains.
"""

import copy
import hashlib
import logging
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import psutil

from daskwfcm.errors import InputError, StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.fencing import Lock, LostLockError, lock_for
from daskwfcm.fs.location import Location

logger = logging.getLogger("daskwfcm")
_FOLDER = ".daskwfcm-lock"
# A writer rewrites its claim after this many seconds, which is negligible beside its chunks.
_HEARTBEAT = 5.0
# A writer on another machine is taken for dead after this many seconds without a heartbeat.
_SILENCE = 60.0
# Two writers that see each other both step back, for a random share of this many seconds.
_STEP_BACK = 0.2
_CLAIM = re.compile(r"(?P<machine>[0-9a-f]{12})-(?P<pid>\d+)-(?P<born>\d+)-[0-9a-f]{12}")
# A dead writer's tasks may add files to its folder while that is being removed, but not for long.
_SWEEPS = 100
# These are the claims that this process has made and not given up.
_active: set[str] = set()


def _machine() -> str:
    """This is the same for processes that can see each other, so it differs by container."""
    parts = [socket.gethostname(), os.path.expanduser("~")]
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        parts += [boot.read(), os.readlink("/proc/self/ns/pid"), str(os.getuid())]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _born(process: psutil.Process) -> int:
    """The second since the boot in which it started tells it from a later one with its number."""
    return max(0, round(process.create_time() - psutil.boot_time()))


def _lives(folder: Location, claim: re.Match[str]) -> bool:
    name, pid = claim.string, int(claim["pid"])
    if claim["machine"] == _machine():
        if pid == os.getpid():
            return claim[0] in _active
        try:
            process = psutil.Process(pid)
            same = abs(_born(process) - int(claim["born"])) <= 1
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    logger.warning("Waiting up to %g s for a sign of life from the writer in %s", _SILENCE, folder)
    first, deadline = operations.read(folder, name), time.monotonic() + _SILENCE
    while first is not None and time.monotonic() < deadline:
        time.sleep(_HEARTBEAT / 5)
        if operations.read(folder, name) != first:
            return True
    return False


def _entries(folder: Location) -> list[re.Match[str]]:
    """The claims, and all that is named after one."""
    return list(filter(None, map(_CLAIM.match, operations.contents(folder))))


def _remove(folder: Location, entries: list[re.Match[str]]) -> None:
    """Remove all that some writers have in the folder, their claims first."""
    writers = {entry[0] for entry in entries}
    for _ in range(_SWEEPS):
        names = sorted((entry.string for entry in entries if entry[0] in writers), key=len)
        operations.delete(folder, (name for name in names if not name.endswith("/")))
        if not (folders := [name for name in names if name.endswith("/")]):
            return
        operations.delete_folders(folder, folders)
        entries = _entries(folder)
    raise OSError(f"Cannot empty {folder}")


def _withdraw(lock: Lock) -> None:
    operations.delete(lock.folder, [lock.name])
    _remove(lock.folder, [entry for entry in _entries(lock.folder) if entry[0] == lock.name])


def _rival(lock: Lock, entries: list[re.Match[str]]) -> str | None:
    """The claim of another living writer."""
    claims = (entry for entry in entries if entry[0] == entry.string and lock.is_claim(entry[0]))
    return next((claim[0] for claim in claims if _lives(lock.folder, claim)), None)


def _acquire(wanted: Lock) -> Lock:
    def others() -> list[re.Match[str]]:
        return [entry for entry in _entries(wanted.folder) if entry[0] != wanted.name]

    lapses = 0
    while True:
        try:
            lock = wanted.stake()
        except FileNotFoundError:  # Another writer may have removed the folder just now.
            if (lapses := lapses + 1) == _SWEEPS or wanted.folder.fs.async_impl:
                raise
            continue
        if _rival(lock, found := others()) is None and lock.held():
            _remove(lock.folder, found)
            return lock
        _withdraw(lock)
        time.sleep(_STEP_BACK * random.SystemRandom().random())
        if rival := _rival(lock, others()):
            raise StoreError(
                f"Another writer (process {rival.split('-')[1]}) is writing {lock.output}. "
                f"Run this again when it has ended. If it hangs, stop it, or remove {lock.folder}."
            )


def _beat(lock: Lock, finished: threading.Event) -> None:
    lock = replace(lock, folder=copy.copy(lock.folder))  # The copy has a connection of its own.
    while not finished.wait(_HEARTBEAT):
        with suppress(OSError, InputError, LostLockError):
            lock.renew()


def new_lock(output: Location) -> Lock:
    """A lock that is not held. The next writer removes any file that is named after it."""
    name = f"{_machine()}-{os.getpid()}-{_born(psutil.Process())}-{uuid.uuid4().hex[:12]}"
    return lock_for(output, output.extended(_FOLDER), name)


@contextmanager
def locked(output: Location) -> Iterator[Lock]:
    """Be the only writer of ``output``, or raise."""
    lock, finished, heart = new_lock(output), threading.Event(), None
    _active.add(lock.name)
    try:
        lock = _acquire(lock)
        heart = threading.Thread(target=_beat, args=(lock, finished), daemon=True)
        heart.start()
        yield lock
    finally:
        finished.set()
        if heart is not None and heart.is_alive():
            heart.join()
        _active.discard(lock.name)
        with suppress(OSError):  # The next writer removes a claim that stays behind.
            _withdraw(lock)
            operations.delete_folders(lock.folder, [""])
