"""``method.compression`` for blocks of objects, sixteen quantiles at a time."""

import math
from collections.abc import Iterator

import numpy as np

from daskwfcm.kernel.compiling import compiled, linked
from daskwfcm.kernel.elementary import log2
from daskwfcm.kernel.fused import read_only
from daskwfcm.kernel.plain import is_small
from daskwfcm.kernel.simd import LANES, fma, if_less, load, prefetch, splat, sqrt, store, zeros
from daskwfcm.method.compression import Compression

_FAR = 1e9  # beyond this, √(x² + 1) is x to rounding, and x² could overflow
_STRETCH = 512  # numbers that go through one loop before the next
_NUMBERS_IN_A_PART = 2**21


@linked
def _compress(source: np.ndarray, medians: np.ndarray, widths: np.ndarray, out: np.ndarray) -> None:
    """asinh x = ± ln(|x| + √(x² + 1)). ``medians`` and ``widths`` repeat along the flat arrays."""
    cast = source.dtype.type
    zero, one, far, ln2 = zeros(source), splat(cast(1)), splat(cast(_FAR)), splat(cast(math.log(2)))
    inverses = cast(1) / widths
    # Two short loops over each stretch overlap their steps better than one long loop would.
    for first in range(0, out.size, medians.size):
        for place in range(0, medians.size, LANES):
            x = (load(source, first + place) - load(medians, place)) * load(inverses, place)
            root = if_less(x * x, far * far, sqrt(fma(x, x, one)), if_less(x, zero, zero - x, x))
            store(out, first + place, if_less(x, zero, x - root, x + root))
        for place in range(0, medians.size, LANES):
            prefetch(source, first + place + 2 * medians.size)
            signed, width = load(out, first + place), load(widths, place)
            factor = if_less(signed, zero, zero - ln2, ln2)
            size = if_less(signed, zero, zero - signed, signed)
            curved = fma(log2(size), factor, signed * zero)  # The last term keeps NaN as NaN.
            mapped = fma(curved, width, load(medians, place))
            store(out, first + place, if_less(zero, width, mapped, load(source, first + place)))


@compiled
def _compress_single(
    source: np.ndarray, medians: np.ndarray, widths: np.ndarray, out: np.ndarray
) -> None:
    _compress(source, medians, widths, out)


@compiled
def _compress_double(
    source: np.ndarray, medians: np.ndarray, widths: np.ndarray, out: np.ndarray
) -> None:
    _compress(source, medians, widths, out)


def compress(
    compression: Compression, values: np.ndarray, keep_float32: bool = False
) -> np.ndarray:
    """(n, P, Q) on the compressed scale; the same array if no variable is compressed."""
    if not compression.compressed.any():
        return values
    narrow = keep_float32 and values.dtype == np.float32
    dtype, loop = (np.float32, _compress_single) if narrow else (np.float64, _compress_double)
    if is_small(values):
        return compression.apply(values).astype(dtype, copy=False)
    _, variables, levels = values.shape
    rows = LANES // math.gcd(LANES, variables * levels)  # so many fill whole vectors
    rows *= -(-_STRETCH // (rows * variables * levels))
    medians, widths = (
        read_only(np.tile(np.repeat(each, levels), rows), dtype)
        for each in (compression.median, compression.width)
    )
    source, body = read_only(values, dtype), len(values) // rows * rows
    out: np.ndarray = np.empty(values.shape, dtype)
    loop(source.ravel(), medians, widths, out[:body].ravel())
    if body < len(values):
        end = np.resize(source[body:], (rows, variables, levels))
        mapped = np.empty_like(end)
        loop(read_only(end, dtype).ravel(), medians, widths, mapped.ravel())
        out[body:] = mapped[: len(values) - body]
    return out


def compressed_parts(
    compression: Compression, values: np.ndarray, keep_float32: bool
) -> Iterator[tuple[slice, np.ndarray]]:
    """``compress`` in runs of rows, each of which is still in the cache when it is used."""
    count = -(-values.size // _NUMBERS_IN_A_PART) if compression.compressed.any() else 1
    step = -(-len(values) // max(count, 1)) or 1
    for first in range(0, max(len(values), 1), step):
        rows = slice(first, first + step)
        yield rows, compress(compression, values[rows], keep_float32)
