"""Prototypes, drawn as the distributions that they are."""

import numbers
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from daskwfcm.data.dimensions import QUANTILE, VARIABLE, Data
from daskwfcm.display.style import cluster_color, number, variable_labels
from daskwfcm.display.words import segmentation_note
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.plot.canvas import Names, Panels, chosen, legend, literal, panels, swatches
from daskwfcm.reductions import tallies

KINDS = ("density", "cdf", "quantile")
MEMBERS = 1000  # of each cluster, that a band is made from
_SPIKE = 400  # times the density of an even spread over the panel: beyond it lies a point mass
_MOST_BARS = 500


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


def draw_prototypes(
    model: FittedModel,
    members: list[np.ndarray] | None,
    kind: str,
    shown: list[int],
    band: float,
    ax: Panels,
) -> np.ndarray:
    levels, values = model.levels, model.prototypes.values
    labels, clusters = variable_labels(model.prototypes), len(values)
    axes = panels(ax, len(shown), (3.1, 2.4) if len(shown) > 2 else (4.6, 3.1), "variable")
    names, stems = [f"cluster {i}" for i in range(clusters)], False
    for panel, p in zip(axes, shown, strict=True):
        for i, curve in enumerate(values[:, p]):
            own = None if members is None else members[i][:, p]
            own = None if own is None else own[np.isfinite(own).all(axis=1)]
            own = own if own is not None and len(own) else None
            style: dict[str, Any] = {"color": cluster_color(i), "label": names[i]}
            style |= {"alpha": min(0.2, 0.7 / clusters), "shelf": _shelf(i, clusters)}
            if kind == "density":
                _density(panel, levels, curve, float(np.ptp(values[:, p])), own, band, style)
            else:
                _cumulative(panel, kind, levels, curve, _band(own, band), style)
        label = literal(labels[p], 32)
        if kind == "quantile":
            panel.set(xlabel="level", ylabel=label, xlim=(0, 1))
        elif kind == "cdf":
            panel.set(xlabel=label, ylabel="cumulative share", ylim=(-0.02, 1.02))
        else:
            panel.set(xlabel=label, ylabel="density")
            stems |= _frame_density(panel, levels, values[:, p], 0 if members is None else clusters)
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
    notes += filter(None, [segmentation_note(model)])
    legend(ax, axes[0], swatches(names, map(cluster_color, range(clusters))), " ".join(notes))
    return axes


def _band(members: np.ndarray | None, share: float) -> np.ndarray | None:
    return None if members is None else _middle(members, share)


def prototypes(
    model: WassersteinFCM,
    q: Data | None = None,
    *,
    kind: str = "density",
    variables: Names = None,
    band: float = 0.5,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the prototypes, with a panel for each variable and a line for each cluster.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data, optional
        Adds a band for the spread of each cluster's members. It takes two reads, and in a
        cluster of over 1,000 members it comes from a uniform sample of that many.
    kind : {"density", "cdf", "quantile"}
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
    A flat array of Axes.
    """
    fitted = fitted_model(model)
    if kind not in KINDS:
        raise InputError(f"kind must be one of {listing(KINDS)}; got {kind!r}.")
    if not isinstance(band, numbers.Real) or not 0 < float(band) <= 1:
        raise InputError(f"band must be a share above 0 and up to 1, such as 0.8; got {band!r}.")
    shown = chosen(variables, fitted.variables, "variables")
    members = None if q is None else sample_members(fitted, q)
    return draw_prototypes(fitted, members, kind, shown, band, ax)


def _edges(values: np.ndarray, step: float | None) -> np.ndarray:
    low, high = values.min(), values.max()
    if step is None:
        ticks = MaxNLocator(24, steps=[1, 2, 5, 10]).tick_values(low, high)
        step = float(ticks[1] - ticks[0]) if high > low else 1.0
    elif not isinstance(step, numbers.Real) or not (high - low) / _MOST_BARS < step < np.inf:
        raise InputError(
            f"step must be a width that cuts the range {number(low)} to {number(high)} into at "
            f"most {_MOST_BARS} bars; got {step!r}."
        )
    first = np.floor(low / step + 1e-9)  # rounding must not add a bar
    return step * np.arange(first, max(np.ceil(high / step - 1e-9), first + 1) + 1)


def _shares(levels: np.ndarray, curve: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mass from each edge up to the next, which the last bar includes."""
    below = -np.interp(-edges[1:-1], -curve[::-1], -levels[::-1], left=-1, right=0)
    below[edges[1:-1] <= curve[0]] = 0
    return np.diff(np.r_[0, below, 1])


def pyramids(
    model: WassersteinFCM,
    *,
    variables: Sequence[Hashable] | None = None,
    step: float | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw two variables back to back, as in an age pyramid, with a panel for each cluster.

    ``variables`` names the left and the right one, and may be left out if the model has only
    two. ``step`` is the width of a bar, in their units. Returns a flat array of Axes.
    """
    fitted = fitted_model(model)
    array = fitted.prototypes
    names = array[VARIABLE].values.tolist()
    shown = chosen(variables, names, "variables")
    if len(shown) != 2:
        raise InputError(
            f"A pyramid has two sides, not {len(shown)}. Give variables=[left, right], from "
            f"{listing(names, 20)}."
        )
    levels, values = array[QUANTILE].values, array.values[:, shown]
    edges = _edges(values, step)
    shares = np.array([[_shares(levels, curve, edges) for curve in pair] for pair in values])
    units = array["units"].values[shown].tolist() if "units" in array.coords else []
    unit = " | ".join(dict.fromkeys(text for text in units if isinstance(text, str) and text))
    width = number(edges[1] - edges[0])
    share = literal(f"share per {width} {unit}" if unit else f"share in bars of {width}", 30)
    axes = panels(ax, len(values), (3.0, 3.2), "cluster")
    middles = [(a + b) / 2 for a, b in pairwise(edges)]
    for i, panel in enumerate(axes):
        for side, sign in enumerate((-1, 1)):
            height, shade = 0.9 * np.diff(edges), (1, 0.6)[side]
            panel.barh(middles, sign * shares[i, side], height, color=cluster_color(i), alpha=shade)
            panel.annotate(
                literal(names[shown[side]], 14),
                (0.5 + 0.47 * sign, 0.98),
                xycoords="axes fraction",
                ha=("left", "right")[side],
                va="top",
            )
        panel.axvline(0, color="white", linewidth=1)
        panel.set(title=f"cluster {i}", xlabel=share, ylabel=literal(unit))
        panel.set(xlim=np.array([-1.08, 1.08]) * shares.max())
        panel.set(ylim=(edges[0], edges[-1] + 0.08 * np.ptp(edges)))
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True))
        panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{abs(x) * 100:.3g}%"))
    return axes
