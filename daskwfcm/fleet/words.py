"""What ``changes``, ``transitions`` and ``drift`` found, in sentences computed from them."""

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from daskwfcm.errors import counted
from daskwfcm.fleet.tuning import STALE_MISFIT

_MOST_STAYS = 8  # clusters in the sentence on stays


def state_name(label: int) -> str:
    return "noise" if label < 0 else f"cluster {label}"


def label_columns(changes: pd.DataFrame) -> tuple[list[Hashable], Hashable]:
    """The names of the keys and of the time in a table of changes."""
    *keys, time = changes.columns[: list(changes.columns).index("from")]
    return keys, time


def sensor_names(changes: pd.DataFrame) -> list[str]:
    keys = [changes[key].astype(str).fillna("").tolist() for key in label_columns(changes)[0]]
    return [", ".join(map(str, row)) for row in zip(*keys, strict=True)] or ["the sensor"] * len(
        changes
    )


def time_text(time: object) -> str:
    """A window's start, without a time of day if that is midnight."""
    if getattr(time, "hour", 1) == getattr(time, "minute", 1) == getattr(time, "second", 1) == 0:
        return str(time).partition(" ")[0]
    return str(time)


def change_rows(changes: pd.DataFrame) -> tuple[list[str], list[list[object]]]:
    """A header and rows, for people to read."""
    keys, time = label_columns(changes)
    columns = {
        "since": [time_text(each) for each in changes[time]],
        "move": [
            f"within {state_name(old)}" if old == new else f"{state_name(old)} to {state_name(new)}"
            for old, new in zip(changes["from"], changes["to"], strict=True)
        ],
        "moved most": [f"{row.component} of {row.variable}" for row in changes.itertuples()],
        "confidence": changes["confidence"].round(2).tolist(),
        "windows": changes["windows"].tolist(),
    }
    rows = zip(sensor_names(changes), *columns.values(), strict=True)
    return [", ".join(map(str, keys)) or "sensor", *columns], [list(row) for row in rows]


def changes_lines(changes: pd.DataFrame) -> list[str]:
    """How many sensors changed on their own, and the largest move of the fleet."""
    facts, time = changes.attrs, label_columns(changes)[1]
    scope = f"{counted(facts['n_sensors'], 'sensor')} over {counted(facts['n_windows'], 'window')}"
    own, shared = changes[~changes["fleet_wide"]], changes[changes["fleet_wide"]]
    if facts["n_windows"] < 2 * facts["min_windows"]:
        return [f"{scope}: a lasting change needs {2 * facts['min_windows']} windows to show."]
    if own.empty:
        lines = [f"{scope}: no sensor has changed on its own."]
    else:
        sensors = len(set(sensor_names(own)))
        lines = [
            f"{scope}: {counted(sensors, 'sensor')} made {counted(len(own), 'lasting change')} "
            f"of {'its' if sensors == 1 else 'their'} own, the latest on "
            f"{time_text(own[time].iloc[-1])}."
        ]
    if not shared.empty:
        (old, new), most = max(shared.groupby(["from", "to"]), key=lambda group: len(group[1]))
        first, last = (time_text(most[time].iloc[at]) for at in (0, -1))
        old_name, new_name = state_name(int(str(old))), state_name(int(str(new)))
        way = f"within {old_name}" if old == new else f"from {old_name} to {new_name}"
        when = f"on {first}" if first == last else f"between {first} and {last}"
        lines.append(
            f"Sensors made {counted(len(shared), 'move')} with the fleet, {len(most):,} of them "
            f"{way} {when}."
        )
    return lines


def transitions_line(transitions: xr.Dataset) -> str:
    """Empty if no window follows another."""
    counts = transitions["counts"].values
    if not counts.any():
        return ""
    stays = transitions["mean_stay"].to_series().dropna()
    told = [
        f"{stay:,.1f} in {state_name(label)}"
        for label, stay in zip(stays.index, stays, strict=True)
    ]
    if len(told) > _MOST_STAYS:
        told = [f"from {told[stays.argmin()]} to {told[stays.argmax()]}"]
    return (
        f"A sensor keeps its cluster in {counts.trace() / counts.sum():.1%} of its steps from one "
        f"window to the next. Mean stays, in windows: {', '.join(told)}."
    )


def drift_line(drift: pd.DataFrame) -> str:
    """Whether to refit as of the last window, and why."""
    drift = drift[drift["objects"] > 0]
    times, calls, last = drift.iloc[:, 0], drift["refit"].to_numpy(), drift.iloc[-1]
    now = f"{last['misfit']:.1f} on {time_text(times.iloc[-1])}"
    if calls[-1]:
        run = len(calls) if calls.all() else int(calls[::-1].argmin())
        component, variable = drift.iloc[-run:].value_counts(["component", "variable"]).index[0]
        return (
            f"Refit the model: it has been out of date since {time_text(times.iloc[-run])}, mostly "
            f"in the {component} of {variable}. The misfit is {now}, against 1 in the fit."
        )
    line = f"No refit is needed: the misfit is {now}, against 1 in the fit."
    if last["misfit"] > STALE_MISFIT:
        line = (
            f"No refit is needed yet: the misfit is {now}, mostly in the {last['component']} of "
            f"{last['variable']}, but it has not been above {STALE_MISFIT:g} for long."
        )
    if calls.any():
        earlier, latest = counted(int(calls.sum()), "earlier window"), times[calls].iloc[-1]
        line += f" The model was out of date in {earlier}, last on {time_text(latest)}."
    return line
