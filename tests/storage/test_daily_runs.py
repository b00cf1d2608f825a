"""A store that takes each day's readings equals one that was written at once."""

import os
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.ingest import limits
from daskwfcm.storage.chunks import CheckedStore
from tests.ingest.fleets import DAILY, by_day, fleet, in_order, naive
from tests.storage.tools import FIXTURES, append, files_in


def read(log, **options):
    return dw.from_table(log, "id", **{"variables": ["temp", "wd"]} | DAILY | options)


def melted(log):
    return log.melt(["id", "time"], ["temp", "wd"])


@pytest.fixture
def store(tmp_path):
    return tmp_path / "days.zarr"


@pytest.mark.slow
def test_sixty_daily_appends_equal_one_ingest(place):
    # The mock of S3 is slow. DASKWFCM_TEST_DAYS=60 gives it all the days too.
    days = 60 if place.options is None else int(os.environ.get("DASKWFCM_TEST_DAYS", "8"))
    log = fleet(days, ("a", "b", "a sensor that came later"))
    log = log[(log["id"].str.len() == 1) | (log["time"] >= "2024-03-05")]
    url, options = f"{place.root}/days.zarr", {"storage_options": place.options}
    for rows in by_day(log):
        dw.write_quantiles(read(rows), url, append=True, **options)
    grown, whole = in_order(dw.open_quantiles(url, **options)), read(log)
    xr.testing.assert_equal(grown, whole)
    np.testing.assert_allclose(grown.sel(variable="temp"), naive(log, "temp"))
    assert grown.attrs["ingest"] == whole.attrs["ingest"]
    assert len([name for name in place.files() if "quantiles/c/" in name]) == 1


def test_an_append_reads_only_the_last_chunks(store, monkeypatch):
    days = by_day(fleet(24))
    append(read(pd.concat(days[:20])), store)
    for rows in days[20:23]:
        append(read(rows), store)
    fetched, fetch = [], CheckedStore._fetch
    monkeypatch.setattr(
        CheckedStore, "_fetch", lambda s, key, *a: fetched.append(key) or fetch(s, key, *a)
    )
    append(read(pd.concat(days[22:])), store, replace=True)
    assert {key.split("/")[2] for key in fetched if key.startswith(("time/c", "id/c"))} == {"6"}


@pytest.mark.slow
def test_a_job_that_runs_twice_doubles_nothing(store):
    days = by_day(fleet(40))
    for rows in days[:20] + days[:20:-1]:
        append(read(rows), store)
    before = files_in(store)
    for rows in (days[0], days[19], days[21], days[39]):
        with pytest.raises(dw.InputError, match="3 of the 3 objects are already stored.*--replace"):
            append(read(rows), store)
    assert files_in(store) == before
    append(read(days[20]), store)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), read(pd.concat(days)))


def test_late_readings_replace_only_their_own_objects(store):
    log = fleet(6)
    second = log["time"].dt.day == 2
    late = second & (((log["id"] == "a") & (log["time"].dt.hour > 12)) | (log["id"] == "c"))
    for rows in by_day(log[~late]):
        append(read(rows), store)
    append(read(log[second & (log["id"] == "c")]), store)
    append(read(log[second & (log["id"] == "a")]), store, replace=True)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), read(log))
    with pytest.warns(dw.DataWarning, match=r"fewer readings.*id=a, time=2024-03-02.* 6 .* for 16"):
        append(read(log[late & (log["id"] == "a")]), store, replace=True)


def test_a_long_table_may_lack_a_variable_and_then_leaves_its_cells(store):
    first, second = map(melted, by_day(fleet(2)))
    options = {"variables": None, "name_column": "variable", "value_column": "value"}
    append(read(first, **options), store)
    winds, temperatures = (second[second["variable"] == name] for name in ("wd", "temp"))
    with pytest.warns(dw.DataWarning, match="no readings of 'temp'"):
        append(read(winds, **options), store)
    xr.testing.assert_equal(
        in_order(dw.open_quantiles(store)), read(pd.concat([first, winds]), **options)
    )
    with pytest.warns(dw.DataWarning, match="no readings of 'wd'"):
        append(read(temperatures, **options), store, replace=True)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), read(fleet(2)))


def test_a_file_that_continues_a_store_may_lack_a_column(store, tmp_path):
    first, second = by_day(fleet(2))
    append(read(first), store)
    for name, other in (("temp", "wd"), ("wd", "temp")):
        second.drop(columns=name).to_csv(tmp_path / "day.csv", index=False)
        q = read(tmp_path / "day.csv", after=store)
        assert q.sel(variable=name).isnull().all() and q.sel(variable=other).notnull().all()
        with pytest.warns(dw.DataWarning, match=f"no readings of '{name}'"):
            append(q, store, replace=True)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), read(fleet(2)))
    with pytest.raises(dw.InputError, match="the new data has 'tmp'"):
        append(read(second, variables=["tmp", "wd"], after=store), store)


@pytest.mark.slow
def test_lazy_days_are_appended_and_replaced_on_a_cluster(store, client, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 2000)
    log = fleet(12)
    append(read(log[log["time"] < "2024-03-04"].assign(temp=0.0)), store)
    append(read(dd.from_pandas(log, 3, sort=False)), store, replace=True)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), read(log))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "12h"}, "windows are 1D in UTC .* are 12h"),
        ({"timezone": "Asia/Tokyo"}, "are 1D in Asia/Tokyo"),
        ({"closed": "right"}, "closed right"),
        ({"units": {"temp": "K"}}, "units of 'temp' are degC, but those of the new data are K"),
        ({"difference": "temp"}, "'plain readings', but that of the new data is 'difference per"),
        ({"levels": 4}, "levels"),
    ],
)
def test_other_options_are_refused_with_the_cause(store, options, cause):
    days = by_day(fleet(3))
    append(read(days[0]), store)
    append(read(days[1], window="24h", timezone="UTC", units={"temp": "degC"}), store)
    with pytest.raises(dw.InputError, match=cause):
        append(read(days[2], **options), store)


@pytest.mark.parametrize("until", ["2024-03-03", "2024-03-03T23:59", "2024-03-02T15:00Z"])
def test_until_leaves_out_windows_that_have_not_ended_on_their_own_clock(store, until):
    log, options = fleet(4), {"timezone": "Asia/Tokyo"}
    expected = read(log[log["time"] < "2024-03-02T15:00"], **options)
    xr.testing.assert_equal(read(log, until=until, **options), expected)
    dw.write_quantiles(read(log, **options), store, append=True, until=until)
    xr.testing.assert_equal(dw.open_quantiles(store), expected)
    grid = log.set_index(["id", "time"])[["temp", "wd"]].to_xarray()
    found = dw.from_samples(grid, window="1D", levels=DAILY["levels"], until=until, **options)
    xr.testing.assert_equal(in_order(found), expected)
    with pytest.raises(dw.InputError, match="No window of 1D is complete by 2024-03-01 23:00"):
        read(log, until="2024-03-01T23:00")


def test_ids_may_be_numbers_on_one_day_and_text_on_the_next(store):
    days = by_day(fleet(3, (7, 8, 9)))
    append(read(days[0]), store)
    append(read(days[1].astype({"id": str})), store)
    assert dw.open_quantiles(store)["id"].values.tolist() == [7, 8, 9] * 2
    with pytest.raises(dw.InputError, match="'id' is of type int64 in the store.*'007'"):
        append(read(days[2].assign(id="00" + days[2]["id"].astype(str))), store)


def test_the_days_of_a_model_calendar_are_appended(store):
    times = xr.date_range("2001-02-29", periods=12, freq="6h", calendar="360_day", use_cftime=True)
    data = xr.DataArray(np.arange(24.0).reshape(2, 12) ** 2, {"time": times}, ("id", "time"))
    options = {"window": "12h", "difference": True}
    for start in (0, 2, 8):
        day = data[:, start : {0: 2, 2: 8, 8: 12}[start]]
        append(dw.from_samples(day, after=store, **options), store)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), dw.from_samples(data, **options))


def test_a_small_store_of_format_1_gets_chunks_with_room_and_keeps_its_windows(tmp_path):
    with zipfile.ZipFile(FIXTURES / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    store = tmp_path / "quantiles.zarr"
    old = dw.open_quantiles(store).compute()
    new = old.assign_coords(day=old["day"] + np.timedelta64(1000, "D"))
    new["day"].attrs["window"] = "1W"
    with pytest.raises(dw.InputError, match="its times do not fit the windows"):
        dw.write_quantiles(new, store, append=True)
    new["day"].attrs["window"] = "1D"
    dw.write_quantiles(new, store, append=True)
    xr.testing.assert_equal(dw.open_quantiles(store), xr.concat([old, new], "object"))
    assert dw.open_quantiles(store)["day"].attrs["window"] == "1D"
    assert len([name for name in files_in(store) if name.startswith("quantiles/c/")]) == 1


def test_a_reader_of_a_store_that_was_written_at_once_keeps_its_version(store):
    first, second = map(read, by_day(fleet(2)))
    dw.write_quantiles(first, store)
    opened = dw.open_quantiles(store)
    dw.write_quantiles(second, store, append=True)
    xr.testing.assert_equal(opened, first)
