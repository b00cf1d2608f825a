"""Figures of memberships: by cluster, over time, and on a map. Every object counts once."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from daskwfcm.data.attributes import CLUSTER_NAMES
from daskwfcm.data.coordinates import (
    Axis,
    grid_keys,
    is_geographic,
    object_coordinates,
    object_sizes,
    zone_of,
)
from daskwfcm.data.dimensions import CLUSTER
from daskwfcm.display.style import cluster_color, cluster_title, with_units
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.plot import cells
from daskwfcm.plot.canvas import Panels, legend, literal, panels, swatches
from daskwfcm.plot.placing import Placing, membership_rows
from daskwfcm.reductions import tallies

_MOST_PIES = 100
_MAP_AXES: tuple[Axis, Axis] = ("x", "y")


def _groups(u: xr.DataArray, tally: tallies.CellSums) -> tuple[list[str], list[str]]:
    """The names and colours of the clusters, and of the rest if there is any."""
    if not len(tally.cells):
        raise InputError(
            f"There is nothing to draw: all {tally.left_out:,} objects have NaN for memberships "
            "or coordinates. To assign objects with missing cells, use missing='partial'."
        )
    given = u[CLUSTER].values.tolist()
    numbered = all(isinstance(name, int) and name >= 0 for name in given)
    known = dict(enumerate(u.attrs.get(CLUSTER_NAMES, ())))
    names = [literal(cluster_title(i, known.get(i, "")) if numbered else i, 60) for i in given]
    colors = list(map(cluster_color, given if numbered else range(len(given))))
    if tally.sums[:, len(given)].any():
        every = not numbered or sorted(given) == list(range(len(given)))
        return [*names, "noise" if every else "others"], [*colors, cluster_color(-1)]
    return names, colors


def _left_out(tally: tallies.CellSums) -> str:
    return f" ({tally.left_out:,} with missing values not shown)" if tally.left_out else ""


def _stack(
    ax: Axes, edges: np.ndarray, shares: np.ndarray, names: list[str], colors: list[str]
) -> None:
    tops = np.cumsum(shares, axis=1)
    for i, (name, color) in enumerate(zip(names, colors, strict=True)):
        floor = tops[:, i] - shares[:, i]
        ax.stairs(tops[:, i], edges, baseline=floor, fill=True, fc=color, lw=0, label=name)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))


def memberships(u: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw the memberships of all objects, stacked, and sorted by cluster and by certainty.

    The width of a block is the size of a cluster, and the other colours in it show which clusters
    it shades into. Objects whose largest memberships lie within the same 1% are averaged.

    Parameters
    ----------
    u : DataArray (object, cluster)
        Memberships, from ``predict_proba`` or from a result store. Lazy ones are read once.
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> ax = dw.plot.memberships(model.predict_proba(q))
    """
    with Progress() as progress:
        tally = Blocks.of(membership_rows(u)).reduce(
            tallies.strength_block, tallies.merge_tallies, None, progress, "Tallying"
        )
    names, colors = _groups(u, tally)
    (panel,) = panels(ax, 1, (9, 3))
    edges = np.r_[0, np.cumsum(tally.counts)]
    _stack(panel, edges, tally.sums / tally.counts[:, None], names, colors)
    for at in np.flatnonzero(np.diff(tally.cells // tallies.STRENGTHS)):
        panel.axvline(edges[at + 1], color="white", linewidth=1)
    panel.set_xlabel(f"objects, by cluster and falling membership{_left_out(tally)}")
    panel.set_ylabel("membership")
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    legend(ax, panel, swatches(names, colors))
    return panel


def _label(coord: xr.DataArray) -> str:
    units = zone_of(coord) if coord.dtype.kind == "M" else coord.attrs.get("units")
    return literal(with_units(coord.name, coord.attrs.get("long_name"), units), 60)


def draw_timeline(u: xr.DataArray, placing: Placing, tally: tallies.CellSums, ax: Panels) -> Axes:
    (coord,), (edges,), period = placing.coords, placing.edges, placing.period
    dated = coord.dtype.kind == "M"
    label = _label(coord) + (" [year]" if coord.dtype.kind == "O" else "")
    names, colors = _groups(u, tally)
    shares = np.zeros((len(edges) - 1, len(names)))
    shares[tally.cells] = tally.sums[:, : len(names)] / tally.counts[:, None]
    (panel,) = panels(ax, 1, (9, 3))
    if dated:
        edges = dates.date2num(cells.as_dates(edges))
        panel.xaxis_date()
        locator = dates.AutoDateLocator()
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    _stack(panel, edges, shares, names, colors)
    panel.set_xlabel(label + _left_out(tally))
    panel.set_ylabel("mean membership" + (f" per {period}" if period else ""))
    legend(ax, panel, swatches(names, colors))
    return panel


def timeline(u: xr.DataArray, *, time: Hashable = None, ax: Axes | None = None) -> Axes:
    """Draw the clusters' shares over time, as stacked mean memberships.

    Beyond 120 different times, they are joined into hours, days, weeks, months and so on.

    Parameters
    ----------
    u : DataArray (object, cluster)
        Memberships, from ``predict_proba`` or from a result store. Lazy ones are read once.
    time : str, optional
        A coordinate of dates or numbers. The default is the one with dates, or else one that is
        named ``time``, ``date`` or ``year``.
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> q = q.assign_coords(year=("object", 2000 + np.arange(300) // 15))
    >>> ax = dw.plot.timeline(dw.WassersteinFCM(3, random_state=0).fit(q).predict_proba(q))
    """
    rows = membership_rows(u)
    with Progress() as progress:
        placing = Placing.in_time(u, time, progress)
        return draw_timeline(u, placing, placing.tally(rows, progress), ax)


def _aspect(x: xr.DataArray, y: xr.DataArray, latitudes: np.ndarray) -> float | None:
    """The ratio of units that keeps shapes true, if the coordinates are known to be places."""
    if is_geographic(x, "x") and is_geographic(y, "y"):
        return 1 / max(0.2, np.cos(np.radians((latitudes[0] + latitudes[-1]) / 2)))
    return 1.0 if x.attrs.get("units", 0) == y.attrs.get("units", 1) else None


def _pies(
    ax: Axes, places: np.ndarray, shares: np.ndarray, colors: list[str], **style: Any
) -> None:
    ends = 90 + 360 * np.cumsum(shares, axis=1)
    at, which = np.nonzero(shares > 1e-3)
    angles = zip((ends - 360 * shares)[at, which], ends[at, which], strict=True)
    size = np.clip(5000 / len(places), 45, 170)
    wedges = ax.scatter(places[at, 0], places[at, 1], size, [colors[i] for i in which], **style)
    wedges.set(edgecolor="white", linewidth=0.3, clip_on=False)
    wedges.set_paths([Path.wedge(first, last) for first, last in angles])


def _surround(ax: Axes, places: np.ndarray, ratio: float | None) -> None:
    """Leave room around the places, with the range of y ``ratio`` times that of x."""
    low, high = places.min(axis=0), places.max(axis=0)
    reach = 0.62 * (high - low)
    if ratio:
        reach = max(reach[0], reach[1] / ratio) * np.array([1, ratio])
    x, y = ((low + high) / 2 + np.outer([-1, 1], np.where(reach > 0, reach, 1))).T
    ax.set(xlim=x, ylim=y)


def _averaged(u: xr.DataArray, coords: list[xr.DataArray], tally: tallies.CellSums) -> str:
    """Says so if objects share a place, and names what they differ in."""
    most = int(tally.counts.max())
    if most == 1:
        return ""
    spatial = {dim for coord in coords for dim in coord.dims}
    others = [dim for dim in object_sizes(u) if dim not in spatial] or [
        name for name in grid_keys(object_coordinates(u)) if name not in [c.name for c in coords]
    ]
    over = f", over {' and '.join(map(str, others))}" if others else ""
    return literal(f"A place is the average of up to {most:,} objects{over}.", 90)


def _projection(panel: Axes, coords: list[xr.DataArray]) -> dict[str, Any]:
    """What tells cartopy's axes that the places are in degrees."""
    if not hasattr(panel, "projection") or not all(map(is_geographic, coords, _MAP_AXES)):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}


def draw_map(u: xr.DataArray, placing: Placing, tally: tallies.CellSums, ax: Panels) -> Axes:
    coords, edges = placing.coords, list(placing.edges)
    names, colors = _groups(u, tally)
    means = tally.sums / tally.counts[:, None]
    shares = means[:, : len(names)]
    aspect = _aspect(coords[0], coords[1], edges[1])
    tall = np.clip(aspect * np.ptp(edges[1]) / np.ptp(edges[0]), 0.3, 0.9) if aspect else 0.65
    (panel,) = panels(ax, 1, (7.5, 0.9 + 6.7 * tall))
    shape, taken = [len(cuts) - 1 for cuts in edges], len(tally.cells)
    as_cells = taken >= max(
        2 * max(shape), (0.1 if placing.is_lattice else 0.4) * shape[0] * shape[1]
    )
    note = "Each place has the colour of its largest membership: the paler, the smaller."
    paint = to_rgba_array(colors)[shares.argmax(axis=1)]
    paint[:, :3] = 1 - (1 - paint[:, :3]) * shares.max(axis=1, keepdims=True).clip(0.4, 1)
    style = _projection(panel, coords)
    if as_cells:
        grid = np.zeros((shape[0] * shape[1], 4))
        grid[tally.cells] = paint
        grid = grid.reshape(*shape, 4).swapaxes(0, 1)
        if is_geographic(coords[1], "y"):
            edges[1] = edges[1].clip(-90, 90)
        panel.pcolormesh(*edges, grid, rasterized=True, **style)
    elif taken <= _MOST_PIES:
        _pies(panel, means[:, -2:], shares, colors, **style)
        note = "Each pie shows the mean memberships of the objects at one place."
    else:
        size, rim = np.clip(30_000 / taken, 3, 110), 0.5 * (taken <= 1000)
        panel.scatter(
            *means.T[-2:], size, paint, ec="0.3", lw=rim, rasterized=taken > 1000, **style
        )
    if not style:  # A projection has its own limits and proportions.
        if not as_cells:
            _surround(panel, means[:, -2:], tall / aspect if aspect else None)
        if aspect:
            panel.set_aspect(aspect)
        panel.ticklabel_format(useOffset=False)
    panel.set(xlabel=_label(coords[0]) + _left_out(tally), ylabel=_label(coords[1]))
    panel.set_title(_averaged(u, coords, tally), fontsize="small", loc="right", color="0.35")
    legend(ax, panel, swatches(names, colors), note)
    return panel


def cluster_map(
    u: xr.DataArray, *, x: Hashable = None, y: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw each place in the colour of its cluster, paler where its membership is lower.

    A grid is drawn as cells, up to 100 scattered places as pies, and more as dots. Objects at one
    place are averaged, so a map of windows averages over time. On a very large grid, neighbours are
    averaged too.

    Parameters
    ----------
    u : DataArray (object, cluster)
        Memberships, from ``predict_proba`` or from a result store. Lazy ones are read once.
    x, y : str, optional
        The coordinates of the places. The default is longitude and latitude, or ``x`` and ``y``.
    ax : Axes, optional
        It may have one of cartopy's projections. By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> q = q.assign_coords(x=("object", np.arange(300) % 20), y=("object", np.arange(300) // 20))
    >>> ax = dw.plot.cluster_map(dw.WassersteinFCM(3, random_state=0).fit(q).predict_proba(q))
    """
    rows = membership_rows(u)
    with Progress() as progress:
        placing = Placing.in_space(u, x, y, progress)
        return draw_map(u, placing, placing.tally(rows, progress), ax)
