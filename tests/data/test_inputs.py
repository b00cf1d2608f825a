"""Data as xarray users hold it, errors, warnings, and scikit-learn's habits."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import daskwfcm as dw
from tests import naive
from tests.helpers import assert_same_model, blobs, fit, labelled, never_rises, streamed

Q = blobs()
FORMS = {
    "transposed": lambda q: q.transpose("quantile", "object", "variable"),
    "chunked on every axis": lambda q: q.chunk(object=13, variable=2, quantile=3),
    "chunked on levels only": lambda q: q.transpose("variable", "quantile", ...).chunk(quantile=1),
    "empty chunks": lambda q: q.chunk(object=(0, 40, 0, 0, 50, 0), variable=(0, 3)),
    "dataset": lambda q: q.to_dataset("variable"),
    "lazy dataset": lambda q: q.to_dataset("variable").chunk(object=20).assign(crs=0),
    "dataset of one array": lambda q: q.to_dataset(name="quantiles"),
    "another name for objects": lambda q: q.rename(object="station"),
    "no coordinate for objects": lambda q: q.drop_vars("object"),
    "big-endian": lambda q: q.astype(">f8"),
}


@pytest.fixture(scope="module")
def model():
    return fit(Q, weighting="cluster-joint")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(model, form):
    q = FORMS[form](Q)
    assert_same_model(fit(q, weighting="cluster-joint"), model)
    with streamed(block="1KiB"):
        np.testing.assert_allclose(model.predict_proba(q), model.predict_proba(Q), atol=1e-12)


def test_dimension_names_by_keyword(model, tmp_path):
    q = Q.rename(object="station", variable="gas", quantile="p")
    names = {"object_dim": "station", "variable_dim": "gas", "quantile_dim": "p"}
    other = fit(q, weighting="cluster-joint", **names)
    assert_same_model(other, model)
    assert other.predict(q).dims == ("station",)
    np.testing.assert_array_equal(
        other.predict(other.prototypes_.rename(cluster="object")), [0, 1, 2]
    )
    dw.write_quantiles(q, tmp_path / "q.zarr", **names)
    np.testing.assert_array_equal(
        other.predict(dw.open_quantiles(tmp_path / "q.zarr")), model.predict(Q)
    )
    with pytest.raises(dw.InputError, match="quantile_dim="):
        fit(q)
    with pytest.raises(dw.InputError, match="variable_dim="):
        fit(q, quantile_dim="p")


def test_the_output_of_xarrays_quantile_with_one_variable():
    rng = np.random.default_rng(0)
    readings = rng.normal(np.arange(40) % 2 * 10, 1, (200, 40))
    array = xr.DataArray(readings, dims=("time", "site"), name="ozone", attrs={"units": "ppb"})
    q = array.chunk(site=9).quantile(np.linspace(0, 1, 9), "time", keep_attrs=True)
    model = fit(q, n_clusters=2)
    assert model.prototypes_["variable"].values.tolist() == ["ozone"]
    assert model.prototypes_["units"].values.tolist() == ["ppb"]
    np.testing.assert_array_equal(model.predict(q), np.arange(40) % 2)


@pytest.mark.parametrize("chunks", [None, {"lat": 4, "lon": 3}])
def test_objects_on_a_grid_come_back_on_it(model, chunks, tmp_path):
    coords = {"lat": np.arange(9.0), "lon": np.arange(10.0), **Q.drop_vars("object").coords}
    grid = xr.DataArray(Q.values.reshape(9, 10, 3, 7), coords)
    grid = grid if chunks is None else grid.chunk(chunks)
    labels = model.predict(grid)
    assert labels.dims == ("lat", "lon")
    np.testing.assert_array_equal(labels.values.ravel(), model.predict(Q))
    weighted = fit(grid, grid["lat"] + 1)
    assert_same_model(weighted, fit(Q, np.arange(90) // 10 + 1))
    model.save(tmp_path / "result.zarr", data=grid)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "result.zarr")["labels"], labels)
    dw.write_quantiles(grid, tmp_path / "q.zarr")
    flat = model.predict(dw.open_quantiles(tmp_path / "q.zarr"))
    np.testing.assert_array_equal(dw.to_grid(flat), labels)


def test_predictions_are_lazy_and_keep_coordinates(model):
    q = Q.assign_coords(
        day=("object", pd.date_range("2020", periods=90)), cluster=("object", [7] * 90)
    )

    def refuse(*_args, **_options):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        outputs = [
            f(q.copy(data=da.from_array(q.values, 30)))
            for f in (model.predict, model.predict_proba, model.transform)
        ]
    for output in outputs:
        assert output.chunks is not None
        xr.testing.assert_equal(output["day"].variable, q["day"].variable)
        assert output.indexes["object"].equals(q.indexes["object"])
    np.testing.assert_array_equal(outputs[0], outputs[1].values.argmax(axis=1))
    assert outputs[1]["input_cluster"].values.tolist() == [7] * 90


def test_predict_matches_variables_by_name(model):
    extra = xr.concat([Q, Q[:, :1].assign_coords(variable=["more"])], "variable")
    xr.testing.assert_equal(model.predict_proba(extra[:, ::-1]), model.predict_proba(Q))
    assert model.predict(Q.sel(object="o7")).item() == model.predict(Q)[7]
    assert model.predict(Q[:0]).shape == model.predict(Q[:0].chunk()).values.shape == (0,)
    with pytest.raises(dw.InputError, match="'v2' of the model are not in the data"):
        model.predict(Q[:, :2])
    with pytest.raises(dw.InputError, match="levels differ.*regrid"):
        model.predict(Q[..., 1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0.9}, "m must be from 1"),
        ({"m": np.nan}, "m must be from 1"),
        ({"n_clusters": 91}, "more than the 90 object"),
        ({"n_clusters": 2.5}, "whole number"),
        ({"weighting": "cluster"}, "'cluster-joint'"),
        ({"constraint": "sum", "theta": 1}, "theta must be above 1"),
        ({"noise": -1}, "positive distance"),
        ({"init": "kmeans"}, "k-means"),
        ({"init": Q.values[:2]}, "2 prototypes, but n_clusters is 3"),
        ({"init": Q.values[:3, :, ::-1]}, "never decrease"),
        ({"max_weight": 0.5}, "at least 1"),
        ({"missing": "omit"}, "'drop', 'partial'"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_options_are_refused_before_any_read(options, message):
    unreadable = Q.copy(data=da.from_delayed(dask.delayed(pytest.fail)("read"), Q.shape, float))
    with pytest.raises(dw.InputError, match=message):
        fit(unreadable, **options)


def test_bad_levels_and_types_are_refused():
    with pytest.raises(dw.InputError, match="percentages"):
        fit(Q.assign_coords(quantile=Q["quantile"] * 100))
    with pytest.raises(dw.InputError, match="strictly increasing"):
        fit(Q[..., ::-1])
    with pytest.raises(dw.InputError, match="DataArray or Dataset, got ndarray"):
        fit(Q.values)
    with pytest.raises(dw.InputError, match="coordinate holds the levels"):
        fit(Q.drop_vars("quantile"))
    with pytest.raises(dw.InputError, match="distinct names"):
        fit(Q.assign_coords(variable=["a", "a", "b"]))
    with pytest.raises(dw.InputError, match="too small"):
        fit(Q * 1e-100)


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "missing.*'drop'.*'partial'"), (np.inf, "not finite"), (-1e3, "decrease")],
)
def test_bad_cells_are_counted_and_the_first_is_named(model, value, message):
    q = Q.copy()
    q.values[[31, 77], [1, 0], 3] = value
    with streamed(block="1KiB"):
        for call in (lambda: fit(q.chunk(object=5)), lambda: model.predict(q)):
            with pytest.raises(dw.InputError, match=message) as caught:
                call()
            assert str(caught.value).startswith("2 cell(s)")
            assert "variable 'v1' of object='o31'" in str(caught.value)
        with pytest.raises(dw.InputError, match="variable 'v1' of the object at position 31"):
            model.predict(q[:50].chunk(object=5)).compute()


def test_a_decrease_within_rounding_is_accepted():
    q = Q.astype("float32")
    q.values[..., 3] = np.nextafter(q.values[..., 2], -np.inf)
    assert fit(q).converged_


def test_warnings_say_what_to_try():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        assert not dw.WassersteinFCM(max_iter=1, random_state=0).fit(blobs(apart=0)).converged_
    assert caught[0].filename == __file__
    with pytest.warns(dw.DataWarning, match="near 1/3.*lower m"):
        dw.WassersteinFCM(m=3, random_state=0).fit(blobs(200, 20, clusters=1))
    with pytest.warns(dw.DataWarning, match="clusters 0 and 1 coincide"):
        dw.WassersteinFCM(init=Q.values[[0, 0, 1]]).fit(Q)
    with pytest.warns(dw.DataWarning, match="noise cluster"):
        dw.WassersteinFCM(noise=1e-3, random_state=0, weighting="none").fit(Q)


def test_rounding_noise_of_float32_is_not_a_feature():
    q = Q.copy()
    q.values[:, 2] = 1000 + Q.values[:, 2, :1] + np.linspace(0, 1, 7)
    with pytest.warns(dw.DataWarning, match=r"Constant.*'v2' \(shape\)"):
        model = dw.WassersteinFCM(random_state=0).fit(q.astype("float32"))
    assert model.weights_.sel(variable="v2", component="shape").max() == 0
    assert model.weights_.where(model.weights_ > 0)[0].prod() == pytest.approx(1)


def test_scikit_learn_habits(model):
    with pytest.raises(NotFittedError):
        clone(model).predict(Q)
    assert clone(model).get_params() == model.get_params()
    assert clone(model).set_params(n_clusters=2).fit_predict(Q).max() == 1
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model)).transform(Q), model.transform(Q))
    assert_same_model(
        clone(dw.WassersteinFCM(init=model, weighting="cluster-joint")).fit(Q), model, 1e-4
    )
    assert "WassersteinFCM(" in repr(dw.WassersteinFCM(init=model.prototypes_))


@st.composite
def awkward(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**20)))
    count, variables, size = draw(st.sampled_from([1, 2, 5, 33, 700])), *rng.integers(1, [4, 12])
    steps = rng.exponential(1, (count, variables, size)) ** draw(st.sampled_from([0, 1, 6]))
    steps *= rng.random((count, variables, 1)) < draw(st.sampled_from([0, 0.3, 1]))
    values = steps.cumsum(-1) + rng.integers(
        draw(st.sampled_from([1, 2, 50])), size=(count, variables, 1)
    )
    values += draw(st.sampled_from([0, 0, -1e6]))
    values *= 10.0 ** rng.choice(
        draw(st.sampled_from([[0], [-30, 0, 25], [-70, 55]])), (variables, 1)
    )
    with np.errstate(all="ignore"):
        values = values.astype(draw(st.sampled_from(["f8", "f8", "f4", "f4", "f2", "i2"])))
    if values.dtype.kind == "f":
        values[rng.random((count, variables)) < draw(st.sampled_from([0, 0, 0.4]))] = np.nan
    levels = np.sort(rng.random(size)) ** draw(st.sampled_from([1, 12]))
    return labelled(values, levels).chunk(object=draw(st.integers(count // 5 + 1, count + 1)))


@pytest.mark.slow
@given(
    q=awkward(),
    options=st.fixed_dictionaries(
        {
            "n_clusters": st.sampled_from([1, 2, 5]),
            "m": st.sampled_from([1, 1.0001, 1.5, 2, 9]),
            "weighting": st.sampled_from(naive.WEIGHTINGS),
            "constraint": st.sampled_from(["product", "sum"]),
            "theta": st.sampled_from([1.1, 2, 6]),
            "max_weight": st.sampled_from([1e3, 1, np.inf]),
            "standardize": st.booleans(),
            "init": st.sampled_from(["k-means++", "random"]),
            "algorithm": st.sampled_from(["auto", "plain"]),
            "missing": st.sampled_from(["drop", "partial"]),
            "noise": st.sampled_from([None, "auto", 2.0]),
        }
    ),
)
def test_any_data_gives_a_valid_result_or_our_own_error(q, options):
    try:
        with streamed("1KiB", "8KiB"):
            model = fit(q, n_init=2, max_iter=20, **options)
    except dw.InputError:
        return
    for fitted in (model.prototypes_, model.weights_, model.objective_, model.history_):
        assert np.isfinite(fitted).all()
    assert (np.diff(model.prototypes_) >= 0).all()
    total = (model.predict_proba(q).sum("cluster", skipna=False) + model.predict_noise(q)).values
    np.testing.assert_allclose(total[q.notnull().all(["variable", "quantile"]).values], 1)
    if (
        options["missing"] == "drop"
        and options["max_weight"] == 1e3
        and options["constraint"] == "product"
    ):
        assert (
            never_rises(model.history_ + 1e-9 * model.history_[0], 1e-5)
            or model.history_[0] < 1e-20
        )
    assert 0 <= dw.validity(model, q)["partition_coefficient"].fillna(1) <= 1 + 1e-9
