"""Profiles, cross tables, comparisons and names, against pandas and NumPy on the raw readings."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score
from zarr.storage import LocalStore

import daskwfcm as dw

from ..display.test_findings import samples
from ..helpers import CountingStore, blobs, fit, quietly, streamed

PERCENTILES = ["p5", "p25", "p50", "p75", "p95"]


@pytest.mark.parametrize(("size", "error"), [(12, 1e-5), (48, 0.04), (365, 0.04)])
def test_profile_describes_the_pooled_readings_in_one_read(tmp_path, size, error):
    rng, group = np.random.default_rng(0), np.arange(1500) % 3
    x = rng.gamma(0.7, 3.0 ** group[:, None, None], (1500, 2, size)) * (
        rng.random((1500, 2, size)) < 0.6
    )
    x[rng.random(x.shape) < 0.1] = np.nan
    q, weights = samples(x), rng.uniform(0, 2, 1500)
    model = fit(q.sel(variable=["v1"]), compress=True, n_init=2)
    dw.write_quantiles(q, tmp_path / "q.zarr")
    store = CountingStore(LocalStore(tmp_path / "q.zarr", read_only=True))
    with streamed(block="128KiB"):
        table = dw.profile(model, dw.open_quantiles(store), sample_weight=weights)
    assert set(store.reads.values()) == {1} and len(table) == 6
    labels = model.predict(q).values
    for (cluster, variable), row in table.iterrows():
        own = x[labels == cluster, int(variable[1])]
        w = np.broadcast_to(weights[labels == cluster, None], own.shape)[~np.isnan(own)]
        own = own[~np.isnan(own)]
        assert row["objects"] == (labels == cluster).sum()
        assert row["share"] == pytest.approx(weights[labels == cluster].sum() / weights.sum())
        assert row["mean"] == pytest.approx(np.average(own, weights=w), rel=error)
        assert row["std"] == pytest.approx(np.cov(own, aweights=w, ddof=0) ** 0.5, rel=2 * error)
        exact = np.quantile(own, [0.05, 0.25, 0.5, 0.75, 0.95], weights=w, method="inverted_cdf")
        np.testing.assert_allclose(row[PERCENTILES].astype(float), exact, 0.06, 0.02 * row["mean"])


def test_the_regions_of_the_earth_have_their_cells_rain(shared):
    normals = xr.open_dataset(shared / "land_normals.nc")
    q, area = dw.from_samples(normals[["tas", "pr"]]), np.cos(np.deg2rad(normals["lat"]))
    with quietly():
        model = dw.cluster(q, 5, sample_weight=area, random_state=0)
    labels, table = dw.to_grid(model.predict(q)), dw.profile(model, q, sample_weight=area)
    for cluster, row in table.xs("pr", level="variable").iterrows():
        rain = normals["pr"].where(labels == cluster).weighted(area).mean()
        assert row["mean"] == pytest.approx(float(rain), rel=1e-4)
        assert row["objects"] == (labels == cluster).sum()


@pytest.mark.parametrize("lazy", [False, True])
def test_crosstab_is_that_of_pandas(lazy):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=3, freq="20D")
    site, weights = rng.choice(["a", "b", "é"], 90), rng.random(90)
    q = blobs().assign_coords(site=("object", site), time=("object", rng.choice(days, 90)))
    q[4] = np.nan
    model = fit(q, missing="drop")
    labels, data = model.predict(q).values, q.chunk(object=20) if lazy else q
    for by in ("site", "time", "time.month"):
        expected, found = pd.crosstab(labels, q[by].values), dw.crosstab(model, data, by)
        assert found.to_dict() == expected.to_dict()
    expected = pd.crosstab(labels, site, weights, aggfunc="sum").fillna(0)
    np.testing.assert_allclose(dw.crosstab(model, data, "site", weights), expected)
    with pytest.raises(dw.InputError, match="daskwfcm.attach"):
        dw.crosstab(model, q, "tariff")


def test_compare_weighs_pairs_and_matches_clusters():
    rng = np.random.default_rng(0)
    a, w = rng.integers(4, size=60), rng.random(60)
    b = np.where(rng.random(60) < 0.8, np.array([2, 0, 1, 1])[a], rng.integers(3, size=60))
    found = dw.compare(a, b, sample_weight=w, moves=True)
    pairs = np.outer(w, w) * (1 - np.eye(60))
    agree = (a[:, None] == a) == (b[:, None] == b)
    assert found["rand"] == pytest.approx((pairs * agree).sum() / pairs.sum())
    np.testing.assert_allclose(found["moves"], pd.crosstab(a, b, w, aggfunc="sum").fillna(0))
    assert found["match"].values[:2].tolist() == [2, 0] and sorted(found["match"][2:]) == [-1, 1]
    assert found["matched_share"] == pytest.approx(w[found["match"].values[a] == b].sum() / w.sum())
    even = dw.compare(a, b, sample_weight=np.full(60, 0.01))
    assert even["adjusted_rand"] == pytest.approx(adjusted_rand_score(a, b))


def test_names_are_computed_and_the_users_own_last(tmp_path):
    means = np.array([[0, 0], [9, 0], [9, 9]])[np.arange(90) % 3, :, None]
    q = samples(np.random.default_rng(0).normal(means, size=(90, 2, 20)))
    q = q.assign_coords(variable=["TEMP", "O3"])
    model = fit(q)
    assert model.names_[0] == "cold, low O3" and "high O3, warm" in model.names_
    model.set_names({0: "<winter>"}).save(tmp_path / "r.zarr", data=q)
    refit = fit(q + 1, init=dw.load(tmp_path / "r.zarr"))
    assert refit.names_ == pickle.loads(pickle.dumps(model)).names_ == model.names_
    assert "&lt;winter&gt;" in model._repr_html_() and "<winter>" in dw.findings(refit)
    for table in (dw.summary(model), dw.profile(model, q), dw.typical(model, q)):
        assert table["cluster_name"].iloc[0] == "<winter>"
    for wrong in (["a", "b"], ["a", "a", "b"], {3: "d"}, "abc"):
        with pytest.raises(dw.InputError, match="3 different names"):
            model.set_names(wrong)
