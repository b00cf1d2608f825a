"""Clocks, read counters and memory watchers for the benchmarks."""

import threading
import time
import warnings
from collections import Counter
from contextlib import contextmanager

import psutil
from zarr.storage import LocalStore, WrapperStore

import daskwfcm as dw

STANDARD = 2_000_000


def model(n_clusters=8, **options):
    defaults = {"weighting": "cluster-joint", "random_state": 0, "progress": False}
    return dw.WassersteinFCM(n_clusters, **defaults | options)


def seconds(job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        job()
        return time.perf_counter() - start


def fastest(jobs, repeats=3):
    """The least time of each job. They take turns, so that a noisy spell hits them all."""
    rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in jobs}


def per_iteration(runs, repeats=3):
    """For each ``name: (run(iterations), extra)``, the time that ``extra`` more take, each."""
    jobs = {
        (name, count): lambda run=run, count=count: run(count)
        for name, (run, extra) in runs.items()
        for count in (1, 1 + extra)
    }
    times = fastest(jobs, repeats)
    return {name: (times[name, 1 + n] - times[name, 1]) / n for name, (_, n) in runs.items()}


def plain_passes(q, clusters=8):
    """``run(iterations)`` of the paper's algorithm, from prototypes spread over the data."""
    start = q[:: len(q) // clusters][:clusters].values
    return lambda k: model(clusters, init=start, algorithm="plain", tol=0, max_iter=k).fit(q)


class CountingStore(WrapperStore):
    """Counts the reads of each chunk of quantiles."""

    def __init__(self, store, reads=None):
        super().__init__(LocalStore(store, read_only=True) if reads is None else store)
        self.reads = Counter() if reads is None else reads

    def _with_store(self, store):
        return type(self)(store, self.reads)

    async def get(self, key, prototype, byte_range=None):
        self.reads[key] += key.startswith("quantiles/c/")
        return await self._store.get(key, prototype, byte_range)

    def get_sync(self, key, **options):
        self.reads[key] += key.startswith("quantiles/c/")
        return self._store.get_sync(key, **options)


@contextmanager
def peak_memory(pids):
    """Yields {pid: peak resident MB}, sampled every 20 ms until the block ends."""
    peaks, done = dict.fromkeys(pids, 0.0), threading.Event()
    processes = [psutil.Process(pid) for pid in pids]

    def watch():
        while not done.wait(0.02):
            for process in processes:
                peaks[process.pid] = max(peaks[process.pid], process.memory_info().rss / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
