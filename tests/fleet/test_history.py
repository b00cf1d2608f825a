"""changes, transitions and drift, against planted fleets and naive counts."""

from collections import Counter
from itertools import groupby, pairwise, product

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.fleet.sequences import CHANGE, _Change, _Sensor
from daskwfcm.fleet.steps import Patience, Step, cheapest_paths

from .. import fleets
from ..fleets import START, as_objects, planted, readings, steady
from . import invented

DAY = pd.Timedelta(days=1)


def days(*offsets):
    return [START + offset * DAY for offset in offsets]


def grid_of(kinds, seed=0, **how):
    return readings(kinds, np.random.default_rng(seed), **how)


def fit(q=None, n_clusters=3, **options):
    """A model whose clusters are numbered as the kinds are, unless it is fitted to ``q``."""
    if q is None:
        q = as_objects(grid_of(steady(30, 20), 99))
        options["init"] = q.values[[0, 20, 40]]
    options = {"weighting": "none", "random_state": 0, **options}
    return dw.WassersteinFCM(n_clusters, **options).fit(q)


@pytest.fixture(scope="module")
def model():
    return fit(missing="partial", noise="auto")


@pytest.fixture(scope="module")
def grid():
    """Station 3 goes from kind 0 to 1 on day 20, and station 7 from 1 to 2 on day 12."""
    kinds = steady(12, 40)
    kinds[3, 20:], kinds[7, 12:] = 1, 2
    return grid_of(kinds)


def facts(table, columns=("station", "time", "from", "to")):
    return list(table[list(columns)].itertuples(index=False, name=None))


EXPECTED = [("s007", START + 12 * DAY, 1, 2), ("s003", START + 20 * DAY, 0, 1)]


@pytest.mark.parametrize(
    ("seed", "options"),
    [(0, {}), (1, {"weighting": "cluster-joint", "m": 1.05}), (2, {"compress": True, "m": 2})],
)
def test_five_planted_changes_are_found_on_their_days_and_no_other(seed, options):
    q, truth = planted(seed)
    found = dw.changes(fit(q, **options), q)
    assert sorted(facts(found, ["station", "time"])) == sorted(truth.items())
    assert not found["fleet_wide"].any() and (found["confidence"] > 0.99).all()


def test_overlapping_clusters_with_gaps_and_odd_days():
    hits = rows = 0
    for seed in range(3):
        q, truth = planted(seed, apart=3, gaps=0.1, odd=0.03)
        found = facts(dw.changes(fit(q), q), ["station", "time"])
        hits += sum(name in truth and abs(day - truth[name]) <= 3 * DAY for name, day in found)
        rows += len(found)
    assert hits >= 0.85 * rows and hits >= 13


def test_causes_and_stays(model, grid):
    found = dw.changes(model, grid)
    assert facts(found) == EXPECTED
    assert facts(found, ["variable", "component", "windows"]) == [
        ("heat", "shape", 28),
        ("load", "location", 20),
    ]


def test_odd_days_and_wavering_are_no_change_but_a_long_visit_is_two(model):
    kinds = steady(12, 60)
    kinds[0, [0, 17, 30, 31, 58, 59]] = 1
    kinds[1] = np.random.default_rng(0).integers(1, 3, 60)
    kinds[2] = np.arange(60) // 3 % 2
    kinds[3, 20:30] = 2
    kinds[6, -3:] = 1
    q = grid_of(kinds)
    q[9] = (q[9].values + grid_of(steady(2, 60), 1)[1].values) / 2  # on the border
    assert facts(dw.changes(model, q)) == [
        ("s003", *days(20), 0, 2),
        ("s003", *days(30), 2, 0),
        ("s006", *days(57), 0, 1),
    ]
    assert dw.changes(model, q, min_windows=8).empty


def test_a_stuck_sensor_goes_to_noise_or_parts_from_its_cluster(model):
    q = grid_of(steady(12, 40))
    q[3, 25:, 0] = -9999.0
    columns = ("station", "time", "from", "to", "variable", "component")
    assert facts(dw.changes(model, q), columns) == [("s003", *days(25), 0, -1, "load", "location")]
    assert facts(dw.changes(fit(), q), columns) == [("s003", *days(25), 0, 0, "load", "location")]


@pytest.mark.parametrize("how", ["all to one", "in a circle", "one cluster", "staggered", "half"])
def test_a_move_of_the_fleet_is_marked_and_a_lone_one_is_not(model, how):
    kinds, rng = steady(30, 70), np.random.default_rng(0)
    if how in ("staggered", "half"):
        kinds[:] = 0
    for i, row in enumerate(kinds):
        at = 45 + (rng.integers(-6, 7) if how == "staggered" else 0)
        new = {
            "in a circle": (row[0] + 1) % 3,
            "one cluster": max(row[0], 1),
            "half": i * 5 % 9 < 5,
        }
        row[at:] = new.get(how, 1)
    kinds[0, :12] = 2
    found = dw.changes(model, grid_of(kinds))
    moves = zip(*np.nonzero(np.diff(kinds)), strict=True)
    assert sorted(facts(found, ["station", "time"])) == [
        (f"s{i:03}", *days(t + 1)) for i, t in moves
    ]
    assert facts(found[~found["fleet_wide"]]) == [("s000", *days(12), 2, 0)]


def test_a_change_shows_through_weather_that_is_as_large():
    kinds = steady(12, 80)
    kinds[3, 50:] = 1
    q = grid_of(kinds, apart=9, weather=6)
    own = dw.changes(fit(q), q).query("not fleet_wide")
    assert facts(own, ["station", "time", "variable"]) == [("s003", *days(50), "load")]


@pytest.mark.parametrize("stations", [[3], [3, 0], [3, 1, 2]])
@pytest.mark.parametrize("weather", [0, 1.5])
def test_in_a_tiny_fleet_the_sensor_that_moved_is_named(model, stations, weather):
    kinds = steady(4, 40)
    kinds[3, 20:] = 1
    found = dw.changes(model, grid_of(kinds, weather=weather)[stations])
    assert facts(found) == EXPECTED[1:] and not found["fleet_wide"].any()


def test_gaps_missing_cells_and_sensors_that_join_or_leave(model, grid):
    q = grid.copy()
    q[3, 18:23] = q[0, :30] = q[1, 5:] = q[2] = q[:, 33] = np.nan
    q[7, 25:32, 1] = q[4, ::2, 0] = np.nan
    assert facts(dw.changes(model, q)) == [EXPECTED[0], ("s003", *days(23), 0, 1)]
    assert (
        dw.drift(model, q)["objects"].tolist()
        == q.notnull().any(["variable", "quantile"]).sum("station").values.tolist()
    )


FORMS = {
    "lazy grid": lambda g: g.chunk(station=5, time=7),
    "transposed": lambda g: g.transpose("quantile", "time", "variable", "station"),
    "multiindex": lambda g: g.stack(object=["time", "station"]),
    "dataset": lambda g: as_objects(g).to_dataset("variable"),
    "shuffled, lazy": lambda g: as_objects(g, np.random.default_rng(0)).chunk(object=70),
    "other coordinates": lambda g: as_objects(g).assign_coords(
        object=np.arange(480),
        area=("object", np.arange(480.0)),
        batch=("object", np.arange(480) % 40 // 7),
    ),
    "counts": lambda g: as_objects(g).assign_coords(
        count=(("object", "variable"), np.arange(960).reshape(480, 2))
    ),
    "float32": lambda g: g.astype("f4"),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_data_gives_the_same(model, grid, form):
    q = FORMS[form](grid)
    with dask.config.set({"daskwfcm.block-size": "16kB"}):
        assert facts(dw.changes(model, q)) == EXPECTED
        xr.testing.assert_identical(dw.transitions(model, q), dw.transitions(model, grid))
        pd.testing.assert_frame_equal(dw.drift(model, q), dw.drift(model, grid), rtol=1e-4)


def test_a_store_that_is_streamed(model, grid, tmp_path):
    dw.write_quantiles(as_objects(grid), tmp_path / "q.zarr")
    q = dw.open_quantiles(tmp_path / "q.zarr")
    with dask.config.set({"daskwfcm.block-size": "16kB", "daskwfcm.keep-in-memory": False}):
        assert facts(dw.changes(model, q)) == EXPECTED
        np.testing.assert_allclose(dw.drift(model, q)["misfit"], dw.drift(model, grid)["misfit"])


@pytest.mark.slow
def test_a_store_on_a_cluster(model, grid, client, tmp_path):
    dw.write_quantiles(as_objects(grid, np.random.default_rng(0)), tmp_path / "q.zarr")
    q = dw.open_quantiles(tmp_path / "q.zarr")
    with dask.config.set({"daskwfcm.block-size": "24kB"}):
        found = dw.changes(model, q)
    pd.testing.assert_frame_equal(found, dw.changes(model, grid), check_dtype=False)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-20", periods=40, tz="Europe/Rome"),
        np.arange(1980, 2020),
        pd.timedelta_range(0, periods=40, freq="h"),
        xr.date_range("2000", periods=40, calendar="360_day", use_cftime=True),
    ],
    ids=["zone", "numbers", "durations", "calendar"],
)
def test_keys_and_times_keep_their_names_and_types(model, grid, times):
    q = grid.assign_coords(time=times).rename(time="year", station="to")
    found = dw.changes(model, q)
    assert facts(found, ["input_to", "year"]) == [("s007", times[12]), ("s003", times[20])]
    assert dw.drift(model, q)["year"].tolist() == list(times)


def test_several_keys_from_a_table():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024", periods=20 * 24, freq="h")
    log = pd.MultiIndex.from_product([["a", "b"], [1, 2], hours], names=["site", "unit", "at"])
    log = log.to_frame(index=False)
    high = (log["site"] == "b") | ((log["unit"] == 2) & (log["at"] >= "2024-01-09"))
    log = log.assign(v=rng.normal(5 * high), serial=np.arange(len(log)) // 24)
    q = dw.from_table(
        log, object=["site", "unit"], variables=["v"], time="at", window="1D", attach=["serial"]
    )
    model = fit(q, 2)
    assert facts(dw.changes(model, q), ["site", "unit", "at"]) == [("a", 2, *days(8))]
    with pytest.raises(
        dw.InputError, match="told apart by 'site'.* same 'at' twice: site=.*object="
    ):
        dw.changes(model, q, object="site")
    with pytest.raises(dw.InputError, match="none has more than one window"):
        dw.transitions(model, q, object="serial")


def test_bad_input_is_named(model, grid):
    q = as_objects(grid)
    cases = {
        "no windows.*'station'.*--window": (q.drop_vars("time"), {}),
        "time='when' is not a coordinate": (q, {"time": "when"}),
        "needs dates or numbers": (q, {"time": "station"}),
        "object= names 'id'": (q, {"object": "id"}),
        "'a', 'b' could each be": (q.rename(time="a").assign_coords(b=q["time"].variable), {}),
        "min_windows must be": (q, {"min_windows": 1}),
        "no objects": (q[:0], {}),
        "No object has both": (q * np.nan, {}),
    }
    for message, (data, options) in cases.items():
        with pytest.raises(dw.InputError, match=message):
            dw.changes(model, data, **options)


def test_one_window_or_one_cluster(model, grid):
    assert dw.changes(model, grid.isel(time=0)).empty
    assert not dw.transitions(model, grid.isel(time=[0]))["counts"].any()
    assert facts(dw.drift(model, grid.isel(time=5)), ["time", "objects"]) == [(*days(5), 12)]
    found = dw.changes(fit(grid, 1), grid)
    assert facts(found) == [(name, day, 0, 0) for name, day, *_ in EXPECTED]


def test_the_cheapest_path_is_that_of_a_full_search():
    costs = np.random.default_rng(0).random((20, 6, 3))
    for own, path in zip(costs, cheapest_paths(costs, 0.4), strict=True):
        totals = {
            p: own[range(6), p].sum() + 0.4 * np.count_nonzero(np.diff(p))
            for p in product(range(3), repeat=6)
        }
        assert totals[tuple(path)] == pytest.approx(min(totals.values()))


def test_transitions_equal_a_naive_count(model):
    q, _ = planted(0, sensors=20, days=30, odd=0.2, gaps=0.2)
    q[::17] += 500
    table = pd.DataFrame({name: q[name].values for name in ("station", "time")})
    table = table.assign(label=model.predict(q).values).sort_values("time")
    pairs, stays = Counter(), {label: [] for label in (0, 1, 2, -1)}
    for _, labels in table.groupby("station")["label"]:
        pairs.update(pairwise(labels))
        for label, run in groupby(labels):
            stays[label].append(len(list(run)))
    found = dw.transitions(model, q)
    assert Counter(found["counts"].to_series().to_dict()) == pairs
    np.testing.assert_allclose(found["shares"].sum("to"), 1)
    np.testing.assert_allclose(found["mean_stay"], [np.mean(runs) for runs in stays.values()])
    assert found["stays"].values.tolist() == [len(runs) for runs in stays.values()]


def test_the_misfit_is_the_objective_against_that_of_the_fit(grid):
    model = fit()
    losses = (model.predict_proba(grid) ** 1.5 * model.transform(grid)).sum("cluster").values
    usual = model.objective_ / 600 * 603 / 597
    expected = np.sort(losses / usual, axis=0)[:-1].clip(None, 10).mean(axis=0)
    np.testing.assert_allclose(dw.drift(model, grid)["misfit"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"weighting": "joint", "standardize": True}, {"compress": True, "noise": "auto"}, {"m": 3}],
)
def test_drift_is_quiet_until_the_fleet_leaves_the_model(options):
    model, q = fit(**options), grid_of(steady(12, 40), 5)
    q[0] = -9999.0  # one broken sensor
    q[:, 10, 0] += 40  # one odd day
    q[:, 25:, 1] += 40
    table = dw.drift(model, q)
    assert 25 <= table["refit"].argmax() <= 29 and table["refit"][29:].all()
    assert set(facts(table[25:], ["variable", "component"])) == {("heat", "location")}
    assert not dw.drift(model, q[:, 24:25])["refit"].any()
    assert dw.drift(model, q[:, 30:])["refit"][2:].all()


def test_sample_weights_do_not_change_the_yardstick(grid):
    q = as_objects(grid_of(steady(30, 20)))
    model = dw.WassersteinFCM(3, random_state=0).fit(q, sample_weight=np.full(600, 24))
    assert dw.drift(model, grid)["misfit"].mean() == pytest.approx(0.85, abs=0.2)


@pytest.fixture(scope="module")
def beijing(shared):
    variables = ["PM2.5", "PM10", "SO2", "NO2", "O3", "TEMP", "DEWP"]
    options = {"time": ["year", "month", "day", "hour"], "window": "1D", "levels": 8}
    q = dw.from_table(
        shared / "beijing", object="station", variables=variables, **options
    ).compute()
    return q[q["time"].values >= np.datetime64("2015-03-01")]


@pytest.mark.slow
def test_beijing_with_a_tripled_station(beijing):
    model = fit(beijing, 4, weighting="joint", missing="partial")
    untouched = dw.changes(model, beijing)["fleet_wide"]
    assert (~untouched).sum() <= 5 < untouched.sum()
    for station, day in [("Dongsi", "2016-05-10"), ("Huairou", "2015-11-20")]:
        found = dw.changes(model, fleets.with_gain(beijing, station, "PM10", day, 3))
        first = found.query("station == @station and not fleet_wide").iloc[0]
        assert abs(first["time"] - pd.Timestamp(day)) <= 3 * DAY and first["variable"] == "PM10"


def test_a_model_of_beijing_summers_is_told_of_winter(beijing):
    month, year = beijing["time"].dt.month.values, beijing["time"].dt.year.values
    summer = np.isin(month, (6, 7, 8))
    model = fit(beijing[summer & (year == 2015)], weighting="joint", missing="partial")
    assert not dw.drift(model, beijing[summer & (year == 2016)])["refit"].any()
    assert dw.drift(model, beijing[np.isin(month, (12, 1, 2))])["refit"].mean() > 0.95


def test_a_small_counter_that_dies_is_a_change_with_its_values():
    readings = invented.fleet("doors", days=120, faults=[(0, "dead", 60, 90)])
    readings[0] /= 20
    q = invented.quantiles_of(readings)
    found = dw.changes(fit(q, 2), q).query("not fleet_wide")
    assert facts(found, ["sensor", "time"]) == [(0, *days(60)), (0, *days(90))]
    down = found.iloc[0]
    measure = np.mean if down["component"] == "location" else np.std
    assert down["before"] == pytest.approx(np.median(measure(readings[0, 39:60], 1)), rel=0.1)
    assert down["after"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_an_outage_that_has_ended_is_not_dated_to_a_cloudy_day(seed):
    readings = invented.fleet("panels", seed, 20, 34, [(3, "too low", 29, 32)])
    readings[:, 27:29] *= 0.5
    q = invented.quantiles_of(readings)
    assert dw.changes(fit(q, 2), q).query("not fleet_wide").empty


def test_a_slow_recovery_ends_a_change():
    readings = invented.fleet("panels", days=300)
    readings[0] *= np.interp(range(300), [49, 50, 90, 240], [1, 0.6, 0.6, 1])[:, None]
    q = invented.quantiles_of(readings)
    found = dw.changes(fit(q, 1), q)
    assert found["sensor"].tolist() == [0, 0] and found["time"][0] == days(50)[0]
    assert days(140)[0] < found["time"][1] < days(190)[0]


def test_drift_sees_a_fleet_that_crowds_into_one_cluster(model):
    kinds = steady(30, 40)
    kinds[:, 25:] = 2
    table = dw.drift(model, grid_of(kinds))
    assert not table["refit"].any() and 25 <= table["shifted"].argmax() < 32
    np.testing.assert_allclose(table["moved"], 2 / 3 * (np.arange(40) >= 25), atol=0.03)
    assert set(table["gaining"][25:]) == {2}


def test_cluster_names_stand_beside_the_numbers(grid):
    named = fit(noise="auto").set_names(["idle", "busy", "hot"])
    found = dw.changes(named, grid)
    assert facts(found, found.columns[-2:]) == [("busy", "hot"), ("idle", "busy")]
    assert dw.transitions(named, grid)["to_name"].values.tolist() == ["idle", "busy", "hot", ""]
    assert dw.drift(named, grid)["gaining_name"].iloc[-1] == "hot"


@pytest.mark.slow
def test_a_stay_is_named_for_the_cluster_of_most_of_its_days(beijing):
    model = fit(beijing, 2, weighting="joint", missing="partial")
    labels = model.predict(beijing).to_dataframe("label").sort_values("time")
    rows = dw.changes(model, beijing).astype(labels.dtypes[["station", "time"]])
    rows = pd.merge_asof(labels, rows.assign(since=rows["time"]), on="time", by="station")
    shares = (rows["label"] == rows["to"]).groupby([rows["station"], rows["since"]]).mean()
    assert len(shares) >= 36 and shares.min() > 0.5


def test_small_moves_show_through_common_weather():
    q, truth = planted(3, apart=4, weather=2, gaps=0.1, odd=0.03)
    model = dw.WassersteinFCM(3, weighting="none", random_state=0).fit(q)
    found = dw.changes(model, q).query("not fleet_wide").set_index("station")["time"]
    assert sorted(found.index) == sorted(truth)
    assert all(abs(found[name] - first) <= pd.Timedelta(days=3) for name, first in truth.items())


def test_two_changes_in_one_window_make_one_row():
    points = np.repeat([[0.0, 0], [5, 0]], 10, axis=0)
    sensor = _Sensor(points, 0 * points, points, np.ones((3, 2)), Patience(3))
    step, shift = Step(0, 10, 20, 30.0), np.array([5.0, 0])
    changes = [_Change(step, shift), _Change(step, shift, as_measured=True, fleet_wide=True)]
    traces = np.rec.fromarrays([np.arange(20)] * 2, names="position,window")
    costs = np.eye(2)[::-1].repeat(10, axis=0)
    rows = np.array(list(sensor.rows(changes, traces, points, costs)), CHANGE)
    assert rows[["window", "old", "new", "held", "fleet_wide"]].tolist() == [(10, 0, 1, 10, False)]
