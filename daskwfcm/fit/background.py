"""What is known of the sampled objects beside their quantiles: their counts and coordinates."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import object_coordinates
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.fit.members import coords_at
from daskwfcm.reductions import tallies

# A fit does not gather the lazy coordinates of more objects than this.
_MOST_WITH_COORDINATES = 2**18


@contextmanager
def kept_blocks(
    quantiles: Quantiles, sample_weights: Array | None
) -> Iterator[tuple[Blocks, Quantiles]]:
    """The blocks for a fit's reads, and the data for ``Background``.

    Lazy counts and coordinates often come from the same tasks as the quantiles, as after
    ``from_table``. Where the quantiles are kept in memory, they are kept too, from the same read.
    Other lazy coordinates are long, and are left out.
    """
    source, values = quantiles.source, quantiles.values
    long = [name for name, coord in object_coordinates(quantiles.objects).items() if coord.chunks]
    lazy: list[Hashable] = []
    is_computed = isinstance(values, da.Array) and Blocks.of(values).stream is None
    if is_computed and source.ndim == 3 and len(quantiles) <= _MOST_WITH_COORDINATES:
        count = source.coords.get("count")
        has_count = count is not None and count.chunks and count.dims == source.dims[:2]
        lazy, long = [*long, "count"] if has_count else long, []
    with Blocks.of(values, sample_weights, *(source[name].data for name in lazy)).kept() as blocks:
        held = {
            name: source[name].variable.copy(deep=False, data=array)
            for name, array in zip(lazy, blocks.arrays[2:], strict=True)
        }
        data = source.drop_vars([*lazy, *long]).assign_coords(xr.Coordinates(held, indexes={}))
        yield replace(blocks, arrays=blocks.arrays[:2]), replace(quantiles, source=data)


@dataclass(frozen=True)
class Background:
    counts: np.ndarray | None  # (n, P)
    coords: pd.DataFrame
    are_windows: bool
    weighted: bool

    @classmethod
    def of(
        cls, quantiles: Quantiles, positions: np.ndarray, windows: bool, weighted: bool
    ) -> "Background":
        counts = quantiles.counts
        if counts is not None:
            with Progress(False) as progress:
                counts = Blocks.of(counts).reduce(
                    tallies.pick_block, tallies.merge_picks, positions, progress, "Counts"
                )
        return cls(counts, coords_at(quantiles, positions), windows, weighted)
