"""``daskwfcm cluster``: from raw files or a store to a report, in one command."""

import warnings
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from daskwfcm.cli import common, ingest, modelling, report

if TYPE_CHECKING:
    from daskwfcm.fs.location import Location

_OUTPUTS = {
    "quantiles": "quantiles.zarr",
    "result": "result.zarr",
    "memberships": "memberships.csv",
    "report": "report.html",
}
_READING = common.names_of(ingest.reading_options)


def _quantile_store(
    inputs: tuple[str, ...], quantile_dim: str | None, storage_options: dict[str, Any] | None
) -> "Location | None":
    """The input, if it is one store that already holds quantiles."""
    from daskwfcm.fs.location import Location
    from daskwfcm.ingest.files import find_files
    from daskwfcm.storage.quantiles import open_data

    if len(inputs) > 1:
        return None
    store = Location(inputs[0], storage_options)
    if not store.exists() or not find_files(inputs, storage_options)[0].is_store:
        return None
    return store if (quantile_dim or "quantile") in open_data(store).dims else None


def _refuse_reading_flags(store: "Location") -> None:
    context = click.get_current_context()
    for parameter in context.command.params:
        given = context.get_parameter_source(str(parameter.name)) is ParameterSource.COMMANDLINE
        if given and parameter.name in _READING and parameter.name != "variables":
            raise click.UsageError(
                f"{parameter.opts[0]} describes raw files, but {store} already holds quantiles. "
                "Leave it out."
            )


def _title(sources: list["Location"]) -> str:
    first = str(sources[0]).rstrip("/").rpartition("/")[2]
    return first if len(sources) == 1 else f"{first} and {len(sources) - 1:,} more"


@click.command(short_help="Go from raw files or a store to clusters and a report.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="FOLDER", help="The folder to write in.")
@click.option(
    "-c",
    "--n-clusters",
    type=modelling.OrAuto(int),
    default="auto",
    show_default=True,
    help="The number of clusters.",
)
@ingest.reading_options
@modelling.assets_options
@modelling.relative_options
@modelling.choice_options(m="auto", weighting="auto")
@modelling.model_options(compress="auto", missing="partial", seed=0)
@modelling.names_option
@modelling.checkpoint_option
@common.run_options
def cluster(inputs: tuple[str, ...], output: str, as_json: bool, **flags: Any) -> None:
    """Cluster the objects of raw files or of a quantile store, and say what was found.

    Whatever you do not give is chosen from the data. FOLDER gets quantiles.zarr (unless INPUT is
    such a store), result.zarr, memberships.csv and report.html. Raw files are described with the
    flags of `daskwfcm ingest`.

    \b
    Examples:
      daskwfcm cluster logs/*.csv --object station --variables PM10,O3 \\
          --time time --window 1D -o out
      daskwfcm cluster out/quantiles.zarr -c 4 -o four
    """
    import daskwfcm as dw
    from daskwfcm.errors import FindingWarning
    from daskwfcm.estimator import fitted_model
    from daskwfcm.fit.predictions import save_result
    from daskwfcm.fs.atomic_file import check_file
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.export import write_table
    from daskwfcm.storage.output import Output
    from daskwfcm.storage.read import open_store

    reading = {name: flags.pop(name) for name in _READING}
    preparation = modelling.Preparation.taken_from(flags)
    names = flags.pop("names")
    cluster_flags = [flags.pop(name) for name in ("scheduler", "workers", "memory_limit")]
    overwrite, progress, storage_options = (
        flags.pop("overwrite"),
        flags["progress"],
        flags["storage_options"],
    )
    paths = {key: f"{output.rstrip('/')}/{name}" for key, name in _OUTPUTS.items()}
    targets = {key: Location(path, storage_options) for key, path in paths.items()}
    sources = [Location(name, storage_options) for name in inputs]
    store = _quantile_store(inputs, flags["quantile_dim"], storage_options)
    if store is not None:
        _refuse_reading_flags(store)
        targets["quantiles"] = store
    read = (targets["quantiles"], *sources)
    result_output = Output(targets["result"], overwrite, inputs=read, progress=progress)
    result_output.check("result")
    for key in ("memberships", "report"):
        check_file(targets[key], overwrite, sources)
    modelling.check_checkpoint(
        flags["checkpoint"], [targets["quantiles"], targets["result"]], storage_options
    )
    flags["init"] = modelling.resolve_init(flags["init"], storage_options)

    with common.connect(*cluster_flags):
        summary = None
        if store is None:
            summary = ingest.ingest_files(
                inputs,
                paths["quantiles"],
                reading,
                overwrite=overwrite,
                progress=progress,
                storage_options=storage_options,
            )
            if not as_json:
                ingest.echo_summary(summary)
        variables = None if store is None else reading["variables"]  # ingest has picked them
        q = modelling.open_input(targets["quantiles"], variables, flags)
        like = None if isinstance(flags["init"], str) else flags["init"].prototypes_
        q = preparation.applied(q, progress, storage_options, like)
        warnings.simplefilter("ignore", FindingWarning)
        model = modelling.named_after_fit(dw.cluster(q, **flags), names)
        fitted, attrs = fitted_model(model), {"sample_weight": flags["sample_weight"]}
        save_result(fitted, q, result_output, targets["quantiles"], attrs)
        result = open_store(targets["result"])
        assigned = {
            name: result[name] for name in ("memberships", "labels", "noise") if name in result
        }
        write_table(assigned, targets["memberships"], ".csv", overwrite, progress)
        stores = targets["result"], targets["quantiles"]
        page = report.write(fitted, *stores, targets["report"], overwrite, _title(sources))
    written = {key: str(target) for key, target in targets.items()}
    if as_json:
        common.echo_json({"outputs": written, "ingest": summary, **modelling.facts(fitted)})
        return
    click.echo(f"\n{page.text}\n" if summary else f"{page.text}\n")
    click.echo(f"Wrote {written['result']} and {written['memberships']}.")
    click.echo(f"Open the report in a browser: {written['report']}")
