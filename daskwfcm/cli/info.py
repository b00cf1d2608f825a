"""``daskwfcm info``: describe a store, a checkpoint, or files of readings."""

from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common
from daskwfcm.cli.raw_files import describe_files

if TYPE_CHECKING:
    import xarray as xr

    from daskwfcm.fs.location import Location

_SHOWN = 12  # Text shows so many items of a list.
_SHOWN_COLUMNS = 60


@click.command()
@click.argument("store", metavar="PATH")
@common.json_option
@common.storage_option
def info(store: str, as_json: bool, storage_options: dict[str, Any] | None) -> None:
    """Describe files of readings, quantiles, a model, a classifier, a result or a checkpoint.

    For readings, it shows what it understood and prints a command to start from.

    \b
    Examples:
      daskwfcm info buoy.txt
      daskwfcm info days.zarr
      daskwfcm info result.zarr --json
    """
    from daskwfcm.fs.location import Location

    location = Location(store, storage_options)
    stored = _describe_ours(store, location)
    facts = {"store": str(location), **stored} if stored else describe_files(store, storage_options)
    if as_json:
        common.echo_json(facts)
    elif stored:
        _echo(facts)
    else:
        _echo_readings(facts)


def _describe_ours(given: str, location: "Location") -> dict[str, Any] | None:
    """The facts of what daskwfcm has written, or None for anything else."""
    from daskwfcm.errors import StoreError
    from daskwfcm.ingest.files import find_files
    from daskwfcm.storage.checkpoints import describe

    is_named_as_store = str(location).endswith(".zarr") and "*" not in given
    files = [] if is_named_as_store else find_files(given, location.options)
    if is_named_as_store or (len(files) == 1 and files[0].is_store):
        return _describe_store(location)
    if len(files) > 1 or files[0].kind() != "zip":
        return None
    try:
        return describe(location)
    except StoreError:
        if str(location).endswith(".zip"):
            return None
        raise


def _describe_store(location: "Location") -> dict[str, Any] | None:
    """Everything comes from metadata, but for the windows and the sizes of a result's clusters."""
    from daskwfcm.data.record import Record
    from daskwfcm.storage.models import CLASSIFIER
    from daskwfcm.storage.quantiles import open_data
    from daskwfcm.storage.read import open_store

    data = open_store(location)
    kind = data.attrs.get("daskwfcm_kind")
    if kind not in ("quantiles", "model", "result"):
        return None
    facts: dict[str, Any] = {"kind": kind, "format": data.attrs.get("daskwfcm_format")}
    if "object" in data.sizes:
        facts["objects"] = data.sizes["object"]
        keys = [name for name, coord in data.coords.items() if coord.dims == ("object",)]
        facts["keys"] = [name for name in keys if name != "object"] or keys
        facts |= _windows(data)
    facts["variables"] = data["variable"].values.tolist()
    if "derived" in data.coords and data["derived"].dims == ("variable",):
        hows = zip(facts["variables"], data["derived"].values.tolist(), strict=True)
        facts["derived"] = {name: how for name, how in hows if how}
    if "units" in data.coords:
        units = zip(facts["variables"], data["units"].values.tolist(), strict=True)
        facts["units"] = {name: unit for name, unit in units if unit}
    facts["levels"] = data["quantile"].values.tolist()
    if kind == "quantiles":
        q = open_data(location)["quantiles"]
        facts |= {"dtype": str(q.dtype), "bytes": q.nbytes, "chunks": q.data.npartitions}
        if isinstance(q.attrs.get("ingest"), Record):
            facts["ingest"] = dict(q.attrs["ingest"])
        return facts
    if CLASSIFIER in data.attrs:
        learned = data.attrs[CLASSIFIER]
        return facts | {
            "kind": "classifier",
            "classes": data["class"].values.tolist(),
            "class_sizes": data["class_sizes"].values.tolist(),
            "labelled_objects": learned["n_labelled"],
            "held_out_labels": learned["n_held_out"],
            "held_out_right": learned["n_right"],
            "parameters": data.attrs["parameters"],
        }
    facts["clusters"] = data.sizes["cluster"]
    if kind == "result":
        import dask.array as da

        labels = da.asarray(data["labels"].data)
        sizes = da.histogram(labels, bins=[n - 1.5 for n in range(facts["clusters"] + 2)])[0]
        facts["in_no_cluster"], *facts["cluster_sizes"] = sizes.compute().tolist()
    return facts | {name: data.attrs[name] for name in ("parameters", "fit")}


def _windows(data: "xr.Dataset") -> dict[str, dict[str, str]]:
    """How the windows were cut, and the starts of the first and the last."""
    from daskwfcm.data.windows import Windowing

    for coord in data.coords.values():
        if (windowing := Windowing.recorded(coord.attrs)) is not None and coord.size:
            first, last = (
                str(end.compute().values).replace("T", " ")[:19]
                for end in (coord.min(), coord.max())
            )
            return {"windows": {"length": str(windowing), "first": first, "last": last}}
    return {}


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        more = f", ... ({len(value):,} in all)" if len(value) > _SHOWN else ""
        return ", ".join(map(_text, value[:_SHOWN])) + more
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _echo(facts: dict[str, Any], indent: str = "") -> None:
    width = max((len(str(name)) for name in facts), default=0)
    for name, value in facts.items():
        label = str(name) if indent else name.replace("_", " ")
        if isinstance(value, dict):
            if value:
                click.echo(indent + label)
                _echo(value, indent + "  ")
        elif name == "levels" and isinstance(value, list):
            click.echo(
                f"{indent}{label:<{width}}  {len(value)}, from {value[0]:g} to {value[-1]:g}"
            )
        else:
            click.echo(f"{indent}{label:<{width}}  {_text(value)}".rstrip())


def _echo_readings(facts: dict[str, Any]) -> None:
    titles = {
        "suspected_sentinels": "Suspected sentinels",
        "notes": "Notes",
        "needs": "Needs to know",
    }
    _echo({name: v for name, v in facts.items() if name not in (*titles, "columns", "command")})
    columns = facts["columns"]
    click.echo()
    common.echo_table(list(columns[0]), [list(one.values()) for one in columns[:_SHOWN_COLUMNS]])
    if len(columns) > _SHOWN_COLUMNS:
        click.echo(f"... ({len(columns):,} in all)")
    for name, title in titles.items():
        if facts[name]:
            click.echo("\n  ".join([f"\n{title}:", *facts[name]]))
    click.echo(f"\n{'Once that is settled, start' if facts['needs'] else 'Start'} from:")
    click.echo(f"  {facts['command']}")
