"""The kernel, compiled or not, against the plain formulas of ``method``."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskwfcm.kernel import screening
from daskwfcm.kernel.compressing import compress
from daskwfcm.kernel.fused import Kernel, embed, moments
from daskwfcm.kernel.sums import Sums
from daskwfcm.method.compression import Compression
from daskwfcm.method.distances import squared_distances
from daskwfcm.method.memberships import memberships
from daskwfcm.method.prototypes import barycenters, dispersions
from daskwfcm.method.quadrature import Quadrature
from tests.helpers import blobs

pytestmark = pytest.mark.usefixtures("either_kernel")
SHAPES = {
    "count": st.integers(20, 70),
    "variables": st.integers(1, 5),
    "size": st.integers(1, 41),
    "clusters": st.integers(1, 10),
    "seed": st.integers(0, 99),
}


def close(ours, plain):
    np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-10)


@given(**SHAPES, m=st.sampled_from([1, 1.13, 1.5, 2, 3]), noise=st.sampled_from([np.inf, 30.0]))
def test_one_read_gives_what_the_formulas_give(count, variables, size, clusters, seed, m, noise):
    rng = np.random.default_rng(seed)
    quadrature = Quadrature(np.sort(rng.random(size)))
    values = blobs(count + clusters, variables, size, seed=seed).values
    close(embed(quadrature, values), quadrature.embed(values))
    centers, objects = np.split(quadrature.embed(values), [clusters])
    metric, sample_weights = rng.lognormal(size=(clusters, variables, 2)), rng.random(count)
    d = squared_distances(objects, centers, metric)
    u = memberships(d, m, noise)
    masses = sample_weights[:, None] * u**m

    kernel = Kernel(quadrature, centers, metric, m, noise)
    for ours, plain in zip(kernel.assign(values[clusters:]), (d, u), strict=True):
        close(ours, plain)
    sums, held = kernel.sums(values[clusters:], sample_weights), masses[:, :-1].sum(axis=0) > 0
    close(sums.means()[held], barycenters(objects, masses[:, :-1])[held])
    close(sums.second, dispersions(objects, centers, masses[:, :-1]))
    close(sums.size, sample_weights @ u[:, :-1])
    close(sums.noise, masses[:, -1].sum())


@given(**SHAPES)
def test_moments_skip_missing_cells(count, variables, size, clusters, seed):
    rng = np.random.default_rng(seed)
    quadrature = Quadrature(np.sort(rng.random(size)))
    values, masses = blobs(count, variables, size, seed=seed).values, rng.random((count, clusters))
    values[rng.random((count, variables)) < 0.2] = np.nan
    ours = moments(quadrature, values, None, masses)
    plain = Sums.of_groups(quadrature.embed(values), masses)
    close(ours.means(), plain.means())
    close(ours.variance(), plain.variance())
    close(ours.cell_mass, plain.cell_mass)


@given(**SHAPES, dtype=st.sampled_from(["f4", "f8"]))
def test_moments_of_one_group(count, variables, size, clusters, seed, dtype):
    rng = np.random.default_rng(seed)
    quadrature, sample_weights = Quadrature(np.sort(rng.random(size))), rng.random(count)
    values = (blobs(count, variables, size, seed=seed).values + 100 * clusters).astype(dtype)
    values[rng.random((count, variables)) < 0.2] = np.nan
    ours = moments(quadrature, values, sample_weights)
    plain = Sums.of_groups(quadrature.embed(values), sample_weights[:, None])
    close(ours.means(), plain.means())
    close(ours.variance(), plain.variance())
    close(ours.cell_mass, plain.cell_mass)


@given(m=st.floats(1.001, 12), seed=SHAPES["seed"])
def test_powers_are_exact_over_the_whole_range_of_distances(m, seed):
    rng, quadrature = np.random.default_rng(seed), Quadrature(np.array([0.5]))
    places = 10 ** rng.uniform(-40, 40, (45, 1, 1))
    centers = quadrature.embed(np.r_[places[:4], [[[0.0]]]])
    kernel = Kernel(quadrature, centers, np.ones((5, 1, 2)), m)
    distances, ours = kernel.assign(places[4:])
    np.testing.assert_allclose(ours, memberships(distances, m, np.inf), 1e-12 / (m - 1), 1e-300)


@given(**SHAPES, narrow=st.booleans())
def test_compression_is_the_inverse_hyperbolic_sine(count, variables, size, clusters, seed, narrow):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(count, variables, size)) * 10 ** rng.uniform(-3, 3 * clusters)
    values = np.where(rng.random(values.shape) < 0.1, np.nan, values).astype(np.float32)
    compression = Compression(rng.normal(size=variables), np.arange(1.0, 1 + variables) % 3)
    ours, tolerance = compress(compression, values, narrow), 1e-6 if narrow else 1e-14
    assert ours.dtype == (np.float32 if narrow else np.float64)
    np.testing.assert_allclose(ours, compression.apply(values), tolerance, 3 * tolerance)


@given(**SHAPES)
def test_float32_products_agree_in_every_group_of_clusters(count, variables, size, clusters, seed):
    quadrature, clusters = Quadrature((np.arange(size) + 0.5) / size), 2 * clusters + seed % 2
    values = blobs(count + clusters, variables, size, seed=seed).values.astype(np.float32)
    centers, objects = np.split(quadrature.embed(values.astype(float)), [clusters])
    metric = np.ones((clusters, variables, 2))
    masses = memberships(squared_distances(objects, centers, metric), 2, np.inf)[:, :-1] ** 2
    sums = Kernel(quadrature, centers, metric, 2, float32_products=True).sums(values[clusters:])
    np.testing.assert_allclose(sums.means(), barycenters(objects, masses), atol=1e-3)
    np.testing.assert_allclose(sums.second, dispersions(objects, centers, masses), 1e-3, 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [2, 16, 17, 18, 32, 33, 34])
def test_a_fault_is_found_at_any_level(size, dtype):
    values = np.tile(np.arange(size, dtype=dtype), (size, 4, 1))
    each = np.arange(size)
    values[each, 1, each], values[each, 2, each] = np.nan, np.inf
    values[each, 3, each] += np.where(each, -1.5, 1.5)
    expected = [screening.SOUND, screening.MISSING, screening.INFINITE, screening.DECREASING]
    np.testing.assert_array_equal(screening.screen(values), np.tile(expected, (size, 1)))
