"""``daskwfcm ingest``: from files of readings to a quantile store."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common
from daskwfcm.cli.reading_flags import read_files, reading_options
from daskwfcm.errors import counted

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["append_options", "echo_summary", "ingest", "ingest_files", "reading_options"]

append_options = common.stack(
    click.option("--append", is_flag=True, help="Add to the output store, or create it."),
    click.option(
        "--replace",
        is_flag=True,
        help="With --append, replace the objects that are stored already.",
    ),
)


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="The zarr store to write.")
@reading_options
@append_options
@common.overwrite_option
@common.json_option
@common.progress_option
@common.storage_option
@common.cluster_options
def ingest(
    files: tuple[str, ...],
    output: str,
    append: bool,
    replace: bool,
    overwrite: bool,
    as_json: bool,
    progress: bool | None,
    storage_options: dict[str, Any] | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    **options: Any,
) -> None:
    """Turn readings into a quantile store.

    FILES are CSV (also compressed), Parquet, Excel, JSON Lines, NetCDF or zarr: paths, folders,
    globs or URLs. `daskwfcm info FILE` proposes the options for one.

    Columns are separated by commas. Each is a name, a position ('#3') or a pattern ('Temp*'), and
    can be renamed ('temp=Temp*').

    \b
    Examples:
      daskwfcm ingest logs/*.csv.gz --object station --variables PM10,O3 \\
          --time time --window 1D -o days.zarr
      daskwfcm ingest long.parquet --object sensor \\
          --name-column metric --value-column value -o sensors.zarr
      daskwfcm ingest pyramids.csv --object country --name-column sex \\
          --value-column share --bin-columns lower,upper -o pyramids.zarr
      daskwfcm ingest weather/*.nc --variables t2m,tp -o grid.zarr
      daskwfcm ingest today.csv --object meter --variables kWh --difference kWh \\
          --time time --window 1D --append -o days.zarr
    """
    with common.connect(scheduler, workers, memory_limit):
        summary = ingest_files(
            files,
            output,
            options,
            overwrite=overwrite,
            append=append,
            replace=replace,
            progress=progress,
            storage_options=storage_options,
        )
    if as_json:
        common.echo_json(summary)
    else:
        echo_summary(summary, " Fit with --missing drop or --missing partial.")


def ingest_files(
    files: Sequence[str],
    output: str,
    options: dict[str, Any],
    *,
    overwrite: bool,
    progress: bool | None,
    storage_options: dict[str, Any] | None,
    append: bool = False,
    replace: bool = False,
) -> dict[str, Any]:
    """Write the files' quantiles to a store, and return a summary of what was read and written.

    ``options`` holds the values of ``reading_options``. The work runs on the active cluster.
    """
    from daskwfcm.fs.location import Location
    from daskwfcm.ingest.files import find_files
    from daskwfcm.storage.output import Output
    from daskwfcm.storage.quantiles import open_quantiles, store_quantiles

    target = Location(output, storage_options)
    inputs = tuple(Location(file, storage_options) for file in files)
    store = Output(target, overwrite, append, replace, inputs, progress)
    store.check("quantiles")
    found = find_files(files, storage_options)
    q, read = read_files(found, options, storage_options, progress, output if append else None)
    growth, written = store_quantiles(q, store)
    if growth.added == growth.total:  # The store is quicker to read than the files.
        written = open_quantiles(output, storage_options=storage_options)
    summary = {"store": str(target), "files": len(found), "min_count": options["min_count"]}
    summary |= {"append": vars(growth)} if append else {}
    return summary | _summarise(written, read, options)


def _summarise(q: "xr.DataArray", values_read: int, options: dict[str, Any]) -> dict[str, Any]:
    import dask

    from daskwfcm.ingest.derived import Derived

    min_count, drops = options["min_count"], options["duplicates"] == "drop"
    # Cosines and steps come from readings that another variable has counted.
    texts = q["derived"].values if "derived" in q.coords else [""] * q.sizes["variable"]
    hows = (Derived.parse(str(text)) for text in texts)
    own = [how.component != "cos" and not how.is_steps for how in hows]
    has_counts = "count" in q.coords
    missing = q["count"] < min_count if has_counts else q.isel(quantile=0).isnull()
    by_variable, incomplete, readings = dask.compute(
        missing.data.sum(axis=0),
        missing.data.any(axis=1).sum(),
        has_counts and q["count"].data[:, own].sum(),
    )
    if "ingest" in q.attrs:
        read = dict(q.attrs["ingest"])
    else:
        gaps = values_read - int(readings)
        reason = "missing or repeated readings" if drops else "missing readings"
        if any(options[name] for name in ("until", "cycle", "difference", "keep")):
            reason = "readings that are missing or left out"
        read = {"readings": int(readings), "skipped": {reason: gaps} if gaps else {}}
    return read | {
        "objects": q.sizes["object"],
        "variables": q["variable"].values.tolist(),
        "levels": q.sizes["quantile"],
        "missing_cells": dict(
            zip(q["variable"].values.tolist(), by_variable.tolist(), strict=True)
        ),
        "incomplete_objects": int(incomplete),
    }


def growth_line(growth: dict[str, int], store: str) -> str:
    replaced = f" and replaced {growth['replaced']:,}" if growth["replaced"] else ""
    added = counted(growth["added"], "object")
    return f"Added {added}{replaced}. {store} now has {growth['total']:,}."


def echo_summary(summary: dict[str, Any], advice_on_gaps: str = "") -> None:
    """Print what ``ingest_files`` returned, in a few sentences."""
    min_count = summary["min_count"]
    rows = f" in {counted(summary['rows'], 'row')}" if "rows" in summary else ""
    files = counted(summary["files"], "file")
    click.echo(f"Read {counted(summary['readings'], 'reading')}{rows} of {files}.")
    for reason, count in summary["skipped"].items():
        click.echo(f"Skipped {reason}: {count:,}")
    if "append" in summary:
        click.echo(growth_line(summary["append"], summary["store"]))
    else:
        click.echo(
            f"Wrote {summary['store']}: {counted(summary['objects'], 'object')}, "
            f"{counted(len(summary['variables']), 'variable')}, "
            f"{counted(summary['levels'], 'level')}."
        )
    if incomplete := summary["incomplete_objects"]:
        gaps = sorted(summary["missing_cells"].items(), key=lambda item: -item[1])
        listed = [f"{name} {count:,}" for name, count in gaps if count]
        lack = "no readings" if min_count == 1 else f"fewer than {min_count} readings"
        click.echo(
            f"Objects with {lack} of some variable: {incomplete:,} "
            f"({incomplete / summary['objects']:.1%}; {', '.join(listed[:12])}"
            f"{', ...' if len(listed) > 12 else ''}).{advice_on_gaps}"
        )
