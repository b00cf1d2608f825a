"""Times as floats, as periods and on local clocks, and windows with an origin."""

import datetime
import zoneinfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.data.windows import Window
from daskwfcm.data.zones import Offsets
from daskwfcm.ingest import limits

HOURS = pd.date_range("2024-03-13", periods=72, freq="h")
BY_HOUR = {"cycle": "hour", "levels": [0, 1]}


def counts(q):
    return q["count"].values.ravel().tolist()


def is_in_its_hour(q):
    return (q.values[0] == np.arange(24)[:, None]).all()


@pytest.mark.parametrize("split", [False, True])
def test_times_of_a_workbook_are_those_that_it_shows(split, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "hour", "date", "clock"])
    for row in range(1, 73):
        day, clock = 45292 + row // 24, row % 24 / 24 - 3e-7  # This is 26 ms early.
        book.active.append(["a", row % 24, *([day, max(clock, 0)] if split else [day + clock])])
        book.active.cell(row + 1, 3).number_format = "yyyy-mm-dd hh:mm"
        book.active.cell(row + 1, 4).number_format = "hh:mm"
    book.save(tmp_path / "a.xlsx")
    time = ["date", "clock"] if split else "date"
    assert is_in_its_hour(dw.from_table(tmp_path / "a.xlsx", "id", "hour", time=time, **BY_HOUR))


def test_a_workbook_keeps_times_that_are_finer_than_seconds(tmp_path):
    times = pd.date_range("2024", periods=30, freq="100ms")
    pd.DataFrame({"t": times, "x": 1}).to_excel(tmp_path / "a.xlsx", index=False)
    assert counts(dw.from_table(tmp_path / "a.xlsx", None, "x", time="t", window="1s")) == [10] * 3


@pytest.mark.parametrize("spoil", [np.float32, lambda days: days.round(4), lambda d: d - 1e-9])
def test_counts_of_days_are_rounded_to_their_precision(spoil):
    log = pd.DataFrame({"id": "a", "t": spoil(45292 + np.arange(72) / 24), "hour": HOURS.hour})
    assert is_in_its_hour(
        dw.from_table(log, "id", "hour", time="t", time_format="excel", **BY_HOUR)
    )


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("spoil", [np.float32, np.float64, lambda days: days.round(5)])
def test_netcdf_times_in_floats_fall_in_their_hours(spoil, calendar, tmp_path):
    attrs = {"units": "days since 1900-1-1", "calendar": calendar}
    time = ("time", spoil(45000 + np.arange(72) / 24), attrs)
    xr.Dataset({"h": (("time", "x"), HOURS.hour.values[:, None])}, {"time": time}).to_netcdf(
        tmp_path / "a.nc"
    )
    assert is_in_its_hour(dw.from_samples(tmp_path / "a.nc", **BY_HOUR))
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        assert is_in_its_hour(dw.from_samples(opened, **BY_HOUR))


@pytest.mark.parametrize("closed", [None, "right"])
@pytest.mark.parametrize(
    "form",
    [
        "{a:%Y-%m-%d} {a.hour}:00-{a.hour}:59",
        "{a:%Y-%m-%d %H:%M}-{b:%H:%M}",
        "{a:%Y-%m-%d %H:%M:%S}-{b:%H:%M:%S}",
        "{a:%d.%m.%Y %H.%M}-{b:%H.%M}",
        "{a:%d/%m/%Y %H:%M} - {b:%H:%M}",
        "{a:%Y-%m-%d %H:%M}–{b:%H:%M}",
        "{a:%m/%d/%Y %I:%M %p} to {b:%I:%M %p}",
        "{a:%Y-%m-%dT%H:%M}-{a:%H}:59",
        "{a:%Y-%m-%d %H}-{b:%H}",
        "{a:%d.%m.%Y %H} - {b:%H}",
        "{a} to {b}",
        "{a:%Y-%m-%dT%H:%MZ} to {b:%Y-%m-%dT%H:%MZ}",
        "{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M} (CET)",
        "{a:%d %b %Y %H:%M} until {b:%d %b %Y %H:%M}",
        "[{a}, {b})",
    ],
)
def test_a_period_counts_for_its_start(form, closed):
    texts = [form.format(a=a, b=a + pd.Timedelta("1h")) for a in HOURS]
    log = pd.DataFrame({"id": "a", "t": texts, "hour": HOURS.hour})
    assert is_in_its_hour(dw.from_table(log, "id", "hour", time="t", closed=closed, **BY_HOUR))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M-05:00", "%Y-%m-%d %H-05"])
def test_a_short_iso_time_keeps_its_offset(form):
    log = pd.DataFrame({"id": "a", "t": HOURS.strftime(form), "hour": (HOURS.hour + 5) % 24})
    assert is_in_its_hour(dw.from_table(log, "id", "hour", time="t", timezone="UTC", **BY_HOUR))


def test_an_offset_is_no_period_and_a_doubt_is_refused():
    log = pd.DataFrame({"id": "a", "t": HOURS.strftime("%Y-%m-%d %H:%M-05:00")})
    log["hour"] = (HOURS.hour + 5) % 24
    assert is_in_its_hour(dw.from_table(log, "id", "hour", time="t", timezone="UTC", **BY_HOUR))
    with pytest.raises(dw.InputError, match="offset from UTC, or be a period"):
        dw.from_table(log[4::24], "id", "hour", time="t", timezone="UTC", **BY_HOUR)


@pytest.mark.parametrize("step", ["h", "D", "W", "M", "Q", "Y"])
def test_pandas_periods_are_times_in_frames_files_and_arrays(step, tmp_path):
    periods = pd.period_range("2024-01-01", periods=3, freq=step)
    log = pd.DataFrame({"t": periods, "x": 1.0})
    log.to_parquet(tmp_path / "a.parquet")
    for source in (log, tmp_path / "a.parquet"):
        q = dw.from_table(source, None, "x", time="t", window="1h")
        assert (q["t"].values == periods.start_time).all()
    q = dw.from_samples(xr.DataArray(np.ones(3), {"time": periods}), window="1h")
    assert (q["time"].values == periods.start_time).all()


@pytest.mark.parametrize("clock", [HOURS.hour, HOURS.strftime("%H:%M")])
def test_a_time_that_has_a_clock_takes_no_other(clock):
    log = pd.DataFrame({"t": HOURS, "clock": clock, "x": 1.0})
    with pytest.raises(dw.InputError, match="clock time of its own"):
        dw.from_table(log, None, "x", time=["t", "clock"], window="1D")


def local_meters(zone, step="15min"):
    true = pd.date_range("2023-03-05", "2023-11-10", freq=step, tz=zone, inclusive="left")
    one = pd.DataFrame({"time": true.tz_localize(None), "total": np.arange(len(true), dtype=float)})
    return pd.concat([one.assign(meter=name) for name in "ab"]), true


@pytest.mark.parametrize("zone", ["Europe/Vienna", "America/Chicago", "Australia/Lord_Howe"])
def test_rises_and_repeats_are_right_on_a_local_clock(zone, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 2**19)
    log, true = local_meters(zone, "30min")
    log.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet")
    options = {"time": "time", "window": "1D", "timezone": zone, "clock": "local", "levels": [0, 1]}
    q = dw.from_table(tmp_path / "a.parquet", "meter", "total", difference="total", **options)
    assert (q.values == 1).all()
    in_day = pd.Series(true.date).value_counts(sort=False).tolist()
    assert counts(dw.from_table(log, "meter", "total", **options)) == in_day * 2
    twice = dw.from_table(pd.concat([log, log]), "meter", "total", duplicates="drop", **options)
    assert counts(twice) == in_day * 2
    grid = log[: len(true)].set_index("time")["total"].to_xarray()
    del options["time"]
    assert (dw.from_samples(grid, difference=True, **options).values == 1).all()


def test_a_local_clock_is_noticed_and_utc_is_left_in_peace():
    log, _ = local_meters("Europe/Vienna", "h")
    options = {"time": "time", "window": "1D", "difference": "total", "levels": [0, 1]}
    with pytest.warns(dw.DataWarning, match="skip the hour from 2023-03-26 02:00.*that clock"):
        q = dw.from_table(log, "meter", "total", timezone="Europe/Vienna", **options)
    assert (q.values == 1).all()
    with pytest.warns(dw.DataWarning, match="--clock local"):
        dw.from_table(log, "meter", "total", duplicates="keep", **options)
    utc, _ = local_meters("UTC", "h")
    assert (dw.from_table(utc, "meter", "total", timezone="Europe/Vienna", **options) == 1).all()


@pytest.mark.parametrize("zone", ["Europe/Rome", "America/Sao_Paulo", "Asia/Kolkata"])
def test_wall_clocks_agree_with_zoneinfo_in_any_year(zone):
    seconds = np.r_[np.random.default_rng(0).integers(-(10**8), 3 * 10**9, 200), 253_370_000_000]
    times = seconds.astype("M8[s]")
    own = zoneinfo.ZoneInfo(zone)
    wanted = [datetime.datetime.fromtimestamp(s, own).replace(tzinfo=None) for s in seconds]
    assert Offsets.around(zone, times).to_wall(times).tolist() == wanted


def test_a_fixed_offset_can_be_stored_and_used_with_until(tmp_path):
    log = pd.DataFrame({"t": pd.to_datetime(["2024-07-01T01:00+02:00"]), "x": 1.0})
    dw.write_quantiles(
        dw.from_table(log, None, "x", time="t", window="1D"), tmp_path / "q", until="now"
    )
    assert dw.open_quantiles(tmp_path / "q")["t"].values == np.datetime64("2024-07-01")


@pytest.mark.parametrize(
    ("window", "origin", "starts"),
    [
        ("1D", "06:00", pd.date_range("1959-12-31 06:00", "2022", freq="D")),
        ("1W", "6:00", pd.date_range("1959-12-28 06:00", "2022", freq="7D")),
        ("1W", "2024-01-03", pd.date_range("1959-12-30", "2022", freq="7D")),
        ("10D", datetime.date(1960, 1, 1), pd.date_range("1960", "2022", freq="10D")),
        ("YS", "Oct", pd.date_range("1959-10-01", "2022", freq="YS-OCT")),
        ("YS", "10-01 09:00", pd.date_range("1959-10-01 09:00", "2023", freq="YS-OCT")),
        ("30YS", 1961, pd.to_datetime(["1931", "1961", "1991", "2021"])),
        ("MS", "2024-01-15", pd.date_range("1959-12", "2022", freq="MS") + pd.Timedelta(days=14)),
    ],
)
def test_windows_start_at_their_origin(window, origin, starts):
    seconds = np.random.default_rng(0).choice(62 * 365 * 86400, 500, replace=False)
    times = pd.Timestamp("1960") + pd.to_timedelta(np.sort(seconds), "s")
    wanted, sizes = np.unique(starts[starts.searchsorted(times, "right") - 1], return_counts=True)
    log, options = pd.DataFrame({"time": times, "x": 1.0}), {"window": window, "origin": origin}
    for q in (
        dw.from_table(log, None, "x", time="time", **options),
        dw.from_samples(log.set_index("time").to_xarray(), **options),
    ):
        assert (q["time"].values == wanted).all()
        assert counts(q) == sizes.tolist()
    parsed = Window.parse(window, origin)
    assert Window.parse(str(parsed)) == parsed


def test_a_store_keeps_its_origin(tmp_path):
    log, options = pd.DataFrame({"t": HOURS, "x": 1.0}), {"time": "t", "window": "1D"}
    dw.write_quantiles(
        dw.from_table(log[:30], None, "x", origin="06:00", **options), tmp_path / "q"
    )
    with pytest.raises((dw.InputError, dw.StoreError), match="1D from 06:00"):
        dw.write_quantiles(
            dw.from_table(log[48:], None, "x", **options), tmp_path / "q", append=True
        )


@pytest.mark.parametrize("origin", ["dawn", "25:00", "2024-01-31", "2024-13-01", "06:00+01:00"])
def test_an_origin_that_cannot_hold_is_refused(origin):
    with pytest.raises(dw.InputError, match="origin"):
        Window.parse("MS", origin)


def test_summer_time_holds_after_2037_and_the_year_9999_is_read():
    times = pd.date_range("2050-07-01", periods=24, freq="h").strftime("%Y-%m-%dT%H:%M:%S")
    log = pd.DataFrame({"t": [*times, "9999-12-31T23:59:59"], "x": 1.0})
    q = dw.from_table(log, None, "x", time="t", window="1D", timezone="Europe/Rome")
    assert counts(q) == [22, 2, 1]


def test_a_fixed_offset_can_be_cut_by_until():
    log = pd.DataFrame({"t": pd.to_datetime(["2024-07-01T01:00+02:00"]), "x": 1.0})
    assert counts(dw.from_table(log, None, "x", time="t", window="1D", until="now")) == [1]
