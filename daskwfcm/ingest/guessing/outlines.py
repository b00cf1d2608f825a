"""Propose how to read NetCDF files and zarr stores."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import axis_of, is_id, time_name
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.cf import bounds_names
from daskwfcm.ingest.arrays.dimensions import sample_dimension
from daskwfcm.ingest.arrays.open import SeveralGroups, open_archive
from daskwfcm.ingest.files import File, StorageOptions
from daskwfcm.ingest.guessing.proposal import Proposal, choose_window, usual_step
from daskwfcm.ingest.limits import PREVIEW_ROWS


def _is_on_the_map(name: Hashable, variable: xr.Variable) -> bool:
    return axis_of(name, variable) in ("x", "y") and name not in ("x", "y")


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
    candidates = {
        name: variable
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim and variable.dtype.kind in "iuf" and along <= set(variable.dims)
        if not (name in bounds or _is_on_the_map(name, variable) or is_id(name, variable))
        if not {"flag_meanings", "flag_masks", "instance_dimension"} & set(variable.attrs)
    }
    if not candidates:
        raise InputError(f"{files[0].name} has no arrays of readings. Check the file.")
    sizes = Counter[frozenset[object]]()
    for variable in candidates.values():
        sizes[frozenset(variable.dims)] += variable.size
    dims = sizes.most_common(1)[0][0]
    readings = [name for name, variable in candidates.items() if frozenset(variable.dims) == dims]
    proposal.add("--variables", readings)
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

    if time is None and not ragged:
        proposal.needs.append("No dimension is one of time. Name the readings' with --time.")
    elif time is not None and dataset[time].dtype.kind == "M":
        times = np.ravel(dataset[time].isel({d: slice(PREVIEW_ROWS) for d in dataset[time].dims}))
        last = open_archive(files[-1], group, readings, storage_options).get(time, dataset[time])
        ends = [end.values for own in (dataset[time], last) for end in (own.min(), own.max())]
        proposal.facts["times"] = f"{pd.Timestamp(min(ends))} to {pd.Timestamp(max(ends))}"
        series = math.prod(size for dim, size in dataset.sizes.items() if dim in dims - along)
        if ragged:
            series = min(size for dim, size in dataset.sizes.items() if dim != ragged)
        series *= 1 if ends[2] > ends[1] else len(files)
        span = (max(ends) - min(ends)) / np.timedelta64(1, "s")
        window = choose_window(usual_step(times), span, series)
        proposal.flags += ["--window", window] if window else []
    return proposal
