"""What a fitted model says: of its clusters, and of single objects."""

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.coordinates import labels_at
from daskwfcm.data.dimensions import CLUSTER, CLUSTER_NAME, VARIABLE, Data, SampleWeight
from daskwfcm.display.words import findings_lines
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.evaluation.profile import examples_of, take_census, with_members
from daskwfcm.fit.predictions import Prediction
from daskwfcm.reductions import ranking


def findings(
    model: WassersteinFCM, q: Data | None = None, sample_weight: SampleWeight = None
) -> str:
    """Say what the model found, in a few lines of plain words to print.

    They say how far the clusters can be trusted, what tells them apart, and what sets each apart.
    The numbers describe the readings of the objects that have each label.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data, optional
        Describe these objects, in one read. Without it, the numbers are those of the fit, which
        estimates them from its sample if the data is large.
    sample_weight : array or str, optional
        With ``q``, a weight for each object, or the name of a coordinate.

    Returns
    -------
    str

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> dw.findings(dw.cluster(q, 3, random_state=0)).splitlines()[0]
    '300 objects in 3 clusters.'
    """
    fitted = fitted_model(model)
    if q is not None:
        prediction = Prediction.of(fitted, q)
        census = take_census(prediction, prediction.quantiles, sample_weight)
        fitted = with_members(
            fitted, census, examples_of(prediction, census), sample_weight is not None
        )
    elif sample_weight is not None:
        raise InputError("sample_weight weighs the objects of q. Give q too, or leave it out.")
    return "\n".join(findings_lines(fitted))


def summary(model: WassersteinFCM) -> pd.DataFrame:
    """Describe the prototypes and the weights in one table. No data is read.

    Parameters
    ----------
    model : WassersteinFCM

    Returns
    -------
    DataFrame
        A row for each cluster and variable. ``size`` is the sum of memberships. ``mean`` and
        ``spread`` are the mean and the standard deviation of the prototype, in the variable's
        units. The relevance is the share of the variable's dispersion that the clusters explain,
        and is the same in each cluster's rows. The weights are the factors in the distance, which
        do not rank variables. ``attrs["verdict"]`` is the model's.

    See Also
    --------
    profile : the readings of the members, which are the numbers to publish.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> len(dw.summary(dw.WassersteinFCM(3, random_state=0).fit(q)))
    6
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
        CLUSTER_NAME: np.repeat(fitted.names, len(rows[1])),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_product(rows, names=[CLUSTER, VARIABLE]))
    table.attrs["verdict"] = fitted.verdict
    return table


def explain(model: WassersteinFCM, q: Data) -> xr.DataArray:
    """Split each object's squared distance from its nearest prototype into its terms.

    The largest term names the variable in which the object fits its cluster worst.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
        It may be one object, such as ``q.sel(object="A7")``.

    Returns
    -------
    DataArray (object, variable, component)
        It is lazy if ``q`` is.

    See Also
    --------
    why : what puts an object in its cluster and not in the next.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> dw.explain(model, q[0] + [[0], [100]]).to_series().idxmax()
    ('x2', 'location')
    """
    return Prediction.of(fitted_model(model), q).contributions()


def _ranked(model: WassersteinFCM, q: Data, n: int, typical: bool) -> pd.DataFrame:
    prediction = Prediction.of(fitted_model(model), q)
    job = ranking.Ranking(prediction.rule, whole_number("n", n), typical)
    with Progress(model.progress) as progress:
        rows = Blocks.of(prediction.quantiles.values).reduce(
            ranking.rank_block, ranking.merge_rankings, job, progress, "Ranking"
        )
    table = pd.DataFrame(rows)
    unused = table.columns[4:] if typical else ["distance", "runner_up_distance"]
    table = table.drop(columns=unused)
    table[CLUSTER_NAME] = prediction.model.names_of(rows["cluster"])
    return labels_at(prediction.quantiles.objects, rows["position"], taken=list(table)).join(table)


def typical(model: WassersteinFCM, q: Data, n: int = 5) -> pd.DataFrame:
    """Find the clearest members of each cluster, in one read.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
    n : int
        How many objects to give for each cluster. They are those with the highest membership.

    Returns
    -------
    DataFrame
        The columns are the objects' coordinates, then ``position``, ``cluster``, ``membership``
        and the squared ``distance``.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> dw.typical(model, q, 2)["cluster"].tolist()
    [0, 0, 1, 1, 2, 2]
    """
    return _ranked(model, q, n, typical=True)


def ambiguous(model: WassersteinFCM, q: Data, n: int = 10) -> pd.DataFrame:
    """Find the objects that lie between two clusters, in one read. Noise is left out.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
    n : int
        How many objects to give. They are those whose two largest memberships are closest.

    Returns
    -------
    DataFrame
        The columns are the objects' coordinates, then ``position``, ``cluster``, ``membership``,
        ``runner_up`` and ``runner_up_membership``.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> bool(dw.ambiguous(model, q, 3)["membership"].max() < 0.7)
    True
    """
    if fitted_model(model).n_clusters < 2:
        raise InputError("With one cluster no object is ambiguous. Fit at least two.")
    return _ranked(model, q, n, typical=False)
