"""Runs of equal values in sorted rows."""

from collections.abc import Iterator

import numpy as np


def is_run_start(*columns: np.ndarray) -> np.ndarray:
    """Which rows differ from the row before, in any of the columns."""
    new = np.ones(len(columns[0]), bool)
    new[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return new


def run_starts(*columns: np.ndarray) -> np.ndarray:
    return np.flatnonzero(is_run_start(*columns))


def runs_by_length(column: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of all the runs of one length, as a matrix with a line for each run."""
    starts = run_starts(column)
    lengths = np.diff(starts, append=len(column))
    for length in np.unique(lengths):
        yield starts[lengths == length, None] + np.arange(length)
