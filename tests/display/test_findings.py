"""Every number and direction in the findings, parsed and checked against the raw readings."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw

from ..helpers import fit, quietly, streamed

NUMBER = r"(-?[\d,.]+(?:e[-+]\d+)?)"
FIGURES = rf"\(\D*?(?:\d+% quantile )?{NUMBER} against {NUMBER} overall"
CLAUSE = re.compile(rf"(\w+) (is|varies|has a|lies) (\w+)([^(]*){FIGURES}")
UPWARD = ("higher", "more", "longer")


def samples(x, **options):
    """Quantiles of readings (object, variable, time)."""
    readings = {f"v{p}": (("object", "time"), x[:, p]) for p in range(x.shape[1])}
    return dw.from_samples(xr.Dataset(readings), **options).compute()


def readings(kind, rng):
    group, size = np.arange(150) % 3, (150, 2, rng.choice([12, 24]))
    where, width = rng.normal(0, 2, (3, 2, 1))[group], rng.uniform(0.3, 2, (3, 2, 1))[group]
    x = where + width * rng.normal(size=size)
    if kind in ("skewed", "compressed"):
        x = np.exp(x / 2) * (rng.random(size) < 0.7)
    if kind == "centred":
        x -= x.mean(axis=2, keepdims=True)
    if kind == "gappy":
        x[rng.random(size) < rng.uniform(0, 0.6, (150, 1, 1))] = np.nan
        x[::10, 0] = np.nan
    return x


def measured(words, x, weights):
    """What a clause is about, for readings (object, time)."""
    kept = ~np.isnan(x).all(axis=1)
    x, weights = x[kept], weights[kept]
    if "tail" in words:
        low, middle, high = np.nanquantile(x, [0.05, 0.5, 0.95], axis=1)
        return np.average(high - middle if "upper" in words else middle - low, weights=weights)
    if "within" in words:
        return np.average(np.nanstd(x, axis=1), weights=weights)
    return np.average(np.nanmean(x, axis=1), weights=weights * np.isfinite(x).sum(axis=1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["skewed", "weighted", "compressed", "centred", "gappy"])
def test_every_statement_holds_for_the_raw_readings(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    x, given = readings(kind, rng), rng.uniform(0.1, 3, 150) if kind == "weighted" else None
    q, weights = samples(x), np.ones(150) if given is None else given
    model = fit(q, given, missing="partial", compress=kind == "compressed", weighting="variable")
    labels, text, checked = model.predict(q).values, dw.findings(model), 0
    assert text == dw.findings(model, q, given) and ("weight" in text) == (given is not None)
    lines = re.findall(r"Cluster (\d) \(“.*”, (\d+) objects?, (\d+)%[^)]*\): (.*)", text)
    assert len(lines) == 3
    for cluster, count, share, line in lines:
        own = labels == int(cluster)
        assert int(count) == own.sum()
        assert int(share) == pytest.approx(100 * weights[own].sum() / weights.sum(), abs=0.51)
        for clause in line.split("; "):
            name, found = clause.split()[0], CLAUSE.findall(clause)
            assert len(found) == clause.count("(") <= 2
            for _, _, direction, words, *figures in found:
                cells = x[:, int(name[1])]
                truth = measured(words, cells[own], weights[own]), measured(words, cells, weights)
                said = [float(figure.replace(",", "")) for figure in figures]
                assert said == pytest.approx(truth, rel=0.02 if "tail" in words else 0.006)
                assert direction == "between" or (direction in UPWARD) == (truth[0] > truth[1])
                assert kind != "centred" or direction not in ("higher", "lower", "between")
                checked += 1
    assert checked >= 2
    what, p, share = re.search(r"most in the (.*?) of v(\d), and account for (\d+)%", text).groups()
    kept = np.flatnonzero(~np.isnan(x[:, int(p)]).all(axis=1))
    words = what.replace("standard deviation", "within")
    each = pd.Series([measured(words, x[[k], int(p)], np.ones(1)) for k in kept])
    w = pd.Series(weights[kept])
    means = (each * w).groupby(labels[kept]).transform("sum") / w.groupby(labels[kept]).transform(
        "sum"
    )
    explained = (
        1 - (w * (each - means) ** 2).sum() / (w * (each - np.average(each, weights=w)) ** 2).sum()
    )
    assert int(share) == pytest.approx(100 * explained, abs=1.5)


def test_pure_noise_is_called_sampling_noise():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        draw = rng.normal if seed % 2 else rng.exponential
        q = samples(draw(size=(rng.integers(40, 300), rng.integers(1, 4), rng.integers(10, 400))))
        with pytest.warns(dw.DataWarning) as caught:
            model = dw.WassersteinFCM(3, n_init=1, tol=1e-3, random_state=0).fit(q)
        assert any("sampling noise" in str(each.message) for each in caught)
        assert "sampling noise" in dw.findings(model).splitlines()[0]


@pytest.mark.parametrize("size", [24, 96, 1440])
def test_a_shared_swing_is_no_noise_and_offsets_still_part_sensors(size):
    rng, truth = np.random.default_rng(0), np.arange(90) % 3
    swing = 5 * np.sin(np.arange(size) * 2 * np.pi / size)
    q = samples((swing + 0.3 * truth[:, None] + rng.normal(0, 0.1, (90, size)))[:, None])
    model = fit(q)
    assert "sampling noise" not in dw.findings(model) and "is higher" in dw.findings(model)
    assert dw.compare(model.predict(q), truth)["adjusted_rand"] == 1


def test_correlated_noise_gets_a_caution():
    x = np.random.default_rng(0).normal(size=(200, 1, 103))
    said = dw.findings(fit(samples(sum(x[..., k : k + 100] for k in range(4)))))
    assert "can vary that much by chance" in said and "sampling noise" not in said


@pytest.mark.parametrize("size", [12, 54, 400])
def test_centred_series_are_parted_by_their_spread(size):
    truth, x = np.arange(300) % 3, np.random.default_rng(0).normal(size=(300, 1, size))
    x = (
        (x - x.mean(2, keepdims=True))
        / x.std(2, keepdims=True)
        * (0.6 + 0.4 * truth)[:, None, None]
    )
    with pytest.warns(dw.DataWarning, match=r"Constant .*'v0' \(location\)"):
        model = dw.WassersteinFCM(3, random_state=0).fit(samples(x))
    assert dw.compare(model.predict(samples(x)), truth)["adjusted_rand"] > 0.95
    assert "higher" not in dw.findings(model)


def panels(gains, short_days=()):
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-06-01", periods=48 * 12, freq="30min"),
    )
    log = pd.MultiIndex.from_product([range(len(gains)), times], names=["panel", "time"]).to_frame(
        False
    )
    hour = log["time"].dt.hour + log["time"].dt.minute / 60
    sun = np.sin((hour - 6) / 12 * np.pi).clip(0)
    log["kW"] = sun * np.array(gains)[log["panel"]] * rng.normal(1, 0.05, len(log))
    log = log[~(log["time"].dt.day.isin(short_days) & ((hour < 5) | (hour >= 21)))]
    return dw.from_table(log, "panel", "kW", time="time", window="1D").compute()


def test_windows_that_lack_readings_are_not_called_higher():
    model = fit(panels([100] * 6, (5, 9)), n_clusters=2)
    said = dw.findings(model)
    assert "lack readings (they have 32 against 45.3 overall)" in said
    assert "higher" not in said and "lower" not in said and "few readings" in model.names_


def test_size_is_said_once_with_its_remedy_and_so_is_a_coordinate_that_clusters_follow():
    q = panels([100] * 4 + [250] * 4)
    said = dw.findings(fit(q.assign_coords(make=q["panel"] // 4), n_clusters=2))
    assert "only order the objects by size" in said and "--relative own" in said
    assert "tail" not in said and "varies" not in said
    assert "follow make: 100%" in said
    assert "follow" not in dw.findings(fit(q.assign_coords(make=q["panel"] % 2), n_clusters=2))


def test_a_large_fit_says_that_it_estimates_and_the_data_makes_it_exact():
    q = samples(
        np.random.default_rng(0).normal(np.arange(4000)[:, None, None] % 2 * 5, size=(4000, 1, 12))
    )
    with streamed(sample="64KiB"), quietly():
        model = fit(q.chunk(object=1000), n_clusters=2)
        assert ", about " in dw.findings(model) and "estimated from a sample" in dw.findings(model)
        assert dw.findings(model, q.chunk(object=700)).count(", 2,000 objects, 50%)") == 2


def test_a_pattern_is_named_for_where_it_differs_most():
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=480, freq="h")
    scales = 1 + np.outer(np.arange(30) % 2, 3 * (times.hour == 19) + (times.hour > 17))
    log = pd.DataFrame(
        {
            "home": np.arange(30).repeat(480),
            "t": np.tile(times, 30),
            "kWh": rng.gamma(4, scales).ravel(),
        }
    )
    q = dw.relative(dw.from_table(log, "home", "kWh", time="t", cycle="hour"))
    model = dw.cluster(q, 2, random_state=0)
    assert model.names_[int(model.predict(q)[1])].startswith("high kWh_19h, low kWh_")


def test_the_great_majority_is_usual_and_not_high():
    is_broken = np.arange(200) < 20
    x = np.random.default_rng(0).normal(10, 1, (200, 100)) - 6 * is_broken[:, None]
    q = dw.from_samples(xr.Dataset({"power": (("object", "time"), x)}))
    model = dw.cluster(q, 2, random_state=0)
    names = np.array(model.names_)[model.predict(q)]
    assert (names == np.where(is_broken, "low power", "usual power")).all()
    assert "A gap parts the 2 clusters" in dw.findings(model)
