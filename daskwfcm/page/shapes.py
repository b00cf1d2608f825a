"""The geometry of the page's own small drawings. Places run from 0 to 100 along an axis."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskwfcm.display.style import number, unit_texts, variable_labels, with_units
from daskwfcm.fit.members import PERCENTILES
from daskwfcm.fit.model import FittedModel
from daskwfcm.ingest.families import cycle_groups, kin_of
from daskwfcm.method.readings import TRAITS
from daskwfcm.reductions.pooling import SKETCH, Pool

_SKEWED = (
    5  # An axis is stretched if the upper half of the readings reaches this many times as far.
)
_POINT_MASS = 0.1  # One value that holds this share of the readings is drawn apart.
_BINS = 40


@dataclass(frozen=True)
class Axis:
    """It is linear, or for skewed amounts linear near 0 and logarithmic beyond ``knee``."""

    low: float
    high: float
    knee: float | None = None

    @classmethod
    def of(cls, rows: np.ndarray) -> "Axis":
        """``rows`` has ascending values for each cluster, and last for all together."""
        rows = rows[np.isfinite(rows).all(axis=1)]
        if not len(rows):
            return cls(0, 1)
        ends = np.quantile(rows, [0.02, 0.98] if rows.shape[1] > 9 else [0, 1], axis=1)
        low, middle, high = float(ends.min()), np.median(rows[-1]), float(ends.max())
        if high <= low:
            return cls(low - (abs(low) or 1), low + (abs(low) or 1))
        positive = rows[rows > high / 1e4]
        if low >= 0 and high - middle > _SKEWED * (middle - low) and len(positive):
            knee = float(np.quantile(positive, 0.15))
            return cls(low, high, knee if high > 10 * knee else None)
        return cls(low, high)

    def places(self, values: Any) -> np.ndarray:
        low, high, at = (
            np.asarray(x, float) if self.knee is None else np.arcsinh(np.asarray(x) / self.knee)
            for x in (self.low, self.high, values)
        )
        return np.asarray(3 + 94 * (at - low) / (high - low))

    def shown(self, values: Any) -> list[float]:
        return list(self.places(values).clip(0, 100).round(1).tolist())

    @property
    def ticks(self) -> list[tuple[float, str]]:
        if self.knee is None:
            power = 10 ** np.floor(np.log10((self.high - self.low) / 5))
            step = next(
                power * k for k in (1, 2, 5, 10) if (self.high - self.low) / (power * k) <= 5.5
            )
            values = step * np.arange(np.ceil(self.low / step), self.high / step + 1e-9)
        else:
            powers = range(int(np.log10(self.knee)) - 1, int(np.log10(self.high)) + 2)
            factors = (1,) if self.high > 300 * self.knee else (1, 3)
            values = np.array(
                [0, *(k * 10.0**power for power, k in itertools.product(powers, factors))]
            )
        ticks: list[tuple[float, str]] = []
        for place, value in zip(self.places(values).tolist(), values.tolist(), strict=True):
            if 0 <= place <= 100 and (not ticks or place - ticks[-1][0] > 11):
                ticks.append((round(place, 1), f"{value + 0:,.7g}"))
        return ticks


@dataclass(frozen=True)
class Ridge:
    """One cluster's readings of one variable."""

    outline: str  # This is a path from y = 20 up to y = 0.
    masses: list[tuple[float, float, str]]  # Each is a place, a share and a text.
    box: list[float]  # These are the places of the percentiles.


def _ridge(axis: Axis, sketch: np.ndarray | None, percentiles: np.ndarray) -> Ridge | None:
    if not np.isfinite(percentiles).all():
        return None
    if sketch is None:
        return Ridge("", [], axis.shown(percentiles))
    places = axis.places(sketch)
    codes, counts = np.unique(places.round(3), return_inverse=True, return_counts=True)[1:]
    shares = counts / len(SKETCH)
    # Whole numbers all have a mass of their own. Only those that stand out are drawn apart.
    is_mass = (shares >= _POINT_MASS) & ((shares >= 2.5 * np.median(shares)) | (len(shares) <= 6))
    masses = [
        (
            axis.shown(sketch[codes == at][:1])[0],
            float(shares[at]),
            f"{shares[at]:.0%} at {number(sketch[codes == at][0])}",
        )
        for at in np.flatnonzero(is_mass)
    ]
    rest, x = places[~is_mass[codes]], np.linspace(0, 100, _BINS + 1)
    if not len(rest):
        return Ridge("", masses, axis.shown(percentiles))
    gaps = np.diff(np.unique(rest.round(3)))
    width = max(1.6, rest.std() / 6, float(np.median(gaps)) if len(gaps) else 0)
    heights = np.exp(-(((x[:, None] - rest) / width) ** 2) / 2).sum(axis=1)
    heights *= 19 * (len(rest) / len(SKETCH)) ** 0.5 / max(heights.max(), 1e-9)
    start, end = np.clip([rest.min(), rest.max()], 0, 100)
    inside = np.r_[start, x[(x > start) & (x < end)], end]
    corners = "".join(
        f"L{a:.4g} {20 - b:.3g}"
        for a, b in zip(inside.round(1), np.interp(inside, x, heights).round(1), strict=True)
    )
    return Ridge(f"M{start:.1f} 20{corners}V20z", masses, axis.shown(percentiles))


@dataclass(frozen=True)
class Panel:
    """One variable with a ridge for each cluster, or one cycle with a line. The last is for all."""

    label: str
    axis: Axis
    ridges: list[Ridge | None]
    lines: list[str]
    parts: list[tuple[float, str]]


class Shapes:
    """Makes the panels of a model, from the pooled readings if there are any."""

    def __init__(self, model: FittedModel, pool: Pool | None) -> None:
        self._fitted, figures = model, model.members.figures
        self._percentiles = np.stack([figures[f"p{level}"] for level in PERCENTILES], axis=-1)
        self._sketches = None
        if pool is not None:
            sketches = np.concatenate([pool.sketch, pool.together().sketch])
            self._sketches = sketches + 0 * figures["mean"][..., None]
        self._labels, self._kin = variable_labels(model.prototypes), kin_of(model.prototypes)
        groups = cycle_groups(self._kin, list(range(len(self._labels))))
        self._groups = {p: tuple(group) for group in groups for p in group}
        self._panels: dict[tuple[int, ...], Panel] = {}
        explained = np.max([figures[f"{trait}_explained"][-1] for trait in TRAITS], axis=0)
        self.telling: list[int] = np.argsort(-explained, kind="stable").tolist()

    def axis(self, p: int) -> Axis:
        return Axis.of((self._percentiles if self._sketches is None else self._sketches)[:, p])

    def panels(self, variables: list[int], most: int) -> list[Panel]:
        groups = list(dict.fromkeys(self._groups[p] for p in variables))[:most]
        for group in set(groups) - set(self._panels):
            self._panels[group] = (
                self._cycle(list(group)) if len(group) > 1 else self._single(*group)
            )
        return [self._panels[group] for group in groups]

    @property
    def count(self) -> int:
        return len(set(self._groups.values()))

    def _single(self, p: int) -> Panel:
        axis = self.axis(p)
        ridges = [
            _ridge(axis, None if self._sketches is None else self._sketches[i, p], percentiles)
            for i, percentiles in enumerate(self._percentiles[:, p])
        ]
        return Panel(self._labels[p], axis, ridges, [], [])

    def _cycle(self, parts: list[int]) -> Panel:
        means, x = self._fitted.members.figures["mean"][:, parts], np.linspace(3, 97, len(parts))
        known = means[np.isfinite(means)]
        axis = (
            Axis(*known[[known.argmin(), known.argmax()]])
            if len(np.unique(known)) > 1
            else Axis(0, 1)
        )
        lines = [
            " ".join(
                f"{a:.1f},{100 - b:.1f}" for a, b in zip(x, row, strict=True) if np.isfinite(b)
            )
            for row in axis.places(means)
        ]
        names = [
            (round(a, 1), str(self._kin[p].part)[:8])
            for a, p in zip(x.tolist(), parts, strict=True)
        ]
        label = with_units(
            self._kin[parts[0]].family, None, unit_texts(self._fitted.prototypes)[parts[0]]
        )
        return Panel(label, axis, [], lines, names[:: -(-len(names) // 6)])
