"""The description of a table, as one value: the role of each column, and how it is spelled."""

import re
from dataclasses import dataclass, field

from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, Header, plain, units_in_names
from daskwfcm.ingest.files import File
from daskwfcm.ingest.request import NaValues, Request
from daskwfcm.ingest.result import key_name
from daskwfcm.ingest.tables.day_columns import DayColumns

FOUND_UNITS = "(units)"  # This labels a column of units that the user did not name.
_UNIT_COLUMN = re.compile(
    r"(measure(ment)?|value|result)?units?(ofmeasure(ment)?|name)?|.*measureunitcode|uom"
    r"|einheit|unité|unità|unidad|eenheid"
)


@dataclass(frozen=True)
class Spelling:
    """What a file's own bytes may leave open."""

    na_values: NaValues = field(default_factory=NaValues)
    decimal: str | None = None
    time_format: str | None = None
    encoding: str | None = None
    header: bool = True
    sheet: str | None = None
    skip_bad: bool = False


@dataclass(frozen=True)
class Places:
    """Where one file has the columns of a layout."""

    columns: dict[Column, int]
    constants: dict[Column, str | None]  # The file's path supplies these.
    units: dict[Column, str]  # The header states these.


@dataclass(frozen=True, kw_only=True)
class Layout(Request):
    """Columns go by labels. A label is its own selector, unless ``selectors`` has another.

    ``variables`` has the columns of a wide table, the names to keep of a long one, or the name of
    the one variable that ``object_columns`` or ``time_columns`` hold.
    """

    time: tuple[Column, ...] = ()
    object_columns: tuple[Column, ...] = ()
    time_columns: tuple[Column, ...] = ()
    day: DayColumns | None = None  # This says when each of those is, once they are known.
    name: Column = None  # A long table has this column and the next.
    value: Column = None
    unit: Column = None
    level: Column = None  # A table of quantiles has this column.
    attach: tuple[Column, ...] = ()
    labels: frozenset[Column] = frozenset()  # These attached columns are known to hold text.
    selectors: dict[Column, Column] = field(default_factory=dict)
    continues: bool = False  # The table is for a store that exists, and may lack some variables.
    spelling: Spelling = field(default_factory=Spelling)
    piece_bytes: int = field(default_factory=lambda: limits.CHUNK_BYTES)

    @property
    def is_long(self) -> bool:
        return self.name is not None

    @property
    def is_wide(self) -> bool:
        """Whether each column of readings is a variable."""
        return not (self.is_long or self.melted)

    @property
    def melted(self) -> tuple[Column, ...]:
        """The columns of readings that share a variable, and so each get rows of their own."""
        return self.object_columns or self.time_columns

    @property
    def keeps_times(self) -> bool:
        """Whether the time of each reading is still needed once its object is known."""
        return self.duplicates == "drop" or self.derivation.follows_readings

    @property
    def key_names(self) -> list[str]:
        """The names under which the keys, and last any window, stand along the objects."""
        names = [key_name(name) for name in self.keys]
        if self.object_columns:
            names.append("column")
        if self.windowing is not None:
            time = key_name(self.time[0]) if len(self.time) == 1 else "time"
            names.append("window" if time in names else time)
        return names

    @property
    def piece_rows(self) -> int:
        return max(1, self.piece_bytes // (8 * (1 + len(self.columns))))

    @property
    def values(self) -> tuple[Column, ...]:
        """The columns of readings."""
        return self.melted or ((self.value,) if self.is_long else self.variables)

    @property
    def readings_in_row(self) -> int:
        """How many readings a row has, once each melted column has rows of its own."""
        return len(self.variables) if self.is_wide else 1

    @property
    def extras(self) -> tuple[Column, ...]:
        """The columns of levels or of edges."""
        return self.bins if self.level is None else (self.level,)

    @property
    def columns(self) -> tuple[Column, ...]:
        labels = (*self.keys, *self.time, self.name, *self.values, self.unit, *self.extras)
        labels += (*self.attach, *(condition.column for condition in self.keep))
        return tuple(label for label in dict.fromkeys(labels) if label is not None)

    @property
    def optional(self) -> set[Column]:
        """The columns of readings that a file need not have, as long as it has one."""
        if self.is_wide:
            return set(self.variables if self.continues else ())
        return set(self.object_columns) & set(self.selectors)

    def selector(self, label: Column) -> Column:
        return self.selectors.get(label, label)

    def needed(self, file: File) -> list[Column]:
        """The selectors by which a file's header is recognised."""
        optional = self.optional
        selectors = (self.selector(label) for label in self.columns if label not in optional)
        return [selector for selector in selectors if not file.supplied(selector)]

    def locate(self, header: Header, where: str, file: File | None = None) -> Places:
        """Find the columns. Each file may have only some of the ``optional`` ones."""
        columns, constants, optional = {}, {}, self.optional
        for label in self.columns:
            selector = self.selector(label)
            if (at := header.one(selector, where)) is not None:
                columns[label] = at
            elif file and (key := file.supplied(selector)):
                constants[label] = file.supplies[key]
            elif label not in optional:
                raise header.lacks(selector, where)
        values = {label: header.names[columns[label]] for label in self.values if label in columns}
        if not values:
            raise header.lacks(self.selector(self.values[0]), where)
        if len({columns[label] for label in values}) < len(values):
            raise InputError(
                f"{where}: one column is named twice among the readings. Give it once."
            )
        # Elsewhere, a column called "unit" is as likely to name a machine.
        if self.unit is None and (self.is_long or list(map(plain, values.values())) == ["value"]):
            taken = [columns.get(label) for label in (*self.keys, self.name, *self.values)]
            for at, name in enumerate(header.names):
                if at not in taken and _UNIT_COLUMN.fullmatch(plain(name)):
                    columns.setdefault(FOUND_UNITS, at)
        units = units_in_names(values, share_one=bool(self.melted))
        return Places(columns, constants, units)
