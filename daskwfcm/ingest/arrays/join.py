"""Sort files by the points that they describe, and join those that continue one another."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from daskwfcm.data.coordinates import axis_of, holds_dates, is_id, is_position
from daskwfcm.errors import InputError, warn
from daskwfcm.ingest.arrays.dimensions import Archive, Shape
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.limits import ROUNDING_OF_SIZE, ROUNDING_OF_STEP

_SINGLE = float(np.finfo(np.float32).eps)


def _snapped(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """The arrays, with one spelling for the values that differ only by rounding."""
    if not all(array.dtype.kind in "iuf" for array in arrays) or all(
        array.dtype.kind in "iu" or np.array_equal(array, arrays[0]) for array in arrays
    ):
        return arrays
    if arrays[0].ndim > 1:
        seen: list[np.ndarray] = []
        for array in arrays:
            alike = (s for s in seen if s.shape == array.shape and _is_close(s, array))
            seen.append(next(alike, array))
        return seen
    # The most precise spelling of a value stands for the others.
    given = np.concatenate([a.ravel() for a in sorted(arrays, key=lambda a: -a.dtype.itemsize)])
    values, first = np.unique(given.astype(np.float64), return_index=True)
    steps = [np.diff(np.unique(a[a == a])).min(initial=np.inf) for a in arrays if a.ndim]
    step, size = min(steps, default=np.inf), np.nanmax(np.abs(values), initial=0)
    tolerance = np.minimum(_SINGLE * np.abs(values[1:]), step / 4)
    if np.isfinite(step):
        tolerance = np.maximum(tolerance, min(ROUNDING_OF_STEP * step, ROUNDING_OF_SIZE * size))
    starts = np.r_[True, ~(np.diff(values) <= tolerance)]
    spellings = given[np.minimum.reduceat(first, np.flatnonzero(starts))][np.cumsum(starts) - 1]
    return [spellings[np.searchsorted(values, array.astype(np.float64))] for array in arrays]


def _is_close(a: np.ndarray, b: np.ndarray) -> bool:
    slack = 4 * _SINGLE * np.nanmax(np.abs(a), initial=0)
    return a is b or bool(np.allclose(a, b, rtol=0, atol=slack, equal_nan=True))


def _places(archive: Archive, shape: Shape) -> list[Hashable]:
    """The coordinates that say which points an archive's readings are of."""
    dataset = archive.dataset
    dims = {dim for name in archive.readings.values() for dim in dataset[name].dims}
    dims -= {shape.along[-1]}
    # A station that has a name stays the same when its position is corrected.
    named = {d for d in dims if d in dataset.coords and dataset[d].dtype.kind not in "iuf"}
    named |= {d for d in dims if d in dataset.coords and "cf_role" in dataset[d].attrs}
    return [
        name
        for name, coord in dataset.coords.variables.items()
        if set(coord.dims) <= dims
        and (
            name in (*dims, *shape.keys)
            or ((is_position(name, coord) or is_id(name, coord)) and not named & set(coord.dims))
        )
    ]


def _mark(values: np.ndarray) -> Hashable:
    """Equal for equal coordinates, whatever their type."""
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and np.abs(values).max() < 2**53):
        return values.shape, hash((values.astype(np.float64) + 0.0).tobytes())
    return values.shape, tuple(values.ravel().tolist())


def sort_by_points(
    archives: Sequence[Archive], shape: Shape
) -> tuple[list[list[Archive]], list[Hashable]]:
    """Group the archives of the same points. Also return the single values that part the groups."""
    archives, first = list(archives), archives[0].dataset
    if len(archives) == 1:
        return [archives], [key for key in shape.keys if not first[key].ndim]
    listed = [_places(archive, shape) for archive in archives]
    marks: dict[Hashable, list[Hashable]] = {}
    for name in (name for name in listed[0] if all(name in own for own in listed)):
        given = [archive.dataset.variables[name] for archive in archives]
        values = _snapped([variable.values for variable in given])
        marks[name] = list(map(_mark, values))
        for at, (variable, own) in enumerate(zip(given, values, strict=True)):
            coord = {name: xr.Variable(variable.dims, own, variable.attrs)}
            archives[at] = replace(archives[at], dataset=archives[at].dataset.assign_coords(coord))

    def differs(name: Hashable) -> bool:
        """Heights of 2 m for one variable and 10 m for another do not part two objects."""
        if axis_of(name, first.variables[name]) != "z":
            return len(set(marks[name])) > 1
        seen: dict[Column, Hashable] = {}
        pairs = zip(archives, marks[name], strict=True)
        return any(seen.setdefault(v, mark) != mark for a, mark in pairs for v in a.readings)

    singles = [name for name in marks if not first[name].ndim]
    parting = [name for name in singles if differs(name)]
    ids = [name for name in parting if is_id(name, first.variables[name])]
    parting = [key for key in shape.keys if key in singles] if shape.keys else ids[:1] or parting
    groups: dict[tuple[frozenset[tuple[Hashable, int]], Hashable], list[Archive]] = {}
    for at, archive in enumerate(archives):
        sizes = archive.dataset[next(iter(archive.readings.values()))].sizes
        grid = frozenset(pair for pair in sizes.items() if pair[0] != shape.along[-1])
        place = tuple(marks[name][at] for name in marks if name in parting or name not in singles)
        groups.setdefault((grid, place), []).append(archive)
    if len({frozenset(dim for dim, _ in grid) for grid, _ in groups}) > 1:
        raise InputError(
            f"The variables of {archives[0].name} and the other files have different dimensions. "
            "Choose variables on one grid with --variables, or ingest the files apart."
        )
    return list(groups.values()), parting


def share_points(
    groups: Sequence[Sequence[Archive]], shape: Shape, parting: list[Hashable]
) -> bool:
    """Whether some object has readings in several groups, as when stations come and go."""
    datasets = [group[0].dataset for group in groups]
    dims = datasets[0][next(iter(groups[0][0].readings.values()))].dims
    names = [*parting, *(dim for dim in dims if dim not in shape.along)]
    if len(groups) == 1 or not all(name in data.coords for data in datasets for name in names):
        return False
    if not names:
        return True
    meetings = []
    for name in names:
        labels = [np.ravel(data[name].values) for data in datasets]
        codes = pd.factorize(np.concatenate(labels), use_na_sentinel=False)[0]
        owners = np.repeat(np.arange(len(labels)), list(map(len, labels)))
        has = csr_array((np.ones(len(codes)), (owners, codes)))
        meetings.append(has @ has.T)
    return bool(reduce(csr_array.multiply, meetings).count_nonzero() > len(groups))


def warn_of_other_grids(groups: Sequence[Sequence[Archive]], shape: Shape) -> None:
    """Tiles of one grid have the same times. Other times suggest that the grid was changed."""
    first = groups[0][0]
    array = first.dataset[next(iter(first.readings.values()))]
    if shape.keys or shape.time is None or array.size == array.sizes[shape.along[-1]]:
        return
    times = np.concatenate([np.ravel(archive.dataset[shape.time]) for archive in groups[0]])
    for other, *_ in groups[1:]:
        if not np.isin(other.dataset[shape.time], times).any():
            warn(
                f"{first.name} and {other.name} have other coordinates, so their points are kept "
                "as different objects. If they are the same, give them the same coordinates."
            )
            return


def _moments(times: np.ndarray) -> pd.MultiIndex:
    """Each time with the number of its earlier occurrences, which makes repeats distinct."""
    series = pd.Series(times)
    return pd.MultiIndex.from_arrays([series, series.groupby(series, dropna=False).cumcount()])


def _check_times(group: Sequence[Archive], shape: Shape) -> bool:
    """Whether the times of the archives can be compared."""

    def kind(archive: Archive) -> Hashable:
        times = archive.dataset.variables.get(shape.time)
        if times is None or not holds_dates(times):
            return None if times is None else ("numbers", str(times.attrs.get("units")))
        return "dates", getattr(times.values.flat[0], "calendar", "standard")

    kinds = {kind(archive): archive.name for archive in group}
    calendars = [
        (k[1], name) for k, name in kinds.items() if isinstance(k, tuple) and k[0] == "dates"
    ]
    if len(calendars) > 1:
        raise InputError(
            f"The calendars differ: {'; '.join(f'{c} in {name}' for c, name in calendars)}. "
            "Ingest the files apart, or convert them with xarray's convert_calendar."
        )
    return len(kinds) == 1 and None not in kinds


def join_in_time(group: Sequence[Archive], shape: Shape) -> Archive:
    """One archive with each variable's readings from all, in the order of the files."""
    first, dim = group[0], shape.along[-1]
    if len(group) == 1:
        return first
    timed = _check_times(group, shape)
    arrays: dict[Column, xr.Variable] = {}
    moments: dict[Column, pd.Index] = {}
    for label in dict.fromkeys(label for archive in group for label in archive.readings):
        having = [archive for archive in group if label in archive.readings]
        parts = [archive.dataset.variables[archive.readings[label]] for archive in having]
        arrays[label] = xr.Variable.concat([p.transpose(*parts[0].dims) for p in parts], str(dim))
        moments[label] = pd.RangeIndex(arrays[label].sizes[dim])
        if timed:
            moments[label] = _moments(np.concatenate([a.dataset[shape.time] for a in having]))
    every = reduce(lambda a, b: a if a.equals(b) else a.append(b).unique(), moments.values())
    for label, own in moments.items():
        if not own.equals(every):
            places = own.get_indexer(every)
            arrays[label] = arrays[label].isel({dim: places}).where(xr.Variable(dim, places >= 0))
    coords = {n: c for n, c in first.dataset.coords.variables.items() if dim not in c.dims}
    if timed:
        coords[shape.time] = xr.Variable(dim, every.get_level_values(0).to_numpy())
    names = {label: f"_{at}" for at, label in enumerate(arrays)}
    dataset = xr.Dataset({names[label]: array for label, array in arrays.items()}, coords)
    return Archive(f"{first.name} and the other files", dataset, dict(names), len(group))
