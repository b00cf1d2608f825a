"""What it costs the client to plan a read of a huge store, and the write of its memberships.

It is a store of which only the metadata exists.

Usage: planning.py STORE. Prints JSON.
"""

import json
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import xarray as xr
import zarr

import daskwfcm as dw
from daskwfcm.fs.location import Location
from daskwfcm.storage.format import chunk_key, sealed_chunk
from daskwfcm.storage.read import open_raw

ROWS = 32768


def empty_store(path, objects, ours, windows=False):
    """A store of float32 (objects, 4, 32) with no chunks of quantiles. Ours may have windows."""
    coords = {"variable": np.arange(4), "quantile": (np.arange(32) + 0.5) / 32}
    q = xr.DataArray(np.zeros((ROWS, 4, 32), np.float32), coords, ("object", *coords))
    if ours:
        ids, count = np.arange(ROWS).astype(str), np.ones((ROWS, 4), int)
        q = q.assign_coords(id=("object", ids), count=(q.dims[:2], count))
        days = {"time": ("object", np.zeros(ROWS, "M8[s]"))} if windows else {}
        dw.write_quantiles(q.assign_coords(days), path)
        for file in Path(path).rglob("zarr.json"):
            file.write_text(file.read_text().replace(f'"shape":[{ROWS}', f'"shape":[{objects}'))
        for name in days:  # xarray reads both ends of times.
            array = open_raw(Location(path)).store.written[name]
            last = ((objects - 1) // array.chunks[0],)
            content = sealed_chunk(np.zeros(array.chunks, np.int64), array.seal(name, last))
            Path(path, chunk_key(name, last)).write_bytes(content)
    else:
        q.coords.to_dataset().to_zarr(path, consolidated=False, zarr_format=3)
        layout = {"shape": (objects, 4, 32), "chunks": q.shape, "dimension_names": q.dims}
        zarr.create_array(path, name="quantiles", dtype=q.dtype, **layout)


class _Planned(Exception):
    pass


def tasks_of_one_read(q):
    """Start a fit, and stop it when its first graph reaches the scheduler."""
    counts = []

    def count(graph, _keys, **_):
        counts.append(len(dict(graph.__dask_graph__())))
        raise _Planned

    with dask.config.set(scheduler=count), suppress(_Planned):
        dw.WassersteinFCM(8, progress=False).fit(q)
    return counts[0]


def tasks_of_saving(q, path):
    """Save the memberships of ``q``, with a scheduler that only counts the tasks."""
    some, counts = np.sort(np.random.default_rng(0).normal(size=(64, *q.shape[1:]))), []
    some += 10 * (np.arange(64) % 8)[:, None, None]
    coords = {name: q[name] for name in q.dims[1:]}
    model = dw.WassersteinFCM(8, random_state=0, progress=False).fit(
        xr.DataArray(some, coords, q.dims)
    )

    def count(graph, keys, **_):
        counts.append(len(dict(graph.__dask_graph__())))
        return nothing_for(keys)

    def nothing_for(keys):
        latest = np.array([[{"time": 0}]])
        return list(map(nothing_for, keys)) if isinstance(keys, list) else latest

    with dask.config.set(scheduler=count):
        model.save(path, data=q)
    return sum(counts)


if __name__ == "__main__":
    from high_water import peak_bytes  # on the path of a script, and not of the tests

    opener, _ = dw.open_quantiles, dw.WassersteinFCM  # Imports are not timed.
    start = time.perf_counter()
    with dask.config.set(num_workers=400):
        tasks = tasks_of_one_read(opener(sys.argv[1]))
    found = {"tasks": tasks, "s": time.perf_counter() - start, "MB": peak_bytes() / 1e6}
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        found["tasks to save"] = tasks_of_saving(opener(sys.argv[1]), f"{folder}/result.zarr")
    found |= {"s to save": time.perf_counter() - start, "MB to save": peak_bytes() / 1e6}
    print(json.dumps(found))
