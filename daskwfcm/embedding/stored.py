"""An embedding as plain arrays, so that stores and pickles name none of our inner classes."""

import xarray as xr

from daskwfcm.data.dimensions import QUANTILE, VARIABLE
from daskwfcm.method.compression import Compression
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.embedding import Embedding


def embedding_to(embedding: Embedding) -> xr.Dataset:
    stored = xr.Dataset(
        {
            "compression_median": (VARIABLE, embedding.compression.median),
            "compression_width": (VARIABLE, embedding.compression.width),
            "origin": ((VARIABLE, "feature"), embedding.centre),
            "factors": ((VARIABLE, "feature"), embedding.factors),
        }
    )
    if embedding.axes is not None:
        stored["axes"] = ((VARIABLE, "feature", "axis"), embedding.axes)
    return stored


def embedding_from(stored: xr.Dataset, like: xr.DataArray) -> Embedding:
    """``like`` has the variables and the levels."""
    return Embedding(
        Quadrature(like[QUANTILE].values),
        Compression(stored["compression_median"].values, stored["compression_width"].values),
        like[VARIABLE].values.tolist(),
        stored["origin"].values,
        stored["factors"].values,
        stored["axes"].values if "axes" in stored else None,
    )
