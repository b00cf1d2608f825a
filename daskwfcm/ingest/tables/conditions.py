"""Conditions that a row must meet to be read, such as a quality flag's."""

import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column, several
from daskwfcm.ingest.options import Marks, is_listed, numbers_among
from daskwfcm.ingest.tables.keys import TEXT, mask, spellings, to_numpy

GivenConditions: TypeAlias = str | Sequence[str] | Mapping[str, Marks] | None
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    column: Column
    sign: str
    values: tuple[str, ...]

    def holds(self, column: pa.Array) -> np.ndarray:
        """Text is compared as typed, and numbers by their value: ``0`` equals ``0.0``."""
        texts, rows = spellings(column.cast(TEXT))
        dotted = to_numpy(pc.replace_substring(texts, ",", "."))
        numbers = np.asarray(pd.to_numeric(dotted, errors="coerce"), np.float64)
        if self.sign in _ORDERINGS:
            return _ORDERINGS[self.sign](numbers, float(self.values[0]))[rows]
        words = list(self.values)
        if pa.types.is_boolean(column.type):
            words = [{"1": "true", "0": "false"}.get(word, word.lower()) for word in words]
        equal = mask(pc.is_in(texts, pa.array(words, TEXT)))
        equal = equal | is_listed(numbers, numbers_among(words))
        return (equal == (self.sign == "="))[rows]


def _parse(text: str) -> Condition:
    found = re.fullmatch(r"(.*?[^\s!<>=])\s*(!=|<=|>=|==?|<|>)([^<>=]*)", text.strip())
    values = tuple(value.strip() for value in found[3].split(",")) if found else ()
    if not found or (found[2] in _ORDERINGS and not (len(values) == 1 and numbers_among(values))):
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
