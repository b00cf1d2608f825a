"""Find columns by what the user typed: a name, a position, a pattern, or a new name for one."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

from daskwfcm.data.units import conversion, is_known
from daskwfcm.errors import InputError, listing

Column: TypeAlias = Hashable  # The columns of a frame need not be named by text.
Names: TypeAlias = Column | Sequence[Column] | None
_BEARING = re.compile(r"[NESW]{2,3}|[NESW]B")  # EW is no exawatt, and EB is eastbound.
_STATISTICS = ("min", "max", "avg", "mean", "sum", "std")


def several(given: object) -> tuple[Column, ...]:
    """An argument that may be None, one item or several, as a tuple."""
    if given is None:
        return ()
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def plain(name: Column) -> str:
    """A column name without the differences that nobody means.

    >>> plain(" Wind_Speed ") == plain("windSpeed") == plain("wind speed")
    True
    """
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\ufeff]+|(?<=\w)-(?=\w)", "", text.lstrip("#"))


def bare_name(name: Column) -> str:
    """A column name without the unit or the remarks that follow it.

    >>> bare_name("Temp, °C (S/N: 111)"), bare_name("Wind [m/s]")
    ('Temp', 'Wind')
    """
    return re.split(r"(?<=\S)(?:\s*[(\[]|,\s)", str(name).strip())[0]


def unit_in_name(name: Column) -> str:
    """The unit that follows a column's name after a comma or in brackets, if one does."""
    rest = str(name).strip()[len(bare_name(name)) :]
    parts = (part.strip() for part in re.split(r"[()\[\],]", rest))
    named = (part for part in parts if not part.isdecimal() and part.lower() not in _STATISTICS)
    return next((part for part in named if not _BEARING.fullmatch(part) and is_known(part)), "")


def units_in_names(names: Mapping[Column, Column], share_one: bool) -> dict[Column, str]:
    """The units that some columns' names state, less the brackets that only tell sensors apart.

    Where they ``share_one`` variable, most must state a unit, and all of one kind.

    >>> units_in_names({1: "Park", 2: "Gate (A)"}, True), units_in_names({1: "T (K)"}, True)
    ({}, {1: 'K'})
    """
    units = {label: unit for label, name in names.items() if (unit := unit_in_name(name))}
    stated = sorted(set(units.values()))
    if len(stated) > 1 and set(stated) <= set("NESW"):
        return {}
    if not (share_one and units):
        return units
    is_one_kind = all(conversion(unit, stated[0]) for unit in stated)
    return units if is_one_kind and (len(stated) > 1 or 2 * len(units) > len(names)) else {}


def is_position(selector: Column) -> bool:
    return bool(re.fullmatch(r"#\d+", str(selector)))


def is_pattern(selector: Column) -> bool:
    return "*" in str(selector) or "?" in str(selector)


def is_indirect(selector: Column) -> bool:
    """Whether the selector may be something else than a name."""
    return is_position(selector) or is_pattern(selector) or "=" in str(selector)


def split_alias(selector: Column) -> tuple[str | None, Column]:
    """The new name in ``new=old``, if there is one, and what selects the column."""
    alias, sign, rest = (part.strip() for part in str(selector).partition("="))
    return (alias, rest) if sign and alias and rest else (None, selector)


class Header:
    """The names of a table's columns, in order."""

    def __init__(self, names: Iterable[Column]) -> None:
        self.names = tuple(names)
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        self._bare: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            text = str(name).strip()
            self._exact.setdefault(text, []).append(at)
            # A column without a name answers to the one that pandas gives it.
            self._loose.setdefault(plain(text or f"Unnamed: {at}"), []).append(at)
            self._bare.setdefault(plain(bare_name(text)), []).append(at)

    def named(self, selector: Column) -> list[int]:
        """The columns that really have this name. An exact spelling wins."""
        if (exact := self._exact.get(str(selector))) or is_position(selector):
            return exact or []
        return self._loose.get(plain(selector)) or self._bare.get(plain(selector), [])

    def find(self, selector: Column) -> list[int]:
        """The positions, from 0, of the columns that the selector stands for.

        >>> header = Header(["id", "Temp 1", "Temp 2", "#1"])
        >>> [header.find(one) for one in ("ID", "temp*", "#2", "#1", "t=*2")]
        [[0], [1, 2], [1], [3], [2]]
        """
        if found := self.named(selector):
            return found
        alias, rest = split_alias(selector)
        if alias is not None:
            return self.find(rest)
        text = str(selector)
        if is_position(text):
            return [int(text[1:]) - 1] if 0 < int(text[1:]) <= len(self.names) else []
        if not is_pattern(text):
            return []
        pattern = re.escape(text).replace(r"\*", ".*").replace(r"\?", ".")
        fits = re.compile(pattern, re.IGNORECASE | re.DOTALL).fullmatch
        return [at for at, name in enumerate(self.names) if fits(str(name).strip())]

    def one(self, selector: Column, where: str) -> int | None:
        """The position of the only column that the selector stands for, or None for none."""
        places = self.find(selector)
        if len(places) > 1:
            raise InputError(
                f"{where} has {len(places)} columns called {selector!r} (numbers "
                f"{', '.join(str(at + 1) for at in places[:20])}). Choose one by its position, "
                f"as in '#{places[0] + 1}', or rename all but one."
            )
        return places[0] if places else None

    def lacks(self, selector: Column, where: str) -> InputError:
        """The error for a selector that finds nothing."""
        names = [str(column).strip()[:60] for column in self.names]
        close = difflib.get_close_matches(str(selector), names, n=1)
        listed = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
        advice = (
            f"Did you mean {close[0]!r}?"
            if close
            else "Name one of those, give a position such as '#2', or leave it out."
        )
        return InputError(f"{where} has no column {selector!r}; it has {listed}. {advice}")


def chosen(selector: Column, names: Sequence[Column]) -> list[Column]:
    """The variables that a name or a pattern stands for. Variables have no positions."""
    header = Header(names)
    places = header.named(selector) if is_position(selector) else header.find(selector)
    return [names[at] for at in places]


def check_named(option: str, selectors: Sequence[Column], variables: Sequence[Column]) -> None:
    """Refuse an option that is given by variable, if it names none of them."""
    for selector in selectors:
        if not chosen(selector, variables):
            raise InputError(
                f"--{option.replace('_', '-')} ({option}=) names {selector!r}, which is not among "
                f"what is read: {listing(variables)}. Correct the name, or leave it out."
            )
