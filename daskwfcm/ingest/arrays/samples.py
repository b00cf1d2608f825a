"""Quantile data from readings in a DataArray, a Dataset, NetCDF files or zarr stores."""

from collections.abc import Sequence
from typing import cast

import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.data.windows import Moment
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.grids import to_grid
from daskwfcm.ingest.arrays.preparing import as_archive
from daskwfcm.ingest.arrays.request import Request
from daskwfcm.ingest.arrays.routing import open_archives, read_archives
from daskwfcm.ingest.converting import GivenUnits
from daskwfcm.ingest.cycles import GivenCycle
from daskwfcm.ingest.deriving import GivenDifference
from daskwfcm.ingest.directions import GivenCircular
from daskwfcm.ingest.earlier import After, Earlier
from daskwfcm.ingest.finding import Paths, StorageOptions, find_files, is_paths
from daskwfcm.ingest.na_values import GivenNaValues
from daskwfcm.ingest.selecting import Names

__all__ = ["from_samples", "to_grid"]


def from_samples(
    data: xr.DataArray | xr.Dataset | Paths,
    sample_dim: str | Sequence[str] = "time",
    *,
    levels: int | ArrayLike = 32,
    window: str | None = None,
    timezone: str | None = None,
    min_count: int = 1,
    object: Names = None,
    variables: Names = None,
    closed: str | None = None,
    until: Moment | None = None,
    cycle: GivenCycle = None,
    circular: GivenCircular = None,
    difference: GivenDifference = None,
    per: str | None = None,
    after: After = None,
    duplicates: str | None = None,
    na_values: GivenNaValues = None,
    units: GivenUnits = None,
    group: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Take exact quantiles of the readings along ``sample_dim``, skipping NaN.

    What CF marks as missing is skipped too, and ragged arrays give an object for each station.

    Parameters
    ----------
    data
        A Dataset, whose data variables are the variables, or a DataArray, which is one variable
        unless it has a dimension ``variable``. Every point of the other dimensions is an object.
        Or paths, folders, globs and URLs of NetCDF files and zarr stores, which are joined.
    sample_dim
        The dimension, or dimensions, that the readings lie along, or a variable of times.
    levels
        A number of evenly spread levels, or the levels themselves.
    window
        Make an object of each window of time, such as ``"6h"``, ``"1D"``, ``"1W"`` or ``"MS"``.
    timezone
        Cut windows by the clock of this zone. Times without a zone are then taken as UTC.
    min_count
        A cell with fewer readings is missing.
    object
        The dimensions, ids or ``"filename"`` that name an object. All else is pooled.
    variables
        The variables to read, by name or pattern. The default is all that hold readings.
    closed, until, cycle, circular, difference, per, after
        As in ``from_table``. ``True`` stands for all the variables.
    duplicates, na_values, units, storage_options
        As in ``from_table``.
    group
        The group to read, in files that have several.

    Returns
    -------
    Quantile data, lazy if ``data`` is, with the readings of each cell in ``count``.
    ``to_grid`` puts it, or memberships and labels made from it, back on the grid.

    Examples
    --------
    >>> data = xr.DataArray([[1.0, float("nan"), 3.0]], dims=("station", "time"), name="wind")
    >>> from_samples(data, levels=[0, 0.5, 1]).values
    array([[[1., 2., 3.]]])
    """
    request = Request.parse(
        sample_dim,
        levels=levels,
        window=window,
        timezone=timezone,
        min_count=min_count,
        object=object,
        variables=variables,
        closed=closed,
        until=until,
        cycle=cycle,
        circular=circular,
        difference=difference,
        per=per,
        earlier=Earlier.open(after, storage_options),
        duplicates=duplicates,
        na_values=na_values,
        units=units,
    )
    if is_paths(data):
        files = find_files(cast(Paths, data), storage_options)
        return read_archives(open_archives(files, request, group, storage_options), request)[0]
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(
            f"from_samples takes a DataArray, a Dataset or paths, not {type(data).__name__}. Name "
            "the axes, as in xarray.DataArray(values, dims=('station', 'time')), or use from_table."
        )
    if group is not None or (storage_options is not None and after is None):
        raise InputError("group and storage_options describe files. Leave them out for arrays.")
    return read_archives([as_archive(data)], request)[0]
