"""What differs on a distributed cluster: futures, memory limits, and workers that fail."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
from dask.utils import format_bytes
from distributed import Client, KilledWorker, as_completed, futures_of, rejoin, secede

from daskwfcm.engine.progress import Progress
from daskwfcm.engine.tasks import SAME_RELEASE, Lazy, release
from daskwfcm.errors import ClusterError

# Reading a chunk holds it about three times: as stored, decompressed, and as an array.
_COPIES = 3
# Workers start to spill at 60% of their limit, and running tasks need most of the room below that.
_KEPT_SHARE = 0.2
_SCHEDULER = "the scheduler"
# For each client, this holds the processes that are known to have our release.
_checked: "weakref.WeakKeyDictionary[Client, set[str]]" = weakref.WeakKeyDictionary()


def _workers(client: Client) -> dict[str, dict[str, Any]]:
    return dict(client.scheduler_info(n_workers=-1)["workers"])


def require_release(client: Client) -> None:
    """Refuse a cluster on which some process lacks daskwfcm, or has another release of it."""

    def installed() -> str | None:
        # A nested function is sent as code, so it runs where this module cannot be imported.
        try:
            package = __import__("daskwfcm.engine.tasks")
        except ImportError:
            return None
        is_fingerprinted = hasattr(package.engine.tasks, "release")  # 0.1.0 is not.
        return str(package.engine.tasks.release() if is_fingerprinted else package.__version__)

    checked = _checked.setdefault(client, set())
    new = [address for address in _workers(client) if address not in checked]
    found = client.run(installed, workers=new, on_error="ignore") if new else {}
    if _SCHEDULER not in checked:
        found[_SCHEDULER] = client.run_on_scheduler(installed)
    wrong = sorted(name for name, version in found.items() if version != release())
    if wrong:
        version = found[wrong[0]]
        fault = f"has release {version}, not {release()}," if version else "is not installed"
        raise ClusterError(
            f"The package daskwfcm {fault} on {len(wrong)} of the cluster's processes, such as "
            f"{wrong[0]}. {SAME_RELEASE}"
        )
    checked.update(found)


def holds(collection: Lazy) -> bool:
    """Whether ``collection`` is built on data that has been persisted on a cluster."""
    return bool(futures_of(collection))


def release_futures(collections: Sequence[Lazy]) -> None:
    for future in futures_of(collections):
        future.release()


def _limits(client: Client) -> list[tuple[int, int]]:
    """(memory limit, threads) of each worker that has a limit."""
    workers = _workers(client).values()
    return [(w["memory_limit"], w["nthreads"]) for w in workers if w.get("memory_limit")]


def least_for_a_thread(client: Client) -> float:
    """The bytes of memory that the tightest worker has for each of its threads."""
    return min((limit / threads for limit, threads in _limits(client)), default=math.inf)


def room_to_keep(client: Client) -> int:
    """How many bytes may stay in worker memory, far from where workers start to spill."""
    return int(_KEPT_SHARE * sum(limit for limit, _ in _limits(client)))


def require_room(client: Client, chunk_bytes: int) -> None:
    for limit, threads in _limits(client):
        if chunk_bytes * _COPIES * threads > limit:
            raise ClusterError(
                f"A chunk of {format_bytes(chunk_bytes)} is too large for a worker with "
                f"{format_bytes(limit)} and {threads} thread(s): each thread holds up to {_COPIES} "
                "copies while it reads. Give workers more memory or fewer threads, or rewrite the "
                "data in smaller chunks with write_quantiles, on a machine that can hold one."
            )


@contextmanager
def _thread_given_back() -> Iterator[None]:
    """Inside a task, free the worker's thread: the tasks that we wait for may need it."""
    try:
        secede()
    except (AttributeError, KeyError, ValueError):  # This is no task, or it has seceded.
        yield
        return
    try:
        yield
    finally:
        rejoin()


def compute_on(
    client: Client, collections: Sequence[Lazy], progress: Progress, stage: str, note: str
) -> list[Any]:
    require_release(client)
    held = dask.persist(*collections, scheduler=client)
    futures = futures_of(held)
    try:
        progress.stage(stage, len(futures), note)
        with _thread_given_back():
            for future in as_completed(futures, loop=client.loop):
                if future.status != "finished":
                    require_release(client)  # A worker that has just joined may be the cause.
                    future.result()
                progress.advance()
        require_release(client)  # Workers may have joined meanwhile.
        return list(dask.compute(*held, scheduler=client))
    except KilledWorker as error:
        raise ClusterError(
            f"Workers died again and again on one task ({stage}), most likely out of memory. "
            "Give them more memory or fewer threads, or use smaller chunks. If machines are being "
            "taken away, raise Dask's distributed.scheduler.allowed-failures."
        ) from error
    finally:
        # A traceback would keep these futures, and so the cluster's work, alive.
        release_futures(held)
