"""The differences of totals in a table, whose objects are sorted by meter and then in time."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from daskwfcm.data.attributes import ENDS
from daskwfcm.ingest.deriving import Recipe
from daskwfcm.ingest.earlier import LastTotals
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.readings import Readings, key_arrays
from daskwfcm.ingest.totals import Tally, Totals, count_steps


@dataclass(frozen=True)
class LastObject:
    """The keys and the ends of a part's last object, which the next part's first may follow."""

    keys: pa.Table
    ends: np.ndarray


@dataclass(frozen=True)
class Differencer:
    layout: Layout
    recipe: Recipe
    stored: LastTotals | None

    def _totals(self, readings: Readings, source: int) -> tuple[int, Totals]:
        """The column that holds a variable, and its readings."""
        assert readings.times is not None
        column, seconds = source if self.layout.is_wide else 0, readings.times / 1e6
        values = readings.values[column]
        if readings.variable is not None:
            values = np.where(readings.variable == source, values, np.nan)
        return column, Totals.of(readings.codes, seconds, values)

    def _blank(self, objects: int) -> np.ndarray:
        return np.full((objects, len(self.recipe.sources), len(ENDS)), np.nan)

    def last_object(self, readings: Readings) -> LastObject:
        last = len(readings.keys) - 1
        rows = np.flatnonzero(readings.codes == last)
        own = readings.with_rows(readings.keys.slice(last), rows * 0, lambda array: array[rows])
        ends = self._blank(1)
        for source in self.recipe.steps:
            ends[:, source] = self._totals(own, source)[1].ends(1)
        return LastObject(own.keys.take([0]), ends)

    def _before(self, keys: pa.Table, ends: np.ndarray, last: LastObject | None) -> np.ndarray:
        """For each object, the ends of the same meter in the window before."""
        windowing, before = self.layout.windowing, self._blank(len(keys))
        if windowing is None:
            return before
        last = last or LastObject(keys.take([0]), self._blank(1))
        wanted = key_arrays(keys, self.layout)
        wanted[-1] = windowing.window.before(wanted[-1])
        above = key_arrays(pa.concat_tables([last.keys, keys[:-1]]), self.layout)
        follows = np.all([a == b for a, b in zip(wanted, above, strict=True)], axis=0)
        before[follows] = np.concatenate([last.ends, ends[:-1]])[follows]
        if self.stored is None:
            return before
        stored = self.stored.of(dict(zip(self.layout.key_names, wanted, strict=True)))
        return np.where(np.isnan(before[..., :1]), stored, before)

    def _prepared(
        self, readings: Readings, last: LastObject | None
    ) -> tuple[dict[int, tuple[int, Totals]], np.ndarray, np.ndarray]:
        totals = {source: self._totals(readings, source) for source in self.recipe.steps}
        ends = self._blank(len(readings.keys))
        for source, (_, own) in totals.items():
            ends[:, source] = own.ends(len(ends))
        return totals, ends, self._before(readings.keys, ends, last)

    def tally(self, readings: Readings, last: LastObject | None) -> Tally:
        totals, _, before = self._prepared(readings, last)
        tally = Tally()
        for source, (_, own) in totals.items():
            # Readings in no part of the cycle have been counted as such already.
            counted = None if readings.parts is None else readings.parts[own.rows] >= 0
            _, seconds, skipped = own.steps(before[:, source], counted)
            tally.add(Tally({source: count_steps(seconds)}, skipped))
        return tally

    def differences(
        self, readings: Readings, last: LastObject | None
    ) -> tuple[Readings, np.ndarray]:
        """The readings with rises in the place of totals, and the ends of each object's totals."""
        totals, ends, before = self._prepared(readings, last)
        values = list(readings.values)
        for source, (column, own) in totals.items():
            rises, seconds, _ = own.steps(before[:, source])
            others = False if readings.variable is None else readings.variable != source
            values[column] = np.where(others, values[column].astype(np.float64), np.nan)
            values[column][own.rows] = rises * (self.recipe.steps[source] / seconds)
        return replace(readings, values=values), ends
