"""Tell from the first lines of a text file its encoding, its delimiter, and where rows begin."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from charset_normalizer import from_bytes

from daskwfcm.data.units import is_known
from daskwfcm.errors import InputError
from daskwfcm.ingest.tables.numbers import NA_WORDS

if TYPE_CHECKING:
    from _csv import Reader

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# The code pages that Windows saves text in. Rarer ones only make short samples harder to tell.
_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    *(f"cp{n}" for n in range(1253, 1258)),
)
DELIMITERS = "\t,;| "
NUMBER = re.compile(r"[-+\u2212]?(?=[.,]?\d)[\d.,]+([eE][-+]?\d+)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"([a-z]{{3,9}},? )?(\d{{1,4}}([-/]|\. ?|年)\d\d?([-/.月]|$)|\d\d?[- /]?{_MONTH}[- /,]*\d"
    rf"|{_MONTH}\.? \d)|\d\d?:\d\d|\d{{8}}[t :_]\d"
    r"|(\d\d? \d\d? \d{4}|\d{4} \d\d? \d\d?)( \d\d?:\d\d(:\d\d)?)?$",
    re.IGNORECASE,
)
_JUDGED_LINES = 60
_ROW_LINES = 5  # A header, or a row that is only looked at, may have line breaks within quotes.


def check_encoding(name: str) -> None:
    try:
        "".encode(name)
    except (LookupError, TypeError):
        raise InputError(f"The encoding {name!r} is unknown. Give one such as cp1252.") from None


def declared(head: bytes, given: str | None) -> tuple[str | None, int]:
    """The encoding that the file marks, or else the given one, and the length of the mark."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, len(mark)
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if abs(even - odd) > len(head[:400]) // 4:  # Latin letters and digits in UTF-16
        return ("utf-16-le" if odd > even else "utf-16-be"), 0
    if given is None:
        return None, 0
    name = codecs.lookup(given).name.removesuffix("-sig")
    return (f"{name}-le" if name in ("utf-16", "utf-32") else name), 0


def candidates(lines: bytes) -> list[str]:
    """Encodings that whole lines may be in, the likeliest first."""
    text = lines.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    if good >= 2 * bad:  # a stray byte in UTF-8 is reported when its line is read
        return ["utf-8"]
    fields = lines.translate(bytes.maketrans(b",;\t\r", b"\n\n\n\n")).split(b"\n")
    sample = b" ".join(list(dict.fromkeys(f for f in fields if not f.isascii()))[:2000])
    ranked = [match.encoding for match in from_bytes(sample, cp_isolation=list(_PAGES))]
    korean = sample.decode("euc_kr", "replace")
    if not all(letter.isascii() or "가" <= letter <= "힣" for letter in korean):
        ranked.sort(key="cp949".__eq__)  # nearly any bytes decode in it, if only to rare signs
    if "\ufffd" not in sample.decode("gb2312", "replace"):
        ranked.sort(key="cp950".__eq__)  # Big5 text seldom keeps within that range
    # Western text has lone accents and signs, too few for the detector to go by.
    high = bytes(byte > 127 for byte in sample)
    western = ["cp1252"] if b"\1\1\1" not in high and 2 * sum(high) <= len(sample) + 1 else []
    pages = dict.fromkeys((*western, *ranked, *_PAGES, "latin-1"))
    return [page for page in pages if "\ufffd" not in sample.decode(page, "replace")]


def records(lines: Iterable[str], delimiter: str, *, strict: bool) -> "Reader":
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def record(lines: Sequence[str], at: int, delimiter: str) -> tuple[list[str], int]:
    """The fields of the row that starts on a line, and the line after it."""
    reader = records(lines[at : at + _ROW_LINES], delimiter, strict=False)
    try:
        return next(reader, []), at + max(reader.line_num, 1)
    except csv.Error:
        return [], at + 1


def is_datum(field: str) -> bool:
    """Whether a field is one number, date or time, and not several that are still joined."""
    text = field.strip()
    if NUMBER.fullmatch(text):
        return text.count(",") < 2 or bool(re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d*)?", text))
    return bool(DATE.match(text)) and not re.search(r"[;\t|]|,(?! \d{4}\b| \d\d? [A-Za-z])", text)


@dataclass(frozen=True)
class Structure:
    delimiter: str
    width: int
    first_row: int
    header: int | None  # This is the header's line, if one stands above the rows.


def shape_of(fields: Sequence[str]) -> str:
    """A letter for each field: a date or time, a number, a word, or a gap."""

    def letter(text: str) -> str:
        if text.lower() in NA_WORDS:
            return " "
        return "w" if not is_datum(text) else "n" if NUMBER.fullmatch(text) else "t"

    return "".join(letter(field.strip()) for field in fields)


def is_like_row(shape: str, row: str) -> bool:
    """Whether a line has what a row has, in the fields that both fill, whatever their widths."""
    pairs = [(own, other) for own, other in zip(shape, row, strict=False) if " " not in own + other]
    data = sum(own == other != "w" for own, other in pairs)
    is_timed = "t" in row and shape[row.index("t") :][:1] == "t"
    if is_timed:
        return data > 1 or (shape.split() == ["t"] and len(shape) > 1)
    # A line of titles often has a name and one number.
    enough = data > 1 or (data == 1 and len(row.strip()) <= 2 and len(shape) >= len(row))
    return enough and "t" not in row and all(own == other for own, other in pairs)


def describes_columns(fields: Sequence[str]) -> bool:
    """Whether a line has words, and no number or time."""
    return set(shape_of(fields)) - {" "} == {"w"}


def joined_names(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Names for the columns that a header leaves unnamed or names alike, from the line below it.

    >>> joined_names(["", "wind", "wind"], ["time", "", "flag"])
    ['time', 'wind', 'wind (flag)']
    """
    if not describes_columns(lower):
        return list(upper)
    lower = [text.strip() for text in [*lower, *[""] * len(upper)][: len(upper)]]
    shared, alike = Counter(upper), Counter(lower)
    names, spanning = [], ""
    for name, below in zip(upper, lower, strict=True):
        spanning = name or spanning  # A merged cell has its text in the first of its columns.
        if not below or (name and shared[name] == 1):
            names.append(name)
        elif name or (alike[below] > 1 and spanning):
            names.append(f"{spanning} ({below})")
        else:
            names.append(below)
    return names if len(set(names)) > len(shared) or "" in shared else list(upper)


def _header_above(rows: Sequence[list[str]], first: int, least: int, most: int) -> int | None:
    """Of the lines as wide as the rows that stand just above them, the one with most names."""
    best, named, row = None, 0, shape_of(rows[first])
    for at in reversed(range(first)):
        fields = [field.strip() for field in rows[at]]
        if not any(fields):
            if best is not None and all(rows[best][p].strip() for p in _places(rows[best], row)):
                break
            continue
        filled = max(place + 1 for place, field in enumerate(fields) if field) - (fields[0] == "#")
        if not (len(rows[at]) >= least - 1 and filled <= most):
            if best is None and rows[at][0].startswith(("#", "-", "=")):
                continue
            break
        if best is not None and 3 * sum(map(is_datum, fields)) >= filled:
            break  # These are the values of another table, which describes the site.
        names = len({field for field in fields if field and not is_datum(field)})
        names -= len(rows[at]) < least and best is not None
        is_above_units = best == at + 1 and _are_units(rows[at + 1], fields, row)
        if names >= max(named, 1) or is_above_units:
            best, named = at, max(names, named)
    return best


def _places(fields: Sequence[str], row: str) -> list[int]:
    """Where a row has numbers, as far as a line goes."""
    return [at for at, letter in enumerate(row[: len(fields)]) if letter == "n"]


def _are_units(lower: Sequence[str], upper: Sequence[str], row: str) -> bool:
    """Whether the line above names each column of numbers, and this one mostly has their units."""
    places = _places(lower, row)
    if not places or places[-1] >= len(upper) or not all(upper[at] for at in places):
        return False
    texts = [lower[at].strip(" []()") for at in places[:20]]
    return 2 * sum(not text or is_known(text) for text in texts) > len(texts)


def may_be_numbered_header(fields: Sequence[str]) -> bool:
    """Whether numbers in a line rise, as the depths or wavelengths that name columns do."""
    numbers = [float(f) for f in fields if re.fullmatch(r"-?\d+(\.\d*)?", f.strip())]
    return numbers == sorted(set(numbers))


def _is_numbered_header(fields: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    shape = shape_of(fields)
    rises = shape.count("n") > 5 and "t" not in shape and may_be_numbered_header(fields)
    return rises and not all(map(may_be_numbered_header, below))


def find_structure(lines: Sequence[str]) -> Structure | None:
    """The delimiter and the width under which most fields are numbers and times.

    Later lines count for more, as titles and notes stand first.

    >>> find_structure(["Site: A", "day;rain", "01.05.2024;0,5", "02.05.2024;1,25"])
    Structure(delimiter=';', width=2, first_row=2, header=1)
    """
    # All of a few lines are judged, and some of many.
    judged = range(0, len(lines), 1 + len(lines) // _JUDGED_LINES)
    scores: Counter[tuple[str, int]] = Counter()
    for delimiter, at in itertools.product(DELIMITERS, judged):
        fields = record([lines[at]], 0, delimiter)[0]
        if filled := [field for field in fields if field.strip()]:
            share = sum(map(is_datum, filled)) / len(filled)
            scores[delimiter, len(fields)] += round(1000 * share) * (at + 1)
    # Among equals the widest wins, as "1,5" is two fields as well as one number.
    (delimiter, width), score = max(
        scores.items(), key=lambda item: (item[1], item[0][1]), default=(("", 0), 0)
    )
    if not score:
        return None
    rows = [record([line], 0, delimiter)[0] for line in lines]
    wide = [at for at, fields in enumerate(rows) if len(fields) == width]
    data = Counter(
        place for at in wide if at in judged for place in range(width) if is_datum(rows[at][place])
    )
    usual = sorted(place for place, count in data.items() if 2 * count >= max(data.values()))

    def is_row(at: int) -> bool:
        given = (rows[at][p] for p in usual if rows[at][p].strip().lower() not in NA_WORDS)
        return any(map(is_datum, itertools.islice(given, 1)))

    first = next((at for at in wide if is_row(at)), wide[-1])
    # The rows reach up as far as lines are like them, whatever the number of their fields.
    row, widths = shape_of(rows[first]), {width}
    for at in reversed(range(first)):
        if is_like_row(shape_of(rows[at]), row):
            first = at
            widths.add(len(rows[at]))
        elif any(field.strip() for field in rows[at]):
            break
    like = (fields for fields in rows[first:] if len(fields) > max(widths))
    widths |= {len(f) for f in like if delimiter != " " and is_like_row(shape_of(f), row)}
    header = _header_above(rows, first, min(widths), max(widths))
    if header is None and _is_numbered_header(rows[first], rows[first + 1 :][:1]):
        header, first = first, first + 1
    return Structure(delimiter, max(width, len(rows[first])), first, header)
