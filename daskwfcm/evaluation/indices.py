"""Internal validity indices of fitted models."""

import xarray as xr

from daskwfcm.data.dimensions import Data, SampleWeight
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.reductions import index_sums


def validity_of_all(
    models: list[FittedModel], q: Data, sample_weight: SampleWeight, progress: Progress
) -> list[dict[str, float]]:
    """The indices of models that have the same variables, in two shared reads."""
    predictions = [Prediction.of(model, q) for model in models]
    quantiles, rules = predictions[0].quantiles, [each.rule for each in predictions]
    blocks = Blocks.of(quantiles.values, quantiles.sample_weights(sample_weight))
    all_sums = blocks.reduce(
        index_sums.index_block, index_sums.merge_index_sums, rules, progress, "Indices"
    )
    jobs = [(rule, sums.crisp) for rule, sums in zip(rules, all_sums, strict=True)]
    widths = blocks.reduce(
        index_sums.silhouette_block, index_sums.merge_silhouettes, jobs, progress, "Silhouette"
    )
    return [
        index_sums.indices_from(rule.kernel, model.scale.values, sums, width)
        for model, rule, sums, width in zip(models, rules, all_sums, widths, strict=True)
    ]


def validity(model: WassersteinFCM, q: Data, sample_weight: SampleWeight = None) -> xr.Dataset:
    """Give the exact validity indices of a fitted model on ``q``, in two reads.

    Missing cells and noise are treated as the model treats them.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
    sample_weight : array or str, optional
        The weights that you fitted with.

    Returns
    -------
    Dataset
        Higher is better for ``partition_coefficient``, ``modified_partition_coefficient``,
        ``fuzzy_silhouette`` and ``qpi``. Lower is better for ``partition_entropy``, ``xie_beni``
        (the paper's) and ``xie_beni_weighted`` (which is free of units).

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> bool(dw.validity(model, q)["fuzzy_silhouette"] > 0.7)
    True
    """
    fitted = fitted_model(model)
    with Progress(fitted.progress) as progress:
        return xr.Dataset(validity_of_all([fitted], q, sample_weight, progress)[0])
