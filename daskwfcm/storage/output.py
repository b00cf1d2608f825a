"""Create a store or append to it: the one way in which objects reach a store."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import xarray as xr

from daskwfcm.data.dimensions import OBJECT
from daskwfcm.errors import InputError
from daskwfcm.fs.atomic_file import check_writable, write_errors
from daskwfcm.fs.location import Location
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
        if self.grows():
            check_apart(self.location, self.inputs)
            StoredObjects.open(self.location, kind)
            check_writable(self.location)
        else:
            check_target(self.location, kind, self.overwrite, self.inputs)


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
    if not output.grows():
        write_store(dataset, location, kind, steps, output.overwrite, progress, output.inputs)
        count = dataset.sizes.get(OBJECT, 0)
        return Growth(count, 0, count)
    with tidied(location) as lock:
        check_not_read_only(location)
        stored = StoredObjects.open(location, kind)
        more = continuation(stored, without_multiindex(dataset)[0])
        return append_objects(stored, lock, more, output.replace, progress)
