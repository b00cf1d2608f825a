"""Each iteration against the naive formulas, and what must hold of any fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskwfcm as dw
from tests import naive
from tests.helpers import (
    UNEVEN,
    assert_same_model,
    blobs,
    exactly,
    fit,
    labelled,
    never_rises,
    scenario,
    streamed,
)


def agree(q, clusters=3, steps=4, start=None, **options):
    start = q.values[:clusters] if start is None else start
    plain = {key: value for key, value in options.items() if key not in ("missing", "max_weight")}
    expected = naive.iterate(q.values, start, q["quantile"].values, steps, **plain)
    for k, (prototypes, weights, memberships, _) in enumerate(expected, 1):
        model = exactly(q, start, k, **options)
        assert model.n_iter_ == k
        np.testing.assert_allclose(model.prototypes_, prototypes, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(model.weights_, weights, rtol=1e-9)
        np.testing.assert_allclose(model.predict_proba(q), memberships[:, : len(start)], atol=1e-9)
        np.testing.assert_allclose(model.history_, [step[3] for step in expected[:k]], rtol=1e-9)
        assert model.objective_ == model.history_[-1]


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("weighting", naive.WEIGHTINGS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"m": 2},
        {"m": 1.3, "standardize": True},
        {"m": 1},
        {"constraint": "sum"},
        {"constraint": "sum", "theta": 3.5, "standardize": True},
        {"sample_weight": np.linspace(0, 3, 90)},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_iteration_matches_the_naive_one(weighting, options):
    agree(blobs(levels=UNEVEN), weighting=weighting, **options)


@pytest.mark.parametrize("weighting", naive.WEIGHTINGS)
def test_partial_objects_match_the_naive_iteration(weighting):
    q = blobs()
    q.values[5::4, 0] = q.values[6::9, 2] = np.nan
    agree(q, weighting=weighting, missing="partial")


@pytest.mark.parametrize("weighting", naive.WEIGHTINGS)
@pytest.mark.parametrize("m", [1, 1.5, 2, 2.5])
def test_noise_cluster_matches_the_naive_iteration(weighting, m):
    q = blobs()
    first = fit(q, weighting=weighting, m=m)
    x, start, levels = q.values, first.prototypes_.values, q["quantile"].values
    options = {"weighting": weighting, "m": m, "noise": 2.0}
    expected = naive.iterate(x, start, levels, 3, weights=first.weights_.values, **options)
    model = exactly(q, first, 3, **options)
    np.testing.assert_allclose(model.prototypes_, expected[-1][0], rtol=1e-9)
    np.testing.assert_allclose(model.predict_noise(q), expected[-1][2][:, -1], atol=1e-9)
    np.testing.assert_allclose(model.history_, [step[3] for step in expected], rtol=1e-9)


@given(
    count=st.integers(40, 130),
    variables=st.integers(1, 5),
    size=st.integers(2, 41),
    clusters=st.integers(1, 10),
    seed=st.integers(0, 99),
)
def test_any_shape_and_grid_matches_the_naive_iteration(count, variables, size, clusters, seed):
    levels = np.sort(np.random.default_rng(seed).random(size))
    q = blobs(count, variables, size, seed=seed, levels=levels)
    agree(q, clusters, steps=1, weighting="joint", max_weight=np.inf)


@pytest.mark.parametrize("weighting", naive.WEIGHTINGS)
@pytest.mark.parametrize("algorithm", ["auto", "plain"])
@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_objective_never_rises_and_is_that_of_the_result(weighting, algorithm, init):
    q = blobs(apart=1.5)
    model = fit(q, weighting=weighting, algorithm=algorithm, init=init, n_init=2)
    assert model.converged_
    assert never_rises(model.history_)
    d = naive.distances(q.values, model.prototypes_, model.weights_.values, q["quantile"].values)
    assert model.objective_ == pytest.approx((naive.memberships(d, 1.5) ** 1.5 * d).sum(), 1e-9)
    np.testing.assert_allclose(model.transform(q), d, rtol=1e-9)


@pytest.mark.parametrize("algorithm", ["auto", "plain"])
def test_an_offset_moves_the_prototypes_and_nothing_else(algorithm):
    q, _ = scenario(2)
    near, far = (fit(x, weighting="cluster-joint", algorithm=algorithm) for x in (q, q + 1e6))
    np.testing.assert_allclose(far.prototypes_ - 1e6, near.prototypes_, atol=1e-7)
    np.testing.assert_allclose(far.weights_, near.weights_, rtol=1e-7)
    np.testing.assert_allclose(far.predict_proba(q + 1e6), near.predict_proba(q), atol=1e-7)


def test_tight_clusters_far_apart_keep_their_digits():
    q = blobs(apart=0)
    q.values[1::3] += 1e6
    q.values[2::3] *= 1e-3
    agree(q, weighting="cluster-joint", max_weight=np.inf, steps=1)


@pytest.mark.parametrize("offset", [0, 101325])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_float32_products_cost_no_more_than_the_rounding_of_the_input(offset, unit):
    q = ((blobs(6000, apart=10) * 10 + offset) * unit).astype("float32")
    q.values[7, 1] = np.nan
    start, weights = q.values[:3], np.linspace(0, 1e-20, 6000)
    options = {"weighting": "cluster-joint", "sample_weight": weights}
    prototypes, learned, _, objective = naive.iterate(q, start, q["quantile"].values, 3, **options)[
        -1
    ]
    with streamed("16KiB"):
        model = exactly(q, start, 3, missing="partial", **options)
    np.testing.assert_allclose(model.prototypes_ / unit, prototypes / unit, rtol=0, atol=1e-4)
    np.testing.assert_allclose(model.weights_, learned, rtol=2e-6)
    assert model.objective_ == pytest.approx(objective, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("weighting", ["none", "cluster-joint"])
@pytest.mark.parametrize("constraint", ["product", "sum"])
def test_units_change_only_the_units(unit, weighting, constraint):
    q = blobs()
    plain, scaled = (fit(x, weighting=weighting, constraint=constraint) for x in (q, q * unit))
    np.testing.assert_allclose(scaled.prototypes_ / unit, plain.prototypes_, rtol=1e-6)
    np.testing.assert_allclose(scaled.weights_, plain.weights_, rtol=1e-6)


def test_joint_weights_undo_the_units_of_one_variable():
    q = blobs()
    mixed = q * np.array([1e-30, 1, 1e30])[:, None]
    np.testing.assert_allclose(fit(mixed).predict_proba(mixed), fit(q).predict_proba(q), atol=1e-6)


def test_m_near_one_is_hard_clustering():
    q = blobs()
    soft, hard = fit(q, m=1.0001), fit(q, m=1)
    assert_same_model(soft, hard)
    assert set(np.unique(hard.predict_proba(q))) == {0, 1}


def test_duplicates_sit_on_their_prototypes():
    q = labelled(np.repeat(blobs().values[:3], 10, axis=0))
    model = fit(q, weighting="cluster-joint")
    assert model.converged_
    assert model.objective_ == pytest.approx(0, abs=1e-20)
    np.testing.assert_allclose(model.predict_proba(q).max("cluster"), 1)


def test_an_object_on_two_prototypes_is_shared_equally():
    q = blobs()
    model = fit(q, m=4)
    model.prototypes_.values[:] = q.values[[0, 0, 1]]
    np.testing.assert_allclose(model.predict_proba(q)[:2], [[0.5, 0.5, 0], [0, 0, 1]], atol=1e-15)


def test_an_empty_cluster_is_reseeded():
    q = blobs(apart=10)
    start = q.values[:3].copy()
    start[2] += 1e4
    model = exactly(q, start, 10, m=1)
    assert model.cluster_sizes_.values.tolist() == [30, 30, 30]
    assert never_rises(model.history_)


def test_clusters_are_numbered_by_the_mean_of_the_first_variable():
    q, _ = scenario(1)
    for seed in range(3):
        model = dw.WassersteinFCM(random_state=seed).fit(q)
        assert (np.diff(model.prototypes_[:, 0].mean("quantile")) > 0).all()
