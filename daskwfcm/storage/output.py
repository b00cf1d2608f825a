"""Create a store or append to it: the one way in which objects reach a store."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import xarray as xr

from daskwfcm.data.dimensions import OBJECT
from daskwfcm.errors import InputError, StoreError
from daskwfcm.fs.atomic_file import check_writable, write_errors
from daskwfcm.fs.fencing import Lock
from daskwfcm.fs.location import Location
from daskwfcm.fs.lock import new_lock
from daskwfcm.storage.append import Continuation, Growth, append_objects
from daskwfcm.storage.commit import check_apart, check_not_read_only, check_target, tidied
from daskwfcm.storage.stored_objects import StoredObjects, has_store
from daskwfcm.storage.write import without_multiindex, write_store


@dataclass(frozen=True)
class Output:
    """Where a store is to be written, and what becomes of one that is there."""

    location: Location
    overwrite: bool = False
    append: bool = False
    replace: bool = False
    inputs: tuple[Location, ...] = ()  # These are being read, and must come to no harm.
    progress: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "location", self.location.uncached)
        if self.append and self.overwrite:
            raise InputError(
                "--append (append=True) keeps what is stored, and --overwrite discards it. Give "
                "one. To replace only the windows of the new data, give --append --replace."
            )
        if self.replace and not self.append:
            raise InputError(
                "--replace (replace=True) replaces windows during an append. Give --append as "
                "well, or --overwrite to replace the whole store."
            )

    def grows(self) -> bool:
        """Whether there is a store to append to."""
        with write_errors(self.location):
            return self.append and has_store(self.location)

    def check(self, kind: str) -> None:
        """Raise unless a store of this kind may be written. Call it before long work."""
        if self.append:
            _require_safe_appends(new_lock(self.location))
        if not self.grows():
            try:
                return check_target(self.location, kind, self.overwrite, self.inputs)
            except FileExistsError:
                if not self.grows():  # Another job's first append may have landed just now.
                    raise
        check_apart(self.location, self.inputs)
        StoredObjects.open(self.location, kind)
        check_writable(self.location)


def _require_safe_appends(lock: Lock) -> None:
    if not lock.stops_late_writes:
        raise StoreError(
            f"Cannot append to {lock.output}: its storage offers neither conditional writes nor "
            "atomic renames, so a failed or late write could damage what is stored. Nothing was "
            "changed. Append on a disk, a mounted share, SFTP, GCS, Azure or an S3 server that "
            "honours If-Match, or write each run to a store of its own."
        )


def create_or_append(
    dataset: xr.Dataset,
    output: Output,
    kind: str,
    steps: Mapping[Hashable, int],
    continuation: Callable[[StoredObjects, xr.Dataset], Continuation],
) -> Growth:
    """Write all of ``dataset`` or nothing.

    ``steps`` has the chunk lengths of a new store. For a store that exists, ``continuation``
    checks the new objects against it while no other writer can change it.
    """
    location, progress = output.location, output.progress
    count, inputs = dataset.sizes.get(OBJECT, 0), output.inputs
    if not output.append:
        write_store(dataset, location, kind, steps, output.overwrite, progress, inputs)
        return Growth(count, 0, count)
    check_apart(location, inputs)
    _require_safe_appends(new_lock(location))
    with tidied(location) as lock:
        _require_safe_appends(lock)  # Only now has a server shown whether it heeds conditions.
        if not output.grows():
            write_store(dataset, location, kind, steps, False, progress, inputs, lock)
            return Growth(count, 0, count)
        check_not_read_only(location)
        stored = StoredObjects.open(location, kind)
        more = continuation(stored, without_multiindex(dataset)[0])
        return append_objects(stored, lock, more, output.replace, progress)
