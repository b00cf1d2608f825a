"""Python objects as text from which they can be made again. zarr holds no other objects."""

import datetime
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd

from daskwfcm.errors import InputError

TEXT = "text"
# A missing value is stored as this, which Unicode promises never to make a character.
MISSING = "\uffff"


def _end(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return pd.Timedelta(text) if "day" in text else pd.Timestamp(text)


def _interval(text: str) -> pd.Interval:
    closed = {"[]": "both", "[)": "left", "(]": "right", "()": "neither"}[text[0] + text[-1]]
    return pd.Interval(*map(_end, text[1:-1].split(", ")), closed=closed)


# Each name has its types, and what makes a value of its text. A subclass comes before its base.
_TYPES: dict[str, tuple[type | tuple[type, ...], Callable[[str], object]]] = {
    TEXT: (str, str),
    "bytes": (bytes, str.encode),
    "bool": ((bool, np.bool_), "True".__eq__),
    "timedelta": ((datetime.timedelta, np.timedelta64), pd.Timedelta),
    "int": ((int, np.integer), int),
    "float": ((float, np.floating), float),
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "datetime": ((datetime.datetime, np.datetime64), pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "interval": (pd.Interval, _interval),
}


def type_of(value: object) -> str | None:
    if isinstance(value, pd.Period):
        return f"period[{value.freqstr}]"
    return next((name for name, (types, _) in _TYPES.items() if isinstance(value, types)), None)


def _parser(name: str) -> Callable[[str], object]:
    if period := re.fullmatch(r"period\[(.*)\]", name):
        return partial(pd.Period, freq=period[1])
    return _TYPES.get(name, _TYPES[TEXT])[1]


def unstorable(value: object) -> InputError:
    return InputError(f"holds {value!r:.80}, of type {type(value).__name__}, which would change")


def _text(value: object, name: str) -> str:
    with suppress(ValueError, TypeError, ArithmeticError):
        text = value.decode() if isinstance(value, bytes) else str(value)
        if type_of(value) == name and _parser(name)(text) == value:
            return text
    raise unstorable(value)


def as_text(values: np.ndarray, name: str) -> np.ndarray:
    """Raise unless each value is missing, or of the type ``name`` and can be made again."""
    objects = values.astype(object).ravel()
    missing = pd.isna(objects)
    present = objects[~missing]
    if name != TEXT or pd.api.types.infer_dtype(present) not in ("string", "empty"):
        present = np.array([_text(value, name) for value in present], object)
    if (present == MISSING).any():
        raise unstorable(MISSING)
    objects[missing], objects[~missing] = MISSING, present
    try:
        return objects.astype(np.dtypes.StringDType()).reshape(values.shape)
    except UnicodeError as error:
        raise unstorable(getattr(error, "object", "")) from None


def from_text(texts: np.ndarray, name: str) -> np.ndarray:
    """``texts`` is an array of Python's strings. Missing values become None."""
    if name == TEXT:
        missing = texts == MISSING
        return np.where(missing, np.array(None), texts) if missing.any() else texts
    codes, distinct = pd.factorize(texts.ravel())
    parse = _parser(name)
    values = np.fromiter((None if text == MISSING else parse(text) for text in distinct), object)
    return values[codes].reshape(texts.shape)
