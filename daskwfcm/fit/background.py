"""What is known of the sampled objects beside their quantiles: their counts and coordinates."""

from collections.abc import Iterator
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
from daskwfcm.fit.members import are_windows, coords_at
from daskwfcm.reductions import tallies

# Reading the names of more objects than this would cost a fit more than its passes do.
_MOST_WITH_COORDINATES = 2**18


@contextmanager
def kept_blocks(
    quantiles: Quantiles, sample_weights: Array | None
) -> Iterator[tuple[Blocks, Quantiles]]:
    """The blocks for a fit's reads, and the data for ``Background``.

    Lazy counts and coordinates often come from the same tasks as the quantiles, as after
    ``from_table``. Where the quantiles are kept in memory, they are kept too, from the same read.
    """
    source, values = quantiles.source, quantiles.values
    names = [*object_coordinates(quantiles.objects), *{"count"} & set(source.coords)]
    lazy = [
        name for name in names if source[name].chunks and source[name].dims[0] == source.dims[0]
    ]
    if (
        not isinstance(values, da.Array)
        or source.ndim != 3
        or len(quantiles) > _MOST_WITH_COORDINATES
    ):
        lazy = []
    with Blocks.of(values, sample_weights, *(source[name].data for name in lazy)).kept() as blocks:
        held = {
            name: source[name].variable.copy(deep=False, data=array)
            for name, array in zip(lazy, blocks.arrays[2:], strict=True)
        }
        data = source.drop_vars(lazy).assign_coords(xr.Coordinates(held, indexes={}))
        yield replace(blocks, arrays=blocks.arrays[:2]), replace(quantiles, source=data)


@dataclass(frozen=True)
class Background:
    counts: np.ndarray | None  # (n, P)
    coords: pd.DataFrame
    are_windows: bool
    weighted: bool

    @classmethod
    def of(cls, quantiles: Quantiles, positions: np.ndarray, weighted: bool) -> "Background":
        counts, coords = quantiles.counts, pd.DataFrame(index=range(len(positions)))
        if counts is not None:
            with Progress(False) as progress:
                counts = Blocks.of(counts).reduce(
                    tallies.pick_block, tallies.merge_picks, positions, progress, "Counts"
                )
        if len(quantiles) <= _MOST_WITH_COORDINATES:
            coords = coords_at(quantiles, positions)
        return cls(counts, coords, are_windows(quantiles), weighted)
