"""The kernel's work in NumPy alone, for blocks so small that compiling would never pay."""

from typing import NamedTuple

import numpy as np

from daskwfcm.kernel.sums import Sums
from daskwfcm.method.memberships import memberships

# A block is small up to so many objects and numbers, and so many numbers times clusters. The choice
# depends on the sizes alone, so that a fit rounds alike whether or not the loops are compiled yet.
MOST_OBJECTS, MOST_NUMBERS, MOST_GAPS = 2048, 2**18, 2**22


def is_small(values: np.ndarray, clusters: int = 1) -> bool:
    is_narrow = values.size <= MOST_NUMBERS and values.size * clusters <= MOST_GAPS
    return is_narrow and len(values) <= MOST_OBJECTS


class Measured(NamedTuple):
    """Embedded objects against prototypes. Missing cells have gaps of 0."""

    gaps: np.ndarray  # (c, n, P, Q + 1)
    squares: np.ndarray  # (c, n, P, 2)
    present: np.ndarray  # (n, P)
    stretch: np.ndarray  # (n,) makes a distance over some variables one over all; 0 if left out

    @classmethod
    def of(
        cls, objects: np.ndarray, centers: np.ndarray, counted: np.ndarray, partial: bool
    ) -> "Measured":
        present, gaps = np.isfinite(objects[..., -1]), objects - centers[:, None]
        stretch = np.ones(len(objects))
        if not present.all():
            gaps[:, ~present] = 0
            seen = (present & counted).sum(axis=1) * partial
            stretch = np.where(present.all(axis=1), 1, (seen > 0) * counted.sum() / seen.clip(1))
        shapes = np.einsum("ikpq,ikpq->ikp", gaps[..., :-1], gaps[..., :-1])
        return cls(gaps, np.stack([gaps[..., -1] ** 2, shapes], axis=-1), present, stretch)

    def assign(self, metric: np.ndarray, m: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        distances = np.einsum("ikpx,ipx->ki", self.squares, metric) * self.stretch[:, None]
        shares = memberships(distances, m, noise)
        distances[self.stretch == 0] = shares[self.stretch == 0] = np.nan
        return distances, shares

    def sums(
        self,
        centers: np.ndarray,
        shares: np.ndarray,
        masses: np.ndarray,
        sample_weights: np.ndarray | None,
    ) -> Sums:
        """``shares`` and ``masses`` are (n, c + 1), with the noise cluster last."""
        takes_part = self.stretch > 0
        weights = np.where(takes_part, 1.0 if sample_weights is None else sample_weights, 0.0)
        shares, masses = (np.where(takes_part[:, None], x, 0.0) for x in (shares[:, :-1], masses))
        own = masses[:, :-1].T * weights
        first, second = (
            (own[:, None] @ x.reshape(*x.shape[:2], x.shape[2] * x.shape[3])).reshape(
                len(x), *x.shape[2:]
            )
            for x in (self.gaps, self.squares)
        )
        # In the objective an object counts by the share of the variables that it has.
        noise = masses[:, -1] @ (weights / np.where(takes_part, self.stretch, 1))
        purity = (weights @ shares**2).sum()
        return Sums(
            centers,
            own.sum(axis=1),
            own @ self.present,
            first,
            second,
            weights @ shares,
            purity,
            noise,
        )
