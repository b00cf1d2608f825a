"""What was found in a fleet, in sentences and rows that are computed from the tables."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.display.style import cluster_title, number
from daskwfcm.errors import counted
from daskwfcm.fleet.tuning import LEAST_PAST, STALE_MISFIT

_MOST_STAYS = 8  # clusters in the sentence on stays


def state_name(label: int, name: object = "") -> str:
    """A table that was read from CSV has NaN for an empty name."""
    return "noise" if label < 0 else cluster_title(label, name if isinstance(name, str) else "")


def state_names(changes: pd.DataFrame) -> dict[int, str]:
    """The title of each state in a table of changes, with noise last. Old tables have no names."""
    names = {
        label: name
        for side in ("from", "to")
        for label, name in zip(
            changes[side], changes.get(f"{side}_name", changes[side]), strict=True
        )
    }
    order = sorted(names, key=lambda label: (label < 0, label))
    return {label: state_name(label, names[label]) for label in order}


def _quoted(label: object, name: object) -> str:
    """A state within a sentence."""
    return state_name(int(str(label))) + (f" ({name})" if name else "")


def label_columns(changes: pd.DataFrame) -> tuple[list[Hashable], Hashable]:
    """The names of the keys and of the time in a table of changes."""
    *keys, time = changes.columns[: list(changes.columns).index("from")]
    return keys, time


def key_columns(table: pd.DataFrame) -> list[Hashable]:
    """The names of the keys in a table of changes or of episodes."""
    if "fleet_wide" in table and "from" in table:
        return label_columns(table)[0]
    return list(table.columns[: list(table.columns).index("start")])


def sensor_names(table: pd.DataFrame) -> list[str]:
    keys = [table[key].astype(str).fillna("").tolist() for key in key_columns(table)]
    names = [", ".join(map(str, row)) for row in zip(*keys, strict=True)]
    return names or ["the sensor"] * len(table)


def some_of(texts: list[str], count: int) -> str:
    """
    >>> some_of(["a", "b"], 5)
    'a; b; and 3 more'
    """
    more = [f"and {count - len(texts):,} more"] if count > len(texts) else []
    return "; ".join([*texts, *more])


def _pair(first: float, second: float) -> list[str]:
    """Two numbers with enough digits to tell them apart."""
    digits = next((n for n in range(3, 8) if abs(first - second) > 10 ** (2 - n) * abs(first)), 3)
    return ["" if pd.isna(value) else number(value, digits) for value in (first, second)]


def time_text(time: object) -> str:
    """A window's start, without a time of day if that is midnight."""
    if getattr(time, "hour", 1) == getattr(time, "minute", 1) == getattr(time, "second", 1) == 0:
        return str(time).partition(" ")[0]
    return str(time)


def change_rows(changes: pd.DataFrame) -> tuple[list[str], list[list[object]]]:
    """A header and rows, for people to read."""
    keys, time = label_columns(changes)
    pairs = list(map(_pair, changes["before"], changes["after"]))
    columns = {
        "since": [time_text(each) for each in changes[time]],
        "move": [
            f"within {state_name(old)}" if old == new else f"{state_name(old)} to {state_name(new)}"
            for old, new in zip(changes["from"], changes["to"], strict=True)
        ],
        "moved most": [f"{row.component} of {row.variable}" for row in changes.itertuples()],
        "before": [before for before, _ in pairs],
        "after": [after for _, after in pairs],
        "expected": [due for _, due in map(_pair, changes["after"], changes["expected"])],
        "confidence": changes["confidence"].round(2).tolist(),
        "windows": changes["windows"].tolist(),
    }
    rows = zip(sensor_names(changes), *columns.values(), strict=True)
    return [", ".join(map(str, keys)) or "sensor", *columns], [list(row) for row in rows]


def silence_texts(episodes: pd.DataFrame) -> list[str]:
    spans = episodes[["start", "end", "ongoing"]].itertuples(index=False)
    return [
        f"{name} since {time_text(start)}"
        if ongoing
        else f"{name} from {time_text(start)} to {time_text(end)}"
        for name, (start, end, ongoing) in zip(sensor_names(episodes), spans, strict=True)
    ]


def alert_rows(episodes: pd.DataFrame) -> tuple[list[str], list[list[object]]]:
    """A header and rows, for people to read."""
    header = ["start", "end", "reason", "variable", "observed", "expected", "evidence"]
    rows: list[list[object]] = [
        [
            *(name, time_text(start), "ongoing" if ongoing else time_text(end), reason),
            *("all" if pd.isna(variable) else str(variable), *_pair(seen, due), round(evidence)),
        ]
        for name, ongoing, (start, end, reason, variable, seen, due, evidence) in zip(
            sensor_names(episodes), episodes["ongoing"], episodes[header].values, strict=True
        )
    ]
    return [", ".join(map(str, key_columns(episodes))) or "sensor", *header], rows


def alerts_lines(episodes: pd.DataFrame) -> list[str]:
    """How many sensors are unwell and in what ways, and what could not be seen."""
    facts, found = episodes.attrs, "no episode"
    if count := sum(facts["reasons"].values()):
        ways = ", ".join(f"{n:,} {reason}" for reason, n in facts["reasons"].items())
        ongoing = f"{facts['n_ongoing']:,}" if facts["n_ongoing"] else "none"
        found = (
            f"{counted(count, 'episode')} in {counted(facts['n_troubled'], 'sensor')} ({ways}), "
            f"{ongoing} of them ongoing"
        )
    scope = f"{counted(facts['n_sensors'], 'sensor')} over {counted(facts['n_windows'], 'window')}"
    last = facts["span"][1].removesuffix(" 00:00:00")
    lines = [f"{scope}, up to {last}: {found}."]
    if facts["n_windows"] <= LEAST_PAST:
        lines.append(f"A sensor needs more than {LEAST_PAST} windows to be judged well.")
    if facts.get("n_new_windows") == 0:
        lines.append("No sensor has sent anything since the time that you gave.")
    if facts["n_absent_windows"] and facts["n_sensors"] > 1:
        absent = counted(facts["n_absent_windows"], "more window")
        lines.append(f"In {absent} no sensor sent anything, which is not held against any.")
    return lines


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
        old_name, new_name = map(_quoted, (old, new), most[["from_name", "to_name"]].iloc[0])
        way = f"within {old_name}" if old == new else f"from {old_name} to {new_name}"
        when = f"on {first}" if first == last else f"between {first} and {last}"
        lines.append(
            f"Sensors made {counted(len(shared), 'move')} with the fleet, {len(most):,} of them "
            f"{way} {when}."
        )
    if facts.get("n_silences"):
        told = some_of(facts["silences"], facts["n_silences"])
        lines.append(f"Sensors fell silent: {told}. `daskwfcm alerts` lists all that is unwell.")
    return lines


def transitions_line(transitions: xr.Dataset) -> str:
    """Empty if no window follows another."""
    counts = transitions["counts"].values
    if not counts.any():
        return ""
    stays = transitions["mean_stay"].dropna("from")
    each = zip(stays.values, stays["from"].values, stays["from_name"].values, strict=True)
    told = [f"{stay:,.1f} in {_quoted(label, name)}" for stay, label, name in each]
    if len(told) > _MOST_STAYS:
        told = [f"from {told[stays.values.argmin()]} to {told[stays.values.argmax()]}"]
    return (
        f"A sensor keeps its cluster in {counts.trace() / counts.sum():.1%} of its steps from one "
        f"window to the next. Mean stays, in windows: {', '.join(told)}."
    )


def drift_line(drift: pd.DataFrame) -> str:
    """Whether to refit as of the last window, and whether the clusters have kept their shares."""
    drift = drift[drift["objects"] > 0]
    shifted = drift["shifted"].to_numpy()
    if not shifted.any():
        return _refit_line(drift)
    spells = [spell for _, spell in drift[shifted].groupby(np.cumsum(~shifted)[shifted])]
    spell = spells[-1] if shifted[-1] else max(spells, key=lambda spell: spell["moved"].sum())
    start, end = (time_text(spell.iloc[at, 0]) for at in (0, -1))
    when = f"have been unlike those of the fit since {start}"
    gaining = spell.value_counts(["gaining", "gaining_name"]).index[0]
    if not shifted[-1]:
        when = f"were most unlike those of the fit from {start} to {end}"
    return (
        f"{_refit_line(drift)} The clusters' shares {when}: {spell['moved'].mean():.0%} of the "
        f"fleet moved, mostly to {_quoted(*gaining)}."
    )


def _refit_line(drift: pd.DataFrame) -> str:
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
