"""The command that ``daskwfcm info`` proposes answers the question that a file is there for."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from daskwfcm.ingest import limits
from tests.cli.test_ingest import run

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2023-05-13", periods=24 * 10, freq="h")
LATER = TIMES + pd.Timedelta("1h")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(size=TIMES.size):
    return RNG.gamma(2, size=size).round(2)


def proposed(source, name="a.csv"):
    """The facts, with each proposed flag among them."""
    if isinstance(source, pd.DataFrame):
        write = {"csv": source.to_csv, "xlsx": source.to_excel, "parquet": source.to_parquet}
        write[name.split(".")[1]](name, index=False)
    facts = json.loads(run("info --json", name))
    words = [word for word in shlex.split(facts["command"])[3:] if word != "--no-header"]
    return facts | dict(zip(words[::2], words[1::2], strict=True))


def fleet(count=25):
    ids = RNG.integers(10**6, 10**7, count)
    log = pd.MultiIndex.from_product([ids, TIMES], names=["point", "time"]).to_frame(False)
    return log.assign(kWh=noise(len(log)))


@pytest.mark.parametrize("order", ["point", "time", "kWh"])
def test_numbers_that_label_meters_are_objects_under_any_name(order):
    facts = proposed(fleet().sort_values(order, kind="stable"))
    assert (facts["--object"], facts["--variables"], facts["objects"]) == ("point", "kWh", 25)


def test_a_sample_is_called_one_and_still_shows_the_meters(monkeypatch):
    monkeypatch.setattr(limits, "PREVIEW_ROWS", 100)
    facts = proposed(fleet(), "a.parquet")
    assert facts["--object"] == "point"
    assert "sample" in facts["judged_by"]


def test_ids_codes_flags_and_the_calendar_are_no_readings():
    log = fleet(5)
    size, time = len(log), log["time"].dt
    log = log.assign(
        id=RNG.permutation(size), Year=time.year, hod=time.hour, DOY=time.day_of_year,
        kWh_Q=RNG.integers(0, 3, size), WeatherCode=RNG.integers(0, 60, size),
        capacity=log["point"] % 97 / 10, air_quality=RNG.integers(0, 300, size),
    )  # fmt: skip
    facts = proposed(log)
    assert (facts["--object"], facts["--variables"]) == ("point", "kWh,air_quality")
    assert any("Are these readings: 'capacity'?" in note for note in facts["notes"])


def test_totals_and_directions_are_noticed():
    columns = {"time": TIMES, "drawn": noise().cumsum(), "direct sun": 50 * noise()}
    columns |= {"today": noise().reshape(10, 24).cumsum(axis=1).ravel()}
    log = pd.DataFrame(columns | {"WindDir": RNG.integers(0, 360, len(TIMES))})
    for facts in (proposed(log), proposed(log[::-1])):
        assert (facts["--difference"], facts["--circular"]) == ("drawn,today", "WindDir")
    facts = proposed(log.melt("time", var_name="parameter"))
    assert (facts["--difference"], facts["--circular"]) == ("drawn,today", "WindDir")
    log.set_index("time").to_xarray().to_netcdf("a.nc")
    facts = proposed(None, "a.nc")
    assert (facts["--difference"], facts["--circular"]) == ("drawn,today", "WindDir")


def dates_and_clocks(*names):
    sides = {"from": TIMES, "to": LATER}
    forms = {"day": "%d-%m-%Y", "clock": "%H:%M"}
    return {n: sides[n.split()[0]].strftime(forms[n.split()[1]]) for n in names}


@pytest.mark.parametrize(
    "times",
    [
        {"time": LATER},
        {"when": TIMES.strftime("%d %m %Y %H:%M")},
        {"when": TIMES.strftime("%A, %d %B %Y %I:%M %p")},
        {"period": [f"{a} to {b}" for a, b in zip(TIMES, LATER, strict=True)]},
        {"date": TIMES.date, "hour": TIMES.strftime("%H:00-%H:59")},
        {"date": TIMES.floor("D").strftime("%Y-%m-%d %H:%M:%S"), "clock": TIMES.time},
        {"date": (45059 + np.arange(len(TIMES)) / 24).round(5)},
        {"end": LATER, "start": TIMES},
        dates_and_clocks("from day", "from clock", "to day", "to clock"),
        dates_and_clocks("to day", "from day", "to clock", "from clock"),
        dates_and_clocks("from day", "to clock", "from clock"),
    ],
)
def test_each_way_of_writing_times_gives_whole_days(times):
    facts = proposed(pd.DataFrame({**times, "kW": noise()}))
    assert (facts["objects"], facts["--variables"], facts["needs"]) == (10, "kW", [])


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
@pytest.mark.parametrize("form", ["{:02}:00", "H{}", "{}"])
def test_a_row_for_each_day_is_pooled(form, name):
    log = pd.DataFrame({"meter": np.repeat([11, 12], 10), "date": np.tile(TIMES[::24], 2)})
    for hour in range(1, 25):
        log[form.format(hour)], log[f"flag {hour}"] = noise(20), RNG.choice(["A", "E"], 20)
    facts = proposed(log, name)
    assert (facts["layout"], facts["objects"]) == ("a column for each time of day", 20)


def test_profiles_are_objects_and_unexplained_repeats_bring_a_question():
    depth = np.sort(RNG.uniform(0, 900, (12, 40))).round(1)
    log = pd.DataFrame({"time": np.repeat(TIMES[:12], 40), "temp": noise(480)})
    facts = proposed(log.assign(depth=depth.ravel()))
    assert (facts["objects"], facts["--variables"]) == (12, "temp")
    assert "Which column tells them apart?" in proposed(log)["needs"][0]
    casts = {"PRES": (("cast", "n_levels"), depth), "TEMP": (("cast", "n_levels"), 25 - depth / 50)}
    xr.Dataset(casts, {"time": ("cast", TIMES[:12])}).to_netcdf("a.nc")
    facts = proposed(None, "a.nc")
    assert (facts["objects"], facts["--variables"]) == (12, "TEMP")


@pytest.mark.parametrize(
    ("days", "depths", "keys"), [(30, 48, "station,date"), (200, 4, "station,depth")]
)
def test_casts_are_profiles_but_a_mooring_has_a_sensor_at_each_depth(days, depths, keys):
    axes = {"station": ["a"], "date": pd.date_range("2024", periods=days), "depth": range(depths)}
    log = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(False)
    found = proposed(log.assign(temp=noise(len(log))))
    assert (found["--object"], found["--variables"]) == (keys, "temp")


def test_angles_are_directions_and_other_full_circles_bring_a_question():
    log = fleet(3)
    log = log.assign(**{name: RNG.uniform(0, 360, len(log)) for name in ("yaw", "Wa")})
    found = proposed(log.assign(**{"pitch angle": RNG.uniform(0, 90, len(log))}))
    assert found["--circular"] == "yaw"
    assert "Are these directions: 'Wa'?" in found["notes"][0]


def test_a_total_with_a_few_dips_is_still_one():
    log = fleet(3).assign(total=lambda log: 1e4 + log.groupby("point")["kWh"].cumsum())
    log.loc[::30, "total"] -= 100
    assert proposed(log)["--difference"] == "total"


@pytest.mark.parametrize("clock", ["period", "hours"])
def test_dates_with_numbered_periods_or_whole_hours_give_days(clock):
    own = {"period": TIMES.hour + 1, "hours": [f"{h:02} - {h + 1:02}" for h in TIMES.hour]}
    log = pd.DataFrame({"meter": "a", "date": TIMES.date, clock: own[clock], "kWh": noise()})
    found = proposed(log)
    assert (found["--variables"], found["--window"], found["objects"]) == ("kWh", "1D", 10)


def test_without_times_blocks_of_a_number_are_objects_and_single_rows_bring_a_question():
    assert proposed(pd.DataFrame({"unit": np.arange(240) // 40, "x": noise()}))["objects"] == 6
    table = pd.DataFrame({"country": list("abcdef"), "x": noise(6), "y": noise(6)})
    assert "Each object has one row" in proposed(table)["needs"][0]


def test_many_columns_that_move_together_are_sensors_and_others_bring_a_question():
    streets = [f"{name} Street" for name in "ABCDEFGH"]
    busy = noise()
    found = proposed(pd.DataFrame({"time": TIMES} | {s: RNG.poisson(50 * busy) for s in streets}))
    assert (found["--object-columns"], found["objects"]) == (",".join(streets), 80)
    found = proposed(pd.DataFrame({"time": TIMES} | {street: noise() for street in streets}))
    assert found["--variables"] == ",".join(streets) and "Is each column" in found["notes"][0]


def test_spare_periods_may_be_empty():
    periods = {f"HE{at}": noise(10) if at < 25 else np.nan for at in range(1, 26)}
    found = proposed(pd.DataFrame({"meter": "a", "date": TIMES.date[::24]} | periods))
    assert found["--time-columns"] == "HE*"


def test_the_table_is_found_below_labels_and_behind_a_cover_sheet():
    rows = [["Printed:", None, "2023-05-02"], [None] * 3, [None, "Place:", "DOCK"], [None] * 3]
    rows += [[None, None, "DUST"], ["Clock", None, "UG/M3"]]
    rows += [[time, None, value] for time, value in zip(TIMES, noise(), strict=True)]
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"name": ["height"], "size": [4]}).to_excel(book, sheet_name="about")
        pd.DataFrame(rows).to_excel(book, sheet_name="data", header=False, index=False)
    facts = proposed(None, "a.xlsx")
    assert (facts["--sheet"], facts["--time"], facts["--variables"]) == ("data", "Clock", "DUST")
