"""The leading eigenvectors of a scatter matrix, of which each product costs a read of the data."""

from collections.abc import Callable

import numpy as np

from daskwfcm.solver import tuning

# This multiplies the matrix by some columns, or gives the whole matrix for None.
Product = Callable[[np.ndarray | None], np.ndarray]


def leading_directions(
    product: Product, size: int, count: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The ``count`` largest eigenvalues, their vectors (size, count), and whether they converged.

    A small matrix is taken whole. A large one is searched by the block Lanczos method.
    """
    width = 2 * count + tuning.SPARE_DIRECTIONS
    if size <= max(tuning.WHOLE_SCATTER, 4 * width):
        values, vectors = np.linalg.eigh(product(None))
        return values[::-1][:count].clip(0), _signed(vectors[:, ::-1][:, :count]), True
    basis, images = np.empty((size, 0)), np.empty((size, 0))
    new = np.random.default_rng(0).normal(size=(size, width))
    for _ in range(min(tuning.MOST_LANCZOS_READS, size // width)):
        # Factoring the old columns along with the new keeps all orthogonal, even if some vanish.
        new = np.linalg.qr(np.hstack([basis, new]))[0][:, basis.shape[1] :]
        basis, images = np.hstack([basis, new]), np.hstack([images, product(new)])
        values, mixtures = np.linalg.eigh(basis.T @ images)
        values, mixtures = values[::-1][:width], mixtures[:, ::-1][:, :width]
        new = images @ mixtures - basis @ mixtures * values
        errors = np.linalg.norm(new[:, :count], axis=0)
        if converged := bool((errors <= tuning.LANCZOS_TOL * values[0]).all()):
            break
    return values[:count].clip(0), _signed(basis @ mixtures[:, :count]), converged


def _signed(vectors: np.ndarray) -> np.ndarray:
    """Make the largest entry of each column positive, as scikit-learn does."""
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return np.asarray(vectors * np.sign(largest))
