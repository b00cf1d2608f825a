"""How fast readings become quantiles, and whether a large table fits small workers.

python benchmarks/ingest.py [table] [samples] [files] [scale] [large] [cpu]

`cpu` prints processor time alone, to compare two versions: choose each with PYTHONPATH.
"""

import logging
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster
from high_water import peak_bytes

import daskwfcm as dw

LEVELS = (np.arange(32) + 0.5) / 32


def timed(call):
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def shuffled(rows, objects, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"id": rng.integers(0, objects, rows), "a": rng.normal(size=rows), "b": rng.random(rows)}
    )


def compare(title, other, theirs, ours):
    expected, slow = timed(theirs)
    found, fast = timed(ours)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    print(f"{title}: {fast:.2f} s; {other} {slow:.2f} s; {slow / fast:.1f} times as fast")


def table():
    numbered = shuffled(20_000_000, 200_000, 0)
    names = pd.array([f"sensor-{n:06}" for n in range(200_000)], "string[pyarrow]")
    dw.from_table(numbered[:9], "id", "a")  # imports are not timed
    for kind, rows in (("integer", numbered), ("text", numbered.assign(id=names[numbered["id"]]))):
        compare(
            f"from_table, 20 million rows, 200,000 objects, 2 variables, {kind} ids",
            "groupby().quantile()",
            lambda rows=rows: rows.groupby("id").quantile(LEVELS).to_numpy().reshape(-1, 32, 2),
            lambda rows=rows: dw.from_table(rows, "id", ["a", "b"]).values.swapaxes(1, 2),
        )


def samples():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1000, 100, 200))
    values[rng.random(values.shape) < 0.05] = np.nan
    data = xr.DataArray(values, dims=("time", "lat", "lon"))
    dw.from_samples(data[:, :1, :1])
    for kind, array in (("in memory", data), ("chunked along time", data.chunk(time=100))):
        whole = array.chunk(time=-1, lat=25) if array.chunks else array
        compare(
            f"from_samples, 1,000 times on a 100 x 200 grid, 5% gaps, {kind}",
            "DataArray.quantile",
            lambda whole=whole: whole.quantile(LEVELS, "time").values.reshape(32, -1).T,
            lambda array=array: dw.from_samples(array).values[:, 0],
        )


def cpu(rows=4_000_000, objects=40_000):
    """The least processor time of five runs, on a fifth of the table and on the whole grid."""
    numbered = shuffled(rows, objects, 0)
    named = numbered.assign(
        id=pd.array([f"s-{n:06}" for n in range(objects)], "string[pyarrow]")[numbered["id"]]
    )
    values = np.random.default_rng(0).normal(size=(1000, 100, 200))
    values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    grid = xr.DataArray(values, dims=("time", "lat", "lon"))
    times = pd.Timestamp("2024") + pd.to_timedelta(np.arange(rows // 2), "s")
    days = {"time": "t", "window": "1D"}
    with tempfile.TemporaryDirectory() as folder:
        numbered.to_parquet(
            parquet := f"{folder}/a.parquet", use_dictionary=False, compression=None
        )
        log = numbered[: rows // 2].round(2).assign(id=numbered["id"] % 100, t=times)
        log.to_csv(csv := f"{folder}/a.csv", index=False)
        jobs = {
            "frame, integer ids": lambda: dw.from_table(numbered, "id", ["a", "b"]),
            "frame, text ids": lambda: dw.from_table(named, "id", ["a", "b"]),
            "grid in memory": lambda: dw.from_samples(grid),
            "grid in chunks": lambda: dw.from_samples(grid.chunk(time=100)),
            "Parquet": lambda: dw.from_table(parquet, "id", ["a", "b"]),
            "CSV with times": lambda: dw.from_table(csv, "id", ["a", "b"], **days),
        }
        for title, job in jobs.items():
            seconds = []
            for _ in range(5):
                start = time.process_time()
                job().compute()
                seconds.append(time.process_time() - start)
            print(f"{title}: {min(seconds):.3f} s")


def small_files():
    """Ten times as many files of 24 rows, each an object. The first round only imports."""
    seconds = []
    for count in (10, 2000, 20_000):
        with tempfile.TemporaryDirectory() as folder:
            os.mkdir(source := f"{folder}/files")
            for at in range(count):
                with open(f"{source}/{at}.csv", "w") as file:
                    file.write("t,x\n" + "".join(f"{t},{(at + t) % 17}.5\n" for t in range(24)))
            start = time.process_time()
            dw.write_quantiles(dw.from_table(source, "filename", "x"), f"{folder}/q.zarr")
            seconds.append(time.process_time() - start)
            assert dw.open_quantiles(f"{folder}/q.zarr")["count"].sum() == 24 * count
    few, many = seconds[1:]
    print(f"20,000 small files: {many:.1f} s of processor; 2,000: {few:.1f} s; {many / few:.1f}")


def scale():
    """Ten times the rows and the objects, on threads."""
    to_stores(on_threads, [(10, 200_000), (100, 2_000_000)])


def large():
    """Ten times the rows, of the same objects and of ten times as many, on small workers."""
    to_stores(on_small_workers, [(10, 200_000), (100, 200_000), (100, 2_000_000)])


def to_stores(way, sizes, rows=2_000_000):
    first = None
    for files, objects in sizes:
        with tempfile.TemporaryDirectory() as folder:
            watched = []
            for seed in range(files):
                part = shuffled(rows, objects, seed)
                part.to_parquet(f"{folder}/{seed}.parquet", use_dictionary=False, compression=None)
                watched.append(part[part["id"] % 100_000 == 0])
            expected = pd.concat(watched).groupby("id").quantile(LEVELS).to_numpy()
            # In a new process, the peak of memory is that of this one run.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, report = pool.submit(way, folder).result()
            first = seconds if first is None else first
            wall, processor = seconds / first
            report += f"; {wall:.1f} times the first, and {processor:.1f} in processor time"
            stored = dw.open_quantiles(f"{folder}/q.zarr")
            assert stored["count"].sum() == 2 * files * rows
            found = stored[::100_000].values.swapaxes(1, 2).reshape(-1, 2)
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
            print(f"{files * rows:,} shuffled Parquet rows, {objects:,} objects, {report}")


def to_store(folder, processor_time=time.process_time):
    dw.from_table(shuffled(9, 2, 0), "id", "a")  # imports are not timed
    start = processor_time()
    q, check = timed(lambda: dw.from_table(f"{folder}/*.parquet", "id", ["a", "b"]))
    _, write = timed(lambda: dw.write_quantiles(q, f"{folder}/q.zarr", overwrite=True))
    seconds = np.array([check + write, processor_time() - start])
    return seconds, f"{check + write:.1f} s ({check:.1f} s to check and count)"


def on_threads(folder):
    seconds, times = to_store(folder)
    return seconds, f"threads: {times}, peak {peak_bytes() / 2**20:.0f} MiB"


def on_small_workers(folder):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        before = client.run(os.getpid)
        seconds, times = to_store(
            folder, lambda: time.process_time() + sum(client.run(time.process_time).values())
        )
        restarts = len(set(before.values()) - set(client.run(os.getpid).values()))
        peak = max(client.run(peak_bytes).values())
    report = f"two 1 GiB workers: {times}, {restarts} restarts, peak {peak / 2**20:.0f} MiB"
    return seconds, report


if __name__ == "__main__":
    warnings.simplefilter("error", dw.DataWarning)
    parts = {"table": table, "samples": samples, "files": small_files}
    parts |= {"scale": scale, "large": large, "cpu": cpu}
    for name in sys.argv[1:] or parts:
        parts[name]()
