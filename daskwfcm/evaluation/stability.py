"""How well each cluster of a model survives resampling."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskwfcm.data.arguments import MAX_REPEATS, RandomState, seed_of, whole_number
from daskwfcm.data.dimensions import CLUSTER, Data, SampleWeight
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.threads import serial_products, threads
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.first_read import take_survey
from daskwfcm.fit.options import Options
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fit.setting import Setting
from daskwfcm.solver.problem import Solution
from daskwfcm.solver.resampling import survival


def stability(
    model: WassersteinFCM,
    q: Data,
    sample_weight: SampleWeight = None,
    *,
    n_resamples: int = 20,
    random_state: RandomState = None,
) -> xr.DataArray:
    """Say how well each cluster survives resampling, in one read.

    A sample of the objects is drawn again with replacement, and clustered with the model's options.
    A stable cluster need not be a group, since the halves of a long cloud are stable too, so look
    at ``model.verdict_`` as well.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
    sample_weight : array or str, optional
        The weights that you fitted with.
    n_resamples : int
    random_state : int or NumPy generator, optional
        The default is the model's.

    Returns
    -------
    DataArray (cluster)
        The mean Jaccard index of each cluster with its closest match, from 0 to 1. Above 0.85 a
        cluster is stable, and below 0.6 it is mostly chance.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> bool(dw.stability(model, q, n_resamples=5).min() > 0.9)
    True
    """
    fitted = fitted_model(model)
    n_resamples = whole_number("n_resamples", n_resamples, most=MAX_REPEATS)
    prediction = Prediction.of(fitted, q)
    quantiles, kernel, c = prediction.quantiles, prediction.rule.kernel, fitted.n_clusters
    options = Options.checked({**fitted.parameters, "init": "k-means++"}, quantiles)
    seed = seed_of(fitted.parameters["random_state"] if random_state is None else random_state)
    blocks = Blocks.of(quantiles.values, quantiles.sample_weights(sample_weight))
    with Progress(fitted.progress) as progress, serial_products, threads() as thread_map:
        read = take_survey(
            quantiles, blocks, progress, n_clusters=c, missing=options.missing, seed=seed
        )
        raw = Setting.of(quantiles, read.plan, read.survey, np.isfinite(kernel.noise), thread_map)
        setting = replace(raw.compressed(fitted.compression), constant=~fitted.counted)
        problem = setting.problem(options, c, fitted.m, fitted.weighting)
        problem = replace(problem, scale=fitted.scale.values, noise=kernel.noise)
        solution = Solution(kernel.centers, fitted.weights.values)
        progress.stage("Resampling", n_resamples, unit="refit")
        search = options.search("k-means++", seed, progress.advance)
        scores = survival(problem, setting.sample, solution, search, n_resamples)
    return xr.DataArray(scores, {CLUSTER: fitted.prototypes[CLUSTER]}, CLUSTER, name="stability")
