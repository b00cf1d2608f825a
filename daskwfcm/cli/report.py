"""``daskwfcm report``."""

from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common

if TYPE_CHECKING:
    import xarray as xr

    from daskwfcm.estimator import WassersteinFCM
    from daskwfcm.fs.location import Location
    from daskwfcm.plot.page import Extras


def _write(
    model: "WassersteinFCM",
    result: "xr.Dataset",
    data: "Location | None",
    target: "Location",
    overwrite: bool,
    title: str,
    maker: str = "report",
) -> "Extras":
    from daskwfcm.errors import warn
    from daskwfcm.fs.atomic_file import publish_file
    from daskwfcm.plot.page import examine, page

    found = examine(model, result, data)
    html = page(model, found, title, maker)
    with publish_file(target, overwrite) as file:
        file.write(html)
    for sentence in found.left_out:
        warn(sentence)
    return found


def write_if_possible(
    model: "WassersteinFCM",
    result: "xr.Dataset",
    data: "Location",
    target: "Location",
    overwrite: bool,
    title: str,
    maker: str = "report",
) -> str:
    """Write the report of another command. Returns why it could not be, or an empty string."""
    try:
        import daskwfcm.plot  # noqa: F401
    except ModuleNotFoundError as error:
        return f"No report was written. {error} Then run `daskwfcm report` on the result."
    _write(model, result, data, target, overwrite, title, maker)
    return ""


@click.command(short_help="Write a page of figures and tables about a result.")
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="PAGE", help="The .html file to write.")
@click.option(
    "--data", metavar="STORE", help="The quantile store.  [default: the one that RESULT names]"
)
@common.run_options
def report(
    result: str,
    output: str,
    data: str | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
) -> None:
    """Describe RESULT, a result or a model, in one HTML file that needs no network.

    The page has the findings, relevance, prototypes, weights, memberships, validity indices,
    typical and ambiguous objects, and a timeline or a map where objects have times or places.
    Without the data it has what RESULT alone gives, and says what is left out. It needs
    matplotlib.

    \b
    Examples:
      daskwfcm report result.zarr -o report.html
      daskwfcm report result.zarr -o report.html --data moved/days.zarr --overwrite
    """
    from daskwfcm.errors import InputError
    from daskwfcm.estimator import load
    from daskwfcm.fs.atomic_file import check_file, suffix_of
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.read import open_store

    origin, target = Location(result, storage_options), Location(output, storage_options)
    if suffix_of(output) not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {target} is not. End its name with .html.")
    model = load(result, storage_options=storage_options).set_params(progress=progress)
    stored = open_store(origin)
    named = (data, stored.attrs.get("source"))
    sources = [Location(name, storage_options) for name in named if name is not None]
    check_file(target, overwrite, [origin, *sources])
    with common.connect(scheduler, workers, memory_limit):
        title = str(origin).rpartition("/")[2]
        found = _write(model, stored, sources[0] if sources else None, target, overwrite, title)
    if as_json:
        facts = {"indices": found.indices, "left_out": found.left_out}
        common.echo_json({"output": str(target), **facts})
    else:
        click.echo(f"Wrote the report to {target}")
