"""Columns of numbers, however they are spelled."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.conditions import numbers_among
from daskwfcm.ingest.request import is_listed
from daskwfcm.ingest.tables.keys import TEXT, is_text, mask, matches, spellings, to_numpy
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import BAD_VALUE, MISSING, SENTINEL, Raw

NA_WORDS = ("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "#n/a", "<na>", "\\n")
_OTHER_MARK = {".": ",", ",": "."}
_GAPS = "[ \u00a0\u2009\u202f'\u2019]"


def is_among(texts: pa.Array, words: Sequence[str]) -> np.ndarray:
    """Which texts are one of the words, in any letter case."""
    return mask(pc.is_in(pc.utf8_lower(texts), pa.array([w.lower() for w in words], TEXT)))


def _plain(mark: str) -> str:
    return rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?|(?i:[-+]?inf(inity)?)"


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}]\d{{3}})+([{mark}]\d*)?"


def _skip_values(raw: Raw, name: Column, rows: np.ndarray) -> int:
    count = int(rows.sum())
    first = raw.notes.first.get(BAD_VALUE) or raw.describe(name, rows)
    raw.notes.skip(BAD_VALUE, count, first)
    return count


class _Spelled:
    """The distinct texts of a column, and the decimal marks under which each is a number."""

    def __init__(self, column: pa.Array, na_values: tuple[str, ...]) -> None:
        texts, self.rows = spellings(column)
        self.named = is_among(texts, na_values)
        self.absent = self.named | is_among(texts, NA_WORDS)
        texts = pc.replace_substring(texts, "\u2212", "-")
        spaced = matches(texts, rf"[-+]?\d{{1,3}}({_GAPS}\d{{3}})+([.,]\d*)?")
        if spaced.any():
            texts = pc.if_else(spaced, pc.replace_substring_regex(texts, _GAPS, ""), texts)
        self.texts, self.rejected = texts, 0
        self.grouped = {mark: matches(texts, _grouped(mark)) & ~self.absent for mark in ".,"}
        self.fits = {m: matches(texts, _plain(m)) | self.grouped[m] | self.absent for m in ".,"}

    def reject(self, raw: Raw, name: Column, texts: np.ndarray, problem: str) -> None:
        """Refuse the marked texts or, under ``skip_bad``, count them and take them as absent."""
        if not raw.skip_bad:
            raw.refuse(name, texts[self.rows], problem)
        elif texts.any():
            self.rejected += _skip_values(raw, name, texts[self.rows])
            self.leave_out(texts)

    def leave_out(self, texts: np.ndarray) -> None:
        self.absent = self.absent | texts
        self.fits = {mark: fits | texts for mark, fits in self.fits.items()}
        self.grouped = {mark: grouped & ~texts for mark, grouped in self.grouped.items()}

    def read(self, mark: str) -> np.ndarray:
        """The number in each row, and NaN where there is none under this decimal mark."""
        texts = pc.replace_substring(self.texts, _OTHER_MARK[mark], "")
        texts = pc.utf8_ltrim(pc.replace_substring(texts, mark, "."), "+")
        numbers = pc.if_else(self.absent | ~self.fits[mark], None, texts)
        return to_numpy(numbers.cast(pa.float64()))[self.rows]


def numbers_under_any_mark(column: pa.Array) -> list[np.ndarray]:
    """What a column of text says with a decimal point, and with a decimal comma."""
    spelled = _Spelled(column, ())
    return [spelled.read(mark) for mark in ".,"]


def are_numbers(texts: pa.Array, na_values: tuple[str, ...]) -> np.ndarray:
    """Which texts are numbers under some decimal mark, or stand for none."""
    spelled = _Spelled(texts, na_values)
    return (spelled.fits["."] | spelled.fits[","])[spelled.rows]


def _decimal_mark(raw: Raw, spelled: dict[Column, _Spelled], given: str | None) -> str:
    marks = [given] if given else [".", ","]
    for name, column in spelled.items():
        column.reject(
            raw,
            name,
            ~(column.fits["."] | column.fits[","]),
            "is not a number. Correct it, or list it in --na-values (na_values=) to skip it.",
        )
        fitting = [mark for mark in marks if column.fits[mark].all()]
        if not fitting:
            usual = max(marks, key=lambda mark: column.fits[mark][column.rows].sum())
            column.reject(
                raw,
                name,
                ~column.fits[usual],
                f"is not a number with the decimal mark {usual!r}"
                + (". Check --decimal (decimal=)." if given else ", as others are. Correct it."),
            )
            fitting = [usual]
        marks = fitting
    if given:
        return given

    def doubt(*suspects: str) -> Callable[[], str] | None:
        for name, column in spelled.items():
            rows = np.any([column.grouped[mark] for mark in suspects], axis=0)
            if rows.any():
                return partial(
                    raw.describe,
                    name,
                    rows[column.rows],
                    "may have a decimal mark or a thousands mark. "
                    "Name the decimal mark with --decimal . or --decimal , (decimal=).",
                )
        return None

    # 1.234 is taken at its word, except between semicolons, the sign of decimal commas.
    mark = raw.choose(
        "decimal mark", marks, doubt(".", ",") if raw.delimiter == ";" else doubt(".")
    )
    if doubt(mark):
        # 1,234 beside 12.5 may be a slip; 1,234.5 or 1,234,567 shows that the file groups digits.
        shown = any((c.grouped[mark] & ~c.fits[_OTHER_MARK[mark]]).any() for c in spelled.values())
        raw.choose("digit grouping", ["yes"] if shown else ["yes", "no"], doubt(mark))
    return mark


def _plain_numbers(column: pa.Array) -> np.ndarray:
    try:
        return to_numpy(column.cast(pa.float64()))
    except pa.ArrowInvalid:  # The cast stops at the first gap, so trying it has cost little.
        absent = pc.is_in(column, pa.array(["", "NA", "N/A", "n/a", "null", "NULL"], TEXT))
        return to_numpy(pc.if_else(absent, None, column).cast(pa.float64()))


def _quickly(raw: Raw, names: list[Column], layout: Layout) -> dict[Column, np.ndarray] | None:
    """Read columns in the usual spelling, or return None."""
    decimal, marks = layout.spelling.decimal, layout.spelling.na_values
    words = not all(numbers_among([word]) for name in names for word in marks.of(name))
    if decimal == "," or (raw.delimiter == ";" and decimal is None) or words:
        return None
    try:
        numbers = {name: _plain_numbers(raw.columns[name]) for name in names}
    except pa.ArrowInvalid:
        return None
    if decimal is None and any(
        pc.match_substring(raw.columns[name][:1000], ".").true_count for name in names
    ):
        raw.choose("decimal mark", ["."], None)
    return numbers


def holds_numbers(column: pa.Array) -> bool:
    """Whether the column's type is one of numbers."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return any(is_kind(column.type) for is_kind in kinds)


def _typed(raw: Raw, name: Column) -> np.ndarray:
    column = raw.columns[name]
    if column.type == pa.float32():
        return to_numpy(column)
    if pa.types.is_decimal(column.type):  # Arrow's own cast misses the nearest float.
        column = column.cast(TEXT)
    elif not holds_numbers(column):
        raise InputError(
            f"{raw.source}: the column {name!r} holds {column.type}, not numbers. "
            "Convert it, or leave it out."
        )
    return to_numpy(column.cast(pa.float64(), safe=False))


def numbers_or_nan(raw: Raw, name: Column, decimal: str | None) -> np.ndarray:
    """A column's numbers, read as readings are. Whatever is no number becomes NaN."""
    if not is_text(raw.columns[name]):
        return _typed(raw, name)
    spelled = _Spelled(raw.columns[name], ())
    spelled.leave_out(~(spelled.fits["."] | spelled.fits[","]))
    return spelled.read(_decimal_mark(raw, {name: spelled}, decimal))


def equals_a_number(column: pa.Array, words: Sequence[str]) -> np.ndarray:
    """Which values equal a number among the words, before the column's decimal mark is known."""
    wanted = numbers_among(words)
    if not wanted:
        return np.zeros(len(column), bool)
    if pa.types.is_floating(column.type):
        return is_listed(to_numpy(column), wanted)
    with_point, with_comma = numbers_under_any_mark(column.cast(TEXT))
    # 1.000 is one, and not a thousand. 1,000 may be either.
    with_comma = np.where(matches(column.cast(TEXT), ".*,.*"), with_comma, np.nan)
    return is_listed(with_point, wanted) | is_listed(with_comma, wanted)


def _is_marked(column: pa.Array, words: Sequence[str]) -> np.ndarray:
    if not is_text(column):
        return equals_a_number(column, words)
    texts, rows = spellings(column)
    return (equals_a_number(texts, words) | is_among(texts, words))[rows]


def _blank_by_variable(
    raw: Raw, name: Column, marks: Sequence[tuple[np.ndarray | bool, Sequence[str]]]
) -> int:
    """Empty the values that mean no reading of the variable in their row, and count them."""
    hit = np.zeros(len(raw), bool)
    for rows, words in marks:
        hit |= rows & _is_marked(raw.columns[name], words)
    if hit.any():
        raw.columns[name] = pc.if_else(hit, None, raw.columns[name])
    return int(hit.sum())


def read_numbers(
    raw: Raw,
    layout: Layout,
    marks: Sequence[tuple[np.ndarray | bool, Sequence[str]]],
    attached: Sequence[Column],
) -> Mapping[Column, np.ndarray]:
    """Read the columns of numbers. Missing readings are counted, and become NaN.

    Where a column holds several variables, ``marks`` has the rows of each and its NA values.
    """
    spelling = layout.spelling
    values = [name for name in layout.values if name in raw.columns]
    names = list(dict.fromkeys((*values, *layout.extras, *attached)))
    listed = {name: _blank_by_variable(raw, name, marks) for name in values if marks}
    texts = [name for name in names if is_text(raw.columns[name])]
    numbers = _quickly(raw, texts, layout)
    spelled: dict[Column, _Spelled] = {}
    if numbers is None:
        spelled = {name: _Spelled(raw.columns[name], spelling.na_values.of(name)) for name in texts}
        mark = _decimal_mark(raw, spelled, spelling.decimal)
        numbers = {name: column.read(mark) for name, column in spelled.items()}
    numbers |= {name: _typed(raw, name) for name in names if name not in numbers}

    for name in (*values, *attached):
        column, named, rejected = numbers[name], listed.get(name, 0), 0
        if name in spelled:
            named += int(spelled[name].named[spelled[name].rows].sum())
            rejected = spelled[name].rejected
        if sentinels := numbers_among(spelling.na_values.of(name)):
            hit = is_listed(column, sentinels)
            column, named = np.where(hit, np.nan, column), named + int(hit.sum())
        absent = len(column) - int(np.count_nonzero(np.isfinite(column)))
        if absent and (infinite := np.isinf(column)).any():
            if not raw.skip_bad:
                raw.refuse(name, infinite, "is infinite. Correct it, or give --na-values inf.")
            rejected += _skip_values(raw, name, infinite)
            column = np.where(infinite, np.nan, column)
        numbers[name] = column
        if name not in attached:
            raw.notes.skipped.update({MISSING: absent - named - rejected, SENTINEL: named})
            raw.notes.readings += len(column) - absent
    return numbers
