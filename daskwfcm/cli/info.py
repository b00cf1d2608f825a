"""``daskwfcm info``: describe a store or a checkpoint."""

from typing import Any

import click

from daskwfcm.cli import common

_SHOWN = 12  # items of a list, in text


@click.command()
@click.argument("store")
@common.json_option
@common.storage_option
def info(store: str, as_json: bool, storage_options: dict[str, Any] | None) -> None:
    """Describe quantiles, a model, a result or a checkpoint.

    \b
    Examples:
      daskwfcm info days.zarr
      daskwfcm info result.zarr --json
    """
    from daskwfcm.storage.location import Location

    location = Location(store, storage_options)
    if location.exists() and location.fs.isfile(location.path):
        from daskwfcm.storage.checkpoints import describe

        facts = describe(location)
    else:
        facts = _describe_store(location)
    facts = {"store": str(location), **facts}
    if as_json:
        common.echo_json(facts)
    else:
        _echo(facts)


def _describe_store(location: Any) -> dict[str, Any]:
    """Everything comes from metadata, but for the sizes of a result's clusters."""
    from daskwfcm.errors import StoreError
    from daskwfcm.storage.reading import open_store

    data = open_store(location)
    kind = data.attrs.get("daskwfcm_kind")
    if kind not in ("quantiles", "model", "result"):
        raise StoreError(
            f"{location} is a zarr store, but not one of daskwfcm's; it holds "
            f"{', '.join(map(str, data.data_vars)) or 'no variables'}. "
            "If those are readings, turn them into quantiles with `daskwfcm ingest`."
        )
    facts: dict[str, Any] = {"kind": kind, "format": data.attrs.get("daskwfcm_format")}
    if "object" in data.sizes:
        facts["objects"] = data.sizes["object"]
        keys = [name for name, coord in data.coords.items() if coord.dims == ("object",)]
        facts["keys"] = [name for name in keys if name != "object"] or keys
    facts["variables"] = data["variable"].values.tolist()
    if "units" in data.coords:
        units = zip(facts["variables"], data["units"].values.tolist(), strict=True)
        facts["units"] = {name: unit for name, unit in units if unit}
    facts["levels"] = data["quantile"].values.tolist()
    if kind == "quantiles":
        q = data["quantiles"]
        facts |= {"dtype": str(q.dtype), "bytes": q.nbytes, "chunks": q.data.npartitions}
        if "ingest" in q.attrs:
            facts["ingest"] = q.attrs["ingest"]
        return facts
    facts["clusters"] = data.sizes["cluster"]
    if kind == "result":
        import dask.array as da

        labels = da.asarray(data["labels"].data)
        sizes = da.histogram(labels, bins=[n - 1.5 for n in range(facts["clusters"] + 2)])[0]
        facts["in_no_cluster"], *facts["cluster_sizes"] = sizes.compute().tolist()
    return facts | {name: data.attrs[name] for name in ("parameters", "fit")}


def _text(value: Any) -> str:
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
