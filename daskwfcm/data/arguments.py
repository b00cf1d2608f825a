"""Checks on the numbers that users give as arguments."""

import numbers
from typing import TypeAlias

import numpy as np

from daskwfcm.errors import InputError

RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None
# Larger numbers than these are mistakes, which would take hours or all the memory.
MAX_CLUSTERS = 1000
MAX_REPEATS = 10_000  # of starts, or of resamples
MAX_CANDIDATES = 1000  # in one sweep


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(
            f"{name}={int(value):,} is more than the limit of {most:,}. Ask for fewer."
        )
    return int(value)


def number_within(name: str, value: object, low: float, high: float, wanted: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low <= float(value) <= high
    ):
        raise InputError(f"{name} must be {wanted}; got {value!r}.")
    return float(value)


def seed_of(random_state: RandomState) -> int:
    """One integer from None, an integer, or a NumPy generator, which it advances."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole_number("random_state", random_state, 0) % 2**63
