"""``daskwfcm sweep``."""

import shlex
import textwrap
from functools import partial
from typing import Any

import click

from daskwfcm.cli import common, modelling

_COLUMNS = {
    "weighting": "weighting",
    "m": "m",
    "n_clusters": "c",
    "partition_coefficient": "PC",
    "partition_entropy": "PE",
    "modified_partition_coefficient": "MPC",
    "xie_beni": "Xie-Beni",
    "xie_beni_weighted": "weighted XB",
    "fuzzy_silhouette": "silhouette",
    "qpi": "QPI",
    "groups": "groups",
}


_list_option = partial(common.list_option, metavar="LIST", show_default=True)


def _counts(parts: list[str]) -> list[int]:
    try:
        ends = [[int(end) for end in part.split("-", 1)] for part in parts]
    except ValueError:
        raise click.BadParameter("give a range such as 2-8, or a list such as 2,4,8") from None
    from daskwfcm.data.arguments import MAX_CLUSTERS

    if (most := max(map(max, ends))) > MAX_CLUSTERS:
        raise click.BadParameter(f"{most:,} clusters are more than the limit of {MAX_CLUSTERS:,}")
    return [count for pair in ends for count in range(pair[0], pair[-1] + 1)]


def _numbers(parts: list[str]) -> list[float] | str:
    try:
        return "auto" if parts == ["auto"] else [float(part) for part in parts]
    except ValueError:
        raise click.BadParameter("give numbers such as 1.2,1.5,2, or auto") from None


@click.command(short_help="Compare numbers of clusters, m and weightings.")
@click.argument("store")
@_list_option(
    "-c",
    "--n-clusters",
    default=["2-8"],
    convert=_counts,
    help="A range or a list of numbers of clusters.",
)
@_list_option(
    "-m", "--m", default=["1.5"], convert=_numbers, help="A list of values of m, or auto."
)
@_list_option(
    "--weighting", default=["joint"], help=f"A list of: {', '.join(modelling.WEIGHTINGS)}."
)
@modelling.variables_option
@modelling.model_options()
@common.cluster_options
@common.storage_option
@common.progress_option
@common.json_option
def sweep(
    store: str,
    variables: list[str] | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit every combination on shared reads of STORE, and print their validity indices.

    \b
    Examples:
      daskwfcm sweep days.zarr -c 2-8
      daskwfcm sweep days.zarr -c 3,4,6 -m 1.2,1.5 --weighting joint,cluster-joint --json
    """
    from daskwfcm.display.words import verdict_line
    from daskwfcm.estimator import fitted_model
    from daskwfcm.evaluation import selection
    from daskwfcm.fs.location import Location

    q = modelling.open_input(Location(store, storage_options), variables, options)
    with common.connect(scheduler, workers, memory_limit):
        result = selection.sweep(q, **options)
    rows = result.to_dataframe().reset_index().to_dict("records")
    model = fitted_model(result.best)
    best = {name: getattr(model, name) for name in ("n_clusters", "m", "weighting")}
    assert result.shortlist is not None
    listed = result.shortlist.reset_index().to_dict("records")
    if as_json:
        verdict = {"shortlist": listed, "verdict": result.verdict}
        common.echo_json({"table": rows, "best": best, **verdict, "rule": result.rule})
        return
    common.echo_table(
        [*_COLUMNS.values(), ""],
        [
            [*(row[name] for name in _COLUMNS), "recommended" if row["recommended"] else ""]
            for row in rows
        ],
    )
    click.echo("\nShortlist:")
    common.echo_table(["c", *result.shortlist.columns], [list(row.values()) for row in listed])
    compressed = shlex.quote(",".join(map(str, model.compressed)))
    compress = f" --compress {compressed}" if model.compressed else ""
    click.echo("\nBest: -c {n_clusters} -m {m:g} --weighting {weighting}".format(**best) + compress)
    for text in filter(None, (verdict_line(model), result.rule)):
        click.echo(textwrap.fill(text, 80))
