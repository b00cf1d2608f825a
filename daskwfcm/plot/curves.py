"""Prototypes, drawn as the distributions that they are."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from daskwfcm.data.coordinates import grid_keys, labels_at
from daskwfcm.data.dimensions import OBJECT, QUANTILE, VARIABLE, Data
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.display.style import (
    cluster_color,
    cluster_title,
    number,
    unit_texts,
    variable_labels,
    with_units,
)
from daskwfcm.display.words import segmentation_note
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.ingest.families import cycle_groups, kin_of
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.method.readings import interpolation
from daskwfcm.plot.canvas import Names, Panels, chosen, legend, literal, panels, swatches
from daskwfcm.reductions import tallies

KINDS = ("density", "cdf", "quantile")
MEMBERS = 1000  # of each cluster, that a band is made from
_SPIKE = 400  # times the density of an even spread over the panel: beyond it lies a point mass
_MOST_CURVES = 30


@dataclass(frozen=True)
class Curves:
    """A few distributions to draw: a model's prototypes, or some objects."""

    array: xr.DataArray  # (curve, variable, quantile)
    names: list[str]
    note: str = ""

    @classmethod
    def of(cls, given: WassersteinFCM | FittedModel | Data) -> "Curves":
        if not isinstance(given, xr.DataArray | xr.Dataset):
            model = given if isinstance(given, FittedModel) else fitted_model(given)
            names = list(map(cluster_title, range(len(model.names)), model.names))
            return cls(model.prototypes, names, segmentation_note(model))
        quantiles = Quantiles.of(given)
        if not 0 < len(quantiles) <= _MOST_CURVES:
            raise InputError(
                f"The data has {len(quantiles):,} objects, and 1 to {_MOST_CURVES} can be drawn. "
                "Select some, or draw their daskwfcm.barycenter."
            )
        coords = {**quantiles.variable_coords, QUANTILE: quantiles.levels}
        array = xr.DataArray(
            np.asarray(quantiles.values, float), coords, (OBJECT, VARIABLE, QUANTILE)
        )
        return cls(array, _object_names(quantiles))

    @property
    def levels(self) -> np.ndarray:
        return self.array[QUANTILE].values

    @property
    def variables(self) -> list[Hashable]:
        return list(self.array[VARIABLE].values.tolist())


def _object_names(quantiles: Quantiles) -> list[str]:
    source = quantiles.source
    if len(quantiles.object_dims) == 1 and quantiles.object_dims[0] in source.coords:
        dim = quantiles.object_dims[0]
        prefix = "" if dim == OBJECT else f"{dim} "
        return [f"{prefix}{name}" for name in source[dim].values.tolist()]
    along = {name: c for name, c in source.coords.items() if not {VARIABLE, QUANTILE} & set(c.dims)}
    rows = labels_at(
        quantiles.objects, np.arange(len(quantiles)), grid_keys(along) or list(along)[:2]
    )
    texts = [", ".join(row) for row in rows.astype(str).to_numpy()]
    return [text or f"object {at}" for at, text in enumerate(texts)]


def sample_members(model: FittedModel, q: Data) -> list[np.ndarray]:
    """(n, P, Q) for each cluster: its members, or a uniform sample of them. Two reads."""
    prediction = Prediction.of(model, q)
    blocks, job = (
        Blocks.of(prediction.quantiles.values),
        tallies.MemberDraw(prediction.rule, MEMBERS),
    )
    with Progress(model.progress) as progress:
        drawn = blocks.reduce(tallies.draw_block, tallies.merge_draws, job, progress, "Sampling")
        labels, positions = drawn[np.argsort(drawn[:, 1])].T
        rows = blocks.reduce(
            tallies.pick_block, tallies.merge_picks, positions, progress, "Fetching"
        )
    return [rows[labels == i].astype(np.float64) for i in range(model.n_clusters)]


def _middle(values: np.ndarray, share: float) -> np.ndarray:
    return np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)


def _cumulative(
    ax: Axes,
    kind: str,
    levels: np.ndarray,
    curve: np.ndarray,
    band: np.ndarray | None,
    style: dict[str, Any],
) -> None:
    """The quantile function or its mirror image, flat beyond the outer levels."""
    shares, values = np.r_[0, levels, 1], np.pad(curve, 1, "edge")
    line = (shares, values) if kind == "quantile" else (values, shares)
    ax.plot(*line, color=style["color"], label=style["label"])
    if band is not None:
        fill = ax.fill_between if kind == "quantile" else ax.fill_betweenx
        low, high = (np.pad(side, 1, "edge") for side in band)
        fill(shares, low, high, color=style["color"], alpha=style["alpha"], linewidth=0)


def _spikes(levels: np.ndarray, curve: np.ndarray, span: float) -> np.ndarray:
    """(Q − 1,) whether the mass between two levels is too narrow to be drawn as a density."""
    return np.diff(curve) * _SPIKE <= np.diff(levels) * span


def _point_masses(levels: np.ndarray, curve: np.ndarray, span: float) -> list[tuple[float, float]]:
    """The place and the share of each run of spikes. One at an end takes in the flat tail."""
    if len(levels) == 1:
        return [(curve[0], 1.0)]
    shares = np.r_[0, levels[1:-1], 1]
    turns = np.flatnonzero(np.diff(np.r_[False, _spikes(levels, curve, span), False]))
    return [(np.median(curve[a : b + 1]), shares[b] - shares[a]) for a, b in turns.reshape(-1, 2)]


def _outline(curve: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join heights at midpoints, keep their slope out to the outer quantiles, and end at 0."""
    places = np.r_[curve[0], (curve[:-1] + curve[1:]) / 2, curve[-1]]
    heights = np.pad(heights, 1, "edge")
    for end, near, far in ((0, 1, 2), (-1, -2, -3)):
        if np.isfinite(heights[[near, far]]).all() and places[near] != places[far]:
            reach = (places[end] - places[near]) / (places[near] - places[far])
            step = reach * (heights[near] - heights[far])
            heights[end] += np.clip(step, -heights[near], heights[near])
    return np.pad(places, 1, "edge"), np.pad(heights, 1)


def _relative_masses(levels: np.ndarray, curve: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(n, Q − 1) each member's mass around each step of ``curve``, over that of ``curve``.

    A few steps are taken together, as a member with few readings has none in most single ones.
    """
    steps, reach = np.arange(len(levels) - 1), len(levels) // 16
    first, last = (steps - reach).clip(0), (steps + 1 + reach).clip(0, len(steps))
    below = np.array([np.interp(curve, row, levels) for row in (curve, *members)])
    masses = below[:, last] - below[:, first]
    return masses[1:] / np.where(masses[0] > 0, masses[0], np.inf)


def _density(
    ax: Axes,
    levels: np.ndarray,
    curve: np.ndarray,
    span: float,
    members: np.ndarray | None,
    share: float,
    style: dict[str, Any],
) -> None:
    widths = np.where(_spikes(levels, curve, span), np.nan, np.diff(curve))
    if len(widths):
        places, heights = _outline(curve, np.diff(levels) / widths)
        ax.plot(places, heights, color=style["color"], label=style["label"])
    for place, mass in _point_masses(levels, curve, span):
        stem: dict[str, Any] = {"marker": "o", "markersize": 5, "markevery": [1], "clip_on": False}
        ax.axvline(place, 0, min(mass, 1), color=style["color"], gid="point mass", zorder=3, **stem)
    if members is None:
        return
    # As the distance does, split the spread into shape and location. Members that lie far
    # apart would otherwise have no density in common, and the band would vanish.
    mean = Quadrature(levels).shares
    means = members @ mean
    if len(widths):
        moved = members + (curve @ mean - means)[:, None]
        ratios = _middle(_relative_masses(levels, curve, moved), share)
        low, high = (heights * np.pad(side, 2, "edge") for side in ratios)
        ax.fill_between(places, low, high, color=style["color"], alpha=style["alpha"], linewidth=0)
    ax.plot(
        _middle(means, share),
        [style["shelf"]] * 2,
        color=style["color"],
        linewidth=2.5,
        transform=ax.get_xaxis_transform(),
        gid="means",
    )


def _frame_density(ax: Axes, levels: np.ndarray, curves: np.ndarray, shelves: int) -> bool:
    """Set the vertical scale, and say how heavy the point masses are, if there are any."""
    span = float(np.ptp(curves))
    masses = [pair for curve in curves for pair in _point_masses(levels, curve, span)]
    drawn = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() is None]
    peaks = [height for height in map(np.nanmax, drawn) if height > 0]
    peak = max(peaks, default=0.0)
    # One tall peak must not flatten the other clusters.
    top = 1.2 * min(peak, 10 / span if masses else 3 * np.median(peaks)) if peak else 1.0
    room = _shelf(shelves, shelves) if shelves else 0.0
    ax.set_ylim(-top * room / (1 - room), top)
    ticks = np.asarray(MaxNLocator(4).tick_values(0, top))
    ax.set_yticks(ticks[ticks <= top] if peak else [])
    if shelves:
        ax.axhline(0, color="0.8", linewidth=0.6, zorder=0, gid="floor")
    for line in ax.lines:
        if line.get_gid() == "point mass":
            line.set_ydata(room + (1 - room) * np.asarray(line.get_ydata()))
    remark = f"cut off; the peak is {number(peak, 2)}" if peak > top else ""
    if masses:
        shares = dict.fromkeys(f"{f(mass for _, mass in masses):.0%}" for f in (min, max))
        remark = f"● {' to '.join(shares)} at one value" + ("; cut off" if remark else "")
    ax.set_title(remark, fontsize="small", loc="right", color="0.35")
    return bool(masses)


def _shelf(cluster: int, clusters: int) -> float:
    """The height, as a share of the panel, of a cluster's bar under the densities."""
    return (cluster + 1) * min(0.028, 0.3 / (clusters + 1))


def _profile(panel: Axes, curves: Curves, parts: list[int]) -> None:
    """The median and the quartiles of each curve, across the parts of a cycle."""
    kin, places = kin_of(curves.array), np.arange(len(parts))
    marks = curves.array.values[:, parts] @ interpolation(
        np.array([0.25, 0.5, 0.75]), curves.levels
    )
    for i, (low, median, high) in enumerate(marks.swapaxes(1, 2)):
        panel.plot(places, median, color=cluster_color(i), label=curves.names[i])
        shade = min(0.2, 0.7 / len(marks))
        panel.fill_between(places, low, high, color=cluster_color(i), alpha=shade, linewidth=0)
    ticks = places[:: -(-len(parts) // 8)]
    panel.set_xticks(ticks, [literal(kin[parts[at]].part, 8) for at in ticks])
    label = with_units(kin[parts[0]].family, None, unit_texts(curves.array)[parts[0]])
    panel.set(xlim=(0, len(parts) - 1), ylabel=literal(label, 32))


def draw_prototypes(
    curves: Curves,
    members: list[np.ndarray] | None,
    kind: str,
    groups: list[list[int]],
    band: float,
    ax: Panels,
) -> np.ndarray:
    """Returns the Axes of each group of variables."""
    levels, values = curves.levels, curves.array.values
    labels, clusters = variable_labels(curves.array), len(values)
    axes = panels(ax, len(groups), (3.1, 2.4) if len(groups) > 2 else (4.6, 3.1), "variable")
    names, stems = [literal(name, 60) for name in curves.names], False
    for panel, (p, *others) in zip(axes, groups, strict=True):
        if others:
            _profile(panel, curves, [p, *others])
            continue
        present = np.flatnonzero(np.isfinite(values[:, p]).all(axis=1))
        drawn = values[present, p]
        for i, curve in zip(present.tolist(), drawn, strict=True):
            own = None if members is None else members[i][:, p]
            own = None if own is None else own[np.isfinite(own).all(axis=1)]
            own = own if own is not None and len(own) else None
            style: dict[str, Any] = {"color": cluster_color(i), "label": names[i]}
            style |= {"alpha": min(0.2, 0.7 / clusters), "shelf": _shelf(i, clusters)}
            if kind == "density":
                _density(panel, levels, curve, float(np.ptp(drawn)), own, band, style)
            else:
                _cumulative(panel, kind, levels, curve, _band(own, band), style)
        label = literal(labels[p], 32)
        if kind == "quantile":
            panel.set(xlabel="level", ylabel=label, xlim=(0, 1))
        elif kind == "cdf":
            panel.set(xlabel=label, ylabel="cumulative share", ylim=(-0.02, 1.02))
        else:
            panel.set(xlabel=label, ylabel="density")
            shelves = 0 if members is None else clusters
            stems |= bool(len(drawn)) and _frame_density(panel, levels, drawn, shelves)
        panel.locator_params(axis="x", nbins=5)
        panel.ticklabel_format(useOffset=False)
    notes = []
    if members is not None and kind == "density":
        notes += [f"Bands: the middle {band:.0%} of members, centred on the prototype."]
        notes += ["Bars: of their means."]
    elif members is not None:
        notes += [f"Bands: the middle {band:.0%} of members at each level."]
    if stems:
        notes += ["Stems: point masses."]
    if any(len(group) > 1 for group in groups):
        notes += ["Across a cycle: the median and the quartiles."]
    notes += filter(None, [curves.note])
    legend(ax, axes[0], swatches(names, map(cluster_color, range(clusters))), " ".join(notes))
    return axes


def _band(members: np.ndarray | None, share: float) -> np.ndarray | None:
    return None if members is None else _middle(members, share)


def prototypes(
    model: WassersteinFCM | Data,
    q: Data | None = None,
    *,
    kind: Literal["density", "cdf", "quantile"] = "density",
    variables: Names = None,
    band: float = 0.5,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the prototypes, with a panel for each variable and a line for each cluster.

    Parameters
    ----------
    model : WassersteinFCM or quantile data
        Quantile data, such as one object or a barycenter, gets a line for each object.
    q : quantile data, optional
        Adds a band for the spread of each cluster's members. It takes two reads, and in a
        cluster of over 1,000 members it comes from a uniform sample of that many.
    kind : {"density", "cdf", "quantile"}
        Among densities on a new figure, the parts of a cycle make one profile instead.
        A density shows a point mass as a stem, whose height is its share. Its band is that of
        the members' shapes, and a bar below it gives the spread of their means.
    variables : name or list of names, optional
        The variables to draw; by default all.
    band : float
        The central share of members that a band holds.
    ax : Axes or a sequence of them, optional
        One for each variable.

    Returns
    -------
    ndarray of Axes
        The panel of each variable.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> axes = dw.plot.prototypes(dw.WassersteinFCM(3, random_state=0).fit(q), q)
    >>> axes = dw.plot.prototypes(q.isel(object=0), kind="cdf")
    """
    curves = Curves.of(model)
    if kind not in KINDS:
        raise InputError(f"kind must be one of {listing(KINDS)}; got {kind!r}.")
    if not isinstance(band, numbers.Real) or not 0 < float(band) <= 1:
        raise InputError(f"band must be a share above 0 and up to 1, such as 0.8; got {band!r}.")
    shown = chosen(variables, curves.variables, "variables")
    members = None if q is None else sample_members(fitted_model(cast(WassersteinFCM, model)), q)
    joins_cycles = kind == "density" and ax is None
    groups = cycle_groups(kin_of(curves.array), shown) if joins_cycles else [[p] for p in shown]
    axes = draw_prototypes(curves, members, kind, groups, band, ax)
    if len(groups) == len(shown):
        return axes
    return axes[[next(at for at, group in enumerate(groups) if p in group) for p in shown]]
