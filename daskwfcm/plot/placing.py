"""In which period of a timeline, or which cell of a map, each object lies."""

from collections.abc import Hashable
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from daskwfcm.data.coordinates import find_axis, object_sizes, per_object
from daskwfcm.data.dimensions import CLUSTER
from daskwfcm.data.labelling import flatten
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.plot import cells
from daskwfcm.reductions import tallies


def membership_rows(u: xr.DataArray) -> Array:
    """(N, c) memberships, lazy if they were."""
    if not isinstance(u, xr.DataArray) or CLUSTER not in u.dims or u.dtype.kind not in "fiub":
        got = type(u).__name__ + (f" with dimensions {u.dims}" if hasattr(u, "dims") else "")
        raise InputError(
            f"Expected memberships, a DataArray with a 'cluster' dimension; got {got}. Give "
            "model.predict_proba(q), or the array 'memberships' of a result store."
        )
    if not u.size:
        raise InputError(f"The memberships are empty: their sizes are {dict(u.sizes)}.")
    return flatten(u.variable, object_sizes(u), {CLUSTER: u.sizes[CLUSTER]})


def _extent(values: Array, coord: xr.DataArray, progress: Progress) -> tallies.Extent:
    extent = Blocks.of(values).reduce(
        tallies.extent_block, tallies.merge_extents, None, progress, "Measuring"
    )
    if not len(extent.values):
        raise InputError(f"The coordinate {coord.name!r} is missing everywhere. Name another.")
    return extent


@dataclass(frozen=True)
class Placing:
    """It needs the objects' coordinates only, and none of their data."""

    coords: list[xr.DataArray]
    places: tuple[Array, Array | None]  # (N,) along each of the coordinates
    edges: list[np.ndarray]
    period: str = ""  # This names the periods of a timeline, if they join several times.
    is_lattice: bool = False

    @classmethod
    def in_time(cls, u: xr.DataArray, time: Hashable, progress: Progress) -> "Placing":
        coord = find_axis(u, "time", time)
        times = per_object(u, coord, wall_clock=True)
        if isinstance(times, da.Array) and times.dtype.kind == "O":
            times = times.map_blocks(cells.as_years, meta=np.empty(0))
        elif times.dtype.kind == "O":
            times = cells.as_years(np.asarray(times))
        edges, period = cells.periods(_extent(times, coord, progress), coord.dtype.kind == "M")
        return cls([coord], (times, None), [edges], period)

    @classmethod
    def in_space(cls, u: xr.DataArray, x: Hashable, y: Hashable, progress: Progress) -> "Placing":
        coords = [find_axis(u, "x", x), find_axis(u, "y", y)]
        places = per_object(u, coords[0]), per_object(u, coords[1])
        extents = [_extent(*pair, progress) for pair in zip(places, coords, strict=True)]
        return cls(coords, places, cells.cell_edges(extents), "", all(e.whole for e in extents))

    def tally(self, memberships: Array, progress: Progress) -> tallies.CellSums:
        return Blocks.of(memberships, *self.places).reduce(
            tallies.place_block, tallies.merge_tallies, self.edges, progress, "Tallying"
        )
