"""The objective for one data set, and the paper's step that lowers it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskwfcm.kernel.fused import Kernel
from daskwfcm.kernel.sums import Sums
from daskwfcm.method.distances import component_squares, per_feature
from daskwfcm.method.objective import objective
from daskwfcm.method.prototypes import explained_shares
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.method.weights import WeightRule
from daskwfcm.solver.tuning import EMPTY_MASS, LEAST_DISPERSION, TINY, VANISHED


@dataclass(frozen=True)
class Solution:
    """Prototypes and weights, from which memberships follow."""

    centers: np.ndarray  # (c, P, Q + 1)
    weights: np.ndarray  # (c, P, 2)

    @classmethod
    def of(cls, centers: np.ndarray, weights: np.ndarray) -> "Solution":
        """``weights`` may be one row for all clusters."""
        return cls(centers, np.broadcast_to(weights, (*centers.shape[:2], 2)).copy())

    def minus(self, other: "Solution") -> tuple[np.ndarray, np.ndarray]:
        """The change from ``other`` to this, in centers and in the logarithms of the weights."""
        logs = np.log(np.maximum([self.weights, other.weights], TINY))
        return self.centers - other.centers, logs[0] - logs[1]


@dataclass(frozen=True)
class ScoredSolution:
    """A solution, with its sums and its objective on some data."""

    solution: Solution
    sums: Sums
    objective: float


def variance_beyond_rounding(moments: Sums, rounding: np.ndarray) -> np.ndarray:
    """(P, 2) the variance of one group's components; 0 where it is only the input's rounding."""
    variance = moments.variance()[0]
    magnitude = (component_squares(moments.means()[0]) + variance).sum(axis=-1, keepdims=True)
    return np.where(variance > rounding**2 * magnitude, variance, 0.0)


@dataclass(frozen=True)
class Problem:
    """All that defines the objective, apart from the objects themselves."""

    quadrature: Quadrature
    n_clusters: int
    m: float
    rule: WeightRule
    barycenter: np.ndarray  # (P, Q + 1) of all objects, embedded
    variance: np.ndarray  # (P, 2) of all objects; 0 for a component that is left out
    scale: np.ndarray  # (P,) what each variable is divided by
    partial: bool = False  # some objects take part with only some of their variables
    float32_products: bool = False  # as for ``Kernel``
    noise: float = np.inf  # the squared distance of the noise cluster

    @cached_property
    def neutral_weights(self) -> np.ndarray:
        """(1, P, 2) the weights that the total dispersion alone would give."""
        return self.rule.solve((self.variance / self.scale[:, None] ** 2)[None])

    def equal_weights(self) -> np.ndarray:
        ones = (self.variance > 0).astype(float)[None]
        return ones if self.rule.constraint == "product" else self.rule.nearest_allowed(ones, ones)

    @property
    def monotone(self) -> bool:
        """Whether each step is an exact minimiser, so that the objective never rises."""
        return not (self.partial and self.rule.adaptive)

    def metric(self, weights: np.ndarray) -> np.ndarray:
        return weights**self.rule.power / self.scale[:, None] ** 2

    def kernel(self, solution: Solution) -> Kernel:
        return Kernel(
            self.quadrature,
            solution.centers,
            self.metric(solution.weights),
            self.m,
            self.noise,
            self.partial,
            self.float32_products,
        )

    def score(self, solution: Solution, sums: Sums) -> ScoredSolution:
        """``sums`` must be taken around the solution's own centers."""
        value = objective(self.metric(solution.weights), sums.second, sums.noise, self.noise)
        return ScoredSolution(solution, sums, value)

    def step(self, sums: Sums) -> Solution:
        """New prototypes, then the weights for them, at the memberships behind ``sums``.

        The sums of several runs may be stacked along a first axis.
        """
        centers = np.where(self.empty(sums)[..., None, None], sums.origin, sums.means())
        return Solution(centers, self.learn_weights(sums))

    def empty(self, sums: Sums) -> np.ndarray:
        """(c,) the clusters that hold nothing."""
        return np.asarray(sums.mass <= EMPTY_MASS * sums.mass.max(axis=-1, keepdims=True))

    def learn_weights(self, sums: Sums) -> np.ndarray:
        # A dispersion is the variance of the cells that are present times the cluster's whole
        # mass, so that a variable gains no weight by being absent.
        known = (sums.cell_mass > 0)[..., None] & ~self.empty(sums)[..., None, None]
        variance = np.where(known, sums.variance(), self.variance)
        variance = np.maximum(variance, LEAST_DISPERSION * self.variance) * (self.variance > 0)
        # An empty cluster keeps a trace of mass, so that it still has weights.
        heaviest = np.maximum(sums.mass.max(axis=-1, keepdims=True), TINY)
        mass = np.maximum(sums.mass / heaviest, 1e-40)[..., None, None]
        return self.rule.solve(mass * variance / self.scale[:, None] ** 2, self.neutral_weights)

    def degenerate(self, sums: Sums) -> np.ndarray:
        """(c, P, 2) where the next step's weight is capped, or its dispersion has vanished."""
        if not self.rule.adaptive:
            return np.zeros(sums.second.shape, bool)
        active, neutral = self.variance > 0, self.neutral_weights
        cap = np.where(neutral > 0, np.maximum(neutral, TINY) * self.rule.max_weight, 1)
        capped = self.learn_weights(sums) >= cap * (1 - 1e-9)
        total = self.rule.pool(sums.cell_mass[..., None] * self.variance)
        vanished = (self.rule.pool(sums.scatter() * active) < VANISHED * total) & active
        # Where all of a cluster's dispersions vanish, as around duplicates, none is favoured.
        vanished &= ~(vanished | ~active).all(axis=(1, 2), keepdims=True)
        return np.asarray((capped | vanished) & active)

    def relevance(self, sums: Sums) -> np.ndarray:
        """(P, 2) the share of each component's dispersion that lies between the clusters."""
        shares = explained_shares(sums.means(), sums.cell_mass, np.maximum(sums.scatter(), 0))
        return shares * (self.variance > 0)

    def mean_distance(self, scored: ScoredSolution) -> float:
        """The mean squared distance inside clusters."""
        within = objective(self.metric(scored.solution.weights), scored.sums.second)
        return within / max(scored.sums.mass.sum(), TINY)

    def rounding(self, scored: ScoredSolution) -> float:
        """A change of the objective that is only rounding, even where the objective is 0."""
        per_cluster = (self.metric(scored.solution.weights) * self.variance).sum(axis=(1, 2))
        return float(LEAST_DISPERSION * per_cluster @ np.abs(scored.sums.mass))

    def stiffness(self, at: ScoredSolution) -> tuple[np.ndarray, np.ndarray]:
        """What the square of each number from ``Solution.minus`` costs, with frozen memberships."""
        metric, sums = self.metric(at.solution.weights), at.sums
        of_centers = per_feature(metric, sums.first.shape[-1]) * sums.cell_mass[..., None]
        return np.abs(of_centers), np.abs(metric * sums.second) * self.rule.power**2 / 2

    def squared_length(self, at: ScoredSolution, change: tuple[np.ndarray, np.ndarray]) -> float:
        """How far a ``change`` from ``Solution.minus`` goes, in units of the objective."""
        pairs = zip(self.stiffness(at), change, strict=True)
        return float(sum((stiffness * part**2).sum() for stiffness, part in pairs))

    def gain(self, before: ScoredSolution, after: ScoredSolution) -> float:
        """How much a step won or, where the objective may rise, how far it went."""
        if self.monotone:
            return abs(before.objective - after.objective)
        return self.squared_length(after, after.solution.minus(before.solution))
