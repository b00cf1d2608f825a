"""Sections of run.py on what a user waits for: whole commands, and small or wide data."""

import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import workloads
import xarray as xr
from measuring import fastest, seconds
from scipy.stats import norm
from sklearn.cluster import KMeans

import daskwfcm as dw

VARIABLES = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3"]
DAY = ["year", "month", "day"]
SCRIPT = f"""
import sys
import numpy as np, pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_score
log = pd.concat(map(pd.read_csv, sys.argv[1:]))
days = log.groupby(["station", *{DAY}])[{VARIABLES}]
q = days.quantile((np.arange(32) + 0.5) / 32).unstack().dropna()
x = ((q - q.mean()) / q.std()).to_numpy()
for c in range(2, 13):
    labels = KMeans(c, n_init=3, random_state=0).fit_predict(x)
    silhouette_score(x, labels, sample_size=3000, random_state=0)
"""
SMALL_FIT = """
import daskwfcm as dw
q = dw.datasets.make_scenario(1, random_state=0)[0]
dw.cluster(q, random_state=0).predict(q).values
"""


def _process(*arguments, **variables):
    command = [sys.executable, *map(str, arguments)]
    # An installed package has its bytecode, so a checkout may keep its own.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    return partial(subprocess.run, command, env=environment, check=True, capture_output=True)


def _row(job, times):
    ours, other = times.values()
    return {"job": job, "s": ours, "beside": list(times)[1], "its s": other, "ratio": ours / other}


def _hourly_files(scratch):
    """The Beijing files, or as many generated readings."""
    if files := sorted(workloads.BEIJING.glob("*.csv.gz")):
        return files
    rng, times = np.random.default_rng(0), pd.date_range("2013-03-01", periods=35_064, freq="h")
    weather = rng.lognormal(3, 0.7, (len(times) // 24, 6)).repeat(24, axis=0)
    for station in range(12):
        table = pd.DataFrame(np.rint(weather * rng.gamma(4, size=weather.shape)), columns=VARIABLES)
        table = table.assign(
            station=f"s{station}", **{n: getattr(times, n) for n in [*DAY, "hour"]}
        )
        table.to_csv(scratch / f"hours-{station}.csv.gz", index=False)
    return sorted(scratch.glob("hours-*.csv.gz"))


def _command(scratch):
    files = _hourly_files(scratch)
    flags = f"--object station --variables {','.join(VARIABLES)} --time {','.join(DAY)},hour"
    flags += " --window 1D --overwrite -o"
    jobs = {
        "ours": _process("-m", "daskwfcm", "cluster", *files, *flags.split(), scratch / "out"),
        "pandas, KMeans and silhouettes": _process("-c", SCRIPT, *files),
    }
    return _row("daskwfcm cluster on 17,532 station-days", fastest(jobs))


def _few_objects():
    sets = {
        "the paper's scenario 3": dw.datasets.make_scenario(3, 200, random_state=0)[0].compute(),
        "station-days": workloads.overlapping(600).compute(),
    }
    for name, q in sets.items():
        x = q.values.reshape(600, -1).astype(float)
        jobs = {
            "ours": partial(dw.cluster, q, random_state=0),
            "KMeans for c = 2 to 12": lambda x=x: [
                KMeans(c, n_init=10, random_state=0).fit(x) for c in range(2, 13)
            ],
        }
        yield _row(f"dw.cluster on 600 objects: {name}", fastest(jobs, 5))


def _first_fit(scratch):
    cache, runs = scratch / "machine-code", []
    fit = _process("-c", SMALL_FIT, NUMBA_CACHE_DIR=str(cache))
    for _ in range(3):
        shutil.rmtree(cache, ignore_errors=True)
        runs.append({"first": seconds(fit), "a later one": seconds(fit)})
    return _row("the first small fit, as a process", pd.DataFrame(runs).min().to_dict())


def _wide(variables):
    rng, levels = np.random.default_rng(0), workloads.midpoints(32)
    means = rng.normal(0, 6, (3, variables, 1))[np.arange(300) % 3]
    means += rng.normal(size=means.shape)
    values = (means + rng.uniform(0.8, 1.2, means.shape) * norm.ppf(levels)).astype(np.float32)
    q = xr.DataArray(values, {"quantile": levels}, ("object", "variable", "quantile"))
    return partial(dw.cluster, q, random_state=0)


def first_answers(scratch):
    """The least of three or five runs, which take turns with their peer's."""
    wide = fastest({"ours": _wide(1000), "100 variables": _wide(100)})
    return [
        _command(scratch),
        *_few_objects(),
        _first_fit(scratch),
        _row("dw.cluster on 300 objects of 1,000 variables", wide),
    ]
