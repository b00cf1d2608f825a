"""Send parcels from many tasks to many, through the disk. On a cluster, Dask's shuffle does it.

A parcel travels whole, as one string of bytes, so the cost does not depend on what is in it.

Lazy data may be computed by any scheduler, whichever is active when its graph is made or sent.
Both shuffles have senders, one barrier and receivers, so each task chooses its way when it runs.
"""

import pickle
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import dask.local
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskwfcm.engine.spilling import Spill, collect


def _pack(parcels: Mapping[int, object], sender: int) -> pd.DataFrame:
    packed = pa.array(
        [pickle.dumps(parcel, pickle.HIGHEST_PROTOCOL) for parcel in parcels.values()],
        pa.large_binary(),
    )
    parts = np.array(list(parcels), np.int64)
    parcel = pd.arrays.ArrowExtensionArray(packed)
    return pd.DataFrame({"part": parts, "sender": np.full_like(parts, sender), "parcel": parcel})


def _unpack(frame: pd.DataFrame) -> list[object]:
    packed = pa.array(frame["parcel"].array)
    return [pickle.loads(packed[at].as_buffer()) for at in np.argsort(frame["sender"].to_numpy())]


def _is_run_by_cluster() -> bool:
    """A task on a worker may itself compute with a local scheduler, which does not count."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    callers = (frame.f_globals for frame, _ in traceback.walk_stack(None))
    return not any(names is vars(dask.local) for names in callers)


def _send(parcels: Mapping[int, object], token: Any, sender: int, n_parts: int) -> Spill | int:
    from distributed.shuffle._shuffle import shuffle_transfer

    if _is_run_by_cluster():
        return shuffle_transfer(_pack(parcels, sender), token, sender)
    return Spill.of(parcels, n_parts)


def _await_senders(token: Any, *sent: Any) -> list[Spill] | int:
    from distributed.shuffle._core import p2p_barrier

    return list(sent) if isinstance(sent[0], Spill) else p2p_barrier(token, *sent)


def _receive(token: Any, part: int, sent: list[Spill] | int) -> list[object]:
    from distributed.shuffle._shuffle import shuffle_unpack

    if isinstance(sent, list):
        return collect(sent, part)
    return _unpack(shuffle_unpack(token, part, sent))


def _by_dataframe(senders: Sequence[Delayed], n_parts: int, method: str) -> list[Delayed]:
    """Dask's other methods, which a user may have chosen, run under every scheduler."""
    import dask.dataframe as dd

    frames = [dask.delayed(_pack)(parcels, at) for at, parcels in enumerate(senders)]
    # With verify_meta=False, Dask makes aliases that break when an array's graph is fused.
    frame = dd.from_delayed(frames, meta=_pack({}, 0))
    frame = frame.set_index("part", divisions=list(range(n_parts + 1)), shuffle_method=method)
    return [dask.delayed(_unpack)(part) for part in frame.to_delayed()]


def shuffle(senders: Sequence[Delayed], n_parts: int) -> list[Delayed]:
    """Each sender is a dict from parts to parcels. Each part gets a list, in the senders' order."""
    # These are the pieces from which dask.dataframe builds its own shuffle.
    from distributed.shuffle._core import P2PBarrierTask, ShuffleId, barrier_key
    from distributed.shuffle._shuffle import DataFrameShuffleSpec

    if (method := dask.config.get("dataframe.shuffle.method", None) or "p2p") != "p2p":
        return _by_dataframe(senders, n_parts, method)
    token = ShuffleId(tokenize([sender.key for sender in senders], n_parts))
    sends = [
        Task((f"shuffle-transfer-{token}", at), _send, TaskRef(sender.key), token, at, n_parts)
        for at, sender in enumerate(senders)
    ]
    spec = DataFrameShuffleSpec(
        id=token,
        npartitions=n_parts,
        column="part",
        meta=_pack({}, 0),
        parts_out=n_parts,
        disk=True,
        drop_column=True,
    )
    sent = (task.ref() for task in sends)
    barrier = P2PBarrierTask(barrier_key(token), _await_senders, token, *sent, spec=spec)
    name = f"shuffled-{token}"
    parts = [Task((name, part), _receive, token, part, barrier.ref()) for part in range(n_parts)]
    layer: dict[Any, Any] = {task.key: task for task in (*sends, barrier, *parts)}
    needed: list[Any] = list(senders)
    graph = HighLevelGraph.from_collections(name, layer, needed)
    return [Delayed(part.key, graph, layer=name) for part in parts]
