"""Quantile data from readings in a DataArray, a Dataset, NetCDF files or zarr stores.

Archives are reduced as a grid where they are one, and else as the rows of a table.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr

from daskwfcm.data.attributes import CONTINUED, DERIVED, ENDS, FOUND
from daskwfcm.data.coordinates import is_id, is_position
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays import dimensions, join
from daskwfcm.ingest.arrays.cf import labelled_by, with_time_of_coverage
from daskwfcm.ingest.arrays.dimensions import (
    Archive,
    ArrayRequest,
    Shape,
    as_archive,
    instants,
    is_timed,
)
from daskwfcm.ingest.arrays.grid import projections, storable_attrs, to_grid
from daskwfcm.ingest.arrays.mending import mended, on_local_clock
from daskwfcm.ingest.arrays.open import open_archive
from daskwfcm.ingest.arrays.ragged import EDGES, as_rows, is_tabular
from daskwfcm.ingest.arrays.reduce import Cells, reduce_archive
from daskwfcm.ingest.derived import Recipe
from daskwfcm.ingest.files import File, Paths, find_files, is_paths
from daskwfcm.ingest.options import ArrayOptions, with_keywords
from daskwfcm.ingest.previous_store import continues
from daskwfcm.ingest.result import quantile_array
from daskwfcm.ingest.tables.from_table import read_table
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.totals import count_intervals, usual_interval

__all__ = ["from_samples", "to_grid"]


@with_keywords(ArrayOptions)
def from_samples(data: xr.DataArray | xr.Dataset | Paths, options: ArrayOptions) -> xr.DataArray:
    """Take exact quantiles of the readings along ``sample_dim``, skipping NaN.

    What CF marks as missing is skipped too, and ragged arrays give an object for each station.

    Parameters
    ----------
    data : DataArray, Dataset, path or list of paths
        A Dataset, whose data variables are the variables, or a DataArray, which is one variable
        unless it has a dimension ``variable``. Every point of the other dimensions is an object.
        Or paths, folders, globs and URLs of NetCDF files and zarr stores, which are joined.
    {options}

    Returns
    -------
    DataArray
        Quantile data, lazy if ``data`` is, with the readings of each cell in ``count``.
        ``to_grid`` puts it, or memberships and labels made from it, back on the grid.

    Examples
    --------
    >>> import xarray as xr, daskwfcm as dw
    >>> data = xr.DataArray([[1.0, float("nan"), 3.0]], dims=("station", "time"), name="wind")
    >>> dw.from_samples(data, levels=[0, 0.5, 1]).values
    array([[[1., 2., 3.]]])
    """
    if is_paths(data):
        return read_files(find_files(cast(Paths, data), options.storage_options), options)[0]
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(
            f"from_samples takes a DataArray, a Dataset or paths, not {type(data).__name__}. Name "
            "the axes, as in xarray.DataArray(values, dims=('station', 'time')), or use from_table."
        )
    if options.group is not None or (options.storage_options is not None and options.after is None):
        raise InputError("group and storage_options describe files. Leave them out for arrays.")
    return _read_archives([as_archive(data)], ArrayRequest.checked(options))[0]


def read_files(files: Sequence[File], options: ArrayOptions) -> tuple[xr.DataArray, int]:
    """Return the quantiles, and the number of values that they are taken from."""
    request, archives = ArrayRequest.checked(options), []
    for file in files:
        dataset = open_archive(file, options.group, request.variables, options.storage_options)
        dataset = with_time_of_coverage(dataset)
        # A key that the path supplies, such as "filename", becomes a coordinate of one value.
        absent = [k for k in request.keys if k not in dataset.variables and k not in dataset.dims]
        supplied = {key: file.supplies[own] or "" for key in absent if (own := file.supplied(key))}
        archives.append(Archive(file.name, dataset.assign_coords(supplied)))
    return _read_archives(archives, request)


def _with_keys_as_dimensions(archive: Archive, shape: Shape, parting: list[Hashable]) -> Archive:
    """Make a dimension of each single value that names the object, with its position along it."""
    dataset = archive.dataset
    for key in shape.keys:
        if key not in dataset.dims and dataset[key].ndim == 1:
            dataset = labelled_by(dataset, key)
    if not parting:
        return replace(archive, dataset=dataset)
    described = {
        name: coord.set_dims([parting[0]])
        for name, coord in dataset.coords.variables.items()
        if not coord.ndim and name not in parting
        if is_position(name, coord) or is_id(name, coord)
    }
    names = list(archive.readings.values())
    dataset = dataset[names].expand_dims(parting).assign_coords(described)
    return replace(archive, dataset=dataset)


def _squeezed(archive: Archive, shape: Shape) -> Archive:
    """Once the user has said what an object is, a dimension of one entry only describes it."""
    dataset = archive.dataset
    kept = {*shape.along, *(dim for key in shape.keys for dim in dataset[key].dims)}
    single = [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in kept]
    return replace(archive, dataset=dataset.squeeze(single))


def _one_after_another(parts: Sequence[Cells]) -> Cells:
    if len(parts) == 1:
        return parts[0]
    coords = {
        name: xr.Variable.concat([part.coords[name] for part in parts], "object")
        for name in parts[0].coords
        if all(name in part.coords for part in parts)
    }
    ends = [part.ends for part in parts if part.ends is not None]
    return Cells(_joined([part.values for part in parts]), coords, _joined(ends) if ends else None)


def _joined(arrays: Sequence[Array]) -> Array:
    lazy = any(isinstance(one, da.Array) for one in arrays)
    return da.concatenate(arrays) if lazy else np.concatenate(arrays)


def _check_single_series(recipe: Recipe, is_pooled: bool) -> None:
    if is_pooled and (recipe.totals or recipe.stepped):
        option = "difference" if recipe.totals else "steps"
        raise InputError(
            f"--{option} ({option}=) needs one reading for each object and time, but several "
            "dimensions are pooled. Add them to --object (object=), or leave them out of --time."
        )


def _with_intervals(
    recipe: Recipe, archives: Sequence[Archive], shape: Shape, request: ArrayRequest
) -> Recipe:
    """The interval of a total on a grid is the usual one between the grid's times."""
    if request.earlier is not None:
        recipe = request.earlier.with_stored_intervals(recipe)
    if not is_timed(archives[0].dataset, shape):
        if request.derivation.per is not None:
            raise InputError(
                f"--per (per=) needs times in the coordinate {shape.along[-1]!r}. Assign them, or "
                "leave it out."
            )
        recipe = replace(recipe, is_timed=False)
    seen: Counter[float] = Counter()
    for archive in archives:
        lengths = np.diff(np.unique(instants(archive.dataset, shape)))
        seen += count_intervals(lengths) if recipe.is_timed else Counter(lengths.tolist())
    return recipe.with_intervals(dict.fromkeys(recipe.totals, usual_interval(seen)))


def _from_grids(
    archives: Sequence[Archive], recipe: Recipe, shape: Shape, request: ArrayRequest
) -> xr.DataArray:
    _check_single_series(recipe, len(shape.along) > 1)
    if request.is_local and request.clock.timezone:
        archives = [on_local_clock(one, shape, request.clock.timezone) for one in archives]
    recipe = _with_intervals(recipe, archives, shape, request) if recipe.totals else recipe
    parts = [cells for one in archives if (cells := reduce_archive(one, recipe, shape, request))]
    if not parts:
        assert request.windowing is not None
        raise request.windowing.none_complete()
    cells = _one_after_another(parts)
    coords = cells.coords | recipe.variable_coords()
    if cells.ends is not None and request.windowing is not None:
        coords |= recipe.end_coords(cells.ends)
    count = cells.values[..., -1].astype(np.int64)
    return quantile_array(cells.values[..., :-1], request.levels, recipe.names, coords, count=count)


def _from_rows(
    archives: Sequence[Archive],
    recipe: Recipe,
    shape: Shape,
    request: ArrayRequest,
    parting: Sequence[Hashable],
) -> xr.DataArray:
    labels = recipe.sources
    rows = as_rows(archives, labels, shape, request, parting)
    _check_single_series(recipe, rows.pooled)
    derivation = replace(
        request.derivation,
        circular={str(labels[at]): turn for at, turn in recipe.turns.items()},
        difference=tuple(str(labels[at]) for at in recipe.totals),
        steps=tuple(str(labels[at]) for at in recipe.stepped),
    )
    duplicates = request.duplicates
    if duplicates in ("warn", "drop") and (rows.pooled or rows.time is None):
        raise InputError(
            "--duplicates (duplicates=) needs a date for each reading of an object, which these "
            "arrays do not have. Leave it out."
        )
    duplicates = "keep" if rows.pooled else duplicates
    timed = rows.time is not None and (request.needs_times or duplicates != "keep")
    layout = Layout(
        keys=tuple(rows.keys),
        time=(rows.time,) if timed else (),
        variables=tuple(map(str, labels)),
        attach=tuple(rows.attach),
        bins=EDGES if request.bins else (),
        cumulative=request.cumulative,
        tail=request.tail,
        windowing=request.windowing,
        clock=request.clock,
        is_local=request.is_local if timed else None,
        derivation=derivation,
        duplicates=(duplicates or "warn") if timed else None,
    )
    lazy = any(a.dataset[name].chunks for a in archives for name in a.readings.values())
    frame = rows.frame if lazy else rows.frame.compute().reset_index(drop=True)
    q = read_table(
        frame, layout, request.levels, request.min_count, None, request.progress, request.earlier
    )
    known = archives[0].dataset.variables
    for name in (*rows.keys, *rows.attach):
        if name in q.coords and name in known:
            q[name].attrs.update(storable_attrs(known[name].attrs))
    described = {} if request.bins else recipe.variable_coords()
    described.pop(DERIVED, None)  # Only the table has seen the intervals of the totals.
    return q.assign_coords(variable=recipe.names).assign_coords(described)


def _read_archives(archives: Sequence[Archive], request: ArrayRequest) -> tuple[xr.DataArray, int]:
    archives = mended(archives, request)
    shape = dimensions.find_shape(archives, request)
    archives = dimensions.with_readings(archives, request, shape)
    if request.windowing is not None and request.windowing.clock.closed is None:
        dimensions.warn_if_times_end_intervals(archives[0], shape)
    archives, units = dimensions.comparable(archives, request)
    labels = list(units)
    arrays = {k: a.dataset.variables[name] for a in archives for k, name in a.readings.items()}
    long_names = [str(arrays[label].attrs.get("long_name", "")) for label in labels]
    recipe = request.derivation.applied_to(
        labels,
        list(units.values()),
        continues(request.earlier) and not request.variables,
        long_names,
    )
    size = sum(a.dataset[name].size for a in archives for name in a.readings.values())
    if shape.keys:
        archives = [_squeezed(archive, shape) for archive in archives]

    tabular = bool(request.bins) or is_tabular(archives[0], shape)
    groups, parting = join.sort_by_points(archives, shape)
    if tabular or join.share_points(groups, shape, parting):
        order = {archive.name: at for at, archive in enumerate(archives)}
        ordered = sorted((a for group in groups for a in group), key=lambda a: order[a.name])
        q = _from_rows(ordered, recipe, shape, request, parting)
    else:
        join.warn_of_other_grids(groups, shape)
        joined = (join.join_in_time(group, shape) for group in groups)
        keyed = [_with_keys_as_dimensions(archive, shape, parting) for archive in joined]
        q = _from_grids(keyed, recipe, shape, request)
    q = q.assign_coords(projections(archives[0].dataset))
    if request.earlier is not None and not request.variables:
        q.attrs[FOUND] = list(map(str, recipe.names))
    if request.earlier is not None and ENDS[0] in q.coords:
        q.attrs[CONTINUED] = 1
    return q, size
