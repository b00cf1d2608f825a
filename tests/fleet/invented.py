"""Hourly readings (sensor, day, hour) of several kinds of sound fleet, and faults to put in."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from ..fleets import START

LEVELS = (np.arange(16) + 0.5) / 16
DAYLIGHT = np.sin((np.arange(24) - 5.5) / 12 * np.pi).clip(0)


def _weather(rng, days):
    return lfilter([0.7], [1, -0.7], rng.normal(size=days))[:, None]


def pumps(rng, sensors, days):
    """They have nothing in common."""
    return rng.normal(20, 3, (sensors, days, 24)) * rng.lognormal(0, 1, (sensors, 1, 1))


def thermometers(rng, sensors, days):
    """They cross zero, with the seasons and the weather."""
    seasons = 10 * np.sin(np.arange(days) / 58)[:, None]
    own = rng.normal(0, 2, (sensors, 1, 1)) + rng.normal(0, 0.3, (sensors, days, 1))
    common = seasons + 3 * _weather(rng, days) + 6 * DAYLIGHT
    return (common + own + rng.normal(0, 0.5, (sensors, days, 24))).round(1)


def doors(rng, sensors, days):
    """Counts of very different sizes. Every other door is quiet at weekends."""
    weekend = (np.arange(days) % 7 > 4)[:, None] * (np.arange(sensors) % 2)[:, None, None]
    rate = rng.uniform(4, 20, (sensors, 1, 1)) ** 2 * (0.05 + DAYLIGHT) * (1 - 0.6 * weekend)
    rate = rate * np.exp(0.15 * _weather(rng, days) + rng.normal(0, 0.04, (sensors, days, 1)))
    return rng.poisson(rate).astype(float)


def panels(rng, sensors, days):
    """At two sites, each with its own clouds, and 0 at night."""
    sun = rng.uniform(0.3, 1, (2, days, 1)) * rng.uniform(0.7, 1, (2, days, 24)) * DAYLIGHT
    own = rng.uniform(3, 30, (sensors, 1, 1)) * rng.normal(1, 0.02, (sensors, days, 1))
    return sun[np.arange(sensors) % 2] * own


KINDS = {kind.__name__: kind for kind in (pumps, thermometers, doors, panels)}
# What becomes of the readings x (day, hour) of a sensor whose standard deviation is sd.
FAULTS = {
    "silent": lambda x, sd: x * np.nan,
    "too few readings": lambda x, sd: np.where(np.arange(24) % 3, np.nan, x),
    "dead": lambda x, sd: 0 * x,
    "stuck": lambda x, sd: 0 * x + x[0, 12] + 0.05,
    "too high": lambda x, sd: x + 1.5 * sd,
    "too low": lambda x, sd: 0.5 * x if x.min() >= 0 else x - sd,
    "noisier": lambda x, sd: x + 2 * sd * (-1) ** np.arange(24),
    "quieter": lambda x, sd: 0.1 * x + 0.9 * x.mean(axis=1, keepdims=True),
}


def day(number):
    return START + pd.Timedelta(days=number)


def quantiles_of(readings):
    """(sensor, time, variable, quantile), with the counts of readings."""
    ordered, counts = np.sort(readings), np.isfinite(readings).sum(axis=-1, keepdims=True)
    values = np.take_along_axis(ordered, (LEVELS * counts).astype(int), -1)
    coords = {
        "sensor": np.arange(len(readings)),
        "time": pd.date_range(START, periods=readings.shape[1]),
        "variable": ["x"],
        "quantile": LEVELS,
    }
    q = xr.DataArray(values[:, :, None], coords, list(coords))
    return q.assign_coords(count=(q.dims[:3], counts))


def fleet(kind, seed=0, sensors=12, days=90, faults=()):
    """Readings with ``faults``, each a sensor, a reason, its first day and the day after it."""
    readings = KINDS[kind](np.random.default_rng(seed), sensors, days)
    for sensor, reason, start, stop in faults:
        own = readings[sensor]
        own[start:stop] = FAULTS[reason](own[start:stop], np.nanstd(own))
    return readings
