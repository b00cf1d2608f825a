"""How the holder of a lock changes files, so that nothing lands once another writer has begun.

To check the lock and then write is not enough, since any time may pass between the two. A request
can be held up in the network, and a process can be stopped or cut off. So the change itself fails:

- With renames, each change goes through the writer's own folder, which the next writer removes.
- With conditions, each change names the version of the file that it saw while it held the lock.
"""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from daskwfcm.errors import StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.conditions import SERVERS, Server
from daskwfcm.fs.location import Location, RequestError

# On these a rename replaces a file in one step. On the others it may first have to be deleted.
_ATOMIC_RENAMES = {"LocalFileSystem", "SFTPFileSystem"}
_OTHER_RENAMES = {"SMBFileSystem", "HadoopFileSystem", "WebHDFS", "FTPFileSystem"}
# The store is a mounted disk of its own, or the disk has no room even for a name.
_NO_RENAME = (errno.EXDEV, errno.ENOSPC, errno.EDQUOT)
_CONFLICT, _UNSUPPORTED = (404, 409, 412), (400, 405, 501)
# Each conflict means that a late request has landed, and few are under way for any one file.
_ATTEMPTS = 8
# The lock is checked once for this many files.
_BATCH = 1024
_BLANKS = bytes.maketrans(b"01", b" \t")
_BLANK_BITS = 64


class LostLockError(StoreError):
    """The claim is gone, or this process cannot see it."""


def _token() -> bytes:
    return uuid.uuid4().hex.encode()


def is_signed(text: bytes) -> bool:
    """Whether JSON ends in the blanks that ``write_json`` gives it in object storage."""
    return len(text) - len(text.rstrip(b" \t")) == _BLANK_BITS


@dataclass(frozen=True)
class Lock:
    """One writer's claim on an output. Tasks carry it, and make all their changes through it.

    This kind is for storage with neither renames nor conditions. It can only check first.
    """

    output: Location
    folder: Location
    name: str

    is_conditional = False

    @property
    def stops_late_writes(self) -> bool:
        return "MemoryFileSystem" in self.output.kinds  # No request is under way there.

    def stake(self) -> "Lock":
        """Leave the claim. The lock that is returned suits what the storage turned out to do."""
        operations.write(self.folder, self.name, _token())
        return self

    def renew(self) -> None:
        self.confirm()
        operations.write(self.folder, self.name, _token())

    def is_claim(self, name: str) -> bool:
        return self.folder.exists(name)

    def held(self) -> bool:
        return self.is_claim(self.name)

    def confirm(self) -> None:
        if not self.held():
            raise LostLockError(f"Another writer took over {self.output}. Write one at a time.")

    def write(self, place: Location, name: str, content: bytes, is_new: bool = False) -> None:  # noqa: ARG002
        """``is_new`` saves a request where there is probably no such file yet."""
        self.confirm()
        operations.write(place, name, content)

    def write_json(self, place: Location, name: str, text: bytes) -> None:
        self.write(place, name, text)

    def cancel_writes(self, place: Location, name: str) -> None:
        """Make sure that no earlier write of this JSON file can still land."""

    def copy(self, source: Location, target: Location, names: Iterable[str]) -> None:
        """Through this process, since a server's own copy may go on after it has answered."""

        def copy_one(name: str) -> None:
            self.write(target, name, source.request(lambda: source.fs.cat_file(source.file(name))))

        operations.each_file(source, copy_one, names, operations.CHUNKS_AT_ONCE)

    def delete(self, place: Location, names: Iterable[str]) -> None:
        waiting = iter(names)
        while batch := list(islice(waiting, _BATCH)):
            self.confirm()
            operations.delete(place, batch)

    def new_draft(self) -> Location:
        """A name for a file that no other writer uses, and that goes when the lock does."""
        return self.folder.extended(f"/{self.name}.{uuid.uuid4().hex[:12]}")

    def put_in_place(self, draft: Location) -> None:
        """Make a draft of any size the output."""

        def stream() -> None:
            fs = draft.fs
            with fs.open(draft.path, "rb") as source, fs.open(self.output.path, "wb") as target:
                shutil.copyfileobj(source, target)

        self.confirm()
        draft.request(stream)


@dataclass(frozen=True)
class RenamingLock(Lock):
    """Only ``stake`` makes the writer's own folder, so that nothing works once it is removed."""

    @property
    def stops_late_writes(self) -> bool:
        return bool(self.output.kinds & _ATOMIC_RENAMES)

    @property
    def _own(self) -> str:
        return self.folder.file(f"{self.name}.files")

    def _new_path(self) -> str:
        return f"{self._own}/{uuid.uuid4().hex[:12]}"

    def new_draft(self) -> Location:
        return self.folder.extended(self._new_path().removeprefix(self.folder.path))

    def stake(self) -> "Lock":
        self.folder.request(lambda: self.folder.fs.makedirs(self._own, exist_ok=True))
        if self.output.local and os.path.isdir(self.output.path):
            # New files take their group and their access lists from the folder they are made in.
            operations.copy_permissions(self.output.path, self._own)
            with suppress(OSError):
                os.chmod(self._own, os.stat(self._own).st_mode | stat.S_IRWXU)
        if not self.stops_late_writes:
            return super().stake()
        self._rename(self._staged(self.folder, self.name, _token()), self.folder.file(self.name))
        return self

    def renew(self) -> None:
        if self.stops_late_writes:
            self.write(self.folder, self.name, _token())
        else:  # The claim must never be absent, even for a moment.
            super().renew()

    def _staged(self, place: Location, name: str, content: bytes) -> str:
        path = self._new_path()
        if place.local:
            with open(path, "xb") as file:
                operations.copy_permissions(place.file(name), path)
                file.write(content)
        else:
            self.folder.request(lambda: self.folder.fs.pipe_file(path, content))
        return path

    def _rename(self, source: str, path: str) -> None:
        fs = self.folder.fs

        def rename() -> None:
            if "LocalFileSystem" in self.folder.kinds:
                return os.replace(source, path)
            if not self.stops_late_writes and fs.exists(source) and fs.exists(path):
                fs.rm_file(path)
            type(fs).mv(fs, source, path)  # Each of these has its own, which takes no pattern.

        self.folder.request(rename)

    def write(self, place: Location, name: str, content: bytes, is_new: bool = False) -> None:
        path = place.file(name)
        try:
            staged = self._staged(place, name, content)
            self.confirm()
            try:
                self._rename(staged, path)
            except (FileNotFoundError, RequestError):  # Servers word a lacking folder in many ways.
                self.confirm()
                with suppress(RequestError):  # Another task may be making it too.
                    place.request(lambda: place.fs.makedirs(path.rpartition("/")[0], exist_ok=True))
                self._rename(staged, path)
        except OSError as error:
            self.confirm()
            if error.errno != errno.EXDEV:
                raise
            operations.delete(self.folder, [staged.removeprefix(f"{self.folder.path}/")])
            super().write(place, name, content, is_new)  # The store is a mounted disk of its own.

    def delete(self, place: Location, names: Iterable[str]) -> None:
        for name in names:
            path = self._new_path()
            try:
                self._rename(place.file(name), path)
            except FileNotFoundError:
                self.confirm()
            except OSError as error:
                if place.local and error.errno not in _NO_RENAME:
                    raise
                super().delete(place, [name])
            else:
                operations.delete(self.folder, [path.removeprefix(f"{self.folder.path}/")])

    def put_in_place(self, draft: Location) -> None:
        self.confirm()
        self._rename(draft.path, self.output.path)


@dataclass(frozen=True)
class ConditionalLock(Lock):
    """A late request can still create a file that is absent. So an empty claim counts for nothing.

    S3's versions follow from the content, so no file that matters gets the same content twice.
    """

    stale: str | None = None  # The claim had this version once, and no file has it now.

    is_conditional = True

    @property
    def stops_late_writes(self) -> bool:
        return True

    @property
    def _server(self) -> Server:
        return next(SERVERS[kind] for kind in self.folder.kinds if kind in SERVERS)(self.folder.fs)

    def _version(self, place: Location, name: str) -> str | None:
        return (place.info(name) or {}).get(self._server.version_field)

    def _met(self, call: Callable[[Server], None]) -> bool:
        """Make a request, and say whether its condition was met."""
        try:
            self.folder.request(lambda: call(self._server))
        except RequestError as error:
            if error.status in _CONFLICT:
                return False
            raise
        return True

    def _until_met(
        self, place: Location, name: str, version: str | None, attempt: Callable[[str | None], bool]
    ) -> None:
        """The lock must have been confirmed since ``version`` was seen."""
        for _ in range(_ATTEMPTS):
            if attempt(version):
                return
            version = self._version(place, name)
            self.confirm()
        raise OSError(f"The server refused {_ATTEMPTS} times to change {name or place}")

    def _put(self, place: Location, name: str, content: bytes, version: str | None) -> bool:
        return self._met(lambda server: server.put(place.file(name), content, version))

    def stake(self) -> "Lock":
        try:
            self._put(self.folder, self.name, b"", None)
            if (stale := self._version(self.folder, self.name)) is not None:
                self._put(self.folder, self.name, _token(), stale)
                if not self._put(self.folder, self.name, b"", stale):
                    return replace(self, stale=stale)
        except RequestError as error:
            if error.status not in _UNSUPPORTED:
                raise
        return Lock(self.output, self.folder, self.name).stake()

    def renew(self) -> None:
        self.write(self.folder, self.name, _token())

    def is_claim(self, name: str) -> bool:
        return bool((self.folder.info(name) or {}).get("size"))

    def write(self, place: Location, name: str, content: bytes, is_new: bool = False) -> None:
        version = None if is_new else self._version(place, name)
        self.confirm()
        self._until_met(place, name, version, lambda seen: self._put(place, name, content, seen))

    @staticmethod
    def _signed(text: bytes) -> bytes:
        bits = f"{int.from_bytes(os.urandom(_BLANK_BITS // 8)):0{_BLANK_BITS}b}"
        return text.rstrip() + bits.encode().translate(_BLANKS)

    def write_json(self, place: Location, name: str, text: bytes) -> None:
        self.write(place, name, self._signed(text))

    def cancel_writes(self, place: Location, name: str) -> None:
        def sign_anew(version: str | None) -> bool:
            text = None if version is None else operations.read(place, name)
            return text is None or self._put(place, name, self._signed(text), version)

        self._change_each(place, [name], lambda _, version: sign_anew(version))

    def _change_each(
        self, place: Location, names: Iterable[str], attempt: Callable[[str, str | None], bool]
    ) -> None:
        versions: dict[str, str | None] = {}

        def look(name: str) -> None:
            versions[name] = self._version(place, name)

        def change(name: str) -> None:
            self._until_met(place, name, versions.pop(name), lambda seen: attempt(name, seen))

        waiting = iter(names)
        while batch := list(islice(waiting, _BATCH)):
            operations.each_file(place, look, batch)
            self.confirm()
            operations.each_file(place, change, batch)

    def _copies_on_condition(self) -> bool:
        claim, probe = self.folder.file(self.name), self.new_draft().path
        with suppress(RequestError):
            return not self._met(lambda server: server.copy(claim, probe, self.stale))
        return False

    def copy(self, source: Location, target: Location, names: Iterable[str]) -> None:
        def attempt(name: str, seen: str | None) -> bool:
            return self._met(lambda server: server.copy(source.file(name), target.file(name), seen))

        if self._copies_on_condition():
            self._change_each(target, names, attempt)
        else:
            super().copy(source, target, names)

    def delete(self, place: Location, names: Iterable[str]) -> None:
        def attempt(name: str, seen: str | None) -> bool:
            try:
                return not seen or self._met(lambda server: server.delete(place.file(name), seen))
            except RequestError as error:
                if error.status not in _UNSUPPORTED:
                    raise
            operations.delete(place, [name])
            return True

        self._change_each(place, names, attempt)

    def put_in_place(self, draft: Location) -> None:
        """A late copy finds no source either, since no draft's name is used twice."""

        def attempt(_: str, seen: str | None) -> bool:
            return self._met(lambda s: s.copy_of_any_size(draft.path, self.output.path, seen))

        self._change_each(self.output, [""], attempt)


def lock_for(output: Location, folder: Location, name: str) -> Lock:
    if output.kinds & SERVERS.keys():
        return ConditionalLock(output, folder, name)
    renames = output.kinds & (_ATOMIC_RENAMES | _OTHER_RENAMES)
    return (RenamingLock if renames else Lock)(output, folder, name)
