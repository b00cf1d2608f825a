"""One declaration gives the keywords and the flags, and one parser reads every number."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.cli.common import names_of
from daskwfcm.cli.reading_flags import reading_options


def table(tmp_path, values, column="x", delimiter=","):
    path = tmp_path / "log.csv"
    pd.DataFrame({"id": "a", column: values, "y": 1}).to_csv(path, index=False, sep=delimiter)
    return path


def test_every_flag_is_a_keyword_and_every_keyword_is_documented():
    keywords = set()
    for reader in (dw.from_table, dw.from_samples):
        own = inspect.signature(reader).parameters
        assert [name for name in own if f"\n{name} : " not in reader.__doc__] == []
        keywords |= set(own)
    assert set(names_of(reading_options)) <= keywords
    with pytest.raises(TypeError, match="from_table.*windw"):
        dw.from_table(pd.DataFrame(), windw="1D")


def test_from_samples_reads_histograms_as_the_command_does():
    edges = {"low": ("bin", [0.0, 10]), "high": ("bin", [10.0, 30])}
    counts = xr.Dataset({"n": (("site", "bin"), [[1.0, 1], [3, 1]])}, {"site": ["a", "b"], **edges})
    q = dw.from_samples(counts, "bin", bin_columns=["low", "high"], levels=[0.25, 0.75])
    np.testing.assert_allclose(q.values[:, 0], [[5, 20], [10 / 3, 10]])


@pytest.mark.parametrize(
    ("values", "delimiter", "keep", "kept"),
    [
        (["1,013.25", "1,015.5", "998.0", "950.5"], ",", "x>=990", 3),
        (["1.013,25", "1.015,5", "998,0", "950,5"], ";", "x>=990", 3),
        (["1 013", "1 015", "998", "950"], ",", "x>1000", 2),
        (["−2.5", "−1.5", "3", "80"], ",", "x<50", 3),
        (["−2.5", "bad", "+3", "NA"], ",", "x<50", 2),
        (["−1", "-1.0", "1", "0"], ",", "x=-1", 2),
        (["1.000", "1000", "1", "0"], ",", "x=1000", 1),
    ],
)
def test_a_condition_reads_numbers_as_readings_are_read(tmp_path, values, delimiter, keep, kept):
    q = dw.from_table(table(tmp_path, values, delimiter=delimiter), "id", "y", keep=keep)
    assert int(q["count"].sum()) == kept


def test_a_condition_on_numbers_with_an_unclear_mark_is_refused(tmp_path):
    path = table(tmp_path, ["1,013", "1,015"])
    with pytest.raises(dw.InputError, match="--decimal"):
        dw.from_table(path, "id", "y", keep="x>990")
    assert int(dw.from_table(path, "id", "y", keep="x>990", decimal=".")["count"].sum()) == 2


@pytest.mark.parametrize("year", [1802, 1890, 1910, 2024])
def test_stamps_of_hours_are_dates_in_any_century(tmp_path, year):
    hours = pd.date_range(f"{year}-01-01", periods=72, freq="h")
    path = table(tmp_path, hours.strftime("%Y%m%d%H"), "time")
    q = dw.from_table(path, "id", "y", time="time", window="1D")
    np.testing.assert_array_equal(q["time"], hours[::24])


def test_seconds_stay_seconds_and_a_few_stamps_that_may_be_either_are_refused(tmp_path):
    daily = {"time": "time", "window": "1D"}
    q = dw.from_table(table(tmp_path, 1890010100 + 3600 * np.arange(5), "time"), "id", "y", **daily)
    assert str(q["time"].values[0]).startswith("2029-11-22")
    with pytest.raises(dw.InputError, match="an hour, or seconds since 1970"):
        dw.from_table(table(tmp_path, [1890010100, 1890010101], "time"), "id", "y", **daily)


def test_totals_without_times_are_appended_twice(tmp_path):
    for names in (["a", "b"], ["c", "d"]):
        totals = xr.Dataset({"kWh": (("meter", "time"), [[0, 2, 4], [0, 3, 6]])}, {"meter": names})
        q = dw.from_samples(totals, difference="kWh", after=tmp_path / "q.zarr")
        dw.write_quantiles(q, tmp_path / "q.zarr", append=True)
    assert dw.open_quantiles(tmp_path / "q.zarr").values[:, 0, 0].tolist() == [2, 3, 2, 3]


def test_what_ingest_found_outlasts_a_new_coordinate(tmp_path):
    store, long = tmp_path / "q.zarr", {"name_column": "name", "value_column": "value"}
    first = pd.DataFrame({"id": "a", "name": ["x", "y"], "value": 1.0})
    dw.write_quantiles(dw.from_table(first, "id", **long), store)
    q = dw.from_table(first[:1].assign(id="b"), "id", **long).assign_coords(variable=["x"])
    with pytest.warns(dw.DataWarning, match="no readings of 'y'"):
        dw.write_quantiles(q, store, append=True)
    assert dw.open_quantiles(store)["count"].values.tolist() == [[1, 1], [1, 0]]
