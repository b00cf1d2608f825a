"""Sections of run.py that set our times against what the machine, or the best peer, can do."""

import http.server
import json
import logging
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import dask
import google_crc32c
import numcodecs
import numpy as np
import pandas as pd
import planning
import workloads
from measuring import fastest, model, per_iteration, plain_passes, seconds, store_of

import daskwfcm as dw

THREADS = dask.system.CPU_COUNT


def limit_of(path):
    """The job of reading, checking and decompressing every chunk into reused buffers."""
    files = [file for file in (path / "quantiles/c").rglob("*") if file.is_file()]
    buffers = [(np.ones(2**25, np.uint8), np.ones(2**24, np.uint8)) for _ in range(THREADS)]

    def share(number):
        stored, decoded = buffers[number]
        for name in files[number::THREADS]:
            with open(name, "rb", buffering=0) as file:
                frame = stored[: file.readinto(stored.data) - 4]
            google_crc32c.value(frame)
            numcodecs.Blosc().decode(frame, decoded)

    def job():
        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(share, range(THREADS)))

    return job


def against_the_limit(scratch):
    """From a store of 1 GB, on threads. Fits are the median of five seeds."""
    path = store_of(scratch, "overlapping")
    q, limit = dw.open_quantiles(path), limit_of(path)
    fitted, limits, rows = model().fit(q), [], []

    def add(name, time, reads=""):
        limits.append(fastest({"limit": limit}, 5)["limit"])
        rows.append({"job": name, "s": time, "reads": reads})

    passes = {
        "a streamed pass": plain_passes(q),
        "the same, with every variable compressed": plain_passes(q, compress=workloads.POLLUTANTS),
    }
    for name, time_of_one in per_iteration({k: (run, 8) for k, run in passes.items()}).items():
        add(name, time_of_one)
    for c in (8, 32):
        fits = [model(c, random_state=seed) for seed in range(5)]
        times = [seconds(partial(each.fit, q)) for each in fits]
        add(f"a whole fit, c = {c}", median(times), " ".join(str(f.n_passes_) for f in fits))
    save = partial(fitted.save, scratch / "result.zarr", data=q, overwrite=True)
    add("writing memberships", fastest({"save": save}, 5)["save"])
    rows.insert(0, {"job": "the limit", "s": median(limits), "reads": ""})
    return [row | {"÷ limit": row["s"] / median(limits)} for row in rows]


def in_memory(scratch):
    """One iteration on 1 GB in memory: the median of five runs, and of their ratios."""
    from sklearn.cluster import KMeans

    q = dw.open_quantiles(store_of(scratch, "overlapping")).compute()
    flat = q.values.reshape(len(q), -1).copy()  # scikit-learn centres it in place
    hard = partial(KMeans, 8, init=flat[:8].copy(), tol=0, copy_x=False)
    jobs = {
        "scikit-learn KMeans": lambda k: hard(max_iter=k).fit(flat),
        "m = 1.5": plain_passes(q),
        "m = 1.23": plain_passes(q, m=1.23),
        "every variable compressed": plain_passes(q, compress=workloads.POLLUTANTS),
    }
    runs = pd.DataFrame(
        per_iteration({name: (job, 30) for name, job in jobs.items()}, 1) for _ in range(5)
    )
    return [
        {"iteration": name, "s": float(times.median())}
        | {f"÷ {base}": float((times / runs[base]).median()) for base in list(jobs)[:2]}
        for name, times in runs.items()
    ]


def with_avx2(scratch):
    """The same iteration, with Numba and OpenBLAS held to AVX2."""
    held = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "OPENBLAS_CORETYPE": "Haswell",
    }
    code = "import json, limit, pathlib, sys\n"
    code += "print(json.dumps(limit.in_memory(pathlib.Path(sys.argv[1]))))"
    command, folder = [sys.executable, "-c", code, scratch.resolve()], Path(__file__).parent
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | held)
    return json.loads(printed)


def against_duckdb(scratch, rows=20_000_000, objects=200_000):
    """Quantiles of 20 million shuffled rows, with 200,000 text ids and 2 variables."""
    import duckdb

    rng = np.random.default_rng(0)
    names = pd.array([f"sensor-{n:06}" for n in range(objects)], "string[pyarrow]")
    table = pd.DataFrame({"id": names[rng.integers(0, objects, rows)]})
    table = table.assign(a=rng.normal(size=rows), b=rng.random(rows))
    levels, found = workloads.midpoints(32).tolist(), []
    for kind in ("csv", "parquet"):
        path = scratch / f"rows.{kind}"
        if not path.exists():
            duckdb.from_df(table).query("t", f"copy t to '{path}'")
        columns = ", ".join(f"quantile_cont({name}, {levels})" for name in "ab")
        query = f"select id, {columns} from '{path}' group by id"
        jobs = {
            "from_table s": lambda path=path: dw.from_table(path, "id", ["a", "b"]).compute(),
            "DuckDB s": lambda query=query: duckdb.sql(query).fetchnumpy(),
        }
        ours, theirs = (times := fastest(jobs)).values()
        found.append({"file": kind} | times | {"ratio": ours / theirs})
    return found


def ten_terabytes(scratch):
    """Opening a store of 10 TB, planning one read for 400 threads, and saving its memberships."""
    rows = []
    for writer in ("ours", "ours, with windows", "zarr's"):
        path = scratch / "huge.zarr"
        planning.empty_store(path, 20_000_000_000, "ours" in writer, "windows" in writer)
        command = [sys.executable, planning.__file__, path]
        printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        rows.append({"writer": writer} | json.loads(printed))
        shutil.rmtree(path)
    return rows


@contextmanager
def _served(folder, delay):
    """The address of a web server on loopback that waits before each answer."""

    class Slow(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            time.sleep(delay)
            return super().send_head()

        def copyfile(self, source, _output):
            self.connection.sendfile(source)

        def log_message(self, *_):
            pass

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), partial(Slow, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def _s3_requests():
    from tests.storage.tools import Bucket

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    bucket = Bucket()
    bucket.renew()
    url, options = f"{bucket.root}/q.zarr", {"storage_options": bucket.options}
    dw.write_quantiles(workloads.overlapping(300_000), url, **options)
    bucket.requests.clear()
    q = dw.open_quantiles(url, **options)
    opening = [path for _, path in bucket.requests]
    bucket.requests.clear()
    with dask.config.set({"daskwfcm.keep-in-memory": False}):
        reads = model().fit(q).n_passes_
    each = len(bucket.requests) / reads / len(set(bucket.requests))
    bucket.server.shutdown()
    return {"S3 requests to open": len(opening), "for each chunk": each}


def on_servers(scratch):
    """Requests counted at moto, and a pass over 1 GB from a web server with and without delay."""
    path = store_of(scratch, "overlapping")
    with _served(Path(scratch), 0) as near, _served(Path(scratch), 0.05) as far:
        urls = {"pass s": near, "with 50 ms more": far}
        runs = {
            k: (plain_passes(dw.open_quantiles(f"{v}/{path.name}")), 4) for k, v in urls.items()
        }
        times = per_iteration(runs)
    return [_s3_requests() | times | {"ratio": times["with 50 ms more"] / times["pass s"]}]
