"""Conditions that a reading must meet to be read, such as a quality flag's."""

import contextlib
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column, several
from daskwfcm.ingest.options import GivenConditions

ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def numbers_among(words: Sequence[str]) -> list[float]:
    """The words that are numbers. Infinity stands for both its signs."""
    found = []
    for text in words:
        with contextlib.suppress(ValueError):
            found.append(float(text))
    return found + ([-np.inf] if np.inf in found else [])


@dataclass(frozen=True)
class Condition:
    column: Column
    sign: str
    values: tuple[str, ...]
    # A flag beside each reading rules out only the reading in this column, and not the row.
    reading: Column = field(default=None, repr=False)


def _parse(text: str) -> Condition:
    found = re.fullmatch(r"(.*?[^\s!<>=])\s*(!=|<=|>=|==?|<|>)([^<>=]*)", text.strip())
    values = tuple(value.strip() for value in found[3].split(",")) if found else ()
    if not found or (found[2] in ORDERINGS and not (len(values) == 1 and numbers_among(values))):
        raise InputError(
            f"--keep (keep=) does not understand {text!r}. Give a column and its good values, as "
            "in flag=V,A, or a condition such as flag!=N or 'qc<=1'."
        )
    return Condition(found[1], found[2].replace("==", "="), values)


def parse_conditions(given: GivenConditions) -> tuple[Condition, ...]:
    """Read the argument ``keep``. The good values of one column add up.

    >>> parse_conditions(["flag=V", "flag=A"])
    (Condition(column='flag', sign='=', values=('V', 'A')),)
    """
    if isinstance(given, Mapping):
        return tuple(
            Condition(column, "=", tuple(str(value).strip() for value in several(values)))
            for column, values in given.items()
        )
    merged: dict[object, Condition] = {}
    for at, new in enumerate(_parse(str(text)) for text in several(given)):
        key = (new.column,) if new.sign == "=" else at
        before = merged[key].values if key in merged else ()
        merged[key] = Condition(new.column, new.sign, (*before, *new.values))
    return tuple(merged.values())
