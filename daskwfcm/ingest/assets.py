"""Join a small table about the objects, such as each sensor's site, by their keys."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskwfcm.data.coordinates import Keys, grid_keys, zone_of
from daskwfcm.data.dimensions import CLUSTER, QUANTILE, VARIABLE
from daskwfcm.errors import InputError, counted, listing, warn
from daskwfcm.ingest.columns import Header, several, split_alias
from daskwfcm.ingest.files import Path, find_files
from daskwfcm.ingest.result import key_name
from daskwfcm.ingest.tables.keys import TEXT
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import Raw
from daskwfcm.ingest.tables.registers import read_register, with_numbers
from daskwfcm.ingest.tables.times import read_times

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_NO_ROW = -1


@dataclass(frozen=True)
class Join:
    columns: pd.DataFrame  # These are the table's columns other than its keys.
    rows: xr.DataArray  # This is each object's row in them, or _NO_ROW.

    def column(self, name: Hashable) -> xr.Variable:
        """Each object's value. One without a row has NaN, NaT or an empty text."""
        values = _with_gap(self.columns[name])
        taken = xr.apply_ufunc(
            values.take, self.rows.variable, dask="parallelized", output_dtypes=[values.dtype]
        )
        return xr.Variable(taken.dims, taken.data)


def attach(
    q: Labelled,
    table: pd.DataFrame | Path,
    on: Keys = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Labelled:
    """Add the columns of a table to the objects, as coordinates.

    Use it for what is known about each sensor: its site, model or tariff. The table is held in
    memory, and the new coordinates are lazy if the objects' keys are.

    Parameters
    ----------
    q : quantile data
    table : DataFrame, path or URL
        It has a row for each sensor, or for each object. A file may be CSV, Parquet, JSON Lines or
        a workbook, of which the first sheet with a key is read.
    on : str or list of str, optional
        The coordinates to join by. The default is those of the objects' keys that the table has.
        ``"time=date"`` joins the coordinate ``time`` to the column ``date``.
    storage_options : dict, optional
        fsspec options for a URL.

    Returns
    -------
    DataArray or Dataset
        An object that has no row gets NaN, or an empty text.

    Examples
    --------
    >>> import pandas as pd, daskwfcm as dw
    >>> log = pd.DataFrame({"meter": ["a", "a", "b", "b"], "kWh": [1.0, 3.0, 2.0, 5.0]})
    >>> tariffs = pd.DataFrame({"meter": ["b", "a"], "tariff": ["night", "flat"]})
    >>> dw.attach(dw.from_table(log, "meter", "kWh"), tariffs)["tariff"].values.tolist()
    ['flat', 'night']
    """
    found = join(q, table, on, storage_options)
    return q.assign_coords({key_name(name): found.column(name) for name in found.columns})


def join(
    q: xr.DataArray | xr.Dataset,
    table: pd.DataFrame | Path,
    on: Keys,
    storage_options: Mapping[str, Any] | None,
) -> Join:
    selectors = [str(name) for name in several(on)] or _key_names(q)
    if isinstance(table, pd.DataFrame):
        where, frame = "The table", table.reset_index(drop=table.index.names == [None])
    else:
        file, *others = find_files(table, storage_options)
        if others:
            raise InputError(f"{table} names {1 + len(others):,} files. Give one table.")
        if (found := read_register(file, selectors)) is None:
            raise _no_key(file.name, selectors)
        where, (frame, delimiter) = file.name, found
    header, keys = Header(frame.columns), {}
    for selector in selectors:
        name, place = split_alias(selector)[0] or selector, header.one(selector, where)
        if on is not None and name not in q.coords:
            raise InputError(
                f"on= (--on) names {name!r}, but the keys are {listing(_key_names(q))}."
            )
        if place is not None:
            keys[name] = place
        elif on is not None:
            raise header.lacks(selector, where)
    if not keys:
        raise _no_key(where, selectors)
    rest = frame.iloc[:, [at for at in range(frame.shape[1]) if at not in keys.values()]]
    rest = rest.loc[:, [bool(str(name).strip()) for name in rest.columns]]
    if rest.columns.empty or rest.columns.has_duplicates:
        raise InputError(
            f"Beside its keys, {where} needs columns with distinct names; it has "
            f"{listing(rest.columns) or 'none'}. Add or rename them."
        )
    has_keys = (frame.iloc[:, [*keys.values()]].astype("string").fillna("") != "").all(axis=1)
    if not has_keys.all():
        warn(f"Skipped {counted(int((~has_keys).sum()), 'row')} of {where} with an empty key.")
        frame, rest = frame[has_keys.to_numpy()], rest[has_keys.to_numpy()]
    typed = {name: _as_keys(frame.iloc[:, at], q[name], where) for name, at in keys.items()}
    whole = pd.concat([pd.DataFrame(typed), rest.reset_index(drop=True)], axis=1)
    fresh = ~whole.astype(str).duplicated().to_numpy()
    index = pd.MultiIndex.from_arrays([values[fresh] for values in typed.values()])
    if index.has_duplicates:
        raise InputError(
            f"{where} has rows that differ for {_shown(keys, index[index.duplicated()][0])}. Keep "
            "one of them, or name more keys with on= (--on), as in 'station,time=date'."
        )
    rows = xr.apply_ufunc(
        _rows_of,
        *(_plain(q[name]) for name in keys),
        kwargs={"index": index},
        dask="parallelized",
        output_dtypes=[np.int64],
    )
    _check_matches(rows, index, list(keys), where)
    is_typed = isinstance(table, pd.DataFrame)
    columns = rest[fresh] if is_typed else with_numbers(rest[fresh], delimiter, where)
    return Join(columns, xr.DataArray(rows))


def _key_names(q: xr.DataArray | xr.Dataset) -> list[str]:
    """The coordinates that may identify objects. Numbers with fractions must be a grid's axes."""
    return [
        str(name)
        for name, coord in q.coords.items()
        if coord.ndim
        and not {VARIABLE, QUANTILE, CLUSTER} & set(coord.dims)
        and (coord.dtype.kind != "f" or name in grid_keys(q.coords) or name in q.dims)
    ]


def _no_key(where: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"{where} has no column with the name of one of the objects' keys, which are "
        f"{listing(names) or 'none'}. Rename one, or pair them with on= (--on), as in 'station=id'."
    )


def _shown(names: Sequence[str] | Mapping[str, int], values: tuple[object, ...]) -> str:
    return ", ".join(f"{name} {value}" for name, value in zip(names, values, strict=True))


def _times(column: pd.Series) -> pd.DatetimeIndex:
    """Dates in ISO 8601, or in any other form that leaves no doubt."""
    try:
        return pd.DatetimeIndex(pd.to_datetime(column, format="ISO8601"))
    except ValueError:
        texts = pa.array(column.astype("string").fillna("").tolist(), TEXT)
    raw = Raw("the table", {column.name: texts}, lambda row: f"row {row + 1}")
    try:
        times, _, is_naive = read_times(raw, Layout(time=(column.name,)))
        raw.notes.settle()
    except InputError as error:  # Its advice names options that only from_table has.
        raise ValueError(re.split(r"\. (?=[A-Z])", str(error))[0]) from None
    return pd.DatetimeIndex(times, tz=None if is_naive else "UTC")


def _as_keys(column: pd.Series, coord: xr.DataArray, where: str) -> np.ndarray:
    """A column in the type of the coordinate that it is joined to."""
    kind = coord.dtype.kind
    try:
        if kind == "M":
            times = _times(column)
            if times.tz is None and zone_of(coord) is not None:
                times = times.tz_localize(zone_of(coord))
            return (times if times.tz is None else times.tz_convert(None)).to_numpy()
        if kind in "iuf":
            numbers = pd.to_numeric(column).to_numpy()
            return np.asarray(numbers.astype(coord.dtype) if kind == "f" else numbers)
    except (ValueError, TypeError) as error:
        wanted = "dates such as 2024-03-01, in one zone" if kind == "M" else "numbers"
        raise InputError(
            f"The column {column.name!r} of {where} must hold {wanted}, as the objects' "
            f"{coord.name!r} does ({str(error).splitlines()[0]}). Correct it."
        ) from None
    if column.dtype.kind == "f":  # One gap makes floats of a frame's whole numbers.
        column = column.astype(str).str.removesuffix(".0")
    return column.astype(str).to_numpy(object)


def _plain(coord: xr.DataArray) -> xr.Variable:
    if zone_of(coord) is not None:
        return xr.Variable(coord.dims, coord.variable.to_index().tz_convert(None).to_numpy())
    return xr.Variable(coord.dims, coord.data if coord.chunks else np.asarray(coord.values))


def _rows_of(*keys: np.ndarray, index: pd.MultiIndex) -> np.ndarray:
    whole = np.broadcast_arrays(*keys)
    flat = [key.ravel() if key.dtype.kind in "iufM" else key.ravel().astype(str) for key in whole]
    return index.get_indexer(pd.MultiIndex.from_arrays(flat)).reshape(whole[0].shape)


def _check_matches(rows: xr.Variable, index: pd.MultiIndex, keys: list[str], where: str) -> None:
    uses = np.asarray(np.bincount(rows.data.ravel() - _NO_ROW, minlength=len(index) + 1))[1:]
    if not uses.any():
        first = f" Its first row is for {_shown(keys, index[0])}." if len(index) else ""
        raise InputError(
            f"No row of {where} is about one of the objects.{first} Spell keys as the data does."
        )
    if not uses.all():
        warn(
            f"{counted(int((uses == 0).sum()), 'row')} of {where} fit no object, such as that for "
            f"{_shown(keys, index[int(uses.argmin())])}. Check the spelling if they should."
        )


def _with_gap(column: pd.Series) -> np.ndarray:
    """The values, followed by the one that stands for no row."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return np.append(pd.DatetimeIndex(column).tz_localize(None), np.datetime64("NaT"))
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return np.append(column.to_numpy(float, na_value=np.nan), np.nan)
    return np.array(["" if pd.isna(value) else str(value) for value in (*column, None)])
