"""Options and output that the commands share. Heavy imports stay inside functions."""

import csv
import json
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

Command = Callable[..., Any]


def stack(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Join click options into one decorator that keeps their order in ``--help``."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def names_of(options: Callable[[Command], Command]) -> list[str]:
    """The keywords under which a command receives these options."""
    return [str(parameter.name) for parameter in click.command("")(options(lambda: None)).params]


def split_names(text: str) -> list[str]:
    """The names between commas. A name that has a comma stands in double quotes."""
    (row,) = csv.reader([" ".join(text.splitlines())], skipinitialspace=True)
    return [name.strip() for name in row if name.strip()]


def list_option(
    *names: str,
    metavar: str = "NAMES",
    convert: Callable[[list[str]], Any] = list,
    split: Callable[[str], list[str]] = split_names,
    **settings: Any,
) -> Callable[[Command], Command]:
    """A flag that takes a list, with commas between its items or by being repeated.

    The command gets what ``convert`` makes of the items, or None if there are none.
    """

    def gather(_context: click.Context, _option: click.Parameter, texts: Sequence[str]) -> Any:
        items = [item for text in texts for item in split(text)]
        return convert(items) if items else None

    return click.option(*names, metavar=metavar, multiple=True, callback=gather, **settings)


def _parse_storage_options(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> dict[str, Any] | None:
    if text is None:
        return None
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):
        # The text may hold credentials, so it is not repeated.
        raise click.BadParameter("give a JSON object, such as '{\"anon\": true}'")
    return options


storage_option = click.option(
    "--storage-options",
    metavar="JSON",
    envvar="DASKWFCM_STORAGE_OPTIONS",
    show_envvar=True,
    callback=_parse_storage_options,
    help="fsspec options for s3:// and other URLs.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show progress.  [default: in a terminal]"
)
cluster_options = stack(
    click.option("--scheduler", metavar="ADDRESS", help="Use this running Dask scheduler."),
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        help="Start a local cluster of this many processes.  [default: threads, no cluster]",
    ),
    click.option("--memory-limit", metavar="SIZE", help="Memory for each local worker, as 2GiB."),
)
# The flags of every command that reads stores and writes something.
run_options = stack(cluster_options, storage_option, overwrite_option, progress_option, json_option)


@contextmanager
def connect(scheduler: str | None, workers: int | None, memory_limit: str | None) -> Iterator[None]:
    """Make the cluster that ``cluster_options`` asks for the active one, if they ask for any."""
    if scheduler is None and workers is None and memory_limit is None:
        yield
        return
    if scheduler is not None and (workers is not None or memory_limit is not None):
        raise click.UsageError(
            "--workers and --memory-limit size a local cluster; leave them out with --scheduler."
        )
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed import Client, LocalCluster

    from daskwfcm.errors import ClusterError

    if scheduler is not None:
        try:
            client = Client(scheduler)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check the address, "
                "or use --workers for a local cluster."
            ) from error
        with client:
            yield
        return
    try:
        limit = parse_bytes(memory_limit) if memory_limit else "auto"
    except ValueError:
        raise click.UsageError(f"--memory-limit {memory_limit}: give a size, as 2GiB.") from None
    count = workers or CPU_COUNT
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=max(1, CPU_COUNT // count),
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster),
    ):
        yield


def _finite(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def echo_json(value: object) -> None:
    """Print strict JSON: NumPy values become plain ones, and NaN becomes null."""
    click.echo(json.dumps(_finite(value), indent=2, default=str))


def echo_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print aligned columns: text to the left, numbers to the right."""

    def text(value: object) -> str:
        if isinstance(value, int) and not isinstance(value, bool):
            return f"{value:,}"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    cells = [list(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    left = [isinstance(value, str) for value in (rows[0] if rows else header)]
    for row in cells:
        parts = zip(row, widths, left, strict=True)
        click.echo("  ".join(c.ljust(w) if a else c.rjust(w) for c, w, a in parts).rstrip())
