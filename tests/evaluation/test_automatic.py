"""``cluster``, ``stability`` and the shortlist, on data whose structure is known."""

import numpy as np
import pytest
from zarr.storage import LocalStore

import daskwfcm as dw
from tests import naive, planting
from tests.helpers import CountingStore, blobs, fit, labelled, quietly, read_beijing, streamed


@pytest.mark.slow
@pytest.mark.parametrize("groups", [3, 12, 16])
def test_the_number_of_separated_groups_is_found(groups):
    q, truth = planting.separated(groups)
    model = dw.cluster(q, random_state=0)
    assert (model.n_clusters, model.shortlist_.index[0], model.verdict_) == (
        groups,
        groups,
        "grouped",
    )
    assert dw.compare(model.predict(q), truth)["adjusted_rand"] == 1
    assert "ungrouped" not in dw.findings(model) + model._repr_html_()


@pytest.mark.slow
def test_every_output_says_that_one_cloud_is_ungrouped():
    q = planting.cloud("long and flat")
    with pytest.warns(dw.DataWarning, match="segmentation.*ungrouped"):
        model = dw.cluster(q, random_state=0)
    result = dw.sweep(q, [2, 3, 4], random_state=0)
    assert model.verdict_ == dw.summary(model).attrs["verdict"] == result.verdict == "ungrouped"
    for text in (dw.findings(model), model._repr_html_(), repr(result), result._repr_html_()):
        assert "ungrouped" in text


def test_options_override_the_choices_and_gaps_are_coped_with():
    q = blobs(variables=4, apart=6)
    q.values[::5, 0] = q.values[:, 3] = np.nan
    with pytest.warns(dw.DataWarning, match="No object has data for the variable.s. 'v3'"):
        model = dw.cluster(q, 3, m=2, weighting="component", sample_weight=np.full(90, 2.0))
    assert (model.m_, model.weighting_, model.n_objects_) == (2, "component", 90)
    assert float(model.cluster_sizes_.sum()) == pytest.approx(180)
    assert dw.compare(model.predict(q), np.arange(90) % 3)["adjusted_rand"] == 1
    with pytest.raises(dw.InputError, match="missing"):
        dw.cluster(q, 3, missing="raise")
    assert dw.cluster(q[:, :3], init=model).n_clusters == 3


@pytest.mark.slow
@pytest.mark.parametrize(("n_clusters", "most"), [(4, 6), ("auto", 8)])
def test_choices_cost_no_read(n_clusters, most, tmp_path):
    store = CountingStore(LocalStore(tmp_path / "q.zarr", read_only=True))
    with streamed("1MiB", "1MiB"), quietly():
        dw.write_quantiles(blobs(30_000, clusters=4, apart=1.5), tmp_path / "q.zarr")
        q = dw.open_quantiles(store)
        model = dw.cluster(q, n_clusters, random_state=0)
        assert set(store.reads.values()) == {model.n_passes_} and model.n_passes_ <= most
        dw.stability(model, q, n_resamples=1)
        assert set(store.reads.values()) == {model.n_passes_ + 1}


@pytest.mark.slow
def test_real_groups_survive_resampling_and_the_pieces_of_one_do_not():
    points = np.random.default_rng(0).normal(size=(300, 6, 1))
    points[:60] += 12
    q = labelled(points)
    model = fit(q, n_clusters=4, m=1, weighting="none")
    scores = dw.stability(model, q, n_resamples=8)
    assert scores.dims == ("cluster",)
    assert scores[3] == 1 and scores[:3].max() < 0.7
    np.testing.assert_array_equal(dw.stability(model, q.chunk(object=70), n_resamples=8), scores)


@pytest.mark.slow
def test_a_sweep_shortlists_with_evidence():
    q, _ = planting.separated(4)
    result = dw.sweep(q, [6, 2, 3, 4, 5], m="auto", weighting="auto", random_state=0)
    first = result.shortlist.iloc[0]
    assert (first.name, first["groups"], first["stability"]) == (4, 4, 1)
    assert result.best is result.models[4, "auto", "auto"]
    assert first["silhouette"] == pytest.approx(
        float(dw.validity(result.best, q)["fuzzy_silhouette"])
    )
    assert "gaps" in first["why"]


@pytest.mark.parametrize("m", [1, 1.5])
def test_relevance_is_the_explained_share_by_the_naive_formulas(m):
    q, sample_weights = blobs(apart=1.5), np.linspace(1, 3, 90)
    model, levels = fit(q, sample_weights, m=m), q["quantile"].values
    mass = sample_weights[:, None] * model.predict_proba(q).values ** m
    overall = np.average(q, 0, mass.sum(axis=1))[None]
    within = np.einsum("ki,kipc->pc", mass, naive.components(q, model.prototypes_, levels))
    total = np.einsum("k,kipc->pc", mass.sum(axis=1), naive.components(q, overall, levels))
    np.testing.assert_allclose(model.relevance_, 1 - within / total, atol=1e-6)
    np.testing.assert_allclose(dw.summary(model).loc[1, "shape_relevance"], model.relevance_[:, 1])


@pytest.mark.slow
def test_rain_is_the_least_relevant_on_beijing_days(shared):
    with quietly():
        model = dw.cluster(read_beijing(shared, ["PM2.5", "O3", "TEMP", "RAIN"]), 4, random_state=0)
    location = model.relevance_.sel(component="location").to_series()
    assert (location.idxmin(), location.idxmax()) == ("RAIN", "TEMP")
