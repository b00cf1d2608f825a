"""Coordinates in which the Wasserstein distance is Euclidean.

A row x of Q quantiles stands for the function that is linear between levels and flat outside
them. The integral of its square is xᵀMx for a tridiagonal M, and its mean is (M1)ᵀx. With
M = LLᵀ, a row is *embedded* as Q + 1 numbers: Lᵀ(x − mean), then the mean. The squared gap in
the first Q is the shape distance, and in the last the location distance.
"""

import numpy as np


class Quadrature:
    """The exact integrals of quantile functions that are given at one set of levels."""

    def __init__(self, levels: np.ndarray) -> None:
        self.levels = levels
        # Over a step of length h, a line from a to b has ∫ x² = h (a² + ab + b²) / 3.
        steps = np.diff(levels)
        diagonal = (np.append(steps, 0) + np.append(0, steps)) / 3
        beside = np.append(steps, 0) / 6
        # The flat ends add their lengths to the outer quantiles.
        diagonal[0] += levels[0]
        diagonal[-1] += 1 - levels[-1]
        self.bands = np.zeros((3, len(levels)))  # the row sums of M, then the two bands of Lᵀ
        row_sums, main, upper = self.bands
        row_sums[:] = diagonal + beside + np.roll(beside, 1)
        for q in range(len(levels)):  # Cholesky's factorisation of a tridiagonal matrix
            main[q] = np.sqrt(diagonal[q] - (upper[q - 1] ** 2 if q else 0))
            upper[q] = beside[q] / main[q]

    @property
    def shares(self) -> np.ndarray:
        """(Q,) the share of a distribution that each quantile stands for. They add up to 1."""
        return self.bands[0]

    def embed(self, quantiles: np.ndarray) -> np.ndarray:
        """Embedded rows (..., Q + 1) of quantiles (..., Q); all NaN for a missing cell."""
        _, main, upper = self.bands
        # Averaging around the middle quantile leaves a point mass with a shape of exactly zero.
        middle = quantiles[..., [len(self.levels) // 2]].astype(np.float64)
        offset = ((quantiles - middle) * self.shares).sum(axis=-1, keepdims=True)
        centred = quantiles - middle - offset
        shape = main * centred + upper * np.roll(centred, -1, axis=-1)
        return np.concatenate([shape, middle + offset], axis=-1)

    def _centred(self, embedded: np.ndarray) -> np.ndarray:
        size = len(self.levels)
        _, main, upper = self.bands
        centred = np.zeros(embedded.shape)
        for q in reversed(range(size)):
            centred[..., q] = (embedded[..., q] - upper[q] * centred[..., q + 1]) / main[q]
        return centred[..., :size]

    def restore(self, embedded: np.ndarray) -> np.ndarray:
        """Quantiles (..., Q) from embedded rows (..., Q + 1), never decreasing."""
        return np.maximum.accumulate(self._centred(embedded), axis=-1) + embedded[..., -1:]

    def restore_change(self, embedded: np.ndarray) -> np.ndarray:
        """The change in quantiles (..., Q) that a change in embedded rows stands for."""
        return self._centred(embedded) + embedded[..., -1:]

    def mean_and_spread(self, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each distribution in (..., Q)."""
        embedded = self.embed(quantiles)
        return embedded[..., -1], np.linalg.norm(embedded[..., :-1], axis=-1)
