"""Several reductions that share one read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress


@dataclass(frozen=True)
class Job:
    """``function(start, block, *blocks of others, argument)``, as for ``Blocks.reduce``."""

    function: Callable[..., Any]
    merge: Callable[[list[Any], Any], Any]
    argument: Any
    others: tuple[Any, ...] = ()


def _run(start: int, first: Any, *rest: Any) -> dict[Any, Any]:
    *blocks, jobs = rest
    return {
        name: job.function(start, first, *(blocks[at] for at in job.others), job.argument)
        for name, job in jobs.items()
    }


def _merge(parts: list[dict[Any, Any]], jobs: dict[Any, Job]) -> dict[Any, Any]:
    return {n: job.merge([part[n] for part in parts], job.argument) for n, job in jobs.items()}


def reduce_together(
    first: Array, jobs: Mapping[Any, Job], progress: Progress, stage: str
) -> dict[Any, Any]:
    """The result of each job on ``first``. An array that several jobs take is read once."""
    others = {id(array): array for job in jobs.values() for array in job.others}
    places = {key: at for at, key in enumerate(others)}
    sent = {
        name: replace(job, others=tuple(places[id(array)] for array in job.others))
        for name, job in jobs.items()
    }
    return Blocks.of(first, *others.values()).reduce(_run, _merge, sent, progress, stage)
