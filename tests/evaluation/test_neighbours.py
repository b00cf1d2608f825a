"""Similar objects, reasons and the tree of clusters, against brute force and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import linkage

import daskwfcm as dw

from ..embedding.test_pca import exact_points
from ..helpers import blobs, fit, labelled, streamed


def assert_nearest(model, q, given, lazy=None):
    cluster = int(model.predict(q)[given])
    points = exact_points(q, model.weights_.values[cluster])
    squares = ((points - points[given]) ** 2).sum(axis=1)
    found = dw.similar(model, q if lazy is None else lazy, f"o{given}", 7)
    assert found["object"].tolist() == [f"o{k}" for k in squares.argsort()[1:8]]
    np.testing.assert_allclose(found["distance"], np.sort(squares)[1:8], rtol=1e-8)


@pytest.mark.parametrize("weighting", ["none", "joint", "cluster-joint"])
def test_similar_is_a_search_by_brute_force(weighting):
    assert_nearest(fit(blobs(), weighting=weighting), blobs(), 13)


@pytest.mark.slow
@pytest.mark.usefixtures("client")
def test_similar_on_a_cluster():
    q = blobs(3000)
    with streamed(block="32KiB"):
        assert_nearest(fit(q), q, 2500, q.chunk(object=400))


def test_an_object_is_given_by_coordinates_or_as_data_and_what_differs_is_named():
    days = pd.date_range("2024-01-01", periods=90).to_numpy()
    q = blobs().assign_coords(time=("object", days))
    q[1] = q.values[0] + np.array([0, 0.05, 0])[:, None]
    model = fit(q)
    found = dw.similar(model, q, {"time": "2024-01-01"}, 3)
    pd.testing.assert_frame_equal(found, dw.similar(model, q, q.sel(object="o0"), 3))
    first = found.iloc[0]
    assert (first["object"], first["variable"], first["component"]) == ("o1", "v1", "location")
    assert first["value"] - first["given_value"] == pytest.approx(0.05)
    with pytest.raises(dw.InputError, match="fits no object"):
        dw.similar(model, q, "absent")


def test_the_reasons_add_up_to_the_margin_and_point_the_right_way():
    rng = np.random.default_rng(0)
    means = rng.normal(0, 0.3, (60, 2, 1)) + np.outer(np.arange(60) % 2, [0, 5])[..., None]
    q = labelled(means + rng.uniform(1, 1.2, (60, 2, 1)) * np.linspace(-1, 1, 5))
    model = fit(q, n_clusters=2)
    reasons, distances = dw.why(model, q, "o1"), np.sort(model.transform(q).values[1])
    assert reasons["support"].sum() == pytest.approx(distances[1] - distances[0])
    assert reasons.iloc[0][["variable", "direction"]].tolist() == ["v1", "higher"]
    assert reasons["value"][0] == pytest.approx(means[1, 1, 0])
    assert reasons.attrs["cluster"] == model.predict(q)[1]


def test_the_tree_is_wards_over_prototypes_repeated_by_their_sizes():
    model = fit(blobs(), n_clusters=7, m=1)
    points = exact_points(model.prototypes_, model.weights_.values[0])
    repeated = np.repeat(points, model.cluster_sizes_.values.round().astype(int), axis=0)
    np.testing.assert_allclose(dw.hierarchy(model)[:, 2], linkage(repeated, "ward")[-6:, 2])
