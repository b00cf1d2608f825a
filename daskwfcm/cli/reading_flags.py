"""The flags that describe files of readings, and reading files by them."""

import csv
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli import common

if TYPE_CHECKING:
    import xarray as xr

    from daskwfcm.ingest.files import File, StorageOptions
    from daskwfcm.ingest.quantiles import GivenTail


def _names(
    _context: click.Context, _option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    """Names separated by commas, in one use of an option or in several."""
    rows = csv.reader((text.replace("\n", " ") for text in texts), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()] or None


def _marks(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    """In one use of the option, the values after COLUMN=VALUE are for that column too."""
    marks = []
    for text in texts:
        from daskwfcm.ingest.options import split_mark

        column = None
        for item in _names(context, option, (text,)) or ():
            named, value = split_mark(item)
            column = named or column
            marks.append(value if column is None else f"{column}={value}")
    return marks or None


def _each(
    _context: click.Context, _option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    return list(texts) or None


def _levels(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> int | list[float] | None:
    if text is None:
        return None
    try:
        return int(text) if text.strip().isdecimal() else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("give a count, as 32, or levels, as 0.1,0.5,0.9") from None


def _tail(_context: click.Context, _option: click.Parameter, text: str | None) -> "GivenTail":
    if text is None or text in ("edge", "extend"):
        return text
    try:
        lower, upper = (p if p in ("edge", "extend") else float(p) for p in text.split(","))
    except ValueError:
        raise click.BadParameter("give edge, extend, or a pair such as 0,60 or 0,edge") from None
    return lower, upper


def _list_option(
    *names: str, metavar: str = "COLS", help: str
) -> Callable[[common.Command], common.Command]:
    return click.option(*names, metavar=metavar, multiple=True, callback=_names, help=help)


reading_options = common.stack(
    _list_option("--object", help="Columns, dimensions or ids that name an object; or 'filename'."),
    _list_option("--variables", help="Columns of readings; in a long table, the names to keep."),
    _list_option("--time", help="Column of times, or date,time, or year,month,day,hour."),
    click.option("--window", metavar="LENGTH", help="One object for each 15min, 6h, 1D, 1W, MS..."),
    click.option(
        "--timezone",
        metavar="ZONE",
        help="Cut windows and cycles by this zone's clock. Times with no zone are then in UTC.",
    ),
    click.option(
        "--closed",
        type=click.Choice(["left", "right"]),
        help="The end that a window includes; right if times end their interval.  [default: left]",
    ),
    click.option(
        "--until",
        metavar="TIME",
        help="Leave out the windows that end after this time, as 2024-03-05, or after 'now'.",
    ),
    click.option(
        "--cycle",
        metavar="PARTS",
        help="A variable for each hour, 6h, weekday, month or season, or night=22-6,day=6-22.",
    ),
    _list_option("--circular", help="Directions, taken as sine and cosine: wd, or hour=24."),
    _list_option("--difference", help="Running totals, taken as the rise to each reading."),
    click.option(
        "--per", metavar="LENGTH", help="Scale rises to this time.  [default: the usual step]"
    ),
    click.option(
        "--duplicates",
        type=click.Choice(["warn", "drop", "keep"]),
        help="For an object's second reading at one time.  [default: warn]",
    ),
    click.option(
        "--levels",
        metavar="N|LIST",
        callback=_levels,
        help="Number of levels, or the levels.  [default: 32, or a quantile table's own]",
    ),
    click.option(
        "--min-count",
        type=click.IntRange(min=1),
        default=1,
        show_default=True,
        help="A cell with fewer readings is missing.",
    ),
    click.option("--name-column", metavar="COL", help="Long tables: the variable's name."),
    click.option("--value-column", metavar="COL", help="Long tables: the reading."),
    click.option("--unit-column", metavar="COL", help="The reading's unit, if not called 'unit'."),
    _list_option("--object-columns", help="Columns of readings that are each an object."),
    _list_option("--attach", help="Columns of numbers to keep as coordinates, as lat,lon."),
    click.option("--level-column", metavar="COL", help="The values are quantiles at these levels."),
    _list_option("--bin-columns", help="The values are counts in bins: lower,upper or only upper."),
    click.option("--cumulative", is_flag=True, help="Each count includes the bins before it."),
    click.option(
        "--tail",
        metavar="RULE",
        callback=_tail,
        help="For open-ended bins: edge, extend, or a lower and upper rule or bound, as 0,edge.",
    ),
    click.option(
        "--na-values",
        metavar="LIST",
        multiple=True,
        callback=_marks,
        help="More words or numbers that mean no reading: -9999,ERR, or by column, WVHT=99.",
    ),
    click.option(
        "--keep",
        metavar="CONDITION",
        multiple=True,
        callback=_each,
        help="Read only such rows: flag=V,A or flag!=N or 'qc<=1'.",
    ),
    _list_option("--units", metavar="LIST", help="Convert variables to these units: o3=ppb."),
    click.option(
        "--skip-bad", is_flag=True, help="Pass over lines and values that cannot be read."
    ),
    click.option(
        "--no-header",
        "header",
        flag_value=False,
        default=True,
        help="The files have no row of names.",
    ),
    click.option("--sheet", metavar="NAME", help="Workbooks: the sheet to read, or a pattern."),
    click.option("--group", metavar="PATH", help="NetCDF and zarr: the group to read."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if unclear."),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help="If unclear: DMY, MDY, YMD, a strptime pattern, excel, or s, ms, us, ns since 1970.",
    ),
    click.option("--encoding", metavar="NAME", help="The code page of text that is not Unicode."),
)


def read_files(
    files: Sequence["File"],
    options: dict[str, Any],
    storage_options: "StorageOptions",
    progress: bool | None,
    after: str | None = None,
) -> tuple["xr.DataArray", int]:
    """Return lazy quantiles and, for arrays, the number of values that they are taken from.

    ``after`` is the store that they will be appended to.
    """
    from daskwfcm.ingest.files import ARRAYS

    options = dict(options)
    group = options.pop("group")
    if files[0].kind() not in ARRAYS:
        from daskwfcm.ingest.tables.from_table import from_table

        if group is not None:
            raise click.UsageError(f"--group describes arrays. Leave it out for {files[0].name}.")
        options["after"] = after
        return from_table(files, **options, storage_options=storage_options, progress=progress), 0

    from daskwfcm.ingest.arrays.dimensions import Request
    from daskwfcm.ingest.arrays.from_samples import open_archives, read_archives
    from daskwfcm.ingest.previous_store import Earlier

    understood = inspect.signature(Request.parse).parameters
    for name in [name for name in options if name not in understood]:
        if bool(options.pop(name)) != (name == "header"):
            flag = "no-header" if name == "header" else name.replace("_", "-")
            raise click.UsageError(f"--{flag} describes tables. Leave it out for {files[0].name}.")
    request = Request.parse(
        **options, earlier=Earlier.open(after, storage_options), progress=progress
    )
    return read_archives(open_archives(files, request, group, storage_options), request)
