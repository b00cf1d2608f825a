"""Put a finished store in place, so that no reader ever sees half of one.

A store is whole when it has its root ``zarr.json``, which is written last. A folder that is being
changed holds a marker, which tells a later writer which files are ours. No other file is deleted.

Replacing a store takes several steps. Between them, a whole store waits beside the target as
the *spare*: the old one on a disk, where folders are renamed, and the new one in object storage,
where files are copied. Readers fall back on the spare, and the next writer finishes the job.

Every change goes through the lock, so that none lands late. In object storage a late request can
still create an absent file. So there a root is never absent while a store is being written:
``NO_ROOT`` stands in for it.
"""

import errno
import json
import logging
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass

import zarr

from daskwfcm.errors import ClusterError, InputError, StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.atomic_file import check_writable, write_errors
from daskwfcm.fs.fencing import Lock, LostLockError, is_signed
from daskwfcm.fs.location import Location
from daskwfcm.fs.lock import locked
from daskwfcm.storage.chunks import CheckedStore, attributes_of, open_group
from daskwfcm.storage.format import (
    ARRAYS,
    ASIDE,
    DRAFT,
    KIND,
    MARKER,
    NO_ROOT,
    RECORD,
    ROOT,
    SPARE,
    Attributes,
    WrittenArray,
    consolidated_files,
    parse_chunk_key,
    seal_of,
)
from daskwfcm.storage.read import drafts_of, has_root, whole_spare

# This stands for any array, where a marker of format 1 does not name them. No name has a slash.
_ANY = "/"
_ARRAY_PART = re.compile(r"([^/]+)/(zarr\.json|c(/\d+)*/?)?")
# macOS leaves this in any folder that a user looks at.
_FINDER = ".DS_Store"
# A result is a model with more arrays, so either may replace the other.
_FAMILY = {"result": "model"}
logger = logging.getLogger("daskwfcm")
_WHOLE = "daskwfcm reads the old or the new store there, whole, and the next write tidies up."


def _marked_arrays(marker: bytes | None) -> set[str]:
    try:
        return set() if marker is None else set(json.loads(marker)["arrays"])
    except (ValueError, KeyError, TypeError):
        return {_ANY}


class Inventory:
    """A store owns its metadata and the chunks of its arrays' grids.

    While a folder is marked, any chunk of an array that the marker names is ours too.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        marker = operations.read(location, MARKER)
        self.marked = marker is not None
        self.unfinished = _marked_arrays(marker)
        self.attrs: Attributes = {}
        self._grids: dict[str, WrittenArray] = {}
        self.has_root = has_root(location)
        if self.has_root:
            self._read_root()

    def _read_root(self) -> None:
        try:
            group = open_group(CheckedStore(self.location))
            if group is None or KIND not in (attrs := attributes_of(group, self.location)):
                return
            for name in attrs.get(ARRAYS, ()):
                if isinstance(array := group.get(name), zarr.Array):
                    self._grids[name] = WrittenArray(array.shape, array.shards or array.chunks)
            self.attrs = attrs
        except StoreError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):  # The root is somebody else's.
            self._grids = {}

    @property
    def _listed(self) -> list[str]:
        return list(self.attrs.get(ARRAYS, ()))

    @property
    def arrays(self) -> set[str]:
        return {*self._listed, *self.unfinished}

    def in_store(self, name: str) -> bool:
        """Whether the file is part of the store as its root describes it."""
        if chunk := parse_chunk_key(name):
            return chunk[0] in self._grids and self._grids[chunk[0]].covers(chunk[1])
        folder, _, file = name.rpartition("/")
        return bool(self.attrs) and file == ROOT and folder in ("", RECORD, *self._listed)

    def _is_ours(self, name: str) -> bool:
        if name == MARKER or self.in_store(name) or operations.PARTIAL.search(name):
            return True
        if name.rpartition("/")[2] == _FINDER or (name == ROOT and not self.has_root):
            return True
        if not (part := _ARRAY_PART.fullmatch(name)):
            return False
        if self.marked and (part[1] in (RECORD, *self.unfinished) or _ANY in self.unfinished):
            return True
        if name.endswith("/"):
            return part[1] in (RECORD, *self.arrays) or self._holds_chunks(part[1])
        return not (self.has_root and self.location.local) and self._came_late(name)

    def _holds_chunks(self, array: str) -> bool:
        return not self.has_root and self.location.exists(f"{array}/c")

    def _came_late(self, name: str) -> bool:
        """A request that was still under way may have made a file after its writer tidied up."""
        with suppress(OSError):
            content = operations.read(self.location, name) or b""
            return seal_of(content) is not None if parse_chunk_key(name) else is_signed(content)
        return False

    def ours(self) -> Iterator[str]:
        """The files and folders that may be deleted."""
        return filter(self._is_ours, operations.contents(self.location))

    def foreign(self) -> Iterator[str]:
        others = (name for name in operations.contents(self.location) if not self._is_ours(name))
        return (name.rstrip("/@") for name in others)


def check_apart(location: Location, inputs: Iterable[Location]) -> None:
    """Raise if a store here would lie in an input or in another store, or around an input."""
    for source in inputs:
        if location.contains(source) or source.contains(location):
            raise InputError(
                f"The output {location} is the input {source}, or one lies inside the other. "
                "Choose another output path."
            )
    if location.local:
        folder = Location(os.path.dirname(location.url))
        with write_errors(location):
            if Inventory(folder).attrs:
                raise InputError(f"{location} lies inside the store {folder}. Choose another path.")


def check_only_ours(found: Inventory) -> None:
    if (name := next(found.foreign(), None)) is not None:
        raise FileExistsError(
            f"{found.location} also holds {name!r}, which daskwfcm did not put there. Move it "
            "out before replacing the store, or choose another path."
        )


def check_replaceable(location: Location, kind: str, overwrite: bool) -> None:
    info = location.info()
    if info is None:
        return
    found = Inventory(location)
    if not found.attrs:
        if found.marked and not found.has_root:
            check_only_ours(found)
        elif info["type"] != "directory" or next(found.foreign(), None) is not None:
            raise FileExistsError(
                f"{location} exists and is not a daskwfcm store, so it is never replaced. "
                "Choose another path, or remove it yourself."
            )
        return
    other = found.attrs[KIND]
    if _FAMILY.get(other, other) != _FAMILY.get(kind, kind):
        raise FileExistsError(
            f"{location} is a {other} store, which a {kind} store never replaces. "
            "Choose another path, or remove it yourself."
        )
    if not overwrite:
        raise FileExistsError(
            f"{location} exists. Pass overwrite=True (--overwrite) to replace it, or choose "
            "another path."
        )
    check_only_ours(found)
    check_not_read_only(location)


def check_not_read_only(location: Location) -> None:
    """Renaming would get round the protection of a store that was made read-only."""
    if location.local and not os.access(location.path, os.W_OK):
        raise PermissionError(errno.EACCES, "The store is read-only")


def check_target(
    location: Location, kind: str, overwrite: bool, inputs: Iterable[Location] = ()
) -> None:
    """Raise unless a store of this kind may be written here. Call it before long work."""
    location = location.uncached
    check_apart(location, inputs)
    with write_errors(location):
        check_replaceable(whole_spare(location) or location, kind, overwrite)
    check_writable(location)


@dataclass(frozen=True)
class Draft:
    """Where one writer puts its files."""

    place: Location
    lock: Lock
    # If the place holds a store already, that must not change before the new root is there.
    live: bool = False

    def commit(self, metadata: dict[str, bytes]) -> None:
        """Write the root, which makes all the chunks count at once."""
        if not self.live:
            _write_members(self.lock, self.place, metadata)
        with write_errors(self.lock.output, _WHOLE) if self.live else nullcontext():
            self.lock.write_json(self.place, ROOT, metadata[ROOT])


def _write_members(lock: Lock, place: Location, files: dict[str, bytes]) -> None:
    members = (name for name in files if name != ROOT)
    operations.each_file(place, lambda name: lock.write_json(place, name, files[name]), members)


def _mark(lock: Lock, place: Location, arrays: Iterable[str]) -> None:
    lock.write_json(place, MARKER, json.dumps({"arrays": sorted(arrays)}).encode())


def _unmark(lock: Lock, place: Location) -> None:
    lock.delete(place, [MARKER])


def _withdraw_root(lock: Lock, place: Location) -> None:
    if lock.is_conditional:
        lock.write_json(place, ROOT, NO_ROOT)
    elif place.exists(ROOT):
        lock.delete(place, [ROOT])


def _clear(lock: Lock, found: Inventory, kept: Inventory | None = None) -> None:
    """Delete our files but the marker and the chunks that ``kept`` also has.

    The root goes first, so that what is left never opens. The other metadata goes next, which
    tells open readers that the chunks are no longer theirs.
    """
    location, names = found.location, list(found.ours())
    arrays = found.arrays | (kept.arrays if kept else set())
    if not (found.marked and arrays <= found.unfinished):  # A full disk has no room to mark again.
        _mark(lock, location, arrays)
    files = [name for name in names if name != MARKER and not name.endswith("/")]
    if found.attrs or not found.has_root:
        _withdraw_root(lock, location)
    lock.delete(location, (name for name in files if name.endswith(f"/{ROOT}")))
    rest = (name for name in files if name.rpartition("/")[2] != ROOT)
    lock.delete(location, (name for name in rest if not (kept and kept.in_store(name))))
    operations.delete_folders(location, (name for name in names if name.endswith("/")))


def _remove(lock: Lock, location: Location) -> None:
    """Any file of a user's stays, and so does the folder around it."""
    if location.exists():
        found = Inventory(location)
        if any(found.ours()):
            _clear(lock, found)
            if lock.is_conditional and not has_root(location):
                lock.delete(location, [ROOT])
            _unmark(lock, location)
        operations.delete_folders(location, [""])


def _copy_over(lock: Lock, spare: Location) -> None:
    """The spare need not hold those chunks that stay as they are."""
    new, target = Inventory(spare), lock.output
    root = spare.request(lambda: spare.fs.cat_file(spare.file(ROOT)))
    _clear(lock, Inventory(target), kept=new)
    lock.copy(spare, target, (name for name in new.ours() if new.in_store(name) and name != ROOT))
    lock.write_json(target, ROOT, root)
    _unmark(lock, target)


def _end_passage(aside: Location, spare: Location) -> None:
    with suppress(FileNotFoundError):
        os.rename(aside.file(SPARE), spare.path)
    with suppress(FileNotFoundError):
        os.rmdir(aside.path)


def _rename_over(lock: Lock, draft: Location) -> None:
    """Each rename needs a folder of this writer's, so none works once the next has removed it."""
    target, spare, aside = lock.output, lock.output.extended(SPARE), draft.extended(ASIDE)
    try:
        _unmark(lock, draft)
        if target.exists():
            os.mkdir(aside.path)
            lock.confirm()
            os.rename(target.path, aside.file(SPARE))
            _end_passage(aside, spare)
        os.rename(draft.path, target.path)
    except OSError:
        with suppress(OSError):
            _end_passage(aside, spare)
            if lock.held() and spare.exists() and not target.exists():
                os.rename(spare.path, target.path)
            _remove(lock, draft)
        raise


def _align_members(lock: Lock) -> None:
    """Make each member's own ``zarr.json`` say what the root says of it."""
    root = operations.read(lock.output, ROOT) or b"{}"
    _write_members(lock, lock.output, consolidated_files(root))


def _settle(lock: Lock) -> None:
    """Remove what a stopped writer left in a whole store. Its root must have been made final."""
    location, found = lock.output, Inventory(lock.output)
    if found.attrs:
        names = [name for name in found.ours() if name != MARKER and not found.in_store(name)]
        lock.delete(location, (name for name in names if not name.endswith("/")))
        operations.delete_folders(location, (name for name in names if name.endswith("/")))
        _align_members(lock)
        _unmark(lock, location)


def _recover(lock: Lock) -> None:
    """Finish a replacement that was cut short, and remove what stopped writers left."""
    location, spare = lock.output, lock.output.extended(SPARE)
    for aside in drafts_of(location, ASIDE):
        _end_passage(aside, spare)
    if was_stopped := location.exists(MARKER):
        lock.cancel_writes(location, ROOT)
    if spare.exists():
        lock.cancel_writes(spare, ROOT)
        found = Inventory(spare)
        check_only_ours(found)
        if found.attrs and not has_root(location):
            if location.local and not location.exists():
                lock.confirm()
                os.rename(spare.path, location.path)
            else:
                check_only_ours(Inventory(location))
                _copy_over(lock, spare)
        _remove(lock, spare)
    if was_stopped and location.exists(MARKER):
        _settle(lock)
    for draft in drafts_of(location):
        with suppress(OSError):
            _remove(lock, draft)


@contextmanager
def tidied(location: Location) -> Iterator[Lock]:
    """Be the only writer of a store, after finishing whatever a stopped one left."""
    with write_errors(location), locked(location) as lock:
        with write_errors(location, _WHOLE):
            _recover(lock)
        yield lock


def _take_back(draft: Draft) -> None:
    place, lock, output = draft.place, draft.lock, draft.lock.output
    if not lock.held():
        return  # The files there may be the next writer's by now, and it removes ours.
    if draft.live:
        lock.cancel_writes(output, ROOT)
        _settle(lock)
        return
    if place is not output and has_root(output):
        _unmark(lock, output)
    if place is not output or place.exists(MARKER):
        _remove(lock, place)


@contextmanager
def _drafting(draft: Draft, arrays: Iterable[str]) -> Iterator[None]:
    """Mark the draft, and on any failure take back all that was written."""
    try:
        _mark(draft.lock, draft.place, arrays)
        if not draft.live:
            _withdraw_root(draft.lock, draft.place)
        yield
    except BaseException as error:
        with suppress(Exception):
            _take_back(draft)
        if isinstance(error, ClusterError):
            draft.lock.confirm()  # Tasks cannot tell a lost lock from a path that they cannot see.
        raise


@contextmanager
def _tidying(location: Location) -> Iterator[None]:
    """The new store is in place, so nothing that fails now fails the write."""
    try:
        yield
    except (OSError, LostLockError) as error:
        logger.warning("Some files are left for the next write of %s: %s", location, error)


@contextmanager
def publish(lock: Lock, kind: str, arrays: Iterable[str], overwrite: bool) -> Iterator[Draft]:
    """Yield a place to write a store in; if all goes well, move it to the lock's output."""
    location, spare = lock.output, lock.output.extended(SPARE)
    check_replaceable(location, kind, overwrite)
    is_there = has_root(location)
    if not is_there and (location.exists(MARKER) or not location.local):
        _remove(lock, location)
    if location.local:
        place = location.extended(DRAFT + uuid.uuid4().hex[:12])
        os.mkdir(place.path)
        # Private data stays private while it is being written.
        operations.copy_permissions(location.path, place.path)
    else:
        place = spare if is_there else location
    draft = Draft(place, lock)
    with _drafting(draft, arrays):
        yield draft
        if place is not location:
            check_replaceable(location, kind, overwrite)  # It may have changed meanwhile.
            if place is spare:
                # If the store may not be changed, this fails while the old one is still whole.
                lock.copy(spare, location, [MARKER])
            elif location.exists():
                operations.copy_permissions_below(location.path, place.path, ROOT)
            lock.confirm()
    with write_errors(location, _WHOLE):
        if location.local:
            _rename_over(lock, place)
        elif place is spare:
            _copy_over(lock, spare)
    with _tidying(location):
        if place is location:
            _unmark(lock, location)
        else:
            _remove(lock, spare)


@contextmanager
def amend(lock: Lock, arrays: Iterable[str], in_place: bool) -> Iterator[Draft]:
    """Yield a place for the chunks that change in a store, and for its new metadata.

    Chunks that only gain rows can be written ``in_place``, since no reader looks past the rows
    that its root gives. Any others wait in the spare until they are all there.
    """
    location = lock.output
    draft = Draft(location if in_place else location.extended(SPARE), lock, live=in_place)
    with _drafting(draft, arrays):
        if location.local and not in_place:
            operations.copy_permissions(location.path, draft.place.path)
        yield draft
    if not in_place:
        with write_errors(location, _WHOLE):
            _copy_over(lock, draft.place)
    with _tidying(location):
        if in_place:
            _align_members(lock)
            _unmark(lock, location)
        else:
            _remove(lock, draft.place)
