"""Data whose true structure is known: planted groups, and single clouds that have none."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

import daskwfcm as dw

# (groups, variables that differ, how they differ, idle variables)
CASES = list(itertools.product((5, 20), (2, 8), ("location", "shape", "both"), (0, 8)))


def of_readings(readings):
    return dw.from_samples(xr.DataArray(readings, dims=("object", "variable", "time")))


def planted(groups, variables, kind, idle, seed=0):
    """(quantiles, labels) of 30 objects for each group, from 200 normal readings in each cell."""
    rng = np.random.default_rng(seed)
    n = 30 * groups
    truth = np.arange(n) % groups
    mean = rng.normal(size=(groups, variables)) * 5 * (kind != "shape")
    spread = np.exp(rng.normal(size=(groups, variables)) * 0.7 * (kind != "location"))
    x = rng.normal(size=(n, variables, 200)) * spread[truth, :, None] + mean[truth, :, None]
    if kind == "shape":
        x += rng.normal(size=(n, variables, 1)) * 10
    if idle:
        noise = rng.normal(size=(n, idle, 200)) * np.exp(rng.normal(size=(n, idle, 1)) * 0.3)
        x = np.concatenate([x, noise + rng.normal(size=(n, idle, 1)) * 5], axis=1)
    return of_readings(x), truth


def objective_from_truth(q, truth, **options):
    """The objective that a fit reaches when it starts from the true groups."""
    c = truth.max() + 1
    true = np.stack([q.values[truth == k].mean(axis=0) for k in range(c)])
    hard = dw.WassersteinFCM(c, init=true, **{**options, "m": 1}).fit(q)
    return dw.WassersteinFCM(c, init=hard, **options).fit(q).objective_


def separated(groups, seed=0, each=30):
    """Normal groups in three variables, at least 8 of their standard deviations apart."""
    rng, centres = np.random.default_rng(seed), []
    while len(centres) < groups:
        centre = rng.normal(size=3) * 10
        if all(np.linalg.norm(centre - other) >= 8 for other in centres):
            centres.append(centre)
    truth = np.arange(each * groups) % groups
    means = np.array(centres)[truth] + rng.normal(size=(len(truth), 3))
    return of_readings(means[..., None] + rng.normal(size=(len(truth), 3, 100))), truth


def _bent(rng, n):
    angle = rng.uniform(0, np.pi, (n, 1))
    return 10 * np.hstack([np.cos(angle), np.sin(angle)]) + rng.normal(size=(n, 2))


# The means (object, variable) of each kind of cloud.
CLOUDS = {
    "identical": lambda rng, n: np.zeros((n, 3)),
    "normal": lambda rng, n: 3 * rng.normal(size=(n, 3)),
    "wide": lambda rng, n: 3 * rng.normal(size=(n, 20)),
    "long and flat": lambda rng, n: rng.uniform(0, 30, (n, 1)) + rng.normal(size=(n, 2)),
    "skewed": lambda rng, n: 5 * np.exp(rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, 3))),
    "bent": _bent,
}


def cloud(kind, seed=0, count=300):
    rng = np.random.default_rng(seed)
    means = CLOUDS[kind](rng, count)[..., None]
    return of_readings(means + rng.normal(size=(*means.shape[:2], 100)))


def homes(seed, count=60):
    """Meters with an evening or a night peak, whose sizes vary a hundredfold, and their pattern."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-01-01", periods=24 * 28, freq="h")
    pattern, sizes = np.arange(count) % 2, 10 ** rng.uniform(-1, 1, count)
    apart = (times.hour.to_numpy() - np.array([[19], [3]])[pattern] + 12) % 24 - 12
    use = sizes[:, None] * (1 + 1.5 * np.exp(-(apart**2) / 8)) * rng.gamma(4, 0.25, apart.shape)
    log = pd.MultiIndex.from_product([range(count), times], names=["home", "time"]).to_frame(False)
    q = dw.from_table(log.assign(kWh=use.ravel()), "home", "kWh", time="time", cycle="6h")
    return q.compute(), pattern
