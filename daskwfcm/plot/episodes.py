"""Figures of what ``alerts`` finds: the fleet by time, and one sensor against what was expected."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.dimensions import Data
from daskwfcm.display.style import variable_labels
from daskwfcm.errors import InputError
from daskwfcm.fleet import words
from daskwfcm.fleet.alerts import sensor_history
from daskwfcm.fleet.episodes import REASONS
from daskwfcm.plot.canvas import Names, Panels, chosen, legend, literal, panels, swatches
from daskwfcm.plot.histories import on_time_axis, span_of

_COLORS = dict(
    zip(
        REASONS,
        ("#999999", "#cfcfcf", "#000000", "#882255", "#d55e00", "#0072b2", "#e69f00", "#56b4e9"),
        strict=True,
    )
)
_MOST_PANELS = 4
_LEAST_WIDTH = 0.003  # of the time axis, so that a short episode shows in a long history


def _reasons(table: pd.DataFrame) -> list[Artist]:
    present = [reason for reason in REASONS if (table["reason"] == reason).any()]
    return [*swatches(present, map(_COLORS.__getitem__, present))]


def _bounds(panel: Axes, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, float]:
    """Where episodes start and stop along the time axis, and the length of a window there."""
    name = table.attrs.get("time", "time")
    starts, ends = (on_time_axis(panel, table[column].rename(name)) for column in ("start", "end"))
    days = table.attrs.get("step", 0) / 86400
    step = {"M": days, "m": days, "O": days / 365}.get(table["start"].dtype.kind, 86400 * days)
    return starts - step / 2, ends + step / 2, step


def _fleet(table: pd.DataFrame, most: int, ax: Panels) -> Axes:
    names = np.array(words.sensor_names(table), object)
    ranked = pd.unique(names[np.argsort(-table["evidence"].to_numpy(), kind="stable")])
    shown = ranked[:most].tolist()
    (panel,) = panels(ax, 1, (9, 0.9 + 0.26 * max(len(shown), 2)))
    if not shown:
        panel.text(0.5, 0.5, "No episodes", ha="center", transform=panel.transAxes)
        panel.set(xticks=[], yticks=[])
        return panel
    starts, stops, step = _bounds(panel, table)
    times = table["start"].rename(table.attrs.get("time", "time"))
    first, last = span_of(panel, table, times, np.r_[starts + step / 2, stops - step / 2])
    first, last = first - step / 2, last + step / 2
    widths, ongoing = np.maximum(stops - starts, _LEAST_WIDTH * (last - first)), table["ongoing"]
    for y, name in enumerate(shown):
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(-widths[rows])]  # Short ones lie on top.
        bars = list(zip(starts[rows], widths[rows], strict=True))
        panel.broken_barh(
            bars, (y - 0.35, 0.7), fc=table["reason"].iloc[rows].map(_COLORS).tolist()
        )
        if ongoing.iloc[rows].any():
            panel.plot(last + 0.012 * (last - first), y, "k>", ms=5, clip_on=False)
    panel.set(xlim=(first, last), ylim=(len(shown) - 0.5, -0.5), axisbelow=True)
    panel.set_yticks(range(len(shown)), [literal(name, 36) for name in shown], fontsize="small")
    panel.grid(axis="y", color="0.92")
    if (count := max(len(ranked), table.attrs.get("n_troubled", 0))) > len(shown):
        panel.set_xlabel(f"{panel.get_xlabel()} ({len(shown)} of {count:,} sensors with episodes)")
    drawn = table[np.isin(names, shown)]
    handles = _reasons(drawn)
    if drawn["ongoing"].any():
        handles.append(Line2D([], [], color="k", marker=">", ls="", label="ongoing"))
    legend(ax, panel, handles)
    return panel


def _keys_of(table: pd.DataFrame, sensor: object) -> dict[Hashable, Any]:
    keys = words.key_columns(table)
    if sensor is None and keys:
        if table.empty:
            raise InputError("There is no episode, so name the sensor to draw with sensor=.")
        return {key: table[key].iloc[int(table["evidence"].argmax())] for key in keys}
    if isinstance(sensor, Mapping):
        sensor = [sensor[key] for key in keys if key in sensor]
    values = list(sensor) if isinstance(sensor, tuple | list) else [sensor][: len(keys)]
    if len(values) != len(keys):
        raise InputError(f"sensor= needs a value for each of the keys {keys}; got {values}.")
    return dict(zip(keys, values, strict=True))


def _draw_variable(panel: Axes, history: xr.Dataset, at: np.ndarray) -> None:
    gaps = np.flatnonzero(np.diff(history["slot"].values) > 1) + 1
    x = np.insert(at, gaps, np.nan)
    level, spread, expected, width = (
        np.insert(history[name].values, gaps, np.nan)
        for name in ("level", "spread", "expected_level", "expected_spread")
    )
    panel.fill_between(x, level - spread, level + spread, fc="0.5", alpha=0.2, lw=0)
    panel.plot(x, expected, color="#009e73", lw=1.4)
    panel.plot(x, np.c_[expected - width, expected + width], color="#009e73", lw=0.5, alpha=0.6)
    panel.plot(x, level, color="0.1", lw=0.9, marker="." if len(at) <= 150 else "", ms=4)


def _sensor(
    table: pd.DataFrame, q: Data, sensor: object, variables: Names, ax: Panels
) -> np.ndarray:
    keys = _keys_of(table, sensor)
    history, times = sensor_history(
        q, keys, table.attrs.get("time"), table.attrs.get("causal", False)
    )
    for key in keys:
        table = table[table[key] == history.attrs["keys"][key]]
    names = history["variable"].values.tolist()
    blamed = [name for name in pd.unique(table["variable"]) if name in names]
    shown = chosen(
        (blamed or names)[:_MOST_PANELS] if variables is None else variables, names, "variables"
    )
    axes = panels(ax, len(shown), (9, 2.2), "variable", most_columns=1)
    for panel, p in zip(axes, shown, strict=True):
        own = table[table["variable"].isna() | (table["variable"] == names[p])]
        if len(own):
            for start, stop, reason in zip(*_bounds(panel, own)[:2], own["reason"], strict=True):
                panel.axvspan(start, stop, color=_COLORS[reason], alpha=0.3, lw=0.5)
        _draw_variable(panel, history.isel(variable=p), on_time_axis(panel, times))
        panel.set_ylabel(literal(variable_labels(history["level"])[p], 24))
    axes[0].set_title(literal(", ".join(map(str, keys.values())), 80), loc="left")
    shades = _reasons(table)
    for shade in shades:
        shade.set_alpha(0.3)
    lines = [
        Line2D([], [], color="0.1", lw=0.9, label="mean reading"),
        Patch(fc="0.5", alpha=0.2, label="± standard deviation"),
        Line2D([], [], color="#009e73", label="expected"),
    ]
    legend(ax, axes[0], [*lines, *shades])
    return axes


def alerts(
    table: pd.DataFrame,
    q: Data | None = None,
    *,
    sensor: object = None,
    variables: Names = None,
    most: int = 25,
    ax: Panels = None,
) -> Any:
    """Draw the fleet's episodes by time or, with ``q``, one sensor against what was expected.

    Parameters
    ----------
    table : DataFrame
        The output of ``daskwfcm.alerts``, or some of its rows.
    q : DataArray or Dataset, optional
        The data that it was made from. It is read twice.
    sensor : optional
        With ``q``, the sensor's key. For several keys, give a tuple or a dict. The default is the
        sensor with the worst episode.
    variables : name or list, optional
        With ``q``, those to draw. The default is up to four that the sensor's episodes name.
    most : int
        Without ``q``, how many sensors to draw. The worst is at the top.
    ax : Axes, or one for each variable, optional

    Returns
    -------
    Axes, or with ``q`` an array with one for each variable

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 40, freq="h")
    >>> log = pd.MultiIndex.from_product([range(6), hours], names=["pump", "time"]).to_frame(False)
    >>> log["kW"] = np.random.default_rng(0).normal(20, 3, len(log))
    >>> log.loc[(log["pump"] == 4) & (log["time"] >= "2024-02-05"), "kW"] /= 2
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> table = dw.alerts(q)
    >>> [label.get_text() for label in dw.plot.alerts(table).get_yticklabels()]
    ['4']
    >>> dw.plot.alerts(table, q, sensor=4)[0].get_ylabel()
    'kW'
    """
    needed = {"start", "end", "ongoing", "reason", "variable", "evidence"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns):
        raise InputError(
            "Expected the DataFrame that daskwfcm.alerts(q) returns, with all its columns; got "
            f"{type(table).__name__}. Call plot.alerts(daskwfcm.alerts(q))."
        )
    if q is not None:
        return _sensor(table, q, sensor, variables, ax)
    if sensor is not None or variables is not None:
        raise InputError(
            "To draw one sensor, give the data too: plot.alerts(table, q, sensor=...)."
        )
    return _fleet(table, whole_number("most", most), ax)
