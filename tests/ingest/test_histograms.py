"""Histograms, distributions and regridding."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import daskwfcm as dw

INF = np.inf


@given(st.integers(0, 999), st.integers(1, 9), st.booleans(), st.booleans())
def test_quantiles_invert_the_histogram(seed, bins, cumulative, lazy):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 3, (5, 2, bins)) * rng.integers(1, 9, (5, 2, bins))
    edges = np.cumsum(rng.uniform(0.1, 2, (5, 2, bins + 1)), axis=-1)
    levels = np.sort(rng.random(6))
    given = counts.cumsum(axis=-1) if cumulative else counts
    given = da.from_array(given, chunks=(2, 1, 3)) if lazy else given
    q = dw.from_histograms(given, edges, levels=levels, cumulative=cumulative)
    assert (q.chunks is not None) == lazy
    q = q.compute()
    np.testing.assert_array_equal(q["count"], counts.sum(axis=-1))
    for cell in np.ndindex(5, 2):
        if counts[cell].any():
            cdf = np.append(0, counts[cell].cumsum()) / counts[cell].sum()
            np.testing.assert_allclose(np.interp(q.values[cell], edges[cell], cdf), levels)
        else:
            assert np.isnan(q.values[cell]).all()


def test_empty_bins_hold_no_quantile():
    q = dw.from_histograms(
        [[[0, 0.1, 0, 0.1, 0]]], [-INF, 1, 2, 3, 4, INF], levels=[0, 0.5, 0.75, 1]
    )
    np.testing.assert_allclose(q[0, 0], [1, 2, 3.5, 4])
    assert "count" not in q.coords


@pytest.mark.parametrize(
    ("tail", "expected"),
    [
        ("edge", [1, 2, 3]),
        ("extend", [0, 2, 4]),
        ((0, 13), [0.5, 2, 8]),
        ((0, "edge"), [0.5, 2, 3]),
    ],
)
def test_tail_rules_in_arrays_and_tables(tail, expected):
    options = {"levels": [0.125, 0.5, 0.875], "tail": tail, "cumulative": True}
    q = dw.from_histograms([[[1, 3, 4]]], [-INF, 1, 3, INF], **options)
    np.testing.assert_allclose(q[0, 0], expected)
    scrape = pd.DataFrame({"host": "a", "le": ["+Inf", "1", "3"] * 2, "n": [4, 1, 3] * 2})
    q = dw.from_table(scrape, "host", "n", bin_columns="le", **options)
    np.testing.assert_allclose(q[0, 0], expected)
    assert q["count"].item() == 8


def test_bins_that_differ_by_variable_and_cell():
    counts = xr.Dataset(
        {"a": (("site", "x"), [[1, 1], [2, np.nan]]), "b": (("y", "site"), [[5, 5]])},
        {"site": ["p", "q"]},
    ).transpose("site", ...)
    q = dw.from_histograms(counts, {"b": [10, 20], "a": [[0, 1, 5], [0, 8, np.nan]]}, levels=[0.75])
    assert q.sel(object="p").values.tolist() == [[3], [17.5]]
    assert q.sel(object="q", variable="a").item() == 6


def test_labelled_counts_and_edges_are_matched_by_name():
    coords = {"variable": ["a", "b"], "object": ["p"]}
    counts = xr.DataArray(np.ones((1, 2, 1)), coords, ("bin", "variable", "object"))
    edges = xr.DataArray([[0, 20], [0, 2]], {"variable": ["b", "a"]}, ("variable", "edge"))
    q = dw.from_histograms(counts, edges, levels=1)
    assert q.sel(object="p", variable=["a", "b"]).values.tolist() == [[1], [10]]


@pytest.mark.parametrize(
    ("counts", "edges", "options", "message"),
    [
        ([[[1, 1]]], [0, 1, INF], {}, "open-ended bin.*--tail"),
        ([[[1, 1]]], [0, 5, INF], {"tail": (0, 2)}, "beyond the tail bound 2"),
        ([[[1, 1]]], [0, 1, 2], {"tail": 5}, "a pair"),
        ([[[1, 1]], [[1, -1]]], [0, 1, 2], {}, "object 1, variable 0, has a negative"),
        ([[[1, np.nan]]], [0, 1, 2], {}, "NaN among its counts"),
        ([[[1, 1]]], [0, 1, np.nan], {}, "NaN edge"),
        ([[[1, 1]]], [0, 2, 1], {}, "do not increase"),
        ([[[2, 1]]], [0, 1, 2], {"cumulative": True}, "counts that fall"),
        ([[[1, 1]]], [1, 2], {}, "needs 3 edges"),
        ([[1, 1]], [0, 1, 2], {}, "object, variable, bin"),
        ({"a": [[1]]}, {"b": [0, 1]}, {}, "no entry for the variable 'a'"),
    ],
)
def test_bad_histograms_are_named(counts, edges, options, message):
    with pytest.raises(dw.InputError, match=message):
        dw.from_histograms(counts, edges, **options)


def test_pyramids(shared):
    path = shared / "pyramids_2014.csv"
    long = {"name_column": "sex", "value_column": "share", "bin_columns": ["lower", "upper"]}
    q = dw.from_table(path, "country", **long).compute()
    assert q.shape == (228, 2, 32)
    for (country, sex), rows in pd.read_csv(path).groupby(["country", "sex"]):
        cdf = np.append(0, rows["share"].cumsum()) / rows["share"].sum()
        expected = np.interp(q["quantile"], cdf, np.append(0, rows["upper"]))
        np.testing.assert_allclose(q.sel(object=country, variable=sex), expected)


def test_ozone(shared):
    path = shared / "ozone_quantiles.csv"
    long = {"name_column": "variable", "value_column": "value", "level_column": "level"}
    q = dw.from_table(path, "station", **long).compute()
    table = pd.read_csv(path)
    expected = table.set_index(["station", "variable", "level"])["value"].to_xarray()
    np.testing.assert_array_equal(q, expected.sortby(["station", "variable"]))
    np.testing.assert_allclose(dw.from_table(path, "station", **long, levels=7), dw.regrid(q, 7))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"p": [0.1, 0.9], "x": [2, 1]}, {"level_column": "p"}, r"\(a\).*decrease at level 0.9"),
        ({"p": [0.1, 0.1], "x": [1, 2]}, {"level_column": "p"}, "differ at level 0.1"),
        ({"p": [10, 90], "x": [1, 2]}, {"level_column": "p"}, "divide them by 100"),
        ({"p": [0, 1], "x": [1, 2]}, {"level_column": "p", "min_count": 2}, "no count"),
        ({"l": [0, 1], "u": [2, 3], "x": [1, 2]}, {"bin_columns": ["l", "u"]}, "overlap"),
        ({"l": [0, 1], "u": [1, None], "x": [1, 2]}, {"bin_columns": ["l", "u"]}, "index 1.*'u'"),
    ],
)
def test_bad_tables_of_distributions_are_named(columns, options, message):
    with pytest.raises(dw.InputError, match=message):
        dw.from_table(pd.DataFrame({"id": "a", **columns}), "id", "x", **options)


def test_distributions_have_their_closed_forms():
    levels = np.array([0, 0.3, 0.9])
    frozen = {
        "wait": stats.expon(scale=[1, 2, np.nan]),
        "shared": stats.Uniform(a=2, b=4),
        "each": [stats.uniform(0, 1), stats.bernoulli(0.5), stats.uniform(0, 10)],
    }
    q = dw.from_distributions(frozen, levels=levels)
    np.testing.assert_allclose(q[:, 0], np.outer([1, 2, np.nan], -np.log1p(-levels)))
    np.testing.assert_allclose(q[:, 1], np.tile(2 + 2 * levels, (3, 1)))
    np.testing.assert_allclose(q[:, 2], [levels, [0, 0, 1], 10 * levels])


@pytest.mark.parametrize(
    ("frozen", "message"),
    [
        ({"x": stats.norm()}, "infinite at level 1"),
        ({"x": stats.norm}, "not a frozen"),
        ({"x": stats.uniform(0, [1, -1])}, "object 1 has parameters"),
        ({"x": stats.uniform([0, 1]), "y": stats.uniform([0, 1, 2])}, "different numbers"),
        (stats.norm(), "dict by variable"),
    ],
)
def test_bad_distributions_are_named(frozen, message):
    with pytest.raises(dw.InputError, match=message):
        dw.from_distributions(frozen, levels=[0.5, 1])


def test_regrid_is_linear_inside_and_flat_outside():
    values = np.random.default_rng(0).normal(size=(4, 30))
    values[2] = np.nan
    data = xr.DataArray(values, {"id": list("abcd")}, ("id", "time")).chunk(id=2)
    q = dw.from_samples(data, levels=[0.1, 0.2, 0.7]).assign_attrs(note="kept")
    new = [0, 0.1, 0.15, 0.6, 1]
    found = dw.regrid(q, new)
    assert found.chunks is not None
    expected = [np.interp(new, q["quantile"], row) for row in q.values[:, 0]]
    np.testing.assert_allclose(found[:, 0], expected)
    assert found.attrs == {"note": "kept"}
    assert found["count"].sel(object="b").values.tolist() == [30]
