"""Principal components, against scikit-learn's on an embedding that is made independently."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA

import daskwfcm as dw

from ..helpers import UNEVEN, blobs, fit, streamed


def exact_points(q, metric=None):
    """Two Gauss points in each step integrate the square of a line exactly."""
    levels = q["quantile"].values
    edges = np.r_[0, levels, 1]
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    nodes = np.r_[middles - widths / 12**0.5, middles + widths / 12**0.5]
    shares = np.tile(widths / 2, 2)
    curves = np.apply_along_axis(lambda row: np.interp(nodes, levels, row), -1, q.values)
    means = (curves @ shares)[..., None]
    roots = np.sqrt(np.ones((q.shape[1], 2)) if metric is None else metric)
    parts = [means * roots[:, :1], (curves - means) * shares**0.5 * roots[:, 1:]]
    return np.concatenate(parts, axis=-1).reshape(len(q), -1)


def assert_like_scikit_learn(pca, q, points, rtol=1e-7):
    theirs = PCA(pca.n_components, svd_solver="full").fit(points)
    ours, expected = pca.transform(q).values, theirs.transform(points)
    signs = np.sign((ours * expected).sum(axis=0))
    np.testing.assert_allclose(ours * signs, expected, atol=rtol * np.abs(expected).max())
    np.testing.assert_allclose(pca.explained_variance_, theirs.explained_variance_, rtol)
    np.testing.assert_allclose(
        pca.explained_variance_ratio_, theirs.explained_variance_ratio_, rtol
    )


@pytest.mark.parametrize("levels", [None, UNEVEN])
def test_components_are_those_of_the_exact_embedding(levels):
    q = blobs(levels=levels) + 1e4
    assert_like_scikit_learn(dw.WassersteinPCA(4).fit(q), q, exact_points(q))


def test_a_model_gives_its_distance():
    q = blobs()
    model = fit(q)
    pca = clone(dw.WassersteinPCA(3, model=model)).fit(q)
    assert_like_scikit_learn(pca, q, exact_points(q, model.weights_.values[0]))


def test_wide_data_is_searched_to_the_same_components():
    q = blobs(60, variables=150, size=8)
    assert_like_scikit_learn(dw.WassersteinPCA(2).fit(q), q, exact_points(q), 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("client")
def test_on_a_cluster_it_stays_lazy_and_equal(tmp_path):
    q = blobs(3000)
    dw.write_quantiles(q, tmp_path / "q.zarr")
    with streamed(block="64KiB"):
        lazy = dw.open_quantiles(tmp_path / "q.zarr")
        pca = dw.WassersteinPCA(3).fit(lazy)
        assert pca.transform(lazy).chunks
        assert_like_scikit_learn(pca, lazy, exact_points(q))


def test_weights_count_as_repeats():
    q, repeats = blobs(40), np.arange(40) % 3
    weighted = dw.WassersteinPCA().fit(q, sample_weight=repeats)
    repeated = dw.WassersteinPCA().fit(q.isel(object=np.repeat(np.arange(40), repeats)))
    np.testing.assert_allclose(weighted.transform(q), repeated.transform(q), atol=1e-9)


def test_a_missing_cell_counts_as_the_average_and_an_empty_object_has_no_place():
    q = blobs()
    q[0, 1] = q[1] = np.nan
    pca = pickle.loads(pickle.dumps(dw.WassersteinPCA().fit(q)))
    filled = q.fillna(q.mean("object"))
    np.testing.assert_allclose(pca.transform(q)[0], pca.transform(filled)[0], atol=1e-9)
    assert pca.transform(q)[1].isnull().all()


def test_all_components_give_the_objects_back():
    q = blobs(variables=2, size=4)
    pca = dw.WassersteinPCA(8, standardize=True)
    np.testing.assert_allclose(pca.inverse_transform(pca.fit_transform(q)), q, atol=1e-8)
    with pytest.raises(dw.InputError, match="Ask for fewer"):
        dw.WassersteinPCA(9).fit(q)
