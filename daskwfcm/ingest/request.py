"""The reading options once they are checked, as far as tables and arrays share them."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, get_args

import numpy as np

from daskwfcm.data.units import conversion, is_stated, units_agree
from daskwfcm.data.windows import Clock, Windowing
from daskwfcm.errors import InputError, Remedy, warn
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, chosen, several
from daskwfcm.ingest.conditions import Condition, parse_conditions
from daskwfcm.ingest.cycles import Cycle
from daskwfcm.ingest.derived import Derivation
from daskwfcm.ingest.options import GivenNaValues, GivenUnits, ReadOptions
from daskwfcm.ingest.quantiles import Tail, resolve_tail
from daskwfcm.ingest.result import advise
from daskwfcm.literals import Duplicates, StampClock

_DIFFERENCE = re.compile(
    r"anom|delta|Δ"
    r"|(?<![a-z])(diff(erence)?|range|change|bias|error|spread|std(ev)?|sd|dtr|dt)(?![a-z])",
    re.IGNORECASE,
)


def split_mark(text: str) -> tuple[str | None, str]:
    """The column in ``COLUMN=VALUE``, if there is one, and the value. ``<=5`` is a value."""
    column, _, value = text.rpartition("=")
    named = re.search(r"[\w*?]", column) and value
    return (column.strip(), value.strip()) if named else (None, text.strip())


def is_listed(values: np.ndarray, numbers: Sequence[float]) -> np.ndarray:
    """Which values are among the numbers. A float32 -999.9 counts as -999.9."""
    with np.errstate(over="ignore"):
        own = np.array(numbers, values.dtype if values.dtype.kind == "f" else np.float64)
    return np.isin(values, own)


@dataclass(frozen=True)
class NaValues:
    everywhere: tuple[str, ...] = ()
    by_column: dict[Column, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: GivenNaValues) -> "NaValues":
        """Read the argument ``na_values``.

        >>> NaValues.parse(["ERR", "WVHT=99"]).of("WVHT")
        ('ERR', '99')
        """
        pairs: list[tuple[Column, str]]
        if isinstance(given, Mapping):
            pairs = [(name, str(v).strip()) for name in given for v in several(given[name])]
        else:
            pairs = [split_mark(str(value)) for value in several(given)]
        found: dict[Column, tuple[str, ...]] = {}
        for name, value in pairs:
            found[name] = (*found.get(name, ()), value)
        return cls(found.pop(None, ()), found)

    def of(self, column: Column) -> tuple[str, ...]:
        return (*self.everywhere, *self.by_column.get(column, ()))


def wanted_units(given: GivenUnits) -> dict[Column, str]:
    """Read the argument ``units``: a dict, or texts such as ``o3=ppb``."""
    if isinstance(given, Mapping):
        pairs = [(name, str(unit)) for name, unit in given.items()]
    else:
        pairs = [str(text).rpartition("=")[::2] for text in several(given)]
    if not all(str(name).strip() and unit.strip() for name, unit in pairs):
        raise InputError(f"units={given!r}: give each variable with its unit, as in o3=ppb.")
    return {name: unit.strip() for name, unit in pairs}


def wanted_unit(wanted: Mapping[Column, str], variable: Column) -> str | None:
    return next((unit for one, unit in wanted.items() if chosen(one, [variable])), None)


def factor_and_offset(
    variable: Column, unit: str, wanted: str, source: str, is_difference: bool | None = None
) -> tuple[float, float]:
    """How to convert readings. Those that state no unit are taken to be in the wanted one.

    ``is_difference`` is None if the source does not say whether they lie on the unit's scale.
    """
    if not is_stated(unit) or units_agree(unit, wanted):
        return 1.0, 0.0
    found = conversion(unit, wanted, bool(is_difference))
    if found is None:
        raise InputError(
            f"{source} gives {variable!r} in {unit}, which cannot be converted to {wanted}. "
            "Leave those readings out, or convert them first."
        )
    if found[1] and is_difference is None and _DIFFERENCE.search(str(variable)):
        raise InputError(
            f"By its name, {variable!r} of {source} may be a difference, which takes no offset "
            f"from {unit} to {wanted}. If so, give --units (units=) a unit such as delta_degC. If "
            "not, rename it, as in --variables 'temp=OLD'."
        )
    return found


def common_unit(variable: Column, sources: Mapping[str, str]) -> str:
    """The first of a variable's units, with a warning if they differ. Each maps to a source."""
    stated = [unit for unit in sources if is_stated(unit)]
    others = [unit for unit in stated[1:] if not units_agree(stated[0], unit)]
    if others:
        first, option = stated[0], f"{variable}={stated[0]}"
        places = "; ".join(f"{unit} in {sources[unit]}" for unit in (first, *others))
        problem = f"{variable!r} comes in different units ({places}), and is pooled as it is."
        if all(conversion(unit, first) for unit in others):
            advise(
                f"{problem} To convert it, give --units {shlex.quote(option)} "
                f"(units={{{variable!r}: {first!r}}}).",
                Remedy("--units", option),
            )
        else:
            warn(f"{problem} If they really differ, convert them first or read only one.")
    return stated[0] if stated else ""


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user has asked for. A table's ``Layout`` and an ``ArrayRequest`` add their own."""

    keys: tuple[Column, ...] = ()
    variables: tuple[Column, ...] = ()
    windowing: Windowing | None = None
    clock: Clock = field(default_factory=Clock)
    is_local: bool | None = (
        None  # Times with no zone are on that clock. None leaves room for advice.
    )
    keep: tuple[Condition, ...] = ()
    derivation: Derivation = field(default_factory=Derivation)
    duplicates: str | None = None
    units: dict[Column, str] = field(default_factory=dict)
    bins: tuple[Column, ...] = ()  # The values are counts, if the edges of their bins are named.
    cumulative: bool = False
    tail: Tail = (None, None)

    @classmethod
    def of(cls, options: ReadOptions, **own: Any) -> Self:
        """Check the shared options. ``own`` has the fields of a subclass."""
        limits.check_min_count(options.min_count)
        if options.duplicates not in (None, *get_args(Duplicates)):
            raise InputError(f"duplicates={options.duplicates!r}: give 'warn', 'drop' or 'keep'.")
        bins, tail = several(options.bin_columns), resolve_tail(options.tail)
        if not bins and (options.cumulative or tail != (None, None)):
            raise InputError("cumulative and tail describe histograms. Give --bin-columns as well.")
        if options.clock not in (None, *get_args(StampClock)):
            raise InputError(f"clock={options.clock!r}: give 'utc' or 'local'.")
        if options.clock == "local" and options.timezone is None:
            raise InputError("--clock local (clock=) needs the clock's zone. Give --timezone too.")
        has_clock = any(one is not None for one in (options.window, options.cycle, options.clock))
        clock = Clock.parse(options.timezone, options.closed, is_used=has_clock)
        return cls(
            keys=several(options.object),
            variables=several(options.variables),
            windowing=Windowing.parse(options.window, clock, options.until, options.origin),
            clock=clock,
            is_local=None if options.clock is None else options.clock == "local",
            keep=parse_conditions(options.keep),
            derivation=Derivation.parse(
                Cycle.parse(options.cycle, clock),
                options.circular,
                options.difference,
                options.per,
                options.steps,
            ),
            duplicates=options.duplicates,
            units=wanted_units(options.units),
            bins=bins,
            cumulative=options.cumulative,
            tail=tail,
            **own,
        )
