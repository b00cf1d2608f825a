"""The clusters in their members' own numbers, and what sets each cluster apart."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import WINDOW
from daskwfcm.data.coordinates import labels_at, object_coordinates
from daskwfcm.data.dimensions import VARIABLE
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.method.readings import TRAITS, traits_of
from daskwfcm.reductions.pooling import MEASURES, Pool
from daskwfcm.solver import chance, tuning

PERCENTILES = (5, 25, 50, 75, 95)
STORED = "members"  # This names the stored array, and the entry of the model's account.
_ROUNDING = 1e-6  # A smaller gap than this share of the readings is the rounding of float32.


@dataclass(frozen=True)
class Examples:
    """Objects in memory that stand for all, in the user's units."""

    values: np.ndarray  # (n, P, Q)
    counts: np.ndarray | None  # (n, P)
    weights: np.ndarray  # (n,) the user's, times the number of objects that each stands for
    labels: np.ndarray  # (n,)
    coords: pd.DataFrame  # It may have no columns.
    are_windows: bool

    def take(self, rows: np.ndarray) -> "Examples":
        counts = None if self.counts is None else self.counts[rows]
        parts = (self.values[rows], counts, self.weights[rows], self.labels[rows])
        return Examples(*parts, self.coords.iloc[rows], self.are_windows)


def are_windows(quantiles: Quantiles) -> bool:
    coords = object_coordinates(quantiles.objects).values()
    return any(coord.dtype.kind == "M" or WINDOW in coord.attrs for coord in coords)


def coords_at(quantiles: Quantiles, positions: np.ndarray) -> pd.DataFrame:
    """Some objects' coordinates, without an ``object`` that only repeats another."""
    frame = labels_at(quantiles.objects, positions)
    others = [frame[name] for name in frame if name != "object"]
    is_repeat = "object" in frame and any(frame["object"].equals(other) for other in others)
    return frame.drop(columns="object") if is_repeat else frame


@dataclass(frozen=True)
class Members:
    """Members are the objects that have a cluster's label. Noise is in no figure but its count."""

    # Each is (c + 1, P), with all the clusters together last. docs/formats.md lists the names.
    figures: Mapping[str, np.ndarray]
    objects: list[int]
    shares: list[float]  # These are weighted.
    noise: int = 0
    weighted: bool = False
    # "all" objects gave the figures, or a "sample", or the "prototypes" of a model that has none.
    source: str = "all"
    chance: tuple[float, bool] | None = None  # This is as ``chance_ratio`` gives it.
    follows: tuple[str, float] | None = None  # This is a coordinate, and how purely.
    cycles: Sequence[Sequence[int]] = ()  # Each lists the variables that are parts of one cycle.

    @classmethod
    def of(
        cls,
        pool: Pool,
        examples: Examples,
        quadrature: Quadrature,
        counted: np.ndarray,
        **facts: Any,
    ) -> "Members":
        """``counted`` (P, 2) marks the components that are not constant."""
        clusters, levels = len(pool.objects), quadrature.levels
        fixed = chance.constant_locations(levels, examples.values, examples.counts)
        counted = counted & ~np.outer(fixed, [True, False])
        ratio = chance.chance_ratio(quadrature, examples.values, examples.counts, counted)
        few = examples.take(np.flatnonzero((examples.labels >= 0) & (examples.weights > 0)))
        few = few.take(_some_of_each(few.labels))
        stands_for = pool.weight / np.bincount(few.labels, few.weights, clusters).clip(tuning.TINY)
        few = replace(few, weights=few.weights * stands_for[few.labels])
        figures = pooled_figures(pool)
        lacking = _lacking(few, clusters)
        contrasts = _contrasts(traits_of(levels, few.values, few.counts), few, lacking)
        varies = counted[:, [0, 1, 1, 1]]
        for k, trait in enumerate(TRAITS):
            figures[f"{trait}_contrast"] = np.pad(
                contrasts[..., k] * varies[:, k], [(0, 1), (0, 0)]
            )
            figures[f"{trait}_explained"] *= varies[:, k]
        figures["lacks_readings"] = np.pad(lacking.astype(float), [(0, 1), (0, 0)])
        shares = (pool.weight / (pool.weight.sum() or 1)).tolist()
        objects = [round(count) for count in pool.objects.tolist()]
        return cls(figures, objects, shares, chance=ratio, follows=_followed(few), **facts)

    @classmethod
    def of_prototypes(
        cls, prototypes: xr.DataArray, sizes: np.ndarray, relevance: np.ndarray
    ) -> "Members":
        """For a model that was saved before members were: each prototype stands for its cluster."""
        levels, labels = prototypes["quantile"].values, np.arange(len(sizes))
        pool = Pool.of(levels, prototypes.values, None, sizes, labels, len(sizes))
        examples = Examples(
            prototypes.values, None, sizes, labels, pd.DataFrame(index=labels), False
        )
        counted = ~(relevance < tuning.UNEXPLAINED)
        pool = replace(pool, objects=sizes)
        return cls.of(pool, examples, Quadrature(levels), counted, source="prototypes")

    @property
    def is_chance(self) -> bool:
        return self.chance is not None and self.chance[1]

    def to_stored(self) -> tuple[xr.Variable, dict[str, object]]:
        table = np.stack(list(self.figures.values()), axis=-1)
        facts = vars(self) | {"figures": list(self.figures)}
        return xr.Variable(("member_group", VARIABLE, "member_figure"), table), facts

    @classmethod
    def from_stored(cls, array: xr.DataArray, facts: Mapping[str, Any]) -> "Members":
        figures = dict(zip(facts["figures"], np.moveaxis(array.values, -1, 0), strict=True))
        return cls(**{**facts, "figures": figures})


def pooled_figures(pool: Pool) -> dict[str, np.ndarray]:
    """(c + 1, P) each, and NaN where a cluster has no readings of a variable."""
    whole = pool.together()
    both = Pool(*map(np.concatenate, zip(vars(pool).values(), vars(whole).values(), strict=True)))
    mass = np.where(both.mass > 0, both.mass, np.nan)
    means = dict(zip(MEASURES, np.moveaxis(both.mean + 0 * mass, -1, 0), strict=True))
    figures = {"mean": means["reading"], "std": np.sqrt(both.scatter / mass)[..., -1]}
    percentiles = both.percentiles(np.array(PERCENTILES) / 100) + 0 * mass[..., :1]
    figures |= {f"p{level}": percentiles[..., at] for at, level in enumerate(PERCENTILES)}
    figures |= {name: means[name] for name in (*TRAITS[1:], "count")}
    total = np.where(whole.scatter[0] > 0, whole.scatter[0], np.inf)
    between = (pool.mass * (pool.mean - whole.mean) ** 2).sum(axis=0)
    for k, trait in enumerate(TRAITS):
        figures[f"{trait}_explained"] = np.tile((between / total)[:, k], (len(mass), 1))
    return figures


def _some_of_each(labels: np.ndarray) -> np.ndarray:
    """Rows of at most an equal number from each cluster."""
    order = np.random.default_rng(0).permutation(len(labels))
    rank = pd.Series(order).groupby(labels[order]).cumcount().to_numpy()
    return np.sort(order[rank <= tuning.OBJECTS_FOR_TRAITS // (labels.max(initial=0) + 1)])


def _lacking(few: Examples, clusters: int) -> np.ndarray:
    """(c, P) whether most of a cluster's windows lack readings, while most others do not."""
    lacking = np.zeros((clusters, few.values.shape[1]), bool)
    if few.counts is None or not few.are_windows:
        return lacking
    for p, counts in enumerate(few.counts.T):
        weights = few.weights * (counts > 0)
        if weights.any():
            full = np.quantile(counts, 0.75, weights=weights, method="inverted_cdf")
            every = np.bincount(few.labels, weights, clusters)
            short = np.bincount(
                few.labels, weights * (counts < tuning.FULL_WINDOW * full), clusters
            )
            is_rare_elsewhere = short.sum() - short < 0.5 * (every.sum() - every)
            lacking[:, p] = (short > 0.75 * every) & is_rare_elsewhere
    return lacking


def _contrasts(traits: np.ndarray, few: Examples, lacking: np.ndarray) -> np.ndarray:
    """(c, P, 4) how much likelier a member is to exceed another object than to fall short of it.

    Ranks need no scale, and no outlier moves them. What may be chance or rounding counts as 0, and
    clusters that lack readings are compared with nothing.
    """
    clusters = len(lacking)
    contrasts = np.zeros((clusters, *traits.shape[1:]))
    for p in range(traits.shape[1]):
        rows = ~np.isnan(traits[:, p, 0]) & ~lacking[few.labels, p]
        labels, weights, own = few.labels[rows], few.weights[rows], traits[rows, p]
        ours, mass = np.bincount(labels, None, clusters), np.bincount(labels, weights, clusters)
        theirs, pairs = len(labels) - ours, mass * (mass.sum() - mass)
        if np.count_nonzero(ours) < 2:
            continue
        error = np.sqrt((len(labels) + 1) / (3 * (ours * theirs).clip(1)))
        rounding = _ROUNDING * np.median(np.abs(own[:, 0]) + own[:, 1])
        for k, values in enumerate(own.T):
            codes = np.unique(values, return_inverse=True)[1]
            tied = np.bincount(codes, weights)
            lead = (2 * np.cumsum(tied) - tied - tied.sum())[codes]
            contrast = np.bincount(labels, weights * lead, clusters) / pairs.clip(tuning.TINY)
            sums = np.bincount(labels, values, clusters)
            means = sums / ours.clip(1)
            gaps = np.abs(means - (sums.sum() - sums) / theirs.clip(1))
            within = np.sqrt(np.mean((values - means[labels]) ** 2))
            is_real = np.abs(contrast) > tuning.REAL_CONTRAST * error
            is_real |= gaps > tuning.REAL_CONTRAST * within
            contrasts[:, p, k] = contrast * (is_real & (gaps > rounding))
    return contrasts


def _followed(few: Examples) -> tuple[str, float] | None:
    """The finest coordinate that each cluster has nearly one value of, and the share that has."""
    found: dict[Hashable, tuple[int, float]] = {}
    clusters = len(np.unique(few.labels))
    for name, column in few.coords.items():
        codes, values = pd.factorize(column.mask(column.astype(object) == ""))
        known = codes >= 0
        is_telling = known.sum() >= max(tuning.LEAST_FOR_VERDICT * clusters, len(known) / 2)
        if is_telling and 1 < len(values) <= 4 * clusters:
            table = np.zeros((few.labels.max() + 1, len(values)))
            np.add.at(table, (few.labels[known], codes[known]), few.weights[known])
            purity, commonest = table.max(axis=1).sum(), table.sum(axis=0).max()
            if purity - commonest >= tuning.FOLLOWING * (table.sum() - commonest):
                found[name] = (len(values), float(purity / table.sum()))
    best = max(found, key=found.__getitem__, default=None)
    return None if best is None else (str(best), found[best][1])
