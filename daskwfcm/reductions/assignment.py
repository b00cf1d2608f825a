"""What a worker does with one block in a prediction."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from daskwfcm.kernel.compressing import compress
from daskwfcm.kernel.fused import Kernel, embed, labels_of
from daskwfcm.method.compression import Compression
from daskwfcm.method.distances import component_squares
from daskwfcm.method.objective import objective
from daskwfcm.reductions.faults import require_sound

Addable = TypeVar("Addable", int, float, np.ndarray)
_ROWS_AT_ONCE = 1024  # bounds the memory of the embedded rows


@dataclass(frozen=True)
class Assignment:
    """A fitted rule for new data, which has not been through a survey."""

    kernel: Kernel
    compression: Compression
    missing: str
    variables: list[Hashable]

    def prepare(
        self, start: int, values: np.ndarray, sample_weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The block, checked and on the scale of the kernel."""
        require_sound(start, values, sample_weights, self.missing, self.variables)
        return compress(self.compression, values)

    def assign(self, start: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.kernel.assign(self.prepare(start, values))


def distances(start: int, values: np.ndarray, rule: Assignment) -> np.ndarray:
    return rule.assign(start, values)[0]


def memberships(start: int, values: np.ndarray, rule: Assignment) -> np.ndarray:
    """(n, c + 1), with the noise cluster last."""
    return rule.assign(start, values)[1]


def labels(start: int, values: np.ndarray, rule: Assignment) -> np.ndarray:
    return labels_of(rule.assign(start, values)[1])


def objective_of(
    start: int, values: np.ndarray, sample_weights: np.ndarray | None, rule: Assignment
) -> float:
    sums = rule.kernel.sums(rule.prepare(start, values, sample_weights), sample_weights)
    return objective(rule.kernel.metric, sums.second, sums.noise, rule.kernel.noise)


def add_up(parts: list[Addable], _argument: object) -> Addable:
    return sum(parts[1:], parts[0])


def contributions(start: int, values: np.ndarray, rule: Assignment) -> np.ndarray:
    """(n, P, 2) the terms that add up to each object's distance from its nearest prototype."""
    kernel, values = rule.kernel, rule.prepare(start, values)
    apart = kernel.assign(values)[0]
    nearest = np.nan_to_num(apart).argmin(axis=1)
    terms = np.empty((*values.shape[:2], 2))
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows, own = slice(first, first + _ROWS_AT_ONCE), nearest[first : first + _ROWS_AT_ONCE]
        gaps = embed(kernel.quadrature, values[rows]) - kernel.centers[own]
        terms[rows] = component_squares(gaps) * kernel.metric[own]
    seen = (np.isfinite(terms[..., 0]) & kernel.counted).sum(axis=1)
    stretch = np.where(np.isnan(apart[:, 0]), np.nan, max(kernel.counted.sum(), 1) / seen.clip(1))
    return terms * stretch[:, None, None]


@dataclass(frozen=True)
class OfMemberships:
    """Lets a function of a block of memberships take a block of quantiles."""

    function: Callable[..., Any]
    rule: Assignment

    def __call__(self, start: int, values: np.ndarray, *rest: Any) -> Any:
        return self.function(start, self.rule.assign(start, values)[1][:, :-1], *rest)
