"""The names of our dimensions, and the types in which users hand over data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import dask.array as da
import xarray as xr
from numpy.typing import ArrayLike

OBJECT, VARIABLE, QUANTILE = "object", "variable", "quantile"
CLUSTER, COMPONENT, CLASS = "cluster", "component", "class"
CLUSTER_NAME = "cluster_name"  # This is a column of tables.
Data: TypeAlias = xr.DataArray | xr.Dataset
Dims: TypeAlias = str | Sequence[Hashable] | None
Sizes: TypeAlias = Mapping[Any, int]  # by dimension, which xarray types as Any too
PerObject: TypeAlias = ArrayLike | xr.DataArray | da.Array  # a value, or a row, for each object
SampleWeight: TypeAlias = PerObject | str | None  # a string names a coordinate
