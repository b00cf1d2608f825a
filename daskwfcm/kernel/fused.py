"""One fused read of a block of quantiles: distances, memberships and mergeable sums."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from daskwfcm.kernel import loops, one_group
from daskwfcm.kernel.plain import Measured, is_small
from daskwfcm.kernel.simd import COLUMNS, LANES, aligned_zeros
from daskwfcm.kernel.sums import Sums
from daskwfcm.method.distances import component_squares
from daskwfcm.method.quadrature import Quadrature

_NUMBERS_IN_CACHE = 2**17  # temporary arrays are made in pieces of this size
_LEAST_FOR_FLOAT32 = 1e-10  # the squared differences of smaller values would underflow


def read_only(array: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A contiguous, read-only view or copy: compiled code sees one type for every input."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def _whole_tiles(values: np.ndarray, dtype: DTypeLike) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of rows, each with a flat source that the loops may read a little past.

    The loops take whole tiles and whole vectors, so the end of a block is a padded copy. Data
    of another type or order is converted a little at a time.
    """
    row = max(1, math.prod(values.shape[1:]))
    spare = -(-LANES // row)
    body = max(0, len(values) - spare) // LANES * LANES
    ready = values.dtype == dtype and values.flags.c_contiguous
    step = max(body, 1) if ready else -(-_NUMBERS_IN_CACHE // (row * LANES)) * LANES
    for first in range(0, body, step):
        last = min(first + step, body)
        yield slice(first, last), read_only(values[first : last + spare], dtype).ravel()
    end = np.full((len(values) - body + LANES + spare, *values.shape[1:]), np.nan, dtype)
    end[: len(values) - body] = values[body:]
    yield slice(body, len(values)), read_only(end, dtype).ravel()


def embed(quadrature: Quadrature, values: np.ndarray) -> np.ndarray:
    """Embedded rows (..., Q + 1) of quantiles (..., Q); not finite for a missing cell."""
    _check_levels(quadrature, values)
    if is_small(values):
        with np.errstate(invalid="ignore", over="ignore"):
            return quadrature.embed(np.ascontiguousarray(values, np.float64))
    cells = values.reshape(-1, values.shape[-1])
    out = np.empty((len(cells), cells.shape[1] + 1))
    for rows, source in _whole_tiles(cells, np.float64):
        loops.embed_cells(source, read_only(quadrature.bands), out[rows])
    return out.reshape(*values.shape[:-1], out.shape[1])


def _check_levels(quadrature: Quadrature, values: np.ndarray) -> None:
    if values.shape[-1] != len(quadrature.levels):
        raise ValueError(
            f"Rows of {values.shape[-1]} quantiles, for {len(quadrature.levels)} levels"
        )


def component_distances(
    quadrature: Quadrature, values: np.ndarray, centers: np.ndarray
) -> np.ndarray:
    """(n, c, P, 2) unweighted squared distances; NaN for a missing cell."""
    out = np.empty((len(values), *centers.shape[:2], 2))
    step = max(1, _NUMBERS_IN_CACHE // centers.size)
    for start in range(0, len(values), step):
        rows = embed(quadrature, values[start : start + step])
        out[start : start + step] = component_squares(rows[:, None] - centers)
    return out


def distances_between(a: np.ndarray, b: np.ndarray, quadrature: Quadrature) -> np.ndarray:
    """(..., 2) unweighted squared distances between quantiles (..., Q) that broadcast."""
    return component_squares(embed(quadrature, np.subtract(a, b, dtype=np.float64)))


def _padded(array: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """(c, ...) with zeros for as many more clusters as fill the last group."""
    out = np.zeros((-(-len(array) // loops.GROUP) * loops.GROUP, *array.shape[1:]), dtype)
    out[: len(array)] = array
    return out


def _vectors(dtype: DTypeLike, *counts: int) -> tuple[np.ndarray, ...]:
    """Aligned arrays of zeros, each holding so many vectors."""
    memory, arrays, start = aligned_zeros(sum(counts) * LANES).view(dtype), [], 0
    for count in counts:
        arrays.append(memory[start : start + count * LANES])
        start += count * LANES
    return tuple(arrays)


@dataclass(frozen=True)
class Kernel:
    """Prototypes and the rule that assigns objects to them. Blocks are (n, P, Q)."""

    quadrature: Quadrature
    centers: np.ndarray  # (c, P, Q + 1), embedded
    metric: np.ndarray  # (c, P, 2): what multiplies each squared component distance
    m: float = 1.0
    noise: float = np.inf  # squared distance of the noise cluster
    partial: bool = False  # use objects that lack variables, instead of leaving them out
    float32_products: bool = False  # for float32 data; the errors are those of its own rounding

    @classmethod
    def unweighted(cls, quadrature: Quadrature, centers: np.ndarray, partial: bool) -> "Kernel":
        return cls(quadrature, centers, np.ones((*centers.shape[:2], 2)), partial=partial)

    @property
    def counted(self) -> np.ndarray:
        """(P,) whether a variable takes part in distances; all do if all are constant."""
        return np.asarray(self.metric.any(axis=(0, 2)) | ~self.metric.any())

    def sums(
        self,
        values: np.ndarray,
        sample_weights: np.ndarray | None = None,
        masses: np.ndarray | None = None,
    ) -> Sums:
        """Moments around the prototypes. ``masses`` (n, c) stands in for u^m."""
        self._check(values, sample_weights, masses)
        if is_small(values, len(self.centers)):
            return self.sums_of_embedded(embed(self.quadrature, values), sample_weights, masses)
        if self.float32_products and values.dtype == np.float32 and not self._underflows():
            with np.errstate(all="ignore"):
                sums = self._sums(values, sample_weights, masses, np.float32)
            if np.isfinite(sums.second).all() and np.isfinite(sums.first).all():
                return sums
        return self._sums(values, sample_weights, masses, np.float64)

    def sums_of_embedded(
        self,
        objects: np.ndarray,
        sample_weights: np.ndarray | None,
        masses: np.ndarray | None = None,
    ) -> Sums:
        """``sums`` of a small block that is embedded already."""
        measured = Measured.of(objects, self.centers, self.counted, self.partial)
        if masses is not None:
            masses = np.pad(masses, [(0, 0), (0, 1)])
            return measured.sums(self.centers, 0 * masses, masses, sample_weights)
        shares = measured.assign(self.metric, self.m, self.noise)[1]
        return measured.sums(self.centers, shares, shares**self.m, sample_weights)

    def assign(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Distances (n, c) and memberships (n, c + 1), noise last; NaN for objects left out."""
        self._check(values, None, None)
        if is_small(values, len(self.centers)):
            objects = embed(self.quadrature, values)
            measured = Measured.of(objects, self.centers, self.counted, self.partial)
            return measured.assign(self.metric, self.m, self.noise)
        distances = np.full((len(values), len(self.centers)), np.nan)
        memberships = np.full((len(values), len(self.centers) + 1), np.nan)
        self._walk(values, None, None, np.float64, distances, memberships)
        return distances, memberships

    def _check(
        self, values: np.ndarray, sample_weights: np.ndarray | None, masses: np.ndarray | None
    ) -> None:
        clusters, variables, features = self.centers.shape
        _check_levels(self.quadrature, values)
        # The loops do not check bounds, so every shape is checked here.
        if (
            values.shape[1:] != (variables, features - 1)
            or self.metric.shape != (clusters, variables, 2)
            or (sample_weights is not None and sample_weights.shape != (len(values),))
            or (masses is not None and masses.shape != (len(values), clusters))
        ):
            raise ValueError(f"A block {values.shape} does not fit prototypes {self.centers.shape}")

    def _underflows(self) -> bool:
        """Whether some variable's units are too small to be squared in float32."""
        sizes = np.abs(self.centers).max(axis=2)
        return bool(((sizes > 0) & (sizes < _LEAST_FOR_FLOAT32)).any())

    def _sums(
        self,
        values: np.ndarray,
        sample_weights: np.ndarray | None,
        masses: np.ndarray | None,
        dtype: DTypeLike,
    ) -> Sums:
        unit = 1.0  # sample weights are scaled to at most 1, to keep float32 products in range
        if dtype is np.float32 and sample_weights is not None and sample_weights.any():
            unit = sample_weights.max()
            sample_weights = sample_weights / unit
        none = np.empty((0, 0))
        totals, shift = self._walk(values, sample_weights, masses, dtype, none, none)
        by_cluster, cell_mass, second, raw, noise = (total * unit for total in totals)
        c, variables, features = self.centers.shape
        mass, size, purity, whole = by_cluster.reshape(c, 4, LANES).sum(axis=-1).T
        cell_mass = cell_mass.reshape(c, variables, LANES).sum(axis=-1) + whole[:, None]
        second = second.reshape(c, variables, 2, LANES).sum(axis=-1)
        # The loops summed raw quantiles. Embedding is linear, so it can come last.
        raw = raw.reshape(c, -1)[:, : variables * (features - 1)].reshape(c, variables, -1)
        shifted = self.centers.copy()
        shifted[..., -1] -= shift
        first = embed(self.quadrature, raw) - cell_mass[..., None] * shifted
        return Sums(self.centers, mass, cell_mass, first, second, size, purity.sum(), noise.sum())

    def _walk(
        self,
        values: np.ndarray,
        sample_weights: np.ndarray | None,
        masses: np.ndarray | None,
        dtype: DTypeLike,
        distances: np.ndarray,
        memberships: np.ndarray,
    ) -> tuple[loops.Totals, np.ndarray]:
        clusters, variables, features = self.centers.shape
        # Raw quantiles are summed less a shift, so that a large offset costs no digits. The shift
        # is the point nearest zero in the span of the locations, so no cluster's values grow.
        locations = self.centers[..., -1]
        shift = np.minimum(np.maximum(locations.min(axis=0), 0), locations.max(axis=0)).astype(
            dtype
        )
        shapes = _padded(self.centers[..., :-1], dtype)
        c, cells, row = len(shapes), clusters * variables, variables * (features - 1)
        runs = -(-row // LANES)
        shifts, *buffers = _vectors(dtype, runs, features + COLUMNS, row + 1, c, c * runs)
        shifts[:row] = np.repeat(shift, features - 1)
        wide = _vectors(np.float64, variables, 2 * c * variables, c, c + 1, c + 1, 1)
        scratch = loops.Scratch(*buffers, *wide)
        totals = loops.Totals(
            *_vectors(np.float64, 4 * clusters, cells, 2 * cells, clusters * runs, 1)
        )
        clustering = loops.Clustering(
            bands=self.quadrature.bands.astype(dtype),
            shapes=shapes,
            shift=shifts,
            locations=_padded(locations),
            metric=_padded(self.metric),
            counted=read_only(self.counted),
            partial=bool(self.partial),
            clusters=clusters,
            m=float(self.m),
            noise=float(self.noise),
        )
        walk = loops.walk_single if dtype is np.float32 else loops.walk_double
        for rows, source in _whole_tiles(values, dtype):
            block = loops.Block(
                source,
                rows.stop - rows.start,
                read_only(np.empty(0) if sample_weights is None else sample_weights[rows]),
                read_only(np.empty((0, 0)) if masses is None else masses[rows]),
                distances[rows],
                memberships[rows],
            )
            walk(block, clustering, scratch, totals)
        return totals, shift


def labels_of(memberships: np.ndarray) -> np.ndarray:
    """Each object's largest cluster, from ``Kernel.assign``; −1 for noise and objects left out."""
    labels = memberships.argmax(axis=1).astype(np.int32)
    labels[(labels == memberships.shape[1] - 1) | np.isnan(memberships[:, 0])] = -1
    return labels


def _moments_of_all(
    quadrature: Quadrature, values: np.ndarray, masses: np.ndarray, origin: np.ndarray
) -> Sums:
    _check_levels(quadrature, values)
    single, (_, variables, features) = values.dtype == np.float32, origin.shape
    add = one_group.add_single if single else one_group.add_double
    z, totals = _vectors(np.float64, features + COLUMNS, variables * (features + 3))
    for rows, source in _whole_tiles(values, np.float32 if single else np.float64):
        padded = np.pad(masses[rows], (0, -(rows.stop - rows.start) % LANES))
        add(source, read_only(padded), read_only(quadrature.bands), read_only(origin[0]), z, totals)
    summed = totals.reshape(1, variables, -1, LANES).sum(axis=-1)
    first, second, cell_mass = summed[..., :-3], summed[..., -3:-1], summed[..., -1]
    return Sums(origin, masses.sum(keepdims=True), cell_mass, first, second, np.zeros(1), 0.0, 0.0)


def moments(
    quadrature: Quadrature,
    values: np.ndarray,
    sample_weights: np.ndarray | None = None,
    masses: np.ndarray | None = None,
) -> Sums:
    """Moments of groups with ``masses`` (n, c) (default: one group), over the cells present.

    The origin of each group is its weightiest cell, so no earlier read is needed. Merge the
    results with ``pool_sums``.
    """
    alone, masses = masses is None, np.ones((len(values), 1)) if masses is None else masses
    heft = masses if sample_weights is None else masses * sample_weights[:, None]
    origins = np.zeros((masses.shape[1], values.shape[1], values.shape[2] + 1))
    if len(values):
        origins = embed(quadrature, values[heft.argmax(axis=0)])
        for p in np.flatnonzero(~np.isfinite(origins).all(axis=(0, 2))):
            present = np.isfinite(values[:, p]).all(axis=1)
            rows = values[(heft * present[:, None]).argmax(axis=0), p]
            origins[:, p] = embed(quadrature, rows) if present.any() else 0.0
        origins[~np.isfinite(origins).all(axis=2)] = 0.0
    if alone and not is_small(values):
        return _moments_of_all(quadrature, values, heft[:, 0], origins)
    return Kernel.unweighted(quadrature, origins, partial=True).sums(values, sample_weights, masses)
