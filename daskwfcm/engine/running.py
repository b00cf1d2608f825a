"""Compute Dask collections on whatever scheduler is active, with progress and clean-up."""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import dask
from dask.base import get_scheduler
from dask.core import flatten
from dask.typing import Key

from daskwfcm.engine.progress import Progress
from daskwfcm.engine.tasks import Lazy
from daskwfcm.engine.temporary import remove_abandoned_once
from daskwfcm.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client


def active_client() -> "Client | None":
    """The distributed client that Dask would use now, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@contextmanager
def explaining_lost_data(collections: Sequence[Lazy]) -> Iterator[None]:
    """Dask reports data that went with its client as a missing key, or as cancelled work."""
    try:
        yield
    except (ValueError, CancelledError) as error:
        distributed = sys.modules.get("distributed")
        ours = type(error).__module__.startswith("daskwfcm")
        futures = distributed.futures_of(list(collections)) if distributed and not ours else ()
        if not any(future.client and future.client.status == "closed" for future in futures):
            raise
        raise ClusterError(
            "The data was persisted through a Dask client that has since been closed, and is gone. "
            "Open or make it again. To keep data beyond a client, use write_quantiles."
        ) from None


def compute(
    collections: Sequence[Lazy], progress: Progress, stage: str, note: str = ""
) -> list[Any]:
    """The value of each collection. The bar counts their output chunks."""
    remove_abandoned_once()
    client = active_client()
    if client is not None:
        from daskwfcm.engine.workers import compute_on

        with explaining_lost_data(collections):
            return compute_on(client, collections, progress, stage, note)
    keys = {
        key
        for collection in collections
        if dask.is_dask_collection(collection)
        for key in flatten(collection.__dask_keys__())
    }
    progress.stage(stage, len(keys), note)

    def finished(key: Key, *_: object) -> None:
        if key in keys:
            progress.advance()

    with explaining_lost_data(collections):
        return list(dask.compute(*collections, callbacks=[(None, None, None, finished, None)]))
