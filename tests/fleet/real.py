"""Real fleets with known faults, and faults to plant in readings, for tests and benchmarks."""

import numpy as np
import pandas as pd
import xarray as xr

FLEETS = ("pv", "footfall", "asd", "nab_aws", "skab", "beijing_planted")
POLLUTANTS = ["PM2.5", "PM10", "NO2", "CO", "O3", "TEMP"]
# For readings x of a sensor whose standard deviation is sd: the faulty ones, and the right reasons.
FAULTS = {
    "gain 0.5": (lambda x, sd, rng: 0.5 * x, ("too low", "quieter")),
    "gain 1.5": (lambda x, sd, rng: 1.5 * x, ("too high", "noisier")),
    "offset": (lambda x, sd, rng: x + sd, ("too high",)),
    "drift": (lambda x, sd, rng: x + np.linspace(0, 2 * sd, len(x)), ("too high",)),
    "noise": (lambda x, sd, rng: x + rng.normal(0, sd, len(x)), ("noisier",)),
    "stuck": (lambda x, sd, rng: np.full_like(x, np.nanmedian(x)), ("stuck", "dead")),
    "dead": (lambda x, sd, rng: 0 * x, ("dead",)),
}


def labelled(shared, name):
    """Quantile data, and a table with the labels of each object."""
    with np.load(shared / "faults" / f"{name}.npz") as file:
        labels = pd.DataFrame({k: file[k] for k in ("sensor", "time", "faulty", "scored", "kind")})
        coords = {
            "sensor": ("object", file["sensor"]),
            "time": ("object", file["time"]),
            "count": (("object", "variable"), file["count"]),
            "variable": file["variables"],
            "quantile": (np.arange(32) + 0.5) / 32,
        }
        return xr.DataArray(file["values"], coords, ("object", "variable", "quantile")), labels


def spells(labels):
    """The runs of faulty windows of one kind, with their sensor, start, end and length."""
    labels = labels.sort_values(["sensor", "time"])
    keys = labels[["sensor", "faulty", "kind"]]
    runs = labels[labels["faulty"]].groupby((keys != keys.shift()).any(axis=1).cumsum())
    firsts = {name: (name, "first") for name in ("sensor", "kind")}
    return runs.agg(**firsts, start=("time", "min"), end=("time", "max"), windows=("time", "size"))


def overlapping(spans, others, alike=("sensor",)):
    """For each row of ``spans``, whether any of the ``others`` shares a window with it."""
    pairs = spans.assign(row=range(len(spans))).merge(others, on=list(alike), suffixes=("", "_2"))
    met = pairs[(pairs["start"] <= pairs["end_2"]) & (pairs["start_2"] <= pairs["end"])]
    return np.isin(range(len(spans)), met["row"])


def beijing_log(shared):
    log = pd.concat(map(pd.read_csv, sorted((shared / "beijing").glob("*.gz"))), ignore_index=True)
    time = pd.to_datetime(log[["year", "month", "day", "hour"]])
    return log[POLLUTANTS].assign(sensor=log["station"], time=time)


def plant(log, seed, every=120):
    """Readings with a fault of 5 to 10 days in each sensor every so often, and their list."""
    rng, log, rows = np.random.default_rng(seed), log.copy(), []
    variables, day = log.columns.drop(["sensor", "time"]), pd.Timedelta(days=1)
    for sensor, own in log.groupby("sensor"):
        first, last = own["time"].min().normalize(), own["time"].max()
        for earliest in pd.date_range(first + 30 * day, last - every * day, freq=every * day):
            kind, variable = rng.choice(list(FAULTS)), rng.choice(variables)
            start = earliest + int(rng.integers(every - 25)) * day
            stop = start + (20 if kind == "drift" else int(rng.integers(5, 11))) * day
            hit = own.loc[own["time"].between(start, stop, "left"), variable]
            if hit.count() > 0.8 * len(hit):
                faulty = FAULTS[kind][0](hit.to_numpy(), own[variable].std(), rng)
                log.loc[hit.index, variable] = faulty
                rows.append((sensor, variable, kind, start, stop - day))
    return log, pd.DataFrame(rows, columns=["sensor", "variable", "kind", "start", "end"])
