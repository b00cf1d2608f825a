"""Cycles, directions and differences, from tables and from arrays, against plain pandas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.ingest import limits
from tests.ingest.fleets import DAILY, LEVELS, by_day, fleet, in_order, naive

FORMS = ["wide", "long", "files", "grid", "chunked grid", "ragged"]


@pytest.fixture(params=FORMS)
def read(request, tmp_path, monkeypatch):
    """Reads a log in one of the forms that users have it in. The lazy ones are cut up finely."""

    def read_as(log, variables, **options):
        form, options = request.param, {"levels": LEVELS} | options
        if form in ("files", "chunked grid"):
            monkeypatch.setattr(limits, "CHUNK_BYTES", 4000)
        if form == "wide":
            return dw.from_table(log, "id", variables, time="time", **options)
        if form == "long":
            rows, names = log.melt(["id", "time"], variables), ("variable", "value")
            options |= dict(zip(("name_column", "value_column"), names, strict=True))
            return dw.from_table(rows, "id", variables, time="time", **options)
        if form == "files":
            for at in range(2):
                log[at::2].to_csv(tmp_path / f"{at}.csv", index=False)
            return dw.from_table(
                tmp_path / "*.csv", "id", variables, time="time", **options
            ).compute()
        if form == "ragged":
            rows = xr.Dataset({name: ("row", log[name].to_numpy()) for name in log})
            return dw.from_samples(rows, object="id", variables=variables, **options)
        grid = log.set_index(["time", "id"])[variables].to_xarray()
        grid = grid.isel(time=np.random.default_rng(0).permutation(grid.sizes["time"]))
        grid = grid if form == "grid" else grid.sortby("time").chunk(time=11)
        return in_order(dw.from_samples(grid, **options))

    return read_as


def rises(log, step="3h"):
    """Each meter's rise for one step, with none across a fall or a day without readings."""
    log = log.dropna().sort_values(["id", "time"])
    earlier = log.groupby("id")[["time", "kwh"]].shift()
    rise = (log["kwh"] - earlier["kwh"]) * pd.Timedelta(step).total_seconds()
    rise /= (log["time"] - earlier["time"]).dt.total_seconds()
    near = log["time"].dt.floor("D") - earlier["time"].dt.floor("D") <= pd.Timedelta("1D")
    return log.assign(kwh=rise.where((rise >= 0) & near))


def troubled_meters():
    log = fleet(7)
    a, b, c = (log["id"] == name for name in "abc")
    log.loc[a & (log["time"] >= "2024-03-03"), "kwh"] -= 1000  # A reset at midnight.
    log.loc[b, "kwh"] = (log.loc[b, "kwh"] + 98_900) % 100_000  # A roll-over.
    silent = c & (log["time"].dt.day == 4)
    return log[~silent & (np.random.default_rng(1).random(len(log)) > 0.15)]


def test_differences_cross_windows_files_and_chunks_but_not_resets(read):
    log = troubled_meters()
    q = read(log, ["temp", "kwh"], window="1D", difference="kwh")
    q = q[q["count"].any("variable")]
    np.testing.assert_allclose(q.sel(variable="kwh"), naive(rises(log), "kwh"))
    np.testing.assert_allclose(q.sel(variable="temp"), naive(log, "temp"))
    assert q["derived"].values.tolist() == ["", "difference per 3h"]
    assert q.sel(variable="kwh").min() >= 1 and q.sel(variable="kwh").max() <= 8


def test_daily_runs_of_differences_equal_one_run(read, tmp_path):
    log, store = troubled_meters(), tmp_path / "days.zarr"
    log = log[log["time"] < "2024-03-06"].copy()
    last = log[(log["id"] == "a") & (log["time"].dt.day == 1)]["time"].idxmax()
    log.loc[last, "kwh"] = 0  # The meter drops out just before midnight.
    options = {"window": "1D", "difference": "kwh", "cycle": "12h"}
    for rows in by_day(log):
        dw.write_quantiles(read(rows, ["kwh"], after=store, **options), store, append=True)
    whole = read(log, ["kwh"], **options)
    xr.testing.assert_equal(
        in_order(dw.open_quantiles(store)), whole[whole["count"].any("variable")]
    )
    assert whole.max() <= 8


def test_a_run_that_was_not_told_of_the_store_warns(tmp_path):
    first, second = (
        dw.from_table(rows, "id", "kwh", difference=True, **DAILY) for rows in by_day(fleet(2))
    )
    dw.write_quantiles(first, tmp_path / "days.zarr", append=True)
    with pytest.warns(dw.DataWarning, match="after=STORE"):
        dw.write_quantiles(second, tmp_path / "days.zarr", append=True)


def test_daily_files_may_each_hold_both_midnights(tmp_path):
    log, store = fleet(4), tmp_path / "days.zarr"
    options = {"difference": "kwh", "closed": "right", **DAILY}
    for day in (1, 2, 3):
        rows = log[log["time"].between(f"2024-03-0{day}", f"2024-03-0{day + 1}")]
        q = dw.from_table(rows, "id", "kwh", after=store, **options)
        dw.write_quantiles(q, store, append=True, replace=day == 3)
    whole = dw.from_table(log[log["time"] <= "2024-03-04"], "id", "kwh", **options)
    xr.testing.assert_equal(in_order(dw.open_quantiles(store)), whole)


def test_every_total_is_used_or_counted_with_its_reason():
    hours = [0, 1, 1, 2, 3, 4, 6, 7, 8]
    totals = [50, 52, 52, 0, 56, 58, 62, 1, 3]
    log = pd.DataFrame({"id": 1, "time": pd.to_datetime(hours, unit="h"), "kwh": totals})
    q = dw.from_table(log, "id", "kwh", time="time", difference="kwh", duplicates="keep", per="1D")
    assert (q == 48).all() and q["count"].item() == q.attrs["ingest"]["readings"] == 4
    assert q.attrs["ingest"]["skipped"] == {
        "totals that come back from a single low reading": 1,
        "totals that fall, as at a reset": 2,
        "totals that repeat a time": 1,
        "totals with no earlier one to subtract": 1,
    }


def test_meters_with_other_steps_and_unsteady_clocks_are_comparable():
    seconds = np.r_[np.arange(200) * 900, np.arange(50) * 3600]
    seconds = seconds + np.random.default_rng(0).uniform(-5, 5, 250).round(3)
    log = pd.DataFrame({"id": [1] * 200 + [2] * 50, "time": pd.to_datetime(seconds, unit="s")})
    q = dw.from_table(log.assign(kwh=seconds / 300), "id", "kwh", time="time", difference="kwh")
    np.testing.assert_allclose(q, 3, rtol=1e-7)


def test_an_array_without_times_is_differenced_in_its_order():
    totals = np.random.default_rng(0).random((3, 20)).cumsum(axis=1)
    q = dw.from_samples(xr.DataArray(totals, dims=("id", "time")), difference=True, levels=LEVELS)
    np.testing.assert_allclose(q[:, 0], np.quantile(np.diff(totals), LEVELS, axis=1).T)


@pytest.mark.slow
def test_all_three_run_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 8000)
    log = troubled_meters()
    options = {"difference": "kwh", "circular": "wd", "cycle": "day-night", **DAILY}
    lazy = dw.from_table(dd.from_pandas(log, 3, sort=False), "id", ["kwh", "wd"], **options)
    xr.testing.assert_identical(lazy.compute(), dw.from_table(log, "id", ["kwh", "wd"], **options))


def test_directions_become_sines_and_cosines_in_each_part(read):
    log = fleet(3)
    cycle = {"night": "22-6", "day": range(9, 18)}
    q = read(log, ["wd", "temp"], circular="wd", cycle=cycle, timezone="Asia/Tokyo")
    hour, angle = (log["time"].dt.hour + 9) % 24, np.radians(log["wd"])
    log = log.assign(wd_sin=np.sin(angle), wd_cos=np.cos(angle))
    parts = {"night": (hour >= 22) | (hour < 6), "day": (hour >= 9) & (hour < 18)}
    expected = {
        f"{name}_{part}": naive(log[inside], name, ["id"])
        for name in ("wd_sin", "wd_cos", "temp")
        for part, inside in parts.items()
    }
    assert q["variable"].values.tolist() == list(expected)
    np.testing.assert_allclose(q, np.stack(list(expected.values()), axis=1), atol=1e-12)
    assert q["derived"].values[0] == "sin of a direction; 22:00-06:00"


@pytest.mark.parametrize(
    ("cycle", "names", "part_of"),
    [
        ("hour", ["00h", "23h"], lambda t: t.hour),
        ("6h", ["00h", "18h"], lambda t: t.hour // 6),
        ("day of week", ["Mon", "Sun"], lambda t: t.day_of_week),
        ("month", ["Jan", "Dec"], lambda t: t.month - 1),
        ("season", ["DJF", "SON"], lambda t: t.month % 12 // 3),
        ("work=Mon-Thu,Fri,rest=Sat-Sun", ["work", "rest"], lambda t: t.day_of_week > 4),
    ],
)
def test_cycles_pool_as_pandas_groups(cycle, names, part_of):
    log = fleet(370, ("a",), "7h")
    q = dw.from_table(log, "id", "temp", time="time", cycle=cycle, levels=LEVELS)
    np.testing.assert_allclose(q[0], naive(log.assign(k=part_of(log["time"].dt)), "temp", ["k"]))
    assert q["variable"].values[[0, -1]].tolist() == [f"temp_{name}" for name in names]
    one = dw.from_table(log[:1], "id", "temp", time="time", cycle=cycle)
    assert one["variable"].equals(q["variable"]) and one["count"].sum() == 1


def test_north_is_the_same_in_every_spelling():
    def quantiles(values, **options):
        log = pd.DataFrame({"id": 1, "wd": values})
        return dw.from_table(log, "id", "wd", levels=LEVELS, **{"circular": "wd"} | options)

    degrees = quantiles([337.5, 360, 22.5, np.nan])
    assert np.ptp(degrees.sel(variable="wd_cos").values) < 0.1
    for other in (
        quantiles(["NNW", "n", "22.5", "NA"]),
        quantiles([-1.5, 0, 1.5], circular={"wd": 24}),
        quantiles(np.radians([-22.5, 0, 22.5]), units={"wd": "rad"}),
    ):
        np.testing.assert_allclose(other, degrees, atol=1e-12)
        assert other.attrs["ingest"]["readings"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycle": "5h"}, "does not understand '5h'"),
        ({"cycle": "a=1-5,b=4-9"}, "'a' and 'b' .* overlap"),
        ({"cycle": "a=1-5,b=Mon"}, "mixes parts of a day and of a week"),
        ({"cycle": "hour", "time": None, "window": None}, "need the time of each reading"),
        ({"circular": "wind"}, "names 'wind', which is not among"),
        ({"circular": "wd=0"}, "positive number"),
        ({"circular": "wd", "difference": "w*"}, "as a total and as a direction"),
        ({"per": "1h"}, "Give --difference"),
        ({"difference": "kwh", "per": "often"}, "does not understand 'often'"),
        ({"until": "03/04/2024"}, "does not understand '03/04/2024'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dw.InputError, match=message):
        dw.from_table(fleet(1), "id", ["wd", "kwh"], **DAILY | options)


def test_a_model_refuses_steps_of_another_length():
    times = pd.date_range("2024-03-01", periods=96, freq="h")
    log = pd.DataFrame({"meter": "A", "time": times, "kWh": np.arange(96.0) ** 2})
    hourly, daily = (
        dw.from_table(log, "meter", "kWh", time="time", window="1D", difference="kWh", per=per)
        for per in ("1h", "1D")
    )
    with pytest.raises(dw.InputError, match="'kWh' is .*1h.* in the model"):
        dw.WassersteinFCM(2, random_state=0).fit(hourly).predict(daily)
