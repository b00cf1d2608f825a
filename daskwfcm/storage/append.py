"""Add objects to a store: none twice, and none in the place of another unless that is asked for.

New objects are first brought to the form of the store, or refused if they do not continue it.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import DERIVED, ENDS, FOUND, WINDOW
from daskwfcm.data.dimensions import OBJECT, QUANTILE, VARIABLE
from daskwfcm.data.relation import RELATIVE, Relation
from daskwfcm.data.units import is_stated, units_agree
from daskwfcm.data.windows import Windowing
from daskwfcm.engine.blocks import Array, block_bytes
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.errors import InputError, listing, warn
from daskwfcm.fs.fencing import Lock
from daskwfcm.storage.commit import (
    Inventory,
    check_only_ours,
)
from daskwfcm.storage.encoding import as_stored, times_of
from daskwfcm.storage.format import Attributes
from daskwfcm.storage.stored_objects import LATEST, StoredObjects, dims_of
from daskwfcm.storage.write import Amendment, amend_store

# This attribute has the first unit that any append stated for each variable.
UNITS = "daskwfcm_units"
# Levels that went through float32 differ by less than this.
_LEVEL_ROUNDING = 1e-7
# With this many windows of which no two are neighbours, a store's windows are longer ones.
_TELLING_WINDOWS = 3
_AS_BEFORE = "Read the new data with the options of the first run, or write a new store"
# New data of up to this many blocks is computed once and held, which spares it a second read.
_HELD_BLOCKS = 2
# These coordinates say what was done to a variable. Each has words for nothing, and a remedy.
_TREATMENTS = {
    DERIVED: (
        "plain readings",
        "Give the --difference, --per, --circular, --steps and --cycle of the first run",
    ),
    RELATIVE: ("not relative", "Append the data as it was before, or write a new store"),
}


def _texts(dataset: xr.Dataset, name: str) -> list[str]:
    """A description of each variable, which is empty where there is none."""
    is_given = name in dataset.coords and dataset[name].dims == (VARIABLE,)
    given = dataset[name].values if is_given else [""] * dataset.sizes[VARIABLE]
    return [str(text) for text in given]


def _stored_texts(stored: StoredObjects, name: str) -> list[str]:
    if name not in stored.raw.arrays or name in stored.growing:
        return [""] * stored.raw.arrays[VARIABLE].shape[0]
    return [str(text) for text in stored.whole(name)]


def with_stored_variables(
    stored: StoredObjects, dataset: xr.Dataset
) -> tuple[xr.Dataset, np.ndarray]:
    """Put the variables in the store's order. Also return which of them the new data lacks.

    It may lack some only if its source did, and not by the user's choice.
    """
    ours, theirs = _stored_texts(stored, VARIABLE), _texts(dataset, VARIABLE)
    found = dataset["quantiles"].attrs.get(FOUND, ())
    is_as_read = bool(found) and set(found) <= set(theirs)
    absent = [name for name in ours if name not in (found if is_as_read else theirs)]
    others = [name for name in theirs if name not in ours]
    if others or (absent and not is_as_read):
        raise stored.refusal(
            f"its variables are {listing(ours)}, but the new data "
            + (f"has {listing(others)}" if others else f"lacks {listing(absent)}"),
            "Choose the same ones with --variables (variables=), or write a new store",
        )
    if absent:
        warn(f"The new data has no readings of {listing(absent)}.")
    if ours != theirs:
        blanks = {"i": 0, "O": "", "T": "", "U": ""}
        fills = {n: blanks.get(v.dtype.kind, np.nan) for n, v in dataset.variables.items()}
        dataset = dataset.assign_coords({VARIABLE: theirs})
        dataset = dataset.reindex({VARIABLE: ours}, fill_value=fills)
    return dataset, np.isin(ours, absent)


def checked_descriptions(
    stored: StoredObjects, dataset: xr.Dataset, absent: np.ndarray
) -> Attributes:
    """Refuse other levels, units or treatments, and return the record of the units."""
    ours, theirs = stored.whole(QUANTILE), dataset[QUANTILE].values
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, _LEVEL_ROUNDING):
        raise stored.refusal(
            f"it has {len(ours)} levels ({listing(ours.round(6), 3)}), but the new data has "
            f"{len(theirs)} ({listing(theirs.round(6), 3)})",
            "Give the same --levels (levels=), or use daskwfcm.regrid",
        )
    names = _texts(dataset, VARIABLE)
    for coordinate, (plain, remedy) in _TREATMENTS.items():
        pairs = zip(_stored_texts(stored, coordinate), _texts(dataset, coordinate), strict=True)
        for name, (old, new), is_absent in zip(names, pairs, absent, strict=True):
            if old != new and not is_absent:
                relation = Relation.parse(old)
                raise stored.refusal(
                    f"its {name!r} is {old or plain!r}, but that of the new data is "
                    f"{new or plain!r}",
                    f"Append {relation.call()}, or write a new store" if relation else remedy,
                )
    known = stored.raw.attrs.get(UNITS) or _stored_texts(stored, "units")
    units = list(zip(known, _texts(dataset, "units"), strict=True))
    for name, (old, new) in zip(names, units, strict=True):
        if is_stated(old) and is_stated(new) and not units_agree(old, new):
            raise stored.refusal(
                f"its units of {name!r} are {old}, but those of the new data are {new}",
                f"Convert them with --units '{name}={old}' (units=)",
            )
    return {UNITS: [old if is_stated(old) else new for old, new in units]}


def _are_starts(times: np.ndarray, windowing: Windowing) -> bool:
    return bool((windowing.window.start(times) == times).all())


def _could_have_cut(stored: StoredObjects, name: str, windowing: Windowing) -> bool:
    """Judge a store that does not record its windows by the times at which they start."""
    found = np.empty(0, np.int64)
    for _, some in stored.windows_from(0):
        found = np.union1d(found, some)
    times = times_of(found, dict(stored.raw.arrays[name].attrs))
    if not _are_starts(times, windowing):
        return False
    neighbours = windowing.window.before(times[1:]) == times[:-1]
    return len(times) < _TELLING_WINDOWS or bool(neighbours.any())


def checked_windows(stored: StoredObjects, dataset: xr.Dataset) -> dict[str, Attributes]:
    """Refuse other windows. Return the attributes that the store lacked to describe its own."""
    name = stored.window
    given = next((n for n, v in dataset.variables.items() if WINDOW in v.attrs), name)
    if given is None:
        return {}
    if name is None or given not in dataset.variables:
        which = "the new data" if name is None else "the store"
        raise stored.refusal(f"only {which} has windows", _AS_BEFORE)
    attrs, variable = dict(stored.raw.arrays[name].attrs), dataset.variables[given]
    ours, theirs = Windowing.recorded(attrs), Windowing.recorded(variable.attrs)
    if ours is not None and theirs is not None:
        if ours.attrs() != theirs.attrs():
            cause = f"its windows are {ours}, but those of the new data are {theirs}"
            raise stored.refusal(cause, _AS_BEFORE)
    elif theirs is not None:
        if not _could_have_cut(stored, name, theirs):
            cause = f"its times do not fit the windows of the new data, which are {theirs}"
            raise stored.refusal(cause, _AS_BEFORE)
        return {name: dict(theirs.attrs())}
    elif ours is not None and variable.dtype.kind == "M":
        starts = np.asarray(variable.values, "M8[us]")
        if not _are_starts(starts, ours):
            cause = f"its windows are {ours}, but some new ones start at other times"
            raise stored.refusal(cause, _AS_BEFORE)
    return {}


def equals_stored(stored: StoredObjects, name: str, variable: xr.Variable) -> bool:
    array = stored.raw.arrays[name]
    with suppress(InputError):
        values = as_stored(variable, array.dtype, dict(array.attrs))
        return xr.Variable(variable.dims, values).equals(
            xr.Variable(dims_of(array), stored.whole(name).astype(values.dtype))
        )
    return False


def check_fixed_coordinates(stored: StoredObjects, dataset: xr.Dataset) -> None:
    """A single value that describes all the objects, such as a height, must hold for new ones."""
    for name, variable in dataset.coords.variables.items():
        is_fixed = not variable.ndim and name in stored.raw.arrays
        if is_fixed and not equals_stored(stored, str(name), variable):
            raise stored.refusal(
                f"its coordinate {name!r} has another value than {variable.values}",
                "Drop it, or give it for each object, from the first run on",
            )


def encoded_rows(stored: StoredObjects, dataset: xr.Dataset) -> dict[str, Array]:
    """The values of each array along the objects, in the store's types."""
    along: dict[Hashable, xr.Variable] = {
        name: variable for name, variable in dataset.variables.items() if OBJECT in variable.dims
    }
    ours, theirs = set(stored.growing), set(map(str, along))
    if ours != theirs:
        sides = {"the store": sorted(ours - theirs), "the new data": sorted(theirs - ours)}
        causes = (f"only {side} has {listing(names)}" for side, names in sides.items() if names)
        raise stored.refusal(", and ".join(causes), _AS_BEFORE)
    rows = {}
    for name in stored.growing:
        array, variable = stored.raw.arrays[name], along[name]
        dims = dims_of(array)
        if set(dims) != set(variable.dims) or dims[0] != OBJECT:
            raise stored.refusal(f"{name!r} must have the dimensions {dims}, with 'object' first")
        try:
            rows[name] = as_stored(variable.transpose(*dims), array.dtype, dict(array.attrs))
        except InputError as error:
            raise stored.refusal(f"{name!r} {error}", "Convert it, or write a new store") from None
    return rows


@dataclass(frozen=True)
class Growth:
    """How many objects an append has added and replaced, and how many the store then has."""

    added: int
    replaced: int
    total: int


def with_keys_loaded(data: xr.Dataset, progress: bool | None) -> xr.Dataset:
    """Compute the coordinates and, if they are small, the values too, all in one read."""
    small = data.nbytes <= _HELD_BLOCKS * block_bytes()
    wanted = data.variables if small else data.coords.variables
    lazy = {name: v for name, v in wanted.items() if isinstance(v.data, da.Array)}
    if not lazy:
        return data
    with Progress(progress) as bar:
        values = compute([variable.data for variable in lazy.values()], bar, "Reading new objects")
    loaded = {n: lazy[n].copy(data=found) for n, found in zip(lazy, values, strict=True)}
    coords = {name: loaded.pop(name) for name in data.coords if name in loaded}
    return data.assign(loaded).assign_coords(coords)


def _matches(stored: StoredObjects, rows: Mapping[str, Array]) -> tuple[np.ndarray, np.ndarray]:
    """The stored objects that have the keys of new ones, in ascending order, and those new ones."""
    pairs = [np.empty((0, 2), np.int64)]
    if stored.keys:
        on = list(range(len(stored.keys)))
        new = pd.DataFrame({at: _plain(rows[name]) for at, name in enumerate(stored.keys)})
        new["new"] = np.arange(len(new))
        windows = None if stored.window is None else np.unique(rows[stored.window])
        for found in stored.rows_in(windows):
            keys = {at: _plain(stored.take(name, found)) for at, name in enumerate(stored.keys)}
            both = pd.DataFrame(keys).assign(old=found).merge(new, on=on)
            pairs.append(both[["old", "new"]].to_numpy())
    joined = np.concatenate(pairs)
    old, new_rows = joined[np.argsort(joined[:, 0], kind="stable")].T
    return old, new_rows


def _plain(keys: Array) -> np.ndarray:
    return np.asarray(keys, object if keys.dtype.kind == "T" else None)


def _describe(stored: StoredObjects, row: int) -> str:
    keys = {name: pd.Index(stored.decoded(name, np.array([row])))[0] for name in stored.keys}
    return ", ".join(f"{name}={value}" for name, value in keys.items())


def _repeat_last_totals(
    stored: StoredObjects, rows: Mapping[str, Array], old: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """Which matches are only the last total of a stored object, with which a file may begin."""
    if ENDS[0] not in rows or "count" not in rows:
        return np.zeros(len(new), bool)
    ends = {name: np.asarray(rows[name][new]) for name in ENDS[:2]}
    given, counts = ~np.isnan(ends[ENDS[0]]), np.asarray(rows["count"][new])
    same = np.all([values == stored.take(name, old) for name, values in ends.items()], axis=0)
    alone = (counts <= 1).all(axis=1)
    fewer = counts.sum(axis=1) < np.maximum(stored.take("count", old).sum(axis=1), 1)
    return given.any(axis=1) & (same == given).all(axis=1) & alone & fewer


def already_stored(stored: StoredObjects, repeated: int, given: int, row: int) -> InputError:
    """``row`` is the place of one of them in the store."""
    return stored.refusal(
        f"{repeated:,} of the {given:,} objects are already stored, such as "
        f"({_describe(stored, row)}). Nothing was changed",
        "To replace them, give --replace (replace=True)"
        + ("" if stored.window else "; to keep one object for each day, give a --window"),
    )


def _keeping_absent(
    stored: StoredObjects, rows: Mapping[str, Array], old: np.ndarray, absent: np.ndarray
) -> dict[str, Array]:
    """The variables that the new data does not have at all keep their cells in replaced objects."""
    mended = dict(rows)
    for name, new in rows.items():
        if dims_of(stored.raw.arrays[name])[1:2] == (VARIABLE,):
            keep = absent.reshape(-1, *[1] * (new.ndim - 2))
            head = np.where(keep, stored.take(name, old), new[: len(old)])
            mended[name] = np.concatenate([head, new[len(old) :]])
    return mended


def _warn_of_fewer_readings(
    stored: StoredObjects, rows: Mapping[str, Array], old: np.ndarray
) -> None:
    if "count" not in rows:
        return
    before, after = stored.take("count", old), np.asarray(rows["count"][: len(old)])
    fewer = np.flatnonzero((after < before).reshape(len(old), -1).any(axis=1))
    if fewer.size:
        at = int(fewer[0])
        warn(
            f"Objects that are replaced by ones with fewer readings of some variable: "
            f"{fewer.size:,}, such as ({_describe(stored, old[at])}), with {after[at].sum():,} "
            f"readings for {before[at].sum():,}. Quantiles cannot be added up, so give all the "
            "readings of a window, and not only the late ones."
        )


@dataclass(frozen=True)
class Continuation:
    """New objects that have been found to continue a store, and what they change in its record."""

    dataset: xr.Dataset
    attrs: Attributes
    array_attrs: Mapping[str, Attributes]
    chunk_rows: int
    absent: np.ndarray | None = None  # These variables are in the store, but not in the source.


def append_objects(
    stored: StoredObjects, lock: Lock, more: Continuation, replace: bool, progress: bool | None
) -> Growth:
    """The coordinates of the new objects must be in memory."""
    rows = encoded_rows(stored, more.dataset)
    count = len(rows[stored.growing[0]])
    if replace and not stored.keys:
        raise stored.refusal("its objects have no coordinates", "Leave out replace=True")
    old, new = _matches(stored, rows) if count else (np.arange(0), np.arange(0))
    added = np.setdiff1d(np.arange(count), new)
    real = ~_repeat_last_totals(stored, rows, old, new)
    old, new = old[real], new[real]
    if len(new) and not replace:
        raise already_stored(stored, len(np.unique(new)), count, old[0])
    if (twice := np.flatnonzero(np.diff(old) == 0)).size:
        described = _describe(stored, old[twice[0]])
        raise stored.refusal(f"the new data has ({described}) twice", "Give each object once")
    if not len(added) + len(new):
        return Growth(0, 0, stored.count)
    attrs = stored.raw.attrs | more.attrs
    if stored.window is not None:
        attrs[LATEST] = stored.marks_after(np.asarray(rows[stored.window])[added])
    if len(added) < count:
        order = np.concatenate([new, added])
        rows = {name: values[order] for name, values in rows.items()}
    if len(old):
        check_only_ours(Inventory(lock.output))
        if more.absent is not None and more.absent.any():
            rows = _keeping_absent(stored, rows, old, more.absent)
        _warn_of_fewer_readings(stored, rows, old)
    amend_store(
        stored, lock, Amendment(rows, old, attrs, more.array_attrs, more.chunk_rows), progress
    )
    return Growth(len(added), len(old), stored.count + len(added))
