"""Open NetCDF files and zarr stores of readings as lazy Datasets."""

import math
import posixpath
import uuid
import warnings
from collections.abc import Sequence
from importlib.util import find_spec

import dask.array as da
import xarray as xr
import zarr

from daskwfcm.errors import InputError, StoreError, listing, warn
from daskwfcm.fs.location import Location
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, Header
from daskwfcm.ingest.files import ARRAYS, File, StorageOptions
from daskwfcm.storage.read import open_store


class SeveralGroups(InputError):
    """The user has to choose among the groups of a file."""

    groups: list[str]


def _choose_group(
    file: File, groups: dict[str, list[Column]], group: str | None, variables: Sequence[Column]
) -> str:
    """``groups`` has the arrays in each group, by its path. The top is "/"."""
    filled = [path for path, names in groups.items() if names]
    if group is not None:
        if (path := "/" + group.strip("/")) not in groups:
            raise InputError(
                f"{file.name} has no group {group!r}; it has {listing(groups)}. Name one of those."
            )
        return path
    found = [path for path in filled if any(map(Header(groups[path]).find, variables))] or filled
    if len(found) > 1 and found[0] != "/":
        error = SeveralGroups(
            f"{file.name} has arrays in the groups {listing(found)}. "
            "Choose one with --group (group=)."
        )
        error.groups = found
        raise error
    if len(found) > 1 and not variables:
        warn(
            f"Only the top of {file.name} is read, and not its groups {listing(found[1:])}. "
            "Choose with --group (group=)."
        )
    return found[0] if found else "/"


def _open_groups(file: File) -> dict[str, xr.Dataset]:
    # A period in seconds is a reading, and not a span of time.
    options = {"decode_timedelta": False, "cache": False, "create_default_indexes": False}
    try:
        source = file.path if file.local else file.fs.open(file.path, "rb")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            try:
                return xr.open_groups(source, **options)  # type: ignore[arg-type]
            except NotImplementedError:  # This reader knows no groups.
                return {"/": xr.open_dataset(source, **options)}  # type: ignore[arg-type]
            except ValueError as error:
                if "decode time" not in str(error):
                    raise
                return xr.open_groups(source, decode_times=False, **options)  # type: ignore[arg-type]
    except Exception as error:  # Each reader and each file system has errors of its own.
        if not file.local:
            remedy = "Copy it to a local disk, or install h5netcdf."
        elif find_spec("netCDF4") is None:
            remedy = "Install the reader: pip install 'daskwfcm[netcdf]'."
        else:
            remedy = "Copy it again, or leave it out."
        cause = str(error).partition("\n")[0] if file.local else type(error).__name__
        raise InputError(f"{file.name} cannot be read as NetCDF ({cause}). {remedy}") from None


def _lazy(variable: xr.Variable) -> xr.Variable:
    """Dask cannot size the chunks of text, which is left for xarray to load when it is needed."""
    if variable.dtype.kind not in "biufM" or not (variable.ndim and variable.size):
        return variable
    stored = variable.encoding.get("chunksizes") or None
    stored = stored if stored and len(stored) == variable.ndim else None
    chunks = da.core.normalize_chunks(
        "auto", variable.shape, dtype=variable.dtype, previous_chunks=stored
    )
    by_dim = dict(zip(variable.dims, chunks, strict=True))
    return variable.chunk(by_dim, name=f"netcdf-{uuid.uuid4().hex}")


def _check_sizes(dataset: xr.Dataset, shown: str) -> None:
    """A small file can declare any size."""
    for name, variable in dataset.variables.items():
        is_axis = variable.dims == (name,)
        most = limits.MAX_AXIS_LABELS if is_axis else limits.MAX_ARRAY_VALUES
        stored = variable.encoding.get("chunksizes") or map(max, variable.chunks or ())
        for size, limit, what in (
            (math.prod(variable.shape), most, "values"),
            (
                math.prod(stored) * variable.dtype.itemsize,
                limits.MAX_CHUNK_BYTES,
                "bytes in a chunk",
            ),
        ):
            if size > limit:
                raise InputError(
                    f"{name!r} in {shown} has {size:,} {what}, more than the limit of {limit:,} "
                    f"for one {'axis' if is_axis else 'array'}. Check the file, or save it anew "
                    "in parts or in other chunks."
                )


def _indexed(dataset: xr.Dataset, shown: str) -> xr.Dataset:
    """Load the labels of the dimensions, once their sizes are known to be sound."""
    _check_sizes(dataset, shown)
    axes = {n: v for n, v in dataset.coords.variables.items() if v.dims == (n,)}
    axes = {name: axis for name, axis in axes.items() if name not in dataset.xindexes}
    return dataset.assign_coords(xr.Coordinates(axes))


def _open_netcdf(file: File, group: str | None, variables: Sequence[Column]) -> xr.Dataset:
    groups = _open_groups(file)
    arrays = {path: [n for n, v in data.items() if v.ndim] for path, data in groups.items()}
    path = _choose_group(file, arrays, group, variables)
    dataset = groups[path]
    while path != "/":  # A group inherits the coordinates of those above it.
        path = posixpath.dirname(path)
        inherited = {
            name: coord.variable
            for name, coord in groups[path].coords.items()
            if name not in dataset.variables and coord.sizes.items() <= dataset.sizes.items()
        }
        dataset = dataset.assign_coords(inherited)
    dataset = _indexed(dataset, file.name)
    lazy = {name: _lazy(v) for name, v in dataset.variables.items() if name not in dataset.xindexes}
    return dataset.assign({name: lazy.pop(name) for name in dataset.data_vars}).assign_coords(lazy)


def _open_zarr(
    file: File, location: Location, group: str | None, variables: Sequence[Column]
) -> xr.Dataset:
    dataset = open_store(location)
    if "daskwfcm_kind" in dataset.attrs:
        raise InputError(
            f"{file.name} is a daskwfcm store ({dataset.attrs['daskwfcm_kind']}), not "
            "readings. It needs no ingest: see `daskwfcm info`."
        )
    if group is not None or not any(map(Header(dataset.data_vars).find, variables or ["*"])):
        members = zarr.open_group(location.store(), mode="r").members(max_depth=None)
        arrays: dict[str, list[Column]] = {"/": []}
        for path, member in members:
            if isinstance(member, zarr.Array):
                folder, name = posixpath.split(f"/{path}")
                arrays.setdefault(folder, []).append(name)
        if (path := _choose_group(file, arrays, group, variables)) != "/":
            location = location.extended(path)
            dataset = open_store(location)
    _check_sizes(dataset, file.name)
    return _with_stored_meaning(dataset, location, file.name)


def _with_stored_meaning(dataset: xr.Dataset, location: Location, shown: str) -> xr.Dataset:
    """Restore how values were packed, and the zeros that zarr 2's default fill value hides."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Opening the store has said all that there is to say.
        stored = xr.open_zarr(location.store(), decode_cf=False, create_default_indexes=False)
    for name in list(dataset.data_vars):
        variable = stored.variables[name]
        packed = {"scale_factor", "add_offset"} & set(variable.attrs)
        is_zarr_2 = "fill_value" not in variable.encoding
        if is_zarr_2 and variable.attrs.get("_FillValue") == 0 and variable.ndim:
            if variable.dtype.kind in "iu":
                kept = "no reading, as its values are packed" if packed else "a reading"
                other = "" if packed else f" If it means none, give --na-values {name}=0."
                warn(f"The fill value of {name!r} in {shown} is 0, which is read as {kept}.{other}")
            if not packed:
                variable.attrs.pop("_FillValue")
                dataset[name] = xr.Variable(variable.dims, variable.data, variable.attrs)
        own = {
            key: variable.attrs[key]
            for key in (*packed, "_Unsigned", "missing_value")
            if key in variable.attrs
        }
        dataset.variables[name].encoding = own | {"dtype": variable.dtype}
    return dataset


def open_archive(
    file: File, group: str | None, variables: Sequence[Column], storage_options: StorageOptions
) -> xr.Dataset:
    """The group that is named, or else the one that has the variables."""
    kind = file.kind()
    if kind not in ARRAYS:
        raise InputError(
            f"{file.name} is not NetCDF or zarr. Ingest it apart from arrays; in Python, call "
            "from_table."
        )
    if kind == "netcdf":
        return _open_netcdf(file, group, variables)
    url = file.path if file.local else file.fs.unstrip_protocol(file.path)
    location = Location(url, storage_options)
    try:
        return _open_zarr(file, location, group, variables)
    except (InputError, StoreError, Warning):
        raise
    except Exception as error:  # A file system's own message may hold credentials.
        raise InputError(
            f"Cannot open {file.name} ({location.explain(error)}). Check your access to it, and "
            "try again."
        ) from None
