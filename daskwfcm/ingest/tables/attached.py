"""Columns that describe objects, such as a position or a tariff, and become their coordinates.

Such a column holds numbers or labels. Labels are an array of Python's strings, with None for none.
"""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from daskwfcm.ingest.columns import Column, bare_name, plain
from daskwfcm.ingest.limits import ROUNDING_OF_SIZE
from daskwfcm.ingest.quantiles import group_quantiles
from daskwfcm.ingest.tables.keys import TEXT, distinct, is_text, matches, spellings, to_numpy
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.numbers import are_numbers, holds_numbers, is_among
from daskwfcm.ingest.tables.piece import Raw
from daskwfcm.reductions.runs import run_starts

# The GPS of a fixed station wanders by up to so many degrees, or metres of height.
_WANDERING = {
    r"(gps)?(lat|latitude|lon|long|lng|longitude)": 0.002,
    r"(gps)?(alt|altitude|elev|elevation)": 100.0,
}


def _wandering(name: Column) -> float:
    word = plain(bare_name(name))
    return next((far for names, far in _WANDERING.items() if re.fullmatch(names, word)), 0.0)


def holds_labels(raw: Raw, name: Column, layout: Layout) -> bool:
    """Whether the column has anything but numbers. ``007`` is a label, and no position is."""
    column = raw.columns[name]
    if not is_text(column):
        return not holds_numbers(column)
    texts = spellings(column)[0]
    numeric = are_numbers(texts, layout.spelling.na_values.of(name)) & ~matches(texts, r"0\d+")
    return not (numeric.all() or _wandering(name))


def as_labels(column: pa.Array, absent: tuple[str, ...]) -> np.ndarray:
    texts, rows = spellings(column.cast(TEXT))
    return np.where(is_among(texts, ("", *absent)), np.array(None), to_numpy(texts))[rows]


def as_numbers(column: np.ndarray) -> np.ndarray:
    """Numbers that are equal where the column's values are."""
    if column.dtype.kind != "O":
        return column
    codes, labels = pd.factorize(column)
    return np.r_[pd.util.hash_array(labels) >> np.uint64(12), np.nan][codes]


def varies(name: Column, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which objects' numbers differ by more than rounding, or than a fixed position does."""
    rounding = ROUNDING_OF_SIZE * np.maximum(abs(high), abs(low))
    return high - low > np.maximum(rounding, _wandering(name))


def typical(codes: np.ndarray, n_objects: int, column: np.ndarray) -> np.ndarray:
    """Each object's median, or its commonest label. One with no label gets the empty text."""
    if column.dtype.kind != "O":
        return group_quantiles(codes, n_objects, [column], np.array([0.5]))[0][:, 0, 0]
    found, (places, labels) = np.full(n_objects, "", object), pd.factorize(column, sort=True)
    if (given := places >= 0).any():
        pairs, rows = distinct([pa.array(one[given].astype(np.int64)) for one in (codes, places)])
        owners, places = (one.to_numpy() for one in pairs.columns)
        best = np.lexsort((-np.bincount(rows), owners))[run_starts(owners)]
        found[owners[best]] = labels[places[best]]
    return found
