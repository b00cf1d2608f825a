"""A small fleet with hostile names, one silent sensor, and the readings that it is made from."""

import numpy as np
import pandas as pd

import daskwfcm as dw

from ..helpers import fit

IDS = ["</script><script>document.title='ran'</script>", '<img src=x onerror="alert(1)">', "=1+1"]
IDS += ['北京, "north"', "<!--", "{{ 7 * 7 }}", "s9", "s10", "s11", "s12"]
NAMES = ["<b>cold</b>", "</script>&amp;"]
VARIABLE = "<i>t</i>"


def readings(days=40):
    rng = np.random.default_rng(0)
    times = pd.date_range("2021-01-01", periods=24 * days, freq="h")
    log = pd.concat(
        pd.DataFrame(
            {
                "station": name,
                "site": ["<u>east</u>", "west"][k % 2],
                "time": times,
                VARIABLE: rng.normal(10 + 10 * (k % 2), 1, len(times)),
                "rain": rng.exponential(size=len(times)) * (rng.random(len(times)) < 0.3),
            }
        )
        for k, name in enumerate(IDS)
    )
    return log[(log["station"] != IDS[0]) | (log["time"] < "2021-02-01")]


def fitted():
    log = readings()
    q = dw.from_table(log, "station", [VARIABLE, "rain"], time="time", window="1D", attach="site")
    q = q.compute()
    model = fit(q, n_clusters=2, weighting="variable")
    model.set_names(NAMES)
    return log, q, model
