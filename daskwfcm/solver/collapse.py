"""The m above which all prototypes slide into the overall barycenter.

Let y be an object less the barycenter, in coordinates where its distance is ‖y‖², and let λ be the
top eigenvalue of the mean of yyᵀ/‖y‖². With every prototype on the barycenter, the iteration is
stable if m > 1/(1 − 2λ), and never if λ ≥ ½ (Yu, Cheng and Huang, 2004). λ is small when many
directions vary alike, so many variables or many idle ones call for a low m.
"""

import numpy as np

from daskwfcm.method.distances import per_feature
from daskwfcm.solver import tuning
from daskwfcm.solver.problem import Solution
from daskwfcm.solver.scouts import Scouts


def collapse_threshold(scouts: Scouts) -> float:
    """The threshold under the weights of the total dispersion, which a collapse would learn."""
    points, weights = scouts.points, scouts.sample_weights * scouts.ordinary
    inner, shape = points.basis.inner, points.coordinates.shape
    middle = Solution(np.zeros((1, 1, *shape[1:])), inner.neutral_weights[None])
    squares = points.distances(points.terms(middle))[0, 0]
    factors = per_feature(inner.metric(inner.neutral_weights[0]), shape[2])
    y = (points.coordinates * np.sqrt(factors)).reshape(shape[0], -1)
    rows = y * np.sqrt(weights / weights.sum() / np.where(squares > 0, squares, np.inf))[:, None]
    # Both products have the same eigenvalues, so the smaller one serves.
    top = float(
        np.linalg.eigvalsh(rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows)[-1]
    )
    return 1 / (1 - 2 * top) if 0 < top < 0.5 else np.inf


def safe_m(threshold: float) -> float:
    """The paper's m, or one that stays well below the threshold, with m − 1 in two digits."""
    excess = min(tuning.USUAL_M - 1, tuning.SHARE_OF_THRESHOLD * (threshold - 1))
    return round(1 + float(f"{excess:.2g}"), 12)
