"""``daskwfcm report``."""

from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common, modelling

if TYPE_CHECKING:
    import xarray as xr

    from daskwfcm.fit.model import FittedModel
    from daskwfcm.fs.location import Location
    from daskwfcm.page.report import Report

_WITHOUT_DATA = (
    "The page has only what the model and its result know. To add the objects, name the quantile "
    "store with --data STORE."
)


def write(
    model: "FittedModel",
    origin: "Location",
    data: "Location | None",
    target: "Location",
    overwrite: bool,
    title: str,
    maker: str = "report",
) -> "Report":
    """Write the page about the model or result at ``origin``, with its data if that still fits."""
    from daskwfcm.errors import ClusterError, InputError
    from daskwfcm.page.reading import read
    from daskwfcm.page.report import make_page, write_page
    from daskwfcm.storage.read import open_store

    result = open_store(origin)
    stored, reading, problem = result.get("memberships"), None, "This store does not name its data."
    try:
        if data is not None:
            q = modelling.open_input(data, None, model.parameters)
            weight = None if stored is None else result.attrs.get("sample_weight")
            reading = read(model, q if stored is None else _with_columns(q, stored), weight, stored)
    except (InputError, ClusterError, OSError) as error:
        problem = f"The data at {data} cannot be used. {error}"
    left_out = () if reading else (f"{problem} {_WITHOUT_DATA}",)
    page = make_page(model, reading, title, stored, left_out, maker)
    write_page(page, target, overwrite)
    return page


def _with_columns(q: "xr.DataArray", stored: "xr.DataArray") -> "xr.DataArray":
    """The data, with the columns that ``--assets`` gave the result."""
    added = {
        name: coord.variable
        for name, coord in stored.coords.items()
        if coord.ndim
        and str(name).removeprefix("input_") not in q.coords
        and coord.sizes.items() <= q.sizes.items()
    }
    return q.assign_coords(added)


@click.command(short_help="Write a page of figures and tables about a result.")
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="PAGE", help="The .html file to write.")
@click.option(
    "--data", metavar="STORE", help="The quantile store.  [default: the one that RESULT names]"
)
@modelling.names_option
@common.run_options
def report(
    result: str,
    output: str,
    data: str | None,
    names: list[str] | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
) -> None:
    """Describe RESULT, a result or a model, in one HTML file that needs no network.

    The page has a card for each cluster, the objects to explore, the sensors to look up, those
    that need attention, and where and when the clusters occur. Without the data it has what
    RESULT alone gives, and says so. Maps and timelines need matplotlib.

    \b
    Examples:
      daskwfcm report result.zarr -o report.html
      daskwfcm report result.zarr -o report.html --data moved/days.zarr --overwrite
    """
    from daskwfcm.errors import InputError
    from daskwfcm.estimator import fitted_model, load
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
        fitted = fitted_model(modelling.named(model, names))
        page = write(fitted, origin, sources[0] if sources else None, target, overwrite, title)
    if as_json:
        common.echo_json(
            {"output": str(target), "indices": page.indices, "left_out": page.left_out}
        )
    else:
        click.echo(f"Wrote the report to {target}")
