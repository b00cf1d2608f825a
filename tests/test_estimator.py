"""The estimator as scikit-learn's users meet it, and the fitted model that it hands on."""

import dataclasses
import pickle
import pickletools

import dask.array as da
import numpy as np
import pytest
import sklearn
import xarray as xr
from sklearn.base import is_clusterer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import daskwfcm as dw
from daskwfcm.estimator import fitted_model
from tests import naive
from tests.helpers import assert_same_model, blobs, fit

Q, Y, AREA = blobs(), np.arange(90) % 3, np.linspace(1, 9, 90)


@pytest.mark.parametrize("y", [None, Y])
def test_sample_weights_pass_through_a_pipeline(y):
    steps = [("double", FunctionTransformer(lambda q: 2 * q)), ("fcm", dw.WassersteinFCM(1))]
    pipeline = Pipeline(steps).fit(Q, y, fcm__sample_weight=AREA)
    np.testing.assert_allclose(pipeline[-1].prototypes_[0], 2 * np.average(Q, 0, AREA))
    assert (pipeline.fit_predict(Q, y, fcm__sample_weight=AREA) == 0).all()
    assert pipeline.score(Q, y, sample_weight=AREA) == pytest.approx(-pipeline[-1].objective_)
    assert is_clusterer(pipeline)


@pytest.mark.parametrize("noise", [None, 4.0])
def test_the_score_is_minus_the_objective_of_new_data(noise):
    model, new = fit(Q, noise=noise), blobs(seed=1)
    d = naive.distances(new.values, model.prototypes_, model.weights_.values, Q["quantile"].values)
    u = naive.memberships(d, 1.5, noise)
    terms = u**1.5 * (d if noise is None else np.column_stack([d, np.full(90, noise**2)]))
    assert model.score(new.chunk(object=20), Y, AREA) == pytest.approx(-AREA @ terms.sum(axis=1))
    assert model.score(Q) > model.score(new)


def test_a_grid_search_needs_no_scorer_and_takes_text_as_y():
    grid, model = {"n_clusters": [1, 3]}, dw.WassersteinFCM(random_state=0, n_init=2)
    assert GridSearchCV(model, grid, cv=2).fit(Q).best_params_ == {"n_clusters": 3}
    search = GridSearchCV(model, grid, cv=2, scoring="adjusted_rand_score")
    assert search.fit(Q, np.array(list("abc"))[Y]).best_score_ == 1
    assert search.best_estimator_.n_objects_ == 90


@pytest.mark.parametrize(
    "labels", [Y, Y + 1, Y * 10 + 5, Y > 0, Y.astype(float), Y.tolist(), da.from_array(Y, 7)]
)
def test_labels_in_second_place_are_still_sample_weights_but_warn(labels):
    with pytest.warns(dw.DataWarning, match="sample_weight, but these values look like class"):
        model = dw.WassersteinFCM(1).fit(Q, labels)
    np.testing.assert_allclose(model.prototypes_[0], np.average(Q, 0, np.asarray(labels)))


def test_keywords_and_real_weights_bring_no_warning():
    model = dw.WassersteinFCM(1)
    np.testing.assert_allclose(model.fit(Q, y=Y).prototypes_[0], Q.mean("object"))
    assert model.fit(Q, sample_weight=Y).n_objects_ == 60
    for sample_weights in (AREA, np.ones(90), np.arange(90) + 1, Y + 0.5):
        assert model.fit(Q, sample_weights).n_objects_ == 90


def test_the_fitted_model_is_immutable_and_outlives_new_parameters():
    estimator = fit(Q, m=2)
    model = fitted_model(estimator.set_params(m=1.1, missing="drop"))
    assert (model.m, model.parameters["m"], model.parameters["missing"]) == (2, 2, "drop")
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.m = 3
    with pytest.raises(ValueError, match="read-only"):
        model.prototypes.values[0] = 0
    estimator.prototypes_.values[0] = 0
    assert model.prototypes[0].any()


def test_a_pickle_names_no_inner_class():
    model = fit(Q, init=Q.values[:3], max_weight=np.inf)
    text = pickle.dumps(model)
    ours = {arg for _, arg, _ in pickletools.genops(text) if str(arg).startswith("daskwfcm")}
    assert ours == {"daskwfcm.estimator"}
    assert_same_model(pickle.loads(text), model, 0)


def _fit_lazily(seed):
    q = dw.datasets.make_scenario(1, random_state=seed)[0]
    return dw.WassersteinFCM(1).fit(q).prototypes_[0].values


@pytest.mark.slow
def test_more_fits_inside_tasks_than_the_cluster_has_threads(client):
    for seed, future in enumerate(client.map(_fit_lazily, range(3))):
        expected = dw.datasets.make_scenario(1, random_state=seed)[0]
        np.testing.assert_allclose(future.result(timeout=120), expected.values.mean(axis=0))


def test_a_clone_keeps_its_metadata_requests_and_a_fitted_init():
    start = fit(Q)
    with sklearn.config_context(enable_metadata_routing=True):
        twin = sklearn.clone(dw.WassersteinFCM(init=start).set_fit_request(sample_weight=True))
        assert twin.get_metadata_routing().fit.requests["sample_weight"] is True
    assert twin.init is start


def test_save_appends_objects_to_a_result_of_the_same_model(tmp_path):
    model, result = fit(Q), tmp_path / "result.zarr"
    for part in (Q[:60], Q[60:]):
        model.save(result, data=part, append=True)
    with pytest.raises(dw.InputError, match="already stored"):
        model.save(result, data=Q[:5], append=True)
    with pytest.raises(dw.InputError, match="another model"):
        fit(Q, m=2).save(result, data=Q[:5], append=True, replace=True)
    with pytest.raises(dw.InputError, match="data="):
        model.save(result, append=True)
    model.save(result, data=Q[:5], append=True, replace=True)
    np.testing.assert_allclose(xr.open_zarr(result)["memberships"], model.predict_proba(Q))


def test_save_assigns_only_what_a_growing_store_has_gained(tmp_path):
    model, store, result = fit(Q), tmp_path / "q.zarr", tmp_path / "result.zarr"
    for part in (Q[:60], Q[60:]):
        dw.write_quantiles(part, store, append=True)
        model.save(result, data=store, append=True)
    np.testing.assert_allclose(xr.open_zarr(result)["memberships"], model.predict_proba(Q))
