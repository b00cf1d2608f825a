"""The weights that minimise the objective, for given prototypes and memberships.

The dispersions D are first pooled over whatever shares a weight. Within each group of weights,

    λ = (the geometric mean of D) / D             if their product must be 1, as in the paper
    λ = D^(−1/(θ−1)) / Σ D^(−1/(θ−1))             if their sum must be 1; distances then use λ^θ

Both are a common factor κ times a power of D, so the code works with logarithms. A cluster that
is constant in one component would get an infinite weight, so weights are capped. One table serves
all seven weightings, of which the last six are the paper's Π-a to Π-f.
"""

from dataclasses import dataclass

import numpy as np

CLUSTERS, VARIABLES, COMPONENTS = -3, -2, -1

# weighting: (the axes that dispersions are pooled over, the axes of one constraint group)
WEIGHTINGS: dict[str, tuple[tuple[int, ...], tuple[int, ...]]] = {
    "none": ((), ()),
    "variable": ((CLUSTERS, COMPONENTS), (VARIABLES,)),
    "component": ((CLUSTERS,), (VARIABLES,)),
    "cluster-variable": ((COMPONENTS,), (VARIABLES,)),
    "cluster-component": ((), (VARIABLES,)),
    "joint": ((CLUSTERS,), (VARIABLES, COMPONENTS)),
    "cluster-joint": ((), (VARIABLES, COMPONENTS)),
}


@dataclass(frozen=True)
class WeightRule:
    """How weights are learned. Arrays are (..., cluster, variable, component)."""

    weighting: str
    constraint: str
    theta: float
    max_weight: float

    @property
    def adaptive(self) -> bool:
        return self.weighting != "none"

    @property
    def by_cluster(self) -> bool:
        """Whether each cluster has weights of its own."""
        return self.adaptive and CLUSTERS not in WEIGHTINGS[self.weighting][0]

    @property
    def power(self) -> float:
        """Distances use the weights to this power."""
        return self.theta if self.adaptive and self.constraint == "sum" else 1.0

    def pool(self, dispersion: np.ndarray) -> np.ndarray:
        return dispersion.sum(axis=WEIGHTINGS[self.weighting][0], keepdims=True)

    def solve(self, dispersion: np.ndarray, neutral: np.ndarray | None = None) -> np.ndarray:
        """The weights that minimise Σ λ^power · dispersion under the constraint.

        ``dispersion`` is positive, or 0 for a component that is left out and gets weight 0.
        No weight exceeds ``max_weight`` times its value in ``neutral``.
        """
        active = dispersion > 0
        if not self.adaptive:
            return active.astype(float)
        pooled = self.pool(dispersion)
        live = pooled > 0
        log_wish = -np.log(np.where(live, pooled, 1.0))
        if self.constraint == "sum":
            log_wish /= self.theta - 1
        cap = np.full(pooled.shape, np.inf)
        if neutral is not None and np.isfinite(self.max_weight):
            shared = neutral.max(axis=WEIGHTINGS[self.weighting][0], keepdims=True)
            cap[:] = np.log(self.max_weight) + np.log(np.maximum(shared, 1e-300))
        # Capping a weight raises the others of its group, so the capped set only grows.
        capped = np.zeros(pooled.shape, bool)
        while True:
            logs = np.where(
                capped, cap, log_wish + self._log_factor(log_wish, cap, live & ~capped, capped)
            )
            over = live & (logs > cap)
            if not over.any():
                return np.exp(np.where(live, logs, -np.inf)) * active
            capped |= over

    def _log_factor(
        self, log_wish: np.ndarray, cap: np.ndarray, loose: np.ndarray, capped: np.ndarray
    ) -> np.ndarray:
        """log κ: what the loose weights of each group are multiplied by to meet the constraint."""
        group = WEIGHTINGS[self.weighting][1]
        if self.constraint == "product":
            total = np.where(capped, cap, log_wish * loose).sum(axis=group, keepdims=True)
            return -total / np.maximum(loose.sum(axis=group, keepdims=True), 1)
        room = 1 - np.exp(np.where(capped, cap, -np.inf)).sum(axis=group, keepdims=True)
        logs = np.where(loose, log_wish, -1e300)
        top = logs.max(axis=group, keepdims=True)
        log_total = np.log(np.exp(logs - top).sum(axis=group, keepdims=True))
        return np.log(np.maximum(room, 1e-300)) - top - log_total

    def nearest_allowed(self, weights: np.ndarray, neutral: np.ndarray) -> np.ndarray:
        """Positive ``weights`` rescaled to meet the constraint and the cap."""
        active = np.broadcast_to(neutral > 0, weights.shape)
        exponent = self.theta - 1 if self.constraint == "sum" else 1.0
        logs = -exponent * np.log(np.maximum(weights, 1e-300))
        dispersion = np.where(active, np.exp(logs.clip(-690, 690)), 0.0)
        sharing = np.maximum(self.pool(active.astype(float)), 1)
        return self.solve(dispersion / sharing, neutral)
