"""From all the rows of some objects to their quantiles, by way of the differences of totals."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import pyarrow as pa

from daskwfcm.data.attributes import ENDS
from daskwfcm.errors import InputError
from daskwfcm.ingest.derived import COMPONENTS, Recipe, component
from daskwfcm.ingest.previous_store import LastTotals
from daskwfcm.ingest.quantiles import (
    BinReading,
    Bins,
    Where,
    bin_quantiles,
    first_at_least,
    group_quantiles,
)
from daskwfcm.ingest.steps import steps_of
from daskwfcm.ingest.tables.attached import typical
from daskwfcm.ingest.tables.first_read import without_repeats
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import REPEATED
from daskwfcm.ingest.tables.readings import Readings, describe_object, key_arrays, unfolded
from daskwfcm.ingest.totals import Tally, Totals, count_intervals
from daskwfcm.reductions.runs import is_run_start, run_starts, runs_by_length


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
        own, ends = unfolded(own, self.layout, self.recipe.totals), self._blank(1)
        for source in self.recipe.totals:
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
        totals = {source: self._totals(readings, source) for source in self.recipe.totals}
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
            _, seconds, skipped = own.rises(before[:, source], counted)
            tally.add(Tally({source: count_intervals(seconds)}, skipped))
        return tally

    def differences(
        self, readings: Readings, last: LastObject | None
    ) -> tuple[Readings, np.ndarray]:
        """The readings with rises in the place of totals, and the ends of each object's totals."""
        totals, ends, before = self._prepared(readings, last)
        values = list(readings.values)
        for source, (column, own) in totals.items():
            rises, seconds, _ = own.rises(before[:, source])
            others = False if readings.variable is None else readings.variable != source
            values[column] = np.where(others, values[column].astype(np.float64), np.nan)
            values[column][own.rows] = rises * (self.recipe.totals[source] / seconds)
        return replace(readings, values=values), ends


@dataclass(frozen=True)
class Reducer:
    layout: Layout
    recipe: Recipe
    levels: np.ndarray
    min_count: int
    stored: LastTotals | None = None

    @property
    def differencer(self) -> Differencer:
        return Differencer(self.layout, self.recipe, self.stored)

    @property
    def needs_tally(self) -> bool:
        return self.layout.duplicates == "drop" or bool(self.recipe.totals)

    def tally(self, readings: Readings, last: LastObject | None) -> Tally:
        """What ``reduce`` will leave out, and the intervals between totals."""
        tally = Tally()
        readings = unfolded(readings, self.layout, self.recipe.totals)
        if self.layout.duplicates == "drop":
            readings, tally.skipped[REPEATED] = without_repeats(readings)
        if self.recipe.totals:
            tally.add(self.differencer.tally(readings, last))
        return tally

    def with_intervals(self, tally: Tally) -> "Reducer":
        return replace(self, recipe=self.recipe.with_intervals(tally.usual_intervals()))

    def reduce(self, readings: Readings, last: LastObject | None) -> list[np.ndarray]:
        """Return the quantiles, the counts, the keys, and the values of the attached columns.

        If there are totals, their ends come last. ``last`` is the object before the first.
        """
        readings = unfolded(readings, self.layout, self.recipe.totals)
        if self.layout.duplicates == "drop":
            readings = without_repeats(readings)[0]
        ends = None
        if self.recipe.totals:
            readings, ends = self.differencer.differences(readings, last)
        arrays = [*self._cells(readings), *key_arrays(readings.keys, self.layout)]
        arrays += [typical(readings.codes, len(readings.keys), one) for one in readings.attached]
        return arrays if ends is None else [*arrays, ends]

    def _steps(self, readings: Readings, values: np.ndarray, sources: Iterable[int]) -> np.ndarray:
        """The steps in a column that holds these variables."""
        assert readings.times is not None
        steps, seconds = np.full(len(values), np.nan), readings.times / 1e6
        for source in sources:
            rows = slice(None) if readings.variable is None else readings.variable == source
            parts = None if readings.parts is None else readings.parts[rows]
            are_rises = source in self.recipe.totals
            steps[rows] = steps_of(
                readings.codes[rows], parts, seconds[rows], values[rows], are_rises
            )
        return steps

    def _components(self, readings: Readings, column: int) -> list[np.ndarray]:
        """A column as it is, or the sines and the cosines of the directions in it."""
        turns, values = self.recipe.turns, readings.values[column]
        if readings.variable is None:
            turn = turns.get(column)
            return [component(name, values, turn) for name in COMPONENTS] if turn else [values]
        if not turns:
            return [values]
        own = np.array([turns.get(at, np.nan) for at in range(len(self.recipe.sources))])
        own = own[readings.variable]
        sines, cosines = (component(name, values, own) for name in COMPONENTS)
        return [np.where(np.isnan(own), values, sines), cosines]

    def _columns(self, readings: Readings) -> tuple[list[np.ndarray], list[int]]:
        """The values to sort, and the column of each output. A long table's variables share one."""
        recipe, is_long = self.recipe, readings.variable is not None
        columns: dict[tuple[int, int, bool], np.ndarray] = {}
        for at in range(len(readings.values)):
            stepped = recipe.stepped if is_long else recipe.stepped & {at}
            for which, values in enumerate(self._components(readings, at)):
                columns[at, which, False] = values
                if stepped:
                    columns[at, which, True] = self._steps(readings, values, stepped)
        places = {aspect: place for place, aspect in enumerate(columns)}
        aspects = ((0 if is_long else o.source, o.component, o.is_steps) for o in recipe.outputs)
        return list(columns.values()), [places[aspect] for aspect in aspects]

    def _cells(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """Return quantiles (object, variable, level) and counts (object, variable)."""
        layout, recipe = self.layout, self.recipe
        values, columns = self._columns(readings)
        readings = replace(readings, values=values)
        if readings.parts is not None and (readings.parts < 0).any():
            inside = np.flatnonzero(readings.parts >= 0)
            readings = readings.with_rows(readings.keys, readings.codes[inside], itemgetter(inside))
        values, extras = readings.values, readings.extras
        # A group of rows is an object or, in a long table or with a cycle, a share of one.
        codes, is_long = readings.codes, readings.variable is not None
        shape = (len(readings.keys), len(recipe.sources) if is_long else 1, recipe.n_parts)
        for places, size in zip((readings.variable, readings.parts), shape[1:], strict=True):
            if places is not None:
                codes = codes.astype(np.int64) * size + places
        n_groups = math.prod(shape)
        if not extras:
            quantiles, count = group_quantiles(codes, n_groups, values, self.levels)
        else:
            quantiles = np.full((n_groups, len(values), len(self.levels)), np.nan)
            count = np.zeros((n_groups, len(values)))
            convert = self._histograms if layout.bins else self._quantiles
            for index, column in enumerate(values):

                def where(group: int, index: int = index) -> str:
                    at, source, _ = map(int, np.unravel_index(int(group), shape))
                    key = describe_object(readings.keys, at, layout)
                    return f"object {key}, variable {recipe.sources[source + index]!r},"

                for groups, found, totals in convert(codes, column, extras, where):
                    quantiles[groups, index], count[groups, index] = found, totals
        if self.min_count > 1:
            quantiles[count < self.min_count] = np.nan
        shares = [o.source * is_long * recipe.n_parts + o.part for o in recipe.outputs]
        order = slice(None) if recipe.is_plain else np.array(shares) * len(values) + columns
        quantiles = quantiles.reshape(shape[0], -1, len(self.levels))[:, order]
        return quantiles, count.reshape(shape[0], -1)[:, order].astype(np.int64)

    def _histograms(
        self, codes: np.ndarray, counts: np.ndarray, edges: list[np.ndarray], where: Where
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        keep = ~np.isnan(counts) if self.layout.cumulative else slice(None)
        codes, edges, counts = codes[keep], [edge[keep] for edge in edges], counts[keep]
        order = np.lexsort((*edges, codes))
        codes, edges, counts = codes[order], [edge[order] for edge in edges], counts[order]
        if (counts < 0).any():
            raise InputError(
                f"The histogram of {where(codes[np.argmax(counts < 0)])} has a negative count. "
                "Correct it, or list it in --na-values (na_values=)."
            )
        if not len(codes):
            return
        # Rows for the same bin add up, as hourly histograms do into a day's.
        firsts = run_starts(codes, *edges)
        counts = np.add.reduceat(np.nan_to_num(counts.astype(np.float64)), firsts)
        codes, edges = codes[firsts], [edge[firsts] for edge in edges]
        if len(edges) == 1:
            edges.insert(0, np.where(is_run_start(codes), -np.inf, np.roll(edges[0], 1)))
        reading = BinReading(self.levels, self.layout.cumulative, self.layout.tail)
        for rows in runs_by_length(codes):
            groups = codes[rows[:, 0]]

            def place(row: int, groups: np.ndarray = groups) -> str:
                return where(groups[row])

            bins = Bins(counts[rows], edges[0][rows], edges[1][rows])
            yield groups, *bin_quantiles(bins, reading, place)

    def _quantiles(
        self, codes: np.ndarray, values: np.ndarray, extras: list[np.ndarray], where: Where
    ) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        given = np.flatnonzero(~np.isnan(values))
        order = given[np.lexsort((extras[0][given], codes[given]))]
        codes, levels, values = codes[order], extras[0][order], values[order].astype(np.float64)
        rise = np.diff(values, prepend=0)
        for wrong, problem in (
            (
                ~is_run_start(codes, levels) & (rise != 0),
                "differ at level {:g}. Add a key that parts them",
            ),
            (~is_run_start(codes) & (rise < 0), "decrease at level {:g}. Correct them"),
        ):
            if wrong.any():
                at = np.argmax(wrong)
                raise InputError(
                    f"The quantiles of {where(codes[at])} {problem.format(levels[at])}."
                )
        for rows in runs_by_length(codes):
            groups = codes[rows[:, 0]]
            own, known = levels[rows], values[rows]
            above = first_at_least(own, np.broadcast_to(self.levels, (len(rows), len(self.levels))))
            below = np.maximum(above - 1, 0)
            x0, x1 = np.take_along_axis(own, below, 1), np.take_along_axis(own, above, 1)
            y0, y1 = np.take_along_axis(known, below, 1), np.take_along_axis(known, above, 1)
            back = np.clip((x1 - self.levels) / np.where(x1 > x0, x1 - x0, 1), 0, 1)
            yield groups, np.maximum(y1 - back * (y1 - y0), y0), 0
