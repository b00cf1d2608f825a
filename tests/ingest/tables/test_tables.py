"""from_table is exact wherever the rows lie."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskwfcm as dw
from daskwfcm.ingest import limits
from daskwfcm.ingest.tables import keys

LEVELS = [0, 0.25, 0.6, 1]
DAYS = {"object": "id", "variables": ["x", "y"], "time": "t", "window": "1D", "levels": LEVELS}


def readings(n=3000, seed=0, ids=30):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": [f"{k:03}" for k in rng.integers(0, ids, n)],
            "t": pd.Timestamp("2024-02-27") + pd.to_timedelta(rng.choice(4 * 86400, n, False), "s"),
            "x": np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
            "y": rng.integers(0, 9, n),
        }
    )


def assert_equals_pandas(q, table):
    q = q.compute()
    groups = table.groupby(["id", table["t"].dt.floor("1D")])[["x", "y"]]
    expected = groups.quantile(LEVELS).to_numpy().reshape(-1, len(LEVELS), 2).swapaxes(1, 2)
    np.testing.assert_allclose(q, expected, rtol=1e-13, atol=1e-15)
    count = groups.count()
    np.testing.assert_array_equal(q["count"], count)
    for name in ("id", "t"):
        np.testing.assert_array_equal(q[name], count.index.get_level_values(name))


def is_shuffled(q):
    return any("shuffle" in str(key) for key in dict(q.data.dask))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 99), st.integers(1, 400), st.integers(1, 7), st.booleans(), st.booleans())
def test_any_partitioning_equals_pandas(seed, rows, partitions, ordered, many_keys):
    table = readings(rows, seed)
    table = table.sort_values(["id", "t"], ignore_index=True) if ordered else table
    assert_equals_pandas(dw.from_table(table, **DAYS), table)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "CHUNK_BYTES", 3000)
        patch.setattr(limits, "SAMPLE_KEYS", 20 if many_keys else 1000)
        assert_equals_pandas(dw.from_table(dd.from_pandas(table, partitions), **DAYS), table)


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_files_of_every_kind_on_a_cluster(ordered, tmp_path, client, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 9000)
    table = readings()
    table = table.sort_values(["id", "t"]) if ordered else table
    for at, ending in enumerate(["csv", "csv.gz", "csv.bz2", "csv.xz", "zip"]):
        table[400 * at : 400 * (at + 1)].to_csv(tmp_path / f"{at}.{ending}", index=False)
    table[2000:2900].iloc[:, ::-1].to_parquet(tmp_path / "5.parquet")
    table[2900:].to_parquet(tmp_path / "6.parquet", row_group_size=30)
    (tmp_path / "_SUCCESS").touch()
    q = dw.from_table([tmp_path, tmp_path / "0.c*"], **DAYS)
    assert q.data.npartitions > 5
    assert is_shuffled(q) != ordered
    assert_equals_pandas(q, table)
    np.testing.assert_array_equal(q[-3:], dw.from_table(table, **DAYS)[-3:])
    assert q.attrs["ingest"]["rows"] == 3000


@pytest.mark.slow
def test_many_keys_stay_lazy_and_reach_the_store(tmp_path, client, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 20_000)
    monkeypatch.setattr(limits, "SAMPLE_KEYS", 50)
    table = readings(ids=900)
    q = dw.from_table(dd.from_pandas(table, 7), "id", ["x", "y"], levels=LEVELS)
    assert q["id"].chunks is not None
    assert q["object"].chunks is not None
    dw.write_quantiles(q, tmp_path / "q.zarr")
    stored = dw.open_quantiles(tmp_path / "q.zarr")
    expected = dw.from_table(table, "id", ["x", "y"], levels=LEVELS)
    np.testing.assert_array_equal(stored, expected)
    assert stored["object"].values.tolist() == sorted(set(table["id"]))


@pytest.mark.slow
@pytest.mark.parametrize(("needed", "is_lazy"), [(1, False), (2**60, True)])
def test_only_roomy_workers_keep_all_the_keys(needed, is_lazy, client, monkeypatch):
    monkeypatch.setattr(limits, "FEW_KEYS", 50)
    monkeypatch.setattr(limits, "MEMORY_FOR_ALL_KEYS", needed)
    table = readings(ids=900)
    q = dw.from_table(dd.from_pandas(table, 7), "id", "x", levels=LEVELS)
    assert (q["id"].chunks is not None) == is_lazy
    expected = table.groupby("id")["x"].quantile(LEVELS).unstack()
    np.testing.assert_allclose(q[:, 0], expected)


def test_keys_hashed_by_several_threads(monkeypatch):
    monkeypatch.setattr(limits, "THREADED_ROWS", 100)
    monkeypatch.setattr(keys, "local_threads", lambda: 7)
    assert_equals_pandas(dw.from_table(readings(ids=500), **DAYS), readings(ids=500))


def test_long_tables_equal_wide_ones(monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 30_000)
    table = readings()
    long = table.melt(["id", "t"], var_name="name")
    options = {**DAYS, "name_column": "name", "value_column": "value"}
    for source in (long, dd.from_pandas(long, 5)):
        assert_equals_pandas(dw.from_table(source, **{**options, "variables": None}), table)
    q = dw.from_table(long, **{**options, "variables": "y"})
    xr.testing.assert_equal(q, dw.from_table(table, **{**DAYS, "variables": "y"}))
    assert q.attrs["ingest"]["skipped"] == {"rows of other variables": 3000}
    with pytest.raises(dw.InputError, match="No row has 'z'"):
        dw.from_table(long, **{**options, "variables": ["x", "z"]})


@pytest.mark.parametrize(
    "keys",
    [
        pd.array([10**15, -4, 10**15]),
        pd.array([9, 2, 9], "uint8"),
        pd.Categorical(["b", "a", "b"], ["z", "b", "a"]),
        [True, False, True],
        pd.to_timedelta([10, 2, 10], "h"),
        [2.5, -0.0, 2.5],
        pd.to_datetime(["2024-01-02", "2024-01-01", "2024-01-02"]),
    ],
)
def test_keys_keep_their_values_also_from_the_index(keys):
    table = pd.DataFrame({"k": keys, "x": pd.array([1, 7, 3], "Int32")})
    for source in (table, table.set_index("k")):
        q = dw.from_table(source, "k", "x", levels=1)
        assert q.values.ravel().tolist() == [7, 2]
        assert list(q.indexes["object"]) == [table["k"][1], table["k"][0]]


def test_min_count_sentinels_and_empty_keys_are_accounted_for():
    x = np.array([1, -999.9, 3, 4, np.nan, 6], np.float32)
    table = pd.DataFrame({"id": ["a", "a", "a", "b", "b", None], "x": x})
    with pytest.warns(dw.DataWarning, match="rows with an empty key: 1.*index 5"):
        q = dw.from_table(table, "id", "x", levels=1, min_count=2, na_values=-999.9)
    np.testing.assert_array_equal(q.values.ravel(), [2, np.nan])
    assert q["count"].values.ravel().tolist() == [2, 1]
    assert q.attrs["ingest"]["readings"] == 3
    assert list(q.attrs["ingest"]["skipped"].values()) == [1, 1, 1]
    assert table["x"][1] == x[1]


def test_time_zones(tmp_path):
    times = pd.date_range("2024-10-26", periods=49, freq="h", tz="Europe/Rome")
    table = pd.DataFrame({"t": times, "x": 1.0})

    def hours(source, **options):
        q = dw.from_table(source, variables="x", time="t", window="1D", **options)
        return q["count"].values.ravel().tolist()

    table.to_csv(tmp_path / "offsets.csv")
    table.assign(t=times.tz_convert(None)).to_csv(tmp_path / "naive.csv")
    assert hours(table) == [24, 25]
    with pytest.warns(
        dw.DataWarning, match=r"UTC\+01:00 and UTC\+02:00, but windows are cut in UTC"
    ):
        assert hours(table, timezone="UTC") == hours(tmp_path / "offsets.csv") == [2, 24, 23]
    assert hours(tmp_path, timezone="Europe/Rome", duplicates="keep") == [48, 50]
    assert hours(tmp_path, timezone="Europe/Rome", duplicates="drop") == [24, 25]
    with pytest.raises(dw.InputError, match="different clocks.*--timezone"):
        hours(tmp_path)


def test_paths_supply_keys(tmp_path):
    table = readings(200, ids=3)
    table.to_parquet(tmp_path / "hive", partition_cols=["id"])
    assert_equals_pandas(dw.from_table(tmp_path / "hive", **DAYS), table)
    for name, rows in table.groupby("id"):
        rows.drop(columns="id").to_csv(tmp_path / f"{name}.csv.gz")
    q = dw.from_table(tmp_path / "*.gz", **{**DAYS, "object": "filename"})
    assert_equals_pandas(q.rename(filename="id"), table)


def test_keys_make_a_grid_and_do_not_take_our_names():
    table = pd.DataFrame({"cluster": [1, 1, 2], "rack": ["a", "b", "a"], "x": [1.0, 2, 3]})
    grid = dw.to_grid(dw.from_table(table, ["cluster", "rack"], "x", levels=1))
    assert grid.dims[:2] == ("cluster_key", "rack")
    np.testing.assert_array_equal(grid.squeeze(), [[1, 2], [3, np.nan]])
    assert grid["count"].squeeze().values.tolist() == [[1, 1], [1, 0]]


def test_a_file_that_changes_is_noticed(tmp_path):
    readings(50).to_csv(tmp_path / "a.csv")
    q = dw.from_table(tmp_path / "a.csv", **DAYS)
    readings(50)[:20].to_csv(tmp_path / "a.csv")
    with pytest.raises(dw.InputError, match="a.csv has changed"):
        q.compute()


def test_keys_of_two_types_are_refused(tmp_path):
    pd.DataFrame({"id": [7], "x": 1}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"id": ["007"], "x": 1}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(dw.InputError, match="int64 in .*a.parquet, but .*string in .*b.parquet"):
        dw.from_table(tmp_path, "id", "x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": None}, "go together"),
        ({"variables": None}, "--variables"),
        ({"variables": ["x", "x"]}, "named twice"),
        ({"variables": "yy"}, "no column 'yy'.*Did you mean 'y'"),
        ({"variables": [f"v{n}" for n in range(10_001)]}, "limit of 10,000"),
        ({"levels": 10_001}, "limit of 10,000"),
        ({"name_column": "id"}, "needs both"),
        ({"tail": "edge"}, "--bin-columns"),
        ({"time_format": "dayfirst"}, "DMY"),
        ({"decimal": ";"}, "give '.' or ','"),
        ({"encoding": "cp1252"}, "describe files"),
        ({"variables": "t", "time": None, "window": None}, "not numbers"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dw.InputError, match=message):
        dw.from_table(readings(9), **{**DAYS, **options})


def test_an_object_past_the_limit_is_named(monkeypatch):
    monkeypatch.setattr(limits, "MAX_READINGS", 5)
    with pytest.raises(dw.InputError, match=r"object \(000\) has 18 readings.*--window"):
        dw.from_table(readings(9, ids=1), "id", ["x", "y"])
