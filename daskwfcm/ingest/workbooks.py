"""The sheets of a workbook as CSV, once it is known that they fit in memory."""

import csv
import datetime
import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING
from xml.etree import ElementTree
from xml.parsers import expat

from daskwfcm.errors import InputError
from daskwfcm.ingest import limits

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
# Times in a column are finer than seconds if two in a row are between this many seconds apart.
_FINE_STEPS = (0.005, 0.8)


def _extent_in_xlsx(archive: zipfile.ZipFile, sheet: str) -> tuple[int, int, int]:
    """The rows, the columns and the filled cells. The size that a sheet states may be wrong."""

    def elements(path: str) -> list[dict[str, str]]:
        found = ElementTree.fromstring(archive.read(path)).iter()
        return [{key.rpartition("}")[2]: text for key, text in e.items()} for e in found]

    link = next(
        e["id"] for e in elements("xl/workbook.xml") if e.get("name") == sheet and "id" in e
    )
    links = elements("xl/_rels/workbook.xml.rels")
    target = next(e["Target"] for e in links if e.get("Id") == link)
    rows, letters, filled, rest = 0, b"", 0, b""
    with archive.open(posixpath.join("xl", target).lstrip("/")) as stream:
        while more := stream.read(limits.RUN_BYTES):
            text, _, rest = (rest[-1000:] + more).rpartition(b">")
            if cells := _FILLED_CELL.findall(text + b">"):
                columns, numbers = map(set, zip(*cells, strict=True))
                letters = max(letters, *columns, key=lambda own: (len(own), own))
                rows, filled = max(rows, *map(int, numbers)), filled + len(cells)
    return rows, sum((c - ord("@")) * 26**at for at, c in enumerate(letters[::-1])), filled


def _extents_in_ods(archive: zipfile.ZipFile) -> list[tuple[int, int, int]]:
    """The same for each sheet. One element may stand for any number of rows or cells."""
    extents: list[tuple[int, int, int]] = []
    row = column = 0

    def start(tag: str, attrs: dict[str, str]) -> None:
        nonlocal row, column
        if tag == "table:table":
            row = 0
            extents.append((0, 0, 0))
        elif tag == "table:table-row":
            row, column = row + int(attrs.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            column += int(attrs.get("table:number-columns-repeated", 1))
            if "office:value-type" in attrs and extents:
                extents[-1] = (row, max(column, extents[-1][1]), extents[-1][2] + 1)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with archive.open("content.xml") as stream:
        parser.ParseFile(stream)
    return extents


def _check_size(data: bytes, sheet: str | None, name: str) -> None:
    """Refuse what would take all the memory. A damaged file is left for the reader to describe."""
    extents: list[tuple[int, int, int]] = []
    largest = 0
    with suppress(
        zipfile.BadZipFile, KeyError, StopIteration, SyntaxError, ValueError, expat.error
    ):
        archive = zipfile.ZipFile(io.BytesIO(data))
        largest = max(member.file_size for member in archive.infolist())
        if largest <= limits.MAX_SHEET_BYTES and "content.xml" in archive.namelist():
            extents = _extents_in_ods(archive)
        elif largest <= limits.MAX_SHEET_BYTES and sheet is not None:
            extents = [_extent_in_xlsx(archive, sheet)]
    if largest > limits.MAX_SHEET_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {limits.MAX_SHEET_BYTES // 2**30} GiB for "
            "a part of a workbook. Save the sheet as CSV."
        )
    for rows, columns, filled in extents:
        is_sparse = 10 * filled < rows * columns
        most = limits.MAX_SPARSE_SHEET_CELLS if is_sparse else limits.MAX_SHEET_CELLS
        if rows * columns > most:
            remedy = "Delete the stray cells, or save" if is_sparse else "Save"
            raise InputError(
                f"{name} reaches to row {rows:,} and column {columns:,}, more than the limit of "
                f"{most:,} cells for a {'mostly empty ' if is_sparse else ''}sheet. {remedy} the "
                "table as CSV."
            )


@contextmanager
def _workbook(stream: IO[bytes], sheet: str | None, name: str) -> Iterator["CalamineWorkbook"]:
    try:
        import python_calamine
    except ImportError:
        raise InputError(
            f"{name} is a workbook. Install the reader: pip install 'daskwfcm[excel]'."
        ) from None
    _check_size(data := stream.read(), sheet, name)
    try:
        yield python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except python_calamine.CalamineError as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save the sheet as CSV."
        ) from None


def sheet_names(stream: IO[bytes], name: str) -> list[str]:
    with _workbook(stream, None, name) as book:
        return list(book.sheet_names)


def _seconds(cell: object) -> float | None:
    """The seconds into its day, of a cell that has a clock time."""
    if isinstance(cell, datetime.datetime | datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    return None


def _is_finer_than_seconds(column: Sequence[object]) -> bool:
    times = (seconds for seconds in map(_seconds, column) if seconds is not None)
    return any(_FINE_STEPS[0] < abs(b - a) < _FINE_STEPS[1] for a, b in itertools.pairwise(times))


def _text(cell: object, is_fine: bool) -> str:
    """Times are floats, whose sums drift. They are rounded to the second, as a sheet shows them."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if getattr(cell, "microsecond", 0) and not is_fine:
        whole = datetime.timedelta(seconds=round(_seconds(cell) or 0))
        if not isinstance(cell, datetime.datetime):
            cell = whole
        elif cell.year < datetime.MAXYEAR:
            cell = datetime.datetime.combine(cell, datetime.time()) + whole
    if isinstance(cell, datetime.timedelta):  # A clock time of 24:00 is stored as a duration.
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(cell).splitlines())


def sheet_as_csv(stream: IO[bytes], sheet: str, name: str) -> bytes:
    """One line for each row from the first, so that a line's number is that of its row."""
    with _workbook(stream, sheet, name) as book:
        rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    are_fine = [
        bool({datetime.datetime, datetime.time} & set(map(type, column)))
        and _is_finer_than_seconds(column)
        for column in zip(*rows, strict=False)
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_text, row, are_fine) for row in rows)
    return text.getvalue().encode("utf-8-sig")
