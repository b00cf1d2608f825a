"""Figures of a fleet over time, drawn from what ``changes``, ``transitions`` and ``drift`` give."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from daskwfcm.data.arguments import whole_number
from daskwfcm.display.style import cluster_color, number
from daskwfcm.errors import InputError
from daskwfcm.fleet.tuning import MOST_MISFIT, STALE_MISFIT
from daskwfcm.fleet.words import label_columns, sensor_names, state_name, state_names
from daskwfcm.plot.canvas import legend, literal, panels, swatches

_MOST_CAUSES = 3  # that are written beside one sensor's changes
_CAUSE_WIDTH = 0.16  # the share of the time axis that one takes
_MOST_WRITTEN = 12  # clusters whose transitions are written as numbers
_MOST_DOTTED = 90  # windows that each get a dot
_LONGEST_TITLE = 40  # characters of a cluster's number and name
_STALE_COLOR = "#f6d5c3"


def _require(given: object, kind: type, names: Iterable[str], maker: str) -> None:
    if not isinstance(given, kind) or not set(names) <= set(getattr(given, "keys", list)()):
        raise InputError(
            f"Expected the {kind.__name__} that daskwfcm.{maker}(model, q) returns, with all its "
            f"columns; got {'another ' if isinstance(given, kind) else ''}{type(given).__name__}."
        )


def on_time_axis(panel: Axes, times: pd.Series) -> np.ndarray:
    """Label the horizontal axis, and give the times as numbers along it."""
    zone = getattr(times.dtype, "tz", None)
    panel.set_xlabel(literal(times.name) + (f" [{literal(zone)}]" if zone else ""))
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return np.asarray(dates.date2num(times.dt.tz_localize(None).to_numpy()))
    if times.dtype.kind == "m":
        panel.set_xlabel(f"{literal(times.name)} [days]")
        return (times / pd.Timedelta(days=1)).to_numpy()
    if len(times) and hasattr(times.iloc[0], "calendar"):
        panel.set_xlabel(f"{literal(times.name)} [year]")
        return np.array([t.year + (t.month - 1 + (t.day - 1) / t.daysinmonth) / 12 for t in times])
    if times.dtype.kind not in "fiu" and len(times):
        raise InputError(
            f"The column {times.name!r} holds {times.dtype}, not dates or numbers. Convert it, as "
            "with pandas.to_datetime."
        )
    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=times.dtype.kind != "f"))
    return times.to_numpy(float)


def span_of(panel: Axes, table: pd.DataFrame, times: pd.Series, at: np.ndarray) -> Sequence[float]:
    """The first and the last time of the data, or a margin round ``at`` if that is lost."""
    margin = 0.1 * np.ptp(at) or 1
    with suppress(KeyError, ValueError, TypeError):
        ends = pd.Series(table.attrs["span"], name=times.name)
        if times.dtype.kind != "O":
            first, last = on_time_axis(panel, ends.astype(times.dtype))
            return min(first, at.min()), max(last, at.max())
    return at.min() - margin, at.max() + margin


def changes(table: pd.DataFrame, *, most: int = 25, ax: Axes | None = None) -> Axes:
    """Draw a bar for each sensor that changed, in the colours of its clusters over time.

    A change of the sensor's own has a triangle and its cause. A move with the fleet has neither.

    Parameters
    ----------
    table : DataFrame
        The output of ``daskwfcm.changes``, or some of its rows.
    most : int
        How many sensors to draw. Those with changes of their own come first, the latest on top.
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> log = pd.MultiIndex.from_product([range(8), hours], names=["pump", "time"]).to_frame(False)
    >>> busy = (log["pump"] < 4) | ((log["pump"] == 7) & (log["time"] >= "2024-01-20"))
    >>> log["kW"] = np.random.default_rng(0).normal(20 + 10 * busy, 1)
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> model = dw.WassersteinFCM(2, random_state=0).fit(q)
    >>> ax = dw.plot.changes(dw.changes(model, q))
    """
    _require(table, pd.DataFrame, ("from", "to", "variable", "component", "fleet_wide"), "changes")
    most, time = whole_number("most", most), label_columns(table)[1]
    table = table.sort_values([time], kind="stable")
    names, own = np.array(sensor_names(table), object), ~table["fleet_wide"].to_numpy(bool)
    ranked = pd.unique(np.r_[names[own][::-1], names[::-1]])
    shown = ranked[:most].tolist()
    (panel,) = panels(ax, 1, (9, 0.9 + 0.36 * max(len(shown), 1)))
    if not shown:
        panel.text(0.5, 0.5, "No lasting changes", ha="center", transform=panel.transAxes)
        panel.set(xticks=[], yticks=[])
        return panel
    at = on_time_axis(panel, table[time])
    first, last = span_of(panel, table, table[time], at)
    # A table that was saved by an earlier release does not say when each sensor reported.
    starts, ends = (
        on_time_axis(panel, table[name].astype(table[time].dtype).rename(time))
        if name in table
        else np.full(len(table), end)
        for name, end in (("first_window", first), ("last_window", last))
    )
    first, last = min(first, starts.min()), max(last, ends.max())
    for y, name in enumerate(shown):
        rows = np.flatnonzero(names == name)
        labels = [int(table["from"].iloc[rows[0]]), *table["to"].iloc[rows].tolist()]
        edges, marked = np.r_[starts[rows[0]], at[rows], ends[rows[0]]], rows[own[rows]]
        stays = list(zip(edges[:-1], np.diff(edges), strict=True))
        panel.broken_barh(stays, (y, 0.42), fc=list(map(cluster_color, labels)), ec="white", lw=0.8)
        panel.plot(at[marked], np.full(len(marked), y - 0.16), "kv", ms=6)
        taken = ((at[marked] - first) / (last - first)).tolist()
        for row in marked[: -_MOST_CAUSES - 1 : -1]:
            place = (at[row] - first) / (last - first)
            room = {
                side: 0 <= place + side * _CAUSE_WIDTH <= 1
                and not any(0 < side * (other - place) < _CAUSE_WIDTH for other in taken)
                for side in (1, -1)
            }
            if side := next(filter(room.get, room), 0):
                taken.append(place + side * _CAUSE_WIDTH)
                panel.annotate(
                    f"{literal(table['variable'].iloc[row])} {table['component'].iloc[row]}",
                    (at[row], y - 0.2),
                    (6 * side, 0),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    fontsize="small",
                )
    panel.set(xlim=(first, last), ylim=(len(shown) - 0.4, -0.6))
    panel.set_yticks(np.arange(len(shown)) + 0.2, [literal(name, 30) for name in shown])
    if len(ranked) > len(shown):
        more = f" ({len(shown)} of the {len(ranked):,} sensors that changed)"
        panel.set_xlabel(panel.get_xlabel() + more)
    states = state_names(table[np.isin(names, shown)])
    titles = [literal(title, _LONGEST_TITLE) for title in states.values()]
    handles: list[Artist] = [*swatches(titles, map(cluster_color, states))]
    if own.any():
        handles.append(Line2D([], [], color="k", marker="v", ls="", label="a change of its own"))
    legend(ax, panel, handles)
    return panel


def transitions(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw how often each cluster follows each other, with the mean stay beside each row.

    Parameters
    ----------
    result : Dataset
        The output of ``daskwfcm.transitions``. Each row adds up to 100%.
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> log = pd.MultiIndex.from_product([range(8), hours], names=["pump", "time"]).to_frame(False)
    >>> busy = (log["pump"] < 4) | ((log["pump"] == 7) & (log["time"] >= "2024-01-20"))
    >>> log["kW"] = np.random.default_rng(0).normal(20 + 10 * busy, 1)
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> model = dw.WassersteinFCM(2, random_state=0).fit(q)
    >>> ax = dw.plot.transitions(dw.transitions(model, q))
    """
    _require(result, xr.Dataset, ("shares", "mean_stay"), "transitions")
    shares = result["shares"].transpose("from", "to").values
    side = min(1.6 + 0.55 * len(shares), 9)
    (panel,) = panels(ax, 1, (side + 3.5, side - 0.5))
    panel.imshow(np.nan_to_num(shares) ** 0.5, cmap="Blues", vmin=0, vmax=1.1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares if len(shares) <= _MOST_WRITTEN else []):
        text = "<1%" if 0 < share < 0.005 else ">99%" if 0.995 < share < 1 else f"{share:.0%}"
        color = "white" if share > 0.45 else "black"
        panel.text(column, row, text if share > 0 else "–", ha="center", va="center", color=color)
    rows, columns = (result[dim].values.tolist() for dim in ("from", "to"))
    titles = map(state_name, rows, result.get("from_name", result["from"]).values)
    panel.set_yticks(range(len(rows)), [literal(title, _LONGEST_TITLE) for title in titles])
    panel.set_xticks(range(len(columns)), [str(to) if to >= 0 else "noise" for to in columns])
    panel.set(xlabel="cluster in the next window")
    stays = panel.secondary_yaxis("right")
    texts = [number(stay) if stay > 0 else "–" for stay in result["mean_stay"].values]
    stays.set_yticks(range(len(rows)), texts)
    stays.set_ylabel("mean stay [windows]")
    return panel


def drift(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each window's misfit on a log scale, and shade the windows that call for a refit.

    Marks along the bottom show where the clusters' shares had shifted.

    Parameters
    ----------
    table : DataFrame
        The output of ``daskwfcm.drift``, or some of its rows.
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> log = pd.MultiIndex.from_product([range(8), hours], names=["pump", "time"]).to_frame(False)
    >>> busy = (log["pump"] < 4) | ((log["pump"] == 7) & (log["time"] >= "2024-01-20"))
    >>> log["kW"] = np.random.default_rng(0).normal(20 + 10 * busy, 1)
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> model = dw.WassersteinFCM(2, random_state=0).fit(q)
    >>> ax = dw.plot.drift(dw.drift(model, q))
    """
    _require(table, pd.DataFrame, ("misfit", "refit"), "drift")
    if table.empty:
        raise InputError("The table has no windows. Check the selection that made it.")
    (panel,) = panels(ax, 1, (9, 2.8))
    at = on_time_axis(panel, table.iloc[:, 0])
    least = 1 / MOST_MISFIT
    misfits, calls = table["misfit"].to_numpy().clip(least), table["refit"].to_numpy(bool)
    usual = np.median(np.diff(at)) if len(at) > 1 else 1.0
    # A window reaches to the next one, but a long gap stays a gap.
    gaps = np.r_[np.diff(at) > 1.5 * usual, True]
    ends = np.where(gaps, at + usual, np.roll(at, -1))
    starts = at[calls & (~np.r_[False, calls[:-1]] | np.r_[True, gaps[:-1]])]
    stops = ends[calls & (~np.r_[calls[1:], False] | gaps)]
    for start, stop in zip(starts - usual / 2, stops - usual / 2, strict=True):
        panel.axvspan(start, stop, fc=_STALE_COLOR, lw=0)
    breaks = np.flatnonzero(gaps) + 1
    dotted = len(at) <= _MOST_DOTTED or gaps.mean() > 0.1
    line = np.insert(at, breaks, np.nan), np.insert(misfits, breaks, np.nan)
    panel.plot(*line, color="0.15", lw=1.2 if dotted else 0.7, marker="." if dotted else "")
    handles: list[Artist] = [
        panel.axhline(1, color="0.5", lw=1, label="as in the fit"),
        panel.axhline(STALE_MISFIT, color="#d55e00", lw=1, ls="--", label="too far, if it lasts"),
    ]
    if calls.any():
        handles.append(Patch(fc=_STALE_COLOR, label="refit"))
    if "shifted" in table and table["shifted"].any():
        marks = at[table["shifted"].to_numpy(bool)]
        style: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": "#0072b2"}
        handles += panel.plot(
            marks, np.full(len(marks), 0.03), "s", ms=3, label="shares shifted", **style
        )
    ticks = [least, 0.2, 0.5, 1, STALE_MISFIT, 5, MOST_MISFIT]
    panel.set_yscale("log")
    panel.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.minorticks_off()
    bottom = 0.85 * np.nanmin(np.r_[misfits, 0.5])
    panel.set(
        ylabel="misfit", xlim=(at[0] - usual, at[-1] + usual), ylim=(bottom, 1.15 * ticks[-1])
    )
    legend(ax, panel, handles)
    return panel
