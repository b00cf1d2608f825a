"""The compiled loops of the kernel. ``fused`` prepares their arguments.

A block is walked in tiles of sixteen objects, one to a lane, and a group of clusters at a time.
Distances are sums of squared differences, never expanded products, so nothing cancels. Scratch
arrays and totals are flat runs of vectors; the comments give their shapes.

The two long products, over quantiles, run in the precision of the source. Locations,
memberships and all totals are always float64.
"""

from typing import NamedTuple

import numpy as np

from daskwfcm.kernel.compiling import compiled, inlined, linked
from daskwfcm.kernel.elementary import exp2, log2
from daskwfcm.kernel.simd import (
    COLUMNS,
    HAS_AVX512,
    LANES,
    Vector,
    all_at_most,
    fma,
    if_less,
    load,
    prefetch,
    splat,
    sqrt,
    store,
    transpose,
    wide,
    zeros,
)

GROUP = 4
_FLUSH = 4  # tiles that are summed in the source's precision before they join the totals
# Added to every distance: an object on several prototypes is then shared equally among them.
_TINY = 1e-300
Array = np.ndarray
# A sum for each cluster of a group. The loops rotate it, and the compiler keeps it in registers.
Registers = tuple[Vector, ...]


class Block(NamedTuple):
    """The objects. An optional array that is absent has no rows."""

    source: Array  # flat quantiles, which may be read a little past the last object
    objects: int
    sample_weights: Array  # (n,), optional
    masses: Array  # (n, c) that stand in for u^m, optional
    distances: Array  # (n, c) to fill, optional
    memberships: Array  # (n, c + 1) to fill, optional


class Clustering(NamedTuple):
    """A ``Kernel`` as plain arrays, with clusters padded to whole groups."""

    bands: Array  # (3, Q) of the quadrature
    shapes: Array  # (c, P, Q)
    shift: Array  # (P·Q) is taken from raw quantiles before they are summed
    locations: Array  # (c, P)
    metric: Array  # (c, P, 2)
    counted: Array  # (P,)
    partial: bool
    clusters: int
    m: float
    noise: float


class Scratch(NamedTuple):
    """Room for one tile. The first four are in the precision of the source."""

    embedded: Array  # (Q + 1) one variable
    filled: Array  # the tile's raw rows, with nothing in their missing cells
    narrow_masses: Array  # (c)
    recent: Array  # (c, P·Q) the raw sums of the last few tiles
    has: Array  # (P) 1 where the cell is present
    gaps: Array  # (c, P, 2) squared component distances
    distances: Array  # (c)
    memberships: Array  # (c + 1)
    masses: Array  # (c + 1)
    spare: Array  # one vector, for access to single lanes


class Totals(NamedTuple):
    """Sums over objects, lane by lane. w is an object's mass in a cluster."""

    by_cluster: Array  # (c, 4) w, u, u², and w in the tiles with no missing cell
    cell_mass: Array  # (c, P) w in the other tiles
    second: Array  # (c, P, 2) w · squared component distance
    raw: Array  # (c, P·Q) w · shifted quantiles
    noise_mass: Array


@inlined
def _add(totals: Array, slot: int, a: Array, b: Array) -> None:
    store(totals, slot * LANES, fma(a, b, load(totals, slot * LANES)))


@inlined
def _rotated(sums: Registers, last: Vector) -> Registers:
    return sums[1:] + (last,)  # noqa: RUF005, since Numba cannot inline an unpacking


@inlined
def embed_tile(source: Array, start: int, stride: int, bands: Array, z: Array) -> Vector:
    """Put the shapes of one variable of a tile in z (Q), and return its locations.

    A missing cell's location is not finite.
    """
    size = bands.shape[1]
    for q in range(0, size, COLUMNS):
        transpose(source, start + q, stride, z, q * LANES)
    # Averaging around the middle quantile leaves a point mass with a shape of exactly zero.
    middle = load(z, size // 2 * LANES)
    mean = other = zeros(z)
    for q in range(size):
        mean, other = other, fma(load(z, q * LANES) - middle, splat(bands[0, q]), mean)
    mean = mean + other
    store(z, size * LANES, middle)
    here = load(z, 0) - middle - mean
    for q in range(size):
        ahead = load(z, (q + 1) * LANES) - middle - mean
        store(z, q * LANES, fma(ahead, splat(bands[2, q]), here * splat(bands[1, q])))
        here = ahead
    return wide(middle) + wide(mean)


@compiled
def embed_cells(source: Array, bands: Array, out: Array) -> None:
    """Fill ``out`` (cells, Q + 1), with the very arithmetic that ``walk_double`` uses."""
    size = bands.shape[1]
    z = np.zeros((size + 1 + COLUMNS) * LANES)
    for top in range(0, out.shape[0], LANES):
        store(z, size * LANES, embed_tile(source, top * size, size, bands, z))
        for t in range(min(LANES, out.shape[0] - top)):
            for f in range(size + 1):
                out[top + t, f] = z[f * LANES + t]


@inlined
def _measure(
    sums: Registers, i: int, z: Array, location: Vector, clustering: Clustering, p: int,
    gaps: Array, source: Array, ahead: int,
) -> None:  # fmt: skip
    """Fill gaps (c, P, 2) for variable p and a group from cluster i; 0 where the cell is missing.

    Meanwhile a part of the next tile, from ``ahead`` on, is fetched from memory.
    """
    _, variables, size = clustering.shapes.shape
    shapes, first = clustering.shapes, np.uintp(i)
    for f in range(size):
        prefetch(source, ahead + f * LANES)
        value = load(z, f * LANES)
        for k in range(len(sums)):
            gap = value - splat(shapes[first + np.uintp(k), p, f])
            sums = _rotated(sums, fma(gap, gap, sums[0]))
    zero, one = splat(0.0), splat(1.0)
    absent = location * zero  # NaN or 0
    for k in range(len(sums)):
        at = 2 * ((i + k) * variables + p) * LANES
        apart = location - splat(clustering.locations[first + np.uintp(k), p])
        store(gaps, at, if_less(absent, one, apart * apart, zero))
        store(gaps, at + LANES, if_less(absent, one, wide(sums[0]), zero))
        sums = _rotated(sums, sums[0])


@inlined
def _share(d: Array, clusters: int, m: float, noise: float, u: Array, w: Array) -> None:
    """Fill u and w = u^m, each (c + 1) with the noise cluster last, as ``method.memberships``.

    With r = nearest / d in (0, 1] and s = Σ r^(1/(m−1)):  u = r^(1/(m−1)) / s  and
    u^m = u · r · s^(1−m). Nothing overflows, however near 1 m is.
    """
    nearest, one, end = splat(noise), splat(1.0), (clusters + 1) * LANES
    for at in range(0, clusters * LANES, LANES):
        nearest = if_less(load(d, at), nearest, load(d, at), nearest)
    total = splat(0.0)
    for at in range(0, end, LANES):
        distance = load(d, at) if at < clusters * LANES else splat(noise)
        power = ratio = nearest / distance
        if m == 1.5:
            power = ratio * ratio
        elif m == 1:  # all goes to the first of the nearest
            power = if_less(nearest, distance, splat(0.0), one - total)
        elif m != 2:
            power = if_less(splat(0.0), ratio, exp2(log2(ratio) * splat(1 / (m - 1))), ratio)
        store(w, at, ratio)
        store(u, at, power)
        total = total + power
    damping = inverse = one / total
    if m == 1.5:
        damping = sqrt(inverse)
    elif m != 1 and m != 2:
        damping = exp2(log2(total) * splat(1 - m))
    for at in range(0, end, LANES):
        share = load(u, at) * inverse
        store(u, at, share)
        store(w, at, share * load(w, at) * damping)


@inlined
def _accumulate(
    sums: Registers, i: int, source: Array, start: int, stride: int, shift: Array, w: Array,
    recent: Array,
) -> None:  # fmt: skip
    """Add a tile's raw rows less ``shift``, times w for a group from i, to recent (c, P·Q)."""
    width = shift.size
    for f in range(0, width, LANES):
        origin = load(shift, f)
        for k in range(len(sums)):
            sums = _rotated(sums, load(recent, (i + k) * width + f))
        for t in range(LANES):
            value = load(source, start + t * stride + f) - origin
            for k in range(len(sums)):
                sums = _rotated(sums, fma(value, splat(w[np.uintp((i + k) * LANES + t)]), sums[0]))
        for k in range(len(sums)):
            store(recent, (i + k) * width + f, sums[0])
            sums = _rotated(sums, sums[0])


@linked
def _walk(block: Block, clustering: Clustering, scratch: Scratch, totals: Totals) -> None:
    """Add a block to ``totals``, or write its distances and memberships where those have rows."""
    source, count, sample_weights, masses, d_out, u_out = block
    bands, shapes, shift, _, metric, counted, partial, clusters, m, noise = clustering
    z, filled, w_narrow, recent, has, gaps, d, u, w, spare = scratch
    by_cluster, cell_mass, second, raw, noise_mass = totals
    _, variables, size = shapes.shape
    stride, width = variables * size, shift.size
    zero, one = splat(0.0), splat(1.0)
    group = (zeros(z), zeros(z), zeros(z), zeros(z))
    # Four sums leave AVX-512 waiting for its own results, while eight overflow other registers.
    paired = len(shapes) // (2 * GROUP) * 2 * GROUP if HAS_AVX512 and source.itemsize == 4 else 0
    least = 1e-30 if source.itemsize == 4 else 0.0  # subnormal products are slow
    for top in range(0, count, LANES):
        rows = min(LANES, count - top)
        present, seen, possible = zero, zero, 0.0
        for p in range(variables):
            means = embed_tile(source, top * stride + p * size, stride, bands, z)
            here = if_less(means * zero, one, one, zero)
            store(has, p * LANES, here)
            present, seen = present + here, fma(here, splat(counted[p]), seen)
            possible += counted[p]
            ahead = (top + LANES) * stride + p * size * LANES
            for i in range(0, paired, 2 * GROUP):
                _measure(group + group, i, z, means, clustering, p, gaps, source, ahead)
            for i in range(paired, clusters, GROUP):
                _measure(group, i, z, means, clustering, p, gaps, source, ahead)
        # A distance over some variables is stretched to the size of one over all.
        # Objects that are left out, the padding among them, get a stretch of 0.
        stretch = if_less(zero, seen, splat(possible) / seen, zero) if partial else zero
        stretch = if_less(present, splat(variables), stretch, one)
        weight = one
        if sample_weights.size:
            for t in range(rows):
                spare[t] = sample_weights[top + t]
            weight = load(spare, 0)
        weight = if_less(zero, stretch, weight, zero)

        if masses.size:
            for i in range(clusters):
                for t in range(rows):
                    w[i * LANES + t] = masses[top + t, i]
                store(w, i * LANES, load(w, i * LANES) * weight)
        else:
            for i in range(clusters):
                location = shape = zero
                for p in range(variables):
                    at = 2 * (i * variables + p) * LANES
                    location = fma(load(gaps, at), splat(metric[i, p, 0]), location)
                    shape = fma(load(gaps, at + LANES), splat(metric[i, p, 1]), shape)
                store(d, i * LANES, fma(location + shape, stretch, splat(_TINY)))
            _share(d, clusters, m, noise, u, w)
            if u_out.size:
                store(spare, 0, stretch)
                for t in range(rows):
                    if spare[t]:
                        for i in range(clusters):
                            d_out[top + t, i] = d[i * LANES + t] - _TINY
                        for i in range(clusters + 1):
                            u_out[top + t, i] = u[i * LANES + t]
                continue
            # In the objective an object counts by the share of the variables that it has.
            counts = if_less(zero, stretch, weight / stretch, zero)
            _add(noise_mass, 0, load(w, clusters * LANES), counts)
            for i in range(clusters):
                share = load(u, i * LANES)
                _add(by_cluster, 4 * i + 1, share, weight)
                _add(by_cluster, 4 * i + 2, share * share, weight)
                store(w, i * LANES, load(w, i * LANES) * weight)

        whole = all_at_most(splat(variables), present)
        for i in range(clusters):
            share = load(w, i * LANES)
            store(w_narrow, i * LANES, if_less(share, splat(least), zero, share))
            _add(by_cluster, 4 * i, share, one)
            if whole:
                _add(by_cluster, 4 * i + 3, share, one)
            else:
                for p in range(variables):
                    _add(cell_mass, i * variables + p, share, load(has, p * LANES))
            for slot in range(2 * i * variables, 2 * (i + 1) * variables):
                _add(second, slot, share, load(gaps, slot * LANES))
        if not whole:  # work on a copy in which the missing cells add nothing
            for t in range(LANES):
                for p in range(variables):
                    at, known = t * stride + p * size, has[p * LANES + t]
                    for q in range(size):
                        filled[at + q] = source[top * stride + at + q] if known else shift[p * size]
        tile, start = (source, top * stride) if whole else (filled, 0)
        for i in range(0, paired, 2 * GROUP):
            _accumulate(group + group, i, tile, start, stride, shift, w_narrow, recent)
        for i in range(paired, clusters, GROUP):
            _accumulate(group, i, tile, start, stride, shift, w_narrow, recent)
        if top // LANES % _FLUSH == _FLUSH - 1 or top + LANES >= count:
            for at in range(0, clusters * width, LANES):
                store(raw, at, load(raw, at) + wide(load(recent, at)))
                store(recent, at, zero)


# Each precision has an entry of its own, because a cached function must have one signature.
@compiled
def walk_single(block: Block, clustering: Clustering, scratch: Scratch, totals: Totals) -> None:
    _walk(block, clustering, scratch, totals)


@compiled
def walk_double(block: Block, clustering: Clustering, scratch: Scratch, totals: Totals) -> None:
    _walk(block, clustering, scratch, totals)
