"""Check a layout, and replace its positions, patterns and new names by what the headers hold."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar, get_args

from daskwfcm.errors import InputError, warn
from daskwfcm.ingest.columns import (
    Column,
    Header,
    chosen,
    is_indirect,
    is_pattern,
    is_position,
    split_alias,
)
from daskwfcm.ingest.conditions import Condition
from daskwfcm.ingest.limits import check_variables
from daskwfcm.ingest.request import NaValues
from daskwfcm.ingest.tables.day_columns import DayColumns, readings_among
from daskwfcm.ingest.tables.formats.csv_dialect import check_encoding
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.times import check_time_format
from daskwfcm.literals import DecimalMark

Setting = TypeVar("Setting")


def check_layout(layout: Layout) -> None:
    """Refuse options that cannot go together, before any file is opened."""
    spelling, melted = layout.spelling, bool(layout.melted)
    derivation = layout.derivation
    uses_times = layout.duplicates in ("warn", "drop") or derivation.needs_times
    uses_times |= bool(layout.time_columns)
    rules = (
        (
            bool(layout.time_columns and (layout.object_columns or layout.extras)),
            "--time-columns (time_columns=) hold single readings of their row's object. Leave out "
            "--object-columns, --bin-columns and --level-column.",
        ),
        (
            layout.is_local is not None and not layout.time,
            "--clock (clock=) describes the column of times. Give --time as well.",
        ),
        (
            derivation.needs_times and not layout.time,
            "--cycle, --difference and --steps (cycle=, difference=, steps=) need the time of each "
            "reading. Give --time (time=) as well.",
        ),
        (
            bool(layout.extras) and bool(derivation.follows_readings or derivation.circular),
            "--difference, --steps and --circular (difference=, steps=, circular=) need single "
            "readings, which a table of histograms or quantiles does not hold. Leave them out.",
        ),
        (
            bool(layout.time) != bool(layout.windowing) and not (layout.time and uses_times),
            "--time and --window (time=, window=) go together: the column of times, and the "
            "length of one object, such as 1D. Give both or neither; --time may stand alone "
            "with --duplicates warn or drop, --cycle, --difference or --steps.",
        ),
        (
            layout.duplicates is not None and not layout.time,
            "--duplicates (duplicates=) finds repeats by their time. Give --time as well.",
        ),
        (
            not (layout.keys or layout.windowing or layout.object_columns),
            "Say what an object is, with --object (object=), or with --time and --window.",
        ),
        (
            not melted and (layout.name is None) != (layout.value is None),
            "A long table needs both --name-column (name_column=) and --value-column.",
        ),
        (
            layout.is_wide and not layout.variables,
            "Name the columns of readings with --variables (variables=) or, for a long table, "
            "with --name-column and --value-column.",
        ),
        (
            melted and (layout.value is not None or (layout.variables[1:] and not layout.is_long)),
            "--object-columns and --time-columns hold the readings of one variable. Leave out "
            "--value-column, and give --variables at most one name, to call that variable.",
        ),
        (
            layout.level is not None and bool(layout.bins),
            "A table holds quantiles (--level-column) or histograms (--bin-columns). Give one.",
        ),
        (len(layout.bins) > 2, "--bin-columns takes the lower and upper edge, or only the upper."),
        (
            bool(layout.bins and layout.units),
            "The values of a histogram are counts, which --units (units=) cannot convert.",
        ),
        (
            spelling.decimal not in (None, *get_args(DecimalMark)),
            f"decimal={spelling.decimal!r}: give '.' or ','.",
        ),
        (
            spelling.time_format is not None and not layout.time,
            "--time-format (time_format=) describes the column of times. Give --time as well.",
        ),
    )
    for broken, message in rules:
        if broken:
            raise InputError(message)
    _check_roles(layout)
    if spelling.time_format is not None:
        check_time_format(spelling.time_format)
    if spelling.encoding is not None:
        check_encoding(spelling.encoding)


def _check_roles(layout: Layout) -> None:
    check_variables(len(layout.variables) or 1)
    named = (layout.name,) if layout.is_long else ()
    roles = (*layout.keys, *named, *layout.values, *layout.extras, *layout.attach)
    for names in (roles, layout.variables, (*layout.time, *layout.values)):
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(
                f"{twice!r} is named twice. Give each column once, in one role, and rename "
                "columns that share a name, as in 'second=#5'."
            )


def needs_headers(layout: Layout) -> bool:
    """Whether the labels of the columns depend on what the files hold."""
    referred = (*layout.spelling.na_values.by_column, *layout.units)
    referred += (
        *layout.derivation.circular,
        *layout.derivation.difference,
        *layout.derivation.steps,
    )
    is_indirectly = any(map(is_indirect, layout.columns)) or any(map(is_position, referred))
    return is_indirectly or bool(layout.time_columns or (layout.melted and layout.keep))


@dataclass
class _Binder:
    """Gives labels to selectors. ``headers`` has each different header, by a source that has it."""

    headers: Mapping[str, Header]
    has_names: bool
    selectors: dict[Column, Column] = field(default_factory=dict)

    def _others(self, header: Header) -> set[int]:
        return {at for selector in self.selectors.values() for at in header.find(selector)}

    def labels(self, selector: Column, role: str, *, every: bool = False) -> list[Column]:
        """The labels for a selector. A pattern passes over the columns that have a role already."""
        alias, rest = split_alias(selector)
        is_name = self.has_names and any(h.named(selector) for h in self.headers.values())
        if not is_indirect(selector) or is_name:
            return [self._label(selector, selector)]
        if alias is not None:
            return [self._label(alias, selector)]
        found: dict[str, list[Column]] = {}
        for source, header in self.headers.items():
            taken = self._others(header) if is_pattern(rest) and role == "readings" else set()
            found[source] = [header.names[at] for at in header.find(selector) if at not in taken]
            if not found[source]:
                raise header.lacks(selector, source)
        names = list(dict.fromkeys(name for own in found.values() for name in own))
        if is_position(selector) and not (self.has_names and str(names[0]).strip()):
            label = "time" if role == "time" else f"column_{str(selector)[1:]}"
            return [self._label(f"{label}_" if label in self.selectors else label, selector)]
        if len(names) == 1 and is_position(selector):
            return [self._label(names[0], selector)]
        if len(names) == 1 or every or any(len(own) > 1 for own in found.values()):
            return [self._label(name, name) for name in names]
        # Each file has one such column, under names that differ, as by a serial number.
        label = str(names[0] if is_position(selector) else selector).strip("*? _") or "value"
        if role == "readings":
            (first, (one,)), *_ = found.items()
            second, (other,) = next(pair for pair in found.items() if pair[1] != [one])
            warn(
                f"{selector!r} is {one!r} in {first}, but {other!r} in {second}. They are read as "
                f"one variable. If they are one, name it, as in '{label}={selector}'."
            )
        return [self._label(label, selector)]

    def _label(self, label: Column, selector: Column) -> Column:
        while self.selectors.setdefault(label, selector) != selector:
            if not str(label).startswith("time"):
                raise InputError(
                    f"Both {self.selectors[label]!r} and {selector!r} would be called {label!r}. "
                    f"Name a column once, or rename one, as in 'other={split_alias(selector)[1]}'."
                )
            label = f"{label}_"
        return label

    def several(self, selectors: Iterable[Column], role: str) -> tuple[Column, ...]:
        return tuple(label for one in selectors for label in self.labels(one, role))

    def single(self, selector: Column, role: str) -> Column:
        if selector is None:
            return None
        labels = self.labels(selector, role)
        if len(labels) > 1:
            raise InputError(
                f"{selector!r} stands for {len(labels)} columns, such as {labels[0]!r} and "
                f"{labels[1]!r}, where one is needed. Narrow it down."
            )
        return labels[0]

    def times_of_day(self, selectors: Sequence[Column]) -> tuple[Column, ...]:
        """A pattern passes over the columns that are no times of day, such as flags and totals."""
        before = dict(self.selectors)
        labels = [k for one in selectors for k in self.labels(one, "readings", every=True)]
        if any(map(is_pattern, selectors)):
            labels = readings_among(labels)
            self.selectors = before | {label: self.selectors[label] for label in labels}
        return tuple(labels)

    def flags_beside(self, condition: Condition, readings: Sequence[Column]) -> list[Condition]:
        """A condition for each reading, if its selector finds as many columns as they have."""
        places = {tuple(header.find(condition.column)) for header in self.headers.values()}
        if len(readings) < 2 or all(len(own) < len(readings) for own in places):
            return []
        orders = {
            tuple(sorted(readings, key=lambda label: header.find(self.selectors[label])))
            for header in self.headers.values()
        }
        (flags, *other_places), (order, *other_orders) = places, orders
        if other_places or other_orders or len(flags) > len(readings):
            raise InputError(
                f"--keep (keep=) needs {condition.column!r} to be one column, or one for each of "
                f"the {len(readings)} readings of a row, in the same places in every file. Narrow "
                "it down, or read such files apart."
            )
        return [
            replace(condition, column=self._label(f"#{at + 1}", f"#{at + 1}"), reading=reading)
            for at, reading in zip(flags, order, strict=True)
        ]

    def referred(self, selector: Column) -> list[Column]:
        """The columns with a role that a selector stands for, by their labels or in a header."""
        found = chosen(selector, list(self.selectors))
        for header in () if found else self.headers.values():
            places = set(header.find(selector))
            found += [k for k, own in self.selectors.items() if places & set(header.find(own))]
        return list(dict.fromkeys(found))

    def by_label(self, given: Mapping[Column, Setting]) -> list[tuple[Column, Setting]]:
        """Settings by column. What names no column is left, as it may name a variable."""
        return [(k, given[one]) for one in given for k in self.referred(one) or [one]]

    def among(
        self, labels: Sequence[Column], given: Mapping[Column, Setting]
    ) -> dict[Column, Setting]:
        """The same for only some of the columns, as a pattern may fit others too."""
        fitting = {one: [k for k in self.referred(one) if k in labels] for one in given}
        return {k: given[one] for one in given for k in fitting[one] or [one]}


def _with_day(layout: Layout, labels: tuple[Column, ...]) -> Layout:
    day = DayColumns.of(labels, layout.clock.closed) if layout.time else None
    if day and day.are_elapsed and not layout.is_local:
        raise InputError(
            f"{len(labels)} periods leave room for a day of 25 hours, so they follow a local "
            "clock. Give its zone, as in --timezone Europe/London, and --clock local (clock=)."
        )
    return replace(layout, time_columns=labels, day=day)


def bind(layout: Layout, headers: Mapping[str, Header]) -> Layout:
    """The layout with a label for each single column, the same in every file."""
    binder = _Binder(headers, layout.spelling.header)
    bound = replace(
        layout,
        keys=binder.several(layout.keys, "key"),
        time=binder.several(layout.time, "time"),
        name=binder.single(layout.name, "key"),
        unit=binder.single(layout.unit, "key"),
        level=binder.single(layout.level, "key"),
        bins=binder.several(layout.bins, "key"),
        attach=binder.several(layout.attach, "key"),
        value=binder.single(layout.value, "readings"),
    )
    if layout.is_wide:
        bound = replace(bound, variables=binder.several(layout.variables, "readings"))
    melted = [
        k for one in layout.object_columns for k in binder.labels(one, "readings", every=True)
    ]
    if layout.time_columns:
        bound = _with_day(bound, binder.times_of_day(layout.time_columns))
    keep = []
    for condition in layout.keep:
        if beside := binder.flags_beside(condition, melted or bound.time_columns):
            keep += beside
            continue
        labels = binder.referred(condition.column) if not is_pattern(condition.column) else []
        labels = labels[:1] or binder.labels(condition.column, "key")
        keep += [replace(condition, column=label) for label in labels]

    marks: dict[Column, tuple[str, ...]] = {}
    for label, words in binder.by_label(layout.spelling.na_values.by_column):
        marks[label] = (*marks.get(label, ()), *words)
    na_values = NaValues(layout.spelling.na_values.everywhere, marks)
    # Only the columns that a pattern found are optional, so a misspelled name stays an error.
    typed = set(layout.object_columns)
    bound = replace(
        bound,
        object_columns=tuple(melted),
        keep=tuple(keep),
        selectors={k: own for k, own in binder.selectors.items() if k not in typed},
        units=dict(binder.by_label(layout.units)) if layout.is_wide else layout.units,
        spelling=replace(layout.spelling, na_values=na_values),
    )
    if layout.is_wide:
        derivation = layout.derivation
        totals = tuple(binder.among(bound.variables, dict.fromkeys(derivation.difference)))
        turns = binder.among(bound.variables, derivation.circular)
        steps = tuple(binder.among(bound.variables, dict.fromkeys(derivation.steps)))
        derivation = replace(derivation, difference=totals, circular=turns, steps=steps)
        bound = replace(bound, derivation=derivation)
    _check_roles(bound)
    return bound
