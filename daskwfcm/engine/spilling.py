"""The shuffle without a cluster: each sender writes one file, and each part reads its share of all.

Dask's own shuffle on disk takes about 2 ms for each pair of a sender and a part, holds 2 GB in
memory, and keeps its files until Python exits.
"""

import atexit
import pickle
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from daskwfcm.engine.temporary import TemporaryFolder, remove_abandoned, temporary_directory

# The spills of a process share a folder, since each folder keeps a file open.
_folders: "weakref.WeakValueDictionary[Path, TemporaryFolder]" = weakref.WeakValueDictionary()


class Spill:
    """The parcels of one sender, in a temporary file that lasts as long as this object does."""

    def __init__(self, path: Path, starts: np.ndarray, folder: TemporaryFolder | None) -> None:
        self.path = path
        self.starts = starts  # This is where each part's parcel starts, or -1 if it has none.
        self._folder = folder
        weakref.finalize(self, path.unlink, missing_ok=True)

    @classmethod
    def of(cls, parcels: Mapping[int, object], n_parts: int) -> "Spill":
        parent = temporary_directory()
        try:
            folder = _folders[parent] = _folders.get(parent) or TemporaryFolder()
            if not folder.path.exists():  # A system may clear out old temporary files.
                folder = _folders[parent] = TemporaryFolder()
            spill = cls(folder.path / uuid.uuid4().hex, np.full(n_parts, -1), folder)
            with spill.path.open("xb") as stream:
                for part, parcel in parcels.items():
                    spill.starts[part] = stream.tell()
                    pickle.dump(parcel, stream, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Rows cannot be regrouped in {parent} ({error.strerror}). Make room there, or "
                "name another folder in Dask's temporary-directory (DASK_TEMPORARY_DIRECTORY).",
            ) from None
        return spill

    def parcel(self, part: int) -> object:
        with self.path.open("rb") as stream:
            stream.seek(self.starts[part])
            return pickle.load(stream)

    def __reduce__(self) -> tuple[Callable[..., "Spill"], tuple[object, ...]]:
        _SHARED[self.path] = self
        return _shared, (self.path, self.starts)


# No process knows when others are done with a file, so a shared one stays until Python exits.
_SHARED: dict[Path, Spill] = {}


def _shared(path: Path, starts: np.ndarray) -> Spill:
    if path not in _SHARED:
        if not _SHARED:  # The processes of a pool end without removing their folders.
            atexit.register(remove_abandoned, path.parents[1])
        _SHARED[path] = Spill(path, starts, None)
    return _SHARED[path]


def collect(spills: Sequence[Spill], part: int) -> list[object]:
    return [spill.parcel(part) for spill in spills if spill.starts[part] >= 0]
