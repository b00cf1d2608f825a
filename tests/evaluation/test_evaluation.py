"""Indices against their quadratic definitions, other libraries and closed forms."""

import dask.array as da
import numpy as np
import ot
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from sklearn import metrics

import daskwfcm as dw
from tests import naive
from tests.helpers import blobs, fit, labelled, streamed


def by_definition(model, q):
    x, g, levels = q.values, model.prototypes_.values, q["quantile"].values
    unit = model.scale_.values[:, None] ** 2
    metric = model.weights_.values ** (model.theta if model.constraint == "sum" else 1) / unit
    c, d = len(g), naive.distances(x, g, metric, levels)
    full = naive.memberships(d, model.m, model.noise_distance_)
    u, real = full[:, :c], full[:, :c].sum(axis=1)
    p, objective = u / real[:, None], (u**model.m * d / naive.stretch(x)[:, None]).sum()
    between = naive.components(g, g, levels)
    plain, weighted = (
        (between * by).sum((2, 3))[~np.eye(c, dtype=bool)].min() for by in (1 / unit, metric)
    )
    label, pair = full.argmax(axis=1), naive.components(x, x, levels)
    widths, counts = [], []
    for k in np.flatnonzero(label < c):
        mean = [
            np.nansum(
                pd.DataFrame(
                    (pair[k, (label == i) & (np.arange(len(x)) != k)] * metric[i]).sum(-1)
                ).mean()
            )
            for i in range(c)
        ]
        own, other = mean[label[k]], np.delete(mean, label[k]).min()
        widths.append((other - own) / max(own, other))
        counts.append(np.diff(np.sort(u[k]))[-1])
    # The overall prototype: for each component, the mean under that component's own pull.
    pull = np.einsum("ki,ipc->kpc", u**model.m, metric) * np.isfinite(x[..., :1])
    centres = np.einsum("kpc,kpq->cpq", pull, np.nan_to_num(x)) / pull.sum(axis=0).T[..., None]
    gaps = naive.components(x, centres, levels)
    total = sum(np.nansum(pull[..., j] * gaps[:, j, :, j]) for j in range(2))
    coefficient = np.average((p**2).sum(axis=1), weights=real)
    return {
        "partition_coefficient": coefficient,
        "partition_entropy": np.average(-(p * np.log(p)).sum(axis=1), weights=real),
        "modified_partition_coefficient": 1 - c / (c - 1) * (1 - coefficient),
        "xie_beni": objective / real.sum() / plain,
        "xie_beni_weighted": objective / real.sum() / weighted,
        "fuzzy_silhouette": np.average(widths, weights=counts),
        "qpi": 1 - objective / total,
    }


def assert_indices(found, expected):
    assert set(found) == set(expected)
    for name in expected:
        assert float(found[name]) == pytest.approx(float(expected[name]), rel=1e-9, abs=1e-12), name


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["none", "component", "cluster-joint"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": True, "m": 2},
        {"constraint": "sum"},
        {"noise": 3.0},
        {"missing": "partial"},
    ],
    ids=lambda options: "-".join(options),
)
def test_validity_equals_its_quadratic_form(weighting, options):
    q = blobs(60, apart=1.5)
    if "missing" in options:
        q.values[::5, 1] = np.nan
    model = fit(q, weighting=weighting, **options)
    expected = by_definition(model, q)
    assert_indices(dw.validity(model, q), expected)
    with streamed(block="2KiB"):
        assert_indices(dw.validity(model, q.chunk(object=7)), expected)


@pytest.mark.parametrize("missing", ["drop", "partial"])
def test_validity_with_whole_weights_equals_repeats_and_skips_absent_objects(missing):
    q, repeats = blobs(60), np.arange(60) % 4
    q.values[5] = q.values[6, 0] = np.nan
    model = fit(q, missing=missing)
    rows = np.repeat(np.arange(60), repeats)
    expected = dw.validity(model, labelled(q.values[rows[rows != 5]]))
    assert_indices(dw.validity(model, q, repeats), expected)


def test_weighted_xie_beni_is_free_of_units():
    q = blobs()
    other = q * np.array([1e3, 1, 1])[:, None]
    a, b = (dw.validity(fit(x), x) for x in (q, other))
    assert float(b["xie_beni_weighted"]) == pytest.approx(float(a["xie_beni_weighted"]), 1e-5)
    assert float(b["xie_beni"]) != pytest.approx(float(a["xie_beni"]), 0.1)


@given(seed=st.integers(0, 999), a=st.integers(2, 6), b=st.integers(2, 6), hard=st.booleans())
def test_fuzzy_comparison_equals_the_pair_counts(seed, a, b, hard):
    rng = np.random.default_rng(seed)
    u, v = rng.dirichlet([0.3] * a, 50), rng.dirichlet([0.3] * b, 50)
    second, v = (v.argmax(axis=1), np.eye(b)[v.argmax(axis=1)]) if hard else (v, v)
    one, two = ((x @ x.T)[np.triu_indices(50, 1)] for x in (u, v))
    ss, sd, ds, dd = (x @ y for x in (one, 1 - one) for y in (two, 1 - two))
    pairs = len(one)
    expected = {
        "rand": (ss + dd) / pairs,
        "adjusted_rand": 2 * (ss * dd - sd * ds) / ((ss + sd) * (sd + dd) + (ss + ds) * (ds + dd)),
        "jaccard": ss / (ss + sd + ds),
        "fowlkes_mallows": ss / np.sqrt((ss + sd) * (ss + ds)),
        "hubert": (pairs * ss - (ss + sd) * (ss + ds))
        / np.sqrt((ss + sd) * (ss + ds) * (ds + dd) * (sd + dd)),
    }
    with streamed(block="1KiB"):
        assert_indices(dw.compare(da.from_array(u, chunks=7), second), expected)
        assert_indices(dw.compare(second, u), expected)


@given(labels=st.lists(st.tuples(st.integers(-1, 4), st.sampled_from("abc")), min_size=2))
def test_crisp_comparison_equals_scikit_learn(labels):
    a, b = map(list, zip(*labels, strict=True))
    found = dw.compare(a, b)
    assert float(found["rand"]) == pytest.approx(metrics.rand_score(a, b))
    assert float(found["adjusted_rand"]) == pytest.approx(
        metrics.adjusted_rand_score(a, b), abs=1e-12
    )
    assert float(found["fowlkes_mallows"]) == pytest.approx(metrics.fowlkes_mallows_score(a, b))


def test_comparison_matches_objects_by_label_and_can_harden():
    q = blobs()
    model = fit(q)
    shuffled = model.predict(q)[np.random.default_rng(0).permutation(90)]
    assert dw.compare(model.predict_proba(q), shuffled, crisp=True)["rand"] == 1
    assert dw.compare(shuffled.to_series(), model.predict(q))["rand"] == 1
    with pytest.raises(dw.InputError, match="same objects"):
        dw.compare([0, 1, 1], [0, 1])


def test_pair_counts_do_not_overflow_at_billions_of_objects():
    from daskwfcm.reductions import partitions

    pairs = partitions.pairs_block(0, np.arange(1200) % 2, np.arange(1200) % 4, None, False)
    for _ in range(7):
        pairs = partitions.merge_pairs([pairs] * 8, False)
    assert pairs.diagonal[0] > 2.5e9
    found = partitions.agreement(pairs)
    assert (found["rand"], found["adjusted_rand"]) == pytest.approx((0.75, 0.5))


def test_dispersion_equals_direct_sums():
    q, levels = blobs(), blobs()["quantile"].values
    labels = np.array(["a", "b", "c"])[np.arange(90) // 30]

    def squares(x):
        return naive.components(x, x.mean(axis=0)[None], levels).sum(axis=0)[0]

    within = np.stack([squares(q.values[labels == name]) for name in "abc"])
    with streamed(block="2KiB"):
        table = dw.dispersion(q.chunk(object=8) + 1e6, labels)
    assert table["cluster"].values.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(table["within"], within, rtol=1e-8)
    np.testing.assert_allclose(table["total"], squares(q.values), rtol=1e-8)
    np.testing.assert_allclose(table["qpi"], 1 - within.sum(0) / squares(q.values), atol=1e-8)


def test_fuzzy_dispersion_gives_the_objective():
    q = blobs()
    model = fit(q, weighting="cluster-joint")
    within = dw.dispersion(q, model.predict_proba(q), m=1.5)["within"]
    assert float((within * model.weights_).sum()) == pytest.approx(model.objective_, 1e-7)


def skew_logistic(size, gamma, eta, delta):
    t = (np.arange(size) + 0.5) / size
    values = gamma + eta * ((1 - delta) * np.log(t) - (1 + delta) * np.log(1 - t)) / 2
    return xr.DataArray(values, {"quantile": t})


def test_distance_and_barycenter_tend_to_the_closed_form():
    shape = np.pi**2 / 12 * (2 - 5) ** 2 + (1 - np.pi**2 / 12) * (0.6 + 2) ** 2
    exact, errors = [(1 + 0.6 - 3 + 2) ** 2, shape], []
    for size in (100, 1000, 10000):
        a, b = skew_logistic(size, 1, 2, 0.3), skew_logistic(size, 3, 5, -0.4)
        errors.append(np.abs(dw.distance(a, b).values / exact - 1).max())
    assert errors[2] < errors[1] / 5 < errors[0] / 25
    assert errors[2] < 1e-3
    middle = dw.barycenter(xr.concat([a, b], "object"), [3, 1])
    np.testing.assert_allclose(middle[0], skew_logistic(size, 1.5, 2.75, -0.05 / 2.75), atol=1e-9)


def test_distance_and_barycenter_agree_with_pot():
    rng, levels = np.random.default_rng(0), (np.arange(4000) + 0.5) / 4000
    samples = [rng.gamma(2, 1, 4000), rng.normal(5, 2, 4000)]
    q = labelled(np.sort(samples)[:, None], levels)
    assert float(dw.distance(q[0], q[1]).sum()) == pytest.approx(
        ot.wasserstein_1d(*samples, p=2), 1e-3
    )
    middle = dw.barycenter(q).values[0]

    def cost(shift):
        return sum(ot.wasserstein_1d(middle + shift, x, p=2) for x in samples)

    assert minimize_scalar(cost).x == pytest.approx(0, abs=1e-6)
    assert cost(0) == pytest.approx(ot.wasserstein_1d(*samples, p=2) / 2)


def test_distance_broadcasts_lazily():
    q = blobs()
    g = fit(q).prototypes_
    found = dw.distance(q.chunk(object=20, quantile=3), g)
    assert found.chunks is not None
    expected = naive.components(q.values, g.values, q["quantile"].values)
    np.testing.assert_allclose(found.transpose("object", "cluster", ...), expected, rtol=1e-9)


def test_summary_describes_the_prototypes():
    q = blobs()
    model, levels = fit(q), q["quantile"].values
    row, g = dw.summary(model).loc[(1, "v2")], model.prototypes_.values[1, 2]
    assert row["mean"] == pytest.approx(naive.integral(g, levels, 1))
    assert row["spread"] ** 2 == pytest.approx(naive.integral(g - row["mean"], levels, 2))
    assert row["size"] == pytest.approx(float(model.predict_proba(q)[:, 1].sum()))
    assert row["shape_weight"] == model.weights_.values[1, 2, 1]


def test_typical_and_ambiguous_objects_equal_a_full_sort():
    q = blobs(apart=1)
    model = fit(q)
    u = model.predict_proba(q).to_pandas()
    with streamed(block="2KiB"):
        best, worst = (
            dw.typical(model, q.chunk(object=9), 3),
            dw.ambiguous(model, q.chunk(object=9), 4),
        )
    assert best["object"].tolist() == [name for i in range(3) for name in u[i].nlargest(3).index]
    margin = pd.Series(np.diff(np.sort(u))[:, -1], u.index)
    assert worst["object"].tolist() == margin.nsmallest(4).index.tolist()


def test_explain_names_the_faulty_component_and_adds_up():
    q = blobs()
    model = fit(q, missing="partial")
    q.values[4, 1] += 50
    q.values[5, 0] = np.nan
    terms = dw.explain(model, q.chunk(object=40))
    np.testing.assert_allclose(
        terms.sum(["variable", "component"]), model.transform(q).min("cluster")
    )
    assert dw.explain(model, q.sel(object="o4")).to_series().idxmax() == ("v1", "location")


@pytest.mark.slow
def test_sweep_equals_separate_fits_and_recommends_within_each_weighting():
    q = blobs(apart=5)
    result = dw.sweep(q, [2, 3, 4], m=[1.5, 2], weighting=["joint", "none"], random_state=0)
    alone = fit(q, n_clusters=4, m=2, weighting="none")
    assert result.models[4, 2, "none"].objective_ == alone.objective_
    row = result.table.sel(n_clusters=4, m=2, weighting="none")
    assert_indices(
        row.drop_vars(["objective", "converged", "groups", "recommended"]), dw.validity(alone, q)
    )
    assert (result.table["recommended"].sum("n_clusters") == 1).all()
    assert result.best is result.models[3, 1.5, "joint"]
    assert "silhouette" in repr(result)
