"""Bring the traces of each sensor together."""

from collections.abc import Callable
from typing import TypeVar

import dask
import numpy as np

from daskwfcm.engine.blocks import Blocks, block_bytes, threads
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.engine.shuffle import shuffle
from daskwfcm.engine.tasks import Boxed
from daskwfcm.fleet.traces import Tracing, trace_block

T = TypeVar("T")
Argument = TypeVar("Argument")
# A task holds a few copies of its part, so a part is this many times smaller than a block.
_PARTS_PER_BLOCK = 4


def _by_part(traces: np.ndarray, n_parts: int) -> dict[int, np.ndarray]:
    """The traces of each part that has any."""
    parts = (traces["sensor"] % np.uint64(n_parts)).astype(np.int64)
    order = np.argsort(parts, kind="stable")
    names, starts = np.unique(parts[order], return_index=True)
    return dict(zip(names.tolist(), np.split(traces[order], starts)[1:], strict=True))


def _on_parcels(parcels: list[np.ndarray], boxed: Boxed) -> object:
    assert isinstance(boxed.value, tuple)
    function, argument, dtype = boxed.value
    return function(np.concatenate([np.empty(0, dtype), *parcels]), argument)


def by_sensor(
    blocks: Blocks,
    tracing: Tracing,
    function: Callable[[np.ndarray, Argument], T],
    argument: Argument,
    progress: Progress,
) -> list[T]:
    """``function(traces, argument)`` for parts of the fleet that each hold whole sensors."""
    dtype, stage = tracing.dtype, "Following sensors"
    traces = blocks.map(trace_block, tracing, (), dtype)
    n_parts = -(-len(traces) * dtype.itemsize * _PARTS_PER_BLOCK // block_bytes())
    if isinstance(traces, np.ndarray):
        parts, results = _by_part(traces, n_parts).values(), []
        progress.stage(stage, len(parts))
        with threads() as map_on_threads:
            for result in map_on_threads(lambda part: function(part, argument), parts):
                results.append(result)
                progress.advance()
        return results
    senders = [dask.delayed(_by_part)(block, n_parts) for block in traces.to_delayed()]
    node = dask.delayed(Boxed((function, argument, dtype)), traverse=False)
    tasks = [dask.delayed(_on_parcels)(part, node) for part in shuffle(senders, n_parts)]
    return compute(tasks, progress, stage)
