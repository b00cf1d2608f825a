"""The clusters in their members' own numbers, and how they go with a coordinate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskwfcm.data.coordinates import object_coordinates, per_object, zone_of
from daskwfcm.data.dimensions import CLUSTER, CLUSTER_NAME, VARIABLE, Data, PerObject, SampleWeight
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.display.style import unit_texts
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.together import Job, reduce_together
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.evaluation.agreement import table_of
from daskwfcm.fit.members import (
    PERCENTILES,
    Examples,
    Members,
    are_windows,
    coords_at,
    pooled_figures,
)
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.options import read_quantiles
from daskwfcm.fit.predictions import Prediction
from daskwfcm.reductions import partitions
from daskwfcm.reductions.census import Census, CensusPlan, census_block, merge_censuses

_DRAWN_BYTES = 2**24  # A census brings back this much, but from 30 to 1,000 objects of a cluster.


def census_job(
    prediction: Prediction, quantiles: Quantiles, sample_weights: Array | None, draws: bool = True
) -> Job:
    """For one read of ``quantiles``, whose first variables are the model's."""
    drawn = (
        int(np.clip(_DRAWN_BYTES // prediction.model.prototypes.nbytes, 30, 1000)) if draws else 0
    )
    plan = CensusPlan(prediction.rule, quantiles.variables, drawn)
    return Job(census_block, merge_censuses, plan, (sample_weights, quantiles.counts))


def take_census(
    prediction: Prediction, quantiles: Quantiles, sample_weight: SampleWeight, draws: bool = True
) -> Census:
    job = census_job(prediction, quantiles, quantiles.sample_weights(sample_weight), draws)
    with Progress(prediction.model.progress) as progress:
        return reduce_together(quantiles.values, {0: job}, progress, "Describing")[0]


def examples_of(prediction: Prediction, census: Census) -> Examples:
    drawn, quantiles = census.drawn, prediction.quantiles
    return Examples(
        drawn["values"],
        None if quantiles.counts is None else drawn["counts"],
        drawn["weight"],
        drawn["label"],
        coords_at(quantiles, drawn["position"]),
        are_windows(quantiles),
    )


def with_members(
    model: FittedModel, census: Census, examples: Examples, weighted: bool
) -> FittedModel:
    """The model with the exact numbers of a census. Its names stay.

    So does its judgement of chance, for which equal draws from each cluster would not serve.
    """
    members = Members.of(
        census.pool,
        examples,
        model.quadrature,
        model.counted,
        noise=census.noise,
        weighted=weighted,
        cycles=model.members.cycles,
    )
    return replace(model, members=replace(members, chance=model.members.chance))


def profile(model: WassersteinFCM, q: Data, sample_weight: SampleWeight = None) -> pd.DataFrame:
    """Describe each cluster by the pooled readings of the objects that have its label, in one read.

    Where ``q`` has ``count``, an object counts by its readings. If it has clearly fewer
    readings than levels, they are recovered exactly. Otherwise its tails are estimated.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
        Variables that the model did not use are described too.
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate.

    Returns
    -------
    DataFrame
        A row for each ``cluster`` and ``variable``. ``objects`` counts the labels, and ``share`` is
        their weighted share of all objects that are in a cluster. ``mean``, ``std`` and the
        percentiles ``p5``, ``p25``, ``p50``, ``p75`` and ``p95`` are in ``units``.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> int(dw.profile(model, q)["objects"].groupby("cluster").first().sum())
    300
    """
    fitted = fitted_model(model)
    prediction, given = Prediction.of(fitted, q), read_quantiles(q, fitted.parameters)
    quantiles = prediction.quantiles
    if given.named:
        others = [name for name in given.variables if name not in fitted.variables]
        quantiles = given.selected([*fitted.variables, *others], "the model", "the data")
    pool = take_census(prediction, quantiles, sample_weight, draws=False).pool
    figures, width = pooled_figures(pool), len(quantiles.variables)
    columns = {
        "objects": np.repeat(pool.objects, width),
        "share": np.repeat(pool.weight / (pool.weight.sum() or 1), width),
        **{n: figures[n][:-1].ravel() for n in ("mean", "std", *(f"p{x}" for x in PERCENTILES))},
        "units": np.tile(unit_texts(quantiles.source), fitted.n_clusters),
        CLUSTER_NAME: np.repeat(fitted.names, width),
    }
    rows = [range(fitted.n_clusters), quantiles.variables]
    return pd.DataFrame(columns, pd.MultiIndex.from_product(rows, names=[CLUSTER, VARIABLE]))


def crosstab(
    model: WassersteinFCM, q: Data, by: str | PerObject, sample_weight: SampleWeight = None
) -> pd.DataFrame:
    """Count the objects of each cluster that have each value of a coordinate, in one read.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data
    by : str or array
        A coordinate of the objects, such as a site or a tariff, or a value for each object. As in
        xarray, ``"time.month"`` is a part of a time.
    sample_weight : array or str, optional
        Add up these weights instead of counting.

    Returns
    -------
    DataFrame
        A row for each cluster, and a column for each value. The row −1 has any objects that are in
        no cluster. ``attrs["names"]`` has the clusters' names.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> dw.crosstab(model, q.assign_coords(kind=truth), "kind").shape
    (3, 3)
    """
    fitted = fitted_model(model)
    prediction = Prediction.of(fitted, q)
    quantiles, objects, zone = prediction.quantiles, prediction.quantiles.objects, None
    if isinstance(by, str):
        try:
            values, zone = per_object(objects, objects[by]), zone_of(objects[by])
        except (KeyError, AttributeError):
            raise InputError(
                f"by={by!r} is not a coordinate of the objects; those are "
                f"{listing(object_coordinates(objects)) or 'none'}. Add it with daskwfcm.attach."
            ) from None
    else:
        values = quantiles.per_object(by, "by")
    blocks = Blocks.of(quantiles.values, values, quantiles.sample_weights(sample_weight))
    with Progress(fitted.progress) as progress:
        pairs = blocks.reduce(
            partitions.label_pairs_block,
            partitions.merge_pairs,
            prediction.rule,
            progress,
            "Counting",
        )
    table = table_of(pairs)
    table = table.reindex(table.index.union(range(fitted.n_clusters)), fill_value=0)
    if values.dtype.kind in "Mm":
        times = pd.Index(np.array(table.columns.tolist(), values.dtype))
        table.columns = times.tz_localize("UTC").tz_convert(zone) if zone else times
    table = table.rename_axis(index=CLUSTER, columns=by if isinstance(by, str) else None)
    table = table.astype(np.int64) if sample_weight is None else table
    table.attrs["names"] = list(fitted.names)
    return table
