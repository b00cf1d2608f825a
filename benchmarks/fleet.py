"""How well `changes` and `drift` do, and what they and `alerts` take on a large fleet.

Usage: fleet.py [planted] [beijing] [large] [--seeds N] [--folder DIR]. With no part, all run.
"""

import argparse
import os
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from distributed import Client, LocalCluster
from measuring import peak_memory, print_table

import daskwfcm as dw
from tests import fleets

BEIJING = Path(__file__).resolve().parents[2] / "shared" / "data" / "beijing"
VARIABLES = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM"]
NEAR = pd.Timedelta(days=3)
ROUGH = {"gaps": 0.1, "odd": 0.03}
PLANTED = {
    "10 apart": {},
    "10 apart, gaps, odd days": ROUGH,
    "4 apart, gaps, odd days": {"apart": 4, **ROUGH},
    "3 apart, gaps, odd days": {"apart": 3, **ROUGH},
    "2 apart, gaps, odd days": {"apart": 2, **ROUGH},
    "4 apart, gaps, odd days, weather": {"apart": 4, "weather": 2, **ROUGH},
}
MODELS = {
    "c = 4": (VARIABLES, {"n_clusters": 4}),
    "c = 4, compressed, noise": (VARIABLES, {"n_clusters": 4, "compress": "auto", "noise": "auto"}),
    "c = 3, pollutants, m = 1.1": (VARIABLES[:6], {"n_clusters": 3, "m": 1.1}),
}
JOBS = {
    "alerts": lambda model, q: dw.alerts(q),
    "alerts since the last day": lambda model, q: dw.alerts(q, since="2024-04-09"),
    "anomaly_scores": lambda model, q: float(dw.anomaly_scores(q).max()),
    "changes": dw.changes,
    "transitions": dw.transitions,
    "drift": dw.drift,
}


def fit(q, **options):
    return dw.WassersteinFCM(random_state=0, missing="partial", progress=False, **options).fit(q)


def planted(seeds):
    rows = []
    for name, how in PLANTED.items():
        errors, reported, wanted, refits = [], 0, 0, 0
        for seed in range(seeds):
            q, truth = fleets.planted(seed, **how)
            model = fit(q, n_clusters=3, weighting="none")
            found = dw.changes(model, q).query("not fleet_wide")
            reported, wanted = reported + len(found), wanted + len(truth)
            for station, day in truth.items():
                errors += sorted(abs(found["time"][found["station"] == station] - day))[:1]
            refits += int(dw.drift(model, fleets.planted(1000 + seed, **how)[0])["refit"].sum())
        hits = sum(error <= NEAR for error in errors)
        rows.append(
            {
                "clusters": name,
                "precision": hits / max(reported, 1),
                "recall": hits / wanted,
                "on the day": errors.count(pd.Timedelta(0)) / wanted,
                "rows on other sensors, or repeated": reported - len(errors),
                "refits on fresh data": refits,
            }
        )
    print_table(f"5 changes among 200 sensors x 60 days, {seeds} seeds, within 3 days", rows)


def gains(model, q, variable, factor, trials):
    """For each trial, by how many days the nearest row with that cause misses."""
    rng, stations = np.random.default_rng(0), np.unique(q["station"])
    for _ in range(trials):
        station = rng.choice(stations)
        day = pd.Timestamp("2013-05-01") + pd.Timedelta(days=int(rng.integers(1340)))
        found = dw.changes(model, fleets.with_gain(q, station, variable, day, factor))
        own = found[(found["station"] == station) & (found["variable"] == variable)]
        yield min(abs(own["time"][~own["fleet_wide"]] - day).dt.days, default=np.inf)


def beijing(trials):
    time_columns = ["year", "month", "day", "hour"]
    everything = dw.from_table(
        BEIJING, object="station", variables=VARIABLES, time=time_columns, window="1D"
    ).compute()
    found, drifts = [], []
    for name, (variables, options) in MODELS.items():
        q = everything.sel(variable=variables)
        model = fit(q, **options)
        untouched = dw.changes(model, q)["fleet_wide"]
        row = {"model": name, "untouched: own": int((~untouched).sum())}
        row["fleet-wide"] = int(untouched.sum())
        for variable, factor in [("PM10", 3), ("PM10", 2), ("NO2", 3)]:
            misses = np.array(list(gains(model, q, variable, factor, trials)))
            row[f"{variable} x {factor}"] = f"{(misses <= 3).sum()}; {(misses <= 7).sum()}"
        found.append(row)

        year, month = q["time"].dt.year.values, q["time"].dt.month.values
        summer, winter = np.isin(month, (6, 7, 8)), np.isin(month, (12, 1, 2))
        of_summer = fit(q[summer & (year <= 2014)], **options)
        onwards = dw.drift(of_summer, q[q["time"].values >= np.datetime64("2014-06-01")])
        cases = {
            "later summers": (of_summer, summer & (year > 2014)),
            "winters": (of_summer, winter),
            "two years' model, later years": (fit(q[year <= 2014], **options), year > 2014),
        }
        row = {"model": name, "first refit": str(onwards.query("refit")["time"].min().date())}
        for case, (fitted, days) in cases.items():
            table = dw.drift(fitted, q[days])
            row[case] = f"{table['refit'].mean():.0%} ({table['misfit'].median():.1f})"
        drifts.append(row)
    print_table(f"Beijing: of {trials} gains, those found within 3 days; within 7", found)
    print_table("Beijing: days that call for a refit (median misfit)", drifts)


def large_day(sensors, block_id):
    """One day of the large fleet, in which every thousandth sensor moves on day 50."""
    day, kinds = block_id[0], fleets.steady(sensors, 1)
    kinds[::1000] = (kinds[::1000] + (day >= 50)) % 3
    return fleets.readings(kinds, np.random.default_rng(day)).values[:, 0].astype(np.float32)


def on_two_workers(job, scratch):
    """The result of a job on a new cluster, and what it took."""
    options = {"threads_per_worker": 1, "memory_limit": "1GiB", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", local_directory=scratch, **options) as local,
        Client(local) as client,
    ):
        pids = list(client.run(os.getpid).values())
        with peak_memory([os.getpid(), *pids]) as peaks:
            start, result = time.perf_counter(), job()
        events = [event for topic in client.get_events().values() for _, event in topic]
        return result, {
            "seconds": time.perf_counter() - start,
            "workers' CPU seconds": sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids),
            "client MB": peaks[os.getpid()],
            "larger worker MB": max(peaks[pid] for pid in pids),
            "pauses": sum(isinstance(e, dict) and e.get("status") == "paused" for e in events),
            "restarts": len(set(client.run(os.getpid).values()) - set(pids)),
        }


def large(folder, sensors=100_000, days=100):
    """The store is in the order of daily appends, so every sensor is in all parts of it."""
    shape = (2, len(fleets.LEVELS))
    chunks = ((sensors,) * days, *shape)
    values = da.map_blocks(large_day, sensors, chunks=chunks, meta=np.empty((0, 0, 0), "f4"))
    at = da.arange(sensors * days, chunks=sensors)
    names = at.map_blocks(lambda a: np.char.add("s", (a % sensors).astype("U6")), dtype="U7")
    coords = {
        "station": ("object", names),
        "time": ("object", fleets.START.to_datetime64() + (at // sensors).astype("m8[D]")),
        "variable": ["load", "heat"],
        "quantile": fleets.LEVELS,
    }
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        store = os.path.join(scratch, "days.zarr")
        dw.write_quantiles(xr.DataArray(values, coords, ("object", "variable", "quantile")), store)
        q = dw.open_quantiles(store)
        model, rows, results = fit(q[:sensors].compute(), n_clusters=3), [], {}
        for name, job in JOBS.items():
            results[name], costs = on_two_workers(partial(job, model, q), scratch)
            rows.append({"job": name, **costs})
    found = results["changes"]
    right = found["station"].isin([f"s{i}" for i in range(0, sensors, 1000)])
    right &= found["time"] == fleets.START + pd.Timedelta(days=50)
    print_table(f"{sensors * days:,} sensor-days on two workers of 1 GiB", rows)
    print(f"\nOf {sensors // 1000} changes {right.sum()} are found, with {(~right).sum()} others.")
    for name in list(JOBS)[:2]:
        moved = results[name]["station"].str.fullmatch(r"s(0|\d+000)")
        hits = results[name]["station"][moved].nunique()
        print(f"{name} names {hits} of those sensors, and has {(~moved).sum()} other episodes.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="planted|beijing|large")
    parser.add_argument("--seeds", type=int, default=20, help="fleets, or gains, for each case")
    parser.add_argument("--folder", help="where the large store is written")
    given = parser.parse_args()
    warnings.simplefilter("ignore", dw.DataWarning)
    jobs = {
        "planted": lambda: planted(given.seeds),
        "beijing": lambda: beijing(given.seeds) if BEIJING.is_dir() else print(f"No {BEIJING}."),
        "large": lambda: large(given.folder),
    }
    if unknown := set(given.parts) - set(jobs):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(jobs)}")
    for part in given.parts or jobs:
        jobs[part]()
