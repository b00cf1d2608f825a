"""Each call that describes, relates or classifies, on a fleet of 10 GB and two workers of 1 GiB.

Usage: calls.py [OBJECTS]
"""

import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import workloads
from fleet import on_two_workers
from measuring import model, print_table

import daskwfcm as dw

SENSORS = 50_000


def fleet_store(path, count):
    q = workloads.separated(count).drop_vars("object")
    at = da.arange(count, chunks=q.chunks[0])
    days = np.datetime64("2025-01-01", "ns") + (at // SENSORS).astype("m8[D]")
    coords = {"sensor": at % SENSORS, "site": at % 10, "time": days}
    coords["kind"] = da.where(at % (count // 80) == 0, at * 8 // count, -1)
    dw.write_quantiles((q + 50).assign_coords({k: ("object", v) for k, v in coords.items()}), path)
    return dw.open_quantiles(path)


def main(count, scratch):
    q = fleet_store(Path(scratch) / "days.zarr", count)
    fitted, first = model().fit(q[:: count // 20_000]), q[0].compute()
    assets = pd.DataFrame({"sensor": range(SENSORS), "tariff": np.resize(["a", "b"], SENSORS)})
    jobs = {
        "a Dask sum": lambda: q.sum().compute(),
        "relative to own, and a sum": lambda: dw.relative(q, object="sensor").sum().compute(),
        "relative to peers, and a sum": lambda: dw.relative(q, "peers", by="site").sum().compute(),
        "WassersteinPCA.fit_transform": lambda: (
            dw.WassersteinPCA().fit_transform(q).sum().compute()
        ),
        "WassersteinClassifier.fit": lambda: dw.WassersteinClassifier().fit(q, "kind"),
        "similar": lambda: dw.similar(fitted, q, first),
        "why": lambda: dw.why(fitted, q, {"sensor": 7, "time": "2025-01-02"}),
        "profile": lambda: dw.profile(fitted, q),
        "attach and crosstab": lambda: dw.crosstab(fitted, dw.attach(q, assets), "tariff"),
    }
    rows = []
    for name, job in jobs.items():
        rows.append({"call": name, **on_two_workers(job, scratch)[1]})
        print(rows[-1], file=sys.stderr)
    print_table(f"{count:,} sensor-days", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(int(sys.argv[1]) if sys.argv[1:] else 20_000_000, folder)
