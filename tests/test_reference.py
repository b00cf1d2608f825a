"""Real data against HistDAWass 1.0.8 and the paper."""

import numpy as np
import pandas as pd
import pytest

import daskwfcm as dw
from tests import naive
from tests.helpers import fit, matching, never_rises, read_beijing, read_ozone, read_pyramids

CASES = [(w, "product") for w in naive.WEIGHTINGS] + [(w, "sum") for w in naive.RULES]


@pytest.fixture(scope="module")
def ozone_store(shared, tmp_path_factory):
    store = tmp_path_factory.mktemp("ozone") / "ozone.zarr"
    dw.write_quantiles(read_ozone(shared), store)
    return store


@pytest.fixture(scope="module")
def beijing(shared):
    return read_beijing(shared, size=16)


def reference(shared, name, weighting, constraint):
    table = pd.read_csv(shared / f"ozone_reference_{name}.csv")
    return table[(table["weighting"] == weighting) & (table["constraint"] == constraint)]


def check_ozone(shared, q, weighting, constraint, **options):
    model = dw.WassersteinFCM(weighting=weighting, constraint=constraint, random_state=0, **options)
    model.fit(q)
    objective = reference(shared, "objective", weighting, constraint)["objective"].item()
    assert -4e-5 < model.objective_ / objective - 1 < 1e-6
    theirs = reference(shared, "memberships", weighting, constraint)
    theirs = theirs.pivot(index="station", columns="cluster", values="membership")
    ours = model.predict_proba(q).sel(object=theirs.index.to_numpy()).values
    order = matching(ours, theirs)
    np.testing.assert_allclose(ours[:, order], theirs, atol=0.02)
    for row in reference(shared, "weights", weighting, constraint).itertuples():
        weight = model.weights_.sel(variable=row.variable, component=row.component)
        slack = 0.01 if constraint == "product" else 0.04
        assert weight[order[row.cluster]].item() == pytest.approx(row.weight, rel=slack)


@pytest.mark.slow
@pytest.mark.parametrize(("weighting", "constraint"), CASES)
def test_ozone_from_zarr_on_a_cluster(shared, ozone_store, client, weighting, constraint):
    check_ozone(shared, dw.open_quantiles(ozone_store), weighting, constraint)


@pytest.mark.slow
def test_ozone_by_plain_iteration_on_a_cluster(shared, ozone_store, client):
    q = dw.open_quantiles(ozone_store)
    check_ozone(shared, q, "cluster-joint", "product", algorithm="plain", tol=1e-7)


def test_pyramid_weights(shared):
    q = read_pyramids(shared)
    model = dw.WassersteinFCM(2, weighting="cluster-joint", random_state=0).fit(q)
    published = [[0.5335, 1.7761, 0.5250, 2.0102], [0.5709, 2.1635, 0.4251, 1.9047]]
    np.testing.assert_allclose(model.weights_.values.reshape(2, 4), published, rtol=0.02)
    labels = model.predict(q).sel(object=["Haiti", "Syria", "Slovakia", "United States"])
    assert labels.values.tolist() == [0, 0, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("weighting", naive.WEIGHTINGS)
@pytest.mark.parametrize("constraint", ["product", "sum"])
def test_beijing_with_rain_ends_finite(beijing, weighting, constraint):
    options = {"weighting": weighting, "constraint": constraint, "missing": "drop"}
    model = fit(beijing, n_clusters=4, algorithm="plain", n_init=1, max_iter=60, **options)
    assert np.isfinite(model.prototypes_).all()
    assert np.isfinite(model.weights_).all()
    assert never_rises(model.history_)


@pytest.mark.slow
def test_beijing_warns_of_rain_where_the_printed_method_fails(beijing):
    with pytest.warns(dw.DataWarning, match="capped.*'RAIN'.*leave the variable out"):
        model = dw.WassersteinFCM(4, weighting="cluster-joint", missing="drop", random_state=0)
        model.fit(beijing)
    assert never_rises(model.history_)
    x, levels = beijing.dropna("object").values[::8], beijing["quantile"].values
    with np.errstate(all="ignore"):
        options = {"weighting": "cluster-joint", "weights": model.weights_.values}
        steps = naive.iterate(x, model.prototypes_.values, levels, 25, **options)
    assert not np.isfinite(steps[-1][1]).all()
