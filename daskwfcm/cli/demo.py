"""``daskwfcm demo``."""

import os

import click

from daskwfcm.cli import common, modelling


@click.command(short_help="Cluster synthetic data on a local cluster.")
@click.option("-o", "--output", default="daskwfcm-demo", show_default=True, metavar="FOLDER")
@click.option("--objects", default=300_000, type=click.IntRange(min=30), show_default=True)
@common.progress_option
def demo(output: str, objects: int, progress: bool | None) -> None:
    """Write a store, cluster it on two local workers, and print the result.

    It needs no data and no network. The data is the paper's third scenario: three clusters that
    differ in shape, hidden under noise in location. Running it again replaces its own files.

    \b
    Example:
      daskwfcm demo -o /tmp/demo
    """
    import daskwfcm as dw
    from daskwfcm.storage.location import Location
    from daskwfcm.storage.models import write_model

    store, result = (os.path.join(output, f"demo-{name}.zarr") for name in ("quantiles", "result"))
    q, truth = dw.datasets.make_scenario(3, objects // 3, random_state=0, dtype="float32")
    with common.connect(None, 2, None):
        click.echo(f"Writing {len(q):,} objects (2 variables, 32 levels) to {store}")
        dw.write_quantiles(q, store, overwrite=True, progress=progress)
        q = dw.open_quantiles(store)
        click.echo("Clustering them on a local cluster of 2 workers\n")
        model = dw.WassersteinFCM(3, weighting="cluster-joint", random_state=0, progress=progress)
        state = model.fit(q)._dataset()
        write_model(state, model._assigned(q), Location(result), True, progress, (Location(store),))
        modelling.echo_model(model)
        rand = float(dw.compare(model.predict(q), truth)["rand"])
        click.echo(f"\nRand index against the true clusters: {rand:.3f}")
        click.echo("The weights show that shape, not location, tells these clusters apart.")
        click.echo(f"Wrote the model, memberships and labels to {result}")
