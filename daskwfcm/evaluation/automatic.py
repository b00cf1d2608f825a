"""One call that makes every choice from the data."""

from collections.abc import Mapping
from typing import Any, Unpack

from daskwfcm.data.dimensions import VARIABLE, Data, SampleWeight
from daskwfcm.display.words import verdict_line
from daskwfcm.errors import FindingWarning, listing, warn
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.evaluation.keywords import Keywords
from daskwfcm.fit.first_read import AbsentVariablesError
from daskwfcm.fit.model import UNGROUPED
from daskwfcm.fit.options import AUTO, read_quantiles
from daskwfcm.literals import Auto

_AUTOMATIC: Keywords = {"m": AUTO, "weighting": AUTO, "compress": AUTO, "missing": "partial"}


def cluster(
    q: Data,
    n_clusters: int | Auto = AUTO,
    *,
    sample_weight: SampleWeight = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Unpack[Keywords],
) -> WassersteinFCM:
    """Cluster ``q``, and choose from the data whatever you do not give.

    Parameters
    ----------
    q : quantile data
    n_clusters : int or "auto"
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate.
    storage_options : dict, optional
        fsspec options for a ``checkpoint`` that is a URL.
    **options
        Any option of ``WassersteinFCM``. Here ``m``, ``weighting`` and ``compress`` are "auto" by
        default, and objects with missing cells are clustered on the variables that they have.

    Returns
    -------
    WassersteinFCM
        The fitted model.

    Warns
    -----
    DataWarning
        If it chose the number of clusters and no gap parts them, or if they look like chance.

    See Also
    --------
    findings : what was found and chosen, in words.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(3, random_state=0)
    >>> model = dw.cluster(q, random_state=0)
    >>> model.n_clusters, model.weighting_, model.verdict_
    (3, 'joint', 'grouped')
    """
    model = WassersteinFCM(n_clusters, **_AUTOMATIC | options)
    try:
        model.fit(q, sample_weight=sample_weight, storage_options=storage_options)
    except AbsentVariablesError as error:
        data = read_quantiles(q, model.get_params(deep=False)).source.drop_sel(
            {VARIABLE: error.names}
        )
        if model.missing == "raise" or not data.sizes[VARIABLE]:
            raise
        warn(
            f"No object has data for the variable(s) {listing(error.names)}, so they are left out."
        )
        model.fit(data, sample_weight=sample_weight, storage_options=storage_options)
    fitted = fitted_model(model)
    if n_clusters == AUTO and fitted.verdict == UNGROUPED:
        warn(verdict_line(fitted), FindingWarning)
    return model.set_params(n_clusters=fitted.n_clusters)
