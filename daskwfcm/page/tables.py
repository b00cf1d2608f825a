"""The page's tables: sensors to look up, columns against the clusters, and the plain numbers."""

import calendar
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskwfcm.data.coordinates import labels_at
from daskwfcm.display.style import number, variable_labels
from daskwfcm.fit.members import PERCENTILES
from daskwfcm.fit.model import FittedModel
from daskwfcm.fleet.words import alert_rows
from daskwfcm.page.reading import MONTH, Reading
from daskwfcm.page.subject import texts_of

_MOST_STEPS = 1500  # A sensor's strip has at most so many steps of time.
_MOST_ROWS = 1200
_MOST_ATTACHED = 3
_NO_DATA, _FIRST_CLUSTER = 32, 49  # A strip is a text with a character for each step: "0" is noise.
_STRIP_ROOM = 600_000


class Cluster(NamedTuple):
    """A cell that shows a cluster's number and name."""

    number: int


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[Any]]
    numeric: set[int] = field(default_factory=set)

    @classmethod
    def of(cls, header: list[str], rows: list[list[Any]], numeric: Any = ()) -> "Table":
        return cls(list(header), [list(row) for row in rows], set(numeric))


def _figure(value: float) -> str:
    return number(value, 4) if np.isfinite(value) else ""


def numbers(model: FittedModel, telling: list[int]) -> Table:
    """The members' readings, for as many of the most telling variables as fit."""
    names = ["mean", "std", *(f"p{level}" for level in PERCENTILES)]
    labels, figures = variable_labels(model.prototypes), model.members.figures
    rows = [
        [labels[p], Cluster(i) if i >= 0 else "all", *(_figure(figures[n][i, p]) for n in names)]
        for p in telling[: max(_MOST_ROWS // (model.n_clusters + 1), 1)]
        for i in [*range(model.n_clusters), -1]
    ]
    header = ["variable", "cluster", "mean", "standard deviation", *(f"{x}%" for x in PERCENTILES)]
    return Table.of(header, rows, range(2, len(header)))


def weights(model: FittedModel, telling: list[int]) -> Table:
    values, relevance = model.weights.values, model.relevance.values
    is_shared = (values == values[0]).all()
    rows = [
        [
            str(model.variables[p]),
            "all" if is_shared else Cluster(i),
            *("" if np.isnan(share) else f"{share:.0%}" for share in relevance[p]),
            *(number(weight) if weight else "constant" for weight in values[i, p]),
        ]
        for p in telling
        for i in range(1 if is_shared else model.n_clusters)
    ]
    header = [
        f"{what} of {part}" for what in ("relevance", "weight") for part in ("location", "shape")
    ]
    return Table.of(["variable", "cluster", *header], rows[:_MOST_ROWS], range(2, 6))


def crosstab(name: Hashable, counts: pd.DataFrame) -> dict[str, Any]:
    """For each value of a column, the share of its objects in each cluster."""
    counts = counts.loc[:, counts.sum().rank(method="first", ascending=False) <= 40]
    values = texts_of(counts.columns.to_series())
    if name == MONTH:
        values = [calendar.month_abbr[month] for month in counts.columns]
    total = counts.sum()
    commonest, guessed = counts.sum(axis=1).max() / total.sum(), counts.max().sum() / total.sum()
    rows = [
        (
            value or "(none)",
            f"{size:,.0f}",
            list(zip(counts.index.tolist(), shares.tolist(), strict=True)),
        )
        for value, size, shares in zip(values, total, (counts / total).to_numpy().T, strict=True)
    ]
    return {
        "name": str(name),
        "clusters": counts.index.tolist(),
        "rows": rows,
        "guessed": guessed,
        "commonest": commonest,
    }


def _strips(
    sensors: np.ndarray, times: pd.Series, labels: np.ndarray
) -> tuple[list[str], list[str]]:
    """A text for each sensor, and the time of each step. A step shows its last window's cluster."""
    codes, distinct = pd.factorize(times, sort=True)
    count, known = int(sensors.max()) + 1, codes >= 0
    width = min(len(distinct), _MOST_STEPS, max(_STRIP_ROOM // count, 1))
    order = np.flatnonzero(known)[np.argsort(codes[known], kind="stable")]
    grid = np.full((count, width), _NO_DATA, np.uint32)
    grid[sensors[order], codes[order] * width // len(distinct)] = labels[order] + _FIRST_CLUSTER
    starts = -(-np.arange(width) * len(distinct) // width)
    return ["".join(map(chr, row)) for row in grid.tolist()], texts_of(pd.Series(distinct[starts]))


def lookup(reading: Reading) -> dict[str, Any] | None:
    """A row for each sensor that was followed, and what its button shows."""
    records, subject, objects = (
        reading.followed,
        reading.subject,
        reading.prediction.quantiles.objects,
    )
    if not len(records):
        return None
    sensors, _ = pd.factorize(records["sensor"])
    firsts = records[np.unique(sensors, return_index=True)[1]]
    coords = labels_at(objects, firsts["position"])
    names = subject.names(coords, with_time=False)
    names = [
        n or ("all" if subject.time else f"object {at}")
        for n, at in zip(names, firsts["position"], strict=True)
    ]
    if subject.time is None:
        attached = [n for n in reading.examples.coords if n not in subject.keys][:_MOST_ATTACHED]
        shares = [f"{share:.0%}" for share in firsts["membership"]]
        columns = [
            names,
            list(map(Cluster, firsts["label"].tolist())),
            shares,
            *(texts_of(coords[n]) for n in attached),
        ]
        header = [subject.noun, "cluster", "membership", *map(str, attached)]
        return {
            "table": Table.of(header, list(map(list, zip(*columns, strict=True))), [2]),
            "data": None,
        }
    times = labels_at(objects, records["position"], [subject.time]).iloc[:, 0]
    strips, steps = _strips(sensors, times, records["label"])
    counts = pd.crosstab(sensors, records["label"])
    latest = (
        pd.Series(records["label"])[times.sort_values(kind="stable").index]
        .groupby(pd.Series(sensors))
        .last()
    )
    episodes: dict[str, list[Any]] = {}
    header = []
    if reading.episodes is not None:
        header, rows = alert_rows(reading.episodes)
        for name, row in zip(subject.names(reading.episodes, False), rows, strict=True):
            episodes.setdefault(name or "all", []).append(list(map(str, row)))
    table = [
        [
            name,
            Cluster(int(usual)),
            f"{row.max() / row.sum():.0%}",
            Cluster(int(last)),
            f"{row.sum():,}",
            len(episodes.get(name, ())),
        ]
        for name, usual, row, last in zip(
            names, counts.idxmax(axis=1), counts.to_numpy(), latest, strict=True
        )
    ]
    titles = [subject.noun, "usual cluster", "share in it", "latest cluster", "windows", "episodes"]
    data = {
        "strips": strips,
        "steps": steps,
        "header": header,
        "episodes": [episodes.get(n, []) for n in names],
    }
    return {"table": Table.of(titles, table, [2, 4, 5]), "data": data}
