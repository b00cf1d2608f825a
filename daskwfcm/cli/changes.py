"""``daskwfcm changes``."""

from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common, following, modelling
from daskwfcm.fleet.tuning import MIN_WINDOWS

if TYPE_CHECKING:
    from daskwfcm.fleet.history import History


def _echo(found: "History") -> None:
    from daskwfcm.fleet import words

    click.echo("\n".join(words.changes_lines(found.changes)))
    own = found.changes[~found.changes["fleet_wide"]]
    if len(own):
        click.echo()
        header, rows = words.change_rows(own.iloc[-following.MOST_PRINTED :])
        common.echo_table(header, rows)
        titles = words.state_names(own.iloc[-following.MOST_PRINTED :])
        click.echo("\n".join(["", *(title for label, title in titles.items() if label >= 0)]))
    if len(own) > following.MOST_PRINTED:
        click.echo(
            f"These are the latest {following.MOST_PRINTED}. --output and --json give them all."
        )
    lines = words.transitions_line(found.transitions), words.drift_line(found.drift)
    click.echo("\n" + "\n".join(filter(None, lines)))


@click.command(short_help="Say which sensors changed and when, and whether to refit.")
@click.argument("model_store", metavar="MODEL")
@click.argument("store")
@click.option("-o", "--output", metavar="CSV", help="Write a row for each change to this .csv.")
@click.option("--drift-output", metavar="CSV", help="Write a row for each window to this .csv.")
@click.option(
    "--min-windows",
    type=click.IntRange(min=2),
    default=MIN_WINDOWS,
    show_default=True,
    help="How many windows a new state must last.",
)
@following.sensor_options
@click.option(
    "--missing",
    type=click.Choice(["raise", "drop", "partial"]),
    help="Refuse missing cells, skip their windows, or use the other variables.  "
    "[default: as the model was fitted]",
)
@modelling.dimension_options
@common.run_options
def changes(
    model_store: str,
    store: str,
    output: str | None,
    drift_output: str | None,
    min_windows: int,
    keys: list[str] | None,
    time: str | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Follow each sensor of STORE through the clusters of MODEL, a model or a result.

    It lists the lasting changes that sensors made on their own, counts those that the fleet
    made together, names those that fell silent, and says how long sensors stay and whether the
    model still fits. The objects of STORE must be a sensor and a window, as from
    `ingest --time --window`.

    \b
    Examples:
      daskwfcm changes result.zarr days.zarr
      daskwfcm changes result.zarr days.zarr -o changes.csv --overwrite
      daskwfcm changes result.zarr days.zarr --min-windows 7 --json
    """
    from daskwfcm.errors import InputError
    from daskwfcm.estimator import fitted_model, load
    from daskwfcm.fleet.history import History
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.export import write_frame

    inputs = [Location(path, storage_options) for path in (store, model_store)]
    targets: dict[str, Location] = {}
    for name, path in {"changes": output, "drift": drift_output}.items():
        if path is not None:
            target = following.csv_target(path, storage_options, overwrite, inputs)
            if any(target.contains(other) for other in targets.values()):
                raise InputError(f"--output and --drift-output are both {target}. Name two files.")
            targets[name] = target
    given = {name: value for name, value in options.items() if value is not None}
    model = load(model_store, storage_options=storage_options)
    fitted = fitted_model(model.set_params(progress=progress, **given))
    with common.connect(scheduler, workers, memory_limit):
        found = History.of(fitted, modelling.open_for(fitted, inputs[0]), keys, time, min_windows)
    tables = {"changes": found.changes, "drift": found.drift}
    for name, target in targets.items():
        write_frame(tables[name], target, overwrite, inputs)
    if as_json:
        follows = {name: array.values for name, array in found.transitions.data_vars.items()}
        common.echo_json(
            {
                **{
                    name: found.changes.attrs[name]
                    for name in ("n_sensors", "n_windows", "silences")
                },
                "refit": found.drift["refit"].iloc[-1],
                **{name: following.records(table) for name, table in tables.items()},
                "transitions": {
                    "clusters": found.transitions["from"].values,
                    "names": found.transitions["from_name"].values,
                    **follows,
                },
                "outputs": {name: str(target) for name, target in targets.items()},
            }
        )
        return
    _echo(found)
    for name, target in targets.items():
        click.echo(f"Wrote {len(tables[name]):,} row(s) of {name} to {target}")
