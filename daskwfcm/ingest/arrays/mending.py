"""Bring archives to one form before they are read: their times, and ERA5's two versions."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import holds_dates, time_name
from daskwfcm.data.windows import rounded_times, seconds_of
from daskwfcm.data.zones import Offsets
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.dimensions import Archive, ArrayRequest, Shape

_VERSION = "expver"  # Along this, ERA5 has its final values, and then those that are preliminary.
_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "mil": 1e-3}
_SINCE_1970 = "seconds since 1970-01-01"


def _error(counts: np.ndarray, stored: np.dtype) -> np.ndarray:
    """How far counts may be out: by their type, or by the few decimals that they were given."""
    error = np.spacing(np.abs(counts).astype(stored)).astype(np.float64)
    for digits in range(4, 10):
        if (np.abs(counts - counts.round(digits)) <= np.maximum(error, 10.0**-digits / 100)).all():
            return np.maximum(error, 10.0**-digits / 2)
    return error


def _rounded(times: np.ndarray, units: str, unit: float, stored: np.dtype) -> np.ndarray:
    """Dates that were decoded from floats, without the error of those."""
    is_known = ~pd.isna(times)
    if not (given := times[is_known]).size:
        return times
    seconds = seconds_of(given)
    if times.dtype.kind == "O":
        import cftime

        calendar = {"calendar": given[0].calendar, "has_year_zero": given[0].has_year_zero}
        counts = np.asarray(cftime.date2num(given, units, **calendar), np.float64)
    else:
        day = re.search(r"since\s+(\d+)-(\d+)-(\d+)", units)
        start = "{:0>4}-{:0>2}-{:0>2}".format(*day.groups()) if day else "1970"
        counts = (seconds - np.datetime64(start, "s").astype(np.int64)) / unit
    # Sums of floats drift, but no time moves by over a share of the way to the next.
    step = np.diff(np.unique(seconds)).min(initial=np.inf)
    error = np.maximum(_error(counts, stored) * unit, min(step / 1000, 0.5))
    ticks, found = rounded_times(seconds, np.minimum(error, step / 2)), times.copy()
    if times.dtype.kind == "O":
        found[is_known] = cftime.num2date(ticks, f"micro{_SINCE_1970}", **calendar)
    else:
        found[is_known] = ticks.view("M8[us]")
    return found


def _with_whole_times(dataset: xr.Dataset) -> xr.Dataset:
    """Periods become their starts, and times from floats are rounded to their precision."""
    for name, variable in dataset.variables.items():
        units = str(variable.encoding.get("units"))
        stored = np.dtype(variable.encoding.get("dtype", np.int64)) if "since" in units else None
        unit = next((s for word, s in _SECONDS.items() if units.lower().startswith(word)), None)
        if isinstance(index := dataset.indexes.get(name), pd.PeriodIndex):
            data = index.start_time.to_numpy()
        elif stored is not None and stored.kind == "f" and unit and holds_dates(variable):
            mend = partial(_rounded, units=units, unit=unit, stored=stored)
            is_lazy = variable.chunks is not None and variable.dtype.kind == "M"
            data = variable.data.map_blocks(mend, dtype=variable.dtype) if is_lazy else None
            data = mend(variable.values) if data is None else data
        else:
            continue
        whole = {name: xr.Variable(variable.dims, data, variable.attrs, variable.encoding)}
        dataset = dataset.assign_coords(whole) if name in dataset.coords else dataset.assign(whole)
    return dataset


def _with_one_version(dataset: xr.Dataset) -> xr.Dataset:
    """Each time has its values in one version, and where it has both, the final one counts."""
    if _VERSION not in dataset.dims:
        return dataset
    order, merged = np.argsort(dataset[_VERSION].values), {}
    for name, variable in dataset.data_vars.variables.items():
        if _VERSION in variable.dims:
            one = reduce(xr.Variable.fillna, (variable.isel({_VERSION: at}) for at in order))
            merged[name] = xr.Variable(one.dims, one.data, variable.attrs, variable.encoding)
    return dataset.assign(merged).drop_dims(_VERSION, errors="ignore")


def mended(archives: Sequence[Archive], request: ArrayRequest) -> list[Archive]:
    """Files may also call their time by different names, of which one is taken for all."""
    named = (*request.keys, *request.sample_dims)
    datasets = [_with_whole_times(archive.dataset) for archive in archives]
    if _VERSION not in named:
        datasets = list(map(_with_one_version, datasets))
    times: list[Hashable | None] = [time_name(dataset, "time") for dataset in datasets]
    common = next((name for name in (*named, *times) if name is not None and name in times), None)
    for at, (dataset, own) in enumerate(zip(datasets, times, strict=True)):
        if own not in (None, common) and common not in (*dataset.variables, *dataset.dims):
            datasets[at] = dataset.rename({own: common})
    return [replace(one, dataset=data) for one, data in zip(archives, datasets, strict=True)]


def on_local_clock(archive: Archive, shape: Shape, zone: str) -> Archive:
    """A grid whose times were written by a zone's clock, with those times in UTC."""
    times = archive.dataset.variables.get(shape.time)
    if times is None or times.dtype.kind != "M":
        raise InputError(
            f"--clock local (clock=) needs dates of the standard calendar, which {archive.name} "
            "does not have. Leave it out."
        )
    if getattr(times.dtype, "tz", None) is not None:
        return archive
    offsets = Offsets.around(zone, times.values)
    true = offsets.unfolded(offsets.from_wall(times.values), np.zeros(times.size, np.int64))
    coords = {shape.time: xr.Variable(times.dims, true, times.attrs)}
    return replace(archive, dataset=archive.dataset.assign_coords(coords))
