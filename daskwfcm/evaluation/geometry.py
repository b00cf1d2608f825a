"""Distances, barycenters and sums of squares of quantile data, with no model."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from daskwfcm.data.dimensions import (
    CLUSTER,
    COMPONENT,
    QUANTILE,
    VARIABLE,
    Data,
    Dims,
    PerObject,
    SampleWeight,
)
from daskwfcm.data.forms import with_variables
from daskwfcm.data.labelling import aligned, variable_texts
from daskwfcm.data.levels import resolve_levels
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.data.units import require_same_unit
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.kernel.fused import distances_between
from daskwfcm.kernel.sums import Sums, pool_sums
from daskwfcm.method.distances import COMPONENTS
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions import partitions


def _units(data: Data) -> dict[Hashable, str]:
    """The unit of each variable."""
    if isinstance(data, xr.Dataset):
        return {name: str(array.attrs.get("units", "")) for name, array in data.data_vars.items()}
    if not isinstance(data, xr.DataArray):
        return {}
    named = with_variables(data, VARIABLE)
    return dict(zip(named[VARIABLE].values.tolist(), variable_texts(named, "units"), strict=True))


def distance(a: Data, b: Data, *, quantile_dim: str = QUANTILE) -> xr.DataArray:
    """Give squared L2 Wasserstein distances, split into location and shape.

    Parameters
    ----------
    a, b : quantile data
        They broadcast by name, as xarray's arrays do.
    quantile_dim : str
        The dimension of the levels.

    Returns
    -------
    DataArray
        Sum over its dimension ``component`` for the whole squared distance. It is lazy if either
        argument is. A missing cell gives NaN.

    Examples
    --------
    >>> import xarray as xr, daskwfcm as dw
    >>> low = xr.DataArray([0.0, 1.0], {"quantile": [0.0, 1.0]})
    >>> dw.distance(low, low + 3).values
    array([9., 0.])
    """
    ours, theirs = _units(a), _units(b)
    for name in ours.keys() & theirs.keys():
        require_same_unit(name, (ours[name], "the first array"), (theirs[name], "the second array"))
    a, b = (x.to_dataarray(VARIABLE) if isinstance(x, xr.Dataset) else x for x in (a, b))
    if not all(isinstance(x, xr.DataArray) and quantile_dim in x.indexes for x in (a, b)):
        raise InputError(
            f"Both arguments must be DataArrays with their levels in a {quantile_dim!r} "
            "coordinate. Name that dimension with quantile_dim=."
        )
    levels, others = (resolve_levels(x[quantile_dim].values) for x in (a, b))
    if len(levels) != len(others) or not np.allclose(levels, others, 0, 1e-7):
        raise InputError("The two arrays have different levels. Use daskwfcm.regrid on one.")
    shared = [dim for dim in a.dims if dim in b.dims and dim != quantile_dim]
    b = aligned(b.assign_coords({quantile_dim: a[quantile_dim]}), a, shared, "The second array")
    result: xr.DataArray = xr.apply_ufunc(
        distances_between,
        *(x if x.chunks is None else x.chunk({quantile_dim: -1}) for x in (a, b)),
        kwargs={"quadrature": Quadrature(levels)},
        input_core_dims=[[quantile_dim]] * 2,
        output_core_dims=[[COMPONENT]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {COMPONENT: 2}, "allow_rechunk": True},
        keep_attrs=False,
    )
    return result.assign_coords({COMPONENT: list(COMPONENTS)}).rename("squared_distance")


def _groups(
    quantiles: Quantiles, partition: Array | None, sample_weight: SampleWeight, m: float
) -> dict[Hashable, Sums]:
    job = partitions.Grouping(Quadrature(quantiles.levels), quantiles.variables, m)
    blocks = Blocks.of(quantiles.values, quantiles.sample_weights(sample_weight), partition)
    with Progress() as progress:
        return blocks.reduce(
            partitions.group_block, partitions.merge_groups, job, progress, "Moments"
        )


def barycenter(
    q: Data,
    sample_weight: SampleWeight = None,
    *,
    object_dim: Dims = None,
    variable_dim: str | None = None,
    quantile_dim: str | None = None,
) -> xr.DataArray:
    """Give the average distribution of all objects, which is the mean of their quantiles.

    Missing cells are skipped.

    Parameters
    ----------
    q : quantile data
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate.
    object_dim, variable_dim, quantile_dim : str, optional
        As for ``WassersteinFCM``.

    Returns
    -------
    DataArray (variable, quantile)

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> dw.barycenter(q).shape
    (2, 32)
    """
    quantiles = Quantiles.of(q, object_dim, variable_dim, quantile_dim)
    sums = _groups(quantiles, None, sample_weight, 1.0)[0]
    values = Quadrature(quantiles.levels).restore(sums.means()[0])
    values[sums.cell_mass[0] == 0] = np.nan
    coords = {**quantiles.variable_coords, QUANTILE: quantiles.levels}
    return xr.DataArray(values, coords, (VARIABLE, QUANTILE), name="barycenter")


def dispersion(
    q: Data,
    partition: PerObject,
    sample_weight: SampleWeight = None,
    *,
    m: float = 1.0,
    object_dim: Dims = None,
    variable_dim: str | None = None,
    quantile_dim: str | None = None,
) -> xr.Dataset:
    """Give the paper's tables of sums of squares for a partition, in one read.

    Missing cells, and objects with the label −1, are skipped.

    Parameters
    ----------
    q : quantile data
    partition : labels (object) or memberships (object, cluster)
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate.
    m : float
        Memberships count to this power.
    object_dim, variable_dim, quantile_dim : str, optional
        As for ``WassersteinFCM``.

    Returns
    -------
    Dataset
        ``within`` is by cluster, variable and component. ``total``, ``explained`` (total less
        within) and ``qpi`` (explained ÷ total) are by variable and component.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
    >>> dw.dispersion(q, truth)["qpi"].dims
    ('variable', 'component')
    """
    quantiles = Quantiles.of(q, object_dim, variable_dim, quantile_dim)
    if not m >= 1:
        raise InputError(f"m must be at least 1; got {m!r}.")
    rest, names = {}, None
    if isinstance(partition, xr.DataArray):
        if CLUSTER in partition.dims:
            rest, names = {CLUSTER: partition.sizes[CLUSTER]}, partition[CLUSTER].values
    elif np.ndim(partition) > 1 and np.shape(partition) != tuple(quantiles.object_sizes.values()):
        rest = {CLUSTER: np.shape(partition)[-1]}
    groups = _groups(
        quantiles, quantiles.per_object(partition, "partition", rest), sample_weight, m
    )
    if not groups:
        raise InputError("No object belongs to a cluster: every label is −1 or NaN.")
    within = np.concatenate([sums.scatter() for sums in groups.values()])
    total = pool_sums(list(groups.values())).scatter()[0]
    explained, table = np.maximum(total - within.sum(axis=0), 0), (VARIABLE, COMPONENT)
    return xr.Dataset(
        {
            "within": ((CLUSTER, *table), within),
            "total": (table, total),
            "explained": (table, explained),
            "qpi": (table, explained / np.where(total > 0, total, np.nan)),
        },
        {
            CLUSTER: list(groups) if names is None else names,
            **quantiles.variable_coords,
            COMPONENT: list(COMPONENTS),
        },
    )
