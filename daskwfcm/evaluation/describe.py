"""What a fitted model says: of its clusters, and of single objects."""

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.coordinates import labels_at
from daskwfcm.data.dimensions import CLUSTER, VARIABLE, Data
from daskwfcm.display.words import findings_lines
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.predictions import Prediction
from daskwfcm.reductions import ranking


def findings(model: WassersteinFCM) -> str:
    """What the model found, in a few lines of plain words to print.

    They say whether the clusters are groups, what tells them apart, what sets each one apart,
    and what was chosen from the data.
    """
    return "\n".join(findings_lines(fitted_model(model)))


def summary(model: WassersteinFCM) -> pd.DataFrame:
    """A row for each cluster and variable, from the model alone.

    ``size`` is the sum of memberships. ``mean`` and ``spread`` are the mean and the standard
    deviation of the prototype, in the variable's units. The relevance is the share of the
    variable's dispersion that the clusters explain, and is the same in each cluster's rows. The
    weights are the factors in the distance, which do not rank variables. ``attrs["verdict"]`` is
    the model's.
    """
    fitted = fitted_model(model)
    prototypes, weights = fitted.prototypes, fitted.weights.values
    means, spreads = fitted.quadrature.mean_and_spread(prototypes.values)
    rows = [prototypes[CLUSTER].values, prototypes[VARIABLE].values]
    columns = {
        "size": np.repeat(fitted.cluster_sizes.values, len(rows[1])),
        "mean": means.ravel(),
        "spread": spreads.ravel(),
        "location_relevance": np.tile(fitted.relevance.values[:, 0], fitted.n_clusters),
        "shape_relevance": np.tile(fitted.relevance.values[:, 1], fitted.n_clusters),
        "location_weight": weights[..., 0].ravel(),
        "shape_weight": weights[..., 1].ravel(),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_product(rows, names=[CLUSTER, VARIABLE]))
    table.attrs["verdict"] = fitted.verdict
    return table


def explain(model: WassersteinFCM, q: Data) -> xr.DataArray:
    """Why each object is far from its nearest prototype: terms (object, variable, component).

    They add up to that squared distance, so the largest names the culprit. The result is lazy
    if ``q`` is, and ``q`` may be one object, such as ``q.sel(object="A7")``.
    """
    return Prediction.of(fitted_model(model), q).contributions()


def _ranked(model: WassersteinFCM, q: Data, n: int, typical: bool) -> pd.DataFrame:
    prediction = Prediction.of(fitted_model(model), q)
    quantiles = prediction.quantiles
    job = ranking.Ranking(prediction.rule, whole_number("n", n), typical)
    with Progress(model.progress) as progress:
        rows = Blocks.of(quantiles.values).reduce(
            ranking.rank_block, ranking.merge_rankings, job, progress, "Ranking"
        )
    table = pd.DataFrame(rows)
    unused = table.columns[4:] if typical else ["distance", "runner_up_distance"]
    table = table.drop(columns=unused)
    return labels_at(quantiles.objects, rows["position"], taken=list(table)).join(table)


def typical(model: WassersteinFCM, q: Data, n: int = 5) -> pd.DataFrame:
    """The ``n`` objects with the highest membership in each cluster, found in one read.

    The columns are the objects' coordinates, then ``position``, ``cluster``, ``membership`` and
    the squared ``distance``.
    """
    return _ranked(model, q, n, typical=True)


def ambiguous(model: WassersteinFCM, q: Data, n: int = 10) -> pd.DataFrame:
    """The ``n`` objects whose two largest memberships are closest, found in one read.

    The columns are the objects' coordinates, then ``position``, ``cluster``, ``membership``,
    ``runner_up`` and ``runner_up_membership``. Noise is left out.
    """
    if fitted_model(model).n_clusters < 2:
        raise InputError("With one cluster no object is ambiguous. Fit at least two.")
    return _ranked(model, q, n, typical=False)
