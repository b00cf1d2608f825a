"""``daskwfcm demo``."""

import os

import click

from daskwfcm.cli import common, report

_MARK = {"made_by": "daskwfcm demo"}  # an attribute of its stores
_PAGE_MARK = b'<meta name="generator" content="daskwfcm demo">'


def _is_own(path: str) -> bool:
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.format import ROOT
    from daskwfcm.storage.read import open_store

    if path.endswith(".html"):
        if not os.path.isfile(path):
            return not os.path.lexists(path)
        with open(path, "rb") as file:
            return _PAGE_MARK in file.read(200)
    if not os.path.exists(os.path.join(path, ROOT)):
        return True  # nothing, or something that writing a store refuses or finishes by itself
    try:
        store = open_store(Location(path))
    except OSError:
        return False
    return _MARK.items() <= store.get("quantiles", store).attrs.items()


@click.command(short_help="Cluster synthetic data on a local cluster, and write a report.")
@click.option("-o", "--output", default="daskwfcm-demo", show_default=True, metavar="FOLDER")
@click.option("--objects", default=300_000, type=click.IntRange(min=30), show_default=True)
@common.progress_option
def demo(output: str, objects: int, progress: bool | None) -> None:
    """Write a store, cluster it on two local workers, print the result, and write a report.

    It needs no data and no network. The data is the paper's third scenario: three clusters that
    differ in shape, hidden under noise in location. Running it again replaces its own files,
    and no others.

    \b
    Example:
      daskwfcm demo -o /tmp/demo
    """
    import daskwfcm as dw
    from daskwfcm.estimator import fitted_model
    from daskwfcm.fit.predictions import save_result
    from daskwfcm.fs.location import Location
    from daskwfcm.storage.output import Output

    folder = Location(output)
    if not folder.local:
        raise dw.InputError(f"The demo writes to this machine, not to {folder}. Give a folder.")
    names = ("demo-quantiles.zarr", "demo-result.zarr", "demo-report.html")
    store, result, page = paths = [os.path.join(os.path.expanduser(output), n) for n in names]
    for path in paths:
        if not _is_own(path):
            raise FileExistsError(
                f"{path} exists and is not from the demo, so it is never replaced. Choose "
                "another folder with -o."
            )
    Output(Location(store), overwrite=True).check("quantiles")
    saved = Output(Location(result), overwrite=True, inputs=(Location(store),), progress=progress)
    saved.check("result")
    q, truth = dw.datasets.make_scenario(3, objects // 3, random_state=0, dtype="float32")
    with common.connect(None, 2, None):
        click.echo(f"Writing {len(q):,} objects (2 variables, 32 levels) to {store}")
        dw.write_quantiles(q.assign_attrs(_MARK), store, overwrite=True, progress=progress)
        q = dw.open_quantiles(store)
        click.echo("Clustering them on a local cluster of 2 workers\n")
        model = dw.cluster(q, random_state=0, progress=progress)
        save_result(fitted_model(model), q, saved, Location(store), _MARK)
        click.echo(dw.findings(model))
        rand = float(dw.compare(model.predict(q), truth)["rand"])
        click.echo(f"\nRand index against the true clusters: {rand:.3f}")
        click.echo(f"Wrote the model, memberships and labels to {result}")
        places = Location(result), Location(store), Location(page)
        report.write(fitted_model(model), *places, _is_own(page), "the demo", "demo")
        click.echo(f"Wrote a report to open in a browser: {page}")
