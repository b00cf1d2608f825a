"""One measured fit on a local cluster, in a process of its own so that its memory is its own.

Usage: on_cluster.py STORE|billion WORKERS. Prints JSON.
"""

import json
import os
import shutil
import sys

import numpy as np
import workloads
from distributed import Client, LocalCluster
from measuring import fastest, model, peak_memory, seconds

import daskwfcm as dw


def spilled(dask_worker):
    return sum(n for key, n in dask_worker.data.cumulative_metrics.items() if "disk-write" in key)


def main(source, workers):
    options = {"threads_per_worker": 1, "memory_limit": "1GiB", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        pids = sorted(client.run(os.getpid).values())
        model().fit(workloads.separated(200_000))  # imports and compiled code, in every process
        with peak_memory([os.getpid(), *pids]) as peaks:
            if source == "billion":
                fitted = model(3)
                found = {"fit": seconds(lambda: fitted.fit(workloads.narrow(10**9)))}
                low, width = workloads.NARROW_CENTRES.T[..., None]
                truth = low + width * workloads.NARROW_LEVELS
                found["error"] = float(np.abs(fitted.prototypes_[:, 0] - truth).max())
            else:
                q, fitted, result = dw.open_quantiles(source), model(), source + "-result"
                found = {"fit": seconds(lambda: fitted.fit(q))}
                found["write"] = seconds(lambda: fitted.save(result, data=q, overwrite=True))
                shutil.rmtree(result)
        if source != "billion":
            found |= fastest({"read": lambda: q.data.sum().compute()}, 2)
        found |= {
            "passes": fitted.n_passes_,
            "client_mb": peaks[os.getpid()],
            "worker_mb": max(peaks[pid] for pid in pids),
            "restarts": len(set(client.run(os.getpid).values()) - set(pids)),
            "spills": sum(client.run(spilled).values()),
        }
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
