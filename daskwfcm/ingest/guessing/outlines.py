"""Propose how to read NetCDF files and zarr stores."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import axis_of, is_id, time_name
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.cf import bounds_names
from daskwfcm.ingest.arrays.dimensions import sample_dimension
from daskwfcm.ingest.arrays.open import SeveralGroups, open_archive
from daskwfcm.ingest.files import File, StorageOptions
from daskwfcm.ingest.guessing.names import has_word, names_a_direction
from daskwfcm.ingest.guessing.proposal import (
    Proposal,
    add_totals,
    add_window,
    choose_window,
    is_running_total,
    usual_step,
)
from daskwfcm.ingest.limits import PREVIEW_ROWS


def _is_on_the_map(name: Hashable, variable: xr.Variable) -> bool:
    return axis_of(name, variable) in ("x", "y") and name not in ("x", "y")


def _is_flag(name: Hashable, variable: xr.Variable) -> bool:
    is_coded = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iuSO"
    return "flag_meanings" in variable.attrs or (has_word(name, "flag") and is_coded)


def _is_label(name: Hashable, variable: xr.Variable) -> bool:
    is_code = has_word(name, "code") and variable.attrs.get("units", "1") == "1"
    return _is_flag(name, variable) or is_code


def _is_direction(name: Hashable, variable: xr.Variable) -> bool:
    said = [name, *(variable.attrs.get(key, "") for key in ("standard_name", "long_name"))]
    is_angle = re.match(r"deg|°|rad", str(variable.attrs.get("units", "deg")), re.IGNORECASE)
    is_spread = any(has_word(text, "spread") for text in said)
    return bool(is_angle and any(map(names_a_direction, said)) and not is_spread)


def _is_total(variable: xr.Variable, along: set[Hashable]) -> bool:
    """Judge by the first readings of the point in the middle."""
    point = {d: slice(PREVIEW_ROWS) if d in along else n // 2 for d, n in variable.sizes.items()}
    return is_running_total(variable.isel(point).values.astype(np.float64))


def _is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    is_pressure = re.fullmatch(r"pres(sure)?(_adjusted)?", str(name), re.IGNORECASE)
    return axis_of(name, variable) == "z" or "positive" in variable.attrs or bool(is_pressure)


def _levels_of_profiles(
    dataset: xr.Dataset, readings: Sequence[Hashable], along: set[Hashable]
) -> Hashable | None:
    """The dimension that only numbers the levels of each profile, if there is one."""
    dims = dataset[readings[0]].dims
    is_declared = "profile" in str(dataset.attrs.get("featureType", "")).lower()
    for name, variable in dataset.variables.items():
        last = variable.dims[-1] if variable.ndim > 1 else None
        is_marked = is_declared or axis_of(name, variable) == "z" or "lev" in str(last).lower()
        if _is_vertical(name, variable) and is_marked and set(variable.dims) == set(dims):
            free = [d for d in variable.dims if d not in along and d not in dataset.coords]
            if free and (variable.ndim == 2 or is_declared):
                return free[-1]
    return None


def _ends(times: xr.DataArray) -> tuple[np.datetime64, ...]:
    """They are compared as integers, since an older Dask finds no least of lazy times."""
    counts = times.astype(np.int64)
    latest = int(counts.max())  # NaT is the least integer.
    earliest = int(counts.where(times.notnull(), latest).min())
    return tuple(np.array([earliest, latest]).astype(times.dtype))


def propose_for_arrays(files: Sequence[File], storage_options: StorageOptions) -> Proposal:
    """Judge by the first file, and by the last for how far the times reach."""
    proposal, group = Proposal(), None
    try:
        dataset = open_archive(files[0], group, (), storage_options)
    except SeveralGroups as error:
        group = error.groups[0]
        proposal.flags += ["--group", group]
        proposal.notes.append(str(error))
        dataset = open_archive(files[0], group, (), storage_options)
    time, ragged = time_name(dataset, "time"), sample_dimension(dataset)
    along = {ragged} if ragged else set(dataset[time].dims) if time is not None else set()
    bounds = bounds_names(dataset)
    linked = (str(v.attrs.get("ancillary_variables", "")) for v in dataset.variables.values())
    flags = {name for names in linked for name in names.split()}
    candidates = {
        name: variable
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim and variable.dtype.kind in "iuf" and along <= set(variable.dims)
        if not (name in bounds or _is_on_the_map(name, variable) or is_id(name, variable))
        if not {"flag_meanings", "flag_masks", "instance_dimension"} & set(variable.attrs)
        if not (_is_label(name, variable) or name in flags)
    }
    if not candidates:
        raise InputError(f"{files[0].name} has no arrays of readings. Check the file.")
    sizes = Counter[frozenset[object]]()
    for variable in candidates.values():
        sizes[frozenset(variable.dims)] += variable.size
    dims = sizes.most_common(1)[0][0]
    readings = [name for name, variable in candidates.items() if frozenset(variable.dims) == dims]
    levels = None if ragged else _levels_of_profiles(dataset, readings, along)
    if levels is not None:
        readings = [n for n in readings if not _is_vertical(n, candidates[n])] or readings
    proposal.add("--variables", readings)
    proposal.add("--circular", (name for name in readings if _is_direction(name, candidates[name])))
    proposal.facts = {
        "format": {"netcdf": "NetCDF"}.get(files[0].kind(), "zarr"),
        "layout": "ragged series" if ragged else "grid",
        "dimensions": ", ".join(f"{dim} {size:,}" for dim, size in dataset.sizes.items()),
    }
    for name, variable in dataset.variables.items():
        role = "readings" if name in readings else "time" if name == time else ""
        shape = f"{variable.dtype} ({', '.join(map(str, variable.dims))})"
        unit = str(variable.attrs.get("units", ""))
        proposal.columns.append({"name": str(name), "type": shape, "unit": unit, "role": role})

    if len(files) > 1:
        proposal.facts["judged_by"] = "the first file, and the times of the last"
    marks = [
        n for n, v in dataset.data_vars.variables.items() if _is_flag(n, v) and dims <= {*v.dims}
    ]
    if marks:
        proposal.notes.append(
            f"{marks[0]!r} may be a quality flag. To read only good readings, add --keep "
            f"'{marks[0]}=VALUE' with its good values."
        )
    if levels is not None:
        proposal.add("--time", [levels])
        proposal.facts["layout"] = "profiles"
        proposal.notes.append(
            f"The entries of {levels!r} lie at other depths or heights in each profile, so each "
            "profile is an object."
        )
    elif time is None and not ragged:
        proposal.needs.append("No dimension is one of time. Name the readings' with --time.")
    elif time is not None and dataset[time].dtype.kind == "M":
        times = np.ravel(dataset[time].isel({d: slice(PREVIEW_ROWS) for d in dataset[time].dims}))
        last = open_archive(files[-1], group, readings, storage_options).get(time, dataset[time])
        ends: list[Any] = [end for own in (dataset[time], last) for end in _ends(own)]
        proposal.facts["times"] = f"{pd.Timestamp(min(ends))} to {pd.Timestamp(max(ends))}"
        series = math.prod(size for dim, size in dataset.sizes.items() if dim in dims - along)
        if ragged:
            series = min(size for dim, size in dataset.sizes.items() if dim != ragged)
        series *= 1 if ends[2] > ends[1] else len(files)
        span = (max(ends) - min(ends)) / np.timedelta64(1, "s")
        window = choose_window(usual_step(times), span, series)
        add_window(proposal, window, [min(ends), max(ends)], usual_step(times))
        if dataset[time].ndim == 1 and not ragged:
            add_totals(proposal, [n for n in readings if _is_total(candidates[n], along)])
    return proposal
