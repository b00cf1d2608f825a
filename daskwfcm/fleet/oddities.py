"""The objects that deserve a look in any data, with or without windows: noise, and flat cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskwfcm.data.attributes import GRID_AXIS
from daskwfcm.data.coordinates import labels_at, object_coordinates
from daskwfcm.data.dimensions import Data
from daskwfcm.display.style import number
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import counted
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fleet import tuning
from daskwfcm.fleet.cells import states_of
from daskwfcm.fleet.sensors import counts_of
from daskwfcm.fleet.words import some_of, time_text
from daskwfcm.reductions.assignment import Assignment

_ROW = np.dtype([("position", "i8"), ("variable", "i8"), ("value", "f8")])


@dataclass(frozen=True)
class _Tally:
    noise: np.ndarray  # the farthest few rows, whose value is the squared distance
    flat: np.ndarray  # the first few rows of each variable
    n_noise: int
    cells: np.ndarray  # (3, P) those that can be told, and the flat and the lively among them


def _rows(positions: np.ndarray, variables: np.ndarray | int, values: np.ndarray) -> np.ndarray:
    rows = np.empty(len(positions), _ROW)
    rows["position"], rows["variable"], rows["value"] = positions, variables, values
    return rows


def _merge(parts: list[_Tally], job: tuple[Assignment, int]) -> _Tally:
    noise, flat = (np.concatenate([vars(p)[name] for p in parts]) for name in ("noise", "flat"))
    flat = flat[np.lexsort((flat["position"], flat["variable"]))]
    ranks = np.arange(len(flat)) - np.searchsorted(flat["variable"], flat["variable"])
    return _Tally(
        noise[np.lexsort((noise["position"], -noise["value"]))[: job[1]]],
        flat[ranks < job[1]],
        sum(part.n_noise for part in parts),
        np.sum([part.cells for part in parts], axis=0),
    )


def _tally(
    start: int, values: np.ndarray, counts: np.ndarray | None, job: tuple[Assignment, int]
) -> _Tally:
    noise = np.empty(0, _ROW)
    if np.isfinite(job[0].kernel.noise):
        distances, memberships = job[0].assign(start, values)
        rows = np.flatnonzero(states_of(memberships) == distances.shape[1])
        noise = _rows(start + rows, 0, distances[rows].min(axis=1))
    told = np.isfinite(values).all(axis=2) & (counts is None or counts >= tuning.TO_BE_FLAT)
    steps = np.count_nonzero(values[..., 1:] != values[..., :-1], axis=2)
    lively = told & (steps >= min(tuning.LIVELY, values.shape[2]) - 1) & (steps > 0)
    rows, variables = np.nonzero(told & (steps == 0))
    flat = _rows(start + rows, variables, values[rows, variables, 0])
    cells = np.sum([told, told & (steps == 0), lively], axis=1)
    return _merge([_Tally(noise, flat, len(noise), cells)], job)


@dataclass(frozen=True)
class Oddities:
    """A few of each kind, by their coordinates and their ``name``, and counts of all."""

    noise: pd.DataFrame  # the farthest first, with the squared ``distance``
    flat: pd.DataFrame  # cells, with the ``variable`` and its one ``value``
    n_noise: int
    n_flat: int

    def lines(self) -> list[str]:
        """A sentence for each kind that there is."""
        lines = []
        if self.n_noise:
            names = some_of(self.noise["name"].tolist(), self.n_noise)
            lines.append(f"{counted(self.n_noise, 'object')} went to noise: {names}.")
        if self.n_flat:
            cells = self.flat[["name", "variable", "value"]].itertuples(index=False)
            told = [f"{name} ({variable} is {number(value)})" for name, variable, value in cells]
            lines.append(
                f"Where the others vary, all readings are the same in "
                f"{counted(self.n_flat, 'cell')}, as from a dead or stuck sensor: "
                f"{some_of(told, self.n_flat)}."
            )
        return lines


def oddities(model: FittedModel, q: Data, most: int = tuning.MOST_NAMED) -> Oddities:
    """Up to ``most`` objects of each kind, in one read."""
    prediction = Prediction.of(model, q)
    quantiles, objects = prediction.quantiles, prediction.quantiles.objects
    with Progress(model.progress) as progress:
        found = Blocks.of(quantiles.values, counts_of(quantiles)).reduce(
            _tally, _merge, (prediction.rule, most), progress, "Inspecting"
        )
    told, flat, lively = found.cells
    odd = (lively >= (1 - tuning.DULLEST_SHARE) * (told - flat)) & (flat <= tuning.MOST_FLAT * told)
    cells = np.sort(found.flat[odd[found.flat["variable"]]], order="position")[:most]
    coords = object_coordinates(objects)
    ids = [name for name in coords if GRID_AXIS in coords[name].attrs]
    ids = ids or [dim for dim in objects.dims if dim in coords] or list(coords)[:4]

    def table(rows: np.ndarray, **columns: object) -> pd.DataFrame:
        labels = labels_at(objects, rows["position"], ids, ["name", *columns])
        names = [" ".join(map(time_text, row)) for row in labels.itertuples(index=False)]
        return labels.assign(name=names or [f"object {p}" for p in rows["position"]], **columns)

    variables = pd.Index(quantiles.variables)[cells["variable"]]
    return Oddities(
        table(found.noise, distance=found.noise["value"]),
        table(cells, variable=variables, value=cells["value"]),
        found.n_noise,
        int(flat[odd].sum()),
    )
