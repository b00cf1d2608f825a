"""A sample of the objects on the first two components, and what a click on one shows."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from daskwfcm.data.dimensions import OBJECT, QUANTILE, VARIABLE
from daskwfcm.display.style import number, unit_texts, variable_labels
from daskwfcm.embedding.pca import WassersteinPCA
from daskwfcm.errors import InputError
from daskwfcm.estimator import estimator_of
from daskwfcm.evaluation.neighbours import Reasons
from daskwfcm.fit.members import PERCENTILES
from daskwfcm.method.readings import interpolation, traits_of
from daskwfcm.page.reading import Reading
from daskwfcm.page.shapes import Shapes
from daskwfcm.page.subject import texts_of

_POINTS, _LEAST_OF_A_CLUSTER = 1200, 15
_VARIABLES, _REASONS = 6, 3  # A click shows so many of the most telling variables, and reasons.
_MOST_COLUMNS, _MOST_COLOURS = 8, 12
_RISING = [("lower", "higher"), ("steadier", "more varied")]
_MINOR_REASON = 0.1  # A reason with less than this share of the first one's weight is not given.


def _rows(reading: Reading, sizes: np.ndarray) -> np.ndarray:
    """Rows of the drawn objects, in proportion to the clusters' sizes. Noise is at index −1."""
    labels, rng = reading.examples.labels, np.random.default_rng(0)
    least = min(_LEAST_OF_A_CLUSTER, _POINTS // len(sizes))
    wanted = np.maximum(np.ceil(sizes * _POINTS / sizes.sum()), least)
    order = rng.permutation(len(labels))
    rank = pd.Series(order).groupby(labels[order]).cumcount().to_numpy()
    return order[rank < wanted[labels[order]]]


def _places(scores: np.ndarray) -> np.ndarray:
    """From 2 to 98. The few that lie far out are put on the edge, so that the rest has room."""
    low, high = np.quantile(scores, [0.01, 0.99], axis=0)
    room = (high - low) / 3
    scores = scores.clip(low - room, high + room)
    span = np.ptp(scores, axis=0)
    return np.where(
        span > 0, 2 + 96 * (scores - scores.min(axis=0)) / np.where(span > 0, span, 1), 50
    )


def _colouring(name: object, column: pd.Series) -> dict[str, Any] | None:
    """A column as a few classes: its values, its months, or its quarters."""
    if column.dtype.kind == "M" and column.nunique() > _MOST_COLOURS:
        name, column = f"month of {name}", column.dt.month
    if column.dtype.kind in "fiu" and column.nunique() > _MOST_COLOURS:
        codes, edges = pd.qcut(column, 4, labels=False, retbins=True, duplicates="drop")
        values = [f"{number(a)} to {number(b)}" for a, b in itertools.pairwise(edges)]
        return {"name": str(name), "values": values, "codes": codes.fillna(-1).astype(int).tolist()}
    counts = column[column.astype(object) != ""].value_counts()
    if len(counts) < 2 or counts.iloc[:_MOST_COLOURS].sum() < counts.sum() / 4 or counts.max() < 2:
        return None
    common = counts.index[:_MOST_COLOURS].factorize(sort=True)[1]
    codes = common.get_indexer(column).tolist()
    return {"name": str(name), "values": texts_of(common.to_series()), "codes": codes}


def _reasons(reading: Reading, values: np.ndarray) -> list[list[Any]]:
    """For each object its runner-up, then the variable, the kind and the figures of each reason."""
    if reading.model.n_clusters < 2:
        return [[] for _ in values]
    reasons = Reasons.of(reading.prediction, values)
    support = np.nan_to_num(reasons.support).reshape(len(values), -1)
    kinds = np.array([0, 1]) + reasons.is_other_shape
    told = []
    for k, order in enumerate(np.argsort(-support, axis=1)[:, :_REASONS]):
        strong = order[support[k, order] > max(_MINOR_REASON * support[k].max(), 0)]
        places = [(k, *divmod(int(at), 2)) for at in strong]
        rows = [
            [at[1], int(kinds[at]), *(number(part[at]) for part in reasons[2:])] for at in places
        ]
        told.append([int(reasons.pairs[k, 1]), *rows])
    return told


def _axis_title(share: float, scores: np.ndarray, traits: np.ndarray, variables: list[Any]) -> str:
    """What rises along a component. ``traits`` (n, P, 2) has the means and standard deviations."""
    with np.errstate(all="ignore"):
        ranks = pd.DataFrame(traits.reshape(len(traits), -1)).rank().to_numpy()
        ranks = np.nan_to_num(ranks - (~np.isnan(ranks)).sum(axis=0) / 2 - 0.5)
        own = pd.Series(scores).rank().to_numpy() - (len(scores) + 1) / 2
        ties = np.nan_to_num(own @ ranks / np.sqrt(own @ own * (ranks**2).sum(axis=0)))
    ties = ties.reshape(-1, 2)
    kinds = (abs(ties) * [1, 0.8]).argmax(axis=1)  # The spread often only follows the mean.
    ties = ties[np.arange(len(ties)), kinds]
    told = [
        f"{_RISING[kinds[p]][int(ties[p] > 0)]} {variables[p]}"
        for p in np.argsort(-abs(ties))[:3]
        if abs(ties[p]) >= max(0.5, 0.8 * abs(ties).max())
    ]
    return f"{', '.join(told) or 'other shapes'} ({share:.0%} of the differences)"


def scatter(reading: Reading, shapes: Shapes) -> dict[str, Any] | None:
    """None if there are too few objects or quantiles for two components."""
    model, quantiles = reading.model, reading.prediction.quantiles
    sizes = np.array([*model.members.objects, model.members.noise])
    if not sizes.sum():
        return None
    rows = _rows(reading, sizes)
    few, positions = reading.examples.take(rows), reading.census.drawn["position"][rows]
    coords = {**quantiles.variable_coords, QUANTILE: quantiles.levels}
    sample = xr.DataArray(few.values, coords, (OBJECT, VARIABLE, QUANTILE))
    dims: Any = dict.fromkeys(("object_dim", "variable_dim", "quantile_dim"))
    pca = WassersteinPCA(2, model=estimator_of(model).set_params(**dims), progress=False)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            x, y = (
                _places(pca.fit_transform(sample, sample_weight=few.labels >= 0).values).round(1).T
            )
    except InputError:
        return None
    shown, marks = (
        shapes.telling[:_VARIABLES],
        interpolation(np.array(PERCENTILES) / 100, model.levels),
    )
    axes, labels, units = (
        [shapes.axis(p) for p in shown],
        variable_labels(model.prototypes),
        unit_texts(model.prototypes),
    )

    def boxes(values: np.ndarray) -> list[Any]:
        places = np.stack(
            [axis.places(values[:, p] @ marks) for axis, p in zip(axes, shown, strict=True)], 1
        )
        return list(np.nan_to_num(places.clip(0, 100), nan=-1).round().astype(int).tolist())

    names, reasons = reading.subject.names(few.coords), _reasons(reading, few.values)
    traits = traits_of(model.levels, few.values, None)[..., :2]
    named = {row[0] for own in reasons for row in own[1:]}
    colourings = (_colouring(name, column) for name, column in few.coords.items())
    centres = (
        pd.DataFrame({"x": x, "y": 100 - y})
        .groupby(few.labels)
        .median()
        .drop(index=-1, errors="ignore")
    )
    return {
        "points": list(
            zip(x.tolist(), (100 - y).round(1).tolist(), few.labels.tolist(), strict=True)
        ),
        "centres": list(centres.round(1).itertuples(name=None)),
        "titles": [
            _axis_title(share, scores, traits, model.variables)
            for share, scores in zip(pca.explained_variance_ratio_, (x, y), strict=True)
        ],
        "of": int(sizes.sum()),
        "data": {
            "names": [name or f"object {at}" for name, at in zip(names, positions, strict=True)],
            "labels": few.labels.tolist(),
            "memberships": (100 * reading.prediction.rule.assign(0, few.values)[1].max(axis=1))
            .round()
            .astype(int)
            .tolist(),
            "axes": [
                {"label": labels[p], "ticks": a.ticks} for p, a in zip(shown, axes, strict=True)
            ],
            "boxes": boxes(few.values),
            "usual": boxes(model.prototypes.values),
            "reasons": reasons,
            "variables": {p: [str(model.variables[p]), units[p]] for p in named},
            "colourings": list(itertools.islice(filter(None, colourings), _MOST_COLUMNS)),
        },
    }
