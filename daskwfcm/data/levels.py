"""Quantile levels: what users may give, and the checks on it."""

import numpy as np
from numpy.typing import ArrayLike

from daskwfcm.errors import InputError

MAX_LEVELS = 10_000


def resolve_levels(levels: int | ArrayLike) -> np.ndarray:
    """Return the n midpoints for a count n, or the given levels once checked.

    >>> resolve_levels(4)
    array([0.125, 0.375, 0.625, 0.875])
    """
    if isinstance(levels, int | np.integer) and not isinstance(levels, bool):
        if levels < 1:
            raise InputError(f"levels={levels}: give a count of at least 1, or the levels.")
        if levels > MAX_LEVELS:
            raise InputError(
                f"{levels:,} levels are more than the limit of {MAX_LEVELS:,}. Take fewer."
            )
        return (np.arange(levels) + 0.5) / levels
    try:
        values = np.asarray(levels, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"Quantile levels must be numbers from 0 to 1, such as [0.1, 0.5, 0.9]; got {levels!r}."
        ) from None
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"Give a whole number of levels, or a flat list of them; got {levels!r}.")
    outside = ~((values >= 0) & (values <= 1))
    if outside.any():
        percent = values.min() >= 0 and values.max() <= 100
        raise InputError(
            f"Quantile levels must lie in [0, 1], but level {np.argmax(outside)} is "
            f"{values[outside][0]:g}. "
            + ("These look like percentages: divide them by 100." if percent else "Correct it.")
        )
    unsorted = np.flatnonzero(np.diff(values) <= 0)
    if unsorted.size:
        at = unsorted[0]
        raise InputError(
            f"Quantile levels must be strictly increasing, but {values[at]:g} is followed by "
            f"{values[at + 1]:g}. Sort them, as in q.sortby('quantile'), and drop any repeats."
        )
    return values
