"""The flags that describe files of readings, and reading files by them."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common
from daskwfcm.ingest import options as declared
from daskwfcm.ingest.options import ArrayOptions, Declaration, Form, TableOptions, declarations

if TYPE_CHECKING:
    import xarray as xr

    from daskwfcm.ingest.files import File, StorageOptions
    from daskwfcm.ingest.quantiles import GivenTail

_FOR_TABLES, _FOR_ARRAYS = declarations(TableOptions), declarations(ArrayOptions)
_DEFAULTS = {one.name: one.default for one in (*fields(ArrayOptions), *fields(TableOptions))}


def _marks(text: str) -> list[str]:
    """In one use of the flag, the values after COLUMN=VALUE are for that column too."""
    from daskwfcm.ingest.request import split_mark

    marks, column = [], None
    for item in common.split_names(text):
        named, value = split_mark(item)
        column = named or column
        marks.append(value if column is None else f"{column}={value}")
    return marks


def _levels(parts: list[str]) -> int | list[float]:
    try:
        is_count = len(parts) == 1 and parts[0].isdecimal()
        return int(parts[0]) if is_count else [float(part) for part in parts]
    except ValueError:
        raise click.BadParameter("give a count, as 32, or levels, as 0.1,0.5,0.9") from None


def _tail(parts: list[str]) -> "GivenTail":
    if parts in (["edge"], ["extend"]):
        return parts[0]
    try:
        lower, upper = (part if part in ("edge", "extend") else float(part) for part in parts)
    except ValueError:
        raise click.BadParameter("give edge, extend, or a pair such as 0,60 or 0,edge") from None
    return lower, upper


_LISTS: dict[Form, dict[str, Any]] = {
    declared.COLUMNS: {},
    declared.PAIRS: {},
    declared.MARKS: {"split": _marks},
    declared.CONDITIONS: {"split": lambda text: [text]},  # Its commas part the good values.
    declared.LEVELS: {"convert": _levels},
    declared.TAIL: {"convert": _tail},
}


def _spelled(name: str) -> str:
    prefix = "--no-" if _DEFAULTS[name] is True else "--"
    return prefix + name.replace("_", "-")


def _flag(name: str, declaration: Declaration) -> Callable[[common.Command], common.Command]:
    form, default = declaration.form, _DEFAULTS[name]
    settings: dict[str, Any] = {"metavar": form.metavar, "help": declaration.summary}
    if form in _LISTS:
        return common.list_option(_spelled(name), name, **settings, **_LISTS[form])
    if form == declared.SWITCH:
        settings |= {"flag_value": not default, "default": default}
    elif form == declared.COUNT:
        settings |= {"type": click.IntRange(min=1), "default": default, "show_default": True}
    elif form.choices:
        settings["type"] = click.Choice(form.choices)
    return click.option(_spelled(name), name, **settings)


reading_options = common.stack(
    *(_flag(name, one) for name, one in (_FOR_TABLES | _FOR_ARRAYS).items() if one.has_flag)
)


def read_files(
    files: Sequence["File"],
    flags: dict[str, Any],
    storage_options: "StorageOptions",
    progress: bool | None,
    after: str | None = None,
) -> tuple["xr.DataArray", int]:
    """Return lazy quantiles and, for arrays, the number of values that they are taken from.

    ``after`` is the store that they will be appended to.
    """
    from daskwfcm.ingest.files import ARRAYS

    given = {name: value for name, value in flags.items() if value != _DEFAULTS[name]}
    given |= {"storage_options": storage_options, "progress": progress, "after": after}
    are_arrays = files[0].kind() in ARRAYS
    if are_arrays and "time" in given:
        given["sample_dim"] = given.pop("time")
    understood, others = (_FOR_ARRAYS, "tables") if are_arrays else (_FOR_TABLES, "arrays")
    if misplaced := [name for name in given if name not in understood]:
        raise click.UsageError(
            f"{_spelled(misplaced[0])} describes {others}. Leave it out for {files[0].name}."
        )
    if are_arrays:
        from daskwfcm.ingest.arrays import from_samples

        return from_samples.read_files(files, ArrayOptions(**given))
    from daskwfcm.ingest.tables.from_table import from_table

    return from_table(files, **given), 0
