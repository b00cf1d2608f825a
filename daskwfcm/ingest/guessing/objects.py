"""Guess which columns of a table say whose reading a row is."""

import numpy as np
import pandas as pd

from daskwfcm.ingest.guessing.names import Columns, called, has_word, without
from daskwfcm.ingest.guessing.previews import PreviewColumn


def groups(columns: Columns, size: int) -> np.ndarray:
    """A number for each row, which is the same where all these columns are."""
    codes = np.zeros(size, np.int64)
    for column in columns:
        codes = pd.factorize(codes * size + pd.factorize(column.texts)[0])[0]
    return codes


def repeats(columns: Columns) -> float:
    """The share of the rows that these columns do not tell from an earlier one."""
    size = len(columns[0].texts)
    return 1 - len(np.unique(groups(columns, size))) / max(size, 1)


def counts_rows(column: PreviewColumn) -> bool:
    rising = column.is_within(0, 2**62) and bool((column.numbers.diff().iloc[1:100] == 1).all())
    return bool(called([column], "counter")) or (rising and len(column.given) > 10)


def _changes(column: PreviewColumn) -> np.ndarray:
    return np.diff(pd.factorize(column.texts)[0]) != 0


def _restarts_time(column: PreviewColumn, times: np.ndarray) -> bool:
    """Whether the times start again where the column changes, and it seldom changes elsewhere."""
    steps, changes = np.diff(times), _changes(column)
    back = min(steps < np.timedelta64(0), steps > np.timedelta64(0), key=np.count_nonzero)
    both = np.count_nonzero(back & changes)
    return bool(both and both >= 0.8 * back.sum() and both >= 0.5 * changes.sum())


def _is_label(column: PreviewColumn, moment: Columns) -> bool:
    """Whether each moment has about all of a column's few values. Readings have more than that."""
    size = len(column.texts)
    most = np.bincount(groups(moment, size)).max()
    return column.distinct <= min(1.25 * most, size / 3) and repeats([*moment, column]) < 0.05


def find_keys(free: Columns, moment: Columns, times: np.ndarray | None) -> Columns:
    """The id with most values, and any other column that parts rows of the same moment.

    ``free`` has the columns with no role yet, and ``moment`` those that say when and of what.
    """
    size = len(free[0].texts) if free else 0
    is_series = not moment or repeats(moment) < 1 - 3 / max(size, 1)
    ids = [c for c in called(free, "id") if c.kind == "text" or c.is_within(0, 2**62)]
    # An id that no two rows of a series share is the row's own.
    ids = [c for c in ids if c.distinct < size or not is_series or size < 10]
    keys = sorted(ids, key=lambda column: -column.distinct)[:1]
    texts = [c for c in without(free, keys) if c.kind == "text" and c.distinct <= max(size / 2, 9)]
    numbers = [c for c in without(free, keys) if c.kind == "number" and c.distinct > 1]
    numbers.sort(key=lambda c: (not (c in ids or has_word(c.name, "code")), not c.is_whole))
    coded = [c for c in numbers if c.is_whole and has_word(c.name, "code")]
    if not moment:
        blocks = [c for c in numbers if c.is_whole and _changes(c).sum() < c.distinct <= size / 20]
        return keys or [c for c in (*texts, *coded, *blocks) if 1 < c.distinct <= size / 2][:1]
    # Labels that every moment has go first. Then come texts and codes that only part some rows.
    loose = [*texts, *(c for c in coded if c.distinct <= size / 2)]
    for is_strict, column in (
        *((True, c) for c in (*texts, *numbers)),
        *((False, c) for c in loose),
    ):
        if column in keys:
            continue
        left = repeats([*moment, *keys])
        parts = left > 0.2 and repeats([*moment, *keys, column]) < left - 0.2
        if is_strict:
            is_coded = column.kind == "text" or column.is_whole
            restarts = not keys and is_coded and times is not None and _restarts_time(column, times)
            parts = restarts or (parts and _is_label(column, [*moment, *keys]))
        if parts:
            keys.append(column)
    return keys
