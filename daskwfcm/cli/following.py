"""What the commands that follow sensors share: their flags, and their tables as CSV and JSON."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common

if TYPE_CHECKING:
    import pandas as pd

    from daskwfcm.fs.location import Location

MOST_PRINTED = 30

sensor_options = common.stack(
    common.list_option(
        "--object",
        "keys",
        help="The coordinates that identify a sensor.  [default: those given to ingest]",
    ),
    click.option(
        "--time", metavar="NAME", help="The coordinate of windows.  [default: that of dates]"
    ),
)


def records(table: "pd.DataFrame") -> list[dict[Any, Any]]:
    """Rows for JSON, with times in ISO 8601 and null for what is missing."""
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return [
        {name: v.isoformat() if hasattr(v, "isoformat") else v for name, v in row.items()}
        for row in rows
    ]


def csv_target(
    path: str, storage_options: dict[str, Any] | None, overwrite: bool, inputs: Sequence["Location"]
) -> "Location":
    """Where a table will be written, checked before any work is done."""
    from daskwfcm.errors import InputError
    from daskwfcm.fs.atomic_file import check_file, suffix_of
    from daskwfcm.fs.location import Location

    target = Location(path, storage_options)
    if suffix_of(path) != ".csv":
        raise InputError(f"The table is CSV, and {target} is not. End its name with .csv.")
    check_file(target, overwrite, inputs)
    return target
