"""``daskwfcm classify``."""

from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common, modelling

if TYPE_CHECKING:
    from daskwfcm.embedding.classifier import WassersteinClassifier
    from daskwfcm.ingest.assets import Join

_CLASS_COLUMNS = ("class", "label")
_FEW_HELD_OUT = 30  # An accuracy from fewer labels than this may be off by a fifth.


def _class_column(labels: "Join", given: str | None, file: str) -> object:
    from daskwfcm.errors import InputError, listing
    from daskwfcm.ingest.columns import Header

    header = Header(labels.columns.columns)
    if given is not None:
        place = header.one(given, file)
        if place is None:
            raise header.lacks(given, file)
        return header.names[place]
    places = [at for name in _CLASS_COLUMNS for at in header.named(name)]
    if len(header.names) > 1 and len(places) != 1:
        raise InputError(
            f"Any of {listing(header.names)} in {file} could hold the classes. Name one with "
            "--column."
        )
    return header.names[places[0] if places else 0]


def _echo(model: "WassersteinClassifier") -> None:
    held_out, accuracy = model.n_held_out_, model.held_out_accuracy_
    click.echo(
        f"Learned {len(model.classes_)} classes from {model.n_labelled_:,} labelled objects."
    )
    if not held_out:
        click.echo("No label could be held out, so the accuracy is unknown. Give two for a class.")
    else:
        rough = " That is a rough figure, from so few." if held_out < _FEW_HELD_OUT else ""
        click.echo(
            f"It was right on {round(accuracy * held_out):,} of {held_out:,} objects whose labels "
            f"were held out ({accuracy:.0%}).{rough}"
        )
    sizes = zip(model.classes_.tolist(), model.class_sizes_.values, strict=True)
    common.echo_table(["class", "objects"], [[str(name), round(size)] for name, size in sizes])
    best = model.relevance_.max("component").to_series().nlargest(3)
    named = ", ".join(f"{name} ({share:.0%})" for name, share in best.items())
    click.echo(f"The classes explain most of the variation in: {named}.")


@click.command(short_help="Learn classes from a few labels, and classify the other objects.")
@click.argument("store")
@click.option("--labels", metavar="FILE", help="A table of keys and classes.")
@click.option("--column", metavar="NAME", help="Its column of classes, if it has several.")
@click.option("--model", "saved", metavar="STORE", help="Apply this saved classifier instead.")
@click.option("-o", "--output", metavar="OUT", help="A .zarr, .parquet or .csv to write.")
@modelling.variables_option
@modelling.assets_options
@modelling.relative_options
@modelling.dimension_options
@common.run_options
def classify(
    store: str,
    labels: str | None,
    column: str | None,
    saved: str | None,
    output: str | None,
    variables: list[str] | None,
    storage_options: dict[str, Any] | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Give each object of STORE a class, from labels for a few of them.

    FILE has a column for the objects' keys, and one for the class. A row without a time labels
    all of that sensor's windows. The command says how often it is right on labels that it held
    out. A table as OUT has each object's class and probabilities. A .zarr also has the
    classifier, which --model applies to other data.

    \b
    Examples:
      daskwfcm classify homes.zarr --labels surveyed.csv --relative own -o heating.csv
      daskwfcm classify homes.zarr --labels surveyed.csv -o heating.zarr
      daskwfcm classify new-homes.zarr --model heating.zarr -o new.csv
    """
    import daskwfcm as dw
    from daskwfcm.embedding.classifier import assigned_by, save_classes
    from daskwfcm.errors import InputError
    from daskwfcm.fs.atomic_file import check_file
    from daskwfcm.fs.location import Location
    from daskwfcm.ingest.assets import join
    from daskwfcm.storage.export import write_table
    from daskwfcm.storage.output import Output

    if (labels is None) == (saved is None):
        raise click.UsageError("Give either --labels FILE to learn, or --model STORE to apply.")
    if saved is not None and (output is None or column or variables):
        raise click.UsageError("--model needs -o OUT, and takes neither --column nor --variables.")
    on = flags["on"]  # It serves the labels too.
    preparation = modelling.Preparation.taken_from(flags | {"on": on if flags["assets"] else None})
    inputs = tuple(Location(name, storage_options) for name in (store, labels or saved or ""))
    target = None if output is None else Location(output, storage_options)
    suffix = None if target is None else modelling.format_of(target)
    if target is not None and suffix == ".zarr":
        Output(target, overwrite, inputs=inputs).check("model")
    elif target is not None:
        check_file(target, overwrite, inputs)
    q = modelling.open_input(inputs[0], variables, flags)
    with common.connect(flags["scheduler"], flags["workers"], flags["memory_limit"]):
        if labels is None:
            model = dw.load(saved or "", storage_options=storage_options)
            if not isinstance(model, dw.WassersteinClassifier):
                raise InputError(f"{inputs[1]} holds clusters. Apply it with `daskwfcm predict`.")
            model.set_params(progress=progress, object_dim=q.dims[:-2])
            q = preparation.applied(q, progress, storage_options, model.prototypes_)
        else:
            given = join(q, labels, on, storage_options)
            y = given.rows.copy(data=given.column(_class_column(given, column, labels)).data)
            q = preparation.applied(q, progress, storage_options)
            model = dw.WassersteinClassifier(progress=progress, object_dim=flags["object_dim"])
            model.fit(q, y, groups=given.rows)
        if target is not None and suffix == ".zarr":
            save_classes(model, q, Output(target, overwrite, inputs=inputs, progress=progress))
        elif target is not None:
            write_table(assigned_by(model, q), target, str(suffix), overwrite, progress, inputs)
    if as_json:
        names = ("classes", "held_out_accuracy", "n_held_out", "n_labelled")
        facts = {name: getattr(model, f"{name}_") for name in names}
        facts["class_sizes"] = model.class_sizes_.values
        common.echo_json({"output": target and str(target), **facts})
        return
    if labels is not None:
        _echo(model)
    click.echo(f"Wrote the classes to {target}" if target else "To keep the classes, give -o OUT.")
