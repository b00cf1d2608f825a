"""alerts and anomaly_scores, against planted faults, raw readings and naive formulas."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score

import daskwfcm as dw
from daskwfcm.fleet import robust
from daskwfcm.fleet.episodes import _sums

from ..fleets import as_objects
from . import real
from .invented import FAULTS, KINDS, LEVELS, day, fleet, quantiles_of

EACH = [(i, reason, 40 + 3 * i, 48 + 3 * i) for i, reason in enumerate(FAULTS)]


def spans(table):
    return sorted(table[["sensor", "reason", "start", "end"]].itertuples(index=False, name=None))


def planted(faults):
    return sorted((i, reason, day(start), day(stop - 1)) for i, reason, start, stop in faults)


@pytest.fixture(scope="module")
def grid():
    return quantiles_of(fleet("pumps", days=75, faults=EACH))


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_is_named_on_its_days_and_nothing_else(kind, causal):
    found = dw.alerts(quantiles_of(fleet(kind, 1, 20, 75, EACH)), causal=causal)
    if causal and kind == "doors":  # It takes three weeks to learn which are quiet at weekends.
        found = found[found["start"] >= day(21)]
    assert spans(found) == planted(EACH)
    assert not found["ongoing"].any() and (found["windows"] == 8).all()
    assert found["evidence"].is_monotonic_decreasing


@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_in_a_tiny_fleet_the_faulty_sensor_is_named(sensors):
    for reason in FAULTS:
        faults = [(0, reason, 40, 48)]
        assert spans(dw.alerts(quantiles_of(fleet("pumps", 2, sensors, 60, faults)))) == planted(
            faults
        )


def test_observed_and_expected_are_in_the_units_of_the_readings():
    sound, faulty = fleet("panels", 0, 20, 75), fleet("panels", 0, 20, 75, EACH)
    found = dw.alerts(quantiles_of(faulty)).set_index("sensor")
    for sensor, reason, start, stop in EACH:
        measure = np.std if reason in ("noisier", "quieter") else np.mean
        if reason in ("silent", "too few readings"):
            measure = lambda x, axis: np.isfinite(x).sum(axis)  # noqa: E731
        raw = [measure(x[sensor, start:stop], axis=1).mean() for x in (faulty, sound)]
        assert found.loc[sensor, ["observed", "expected"]].tolist() == pytest.approx(raw, rel=0.07)


def test_what_the_whole_fleet_does_is_no_episode():
    readings = fleet("doors")
    readings[:, 50:65] *= 0.1
    readings[:, 30:33] = np.nan
    readings[3, :20] = np.nan  # installed late
    assert dw.alerts(quantiles_of(readings).dropna("time", how="all")).empty


def test_sensitivity_orders_the_episodes_and_most_cuts_them():
    readings = fleet("pumps")
    readings[:, 50:54] *= (
        1 + np.linspace(0.05, 0.3, 12)[:, None, None] * (np.arange(12) % 3 > 1)[:, None, None]
    )
    q = quantiles_of(readings)
    few, usual, many = (dw.alerts(q, sensitivity=s) for s in (0.2, 1, 5))
    assert set(few["sensor"]) < set(usual["sensor"]) <= set(many["sensor"])
    assert len(usual) < len(many) and usual["evidence"].min() >= 10
    first = dw.alerts(q, most=1)
    assert spans(first) == spans(usual[:1]) and first.attrs == usual.attrs


def test_since_keeps_what_is_ongoing_or_new(grid):
    found = dw.alerts(grid[:, :64], since=day(58))
    so_far = [(i, reason, start, min(stop, 64)) for i, reason, start, stop in EACH if stop > 58]
    assert spans(found) == planted(so_far)
    assert sorted(found.query("ongoing")["sensor"]) == [6, 7]
    assert spans(dw.alerts(grid[:, :48], since="2030-01-01")) == planted(
        [(0, "silent", 40, 48), (1, "too few readings", 43, 48), (2, "dead", 46, 48)]
    )


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(list(KINDS)), st.sampled_from([1, 3, 8]))
def test_later_windows_withdraw_no_episode_and_change_no_score(seed, kind, sensors):
    rng = np.random.default_rng(seed)
    faults = [
        (rng.integers(sensors), rng.choice(list(FAULTS)), start, start + rng.integers(1, 9))
        for start in rng.integers(8, 38, 6)
    ]
    q, told = quantiles_of(fleet(kind, seed, sensors, 40, faults)), set()
    for night in range(20, 41, 4):
        now = {row[:3] for row in spans(dw.alerts(q[:, :night], causal=True, sensitivity=3))}
        assert told <= now
        told = now
    early, late = (dw.anomaly_scores(q[:, :night], causal=True) for night in (27, 40))
    np.testing.assert_allclose(early, late[:, :27], rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pv", "nab_aws", "beijing_planted"])
def test_since_drops_nothing_that_a_whole_causal_run_has(shared, name):
    q = real.labelled(shared, name)[0]
    times, whole = np.unique(q["time"]), dw.alerts(q, causal=True, sensitivity=2)
    for since in times[[len(times) // 2, -6, -1]]:
        found = set(spans(dw.alerts(q, since=since, sensitivity=2)))
        assert set(spans(whole[whole["end"] >= since])) <= found <= set(spans(whole))


def test_scores_put_faulty_windows_first_whatever_the_units(grid):
    scores, faulty = dw.anomaly_scores(grid), np.zeros(grid.shape[:2], bool)
    for sensor, _, start, stop in EACH[2:]:
        faulty[sensor, start:stop] = True
    assert scores.dims == ("sensor", "time") and not scores[0, 40:48].any()
    assert average_precision_score(faulty.ravel(), scores.values.ravel()) > 0.99
    units = xr.DataArray(2.0 ** np.arange(-18, 18, 3), dims="sensor")
    np.testing.assert_allclose(dw.anomaly_scores(grid * units), scores, rtol=0.01, atol=0.01)


def objects_of(grid, rng=None):
    return as_objects(grid.rename(sensor="station"), rng).rename(station="sensor")


def test_order_and_chunks_do_not_matter(grid, tmp_path):
    dw.write_quantiles(objects_of(grid, np.random.default_rng(0)), tmp_path / "q.zarr")
    q = dw.open_quantiles(tmp_path / "q.zarr")
    with dask.config.set({"daskwfcm.block-size": "32kB"}):
        found, scores = dw.alerts(q), dw.anomaly_scores(q).compute()
    pd.testing.assert_frame_equal(found, dw.alerts(grid), check_dtype=False, rtol=1e-3)
    expected = dw.anomaly_scores(grid).sel(sensor=scores["sensor"], time=scores["time"])
    np.testing.assert_allclose(scores, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_store_on_a_cluster(grid, client, tmp_path):
    dw.write_quantiles(objects_of(grid, np.random.default_rng(0)), tmp_path / "q.zarr")
    with dask.config.set({"daskwfcm.block-size": "32kB"}):
        found = dw.alerts(dw.open_quantiles(tmp_path / "q.zarr"), causal=True)
    assert spans(found) == planted(EACH)


def test_a_fleet_larger_than_its_panel():
    faults = [(17 * i, *rest) for i, *rest in EACH]
    assert spans(dw.alerts(quantiles_of(fleet("panels", 0, 300, 75, faults)))) == planted(faults)


def test_one_variable_of_several_is_named(grid):
    sound = quantiles_of(fleet("thermometers", days=75)).assign_coords(variable=["y"])
    found = dw.alerts(xr.concat([sound, grid], "variable"))
    assert spans(found) == planted(EACH) and set(found["variable"]) == {"x"}


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-02-10", periods=75, tz="Europe/Rome"),
        pd.date_range("2000-01-01", periods=75, freq="MS"),
        np.arange(1940, 2015),
        pd.timedelta_range(0, periods=75, freq="h"),
        xr.date_range("2000", periods=75, calendar="360_day", use_cftime=True),
    ],
    ids=["zone", "months", "numbers", "durations", "calendar"],
)
def test_the_silence_of_a_lone_sensor_has_the_times_that_it_lacks(grid, times):
    q = grid.assign_coords(time=times)[:1].dropna("time")
    assert spans(dw.alerts(q, since=times[45])) == [(0, "silent", times[40], times[47])]
    assert np.isnan(dw.alerts(q)["variable"].item())  # as it is among other episodes
    assert dw.alerts(q, since=times[50]).empty


def test_local_showers_and_calms_at_a_shared_mast_are_no_episodes():
    rng = np.random.default_rng(0)
    wet = (rng.random((1, 200, 1)) < 0.3 * (np.arange(200) > 120)[:, None]) & (
        rng.random((8, 200, 24)) < 0.1
    )
    assert dw.alerts(quantiles_of(wet * rng.exponential(size=wet.shape))).empty
    wind = rng.gamma(2, 1, (3, 200, 24)) * rng.lognormal(0, 0.4, (200, 1))
    wind = np.where(wind < 0.5, 0, wind)[[0, 0, 0, 1, 1, 1, 2, 2]]
    assert dw.alerts(quantiles_of(wind)).empty


def test_little_or_constant_data_has_no_episode(grid):
    for q in (grid[:, :1], grid[:, :3], grid[8:] * 0, grid[8:] * 0 + 7, grid[9]):
        assert dw.alerts(q).empty and np.isfinite(dw.anomaly_scores(q)).all()


def test_bad_input_is_named(grid):
    q = objects_of(grid)
    cases = {
        "no windows": (q.drop_vars("time"), {}),
        "sensitivity must be": (q, {"sensitivity": 0}),
        "does not understand '03/04/2024'": (q, {"since": "03/04/2024"}),
        "same 'time' twice": (q[[0, 1, 2, 1]], {"object": "sensor"}),
        "No object has both": (q * np.nan, {}),
    }
    for message, (data, options) in cases.items():
        with pytest.raises(dw.InputError, match=message):
            dw.alerts(data, **options)


def test_the_statistics_equal_naive_ones():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((30, 12)) < 0.3, np.nan, rng.normal(size=(30, 12)))
    np.testing.assert_allclose(
        robust.quantiles(values, *LEVELS),
        np.nanquantile(values, LEVELS, 1, method="midpoint")[..., None],
    )
    weights = np.where(np.isnan(values), 0, rng.choice([1, 3, 7, 21], values.shape))
    weights[:, 0], values[:, 0] = 21, 0  # Then bytes hold the weights of 12 rows exactly.
    repeated = [np.median(np.repeat(*pair)) for pair in zip(values, weights, strict=True)]
    np.testing.assert_allclose(robust.weighted_median(values.T, weights.T / 21)[0], repeated)
    np.testing.assert_allclose(robust.asinh(values * 1e3), np.arcsinh(values * 1e3))
    steps = rng.normal(size=40)
    best = [max(steps[start : stop + 1].sum() for start in range(stop + 2)) for stop in range(40)]
    np.testing.assert_allclose(_sums(steps), best, atol=1e-12)


def test_real_outages_are_episodes(shared):
    q, labels = real.labelled(shared, "pv")
    found, outages = dw.alerts(q), labels.query("faulty").eval("start = time").eval("end = time")
    assert real.overlapping(outages, found).mean() >= 0.5
    assert real.overlapping(found, outages).mean() >= 0.8
    assert found.query("reason == 'silent'")["windows"].tolist() == [8] * 4


@pytest.mark.slow
def test_real_dead_spells_and_planted_gains_are_episodes(shared):
    q, labels = real.labelled(shared, "footfall")
    assert real.overlapping(real.spells(labels), dw.alerts(q).query("reason == 'dead'")).all()
    q, labels = real.labelled(shared, "beijing_planted")
    gains = real.spells(labels).query("kind.str.startswith('gain') and windows >= 5")
    assert real.overlapping(gains, dw.alerts(q)).mean() >= 0.5
