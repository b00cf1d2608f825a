"""Options that are chosen from the data, and the compression of heavy tails."""

import pickle

import numpy as np
import pytest

import daskwfcm as dw
from daskwfcm.fit.resuming import Checkpoint
from tests import planting
from tests.helpers import assert_same_model, blobs, fit, labelled, scenario, streamed

AUTO = {"m": "auto", "weighting": "auto", "compress": "auto"}


def agreement(model, q, truth):
    return float(dw.compare(model.predict(q), truth)["adjusted_rand"])


def heavy(count=240):
    """Three groups that are a factor of 8 apart in v0, and a harmless v1."""
    rng, truth = np.random.default_rng(0), np.arange(count) % 3
    readings = rng.normal(size=(count, 2, 60)) + 0.2 * rng.normal(size=(count, 2, 1))
    readings[:, 0] = np.exp(readings[:, 0]) * 8.0 ** truth[:, None]
    return labelled(planting.of_readings(readings).values), truth


def by_hand(q):
    """v0 compressed as the manual says, and the inverse, for levels of equal share."""
    v0 = q.values[:, 0]
    median = np.quantile(v0, 0.5, method="inverted_cdf")
    away = np.abs(v0 - median)
    width = np.quantile(away[away > 0], 0.5, method="inverted_cdf")
    compressed = q.copy()
    compressed[:, 0] = median + width * np.arcsinh((v0 - median) / width)
    return compressed, lambda y: median + width * np.sinh((y - median) / width)


def test_a_compressed_fit_is_a_plain_fit_of_compressed_data_in_the_users_units():
    q, _ = heavy()
    compressed, undo = by_hand(q)
    model, plain = fit(q, compress="v0"), fit(compressed)
    assert model.compressed_ == ["v0"]
    assert model.objective_ == pytest.approx(plain.objective_)
    np.testing.assert_allclose(model.prototypes_[:, 0], undo(plain.prototypes_[:, 0]), rtol=1e-5)
    np.testing.assert_allclose(model.relevance_, plain.relevance_, atol=1e-6)
    lazy = q.chunk(object=50)
    for ours, theirs in [
        (model.predict_proba(lazy), plain.predict_proba(compressed)),
        (model.score(lazy), plain.score(compressed)),
        (dw.explain(model, lazy), dw.explain(plain, compressed)),
        (dw.validity(model, lazy).to_dataarray(), dw.validity(plain, compressed).to_dataarray()),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
    assert_same_model(fit(q, compress=["v0"], init=model), model, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_full_passes_compress_as_predictions_do(dtype):
    q = heavy(3000)[0].astype(dtype)
    with streamed():
        model = fit(q, **AUTO)
    assert model.compressed_ == ["v0"] and model.n_passes_ > 1
    assert model.score(q) == pytest.approx(-model.objective_, rel=1e-5)


def test_far_groups_are_no_heavy_tail():
    truth = np.repeat([0, 1, 2], [400, 15, 15])
    rng = np.random.default_rng(0)
    means = np.array([0, 60, 90])[truth] + rng.normal(size=430)
    q = planting.of_readings(means[:, None, None] + rng.normal(size=(430, 1, 50)))
    model = fit(q, **AUTO)
    assert model.compressed_ == [] and agreement(model, q, truth) == 1


def test_noise_in_location_calls_for_joint_and_rounding_in_it_does_not():
    q, truth = scenario(3)
    model = fit(q, **AUTO)
    assert model.weighting_ == "joint" and agreement(model, q, truth) > 0.9
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(300, 1, 40)) * (1 + 0.6 * truth)[:, None, None]
    q = planting.of_readings(readings)
    q = q - dw.distance(q, 0 * q).sel(component="location", drop=True) ** 0.5 * np.sign(
        q.mean("quantile")
    )
    q = q + 1e-6 * rng.uniform(size=(300, 1, 1))
    model = fit(q, **AUTO)
    assert model.weighting_ == "variable" and agreement(model, q, truth) > 0.5


@pytest.mark.slow
def test_idle_variables_call_for_a_lower_m():
    q, truth = planting.planted(5, 2, "location", 8)
    model = fit(q, n_clusters=5, m="auto")
    assert 1 < model.m_ < 1.2 and agreement(model, q, truth) == 1
    assert fit(scenario(1)[0], m="auto", weighting="none").m_ == 1.5


def test_choices_are_free_of_units():
    q, _ = heavy()
    model, rescaled = (fit(x, **AUTO) for x in (q, (q + 3) * np.array([[1e-9], [1e7]])))
    for name in ("m_", "weighting_", "compressed_"):
        assert getattr(model, name) == getattr(rescaled, name)
    np.testing.assert_allclose(rescaled.relevance_, model.relevance_, atol=1e-6)


@pytest.mark.slow
def test_choices_are_saved_with_the_model(tmp_path):
    q, _ = heavy()
    model = fit(q, n_clusters="auto", **AUTO)
    model.save(tmp_path / "model.zarr")
    for loaded in (dw.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        assert loaded.get_params() == model.get_params()
        assert dw.findings(loaded) == dw.findings(model)
        assert loaded.shortlist_.equals(model.shortlist_)
        np.testing.assert_array_equal(loaded.predict_proba(q), model.predict_proba(q))


@pytest.mark.slow
def test_a_checkpoint_keeps_the_choices(tmp_path, monkeypatch):
    q, save = heavy(3000)[0], Checkpoint.save

    def interrupted(self, so_far):
        save(self, so_far)
        if so_far.passes == 2:
            raise KeyboardInterrupt

    with streamed():
        expected = fit(q, **AUTO)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "save", interrupted)
            fit(q, checkpoint=tmp_path / "state", **AUTO)
        monkeypatch.setattr("daskwfcm.fit.stages.Chooser", None)
        resumed = fit(q, checkpoint=tmp_path / "state", **AUTO)
        with pytest.raises(dw.InputError, match="compress='auto', not False"):
            fit(q, checkpoint=tmp_path / "state", **AUTO | {"compress": False})
    assert_same_model(resumed, expected, 1e-9)
    assert dw.findings(resumed) == dw.findings(expected)


def test_an_unknown_variable_to_compress_is_named():
    with pytest.raises(dw.InputError, match="compress names 'rain', but .* 'v0'"):
        fit(blobs(), compress=["v1", "rain"])


def test_cuts_through_groups_in_many_dimensions_are_not_called_plausible():
    said = dw.findings(dw.cluster(blobs(400, 40, clusters=4, apart=1), random_state=0))
    assert "Gaps part all 4 clusters" in said and "plausible" not in said
