"""Bring the traces of each sensor together, and send results back to the order of the objects."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskwfcm.engine.blocks import Array, block_bytes
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.engine.shuffle import shuffle
from daskwfcm.engine.tasks import Boxed
from daskwfcm.engine.threads import threads
from daskwfcm.fleet.cells import reusing_memory

T = TypeVar("T")
Argument = TypeVar("Argument")
VALUE = np.dtype([("position", "i8"), ("value", "f8")])
# A task holds a few copies of its part, so a part is this many times smaller than a block.
_PARTS_PER_BLOCK = 4


def _split(rows: np.ndarray, parts: np.ndarray) -> dict[int, np.ndarray]:
    """The rows of each part that has any."""
    order = np.argsort(parts, kind="stable")
    names, starts = np.unique(parts[order], return_index=True)
    return dict(zip(names.tolist(), np.split(rows.take(order), starts)[1:], strict=True))


def _by_part(traces: np.ndarray, n_parts: int) -> dict[int, np.ndarray]:
    return _split(traces, (traces["sensor"] % np.uint64(n_parts)).astype(np.int64))


def _n_parts(traces: Array) -> int:
    return -(-int(traces.nbytes) * _PARTS_PER_BLOCK // block_bytes())


def _on_parcels(parcels: list[np.ndarray], boxed: Boxed) -> object:
    assert isinstance(boxed.value, tuple)
    function, argument, dtype = boxed.value
    traces = np.concatenate([np.empty(0, dtype), *parcels])
    with reusing_memory():
        return function(traces, argument)


def _tasks(traces: da.Array, function: Callable[..., Any], argument: object) -> list[Delayed]:
    n_parts = _n_parts(traces)
    # Sending takes several copies, so a block that is larger than a part goes in pieces.
    step = -(-len(traces) // n_parts)
    senders = [
        dask.delayed(_by_part)(block if size <= step else block[at : at + step], n_parts)
        for block, size in zip(traces.to_delayed(), traces.chunks[0], strict=True)
        for at in range(0, size, step)
    ]
    node = dask.delayed(Boxed((function, argument, traces.dtype)), traverse=False)
    return [dask.delayed(_on_parcels)(part, node) for part in shuffle(senders, n_parts)]


def by_sensor(
    traces: Array,
    function: Callable[[np.ndarray, Argument], T],
    argument: Argument,
    progress: Progress,
) -> list[T]:
    """``function(traces, argument)`` for parts of the fleet that each hold whole sensors."""
    stage = "Following sensors"
    if isinstance(traces, da.Array):
        return compute(_tasks(traces, function, argument), progress, stage)
    parts, results = _by_part(traces, _n_parts(traces)).values(), []
    progress.stage(stage, len(parts))
    with threads() as map_on_threads:
        for result in map_on_threads(lambda part: function(part, argument), parts):
            results.append(result)
            progress.advance()
    return results


def _by_block(values: np.ndarray, ends: np.ndarray) -> dict[int, np.ndarray]:
    return _split(values, np.searchsorted(ends, values["position"], "right"))


def _placed(parcels: list[np.ndarray], end: int, size: int) -> np.ndarray:
    block = np.zeros(size)
    for parcel in parcels:
        block[parcel["position"] - (end - size)] = parcel["value"]
    return block


def by_object(
    traces: Array,
    function: Callable[[np.ndarray, Argument], np.ndarray],
    argument: Argument,
    progress: Progress,
) -> Array:
    """(N,) the ``VALUE`` that ``function`` gives for each object, or 0. Lazy if the traces are."""
    if isinstance(traces, np.ndarray):
        return _placed(by_sensor(traces, function, argument, progress), len(traces), len(traces))
    sizes = traces.chunks[0]
    ends = list(accumulate(sizes))
    node = dask.delayed(np.array(ends))
    senders = [dask.delayed(_by_block)(task, node) for task in _tasks(traces, function, argument)]
    blocks = zip(shuffle(senders, len(sizes)), ends, sizes, strict=True)
    return da.concatenate(
        [da.from_delayed(dask.delayed(_placed)(*block), block[2:], np.float64) for block in blocks]
    )
