"""The errors and the warning that daskwfcm raises on purpose, and help with their messages."""

import os
import sys
import warnings
from collections.abc import Iterable
from typing import NamedTuple


class Remedy(NamedTuple):
    """The flag that settles an error or a warning, for code that acts on it."""

    flag: str
    value: str | None = None
    finding: str = ""  # This is what was seen, without the advice.


class _WithRemedy(Exception):
    def __init__(self, *args: object, remedy: Remedy | None = None) -> None:
        super().__init__(*args)
        self.remedy = remedy


class InputError(_WithRemedy, ValueError):
    """The data or an option cannot be used as given.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> try:
    ...     dw.datasets.make_scenario(4)
    ... except dw.InputError as error:
    ...     print("scenario" in str(error))
    True
    """


class StoreError(OSError, ValueError):
    """A store is damaged, unfinished, of another kind, or cannot be written.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> dw.write_quantiles(dw.datasets.make_scenario(1)[0], "no-model.zarr")
    >>> try:
    ...     dw.load("no-model.zarr")
    ... except dw.StoreError:
    ...     print("This store holds no model.")
    This store holds no model.
    """


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work as it is set up.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> issubclass(dw.ClusterError, RuntimeError)
    True
    """


class DataWarning(_WithRemedy, UserWarning):
    """The result is valid, but something in the data deserves a look.

    Examples
    --------
    >>> import warnings
    >>> import daskwfcm as dw
    >>> with warnings.catch_warnings(action="error", category=dw.DataWarning):
    ...     q = dw.from_histograms([[[1, 3]]], [0, 1, 2])  # Any doubt would now stop the run.
    """


class FindingWarning(DataWarning):
    """A warning that the findings repeat, so a command that prints them need not show it."""


def warn(message: str | Warning, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line of the call stack that is outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names in quotes, and a count of the rest. NumPy scalars show as plain ones."""
    plain = [name.item() if hasattr(name, "item") else name for name in names]
    more = f" and {len(plain) - most} more" if len(plain) > most else ""
    return ", ".join(map(repr, plain[:most])) + more


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 file" and "1,200 files"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
