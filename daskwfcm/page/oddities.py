"""The objects that deserve a look in any data, with or without windows: noise, and flat cells."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.display.style import number, unit_texts
from daskwfcm.engine.together import Job
from daskwfcm.errors import counted
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fleet import tuning
from daskwfcm.fleet.words import some_of
from daskwfcm.kernel.fused import labels_of
from daskwfcm.page.subject import Subject
from daskwfcm.reductions.assignment import Assignment

_MOST_KEPT, _MOST_TOLD = 20, 3  # So many of each kind are listed, and named in a sentence.
_MOST_FLAT = 0.2  # A variable's flat objects are odd if they are at most this share. Rain has more.
_ROW = np.dtype([("position", "i8"), ("variable", "i8"), ("value", "f8")])


@dataclass(frozen=True)
class Tally:
    noise: np.ndarray  # These are the farthest few rows, whose value is the squared distance.
    flat: np.ndarray  # These are the first few rows of each variable.
    cells: np.ndarray  # (3, P) This counts the cells that can be told, the flat and the lively.


def _rows(positions: np.ndarray, variables: np.ndarray | int, values: np.ndarray) -> np.ndarray:
    rows = np.empty(len(positions), _ROW)
    rows["position"], rows["variable"], rows["value"] = positions, variables, values
    return rows


def _merge(parts: list[Tally], _rule: Assignment) -> Tally:
    noise, flat = np.concatenate([p.noise for p in parts]), np.concatenate([p.flat for p in parts])
    flat = flat[np.lexsort((flat["position"], flat["variable"]))]
    ranks = np.arange(len(flat)) - np.searchsorted(flat["variable"], flat["variable"])
    return Tally(
        noise[np.lexsort((noise["position"], -noise["value"]))[:_MOST_KEPT]],
        flat[ranks < _MOST_KEPT],
        np.sum([part.cells for part in parts], axis=0),
    )


def _tally(start: int, values: np.ndarray, counts: np.ndarray | None, rule: Assignment) -> Tally:
    noise = np.empty(0, _ROW)
    if np.isfinite(rule.kernel.noise):
        distances, memberships = rule.assign(start, values)
        rows = np.flatnonzero((labels_of(memberships) < 0) & ~np.isnan(memberships[:, 0]))
        noise = _rows(start + rows, 0, distances[rows].min(axis=1))
    told = np.isfinite(values[..., 0]) & (counts is None or counts >= tuning.TO_BE_FLAT)
    steps = np.count_nonzero(values[..., 1:] != values[..., :-1], axis=2)
    lively = told & (steps >= min(tuning.LIVELY, values.shape[2]) - 1) & (steps > 0)
    rows, variables = np.nonzero(told & (steps == 0))
    flat = _rows(start + rows, variables, values[rows, variables, 0])
    return _merge([Tally(noise, flat, np.sum([told, told & (steps == 0), lively], axis=1))], rule)


def oddities_job(prediction: Prediction) -> Job:
    return Job(_tally, _merge, prediction.rule, (prediction.quantiles.counts,))


@dataclass(frozen=True)
class Oddities:
    """The names of a few of each kind."""

    noise: list[str]  # The farthest come first.
    flat: list[str]
    n_flat: int

    @classmethod
    def of(
        cls, found: Tally, prediction: Prediction, subject: Subject, with_flat: bool
    ) -> "Oddities":
        quantiles, units = prediction.quantiles, unit_texts(prediction.model.prototypes)
        told, flat, lively = found.cells
        is_odd = (lively >= (1 - tuning.DULLEST_SHARE) * (told - flat)) & with_flat
        is_odd &= flat <= _MOST_FLAT * told
        cells = np.sort(found.flat[is_odd[found.flat["variable"]]], order="position")[:_MOST_KEPT]
        names = subject.names_at(quantiles.objects, cells["position"])
        return cls(
            subject.names_at(quantiles.objects, found.noise["position"]),
            [
                f"{name} ({quantiles.variables[p]} is always {number(value)} {units[p]}".rstrip()
                + ")"
                for name, (_, p, value) in zip(names, cells.tolist(), strict=True)
            ],
            int(flat[is_odd].sum()),
        )

    def lines(self, n_noise: int) -> list[str]:
        """A sentence for each kind that there is."""
        lines = []
        if self.noise:
            names = some_of(self.noise[:_MOST_TOLD], n_noise)
            lines.append(
                f"Noise, far from every cluster, has {counted(n_noise, 'object')}: {names}."
            )
        if self.flat:
            names = some_of(self.flat[:_MOST_TOLD], self.n_flat)
            lines.append(f"Some readings never vary, as from a dead or stuck sensor: {names}.")
        return lines
