"""What the objects are, in a reader's words, and which of their coordinates say what."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import WINDOW
from daskwfcm.data.coordinates import (
    axis_of,
    find_keys,
    find_time,
    grid_keys,
    labels_at,
    object_coordinates,
)
from daskwfcm.data.dimensions import OBJECT
from daskwfcm.errors import InputError

_PERIODS = {"1?D|24h": "day", "1?h|60min": "hour", r"1?W(-\w+)?|7D": "week", "1?MS": "month"}
_PERIODS |= {r"1?YS(-\w+)?": "year"}
_NO_NOUN = {"id", "key", "source", "name", "filename", "basename", "folder", "code", "index"}
_LONGEST_TEXT = 120


@dataclass(frozen=True)
class Subject:
    keys: list[Hashable]  # These coordinates tell sensors apart.
    time: Hashable | None
    noun: str  # This is what one sensor is called.
    period: str

    @classmethod
    def of(cls, objects: xr.DataArray) -> "Subject":
        coords = object_coordinates(objects)
        try:
            time = find_time(coords, None)
            keys = find_keys(coords, time, None)
        except InputError:
            time, keys = None, grid_keys(coords) or [dim for dim in objects.dims if dim in coords]
        window = "" if time is None else str(coords[time].attrs.get(WINDOW))
        period = next((name for form, name in _PERIODS.items() if re.fullmatch(form, window)), "")
        if {axis_of(key, coords[key].variable) for key in keys} >= {"x", "y"}:
            return cls(keys, time, "grid cell" if len(keys) == 2 else OBJECT, period)
        word = (
            re.sub(r"[ _-]?(id|key|name|code|number|no)$", "", str(keys[-1]).lower())
            if keys
            else ""
        )
        is_noun = re.fullmatch("[a-z]{3,14}", word) and word not in _NO_NOUN
        if time is not None:
            return cls(keys, time, word if is_noun and word != OBJECT else "sensor", period)
        return cls(keys, time, word if is_noun else OBJECT, period)

    def counted(self, count: int) -> str:
        return f"{count:,} {self.noun if count == 1 else self.plural}"

    @property
    def plural(self) -> str:
        if re.search("[^aeiou]y$", self.noun):
            return self.noun[:-1] + "ies"
        return self.noun + ("es" if re.search("(ss|us|x|ch)$", self.noun) else "s").removesuffix(
            self.noun[-1]
        )

    def headline(self, objects: int, sensors: int | None, span: list[str] | None) -> str:
        """The start of a sentence, such as "17,532 station-days of 12 stations, 2013 to 2017,"."""
        if self.time is None:
            return self.counted(objects)
        what = f"{self.noun}-{self.period}s" if self.period else "windows"
        whose = "" if sensors is None else f" of {self.counted(sensors)}"
        return f"{objects:,} {what}{whose}" + ("" if span is None else f", {_span_text(*span)},")

    def names(self, labels: pd.DataFrame, with_time: bool = True) -> list[str]:
        """A name for each row of coordinates."""
        wanted = [*self.keys, self.time] if with_time else self.keys
        columns = [texts_of(labels[name]) for name in wanted if name in labels]
        if self.noun == "grid cell":
            columns = [
                [f"{n} {text}" for text in own] for n, own in zip(wanted, columns, strict=False)
            ]
        return [", ".join(parts) for parts in zip(*columns, strict=True)] or [""] * len(labels)

    def names_at(self, objects: xr.DataArray, positions: np.ndarray) -> list[str]:
        """A name for the object at each position."""
        if not len(positions):
            return []
        wanted = self.keys if self.time is None else [*self.keys, self.time]
        names = self.names(labels_at(objects, positions, wanted))
        return [name or f"object {at}" for name, at in zip(names, positions, strict=True)]


def _span_text(first: str, last: str) -> str:
    """Dates are cut to their days, or to their years if they are years apart."""
    if all(re.match(r"\d{4}-\d\d-\d\d", end) for end in (first, last)):
        length = 4 if int(last[:4]) - int(first[:4]) > 2 else 10
        first, last = first[:length], last[:length]
    return first if first == last else f"{first} to {last}"


def texts_of(column: pd.Series) -> list[str]:
    """Values as a reader would write them. What is missing is empty."""
    if column.dtype.kind == "f":
        return ["" if pd.isna(value) else f"{value:.7g}" for value in column.tolist()]
    if column.dtype.kind == "M":
        column = column.dt.tz_localize(None)
    return [text[:_LONGEST_TEXT] for text in column.astype(str).where(column.notna(), "")]
