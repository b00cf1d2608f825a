"""``daskwfcm predict``."""

from typing import Any, get_args

import click

from daskwfcm.cli import common, modelling
from daskwfcm.cli.ingest import append_options, growth_line
from daskwfcm.literals import Missing


@click.command(short_help="Assign the objects of a store to a model's clusters.")
@click.argument("model_store", metavar="MODEL")
@click.argument("store")
@click.option(
    "-o", "--output", required=True, metavar="OUT", help="A .zarr, .parquet or .csv to write."
)
@click.option(
    "--missing",
    type=click.Choice(get_args(Missing)),
    help="Refuse missing cells, drop their objects, or use the other variables.  "
    "[default: as the model was fitted]",
)
@append_options
@modelling.assets_options
@modelling.names_option
@modelling.dimension_options
@common.run_options
def predict(
    model_store: str,
    store: str,
    output: str,
    names: list[str] | None,
    append: bool,
    replace: bool,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Write the memberships and labels that MODEL, a model or a result, gives to STORE.

    A table has a row for each object, in the store's order: its coordinates, its cluster (-1
    for noise and for dropped objects), and its memberships. A zarr output is a result, like
    that of `daskwfcm fit`. With --append it grows: STORE may hold only the new objects, or be
    a growing store, of which only the objects that are new since the last run are assigned.

    \b
    Examples:
      daskwfcm predict result.zarr days.zarr -o clusters.csv
      daskwfcm predict result.zarr today.zarr -o today.parquet --missing partial
      daskwfcm predict result.zarr days.zarr -o assigned.zarr --append
      daskwfcm predict result.zarr s3://bucket/days.zarr -o s3://bucket/assigned.zarr --workers 4
    """
    from daskwfcm.display.words import verdict_line
    from daskwfcm.errors import InputError
    from daskwfcm.estimator import fitted_model, load
    from daskwfcm.fit.model import UNGROUPED
    from daskwfcm.fit.predictions import Prediction, save_result
    from daskwfcm.fs.atomic_file import check_file
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.export import write_table
    from daskwfcm.storage.output import Output

    preparation = modelling.Preparation.taken_from(options)
    source, origin, target = (Location(p, storage_options) for p in (store, model_store, output))
    inputs, suffix = (source, origin), modelling.format_of(target)
    # A result may take more objects under its own model.
    apart = (source,) if append and str(origin) == str(target) else inputs
    result = Output(target, overwrite, append, replace, apart, progress)
    if append and suffix != ".zarr":
        raise InputError(
            f"--append needs a .zarr output, which records its model and its objects; {target} "
            "would not. For a table of all the days, predict on their store with --overwrite."
        )
    model = load(model_store, storage_options=storage_options)
    model.set_params(**{name: value for name, value in options.items() if value is not None})
    fitted = fitted_model(modelling.named(model, names))
    q = modelling.open_input(source, None, fitted.parameters)
    if suffix == ".zarr":
        result.check("result")
    else:
        check_file(target, overwrite, inputs)
    with common.connect(scheduler, workers, memory_limit):
        q = preparation.applied(q, progress, storage_options, fitted.prototypes)
        assigned = Prediction.of(fitted, q).arrays()
        objects, clusters = assigned["labels"].size, fitted.n_clusters
        if suffix == ".zarr":
            growth = save_result(fitted, q, result, source)
            objects = growth.added + growth.replaced if append else objects
        else:
            write_table(assigned, target, suffix, overwrite, progress, inputs)
    if as_json:
        facts = {"format": suffix[1:], "n_objects": objects, "n_clusters": clusters}
        facts |= {"append": vars(growth)} if append else {}
        common.echo_json({"output": str(target), **facts, "verdict": fitted.verdict})
    else:
        if fitted.verdict == UNGROUPED:
            click.echo(verdict_line(fitted))
        written = f"Wrote the labels and memberships of {objects:,} objects to {target}"
        click.echo(growth_line(vars(growth), str(target)) if append else written)
