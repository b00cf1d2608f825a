"""Statistics along the last axis that pass over NaN, and keep that axis with a length of 1."""

import numpy as np

MAD_TO_SD = 1.4826  # for a normal law


def quantiles(values: np.ndarray, *shares: float) -> list[np.ndarray]:
    """NaN where there is no value. This is many times as fast as NumPy's ``nanquantile``."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum(count(ordered) - 1, 0)
    firsts = np.arange(last.size).reshape(last.shape) * ordered.shape[-1]
    flat = ordered.ravel()
    places = [share * last for share in shares]
    return [
        (flat.take(firsts + p.astype(int)) + flat.take(firsts + np.ceil(p).astype(int))) / 2
        for p in places
    ]


def median(values: np.ndarray) -> np.ndarray:
    return quantiles(values, 0.5)[0]


def deviation(values: np.ndarray) -> np.ndarray:
    """The standard deviation about 0 of the ordinary values, from their median size."""
    return MAD_TO_SD * median(np.abs(values))


def typical(sizes: np.ndarray) -> np.ndarray:
    """The mean, with the largest tenth cut down; the plain mean where that leaves nothing."""
    cut = mean(np.minimum(sizes, quantiles(sizes, 0.9)[0]))
    return np.where(cut > 0, cut, mean(sizes))


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the few rows of (..., k, L), with weights rounded to bytes. NaN must have no weight."""
    top = weights.max(axis=-2, keepdims=True).clip(1e-30)
    votes = (weights * (255 // values.shape[-2] / top) + 0.5).astype(np.uint8)
    below = np.zeros_like(votes)
    for j in range(values.shape[-2]):
        below += votes[..., j, None, :] * (values[..., j, None, :] <= values).view(np.uint8)
    above = votes.sum(axis=-2, keepdims=True, dtype=np.uint8) - below
    with np.errstate(divide="ignore", invalid="ignore"):  # Dividing is faster than choosing.
        low, high = (values * kept / kept for kept in (below >= above, below > above))
    return (np.fmin.reduce(low, -2, keepdims=True) + np.fmin.reduce(high, -2, keepdims=True)) / 2


def asinh(values: np.ndarray) -> np.ndarray:
    """Five times as fast as NumPy's on most processors, with an absolute error of 1e-7."""
    sizes = np.abs(values)
    return np.copysign(np.log(sizes + np.sqrt(sizes * sizes + 1)), values)


def within(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, -reach), reach)


def count(values: np.ndarray) -> np.ndarray:
    return total(values == values)


def total(values: np.ndarray) -> np.ndarray:
    if values.dtype == bool:
        return np.einsum("...l->...", values.view(np.uint8), dtype=np.int32)[..., None]
    return np.einsum("...l->...", values)[..., None]


def filled(values: np.ndarray, other: np.ndarray | float = 0.0) -> np.ndarray:
    """The values, with ``other`` in place of NaN."""
    return np.where(np.isnan(values), other, values)


def only(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return np.where(kept, values, np.nan)


def mean(values: np.ndarray) -> np.ndarray:
    """NaN where there is no value."""
    return total(filled(values)) / count(values).astype(values.dtype)


def earlier(values: np.ndarray, first: float = np.nan) -> np.ndarray:
    """Each value's predecessor."""
    return np.concatenate([np.full_like(values[..., :1], first), values[..., :-1]], axis=-1)


def in_blocks(values: np.ndarray, length: int) -> np.ndarray:
    """(..., blocks, length), where NaN fills the last block."""
    lacking = np.full((*values.shape[:-1], -values.shape[-1] % length), np.nan, values.dtype)
    return np.concatenate([values, lacking], axis=-1).reshape(*values.shape[:-1], -1, length)
