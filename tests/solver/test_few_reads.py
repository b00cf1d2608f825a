"""The streamed solver: how often it reads, and that it ends where plain iteration does."""

import dask
import numpy as np
import pytest
from zarr.storage import LocalStore

import daskwfcm as dw
from daskwfcm.engine.blocks import Blocks
from tests.helpers import (
    CountingStore,
    assert_same_model,
    blobs,
    exactly,
    fit,
    labelled,
    never_rises,
    read_beijing,
    scenario,
    streamed,
)


def counted(q, path):
    dw.write_quantiles(q, path)
    store = CountingStore(LocalStore(path, read_only=True))
    return dw.open_quantiles(store), store.reads


def check_fixed_point(q, model, weights=None, **options):
    further = exactly(q, model, 60, sample_weight=weights, **options)
    # With partial objects the fixed point is no minimum, so J is off in first order, not second.
    slack = 3e-4 if options.get("missing") == "partial" else 1e-5
    assert further.objective_ == pytest.approx(model.objective_, rel=slack)
    np.testing.assert_allclose(further.weights_, model.weights_, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["separated", "overlapping", "beijing"])
def test_a_fit_takes_at_most_six_reads_and_equals_plain_iteration(kind, tmp_path, request):
    if kind == "beijing":
        days = read_beijing(request.getfixturevalue("shared"), ["PM2.5", "O3", "TEMP"], 8)
        days = days.dropna("object").values
        q = labelled(days[np.random.default_rng(0).integers(len(days), size=100_000)])
    else:
        q = blobs(100_000, 3, 8, clusters=4, apart=6 if kind == "separated" else 0.7)
    q, options = q.astype("float32"), {"weighting": "cluster-joint"}
    with streamed("2MiB", "1MiB"):
        lazy, reads = counted(q, tmp_path / "q.zarr")
        model = fit(lazy, n_clusters=4, **options)
    assert len(reads) > 10
    assert set(reads.values()) == {model.n_passes_}
    assert 2 <= model.n_passes_ <= 6
    assert model.converged_
    assert never_rises(model.history_)
    check_fixed_point(q, model, **options)
    assert model.objective_ <= fit(q, n_clusters=4, algorithm="plain", **options).objective_ * (
        1 + 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"m": 1},
        {"m": 2.2},
        {"constraint": "sum", "standardize": True},
        {"noise": 4.0},
        {"missing": "partial"},
        {"missing": "drop"},
        {"weighted": True},
    ],
    ids=str,
)
def test_every_variant_goes_through_the_few_read_solver(options):
    q, options = blobs(40_000, apart=1.2), {"weighting": "cluster-joint", **options}
    weights = (
        np.random.default_rng(0).lognormal(size=len(q)) if options.pop("weighted", 0) else None
    )
    if "missing" in options:
        q.values[::5, 0] = q.values[::7, 2] = np.nan
    with streamed("1MiB", "1MiB"):
        model = fit(q, weights, **options)
    assert model.converged_
    assert 2 <= model.n_passes_ <= 7
    check_fixed_point(q, model, weights, **options)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "partial"])
def test_heavy_tails_cost_few_reads(missing):
    rng, count = np.random.default_rng(0), 60_000
    level = rng.normal(size=(count, 1, 1)) * [[0.7], [0.4], [-0.2]]
    level += 0.25 * rng.normal(size=(count, 3, 1))
    spread = rng.lognormal(-1.2, 0.4, (count, 3, 1))
    q = labelled(np.sort(np.exp(level + spread * rng.normal(size=(count, 3, 8))), axis=-1))
    if missing == "partial":
        q.values[::9, 0] = q.values[::11, 2] = np.nan
    options = {"weighting": "cluster-joint", "missing": missing}
    with streamed("1MiB", "1MiB"):
        model = fit(q, n_clusters=4, **options)
    assert model.converged_
    assert model.n_passes_ <= 10
    check_fixed_point(q, model, **options)


@pytest.mark.slow
def test_a_tiny_sample_costs_reads_but_not_the_answer():
    q = blobs(20_000, apart=0.5, clusters=5)
    with streamed("1KiB"):
        model = fit(q, n_clusters=5, weighting="cluster-joint")
    assert model.converged_
    assert never_rises(model.history_)
    further = exactly(q, model, 200, weighting="cluster-joint")
    assert further.objective_ == pytest.approx(model.objective_, rel=1e-4)


def test_plain_iteration_reads_once_for_each_step_of_all_restarts(tmp_path):
    with streamed():
        lazy, reads = counted(blobs(5000), tmp_path / "q.zarr")
        model = fit(lazy, algorithm="plain", tol=0, max_iter=4)
    assert set(reads.values()) == {model.n_passes_} == {4 + 2}


def test_small_data_is_read_once_and_so_is_data_that_fits(tmp_path):
    lazy, reads = counted(blobs(5000), tmp_path / "q.zarr")
    assert fit(lazy).n_passes_ == 1
    with dask.config.set({"daskwfcm.sample-size": "64KiB"}):
        assert fit(lazy).n_passes_ > 1
    assert set(reads.values()) == {2}


@pytest.mark.slow
def test_a_sweep_and_its_indices_share_ten_reads(tmp_path):
    with streamed("2MiB", "1MiB"):
        lazy, reads = counted(blobs(50_000, clusters=4).astype("float32"), tmp_path / "q.zarr")
        result = dw.sweep(lazy, range(2, 7), random_state=0)
        assert max(reads.values()) <= 10
        reads.clear()
        dw.validity(result.best, lazy)
        assert set(reads.values()) == {2}
        result.best.save(tmp_path / "result.zarr", data=lazy)
        assert set(reads.values()) == {3}


@pytest.mark.parametrize("weighting", ["none", "joint", "cluster-joint"])
@pytest.mark.parametrize("seed", range(3))
def test_a_far_cluster_of_one_in_ten_thousand_is_found(weighting, seed):
    q = blobs(100_000, 2, 5, apart=5)
    q.values[61_000:61_010, 1] += 300
    with streamed("256KiB", "1MiB"):
        model = fit(q, n_clusters=4, weighting=weighting, random_state=seed)
    planted = fit(q, n_clusters=4, weighting=weighting, init=q.values[[0, 1, 2, 61_000]])
    assert model.objective_ <= planted.objective_ * (1 + 1e-4)


def test_scenario_three_in_a_store_sorted_by_cluster():
    q, truth = scenario(3, 10_000, levels=16)
    with streamed():
        assert dw.compare(fit(q, weighting="cluster-joint").predict(q), truth)["rand"] > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "plain"])
def test_chunks_and_schedulers_change_only_the_rounding(algorithm, client):
    q = blobs(9000, apart=1.5)
    options = {"algorithm": algorithm, "weighting": "cluster-joint", "n_init": 3, "tol": 1e-4}
    with streamed(block="1GiB"):
        expected = fit(q, **options)
    with streamed(block="200KiB"):
        assert_same_model(fit(q.chunk(object=777, variable=2), **options), expected, 1e-9)
    with streamed(block="16KiB"), dask.config.set(scheduler="threads"):  # a tree of merges
        assert_same_model(fit(q.chunk(object=50), **options), expected, 1e-9)


def test_small_chunks_are_merged():
    blocks = Blocks.of(blobs(1000).chunk(object=3).data)
    assert blocks.sizes == (1000,)
