"""The classifier, on planted classes whose answer is known."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw

from .. import helpers
from ..helpers import labelled, streamed
from ..plot.tools import run

TRUTH = np.arange(90) % 3
FEW = np.where(np.arange(90) < 9, TRUTH, -1)
NAMES = np.array(["gas", "=heat pump", "oil"])
blobs = partial(helpers.blobs, apart=8)


def test_it_learns_the_direction_that_parts_classes_from_the_unlabelled():
    rng, truth = np.random.default_rng(0), np.arange(600) % 2
    shared = rng.normal(0, 1.5, (600, 1))
    means = shared + rng.normal(0, 0.2, (600, 2)) + np.outer(truth, [1, -1])
    q = labelled(means[..., None] + np.linspace(-1, 1, 5))
    y = np.where(np.arange(600) < 12, truth, -1)
    nearest = np.linalg.norm(means[:, None] - means[:12], axis=2).argmin(axis=1)
    accuracy = dw.WassersteinClassifier().fit(q, y).score(q, truth)
    assert accuracy > 0.99 > (truth[nearest] == truth).mean()


@pytest.mark.parametrize(
    "y",
    [
        np.where(FEW < 0, None, NAMES[FEW]),
        np.where(FEW < 0, "", NAMES[FEW]),
        {f"o{k}": NAMES[k % 3] for k in range(9)},
        pd.Series(np.where(FEW < 0, None, NAMES[FEW]), dtype="category"),
    ],
)
def test_labels_come_in_any_form(y):
    model = dw.WassersteinClassifier().fit(blobs(), y)
    assert model.classes_.tolist() == sorted(NAMES) and model.n_labelled_ == 9
    assert model.predict(blobs()).values.tolist() == NAMES[TRUTH].tolist()


def test_prototypes_are_the_members_barycenters_and_weights_count():
    q, weights = blobs(), 1.0 + np.arange(90) % 4
    model = dw.WassersteinClassifier(compress=False).fit(q, np.where(FEW < 0, np.nan, FEW), weights)
    for k in range(3):
        expected = np.average(q.values[k::3], axis=0, weights=weights[k::3])
        np.testing.assert_allclose(model.prototypes_[k], expected, atol=1e-9)
    np.testing.assert_allclose(model.class_sizes_, np.bincount(TRUTH, weights))
    wrong = np.where(np.arange(90) == 3, 7, TRUTH)
    assert model.score(q, wrong, weights) == pytest.approx(1 - 4 / weights.sum())


def test_missing_cells_are_left_out_and_an_empty_object_has_no_class():
    q = blobs()
    q[::4, 0] = q[50] = np.nan
    model = dw.WassersteinClassifier().fit(q, FEW)
    assert model.predict(q).values.tolist() == np.where(np.arange(90) == 50, -1, TRUTH).tolist()
    np.testing.assert_allclose(model.predict_proba(q).drop_isel(object=50).sum("class"), 1)


def test_random_labels_are_not_claimed_to_be_learned():
    y = np.random.default_rng(0).integers(2, size=200)
    model = dw.WassersteinClassifier().fit(blobs(200, clusters=1), y)
    assert model.n_held_out_ == 200 and model.held_out_accuracy_ < 0.62
    assert model.predict_proba(blobs(200, clusters=1)).max("class").mean() < 0.65


def test_it_is_saved_and_pickled_whole(tmp_path):
    q = blobs()
    model = dw.WassersteinClassifier().fit(q, np.where(FEW < 0, "", NAMES[FEW]))
    model.save(tmp_path / "m.zarr")
    model.save(tmp_path / "r.zarr", data=q)
    copies = [dw.load(tmp_path / name) for name in ("m.zarr", "r.zarr")]
    for copy in (*copies, pickle.loads(pickle.dumps(model))):
        xr.testing.assert_identical(copy.predict_proba(q), model.predict_proba(q))
    assert xr.open_zarr(tmp_path / "r.zarr")["labels"].values.tolist() == NAMES[TRUTH].tolist()


@pytest.mark.slow
@pytest.mark.usefixtures("client")
def test_a_cluster_learns_from_a_sample_and_stays_lazy():
    q, truth = blobs(6000).chunk(object=1000), np.arange(6000) % 3
    y = xr.DataArray(np.where(np.arange(6000) % 500 == 0, truth, -1), dims="object").chunk(700)
    with streamed():
        model = dw.WassersteinClassifier().fit(q, y)
        assert model.predict(q).chunks and model.n_labelled_ == 12
        assert (model.predict(q).values == truth).mean() == model.score(q, truth) > 0.99


@pytest.mark.parametrize(
    ("y", "problem"),
    [(np.where(FEW == 0, 0, -1), "takes two"), ({"o0": 0, "x": 1}, "no such object"), ("z", "'z'")],
)
def test_bad_labels_are_refused(y, problem):
    with pytest.raises(dw.InputError, match=problem):
        dw.WassersteinClassifier().fit(blobs(), y)


def test_the_command_holds_out_whole_sensors_and_applies_a_saved_classifier(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    homes = np.arange(90) % 18
    q = blobs().drop_vars("object").assign_coords(home=("object", homes))
    dw.write_quantiles(q, "q.zarr")
    pd.DataFrame({"Home": range(6), "heating": NAMES[TRUTH[:6]]}).to_csv("y.csv", index=False)
    said = run("classify q.zarr --labels y.csv -o c.zarr")
    assert "right on 30 of 30 objects" in said
    told = json.loads(run("classify q.zarr --model c.zarr -o c.csv --json"))
    assert told["held_out_accuracy"] == 1 and told["classes"] == sorted(NAMES)
    table = pd.read_csv("c.csv")
    assert table["class"][:3].tolist() == ["gas", "'=heat pump", "oil"]
    assert (table["probability_oil"] > 0.5).tolist() == (TRUTH == 2).tolist()
    assert "classify --model" in run("predict c.zarr q.zarr -o p.csv", fails=True)
