"""Quantile stores."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskwfcm.data.attributes import CONTINUED, ENDS, FOUND
from daskwfcm.data.dimensions import OBJECT, VARIABLE, Data, Dims
from daskwfcm.data.labelling import set_aside
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.data.record import Record
from daskwfcm.data.windows import Moment, complete_windows
from daskwfcm.errors import StoreError, warn
from daskwfcm.fs.location import Location, Target
from daskwfcm.storage.append import (
    Continuation,
    Growth,
    check_fixed_coordinates,
    checked_descriptions,
    checked_windows,
    with_keys_loaded,
    with_stored_variables,
)
from daskwfcm.storage.format import KIND, Attributes
from daskwfcm.storage.output import Output, create_or_append
from daskwfcm.storage.read import open_store
from daskwfcm.storage.stored_objects import StoredObjects
from daskwfcm.storage.write import (
    chunk_length,
    rows_per_chunk,
    rows_per_growing_chunk,
)


def write_quantiles(
    q: Data,
    store: Target,
    *,
    overwrite: bool = False,
    append: bool = False,
    replace: bool = False,
    until: Moment | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    object_dim: Dims = None,
    variable_dim: str | None = None,
    quantile_dim: str | None = None,
) -> None:
    """Write quantile data to a zarr store, chunked and compressed for fast passes.

    The store, or what is appended, appears whole or not at all. float32 stays float32; other
    types become float64.

    Parameters
    ----------
    q : DataArray or Dataset
        Quantile data, in any form that ``WassersteinFCM.fit`` takes.
    store : path or URL
    overwrite : bool
        Replace a quantile store that is already there. Nothing else is ever replaced.
    append : bool
        Add the objects to the store, or create it. They must have its variables, levels, units
        and windows. An object whose keys and window are already stored is refused.
    replace : bool
        With ``append``, put such an object in the place of the stored one. All others stay.
    until : str or datetime, optional
        Leave out the windows that end after this time, or after ``"now"``.
    storage_options : dict, optional
        fsspec options for a URL.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.
    object_dim, variable_dim, quantile_dim : str, optional
        As for ``WassersteinFCM``. The store has the standard names.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q = dw.datasets.make_scenario(1, random_state=0)[0].assign_coords(object=range(300))
    >>> write_quantiles(q[:200], "growing.zarr")
    >>> write_quantiles(q[200:], "growing.zarr", append=True)
    >>> len(dw.open_quantiles("growing.zarr"))
    300
    """
    location = Location(store, storage_options)
    output = Output(location, overwrite, append, replace, progress=progress)
    array = Quantiles.of(q, object_dim, variable_dim, quantile_dim).array
    store_quantiles(array if until is None else complete_windows(array, until), output)


def store_quantiles(array: xr.DataArray, output: Output) -> tuple[Growth, xr.DataArray]:
    """Also return the new objects. If they were appended, their coordinates are in memory."""
    dataset = _quantile_dataset(array)
    if output.grows():  # Other writers need not wait while the new readings are read.
        dataset = with_keys_loaded(dataset, output.progress)
    row = _row_bytes(dataset)
    rows = chunk_length(dataset, rows_per_chunk(row), rows_per_growing_chunk(row))
    continuation = partial(_continuation, progress=output.progress)
    growth = create_or_append(dataset, output, "quantiles", {OBJECT: rows}, continuation)
    if growth.total > growth.added and ENDS[0] in array.coords and CONTINUED not in array.attrs:
        warn(
            "The first total of each meter in the new data had none before it, so its step is "
            "missing. Read the data with after=STORE to continue from the stored totals."
        )
    return growth, dataset["quantiles"]


def _quantile_dataset(array: xr.DataArray) -> xr.Dataset:
    """(object, variable, quantile) data as a store holds it."""
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    variable = array.variable.astype(np.float32 if single else np.float64, copy=False)
    variable.attrs = {name: value for name, value in array.attrs.items() if name != CONTINUED}
    return xr.Dataset({"quantiles": variable}, set_aside(array.coords, ["quantiles"]))


def _row_bytes(dataset: xr.Dataset) -> int:
    values = dataset["quantiles"]
    return values.dtype.itemsize * values.shape[1] * values.shape[2]


def _ingest_record(attrs: Mapping[Any, Any]) -> Record | None:
    """What ``from_table`` read. Formats 1 and 2 stored it as an object, and not as its text."""
    found = attrs.get("ingest")
    is_ours = isinstance(found, dict) or (isinstance(found, str) and found.startswith('{"rows"'))
    return Record.of(attrs["ingest"]) if is_ours else None


def _added_up(old: Attributes, new: Attributes) -> Attributes:
    """What two runs have read and skipped."""
    total = dict(old)
    for name, value in new.items():
        is_table = isinstance(value, dict)
        total[name] = _added_up(old.get(name, {}), value) if is_table else old.get(name, 0) + value
    return total


def _continuation(
    stored: StoredObjects, dataset: xr.Dataset, progress: bool | None
) -> Continuation:
    dataset, absent = with_stored_variables(stored, with_keys_loaded(dataset, progress))
    attrs = checked_descriptions(stored, dataset, absent)
    array_attrs = checked_windows(stored, dataset)
    check_fixed_coordinates(stored, dataset)
    old, new = stored.raw.arrays["quantiles"].attrs, dataset["quantiles"].attrs
    own = array_attrs["quantiles"] = {}
    if (before := _ingest_record(old)) and (now := _ingest_record(new)):
        own["ingest"] = Record.of(_added_up(dict(before.items()), dict(now.items())))
    if isinstance(found := old.get(FOUND), list):
        names = map(str, dataset[VARIABLE].values[~absent])
        own[FOUND] = list(dict.fromkeys([*found, *names]))
    rows = rows_per_growing_chunk(_row_bytes(dataset))
    return Continuation(dataset, attrs, array_attrs, rows, absent)


def open_data(location: Location) -> xr.Dataset:
    """A store that should hold quantiles, with its dimensions as they were written."""
    dataset = open_store(location)
    if dataset.attrs.get(KIND, "quantiles") != "quantiles":
        raise StoreError(
            f"{location} holds a {dataset.attrs[KIND]}, not quantiles. Open it with daskwfcm.load."
        )
    if "quantiles" in dataset and (read := _ingest_record(dataset["quantiles"].attrs)):
        dataset["quantiles"].attrs["ingest"] = read
    return dataset


def open_quantiles(
    store: Target,
    *,
    storage_options: Mapping[str, Any] | None = None,
    object_dim: Dims = None,
    variable_dim: str | None = None,
    quantile_dim: str | None = None,
) -> xr.DataArray:
    """Open a zarr store of quantiles, ours or another writer's, as a lazy array.

    In a store that daskwfcm wrote, reading a missing, truncated or altered chunk raises
    ``StoreError``.

    Parameters
    ----------
    store : path, URL or zarr store
    storage_options : dict, optional
        fsspec options for a URL.
    object_dim, variable_dim, quantile_dim : str, optional
        The store's own names for these dimensions, as for ``WassersteinFCM``.

    Returns
    -------
    DataArray
        Its dimensions are (object, variable, quantile). Coordinates of over a million values
        stay lazy and have no index.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> dw.write_quantiles(dw.datasets.make_scenario(1, random_state=0)[0], "scenario.zarr")
    >>> open_quantiles("scenario.zarr").dims
    ('object', 'variable', 'quantile')
    """
    dataset = open_data(Location(store, storage_options))
    return Quantiles.of(dataset, object_dim, variable_dim, quantile_dim).array
