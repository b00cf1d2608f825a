"""Find the readings in each archive, what its dimensions are, and what their times say."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import axis_of, holds_dates, time_name
from daskwfcm.data.windows import Clock, seconds_of
from daskwfcm.data.zones import Zone
from daskwfcm.errors import InputError, listing, warn
from daskwfcm.ingest import limits
from daskwfcm.ingest.arrays import cf
from daskwfcm.ingest.arrays.cf import Inspector, screened
from daskwfcm.ingest.columns import Column, Header, check_named, chosen, several, split_alias
from daskwfcm.ingest.conditions import numbers_among
from daskwfcm.ingest.options import ArrayOptions
from daskwfcm.ingest.previous_store import Earlier
from daskwfcm.ingest.request import (
    NaValues,
    Request,
    common_unit,
    factor_and_offset,
    wanted_unit,
)
from daskwfcm.ingest.result import TaskWarner, advise_closing_right


@dataclass(frozen=True, kw_only=True)
class ArrayRequest(Request):
    sample_dims: tuple[Hashable, ...]
    levels: np.ndarray
    min_count: int
    na_values: NaValues
    earlier: Earlier | None
    progress: bool | None
    warner: TaskWarner = field(default_factory=TaskWarner)

    @property
    def needs_times(self) -> bool:
        return self.windowing is not None or self.derivation.needs_times

    @classmethod
    def checked(cls, options: ArrayOptions) -> "ArrayRequest":
        levels = limits.DEFAULT_LEVELS if options.levels is None else options.levels
        return cls.of(
            options,
            sample_dims=("time",) if options.sample_dim is None else several(options.sample_dim),
            levels=limits.checked_levels(levels),
            min_count=options.min_count,
            na_values=NaValues.parse(options.na_values),
            earlier=Earlier.open(options.after, options.storage_options),
            progress=options.progress,
        )


@dataclass(frozen=True)
class Archive:
    """The readings of one file, or those that were given in memory."""

    name: str
    dataset: xr.Dataset
    readings: dict[Column, Hashable] = field(default_factory=dict)  # These name the arrays to read.
    files: int = 1


@dataclass(frozen=True)
class Shape:
    """What the dimensions of the readings stand for."""

    time: Hashable | None  # This names the variable that holds the times.
    along: tuple[Hashable, ...]  # Readings lie along these, and files follow on along the last.
    keys: tuple[Hashable, ...]  # The user has named these as what an object is.


def _dates(dataset: xr.Dataset, shape: Shape, user: str) -> tuple[np.ndarray, Zone]:
    """The times, in UTC if they have a zone, and that zone."""
    variable = dataset.variables.get(shape.time)
    if variable is None or not holds_dates(variable):
        raise InputError(
            f"A {user} needs dates in the coordinate {shape.time or shape.along[-1]!r}, which has "
            f"{'none' if variable is None else variable.dtype}. Assign dates to it, or leave the "
            f"{user} out."
        )
    times = variable.compute().to_index()
    if not isinstance(times, pd.DatetimeIndex):
        return variable.values, None
    if times.hasnans:
        raise InputError(
            f"{shape.time!r} has no time (NaT) at position {np.argmax(times.isna())}. "
            f"Drop those readings: data.sel({shape.along[-1]}=data[{shape.time!r}].notnull())."
        )
    return (times if times.tz is None else times.tz_convert(None)).values, times.tz


def wall_times(
    dataset: xr.Dataset, shape: Shape, clock: Clock, user: str
) -> tuple[np.ndarray, Zone]:
    """The times on the clock that cuts them, and their own zone. ``user`` is for messages."""
    times, zone = _dates(dataset, shape, user)
    return clock.wall(times, zone), zone


def is_timed(dataset: xr.Dataset, shape: Shape) -> bool:
    variable = dataset.variables.get(shape.time)
    return variable is not None and (holds_dates(variable) or variable.dtype.kind == "m")


def instants(dataset: xr.Dataset, shape: Shape) -> np.ndarray:
    """When each reading was taken: in seconds, or else by the numbers or the order that it has."""
    variable = dataset.variables.get(shape.time)
    if variable is not None and holds_dates(variable):
        return seconds_of(_dates(dataset, shape, "difference or step")[0])
    if variable is not None and variable.dtype.kind == "m":
        return variable.values / np.timedelta64(1, "s")
    if variable is not None and variable.dtype.kind in "iuf":
        return variable.values.astype(np.float64)
    return np.arange(dataset.sizes[shape.along[-1]], dtype=np.float64)


def succession(dataset: xr.Dataset, shape: Shape) -> np.ndarray:
    """The times by which readings follow each other or, without any, their order."""
    variable = dataset.variables.get(shape.time)
    if variable is not None and (
        is_timed(dataset, shape) or axis_of(shape.time, variable) == "time"
    ):
        return instants(dataset, shape)
    return np.arange(dataset.sizes[shape.along[-1]], dtype=np.float64)


def as_archive(data: xr.DataArray | xr.Dataset) -> Archive:
    """A DataArray is one variable, unless it has a dimension ``variable``."""
    if isinstance(data, xr.Dataset):
        return Archive("The data", data)
    if "variable" not in data.dims:
        name = "value" if data.name is None else data.name
        return Archive("The data", data.to_dataset(name="_0"), {name: "_0"})
    limits.check_variables(data.sizes["variable"])
    described = [n for n in ("units", "long_name") if n in data.coords and data[n].ndim == 1]
    names = data["variable"].values.tolist()
    if len(set(names)) < len(names):
        raise InputError(f"Some of the variables {listing(names)} are named twice. Rename them.")
    arrays = {
        f"_{at}": data.isel(variable=at, drop=True).assign_attrs(
            {name: data[name].values[at] for name in described}
        )
        for at in range(len(names))
    }
    return Archive("The data", xr.Dataset(arrays), dict(zip(names, arrays, strict=True)))


def _candidates(archive: Archive) -> dict[Column, Hashable]:
    dataset, bounds = archive.dataset, cf.bounds_names(archive.dataset)
    links = {"sample_dimension", "instance_dimension"}
    return archive.readings or {
        name: name
        for name, array in dataset.items()
        if array.ndim and name not in bounds and not links & set(array.attrs)
    }


def _named_readings(
    archives: Sequence[Archive], selectors: Sequence[Column]
) -> dict[Column, Column]:
    """The name in the archives of each variable that the selectors stand for."""
    header = Header(dict.fromkeys(name for archive in archives for name in _candidates(archive)))
    found: dict[Column, Column] = {}
    for selector in selectors:
        alias = None if header.named(selector) else split_alias(selector)[0]
        if not (places := header.find(selector)):
            raise header.lacks(selector, archives[0].name)
        if alias is not None:
            header.one(selector, archives[0].name)
        found |= {alias or header.names[at]: header.names[at] for at in places}
    return found


def _find_key(dataset: xr.Dataset, key: Column, where: str, option: str = "object") -> Hashable:
    header = Header(dict.fromkeys([*dataset.dims, *dataset.variables]))
    if (at := header.one(key, where)) is None:
        raise InputError(
            f"{where} has no dimension or variable {key!r} for --{option} ({option}=); it has "
            f"{listing(header.names, 30)}. Name one of those"
            + (", or 'filename'." if option == "object" else ".")
        )
    return header.names[at]


def sample_dimension(dataset: xr.Dataset) -> Hashable | None:
    """The dimension along which the readings of a ragged array lie, if this is one."""
    linked = [
        v.attrs["sample_dimension"]
        for v in dataset.variables.values()
        if "sample_dimension" in v.attrs
    ]
    linked += [v.dims[0] for v in dataset.variables.values() if "instance_dimension" in v.attrs]
    return next((dim for dim in linked if dim in dataset.dims), None)


def find_shape(archives: Sequence[Archive], request: ArrayRequest) -> Shape:
    """Judge by the first archive that has the first variable."""
    named = _named_readings(archives, request.variables)
    first = next(iter(named.values()), None)
    archive = next((one for one in archives if first in _candidates(one)), archives[0])
    dataset, arrays = archive.dataset, _candidates(archive)
    shapes = [dataset[arrays[name]].dims for name in named.values() or arrays if name in arrays]
    dims = max(shapes, key=len, default=())
    keys = tuple(_find_key(dataset, key, archive.name) for key in request.keys)
    kept = {dim for key in keys for dim in dataset[key].dims}

    given = [time_name(dataset, name) for name in request.sample_dims]
    ragged = sample_dimension(dataset)
    if request.bins and given == [None]:  # Each point has one histogram, so nothing is added up.
        given = list(cf.bin_edges(dataset, dims, request.bins, archive.name)[0].dims[-1:])
    is_default = request.sample_dims == ("time",)
    if not given or (None in given and not (is_default and (keys or ragged))):
        absent = [name for name, found in zip(request.sample_dims, given, strict=True) if not found]
        raise InputError(
            f"{archive.name} has no dimension {', '.join(map(str, absent))!r}; it has "
            f"{', '.join(map(str, dataset.dims))}. Say which holds the readings with --time "
            "(sample_dim=)."
        )
    names = [name for name in given if name is not None and not (is_default and name in keys)]
    if any(name in keys for name in names):
        raise InputError(f"--time must be among the dimensions that --object leaves: {dims}.")
    dated = [n for n in (*names, time_name(dataset, "time")) if n in dataset.variables]
    along = [ragged] if ragged else [cf.dimension_of(dataset, n) for n in names]
    if keys:
        pooled = [d for d in dims if d not in (*kept, *along) and dataset.sizes[d] > 1]
        along = pooled + along or [
            d for d in dims if d not in keys and dataset[keys[0]].dims == (d,)
        ]
    if not along:
        raise InputError(
            f"--object must name some, but not all, of the dimensions {', '.join(map(str, dims))}."
        )
    dated.sort(key=lambda name: not holds_dates(dataset.variables[name]))
    fitting = (n for n in dated if n in names or ragged or set(along) & set(dataset[n].dims))
    time = next((name for name in fitting if name not in keys), None)
    last = [] if time is None else [cf.dimension_of(dataset, time)]
    is_needed = request.needs_times or request.duplicates in ("warn", "drop")
    if time is not None and dataset[time].ndim > 1 and not is_needed:
        time = None  # Without its times, an array that is padded to one length is a plain grid.
    return Shape(time, tuple(sorted(dict.fromkeys(along), key=lambda dim: dim in last)), keys)


def with_readings(
    archives: Sequence[Archive], request: ArrayRequest, shape: Shape
) -> list[Archive]:
    """Name the arrays to read in each archive, and make coordinates of what describes objects."""
    named = _named_readings(archives, request.variables)
    found, left = [], dict[str, None]()
    for archive in archives:
        dataset, last = archive.dataset, shape.along[-1]
        dataset = dataset.set_coords(
            [n for n in (*shape.keys, shape.time) if n in dataset.data_vars]
        )
        if last not in dataset.dims and last in dataset.coords:  # The file is of a single time.
            maps = [name for name, array in dataset.items() if array.ndim]
            dataset = dataset.assign(dataset[maps].expand_dims(str(last)).data_vars)
        is_ragged = sample_dimension(dataset) is not None
        dataset = cf.with_described_objects(dataset, set(shape.along))
        arrays = _candidates(replace(archive, dataset=dataset))
        if not (named or archive.readings):
            flags = {name for own in request.keep for name in chosen(own.column, list(arrays))}
            arrays = {label: name for label, name in arrays.items() if label not in flags}
        if named:
            arrays = {label: arrays[name] for label, name in named.items() if name in arrays}
        elif not archive.readings:
            fits = [n for n in arrays if _holds_readings(dataset.variables[n], shape)]
            fits = [name for name in fits if name not in request.bins]
            spare = (
                n for n in arrays if n not in fits and (not is_ragged or last in dataset[n].dims)
            )
            left |= dict.fromkeys(str(name) for name in spare if name not in request.bins)
            arrays = {name: name for name in fits}
        if not arrays and len(archives) > 1:
            warn(f"{archive.name} has none of the variables, and was passed over.")
            continue
        found.append(Archive(archive.name, dataset, arrays))
        _check_arrays(found[-1], shape)
    limits.check_variables(len({name for archive in found for name in archive.readings}))
    if left:
        warn(
            f"Left out, as they hold no numbers along {', '.join(map(str, shape.along))}: "
            f"{', '.join(left)}. Select the variables to silence this."
        )
    filled = [a for a in found if a.dataset[next(iter(a.readings.values()))].size]
    if not filled:
        sizes = dict(found[0].dataset.sizes)
        raise InputError(f"The data is empty: its sizes are {sizes}. Select more.")
    return filled


def _holds_readings(variable: xr.Variable, shape: Shape) -> bool:
    return set(shape.along) <= set(variable.dims) and variable.dtype.kind in "biuf"


def _check_arrays(archive: Archive, shape: Shape) -> None:
    arrays = {label: archive.dataset.variables[name] for label, name in archive.readings.items()}
    for label, variable in arrays.items():
        first, dims = next((name, one.dims) for name, one in arrays.items())
        if variable.dtype.kind not in "biuf":
            raise InputError(f"Variable {label!r} holds {variable.dtype}. Convert it to numbers.")
        if set(variable.dims) != set(dims):
            raise InputError(
                f"Variable {label!r} has the dimensions {variable.dims}, but {first!r} has "
                f"{dims}. Select variables on one grid, or use xarray.broadcast."
            )
        if not _holds_readings(variable, shape):
            raise InputError(
                f"Variable {label!r} of {archive.name} has the dimensions {variable.dims}, so it "
                f"has no readings along {listing(shape.along)}. Leave it out, or check --time."
            )


def _marks(request: ArrayRequest, label: Column, name: Hashable) -> list[float]:
    words = list(request.na_values.everywhere)
    for selector, own in request.na_values.by_column.items():
        words += own if chosen(selector, [label, name]) else ()
    if not all(numbers_among([word]) for word in words):
        raise InputError("Arrays hold only numbers, so --na-values can list only numbers.")
    return numbers_among(words)


def _kept(archive: Archive, request: ArrayRequest, readings: xr.Variable) -> xr.Variable:
    """The readings, with NaN for those whose flags fail a condition."""
    for condition in request.keep:
        name = archive.readings.get(condition.column)
        name = name or _find_key(archive.dataset, condition.column, archive.name, "keep")
        flag = archive.dataset[name].variable
        if not set(flag.dims) <= set(readings.dims):
            raise InputError(
                f"--keep (keep=) names {name!r}, which has the dimensions {flag.dims} in "
                f"{archive.name}, but the readings have {readings.dims}. Name a flag of theirs."
            )
        data = readings.where(cf.meets(flag, condition)).transpose(*readings.dims).data
        readings = xr.Variable(readings.dims, data, readings.attrs, readings.encoding)
    return readings


def comparable(
    archives: Sequence[Archive], request: ArrayRequest
) -> tuple[list[Archive], dict[Column, str]]:
    """Mask what is missing and convert units. Also return each variable's unit, in their order."""
    stored = [name for archive in archives for pair in archive.readings.items() for name in pair]
    check_named("na_values", [*request.na_values.by_column], list(dict.fromkeys(stored)))
    units: dict[Column, dict[str, str]] = {}
    found = []
    for archive in archives:
        arrays = {}
        for label, name in archive.readings.items():
            variable = _kept(archive, request, archive.dataset.variables[name])
            unit, wanted = str(variable.attrs.get("units", "")), wanted_unit(request.units, label)
            change = None
            if wanted:
                is_difference = cf.is_difference(variable)
                change = factor_and_offset(label, unit, wanted, archive.name, is_difference)
            among = "readings of a chunk" if variable.chunks else "readings"
            inspector = Inspector(label, request.warner, among)
            arrays[name] = screened(variable, _marks(request, label, name), change, inspector)
            units.setdefault(label, {}).setdefault(wanted or unit, archive.name)
        found.append(replace(archive, dataset=archive.dataset.assign(arrays)))
    check_named("units", [*request.units], list(units))
    asked = [k for one in request.variables for k in chosen(split_alias(one)[0] or one, [*units])]
    return found, {
        label: common_unit(label, units[label]) for label in dict.fromkeys([*asked, *units])
    }


def warn_if_times_end_intervals(archive: Archive, shape: Shape) -> None:
    """CF's bounds of time say where in its interval a stamp lies."""
    dataset = archive.dataset
    times = dataset.variables.get(shape.time)
    name = None if times is None else (times.attrs | times.encoding).get("bounds")
    if times is not None and times.ndim == 1 and name in dataset.variables:
        start, end = dataset.variables[name].transpose(*times.dims, ...)[0].values[[0, -1]]
        if holds_dates(dataset.variables[name]) and start < end == times.values[0]:
            advise_closing_right(f"The times of {archive.name} equal their upper bounds")
