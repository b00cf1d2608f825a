"""Open any zarr store as a lazy Dataset whose reads are checked."""

import math
import os
import re
import uuid
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from daskwfcm.data.dimensions import QUANTILE, VARIABLE
from daskwfcm.engine.blocks import block_bytes
from daskwfcm.errors import ClusterError, InputError, StoreError
from daskwfcm.fs import operations
from daskwfcm.fs.location import Location
from daskwfcm.storage.chunks import (
    CheckedArray,
    CheckedStore,
    attributes_of,
    name_damage,
    open_group,
    replaced,
)
from daskwfcm.storage.encoding import CFTIME, MULTIINDEX, TYPE, decode, decoded_attrs
from daskwfcm.storage.format import (
    APPENDS,
    ARRAYS,
    ASIDE,
    COORDINATES,
    DRAFT,
    KIND,
    MARKER,
    ROOT,
    SPARE,
    VERSION,
    WRITTEN,
    Attributes,
    WrittenArray,
    is_root,
    written_arrays,
)

# Coordinates with up to this many values are loaded, and can index. They take under a second.
LOADED = 1_000_000


def read_name(location: Location) -> str:
    """The start of the name of every task that reads this store."""
    return f"daskwfcm-read-{location.mark}"


def _merged_chunks(variable: xr.Variable, array: CheckedArray) -> tuple[int, ...]:
    """Whole stored chunks, joined up to the block size: levels and variables first."""
    width, limit, steps = array.item_bytes, block_bytes(), list(array.grain)
    inner = [variable.dims[axis] in (VARIABLE, QUANTILE) for axis in range(variable.ndim)]
    for axis in sorted(range(variable.ndim), key=lambda axis: (not inner[axis], -axis)):
        times = max(1, limit // max(1, math.prod(steps) * width))
        steps[axis] = max(1, min(steps[axis] * times, variable.shape[axis]))
    return tuple(steps)


def has_root(location: Location) -> bool:
    with suppress(IsADirectoryError):
        return is_root(operations.read(location, ROOT))
    return True


def drafts_of(location: Location, ending: str = "") -> list[Location]:
    """What writers on a disk have made beside a store under names of their own."""
    if not location.local:
        return []
    folder, name = os.path.split(location.path)
    pattern = re.compile(re.escape(name + DRAFT) + "[0-9a-f]{12}" + re.escape(ending))
    with suppress(OSError):
        names = filter(pattern.fullmatch, os.listdir(folder))
        return [Location(os.path.join(folder, name)) for name in names]
    return []


def whole_spare(location: Location) -> Location | None:
    """The spare that stands for this store, if its replacement is under way or was cut short."""
    location = location.uncached
    if not location.has_neighbours or has_root(location):
        return None
    if location.exists() and not location.exists(MARKER):
        return None
    aside = [folder.extended(f"/{SPARE}") for folder in drafts_of(location, ASIDE)]
    return next(filter(has_root, [*aside, location.extended(SPARE)]), None)


def _has_stand_in(location: Location) -> bool:
    return location.exists(ROOT) and not has_root(location)


def _find_root(location: Location) -> tuple[CheckedStore, zarr.Group]:
    store = CheckedStore(location)
    if (group := open_group(store)) is not None:
        return store, group
    # Even with no spare it is worth asking again, as a replacement may just have ended.
    store = CheckedStore(location, whole_spare(location))
    if (group := open_group(store)) is not None:
        return store, group
    location = location.uncached
    if location.given is None and (location.exists(MARKER) or _has_stand_in(location)):
        raise StoreError(
            f"{location} is unfinished: it is being written, or its writer was stopped. "
            "Wait for it, or run the command that wrote it again."
        )
    if location.given is None and not location.exists():
        raise FileNotFoundError(f"There is no store at {location}. Check the path.")
    raise StoreError(
        f"{location} is not a zarr group. Give the store's top folder, or make a store from "
        "readings with `daskwfcm ingest` or write_quantiles."
    )


def _written_by_us(attrs: Attributes, arrays: dict[str, zarr.Array]) -> dict[str, WrittenArray]:
    """The parts of the store in which an absent chunk is a lost one."""
    listed = {name: arrays[name] for name in attrs.get(ARRAYS, ()) if name in arrays}
    # A copy by xarray keeps our attributes but leaves chunks out. Only it has a _FillValue.
    if any(a.metadata.zarr_format != 3 or "_FillValue" in a.attrs for a in listed.values()):
        return {}
    if KIND in attrs and WRITTEN not in attrs and attrs.get(VERSION) == 1:
        return {name: WrittenArray(a.shape, a.chunks) for name, a in listed.items() if not a.shards}
    # An array with other chunks has been made anew by another program.
    recorded = written_arrays(attrs).items()
    return {name: a for name, a in recorded if name in listed and a.chunks == listed[name].chunks}


@dataclass(frozen=True)
class OpenGroup:
    """One version of a store, before xarray has decoded it."""

    store: CheckedStore
    group: zarr.Group
    attrs: Attributes
    arrays: dict[str, zarr.Array]


@contextmanager
def _open_errors(location: Location) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Object at .* is not recognized")
            yield
    except (StoreError, InputError, ClusterError, FileNotFoundError):
        raise
    except Exception as error:
        raise StoreError(
            f"Cannot open {location} ({location.explain(error)}). Check the path, your access to "
            "it, and that it is a whole zarr store with dimension names."
        ) from None


def open_raw(location: Location) -> OpenGroup:
    with _open_errors(location):
        store, group = _find_root(location)
        attrs, arrays = attributes_of(group, location), dict(group.arrays())
        store.written = _written_by_us(attrs, arrays)
    attrs = {name: value for name, value in attrs.items() if name not in (WRITTEN, APPENDS)}
    lost = sorted(set(attrs.get(ARRAYS, ())) - set(arrays)) if store.written else []
    if lost and group.metadata.consolidated_metadata is None:
        raise StoreError(f"The array {lost[0]} of {location} is missing. Write the store again.")
    return OpenGroup(store, group, attrs, arrays)


def _keep_zeros(variable: xr.Variable) -> None:
    """zarr 2 gives every array a fill value, by default 0, and xarray takes it for a missing one.

    Whoever packs values chooses a fill value on purpose, so there it stays.
    """
    is_packed = {"scale_factor", "add_offset"} & set(variable.attrs)
    if not is_packed and not variable.attrs.get("_FillValue", True):
        del variable.attrs["_FillValue"]


def _time_coder(raw: OpenGroup, name: str) -> xr.coders.CFDatetimeCoder:
    array = raw.arrays[name]
    if array.attrs.get(TYPE) == CFTIME:
        return xr.coders.CFDatetimeCoder(use_cftime=True)
    is_ours = name in raw.store.written and array.size <= LOADED
    return xr.coders.CFDatetimeCoder(time_unit="s" if is_ours else "ns")


def _decoded(raw: OpenGroup) -> dict[Hashable, tuple[xr.Variable, bool]]:
    """Each variable as xarray sees it, and whether it is a coordinate."""
    metadata = raw.group.metadata
    try:
        stored = xr.open_zarr(
            raw.store,
            chunks=None,
            consolidated=metadata.consolidated_metadata is not None,
            zarr_format=metadata.zarr_format,
            create_default_indexes=False,
            decode_cf=False,
        )
        for variable in stored.variables.values() if metadata.zarr_format == 2 else ():
            _keep_zeros(variable)
        variables, _, named = xr.conventions.decode_cf_variables(
            stored.variables,
            stored.attrs,
            decode_times={name: _time_coder(raw, str(name)) for name in stored.variables},
            decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
        )
    except StoreError:
        raise
    except Exception:
        for array in raw.arrays.values():  # xarray reads both ends of a time coordinate.
            for end in (slice(1), slice(-1, None)):
                name_damage(raw.store.location, array, (end,) * array.ndim)
        raise
    coordinates = {*stored.coords, *named, *raw.attrs.get(COORDINATES, ())}
    return {name: (variable, name in coordinates) for name, variable in variables.items()}


def _require_same_root(raw: OpenGroup) -> None:
    """Without seals, only this shows that the arrays are still those that the root described."""
    now = open_group(CheckedStore(raw.store.places[0]))
    if now is None or repr(now.metadata.to_dict()) != repr(raw.group.metadata.to_dict()):
        raise replaced(raw.store.location)


def open_store(location: Location) -> xr.Dataset:
    """Arrays are lazy, and so are coordinates too long to load, which then have no index."""
    raw = open_raw(location)
    with _open_errors(location):
        variables = _decoded(raw)
        # Each of these notes which write it reads, and all do so before the first value is read.
        checked = {
            name: CheckedArray(variable, raw.arrays[str(name)], raw.store)
            for name, (variable, _) in variables.items()
        }
        if not all(array.sealed for array in checked.values()):
            _require_same_root(raw)
    names = {name for name, (_, is_coordinate) in variables.items() if is_coordinate}
    lazy: dict[Hashable, xr.Variable] = {}
    loaded: dict[Hashable, xr.Variable] = {}
    for name, (variable, is_coordinate) in variables.items():
        if variable.size <= (LOADED if is_coordinate else 1):
            values = checked[name][(slice(None),) * variable.ndim]
            loaded[name] = decode(xr.Variable(variable.dims, values, variable.attrs))
        else:
            data = da.from_array(
                checked[name],
                chunks=_merged_chunks(variable, checked[name]),
                name=read_name(location) + uuid.uuid4().hex[:16],
                asarray=False,
                fancy=False,
                meta=np.empty((0,) * variable.ndim, checked[name].dtype),
            )
            lazy[name] = xr.Variable(variable.dims, data, decoded_attrs(variable.attrs))
    raw.store.forget()
    indexed = xr.Coordinates({name: v for name, v in loaded.items() if name in names})
    coords = {**indexed.variables, **{name: v for name, v in lazy.items() if name in names}}
    arrays = {name: v for name, v in (loaded | lazy).items() if name not in names}
    dataset = xr.Dataset(arrays, xr.Coordinates(coords, dict(indexed.xindexes)), raw.attrs)
    for dim, levels in raw.attrs.get(MULTIINDEX, {}).items():
        if all(level in loaded for level in levels):
            dataset = dataset.set_index({dim: levels})
    return dataset
