"""From a block of one variable's readings, which holds whole windows, to the quantiles of cells."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.data.attributes import ENDS
from daskwfcm.ingest.arrays.masking import Inspector
from daskwfcm.ingest.directions import COMPONENTS, component
from daskwfcm.ingest.sorting import row_quantiles
from daskwfcm.ingest.totals import Totals

# This is what is known of each time: whether it equals the one before and is to count once, which
# part of a cycle it lies in, and when it is.
MOMENT = np.dtype([("follows", bool), ("part", np.int16), ("instant", np.float64)])


@dataclass(frozen=True)
class BlockReducer:
    axis: int
    levels: np.ndarray
    min_count: int
    inspector: Inspector | None
    n_parts: int
    turn: float | None  # A direction has this.
    step: float | None  # A total has this.

    @property
    def width(self) -> int:
        """For each output of the variable, a window has the quantiles and then the count."""
        return (len(COMPONENTS) if self.turn else 1) * self.n_parts * (len(self.levels) + 1)

    def __call__(
        self,
        block: np.ndarray,
        lengths: np.ndarray,
        moments: np.ndarray,
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        """Replace the axis by its windows, which have these lengths, and add a last of ``width``.

        For a total, ``before`` has the ends of the window before each.
        """
        given, lengths, moments = block, lengths.reshape(-1), moments.reshape(-1)
        block = np.moveaxis(block, self.axis, -1)
        if moments["follows"].any():
            given = block = _first_of_each_time(block, moments["follows"])
        is_plain = not (self.turn or self.step or moments["part"].any())
        if self.inspector is not None and not is_plain:
            self.inspector.inspect(given)
        if self.step and before is not None:
            totals = _totals(block, lengths, moments)
            rises, seconds, _ = totals.steps(
                np.moveaxis(before, self.axis, -2).reshape(-1, len(ENDS))
            )
            block = np.full(block.shape, np.nan)
            block.reshape(-1)[totals.rows] = rises * (self.step / seconds)
        if self.n_parts > 1 or moments["part"].any():
            inside = np.flatnonzero(moments["part"] >= 0)
            cells = (_windows(lengths) * self.n_parts + moments["part"])[inside]
            block = block[..., inside[np.argsort(cells, kind="stable")]]
            lengths = np.bincount(cells, minlength=len(lengths) * self.n_parts)
        blocks = (
            [component(name, block, self.turn) for name in COMPONENTS] if self.turn else [block]
        )
        shape = (*block.shape[:-1], len(lengths) // self.n_parts, -1)
        found = [self._quantiles(one, lengths) for one in blocks]
        if self.inspector is not None and is_plain:
            self.inspector.inspect(given, int(found[0][..., -1].sum()))
        parts = [one.reshape(shape) for one in found]
        return np.moveaxis(np.concatenate(parts, -1) if self.turn else parts[0], -2, self.axis)

    def _quantiles(self, block: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(..., run, level and count) for runs of these lengths along the last axis."""
        result = np.empty((*block.shape[:-1], len(lengths), len(self.levels) + 1))
        result[..., lengths == 0, :] = empty_cell(self.levels)
        starts = np.cumsum(lengths) - lengths
        for length in np.unique(lengths[lengths > 0]):
            alike = np.flatnonzero(lengths == length)
            whole = len(alike) == len(lengths)
            rows = block if whole else block[..., starts[alike, None] + np.arange(length)]
            with np.errstate(invalid="ignore"):  # The inspector refuses infinite readings.
                quantiles, count = row_quantiles(rows.reshape(-1, length), self.levels)
            quantiles[count < self.min_count] = np.nan
            result[..., alike, :-1] = quantiles.reshape(*block.shape[:-1], len(alike), -1)
            result[..., alike, -1] = count.reshape(*block.shape[:-1], -1)
        return result

    def ends(self, block: np.ndarray, lengths: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Replace the axis by its windows, and add a last one: how the total ends in each."""
        block, lengths = np.moveaxis(block, self.axis, -1), lengths.reshape(-1)
        shape = (*block.shape[:-1], len(lengths))
        ends = _totals(block, lengths, moments.reshape(-1)).ends(int(np.prod(shape)))
        return np.moveaxis(ends.reshape(*shape, -1), -2, self.axis)


def empty_cell(levels: np.ndarray) -> np.ndarray:
    return np.r_[np.full(len(levels), np.nan), 0]


def _windows(lengths: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(lengths)), lengths)


def _totals(block: np.ndarray, lengths: np.ndarray, moments: np.ndarray) -> Totals:
    series = block.size // block.shape[-1]
    cells = np.arange(series)[:, None] * len(lengths) + _windows(lengths)
    values = np.asarray(block, np.float64).ravel()
    return Totals.of(cells.ravel(), np.tile(moments["instant"], series), values)


def _first_of_each_time(block: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Put NaN for each reading that has an earlier one at its time, along the last axis."""
    present = block == block
    before = np.cumsum(present, axis=-1, dtype=np.int32) - present
    firsts = np.flatnonzero(~follows)[np.cumsum(~follows) - 1]
    return np.where(before > before[..., firsts], np.nan, block)
