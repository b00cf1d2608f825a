"""Number the distinct keys of objects in sorted order, with the help of Arrow."""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskwfcm.engine.threads import local_threads, threads
from daskwfcm.ingest import limits
from daskwfcm.ingest.limits import TILE_VALUES

TEXT = pa.large_string()
# Padding every text to the longest would waste memory beyond this many bytes.
_LONGEST = 64
# NumPy reduces short rows slowly, so this many are laid side by side.
_SIDE_BY_SIDE = 256


def is_text(column: pa.Array) -> bool:
    return bool(column.type == TEXT)


def to_numpy(column: pa.Array) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False)


def mask(column: pa.Array) -> np.ndarray:
    """Booleans, with null as false."""
    return to_numpy(column.fill_null(False))


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def _as_text(value: object) -> str | None:
    return value.hex() if isinstance(value, bytes) else None if value is None else str(value)


def normalised(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One plain array: categories are spelled out, and all text has one type.

    What is neither a number, a time nor text, such as a UUID or a list, becomes its text.
    """
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if column.type in (pa.string(), pa.string_view(), pa.null(), pa.binary(), pa.large_binary()):
        with suppress(pa.ArrowInvalid):  # Bytes need not be text.
            column = column.cast(TEXT)
    if column.type == pa.float16():
        column = column.cast(pa.float32())
    if not (
        is_text(column) or pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type)
    ):
        return pa.array(map(_as_text, column.to_pylist()), TEXT)
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def spellings(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The distinct texts, trimmed, and which of them each row has. Null is the empty text."""
    encoded = texts.fill_null("").dictionary_encode()
    return pc.utf8_trim_whitespace(encoded.dictionary), to_numpy(encoded.indices)


def tidied(texts: pa.Array) -> pa.Array:
    """Texts without padding, and with one way to store each accent and space."""
    foreign = ~mask(pc.string_is_ascii(texts))
    if foreign.any():
        plain = (text.replace("\u00a0", " ") for text in texts.filter(foreign).to_pylist())
        composed = [unicodedata.normalize("NFC", text) for text in plain]
        texts = pc.replace_with_mask(texts, foreign, pa.array(composed, TEXT))
    return pc.utf8_trim(pc.utf8_trim_whitespace(texts), "\0")


def _rank_by_sorting(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``_rank``, for numbers from 0 up that leave room for a row's number in 63 bits."""
    top = int(numbers.max())
    if top < 4 * len(numbers):  # They are dense enough to be counted instead.
        present = np.zeros(top + 1, bool)
        present[numbers] = True
        codes = numbers if present.all() else (np.cumsum(present, dtype=np.int32) - 1)[numbers]
        return np.flatnonzero(present), codes
    # A plain sort that carries the row in the lowest bits is several times as fast as argsort.
    row_bits = len(numbers).bit_length()
    ordered = np.sort(numbers << row_bits | np.arange(len(numbers)))
    rows, ordered = ordered & (2**row_bits - 1), ordered >> row_bits
    is_new, codes = np.r_[True, ordered[1:] != ordered[:-1]], np.empty(len(numbers), np.int32)
    codes[rows] = np.cumsum(is_new, dtype=np.int32) - 1
    return ordered[is_new], codes


def _rank_texts(column: pa.Array, room: int) -> tuple[pa.Array, np.ndarray] | None:
    """None where hashing is faster, or where the first bits do not tell the texts apart."""
    few = column.take(np.arange(0, len(column), len(column) // limits.PROBED_KEYS or 1))
    many = len(few.unique()) > limits.PROBED_KEYS // 2
    if not many or (padded := PaddedTexts.of(column)) is None:
        return None
    numbers, suffice = padded.order_numbers(room)
    found, codes = _rank_by_sorting(numbers)
    rows = np.empty(len(found), np.intp)
    rows[codes] = np.arange(len(codes))
    if not suffice and not np.array_equal(padded.rows[rows].take(codes, axis=0), padded.rows):
        return None
    return padded.take(rows), codes


def _rank(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The sorted distinct values, and the place of each row among them."""
    room = 63 - len(column).bit_length()
    if column.type == pa.int64() and len(column):
        values = to_numpy(column)
        low = int(values.min())
        if (int(values.max()) - low).bit_length() <= room:
            numbers, codes = _rank_by_sorting(values - low if low else values)
            return pa.array(numbers + low), codes
    if is_text(column) and (found := _rank_texts(column, room)) is not None:
        return found
    if len(column) > limits.THREADED_ROWS and local_threads() > 1:
        step = max(-(-len(column) // local_threads()), limits.THREADED_ROWS // 2)
        with threads() as map_on_threads:
            runs = (column[at:][:step] for at in range(0, len(column), step))
            parts = list(map_on_threads(_hash, runs))
        texts, places = _hash(pa.concat_arrays([own for own, _ in parts]))
        maps = np.split(places, np.cumsum([len(own) for own, _ in parts]))
        return texts, np.concatenate([to[own] for to, (_, own) in zip(maps, parts, strict=False)])
    return _hash(column)


def _hash(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    encoded = column.dictionary_encode()
    order = to_numpy(pc.sort_indices(encoded.dictionary)).astype(np.intp)
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return encoded.dictionary.take(order), places[to_numpy(encoded.indices)]


def distinct(columns: Sequence[pa.Array | pa.ChunkedArray]) -> tuple[pa.Table, np.ndarray]:
    """Return the distinct rows in sorted order, and the place of each given row among them.

    >>> keys, codes = distinct([pa.array([7, 2, 7]), pa.array(["b", "z", "a"])])
    >>> keys.to_pydict(), codes
    ({'0': [2, 7, 7], '1': ['z', 'a', 'b']}, array([2, 0, 1]))
    """
    values, codes = _rank(normalised(columns[0]))
    found = [values]
    for column in columns[1:]:
        values, inner = _rank(normalised(column))
        pairs, codes = _rank(pa.array(codes * np.int64(len(values)) + inner))
        before, own = np.divmod(to_numpy(pairs), max(len(values), 1))
        found = [*(earlier.take(before) for earlier in found), values.take(own)]
    return pa.table(found, names=[str(at) for at in range(len(found))]), codes


def places_among(keys: pa.Table, others: pa.Table, side: str = "left") -> np.ndarray:
    """``searchsorted`` of the rows of ``others`` in the sorted rows of ``keys``."""
    low, high = np.zeros(len(others), np.int64), np.full(len(others), len(keys))
    while (open_ := low < high).any():
        middle = (low + high) // 2
        probed = keys.take(np.minimum(middle, len(keys) - 1))
        before = np.full(len(others), side == "right")
        for own, other in zip(probed.columns[::-1], others.columns[::-1], strict=True):
            before = np.where(mask(pc.equal(own, other)), before, mask(pc.less(own, other)))
        low, high = np.where(open_ & before, middle + 1, low), np.where(before, high, middle)
    return low


def letters(texts: pa.Array) -> np.ndarray:
    """The bytes of all the texts, one after the other, with no copy."""
    if not len(texts):
        return np.empty(0, np.uint8)
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64)[[texts.offset, texts.offset + len(texts)]]
    return np.frombuffer(data or b"", np.uint8)[ends[0] : ends[1]]


def _varying_bits(rows: np.ndarray) -> list[int]:
    """For each column of bytes, how many of its lowest bits are not the same in all rows."""
    body = len(rows) // _SIDE_BY_SIDE * _SIDE_BY_SIDE
    wide, width = rows[:body].reshape(-1, _SIDE_BY_SIDE * rows.shape[1]), rows.shape[1]
    ever, always = (
        combine.reduce(np.vstack([combine.reduce(wide).reshape(-1, width), rows[body:]]))
        for combine in (np.bitwise_or, np.bitwise_and)
    )
    return [differing.bit_length() for differing in (ever ^ always).tolist()]


@dataclass(frozen=True)
class PaddedTexts:
    rows: np.ndarray  # This has the bytes of each text, and zeros after them.
    lengths: np.ndarray

    @classmethod
    def of(cls, texts: pa.Array) -> "PaddedTexts | None":
        """None for texts that are long or null, or that padding could make equal."""
        if texts.null_count or not len(texts):
            return None
        lengths = pc.binary_length(texts).to_numpy()
        longest = int(lengths.max())
        ragged = lengths.min() < longest
        if not 0 < longest <= _LONGEST or (ragged and not letters(texts).all()):
            return None
        padded = pc.ascii_rpad(texts, longest, "\0") if ragged else texts
        return cls(letters(padded).reshape(-1, longest), lengths)

    def order_numbers(self, room: int) -> tuple[np.ndarray, bool]:
        """The first ``room`` bits in which the texts differ, and whether those are all of them.

        >>> texts = pa.array(["id-12", "id-03", "id-12"], pa.large_string())
        >>> PaddedTexts.of(texts).order_numbers(40)
        (array([2, 1, 2]), True)
        """
        bits = np.array(_varying_bits(self.rows))
        used = np.flatnonzero((bits > 0) & (bits.cumsum() <= room)).tolist()
        numbers = np.zeros(len(self.rows), np.int64)
        for start in range(0, len(numbers), TILE_VALUES):
            tile, rows = numbers[start:][:TILE_VALUES], self.rows[start:][:TILE_VALUES]
            for at in used:
                tile <<= bits[at]
                tile |= rows[:, at] & np.uint8(2 ** bits[at] - 1)
        return numbers, bool(bits.sum() <= room)

    def take(self, places: np.ndarray) -> pa.Array:
        rows, lengths = self.rows.take(places, axis=0), self.lengths.take(places)
        if lengths.min() < rows.shape[1]:
            rows = rows[np.arange(rows.shape[1]) < lengths[:, None]]
        offsets = pa.py_buffer(np.r_[0, lengths.cumsum()])
        return pa.LargeStringArray.from_buffers(len(places), offsets, pa.py_buffer(rows))
