"""Agreement between two partitions of the same objects."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from daskwfcm.data.backing import plain_values
from daskwfcm.data.dimensions import CLUSTER, OBJECT, PerObject, SampleWeight, Sizes
from daskwfcm.data.labelling import aligned, flatten
from daskwfcm.data.object_values import sample_weights_of
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.reductions import partitions


def _as_array(partition: PerObject, objects: Sizes | None) -> Array:
    """(N,) labels or (N, c) memberships."""
    if not isinstance(partition, xr.DataArray):
        return plain_values(partition, "A partition")
    if objects is None:
        return partition.data
    rest = {CLUSTER: partition.sizes[CLUSTER]} if CLUSTER in partition.dims else {}
    return flatten(partition.variable, objects, rest)


def _objects(partition: PerObject) -> Sizes | None:
    """The object dimensions of a labelled partition; None where they go by position."""
    if not isinstance(partition, xr.DataArray):
        return None
    return {dim: size for dim, size in partition.sizes.items() if dim != CLUSTER}


def _labelled(partition: PerObject, other: PerObject) -> PerObject:
    """A pandas partition with its index as the objects of a labelled ``other``."""
    dims = list(_objects(other) or ["object"])
    if not isinstance(partition, pd.Series | pd.DataFrame) or len(dims) != 1:
        return partition
    named = not isinstance(partition.index, pd.RangeIndex | pd.MultiIndex)
    coords = {dims[0]: partition.index.to_numpy()} if named else {}
    return xr.DataArray(partition.to_numpy(), coords, (*dims, CLUSTER)[: partition.ndim])


def table_of(pairs: partitions.PairSums) -> pd.DataFrame:
    """How much of each group of the first partition lies in each group of the second."""
    rows, columns = (
        pd.Index(list(names)).factorize(sort=True)[1] for names in (pairs.left, pairs.right)
    )
    table = np.zeros((len(rows), len(columns)))
    for (row, column), value in pairs.table.items():
        table[rows.get_loc(row), columns.get_loc(column)] = value
    return pd.DataFrame(table, rows, columns)


def _moves(pairs: partitions.PairSums) -> xr.Dataset:
    table = table_of(pairs)
    ours = table.drop(index=-1, columns=-1, errors="ignore")
    rows, columns = linear_sum_assignment(ours.to_numpy(), maximize=True)
    is_text = table.columns.dtype.kind == "O"
    match = pd.Series(ours.columns[columns], ours.index[rows])
    match = match.reindex(table.index, fill_value="" if is_text else -1)
    kept = ours.to_numpy()[rows, columns].sum() + pairs.table.get((-1, -1), 0)
    return xr.Dataset(
        {
            "moves": (("a", "b"), table.to_numpy()),
            "match": ("a", match.to_numpy()),
            "matched_share": kept / table.to_numpy().sum(),
        },
        {"a": table.index.to_numpy(), "b": table.columns.to_numpy()},
    )


def _weights(given: SampleWeight, both: Iterable[PerObject], count: int) -> Array | None:
    """(N,) sample weights. They may be labelled as the first labelled partition is."""
    like = next((each for each in both if isinstance(each, xr.DataArray)), None)
    if given is None:
        return None
    if like is None:
        like = xr.DataArray(np.zeros(count), dims=OBJECT)
    objects = like.isel({CLUSTER: 0}, missing_dims="ignore", drop=True)
    return sample_weights_of(objects, objects.sizes, given)


def compare(
    a: PerObject,
    b: PerObject,
    *,
    crisp: bool = False,
    sample_weight: SampleWeight = None,
    moves: bool = False,
) -> xr.Dataset:
    """Say how well two partitions of the same objects agree, in one read and in linear time.

    Objects with NaN in either are left out. −1 is a label like any other, as in scikit-learn.

    Parameters
    ----------
    a, b : labels (object) or memberships (object, cluster)
        They may be lazy. Memberships give the fuzzy indices of Frigui and others.
    crisp : bool
        Take each object's largest membership as its label.
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate. A pair counts by their product.
    moves : bool
        Also match the two sets of clusters, to set two periods or two models side by side.

    Returns
    -------
    Dataset
        It has ``rand``, ``adjusted_rand``, ``jaccard``, ``fowlkes_mallows`` and ``hubert``. With
        ``moves``, the table ``moves`` (a, b) has the weight of the objects in each pair of
        clusters. ``match`` (a) is each cluster's partner in the best matching, or −1, and
        ``matched_share`` is the share of the objects that stay with it.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> found = dw.compare([0, 0, 1, 1], ["y", "y", "x", "x"], moves=True)
    >>> float(found["adjusted_rand"]), found["match"].values.tolist()
    (1.0, ['y', 'x'])
    """
    a = _labelled(a, b)
    b = _labelled(b, a)
    ours, theirs = _objects(a), _objects(b)
    if isinstance(a, xr.DataArray) and isinstance(b, xr.DataArray) and ours and ours == theirs:
        b, theirs = aligned(b, a, ours, "The second partition"), ours
    first, second = _as_array(a, ours), _as_array(b, theirs)
    if not {first.ndim, second.ndim} <= {1, 2} or len(first) != len(second):
        raise InputError(
            f"The partitions have shapes {first.shape} and {second.shape}. Each must be labels "
            "(object) or memberships (object, cluster), for the same objects. In a DataArray, "
            "name the dimension of clusters 'cluster'."
        )
    with Progress() as progress:
        pairs = Blocks.of(first, second, _weights(sample_weight, (a, b), len(first))).reduce(
            partitions.pairs_block, partitions.merge_pairs, crisp, progress, "Comparing"
        )
    indices = xr.Dataset(partitions.agreement(pairs))
    return indices.merge(_moves(pairs)) if moves else indices
