"""One writer at a time for each output, on a disk or in object storage.

A writer leaves a claim in the folder ``NAME.daskwfcm-lock``, and then lists that folder. It goes
ahead only if it finds no other living writer's claim. Of two writers, the one that lists last
sees the other, so this needs no conditional write.

A claim is named after its process. Whether that process lives is looked up if it is on this
machine. A writer elsewhere shows that it lives by rewriting its claim.
"""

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
from dataclasses import dataclass

import psutil

from daskwfcm.errors import StoreError
from daskwfcm.fs import operations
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


@dataclass(frozen=True)
class Lock:
    """One writer's claim on an output. Tasks carry it, to learn whether they may still write."""

    output: Location
    folder: Location
    name: str

    def held(self) -> bool:
        return self.folder.exists(self.name)

    def confirm(self) -> None:
        if not self.held():
            raise StoreError(f"Another writer took over {self.output}. Write one at a time.")

    def _renew(self) -> None:
        operations.write(self.folder, self.name, uuid.uuid4().hex.encode())

    def _rival(self) -> str | None:
        """The claim of another living writer. Those of dead ones are removed."""
        for claim in filter(None, map(_CLAIM.match, operations.contents(self.folder))):
            if claim[0] != self.name:
                if _lives(self.folder, claim):
                    return claim[0]
                operations.delete(self.folder, [claim.string])
        return None

    def _acquire(self) -> None:
        while True:
            try:
                self._renew()
            except FileNotFoundError:
                if not self.folder.local:
                    raise
                self._renew()  # A writer that was leaving removed the empty folder.
            if self._rival() is None and self.held():
                return
            operations.delete(self.folder, [self.name])
            time.sleep(_STEP_BACK * random.SystemRandom().random())
            if rival := self._rival():
                raise StoreError(
                    f"Another writer (process {rival.split('-')[1]}) is writing {self.output}. "
                    f"Wait for it, or choose another path. If it has stopped, remove {self.folder}."
                )

    def _beat(self, finished: threading.Event) -> None:
        while not finished.wait(_HEARTBEAT):
            with suppress(OSError):
                if self.held():
                    self._renew()


@contextmanager
def locked(output: Location) -> Iterator[Lock]:
    """Be the only writer of ``output``, or raise."""
    name = f"{_machine()}-{os.getpid()}-{_born(psutil.Process())}-{uuid.uuid4().hex[:12]}"
    lock, finished = Lock(output, output.extended(_FOLDER), name), threading.Event()
    heart = threading.Thread(target=lock._beat, args=(finished,), daemon=True)
    _active.add(name)
    try:
        lock._acquire()
        heart.start()
        yield lock
    finally:
        finished.set()
        if heart.is_alive():
            heart.join()
        _active.discard(name)
        with suppress(OSError):  # The next writer removes a claim that stays behind.
            operations.delete(lock.folder, [name])
            operations.delete_folders(lock.folder, [""])
