"""Coordinates and attributes in the forms that plain zarr holds and xarray reads back.

Each coordinate is read back equal, or is refused.
"""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, timezone, tzinfo
from functools import partial
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from daskwfcm.data.zones import zone_named
from daskwfcm.engine.blocks import Array, without_empty_chunks
from daskwfcm.engine.views import rowwise, views_of
from daskwfcm.errors import InputError, warn
from daskwfcm.storage.texts import MISSING, TEXT, as_text, type_of, unstorable

TIMEZONE, MULTIINDEX = "daskwfcm_timezone", "daskwfcm_multiindex"
# This names the Python type of values that are stored as text, or says that dates are cftime's.
TYPE, CFTIME = "daskwfcm_type", "cftime"
# This names a type of pandas' that has NA, where NumPy's nearest would not compare equal.
_NULLABLE = "daskwfcm_dtype"
# This holds the attributes that would make a reader take plain numbers for something else.
_SET_ASIDE = "daskwfcm_attrs"
# Dask gives this name to blocks that any task may make, at any cost.
_DELAYED = "from-value-"
# These would make a reader unpack or mask values that are stored as they are.
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "coordinates"}
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def _plain(value: Any) -> Any:
    dated = getattr(value, "dtype", np.dtype(int)).kind in "Mm"
    return value.tolist() if hasattr(value, "tolist") and not dated else str(value)


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    kept = {str(key): value for key, value in attrs.items() if key not in _PACKING}
    return dict(json.loads(json.dumps(kept, default=_plain, skipkeys=True)))


def _as_count(values: np.ndarray) -> np.ndarray:
    return values.view(np.int64)


def _zone_name(times: pd.DatetimeIndex) -> str:
    """A name for the zone, under which these times show the same wall clock."""
    known = times.dropna()
    zones: list[tzinfo] = [timezone(known[0].utcoffset())] if len(known) else []
    with suppress(InputError):
        zones.insert(0, zone_named(times.tz))
    for name in map(str, zones):
        with suppress(InputError):
            if known.tz_convert(zone_named(name)).tz_localize(None).equals(known.tz_localize(None)):
                return name
    raise InputError(f"is in the time zone {times.tz}, which has no name such as Europe/Rome")


def _plain_values(variable: xr.Variable) -> np.ndarray | pd.DatetimeIndex:
    """Values in memory, in NumPy's own types wherever those hold them exactly."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype) and variable.ndim:
        return pd.DatetimeIndex(variable.to_index())
    if isinstance(variable.dtype, np.dtype) or not variable.ndim:  # pandas has no scalar arrays.
        values = np.asarray(variable.values)
    else:
        values = np.fromiter(variable.to_index(), object)
    if values.dtype.kind != "O" or pd.api.types.infer_dtype(values.ravel()) in ("string", "empty"):
        return values
    missing = pd.isna(flat := values.ravel())
    inferred = pd.Series(np.where(missing, np.nan, flat), dtype=object).infer_objects()
    if isinstance(inferred.dtype, pd.DatetimeTZDtype) and values.ndim == 1:
        return pd.DatetimeIndex(inferred)
    plain = inferred.to_numpy()
    is_exact = plain.dtype.kind in "iubMm"
    if plain.dtype.kind in "fc":  # Floats round long integers.
        is_exact = not any(isinstance(value, Integral) for value in flat[abs(plain) >= 2**53])
    return plain.reshape(values.shape) if is_exact and not missing.all() else values


def _first_value(data: Array) -> object:
    """What an array of objects is taken to hold."""
    if isinstance(data, da.Array):
        if not data.size or any(name.startswith(_DELAYED) for name in data.dask.layers):
            return ""
        columns = views_of(data) if data.ndim else None
        if columns and all(view.reader.holds_text for _, view in columns):
            return ""
        first = without_empty_chunks(data).blocks[(0,) * data.ndim] if data.ndim else data
        data = np.asarray(first)
    return next((value for value in data.flat if pd.isna(value) is not True), "")


def _calendar_counts(dates: np.ndarray, units: str, calendar: str) -> np.ndarray:
    import cftime

    for date in dates.flat:
        if getattr(date, "calendar", None) != calendar or not calendar:
            raise unstorable(date)
    return np.asarray(cftime.date2num(dates, units, calendar), np.int64)


def _named(function: Callable[..., np.ndarray], name: str, block: np.ndarray) -> np.ndarray:
    try:
        return function(np.asarray(block))
    except InputError as error:
        raise refusal(name, error) from None


def refusal(name: str, cause: InputError) -> InputError:
    return InputError(
        f"The coordinate {name!r} cannot be stored: it {cause}. Give it one type, as with "
        ".astype(str) or .tz_convert('UTC'), load it if it is lazy, or drop it."
    )


def _encode_objects(data: Array, name: str) -> tuple[Array, dict[str, Any]]:
    first = {"O": _first_value, "S": lambda _: b""}.get(data.dtype.kind, lambda _: "")(data)
    is_lazy = isinstance(data, da.Array)
    dtype: DTypeLike = np.int64
    if (calendar := getattr(first, "calendar", None)) is not None:
        # Units that follow from these dates might be too coarse for those of a later append.
        is_fine = is_lazy or any(getattr(date, "microsecond", 0) for date in np.ravel(data))
        units = f"{_UNITS['us' if is_fine else 's']} since 1970-01-01"
        attrs = {"units": units, "calendar": calendar, TYPE: CFTIME}
        convert = partial(_calendar_counts, units=units, calendar=calendar)
    elif (kind := type_of(first)) is not None:
        attrs = {} if kind == TEXT else {TYPE: kind}
        convert, dtype = partial(as_text, name=kind), np.dtypes.StringDType()
    else:
        raise unstorable(first)
    return rowwise(partial(_named, convert, name) if is_lazy else convert, data, dtype), attrs


def encode(variable: xr.Variable, name: str = "") -> tuple[Array, dict[str, Any]]:
    """The data to store, lazy if it was, and its attributes. An error's text continues a name."""
    attrs = plain_attrs(variable.attrs)
    attrs.pop(TYPE, None)
    data = variable.data if variable.chunks is not None else _plain_values(variable)
    own = variable.to_index().dtype if isinstance(variable, xr.IndexVariable) else variable.dtype
    is_index_or_gapped = variable.dims == (name,) or (data.dtype.kind == "O" and own.kind != "O")
    if getattr(own, "na_value", None) is pd.NA and is_index_or_gapped:
        attrs[_NULLABLE] = str(own)
    if isinstance(data, pd.DatetimeIndex):
        attrs[TIMEZONE] = _zone_name(data)
        data = data.tz_convert(None).to_numpy()
    if data.dtype.kind in "Mm":
        if np.datetime_data(data.dtype)[0] not in _UNITS:
            data = data.astype(f"{data.dtype.kind}8[s]")
        unit = _UNITS[np.datetime_data(data.dtype)[0]]
        if data.dtype.kind == "M":
            attrs |= {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        else:
            attrs |= {"units": unit, "dtype": str(data.dtype)}
        return rowwise(_as_count, data, np.int64), attrs
    is_dated = "since" in str(attrs.get("units"))
    misleading = [key for key in ("calendar", "dtype", *["units"] * is_dated) if key in attrs]
    if misleading:
        attrs[_SET_ASIDE] = {key: attrs.pop(key) for key in misleading}
    if data.dtype.kind in "OUST":
        data, meaning = _encode_objects(data, name)
        return data, attrs | meaning
    if data.dtype.kind not in "biufc" or data.dtype.char in "gG":
        raise InputError(f"is of type {data.dtype}, which zarr lacks")
    return data, attrs


def decoded_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    kept = {k: v for k, v in attrs.items() if k not in (TYPE, _NULLABLE, _SET_ASIDE)}
    return kept | attrs.get(_SET_ASIDE, {})


def _stored_zone(name: str) -> tzinfo | str:
    """Earlier releases stored whatever the zone's object printed."""
    try:
        bare = re.sub(r".*zoneinfo[/\\]+|^tzfile\('|'\)$", "", name)
        zone = zone_named(bare.replace("tzutc()", "UTC"))
        return getattr(zone, "key", zone)  # pandas 2 equates a name only with its own kind of zone.
    except InputError:
        warn(f"The store's time zone {name!r} is unknown, so its times are given in UTC.")
        return UTC


def decode(variable: xr.Variable) -> xr.Variable:
    """Undo what ``encode`` did to a loaded variable, where xarray does not."""
    values, attrs = variable.values, decoded_attrs(variable.attrs)
    if values.dtype.kind == "M":  # As with xarray, times are in nanoseconds if those reach them.
        fine = values.astype("M8[ns]")
        values = fine if np.array_equal(fine.astype(values.dtype), values, True) else values
    if TIMEZONE in attrs and variable.ndim == 1:
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(_stored_zone(attrs.pop(TIMEZONE)))
    if _NULLABLE in variable.attrs and variable.ndim == 1:
        with suppress(TypeError, ValueError):  # An append may have brought other values.
            nullable = pd.Index(pd.array(values, variable.attrs[_NULLABLE]))
            return xr.IndexVariable(variable.dims, nullable, attrs)
    return xr.Variable(variable.dims, values, attrs)


def times_of(counts: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Stored times as NumPy's or, in the calendar of a model, as cftime's."""
    meaning = {name: attrs[name] for name in ("units", "calendar")}
    coder = xr.coders.CFDatetimeCoder(time_unit="s")
    return coder.decode(xr.Variable("time", counts.ravel(), meaning)).values.reshape(counts.shape)


def _recounted(counts: np.ndarray, own: Mapping[str, Any], wanted: Mapping[str, Any]) -> np.ndarray:
    """The same times in other units."""
    times = times_of(counts, own)
    if times.dtype.kind == "O":
        import cftime

        return np.asarray(cftime.date2num(times, wanted["units"], wanted["calendar"]))
    unit = next(code for code, word in _UNITS.items() if wanted["units"].startswith(word))
    converted = times.astype(f"M8[{unit}]")
    if ((converted != times) & ~np.isnat(times)).any():
        raise InputError(f"has times that are finer than the store's {_UNITS[unit]}")
    return _as_count(converted)


def as_stored(variable: xr.Variable, dtype: np.dtype, attrs: Mapping[str, Any]) -> Array:
    """The data to add to a stored array. Only floats are rounded; any other loss is an error."""
    data, own = encode(variable)
    if any(own.get(name) != attrs.get(name) for name in ("calendar", "dtype")):
        raise InputError("holds another kind of time in the store, or none")
    if (TIMEZONE in own) != (TIMEZONE in attrs):
        raise InputError("has a time zone in only one of the store and the new data")
    if TYPE in attrs and "calendar" not in attrs and own.get(TYPE) != attrs[TYPE]:
        fits = data.dtype.kind in {"int": "iu", "bool": "b"}.get(attrs[TYPE], "")
        if not fits and not (data.dtype.kind == "T" and (np.asarray(data) == MISSING).all()):
            raise InputError(f"is of type {attrs[TYPE]} in the store, but not in the new data")
    if "calendar" in attrs and own["units"] != attrs["units"]:
        data = _recounted(np.asarray(data), own, attrs)
    if data.dtype == dtype or data.dtype.kind == dtype.kind == "f":
        return data.astype(dtype, copy=False)
    values = np.asarray(data)
    try:
        with np.errstate(invalid="ignore"):
            converted = values.astype(dtype)
        lost = values[converted.astype(values.dtype) != values]
    except (ValueError, OverflowError):
        lost = np.array([text for text in values.flat if not str(text).isdecimal()] or values)
    if lost.size:
        raise InputError(
            f"is of type {dtype} in the store, which cannot hold {str(lost.flat[0])!r}"
        )
    return converted
