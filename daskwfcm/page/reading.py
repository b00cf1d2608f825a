"""All that the page takes from the data: two reads for the alerts, and two for everything else."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import (
    NoWindowsError,
    axis_of,
    joint_hashes,
    labels_at,
    object_sizes,
    per_object,
)
from daskwfcm.data.dimensions import CLUSTER, Data, SampleWeight
from daskwfcm.data.labelling import flatten
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.together import Job, reduce_together
from daskwfcm.errors import InputError
from daskwfcm.evaluation.agreement import table_of
from daskwfcm.evaluation.profile import census_job, examples_of, with_members
from daskwfcm.fit.members import Examples
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.options import read_quantiles
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fleet.alerts import alerts
from daskwfcm.fleet.relative import treated_like
from daskwfcm.page import figures
from daskwfcm.page.oddities import Oddities, oddities_job
from daskwfcm.page.subject import Subject
from daskwfcm.reductions import index_sums, partitions, ranking, tallies
from daskwfcm.reductions.assignment import OfMemberships, add_up
from daskwfcm.reductions.census import Census

_MOST_EPISODES = 1500
_MOST_LISTED = 5000  # So many sensors can be looked up, with at most so many windows in all.
_MOST_WINDOWS = 2**19
_MOST_COLUMNS, _MOST_VALUES = 6, 30  # So many columns are set against the clusters, and values.
MONTH = "month of the year"


@dataclass(frozen=True)
class Reading:
    prediction: Prediction
    model: FittedModel  # It has the exact numbers of these objects.
    subject: Subject
    census: Census
    examples: Examples
    episodes: pd.DataFrame | None
    oddities: Oddities
    typical: pd.DataFrame
    followed: np.ndarray  # These are the records of ``tallies.follow_block``.
    is_whole: bool  # All sensors were followed.
    crosstabs: dict[Hashable, pd.DataFrame]
    places: dict[str, figures.Tallied]
    indices: dict[str, float]
    left_out: list[str] = field(default_factory=list)


def _episodes(raw: xr.DataArray, model: FittedModel, left_out: list[str]) -> pd.DataFrame | None:
    try:
        return alerts(raw, most=_MOST_EPISODES, progress=model.progress)
    except NoWindowsError:
        return None
    except InputError as error:
        left_out.append(f"Unwell sensors are left out; `daskwfcm alerts` gives them. {error}")
        return None


def _first_jobs(
    prediction: Prediction, weights: Array | None, stored: xr.DataArray | None
) -> dict[Hashable, Job]:
    quantiles, rule, clusters = prediction.quantiles, prediction.rule, prediction.model.n_clusters
    most_typical = ranking.Ranking(rule, max(1, _MOST_LISTED // (2 * clusters)), True)
    jobs: dict[Hashable, Job] = {
        "census": census_job(prediction, quantiles, weights),
        "odd": oddities_job(prediction),
        "sums": Job(index_sums.index_block, index_sums.merge_index_sums, [rule], (weights,)),
        "typical": Job(ranking.rank_block, ranking.merge_rankings, most_typical),
    }
    if stored is not None:
        rows = flatten(stored.variable, object_sizes(stored), {CLUSTER: stored.sizes[CLUSTER]})
        if len(rows) != len(quantiles):
            raise _not_the_results(
                f"It has {len(quantiles):,} objects, and the result has {len(rows):,}."
            )
        jobs["changed"] = Job(tallies.changed_block, add_up, rule, (rows,))
    return jobs


def _not_the_results(problem: str) -> InputError:
    return InputError(
        f"{problem} To report on this data, make a result of it with `daskwfcm predict`."
    )


def _sensors(objects: xr.DataArray, subject: Subject) -> Array:
    """(N,) a number for each object's sensor."""
    if subject.keys or subject.time is not None:
        return joint_hashes(objects, subject.keys)
    return (
        da.arange(objects.size, dtype=np.uint64, chunks=2**19)
        if objects.chunks
        else np.arange(objects.size, dtype=np.uint64)
    )


def _chosen(
    objects: xr.DataArray,
    count: int,
    subject: Subject,
    episodes: pd.DataFrame | None,
    typical: np.ndarray,
) -> np.ndarray | None:
    """The sensors to follow: all (None), or the most unwell and the most typical in turn.

    ``count`` of the objects have memberships.
    """
    sensors = count if episodes is None else episodes.attrs["n_sensors"]
    if sensors <= _MOST_LISTED and count <= _MOST_WINDOWS:
        return None
    if not subject.keys:
        return typical.astype(np.uint64) if subject.time is None else np.empty(0, np.uint64)
    tables = [labels_at(objects, typical, subject.keys)]
    tables = tables if episodes is None else [episodes[subject.keys], *tables]
    ranked = pd.concat([t.drop_duplicates().reset_index(drop=True) for t in tables]).sort_index(
        kind="stable"
    )
    windows = count if subject.time else 1
    if episodes is not None:
        windows = episodes.attrs["n_windows"]
    ranked = ranked.drop_duplicates()[: min(_MOST_LISTED, int(_MOST_WINDOWS // windows))]
    coords = {key: ("row", ranked[key].to_numpy(objects[key].dtype)) for key in subject.keys}
    return np.asarray(
        joint_hashes(xr.DataArray(np.zeros(len(ranked)), coords, "row"), subject.keys)
    )


def _columns(objects: xr.DataArray, subject: Subject, drawn: pd.DataFrame) -> dict[Hashable, Array]:
    """(N,) the coordinates that have few values, and over several years the month."""
    counts = drawn.drop(columns=[subject.time], errors="ignore").nunique()
    most = min(_MOST_VALUES, len(drawn) // 3)
    few = [
        name
        for name, count in counts.items()
        if 1 < count <= most
        and name in objects.coords
        and axis_of(name, objects[name].variable) not in ("x", "y")
    ]
    columns = {
        name: per_object(objects, objects[name]) for name in few if drawn[name].dtype.kind != "M"
    }
    times = drawn.get(subject.time)
    if times is not None and times.dtype.kind == "M" and (times.max() - times.min()).days > 700:
        clock = per_object(objects, objects[subject.time], wall_clock=True)
        columns = {MONTH: clock.astype("M8[M]").astype(np.int64) % 12 + 1, **columns}
    return dict(list(columns.items())[:_MOST_COLUMNS])


def _typical_table(objects: xr.DataArray, subject: Subject, rows: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(rows).groupby("cluster").head(1)
    return table.assign(name=subject.names_at(objects, table["position"].to_numpy()))


def read(
    model: FittedModel, q: Data, sample_weight: SampleWeight, stored: xr.DataArray | None
) -> Reading:
    """``stored`` has a result's memberships, which the data must still give."""
    raw, left_out = read_quantiles(q, model.parameters), list[str]()
    prediction = Prediction.of(model, treated_like(model.prototypes, raw.source, model.progress))
    quantiles, rule = prediction.quantiles, prediction.rule
    objects, weights = quantiles.objects, quantiles.sample_weights(sample_weight)
    subject = Subject.of(objects)
    used = raw.selected(model.variables, "the model", "the data")
    jobs = _first_jobs(prediction, weights, stored)
    with Progress(model.progress) as bar:
        first = reduce_together(quantiles.values, jobs, bar, "Describing")
    if first.get("changed"):
        raise _not_the_results(
            f"It gives {first['changed']:,} object(s) other memberships than the result holds."
        )
    census, (sums,) = first["census"], first["sums"]
    examples = examples_of(prediction, census)
    episodes = None if subject.time is None else _episodes(used.array, model, left_out)
    by_rank = pd.DataFrame(first["typical"]).groupby("cluster").cumcount().argsort(kind="stable")
    chosen = _chosen(
        objects,
        objects.size - census.left_out,
        subject,
        episodes,
        first["typical"]["position"][by_rank],
    )
    columns = _columns(objects, subject, examples.coords)
    with Progress(model.progress) as bar:
        placings = figures.placings(objects, bar, left_out)
        jobs = {
            "silhouette": Job(
                index_sums.silhouette_block,
                index_sums.merge_silhouettes,
                [(rule, sums.crisp)],
                (weights,),
            ),
            "followed": Job(
                tallies.follow_block,
                tallies.merge_picks,
                tallies.Following(rule, chosen),
                (_sensors(objects, subject),),
            ),
        }
        for name, placing in placings.items():
            tally = OfMemberships(tallies.place_block, rule)
            jobs[name] = Job(tally, tallies.merge_tallies, placing.edges, placing.places)
        for column, values in columns.items():
            jobs["column", column] = Job(
                partitions.label_pairs_block, partitions.merge_pairs, rule, (values, None)
            )
        second = reduce_together(quantiles.values, jobs, bar, "Following")
    return Reading(
        prediction,
        with_members(model, census, examples, weights is not None),
        subject,
        census,
        examples,
        episodes,
        Oddities.of(first["odd"], prediction, subject, with_flat=episodes is None),
        _typical_table(objects, subject, first["typical"]),
        second["followed"],
        chosen is None,
        {name: table_of(second["column", name]) for name in columns},
        {name: (placing, second[name]) for name, placing in placings.items()},
        index_sums.indices_from(rule.kernel, model.scale.values, sums, second["silhouette"][0]),
        left_out,
    )
