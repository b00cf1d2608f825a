"""The callables that run on workers. They import nothing but NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


class Boxed:
    """A value that Dask passes on as it is, without searching it for tasks or keys."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _as_block(value: Any, ndim: int) -> np.ndarray:
    block = np.empty((1,) * ndim, object)
    block[(0,) * ndim] = value
    return block


@dataclass(frozen=True)
class Call:
    """Call ``function(start, *block, argument)``, and shape its result as a Dask block."""

    function: Callable[..., Any]
    present: tuple[bool, ...]
    ndim: int
    boxed: bool

    def __call__(self, argument: Boxed, start: np.ndarray, *arrays: Any) -> np.ndarray:
        given = iter(arrays)
        block = [_plain(next(given)) if present else None for present in self.present]
        result = self.function(int(start[0]), *block, argument.value)
        if self.boxed:
            return _as_block(result, self.ndim)
        return result.reshape(result.shape + (1,) * (self.ndim - result.ndim))


def _plain(array: Any) -> np.ndarray:
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


@dataclass(frozen=True)
class Merge:
    merge: Callable[[list[Any], Any], Any]

    def __call__(self, parts: np.ndarray, argument: Boxed) -> np.ndarray:
        return _as_block(self.merge(list(parts.ravel()), argument.value), parts.ndim)
