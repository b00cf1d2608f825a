"""Sentinels, repeats, units and files that change are noticed, and sound data is left in peace."""

import http.server
import os
import threading
import traceback
from pathlib import Path

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import daskwfcm as dw
from daskwfcm.ingest import limits
from daskwfcm.ingest.sentinels import Extremes, suspects

RNG = np.random.default_rng(0)
N = 3000
WIND = RNG.gamma(2, 2.5, N).round(1)
COLUMNS = {
    "temp": RNG.normal(8, 9, N).round(1),
    "wind": WIND,
    "rain": np.where(RNG.random(N) < 0.9, 0, RNG.lognormal(0, 1.5, N)).round(1),
    "nox": RNG.lognormal(5, 0.8, N).round(),
    "pressure": RNG.normal(1013, 6, N).round(1),
    "humidity": np.r_[RNG.uniform(40, 50, N - 500).round(), [100] * 500],
    "power": np.r_[RNG.normal(230, 1, N - 500), [0] * 500],
    "wdir": np.r_[RNG.uniform(10, 30, N - 500).round(), [99] * 500],
    "saturated": np.minimum(RNG.lognormal(5, 1, N).round(), 999),
    "state": RNG.choice([-1.0, 0, 1, 2, 5, 10], N),
    "visibility": RNG.choice([200.0, 800, 3000, 5000, 6000, 7000, 8000, 9000, 9999], N),
}


def found(name, values):
    return [float(suspect.value) for suspect in suspects(name, Extremes.of(values))]


@pytest.mark.parametrize("name", COLUMNS)
def test_real_values_are_no_sentinels(name):
    for size in (5, 30, 300, N):
        assert found(name, np.random.default_rng(size).permutation(COLUMNS[name])[:size]) == []


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("temp", [-999.99]),
        ("temp", [-99.9, 999.9]),
        ("temp", [-9999, -8888, -7777]),
        ("temp", [3276.7]),
        ("wind", [-9999, 99]),
        ("rain", [-9]),
        ("nox", [-200]),
        ("pressure", [9999]),
        ("pressure", [99.9]),
        ("wdir", [999]),
        ("humidity", [1e20]),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sentinels_are_found(name, marks, dtype):
    assert found(name, np.r_[COLUMNS[name], np.repeat(marks, 3)].astype(dtype)) == marks


def test_extremes_of_pieces_merge_exactly(monkeypatch):
    monkeypatch.setattr(limits, "TILE_VALUES", 100)
    values = np.where(WIND > 9, np.nan, WIND)
    merged = Extremes.of(values[:1234]).merged(Extremes.of(values[1234:]))
    counts = pd.Series(values).value_counts().sort_index()
    ends = pd.concat([counts.head(12), counts.tail(12)])
    assert (merged.values.tolist(), merged.counts.tolist()) == (list(ends.index), list(ends))
    assert merged.readings == counts.sum()


def test_sentinels_of_a_long_table_go_by_variable():
    table = pd.DataFrame(
        {"id": "a", "wave": [1.0, 1.2, 1.1, 99, 99], "wdir": [99.0, 99, 99, 120, 140]}
    )
    long = table.melt("id")
    options = {"name_column": "variable", "value_column": "value", "levels": 1}
    for source in (long, dd.from_pandas(long.astype(str), 3)):
        with pytest.warns(dw.DataWarning, match=r"'wave' has 99 in 2 of 5 readings \(40%\)"):
            assert dw.from_table(source, "id", **options)["count"].values.tolist() == [[5, 5]]
        q = dw.from_table(source, "id", na_values={"wave": 99}, **options)
        assert q.values.ravel().tolist() == [1.1, 99]


@pytest.mark.slow
def test_lazy_arrays_warn_when_they_are_computed_also_on_a_cluster(client):
    data = xr.DataArray(np.r_[WIND, -999, -999].reshape(2, -1), dims=("id", "time"), name="u")
    for scheduler in (client, "threads"):
        q = dw.from_samples(data.chunk(time=900))
        with pytest.warns(dw.DataWarning, match="'u' has -999 in 2 of 3,002"):
            q.compute(scheduler=scheduler)
            client.sync(client.scheduler.identity)  # The warning comes by another channel.


def test_clean_real_data_brings_no_warning(shared):
    names = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM"]
    for path in sorted((shared / "beijing").glob("*.gz")):
        table = pd.read_csv(path, usecols=names)
        assert [name for name in names if found(name, table[name].to_numpy(float))] == []


def overlapping(seed=0, rows=900):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": rng.integers(0, 9, rows), "x": rng.normal(size=rows)})
    table["t"] = pd.Timestamp("2024") + pd.to_timedelta(rng.permutation(rows) * 250, "ms")
    table["y"] = table["x"].where(rng.random(rows) < 0.7)
    return table, pd.concat([table, table[:300].assign(x=table["x"] + 1, y=5.0)], ignore_index=True)


@pytest.mark.parametrize("room", [2**20, 4000])
def test_repeats_count_once_and_the_first_wins(room, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", room)
    table, both = overlapping()
    options = {"object": "id", "variables": ["x", "y"], "time": "t", "levels": 1}
    dw.from_table(
        table.assign(t=table["t"].dt.strftime("%d.%m.%Y %T.%f")), duplicates="warn", **options
    )
    expected = both.groupby(["id", "t"]).first().groupby("id")
    for source in (both, dd.from_pandas(both, 7)):
        with pytest.warns(dw.DataWarning, match="^300 of 1,200 rows repeat.*values differ"):
            dw.from_table(source, duplicates="warn", **options)
        q = dw.from_table(source, duplicates="drop", **options)
        np.testing.assert_allclose(q[..., 0], expected.median())
        assert q.attrs["ingest"]["readings"] == expected.count().sum().sum() == q["count"].sum()


def test_repeats_are_found_in_a_sample_of_the_rows(monkeypatch):
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 200)
    with pytest.warns(dw.DataWarning, match=r"About [23]\d\d of 1,200 rows"):
        dw.from_table(dd.from_pandas(overlapping()[1], 20), "id", "x", time="t", window="1min")


def test_rows_of_other_variables_or_of_one_date_are_no_repeats():
    table = pd.DataFrame({"t": "2024-01-01 12:00", "x": [1, None], "y": [None, 2]})
    assert dw.from_table(table, None, ["x", "y"], time="t", window="1D")["count"].sum() == 2
    table = pd.DataFrame({"t": "2024-01-01", "x": [1, 2, 3]})
    assert dw.from_table(table, None, "x", time="t", window="1D")["count"].sum() == 3


def test_units_in_a_column():
    table = pd.DataFrame(
        {"id": list("abc"), "n": "t", "v": [20, 21, 295.15], "u": ["°C", "deg C", "K"]}
    )
    options = {"name_column": "n", "value_column": "v", "unit_column": "u", "levels": 1}
    assert dw.from_table(table[:2], "id", **options)["units"].item() == "°C"
    with pytest.warns(dw.DataWarning, match="°C in The table; K in"):
        dw.from_table(table, "id", **options)
    np.testing.assert_allclose(
        dw.from_table(table, "id", units={"t": "degC"}, **options)[:, 0, 0], [20, 21, 22]
    )
    with pytest.raises(dw.InputError, match="cannot be converted to m"):
        dw.from_table(table, "id", units="t=m", **options)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def test_names_are_no_patterns_and_links_keep_theirs(tmp_path, monkeypatch):
    for folder, value in (("run[1]", 1), ("run1", 2)):
        write(tmp_path / folder / "in[2]" / "data.csv", f"x,y\n{value},0\n")
        fsspec.filesystem("memory").pipe(f"/names/{folder}/data.csv", f"x,y\n{value},0\n".encode())
    monkeypatch.chdir(tmp_path / "run[1]")
    os.symlink("in[2]/data.csv", "north.csv")
    os.symlink("in[2]", "linked")

    def read(source, key="filename"):
        q = dw.from_table(source, key, "x", levels=1)
        return dict(zip(q["object"].values.tolist(), q.values.ravel().tolist(), strict=True))

    assert (
        read("in[2]/*.csv")
        == read("in*/data.csv")
        == read("memory://names/run[1]/*")
        == {"data": 1}
    )
    assert read("north.csv") == {"north": 1}
    assert read("linked", "folder") == {"linked": 1}
    assert read("../*/in*/*") == {"run[1]/in[2]/data": 1, "run1/in[2]/data": 2}
    assert read("../*/in*/*", "basename") == {"data": 1.5}


@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_a_file_with_other_values_in_the_same_bytes_is_refused(form, tmp_path):
    table = pd.DataFrame({"id": list("aabb"), "x": [1.0, 2, 3, 4]})
    plain = {"compression": None, "use_dictionary": False} if form == "to_parquet" else {}
    getattr(table, form)(tmp_path / "a", **plain)
    q = dw.from_table(tmp_path / "a", "id", "x")
    getattr(table.assign(x=[4.0, 3, 2, 1]), form)(tmp_path / "a", **plain)
    with pytest.raises(dw.InputError, match="has changed"):
        q.compute()


def test_a_log_may_grow_while_it_is_read(tmp_path):
    write(tmp_path / "a.csv", "id,x\na,1\n")
    q = dw.from_table(tmp_path / "a.csv", "id", "x", levels=1)
    write(tmp_path / "a.csv", "id,x\na,1\na,9\n")
    assert q.values.item() == 1


@pytest.mark.slow
def test_lazy_data_is_computed_with_or_without_the_cluster_that_checked_it(cluster, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 3000)
    table = overlapping()[0]
    expected = table.groupby("id")["x"].median()
    before = dw.from_table(dd.from_pandas(table, 6), "id", "x", levels=1)
    with Client(cluster) as client:
        during = dw.from_table(dd.from_pandas(table, 6), "id", "x", levels=1)
        for q in (before, during):
            assert any("barrier" in str(key) for key in dict(dask.optimize(q.data)[0].dask))
            np.testing.assert_allclose(client.compute(q.data).result().ravel(), expected)
    np.testing.assert_allclose(during.values.ravel(), expected)


def test_a_failing_server_does_not_show_the_token():
    class Busy(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            self.send_header("Content-Length", "9")
            self.end_headers()

        def do_GET(self):
            if "Range" in self.headers:
                return self.send_error(503)
            self.do_HEAD()
            self.wfile.write(b"id,x\nA,1\n")

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.csv?sig=hidden"
        with pytest.raises(dw.InputError, match="a.csv.*503") as caught:
            dw.from_table(url, "id", "x")
        server.shutdown()
    assert caught.value.__context__ is None
    assert "hidden" not in "".join(traceback.format_exception(caught.value))
