"""``daskwfcm fit``."""

from typing import Any

import click

from daskwfcm.cli import common, modelling
from daskwfcm.literals import Auto


@click.command(short_help="Cluster a quantile store.")
@click.argument("store")
@click.option(
    "-c",
    "--n-clusters",
    type=modelling.OrAuto(int),
    help="Clusters.  [default: those of --init, or 3]",
)
@click.option("-o", "--output", required=True, metavar="RESULT", help="The zarr store to write.")
@modelling.choice_options(m=1.5, weighting="joint")
@modelling.variables_option
@modelling.assets_options
@modelling.relative_options
@modelling.model_options()
@modelling.names_option
@modelling.checkpoint_option
@common.run_options
def fit(
    store: str,
    output: str,
    n_clusters: int | Auto | None,
    variables: list[str] | None,
    names: list[str] | None,
    sample_weight: str | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Cluster the objects of STORE, and write the model, memberships and labels to RESULT.

    \b
    Examples:
      daskwfcm fit days.zarr -c 4 -o result.zarr
      daskwfcm fit days.zarr -c 4 -o result.zarr --missing partial --noise auto
      daskwfcm fit today.zarr --init yesterday.zarr -o result.zarr
      daskwfcm fit s3://bucket/days.zarr -c 8 -o s3://bucket/result.zarr \\
          --scheduler tcp://10.0.0.5:8786 --checkpoint fit.checkpoint
    """
    from daskwfcm.estimator import WassersteinFCM, fitted_model
    from daskwfcm.fit.predictions import save_result
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.output import Output

    preparation = modelling.Preparation.taken_from(options)
    source, target = Location(store, storage_options), Location(output, storage_options)
    q = modelling.open_input(source, variables, options)
    result = Output(target, overwrite, inputs=(source,), progress=options["progress"])
    result.check("result")
    modelling.check_checkpoint(options["checkpoint"], [source, target], storage_options)
    init = options["init"] = modelling.resolve_init(options["init"], storage_options)
    clusters = 3 if isinstance(init, str) else len(init.prototypes_)
    model = WassersteinFCM(clusters if n_clusters is None else n_clusters, **options)
    with common.connect(scheduler, workers, memory_limit):
        like = None if isinstance(init, str) else init.prototypes_
        q = preparation.applied(q, options["progress"], storage_options, like)
        model.fit(q, sample_weight, storage_options=storage_options)
        fitted = fitted_model(modelling.named_after_fit(model, names))
        save_result(fitted, q, result, source, {"sample_weight": sample_weight})
    if as_json:
        common.echo_json({"output": str(target), **modelling.facts(fitted)})
        return
    modelling.echo_model(model)
    click.echo(f"Wrote the model, memberships and labels to {target}")
