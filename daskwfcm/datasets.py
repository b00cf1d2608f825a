"""The three synthetic scenarios of Irpino, Verde and De Carvalho, at any size."""

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from daskwfcm.data.arguments import RandomState, seed_of, whole_number
from daskwfcm.data.dimensions import OBJECT, QUANTILE, VARIABLE
from daskwfcm.data.levels import resolve_levels
from daskwfcm.data.scenarios import BATCH, SCENARIOS, draw
from daskwfcm.engine.blocks import block_bytes
from daskwfcm.errors import InputError

__all__ = ["make_scenario"]


def make_scenario(
    scenario: int,
    n_per_cluster: int = 100,
    levels: int | ArrayLike = 32,
    random_state: RandomState = None,
    *,
    dtype: DTypeLike = "float64",
) -> tuple[xr.DataArray, xr.DataArray]:
    """Make the paper's synthetic data: skew-logistic distributions in three clusters.

    Parameters
    ----------
    scenario : {1, 2, 3}
        In 1 the clusters are equally dispersed, and in 2 they are not. In 3 they differ in shape,
        under far more noise in location.
    n_per_cluster : int
    levels : int or array of float
        A number of evenly spread levels, or the levels. They must lie strictly between 0 and 1, as
        the distributions are unbounded.
    random_state : int or NumPy generator, optional
    dtype : data type

    Returns
    -------
    q : DataArray (object, variable, quantile)
        Lazy quantiles of two variables. The objects are sorted by cluster.
    labels : DataArray (object)
        The true cluster of each object.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, labels = dw.datasets.make_scenario(3, n_per_cluster=10**8, random_state=0)
    >>> q.shape
    (300000000, 2, 32)
    """
    if scenario not in SCENARIOS:
        raise InputError(f"scenario must be 1, 2 or 3; got {scenario!r}.")
    each, resolved, kind = (
        whole_number("n_per_cluster", n_per_cluster, most=10**10),
        resolve_levels(levels),
        np.dtype(dtype),
    )
    if resolved[0] == 0 or resolved[-1] == 1:
        raise InputError("These distributions are unbounded: leave out the levels 0 and 1.")
    if kind not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64; got {dtype!r}.")
    rows = max(1, block_bytes() // (max(64, 2 * len(resolved) * kind.itemsize) * BATCH)) * BATCH
    positions = da.arange(3 * each, chunks=rows, dtype=np.int64)
    values = positions.map_blocks(
        draw,
        *(scenario, each, resolved, seed_of(random_state), kind),
        new_axis=[1, 2],
        chunks=(positions.chunks[0], (2,), (len(resolved),)),
        meta=np.empty((0, 0, 0), kind),
    )
    coords = {VARIABLE: ["x1", "x2"], QUANTILE: resolved}
    q = xr.DataArray(values, coords, (OBJECT, VARIABLE, QUANTILE), name="quantiles")
    return q, xr.DataArray(positions // each, dims=OBJECT, name="labels")
