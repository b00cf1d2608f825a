"""What new readings take from the store that they continue: its intervals and its last totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import DERIVED, ENDS
from daskwfcm.data.dimensions import OBJECT, VARIABLE
from daskwfcm.errors import InputError
from daskwfcm.fs.location import Location, Target
from daskwfcm.ingest.derived import Derived, Recipe
from daskwfcm.ingest.files import StorageOptions
from daskwfcm.storage.encoding import as_stored
from daskwfcm.storage.stored_objects import StoredObjects, has_store

After = Target | None


def _index(columns: Sequence[np.ndarray]) -> pd.MultiIndex:
    """Keys as text, since one day's ids may be numbers and the next day's not."""
    texts = (c.astype("M8[us]").view(np.int64) if c.dtype.kind == "M" else c for c in columns)
    return pd.MultiIndex.from_arrays([np.asarray(c).astype(str) for c in texts])


@dataclass(frozen=True)
class LastTotals:
    """How the totals of some stored objects ended."""

    names: Sequence[str]  # These are the store's keys, with its window last.
    index: pd.MultiIndex
    ends: np.ndarray  # This is (object, source, 3), with one more object that is all NaN.

    def of(self, keys: Mapping[str, np.ndarray]) -> np.ndarray:
        """The ends of the objects with these keys, and NaN for those that are not stored."""
        return self.ends[self.index.get_indexer(_index([keys[name] for name in self.names]))]


@dataclass(frozen=True)
class Earlier:
    """The store that the readings continue. On the first run there is none yet."""

    stored: StoredObjects | None

    @classmethod
    def open(cls, after: After, storage_options: StorageOptions) -> "Earlier | None":
        if after is None:
            return None
        location = Location(after, storage_options)
        return cls(StoredObjects.open(location, "quantiles") if has_store(location) else None)

    def _places(self, recipe: Recipe) -> dict[int, int]:
        """Where the store has a variable that was made from each total."""
        if self.stored is None or DERIVED not in self.stored.raw.arrays:
            return {}
        names = list(map(str, self.stored.whole(VARIABLE)))
        totals = (output for output in recipe.outputs if output.source in recipe.totals)
        wanted = {output.source: str(recipe.name(output)) for output in totals}
        return {source: names.index(name) for source, name in wanted.items() if name in names}

    def with_stored_intervals(self, recipe: Recipe) -> Recipe:
        """A total for which the user gave no interval takes that of the store."""
        places = self._places(recipe)
        texts = self.stored.whole(DERIVED) if self.stored and places else ()
        stored = {
            source: Derived.parse(str(texts[at])).per
            for source, at in places.items()
            if recipe.totals[source] is None
        }
        return replace(recipe, totals={**recipe.totals, **stored})

    def last_totals(
        self, recipe: Recipe, keys: Sequence[str], windows: np.ndarray
    ) -> LastTotals | None:
        """The ends of all the objects in these windows, if the store has such objects."""
        stored, places = self.stored, self._places(recipe)
        if stored is None or stored.window is None or ENDS[0] not in stored.growing:
            return None
        if not places or set(keys) != set(stored.keys):
            return None  # The append will say what differs.
        array = stored.raw.arrays[stored.window]
        try:
            counts = as_stored(xr.Variable(OBJECT, windows), array.dtype, dict(array.attrs))
        except InputError:
            return None
        rows = np.concatenate([np.arange(0), *stored.rows_in(np.asarray(counts))])
        ends = np.full((len(rows) + 1, len(recipe.sources), len(ENDS)), np.nan)
        for at, name in enumerate(ENDS):
            ends[:-1, list(places), at] = stored.take(name, rows)[:, list(places.values())]
        index = _index([stored.decoded(name, rows) for name in stored.keys])
        single = ~index.duplicated()
        return LastTotals(stored.keys, index[single], ends[np.append(single, True)])


def continues(earlier: Earlier | None) -> bool:
    """Whether a store was named, and is there already."""
    return earlier is not None and earlier.stored is not None
