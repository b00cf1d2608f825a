"""Put a finished store in place, so that no reader ever sees half of one.

A store is whole when it has its root ``zarr.json``, which is written last. A folder that is being
changed holds a marker, which tells a later writer which files are ours. No other file is deleted.

Replacing a store takes several steps. Between them, a whole store waits beside the target as
the *spare*: the old one on a disk, where folders are renamed, and the new one in object storage,
where files are copied. Readers fall back on the spare, and the next writer finishes the job.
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
from daskwfcm.fs.location import Location
from daskwfcm.fs.lock import Lock, locked
from daskwfcm.storage.chunks import CheckedStore, attributes_of, open_group
from daskwfcm.storage.format import (
    ARRAYS,
    KIND,
    MARKER,
    RECORD,
    ROOT,
    SPARE,
    Attributes,
    WrittenArray,
    consolidated_files,
    parse_chunk_key,
    seal_of,
)
from daskwfcm.storage.read import whole_spare

# This stands for any array, where a marker of format 1 does not name them. No name has a slash.
_ANY = "/"
_ARRAY_PART = re.compile(r"([^/]+)/(zarr\.json|c(/\d+)*/?)?")
# macOS leaves this in any folder that a user looks at.
_FINDER = ".DS_Store"
# A result is a model with more arrays, so either may replace the other.
_FAMILY = {"result": "model"}
logger = logging.getLogger("daskwfcm")
_DRAFT = ".daskwfcm-draft-"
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
        self.has_root = location.exists(ROOT)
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
        if name.rpartition("/")[2] == _FINDER:
            return True
        if not (part := _ARRAY_PART.fullmatch(name)):
            return False
        if self.marked and (part[1] in (RECORD, *self.unfinished) or _ANY in self.unfinished):
            return True
        if name.endswith("/"):
            return part[1] in (RECORD, *self.arrays) or self._holds_chunks(part[1])
        return not self.has_root and self._is_sealed(name)

    def _holds_chunks(self, array: str) -> bool:
        return not self.has_root and self.location.exists(f"{array}/c")

    def _is_sealed(self, name: str) -> bool:
        """A task that was still running may have written a chunk after its writer tidied up."""
        with suppress(OSError):
            if parse_chunk_key(name):
                return seal_of(operations.read(self.location, name) or b"") is not None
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
        self.lock.confirm()
        if not self.live:
            members = {name: text for name, text in metadata.items() if name != ROOT}
            operations.write_all(self.place, members)
            self.lock.confirm()
        with write_errors(self.lock.output, _WHOLE) if self.live else nullcontext():
            operations.write(self.place, ROOT, metadata[ROOT])


def _mark(location: Location, arrays: Iterable[str]) -> None:
    operations.write(location, MARKER, json.dumps({"arrays": sorted(arrays)}).encode())


def _unmark(location: Location) -> None:
    operations.delete(location, [MARKER])


def _clear(found: Inventory, kept: Inventory | None = None) -> None:
    """Delete our files but the marker and the chunks that ``kept`` also has.

    The root goes first, so that what is left never opens. The other metadata goes next, which
    tells open readers that the chunks are no longer theirs.
    """
    location, names = found.location, list(found.ours())
    arrays = found.arrays | (kept.arrays if kept else set())
    if not (found.marked and arrays <= found.unfinished):  # A full disk has no room to mark again.
        _mark(location, arrays)
    files = [name for name in names if name != MARKER and not name.endswith("/")]
    operations.delete(location, [ROOT] if ROOT in files else [])
    operations.delete(location, (name for name in files if name.endswith(f"/{ROOT}")))
    rest = (name for name in files if name.rpartition("/")[2] != ROOT)
    operations.delete(location, (name for name in rest if not (kept and kept.in_store(name))))
    operations.delete_folders(location, (name for name in names if name.endswith("/")))


def _remove(location: Location) -> None:
    """Any file of a user's stays, and so does the folder around it."""
    if location.exists():
        found = Inventory(location)
        if any(found.ours()):
            _clear(found)
            _unmark(location)
        operations.delete_folders(location, [""])


def _copy_over(spare: Location, target: Location) -> None:
    """The spare need not hold those chunks that stay as they are."""
    new = Inventory(spare)
    _clear(Inventory(target), kept=new)
    operations.copy(
        spare, target, (name for name in new.ours() if new.in_store(name) and name != ROOT)
    )
    operations.copy(spare, target, [ROOT])
    _unmark(target)


def _rename_over(draft: Location, target: Location) -> None:
    spare = target.extended(SPARE)
    try:
        _unmark(draft)
        if target.exists():
            os.rename(target.path, spare.path)
        os.rename(draft.path, target.path)
    except OSError:
        with suppress(OSError):
            if spare.exists() and not target.exists():
                os.rename(spare.path, target.path)
            _remove(draft)
        raise


def _align_members(location: Location) -> None:
    """Make each member's own ``zarr.json`` say what the root says of it."""
    operations.write_all(location, consolidated_files(operations.read(location, ROOT) or b"{}"))


def _settle(location: Location) -> None:
    """Remove what a stopped writer left in a whole store."""
    found = Inventory(location)
    if found.attrs:
        names = [name for name in found.ours() if name != MARKER and not found.in_store(name)]
        operations.delete(location, (name for name in names if not name.endswith("/")))
        operations.delete_folders(location, (name for name in names if name.endswith("/")))
        _align_members(location)
        _unmark(location)


def _recover(location: Location) -> None:
    """Finish a replacement that was cut short, and remove what stopped writers left."""
    spare = location.extended(SPARE)
    if spare.exists():
        found = Inventory(spare)
        check_only_ours(found)
        if found.attrs and not location.exists(ROOT):
            if location.local and not location.exists():
                os.rename(spare.path, location.path)
            else:
                check_only_ours(Inventory(location))
                _copy_over(spare, location)
        _remove(spare)
    if location.exists(MARKER) and location.exists(ROOT):
        _settle(location)
    if location.local:
        folder, name = os.path.split(location.path)
        drafts = re.compile(re.escape(name + _DRAFT) + "[0-9a-f]{12}")
        for entry in filter(drafts.fullmatch, os.listdir(folder)):
            with suppress(OSError):  # A stopped client's last tasks may still be writing.
                _remove(Location(os.path.join(folder, entry)))


@contextmanager
def tidied(location: Location) -> Iterator[Lock]:
    """Be the only writer of a store, after finishing whatever a stopped one left."""
    with write_errors(location), locked(location) as lock:
        with write_errors(location, _WHOLE):
            _recover(location)
        yield lock


def _take_back(draft: Draft) -> None:
    place, output = draft.place, draft.lock.output
    if not draft.lock.held():
        return  # The files there may be the next writer's by now, and it removes ours.
    if place is not output and output.exists(ROOT):
        _unmark(output)
    if draft.live:
        _settle(place)
    elif place is not output or place.exists(MARKER):
        _remove(place)


@contextmanager
def _drafting(draft: Draft, arrays: Iterable[str]) -> Iterator[None]:
    """Mark the draft, and on any failure take back all that was written."""
    try:
        _mark(draft.place, arrays)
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
    except OSError as error:
        logger.warning("Some files are left for the next write of %s: %s", location, error)


@contextmanager
def publish(
    location: Location,
    kind: str,
    arrays: Iterable[str],
    overwrite: bool,
    inputs: Iterable[Location] = (),
) -> Iterator[Draft]:
    """Yield a place to write a store in; if all goes well, move it to ``location``."""
    check_apart(location, inputs)
    with tidied(location) as lock:
        check_replaceable(location, kind, overwrite)
        spare = location.extended(SPARE)
        if not location.exists(ROOT) and (location.exists(MARKER) or not location.local):
            _remove(location)
        if location.local:
            place = location.extended(_DRAFT + uuid.uuid4().hex[:12])
            os.mkdir(place.path)
            # Private data stays private while it is being written.
            operations.copy_permissions(location.path, place.path)
        else:
            place = spare if location.exists(ROOT) else location
        draft = Draft(place, lock)
        with _drafting(draft, arrays):
            yield draft
            if place is not location:
                check_replaceable(location, kind, overwrite)  # It may have changed meanwhile.
                if place is spare:
                    # If copies are not allowed, this fails while the old store is still whole.
                    operations.copy(spare, location, [MARKER])
                elif location.exists():
                    operations.copy_permissions_below(location.path, place.path, ROOT)
                lock.confirm()
        with write_errors(location, _WHOLE):
            if location.local:
                _rename_over(place, location)
            elif place is spare:
                _copy_over(spare, location)
        with _tidying(location):
            if place is location:
                _unmark(location)
            else:
                _remove(spare)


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
            _copy_over(draft.place, location)
    with _tidying(location):
        if in_place:
            _align_members(location)
            _unmark(location)
        else:
            _remove(draft.place)
