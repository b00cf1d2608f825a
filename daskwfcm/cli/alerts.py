"""``daskwfcm alerts``."""

from typing import Any

import click

from daskwfcm.cli import common, following, modelling


@click.command(short_help="Say which sensors are unwell, since when, and how.")
@click.argument("store")
@click.option("-o", "--output", metavar="CSV", help="Write a row for each episode to this .csv.")
@click.option(
    "--since",
    metavar="TIME",
    help="Only episodes that are ongoing, or were seen from this time on. It implies --causal.",
)
@click.option("--causal", is_flag=True, help="Judge each window by earlier ones only.")
@click.option(
    "--sensitivity",
    type=click.FloatRange(0.01, 10),
    default=1.0,
    show_default=True,
    help="Higher finds more: at 2, an episode needs only half the usual evidence.",
)
@modelling.variables_option
@following.sensor_options
@modelling.dimension_options
@common.run_options
def alerts(
    store: str,
    output: str | None,
    since: str | None,
    causal: bool,
    sensitivity: float,
    variables: list[str] | None,
    keys: list[str] | None,
    time: str | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
    **dimensions: Any,
) -> None:
    """List the episodes in which a sensor of STORE was unwell, the worst first.

    A sensor may be silent, send too few readings, or be dead, stuck, too high, too low, noisier
    or quieter than its own past and its peers lead one to expect. No model is needed. The objects
    of STORE must be a sensor and a window, as from `ingest --time --window`.

    \b
    Examples:
      daskwfcm alerts days.zarr
      daskwfcm alerts days.zarr --since 2024-06-01 --json
      daskwfcm alerts days.zarr --sensitivity 2 -o episodes.csv
    """
    import daskwfcm as dw
    from daskwfcm.fleet import words
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.export import write_frame

    source, target = Location(store, storage_options), None
    if output is not None:
        target = following.csv_target(output, storage_options, overwrite, [source])
    q = modelling.open_input(source, variables, dimensions)
    with common.connect(scheduler, workers, memory_limit):
        table = dw.alerts(
            q,
            sensitivity=sensitivity,
            causal=causal,
            since=since,
            most=None if as_json or target else following.MOST_PRINTED,
            object=keys,
            time=time,
            progress=progress,
        )
    if target is not None:
        write_frame(table, target, overwrite, [source])
    if as_json:
        facts = {name: value for name, value in table.attrs.items() if name not in ("step", "time")}
        outputs = {} if target is None else {"episodes": str(target)}
        common.echo_json({**facts, "episodes": following.records(table), "outputs": outputs})
        return
    click.echo("\n".join(words.alerts_lines(table)))
    if len(table):
        click.echo()
        common.echo_table(*words.alert_rows(table.iloc[: following.MOST_PRINTED]))
    if sum(table.attrs["reasons"].values()) > following.MOST_PRINTED:
        click.echo(
            f"These are the worst {following.MOST_PRINTED}. --output and --json give them all."
        )
    if target is not None:
        click.echo(f"Wrote {len(table):,} row(s) of episodes to {target}")
