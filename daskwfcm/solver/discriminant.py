"""Learn classes from a few labelled points and many unlabelled ones.

Each class has a centre, and all share one covariance, as in linear discriminant analysis. The
centres start at the labelled means. Each round then assigns the unlabelled points and learns from
all, while the labelled ones keep their classes. Points are (n, P, A), with NaN for a missing cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from daskwfcm.reductions.embedding import flat, has_data
from daskwfcm.solver import tuning

UNLABELLED = -1


@dataclass(frozen=True)
class ClassSums:
    """Sums over the members of each class, around its ``origin``. Those of one origin add up."""

    origin: np.ndarray  # (c, P, A)
    count: int
    mass: np.ndarray  # (c,)
    cell_mass: np.ndarray  # (c, P)
    first: np.ndarray  # (c, P · A)
    products: np.ndarray  # (P · A, P · A), over all classes

    @classmethod
    def of(
        cls, points: np.ndarray, labels: np.ndarray, weights: np.ndarray, origin: np.ndarray
    ) -> "ClassSums":
        rows = (labels != UNLABELLED) & (weights > 0) & has_data(points)
        points, labels, weights = points[rows], labels[rows], weights[rows]
        members = (labels == np.arange(len(origin))[:, None]) * weights
        gaps = flat(points - origin[labels])
        scaled = gaps * np.sqrt(weights)[:, None]
        cell_mass = members @ ~np.isnan(points[..., 0])
        return cls(
            origin, len(points), members.sum(axis=1), cell_mass, members @ gaps, scaled.T @ scaled
        )

    def __add__(self, other: "ClassSums") -> "ClassSums":
        summed = ("count", "mass", "cell_mass", "first", "products")
        return replace(self, **{n: getattr(self, n) + getattr(other, n) for n in summed})

    def centres(self) -> np.ndarray:
        mass = np.maximum(self.cell_mass, tuning.TINY)[..., None]
        return np.asarray(self.origin + self.first.reshape(self.origin.shape) / mass)

    def within(self) -> np.ndarray:
        """The pooled covariance. A variable gains no precision by being absent."""
        offsets = self.first / np.sqrt(np.maximum(self.mass, tuning.TINY))[:, None]
        present = np.repeat(self.cell_mass.sum(axis=0), self.origin.shape[2])
        roots = np.sqrt(np.where(present > 0, present, np.inf))
        return np.asarray((self.products - offsets.T @ offsets) / np.outer(roots, roots))


@dataclass(frozen=True)
class Discriminant:
    centres: np.ndarray  # (c, P, A)
    covariance: np.ndarray  # (P · A, P · A)

    @cached_property
    def _precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(n, c) Mahalanobis squares over the cells present, less each object's smallest."""
        x, centres, precision = flat(points), flat(self.centres), self._precision
        pulls = centres @ precision
        distances = (pulls * centres).sum(axis=1) - 2 * x @ pulls.T
        missing = np.isnan(points[..., 0])
        gappy = np.flatnonzero(missing.any(axis=1) & has_data(points))
        patterns = pd.Series(gappy).groupby([row.tobytes() for row in missing[gappy]]).indices
        for own in patterns.values():
            # Leaving out some coordinates takes off the part that their best values would gain.
            rows = gappy[own]
            absent = np.repeat(missing[rows[0]], points.shape[2])
            inverse = np.linalg.inv(precision[np.ix_(absent, absent)])
            theirs, ours = pulls[:, absent], x[rows] @ precision[:, absent]
            distances[rows] -= ((theirs @ inverse) * theirs).sum(axis=1)
            distances[rows] += 2 * ours @ inverse @ theirs.T
        distances[~has_data(points)] = np.nan
        return np.asarray(distances - distances.min(axis=1, keepdims=True))

    def labels(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The known class of each point, or else the nearest."""
        nearest = np.where(has_data(points), self.distances(points).argmin(axis=1), UNLABELLED)
        return np.where(known == UNLABELLED, nearest, known)

    @classmethod
    def of(cls, labelled: ClassSums, everyone: ClassSums) -> "Discriminant":
        classes, variables, width = labelled.origin.shape
        trust = labelled.count / (labelled.count + tuning.LABELS_FOR_HALF * classes)
        share = np.where(labelled.cell_mass > 0, trust, 0.0)[..., None]
        within = everyone.within()
        if labelled.count > classes:
            unbiased = labelled.within() * labelled.count / (labelled.count - classes)
            within += tuning.LABELS_IN_COVARIANCE * (unbiased - within)
        dispersions = np.diag(within).reshape(variables, width).sum(axis=1)
        own = np.diag(np.repeat(np.maximum(dispersions, tuning.LEAST_CLASS_DISPERSION), width))
        return cls(
            (1 - share) * everyone.centres() + share * labelled.centres(),
            within + tuning.SHRINKAGE * (own - within),
        )


@dataclass(frozen=True)
class Examples:
    """Points in memory that stand for all: a sample, and labelled ones of each class."""

    points: np.ndarray
    known: np.ndarray  # (n,) classes, or UNLABELLED
    own_weights: np.ndarray  # (n,) the user's
    weights: np.ndarray  # (n,) those, times the number of objects that each stands for
    groups: np.ndarray  # (n,) Objects that share a number are held out together.


def learn(examples: Examples, classes: int) -> Discriminant:
    points, known = examples.points, examples.known
    origin = np.zeros((classes, *points.shape[1:]))
    anchors = ClassSums.of(points, known, examples.own_weights, origin).centres()
    labelled = ClassSums.of(points, known, examples.own_weights, anchors)
    rule, labels = Discriminant(anchors, np.eye(anchors[0].size)), None
    for _ in range(tuning.LABELLING_ROUNDS):
        before, labels = labels, rule.labels(points, known)
        if before is not None and (before == labels).all():
            break
        everyone = ClassSums.of(points, labels, examples.weights, rule.centres)
        rule = Discriminant.of(labelled, everyone)
    return rule


def held_out(examples: Examples, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances (m, c) of labelled points by rules that never saw their labels, and those labels.

    A label that is the last of its class in a fold cannot be held out, and is not among them.
    """
    known, rows = examples.known, np.flatnonzero(examples.known != UNLABELLED)
    by_class = rows[np.argsort(known[rows], kind="stable")]
    folds = np.full(len(known), -1)
    folds[by_class] = pd.factorize(examples.groups[by_class])[0] % tuning.FOLDS
    distances, truth = [np.empty((0, classes))], [np.empty(0, int)]
    for fold in range(tuning.FOLDS):
        hidden = (folds == fold) & np.isin(known, known[folds != fold])
        if hidden.any():
            rule = learn(replace(examples, known=np.where(hidden, UNLABELLED, known)), classes)
            distances.append(rule.distances(examples.points[hidden]))
            truth.append(known[hidden])
    return np.concatenate(distances), np.concatenate(truth)


def probabilities(distances: np.ndarray, temperature: float) -> np.ndarray:
    odds = np.exp(-distances / (2 * temperature))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def temperature_of(distances: np.ndarray, truth: np.ndarray, usual_margin: float) -> float:
    """What to divide distances by, for probabilities that the held-out labels bear out.

    As in Platt's scaling, m right answers are taken to show a chance of (m + 1) / (m + 2), and no
    certainty. Without any, the usual object's class is e times as likely as the next.
    """
    if not len(truth):
        return max(1.0, usual_margin / 2)
    classes, doubt = distances.shape[1], 1 / (len(truth) + 2)
    targets = np.where(np.eye(classes, dtype=bool)[truth], 1 - doubt, doubt / (classes - 1))
    tried = np.geomspace(1, max(distances.max(), 1), 64)
    fits = [(targets * np.log(probabilities(distances, t) + tuning.TINY)).sum() for t in tried]
    return float(tried[np.argmax(fits)])
