"""Quantile data as users hold it, brought to one form: (object, variable, quantile)."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.data.attributes import DERIVED, GRID_AXIS
from daskwfcm.data.backing import with_plain_values
from daskwfcm.data.coordinates import labels_at, marked_as_keys, object_coordinates
from daskwfcm.data.dimensions import (
    OBJECT,
    QUANTILE,
    VARIABLE,
    Data,
    Dims,
    PerObject,
    SampleWeight,
    Sizes,
)
from daskwfcm.data.forms import find_object_dims, stack_dataset, with_variables
from daskwfcm.data.labelling import (
    coords_within,
    flatten,
    set_aside,
    variable_texts,
    with_coords,
)
from daskwfcm.data.levels import resolve_levels
from daskwfcm.data.object_values import sample_weights_of, values_of
from daskwfcm.data.relation import relations_of
from daskwfcm.data.units import require_same_unit
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError, listing
from daskwfcm.kernel.screening import rounding_of


@dataclass(frozen=True)
class Quantiles:
    """Checked quantile data, with what is needed to label results as the input was labelled."""

    source: xr.DataArray  # dimensions: *object_dims, variable, quantile
    object_dims: tuple[Hashable, ...]
    levels: np.ndarray
    rounding: np.ndarray  # (P,) the relative rounding of each variable's type
    named: bool  # whether the input named its variables

    @classmethod
    def of(
        cls,
        data: Data,
        object_dim: Dims = None,
        variable_dim: str | None = None,
        quantile_dim: str | None = None,
    ) -> "Quantiles":
        if not isinstance(data, xr.DataArray | xr.Dataset):
            raise InputError(
                f"Expected quantiles as an xarray DataArray or Dataset, got {type(data).__name__}. "
                "Use open_quantiles for a store, from_table or from_samples for readings, or "
                "xr.DataArray(values, dims=('object', 'variable', 'quantile'), "
                "coords={'quantile': levels})."
            )
        along, levels_dim = variable_dim or VARIABLE, quantile_dim or QUANTILE
        if levels_dim not in data.dims and QUANTILE in data.dims and quantile_dim is not None:
            levels_dim = QUANTILE  # our own outputs keep the standard names
        if along not in data.dims and VARIABLE in data.dims:
            along = VARIABLE
        if isinstance(data, xr.Dataset):
            array = stack_dataset(data, along, levels_dim)
        else:
            array = with_plain_values(data)
        if levels_dim not in array.dims or levels_dim not in array.coords:
            raise InputError(
                f"The data needs a {levels_dim!r} dimension whose coordinate holds the levels; it "
                f"has dimensions {listing(array.dims)} and coordinates {listing(array.coords)}. "
                "Name that dimension with quantile_dim=, give its levels with assign_coords, or "
                "make quantiles from readings with from_samples."
            )
        if array.dtype.kind not in "fiub":
            raise InputError(f"Quantiles must be real numbers, not {array.dtype}. Convert them.")
        if variable_dim is not None and along not in array.dims and along not in array.coords:
            raise InputError(
                f"variable_dim={variable_dim!r} is not among the dimensions {listing(array.dims)}."
            )
        if OBJECT in array.dims and object_dim is not None and array.ndim == 3:
            object_dim = OBJECT if along == VARIABLE and VARIABLE in array.dims else object_dim
        dims = find_object_dims(array, object_dim, along, levels_dim)
        named = along in array.coords
        array = with_variables(array, along)
        renames = {
            old: new for old, new in {along: VARIABLE, levels_dim: QUANTILE}.items() if old != new
        }
        array = array.drop_vars(renames.values(), errors="ignore").rename(renames)
        array = array.transpose(*dims, VARIABLE, QUANTILE)
        names = pd.Index(array[VARIABLE].values)
        if names.has_duplicates or names.empty:
            raise InputError(
                f"Variables need distinct names, and at least one; got {listing(names) or 'none'}."
            )
        split = isinstance(data, xr.Dataset) and along not in data.dims
        rounding = [rounding_of(data[name].dtype if split else array.dtype) for name in names]
        return cls(array, dims, resolve_levels(array[QUANTILE].values), np.array(rounding), named)

    @property
    def object_sizes(self) -> dict[Hashable, int]:
        return {dim: self.source.sizes[dim] for dim in self.object_dims}

    def __len__(self) -> int:
        return math.prod(self.object_sizes.values())

    @property
    def variables(self) -> list[Hashable]:
        return list(self.source[VARIABLE].values.tolist())

    @property
    def values(self) -> Array:
        """(N, P, Q), lazy if the input is."""
        rest: Sizes = {VARIABLE: len(self.variables), QUANTILE: len(self.levels)}
        return flatten(self.source.variable, self.object_sizes, rest)

    @property
    def variable_coords(self) -> xr.Coordinates:
        """The variables' names, with their units and long names where those are known."""
        along = {
            n: c.variable.compute() for n, c in self.source.coords.items() if c.dims == (VARIABLE,)
        }
        return xr.Coordinates(along)

    @property
    def object_coords(self) -> xr.Coordinates:
        return coords_within(self.source, self.object_dims)

    @property
    def objects(self) -> xr.DataArray:
        """An array with the dimensions, chunks and coordinates of the objects alone."""
        cells, sizes = self.source.variable, self.object_sizes
        if cells.chunks:  # Slicing would make a task for each chunk.
            chunks = tuple(cells.chunksizes[dim] for dim in sizes)
            cells = xr.Variable(tuple(sizes), da.zeros(tuple(sizes.values()), chunks=chunks))
        else:
            cells = cells.isel({VARIABLE: 0, QUANTILE: 0})
        return with_coords(cells, [self.object_coords], "objects")

    @property
    def array(self) -> xr.DataArray:
        """The data with dimensions (object, variable, quantile); others become coordinates."""
        source, sizes = self.source, self.object_sizes
        if self.object_dims == (OBJECT,):
            return source.rename("quantiles")
        along = {}
        for name, coord in source.coords.items():
            tuples = name in source.dims and isinstance(source.indexes.get(name), pd.MultiIndex)
            if set(coord.dims) & set(sizes) and not tuples:
                rest = {dim: size for dim, size in coord.sizes.items() if dim not in sizes}
                flat = coord.variable.to_base_variable()
                if source.chunks is not None and len(sizes) > 1:
                    flat = flat.chunk({dim: source.chunksizes[dim] for dim in flat.dims})
                along[name] = xr.Variable((OBJECT, *rest), flatten(flat, sizes, rest), coord.attrs)
                if name in sizes and len(sizes) > 1:
                    along[name].attrs[GRID_AXIS] = self.object_dims.index(name)
        along = marked_as_keys(along) if len(sizes) > 1 else along
        if len(sizes) == 1 and self.object_dims[0] in along:
            along[OBJECT] = along[self.object_dims[0]]
        indexed = len(sizes) == 1 and self.object_dims[0] in source.xindexes
        coords = xr.Coordinates(along) if indexed else xr.Coordinates(along, indexes={})
        variable = xr.Variable((OBJECT, VARIABLE, QUANTILE), self.values, source.attrs)
        return with_coords(
            variable, [coords_within(source, [VARIABLE, QUANTILE]), coords], "quantiles"
        )

    def wrap(
        self, data: Array, name: str, coords: Mapping[str, ArrayLike | xr.Coordinates] | None = None
    ) -> xr.DataArray:
        """Label (N, ...) results as the objects were; ``coords`` gives the other dimensions."""
        coords = coords or {}
        extra = [
            c if isinstance(c, xr.Coordinates) else xr.Coordinates({d: c})
            for d, c in coords.items()
        ]
        if len(self.object_dims) != 1:
            data = data.reshape((*self.object_sizes.values(), *data.shape[1:]))
        ours = set_aside(self.object_coords, [key for part in extra for key in part])
        return with_coords(xr.Variable((*self.object_dims, *coords), data), [ours, *extra], name)

    @property
    def counts(self) -> Array | None:
        """(N, P) the readings behind each cell, if the data says."""
        count = self.source.coords.get("count")
        rest: Sizes = {VARIABLE: len(self.variables)}
        if count is None or count.dtype.kind not in "iuf" or QUANTILE in count.dims:
            return None
        return flatten(count.variable, self.object_sizes, rest)

    def describe_object(self, position: int) -> str:
        """An object's labels and position, for a message."""
        coords = object_coordinates(self.objects)
        names = [dim for dim in self.object_dims if dim in coords] or list(coords)[:4]
        row = labels_at(self.objects, np.array([position]), names)
        labels = ", ".join(f"{name}={_text(values.tolist()[0])}" for name, values in row.items())
        return f"{labels} (position {position})" if labels else f"the object at position {position}"

    def matched(self, like: xr.DataArray, other: str, own: str = "the data") -> "Quantiles":
        """This data with the variables of ``like``; an error if its levels or units differ."""
        levels = like[QUANTILE].values
        if len(levels) != len(self.levels) or not np.allclose(levels, self.levels, 0, 1e-7):
            raise InputError(
                f"The levels differ: {other} has {len(levels)} ({listing(levels.round(6), 3)}), "
                f"and {own} has {len(self.levels)} ({listing(self.levels.round(6), 3)}). "
                f"Bring {own} to those levels with daskwfcm.regrid."
            )
        found = self.selected(like[VARIABLE].values.tolist(), other, own)
        relations = zip(
            found.variables, relations_of(like), relations_of(found.source), strict=True
        )
        for name, theirs, ours in relations:
            if ours != theirs:
                remedy = f"Give {theirs.call()}" if theirs else "Give the data as it was before"
                raise InputError(
                    f"In {other} the variable {name!r} is {theirs or 'not relative'}, but in {own} "
                    f"it is {ours or 'not'}. {remedy}."
                )
        units = (variable_texts(array, "units") for array in (like, found.source))
        for name, wanted, unit in zip(found.variables, *units, strict=True):
            require_same_unit(name, (wanted, other), (unit, own))
        made = (variable_texts(array, DERIVED) for array in (like, found.source))
        for name, wanted, how in zip(found.variables, *made, strict=True):
            if wanted and how and wanted != how:
                raise InputError(
                    f"The variable {name!r} is {wanted!r} in {other}, but {how!r} in {own}. Ingest "
                    "both with the same --difference, --per, --circular, --steps and --cycle."
                )
        return found

    def selected(self, variables: list[Hashable], other: str, own: str) -> "Quantiles":
        """This data with ``variables`` in that order. ``other`` is what asks for them."""
        if self.variables == variables:
            return self
        if not self.named and len(variables) == len(self.variables):
            return replace(self, source=self.source.assign_coords({VARIABLE: variables}))
        absent = [name for name in variables if name not in self.variables]
        if absent:
            raise InputError(
                f"The variable(s) {listing(absent)} of {other} are not in {own}, which has "
                f"{listing(self.variables)}. Variables are matched by name: rename or add them."
            )
        order = [self.variables.index(name) for name in variables]
        return replace(
            self, source=self.source.isel({VARIABLE: order}), rounding=self.rounding[order]
        )

    def per_object(self, values: PerObject, what: str, rest: Sizes | None = None) -> Array:
        """(N, *rest) from a labelled or plain array that has a value for each object."""
        return values_of(self.source, self.object_sizes, values, what, rest or {})

    def sample_weights(self, sample_weight: SampleWeight) -> Array | None:
        """(N,) float64 sample weights, from an array or a coordinate's name; None for None."""
        return sample_weights_of(self.source, self.object_sizes, sample_weight)


def _text(value: object) -> str:
    return str(value) if isinstance(value, pd.Timestamp) else repr(value)
