"""Questions about one object: which others are like it, and why it is in its cluster."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.coordinates import labels_at, object_coordinates, positions_of
from daskwfcm.data.dimensions import CLUSTER_NAME, Data
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.display.style import unit_texts
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.kernel.fused import embed, labels_of
from daskwfcm.method.distances import COMPONENTS, component_squares
from daskwfcm.reductions import ranking

OneObject: TypeAlias = Hashable | Mapping[Hashable, Any] | xr.DataArray | xr.Dataset
_DIRECTIONS = (("lower", "higher"), ("narrower", "wider"))


def _one_object(
    prediction: Prediction, given: OneObject, what: str
) -> tuple[np.ndarray, int | None]:
    """An object's quantiles (1, P, Q), and its position if the data has it."""
    quantiles = prediction.quantiles
    if not isinstance(given, xr.DataArray | xr.Dataset):
        found = positions_of(quantiles.objects, given)
        if len(found) != 1:
            problem = "several objects" if len(found) else "no object"
            raise InputError(
                f"{what}={given!r} fits {problem}. Give an object's id, or a dict with enough of "
                f"its coordinates, which are {list(object_coordinates(quantiles.objects))}."
            )
        return np.asarray(quantiles.values[found[0] : found[0] + 1]), int(found[0])
    other = Prediction.of(prediction.model, given).quantiles
    if len(other) != 1:
        raise InputError(
            f"{what} has {len(other):,} objects. Select one, as with q.isel(object=0)."
        )
    return np.asarray(other.values), _position_in(quantiles, other)


def _position_in(quantiles: Quantiles, one: Quantiles) -> int | None:
    names = list(object_coordinates(quantiles.objects))
    if not names or not set(names) <= set(one.source.coords):
        return None
    labels = {name: one.source[name].values.ravel()[0] for name in names}
    found = positions_of(quantiles.objects, {n: v for n, v in labels.items() if not pd.isna(v)})
    is_same = len(found) == 1 and np.array_equal(
        np.asarray(quantiles.values[found[0]]), np.asarray(one.values[0]), equal_nan=True
    )
    return int(found[0]) if is_same else None


def _nearest_clusters(prediction: Prediction, values: np.ndarray, what: str) -> np.ndarray:
    distances = prediction.rule.assign(0, values)[0][0]
    if np.isnan(distances).any():
        raise InputError(
            f"{what} lacks data that the model needs. Choose another, or to use the variables that "
            "it has, call model.set_params(missing='partial')."
        )
    return np.argsort(distances, kind="stable")


def _figures(model: FittedModel, values: np.ndarray) -> np.ndarray:
    """(..., P, 2) the mean and the standard deviation, which stand for location and shape."""
    return np.stack(model.quadrature.mean_and_spread(values), axis=-1)


def similar(model: WassersteinFCM, q: Data, to: OneObject, n: int = 10) -> pd.DataFrame:
    """Find the objects that are nearest to a given one by the model's distance, in one read.

    Parameters
    ----------
    model : WassersteinFCM
        If its weights differ by cluster, those of the given object's cluster are used.
    q : quantile data
    to : id, dict or quantile data
        An object's id, or its position if objects have no ids; its coordinates, as in
        ``{"station": "A", "time": "2024-03-01"}``; or the quantiles of one object.
    n : int

    Returns
    -------
    DataFrame
        The ``n`` nearest objects other than the given one. After their coordinates come
        ``position``, ``cluster`` and the squared ``distance``. ``variable`` and ``component`` say
        what differs most. ``value`` is the object's mean of that variable, or for a shape its
        standard deviation, and ``given_value`` is that of the given object.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> dw.similar(model, q, to=0, n=3)["cluster"].nunique()
    1
    """
    fitted, n = fitted_model(model), whole_number("n", n)
    prediction = Prediction.of(fitted, q)
    rule, quantiles = prediction.rule, prediction.quantiles
    target, position = _one_object(prediction, to, "to")
    cluster = _nearest_clusters(prediction, target, "The given object")[0]
    centre = embed(fitted.quadrature, rule.prepare(0, target))
    present = np.isfinite(centre[..., -1:])
    metric = fitted.metric[[cluster]] * present
    kernel = replace(rule.kernel, centers=np.where(present, centre, 0.0), metric=metric)
    job = ranking.Nearest(replace(rule, kernel=kernel), n, position)
    with Progress(fitted.progress) as progress:
        rows = Blocks.of(quantiles.values).reduce(
            ranking.nearest_block, ranking.merge_nearest, job, progress, "Searching"
        )
    values, each = rows["values"], np.arange(len(rows))
    gaps = embed(fitted.quadrature, rule.prepare(0, values)) - centre
    terms = np.nan_to_num(component_squares(gaps) * metric).reshape(len(rows), metric.size)
    variable, component = np.divmod(terms.argmax(axis=1), 2)
    columns = {
        "position": rows["position"],
        "cluster": labels_of(rule.assign(0, values)[1]),
        "distance": rows["distance"],
        "variable": [fitted.variables[p] for p in variable],
        "component": np.array(COMPONENTS)[component],
        "value": _figures(fitted, values)[each, variable, component],
        "given_value": _figures(fitted, target)[0, variable, component],
        "units": np.array(unit_texts(fitted.prototypes))[variable],
    }
    columns[CLUSTER_NAME] = fitted.names_of(np.asarray(columns["cluster"]))
    return labels_at(quantiles.objects, rows["position"], taken=columns).assign(**columns)


class Reasons(NamedTuple):
    """Why objects are nearer to their clusters than to the runners-up. Each array is (n, P, 2)."""

    pairs: np.ndarray  # (n, 2) those two clusters
    support: np.ndarray
    own: np.ndarray  # These three are means, and standard deviations.
    usual: np.ndarray
    rival: np.ndarray

    @classmethod
    def of(cls, prediction: Prediction, values: np.ndarray) -> "Reasons":
        model, rule = prediction.model, prediction.rule
        pairs = np.argsort(rule.assign(0, values)[0], axis=1, kind="stable")[:, :2]
        embedded, centers = embed(model.quadrature, rule.prepare(0, values)), model.centers
        ours, theirs = (component_squares(embedded - centers[i]) * model.metric[i] for i in pairs.T)
        counted = rule.kernel.counted
        stretch = counted.sum() / (counted & np.isfinite(ours[..., 0])).sum(axis=1).clip(1)
        usual, rival = _figures(model, model.prototypes.values)[pairs.T]
        return cls(
            pairs, (theirs - ours) * stretch[:, None, None], _figures(model, values), usual, rival
        )

    @property
    def is_other_shape(self) -> np.ndarray:
        """A shape may differ in its skew or tails, while its spread says otherwise."""
        by_figure = (self.own - self.rival) ** 2 - (self.own - self.usual) ** 2
        return np.asarray((np.sign(by_figure) != np.sign(self.support)) & np.array([False, True]))


def _reasons_table(prediction: Prediction, values: np.ndarray) -> pd.DataFrame:
    """What ``why`` returns, for the quantiles (1, P, Q) of one object."""
    _nearest_clusters(prediction, values, "The object")
    model, reasons = prediction.model, Reasons.of(prediction, values)
    pair, support, own, usual, rival = (part[0] for part in reasons)
    table = pd.DataFrame(
        {
            "variable": pd.Series(model.variables).repeat(2).to_numpy(),
            "component": np.tile(COMPONENTS, len(own)),
            "support": support.ravel(),
            "direction": np.array(_DIRECTIONS)[[0, 1], (own > rival).astype(int)].ravel(),
            "value": own.ravel(),
            "cluster_value": usual.ravel(),
            "runner_up_value": rival.ravel(),
            "units": np.repeat(unit_texts(model.prototypes), 2),
        }
    )
    table.loc[reasons.is_other_shape.ravel(), "direction"] = "other shape"
    table = table[table["support"].fillna(0) != 0].sort_values("support", ascending=False)
    table.attrs = {"cluster": int(pair[0]), "runner_up": int(pair[1])}
    return table.reset_index(drop=True)


def why(model: WassersteinFCM, q: Data, object: OneObject = None) -> pd.DataFrame:
    """Say which variables speak for an object's cluster, against the runner-up.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
    object : id or dict, optional
        Which object of ``q`` is meant, as for ``similar``. Leave it out if ``q`` is one object.

    Returns
    -------
    DataFrame
        A row for each ``variable`` and ``component``, the strongest first. ``support`` is how much
        nearer it puts the object to its cluster than to the runner-up, and is negative if it speaks
        for the runner-up. ``value``, ``cluster_value`` and ``runner_up_value`` are means, or for a
        shape standard deviations, of the object and the two prototypes, in ``units``.
        ``direction`` says how the object differs from the runner-up. ``attrs`` has the numbers of
        the nearest ``cluster`` and of the ``runner_up``.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(3, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> dw.why(model, q, 0)["component"][0]
    'shape'
    """
    fitted = fitted_model(model)
    if fitted.n_clusters < 2:
        raise InputError("With one cluster there is no runner-up. Fit at least two.")
    prediction = Prediction.of(fitted, q)
    if object is not None:
        return _reasons_table(prediction, _one_object(prediction, object, "object")[0])
    if len(prediction.quantiles) != 1:
        raise InputError(f"q has {len(prediction.quantiles):,} objects. Name one with object=.")
    return _reasons_table(prediction, np.asarray(prediction.quantiles.values))
