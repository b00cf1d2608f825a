"""A fleet over time: which sensors changed, how clusters follow each other, and model drift."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.coordinates import Keys
from daskwfcm.data.dimensions import Data
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fleet import misfit, tuning, words
from daskwfcm.fleet.sensors import Fleet
from daskwfcm.fleet.sequences import Following, Sequences, crowded, follow_sensors, merge_sequences
from daskwfcm.fleet.steps import Patience
from daskwfcm.fleet.watch import Watch
from daskwfcm.method.distances import COMPONENTS


@dataclass(frozen=True)
class History:
    """All three answers, for the command and the report."""

    changes: pd.DataFrame
    transitions: xr.Dataset
    drift: pd.DataFrame

    @classmethod
    def of(
        cls,
        model: FittedModel,
        q: Data,
        keys: Keys = None,
        time: str | None = None,
        min_windows: int = tuning.MIN_WINDOWS,
    ) -> "History":
        prediction = Prediction.of(model, q)
        fleet = Fleet.of(prediction.quantiles, keys, time)
        table, found = _changes(prediction, fleet, min_windows)
        return cls(table, _transitions(model, found), _drift(prediction, fleet))


def _labels(model: FittedModel, states: np.ndarray) -> np.ndarray:
    return np.where(states < model.n_clusters, states, -1)


def _causes(model: FittedModel, causes: np.ndarray) -> dict[str, object]:
    """The variable and the component of each of the 2P causes."""
    variables, components = np.divmod(causes, 2)
    return {
        "variable": pd.Index(model.variables)[variables],
        "component": pd.Index(COMPONENTS)[components],
    }


def _nothing_to_follow(fleet: Fleet) -> InputError:
    return InputError(
        f"No object has both a {fleet.time!r} and the cells that the model needs. To use objects "
        "with missing cells, set missing='partial' (--missing partial)."
    )


def _follow(watch: Watch, prediction: Prediction, job: Following) -> Sequences:
    tracing = watch.tracing(prediction.rule, cells=job.panel is not None)
    found = merge_sequences(watch.follow(tracing, follow_sensors, job))
    if not found.sensors:
        raise _nothing_to_follow(watch.fleet)
    watch.require_history(bool(found.pairs.any()))
    return found


def _changes(
    prediction: Prediction, fleet: Fleet, min_windows: int
) -> tuple[pd.DataFrame, Sequences]:
    patience, model = Patience(whole_number("min_windows", min_windows, 2)), prediction.model
    with Progress(model.progress) as progress:
        watch = Watch.of(fleet, progress)
        job = Following(prediction.rule.kernel, len(watch.timeline), watch.panel(), patience)
        found = _follow(watch, prediction, job)
    rows, timeline = found.changes, watch.timeline
    ends = fleet.starts(timeline, timeline.slots[np.r_[rows["first"], rows["last"]]]).array
    columns: dict[str, object] = {
        "from": _labels(model, rows["old"]),
        "to": _labels(model, rows["new"]),
        "confidence": 1 - (tuning.NEEDED_EVIDENCE / rows["evidence"]) ** 3 / 2,
        **_causes(model, rows["cause"]),
        "fleet_wide": rows["fleet_wide"] | crowded(rows, found.members, patience),
        "windows": rows["held"],
        **{name: rows[name] for name in ("before", "after", "expected")},
        "first_window": ends[: len(rows)],
        "last_window": ends[len(rows) :],
        "from_name": model.names_of(_labels(model, rows["old"])),
        "to_name": model.names_of(_labels(model, rows["new"])),
    }
    table = fleet.table([*fleet.keys, fleet.time], rows["position"], columns)
    *keys, time = table.columns[: len(fleet.keys) + 1]
    table = table.sort_values([time, *keys], ignore_index=True)
    silences = watch.table(found.silences, tuning.MOST_NAMED)
    table.attrs = {
        "n_sensors": found.sensors,
        "n_windows": len(timeline),
        "min_windows": patience.min_windows,
        "span": silences.attrs["span"],
        "n_silences": sum(silences.attrs["reasons"].values()),
        "silences": words.silence_texts(silences),
    }
    return table, found


def changes(
    model: WassersteinFCM,
    q: Data,
    *,
    min_windows: int = tuning.MIN_WINDOWS,
    object: Keys = None,
    time: str | None = None,
) -> pd.DataFrame:
    """A row for each lasting change of a sensor, in the order of time. It reads ``q`` twice.

    Parameters
    ----------
    model : WassersteinFCM
    q : DataArray or Dataset
        Quantile data whose objects are a sensor and a window, in any order.
    min_windows : int
        How many windows a new state must last. One that has ended needs about twice as
        many, and a sensor that is noisy needs more. Windows without data do not count.
    object, time : str, optional
        The coordinates that identify a sensor (one or a list), and the one that holds the time.
        By default they are those that ``from_table`` or ``from_samples`` made the objects of.

    Returns
    -------
    DataFrame
        The sensor's keys, and the first window of the new state, under their own names. Then:

        - ``from``, ``to``: clusters, or −1 for noise. They are the same if the sensor has parted
          from its peers, but no other cluster is nearer.
        - ``confidence``: 0.5 where the evidence just suffices, 0.94 at twice that, and up to 1.
        - ``variable``, ``component``: what changed most, compared with how it usually varies.
        - ``fleet_wide``: whether its peers, or most of the sensor's cluster, made the move too.
        - ``windows``: how many it has stayed for, up to its next change or its last window.
        - ``before``, ``after``: the variable's mean reading, or for "shape" its standard
          deviation. They are medians over up to seven times ``min_windows`` on each side.
        - ``expected``: what ``after`` would have been, had the sensor kept to its peers.
        - ``first_window``, ``last_window``: the ends of the sensor's history.
        - ``from_name``, ``to_name``: the names of the clusters, which are empty for noise.

        Its ``attrs["silences"]`` name the worst spells in which a sensor sent nothing.

    See Also
    --------
    alerts : short faults too, and without a model.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> log = pd.MultiIndex.from_product([range(8), hours], names=["pump", "time"]).to_frame(False)
    >>> busy = (log["pump"] < 4) | ((log["pump"] == 7) & (log["time"] >= "2024-01-20"))
    >>> log["kW"] = np.random.default_rng(0).normal(20 + 10 * busy, 1)
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> table = dw.changes(dw.WassersteinFCM(2, random_state=0).fit(q), q)
    >>> table[["pump", "time", "before", "after"]].round({"before": 0, "after": 0})
       pump       time  before  after
    0     7 2024-01-20    20.0   30.0
    """
    prediction = Prediction.of(fitted_model(model), q)
    return _changes(prediction, Fleet.of(prediction.quantiles, object, time), min_windows)[0]


def _transitions(model: FittedModel, found: Sequences) -> xr.Dataset:
    labels, totals = _labels(model, np.arange(len(found.pairs))), found.pairs.sum(1, keepdims=True)
    arrays = {
        "counts": (("from", "to"), found.pairs),
        "shares": (("from", "to"), found.pairs / np.where(totals, totals, np.nan)),
        "stays": ("from", found.visits),
        "mean_stay": (
            "from",
            found.members.sum(axis=0) / np.where(found.visits, found.visits, np.nan),
        ),
    }
    names = model.names_of(labels)
    coords = {"from": labels, "to": labels, "from_name": ("from", names), "to_name": ("to", names)}
    return xr.Dataset(arrays, coords, {"n_sensors": found.sensors})


def transitions(
    model: WassersteinFCM, q: Data, *, object: Keys = None, time: str | None = None
) -> xr.Dataset:
    """How often each cluster follows each other, and how long sensors stay, in one read.

    It counts the labels of ``predict``, odd windows included, and −1 is noise. After a gap, a
    sensor's next window follows its last.

    Parameters
    ----------
    model : WassersteinFCM
    q : DataArray or Dataset
        Quantile data whose objects are a sensor and a window, in any order.
    object, time : str, optional
        The coordinates that identify a sensor, and the one that holds the time, as in ``changes``.

    Returns
    -------
    Dataset
        ``counts`` (from, to) of consecutive windows of one sensor, and their ``shares`` of each
        row. ``stays`` (from) counts the unbroken runs in a cluster, and ``mean_stay`` is their
        length in windows. The first and the last run count only as far as the data shows them.
        The coordinates ``from_name`` and ``to_name`` hold the clusters' names.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> log = pd.MultiIndex.from_product([range(8), hours], names=["pump", "time"]).to_frame(False)
    >>> log["kW"] = np.random.default_rng(0).normal(20 + 10 * (log["pump"] < 4), 1)
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> model = dw.WassersteinFCM(2, random_state=0).fit(q)
    >>> dw.transitions(model, q)["mean_stay"].values.tolist()
    [30.0, 30.0]
    """
    prediction = Prediction.of(fitted_model(model), q)
    with Progress(model.progress) as progress:
        watch = Watch.of(Fleet.of(prediction.quantiles, object, time), progress)
        found = _follow(watch, prediction, Following(prediction.rule.kernel, len(watch.timeline)))
    return _transitions(prediction.model, found)


def _usual_loss(model: FittedModel, rounding: np.ndarray) -> float:
    """What a new object of the fit's kind adds to the objective.

    The prototypes were drawn towards the n fitted objects, and miss the truth by as much. So new
    ones lie (n + c) / (n − c) times as far.
    """
    n, c = model.n_objects, model.n_clusters
    mean = model.objective / (float(model.cluster_sizes.sum()) or n) * (n + c) / max(n - c, 1)
    # A fit may be exact. Then only what exceeds the data's ``rounding`` (P,) is a misfit.
    errors = (4 * rounding) ** 2 * (model.centers**2).sum(axis=2)
    return float(max(mean, (model.metric.sum(axis=2) * errors).sum(axis=1).max()) or 1.0)


def _drift(prediction: Prediction, fleet: Fleet) -> pd.DataFrame:
    model = prediction.model
    job = misfit.Gauging(prediction.rule, _usual_loss(model, prediction.quantiles.rounding))
    with Progress(model.progress) as progress:
        sums = Blocks.of(prediction.quantiles.values, fleet.times).reduce(
            misfit.misfit_block, misfit.merge_misfits, job, progress, "Gauging"
        )
    present = sums.objects > 0
    if not present.any():
        raise _nothing_to_follow(fleet)
    causes = _causes(model, sums.blame.argmax(axis=1))
    columns: dict[str, object] = {
        "objects": sums.objects,
        "misfit": sums.means,
        "noise": sums.noise / np.where(present, sums.objects, np.nan),
        **{name: pd.Series(values).where(present) for name, values in causes.items()},
        "refit": misfit.refits(sums.means),
        **misfit.share_columns(sums.members, model.shares),
    }
    columns["gaining_name"] = model.names_of(np.asarray(columns["gaining"]))
    return fleet.table([fleet.time], sums.positions, columns)


def drift(model: WassersteinFCM, q: Data, *, time: str | None = None) -> pd.DataFrame:
    """For each window, how well the model still describes the fleet, in one read.

    The model remembers how well it fitted, so ``q`` needs only the new windows.

    Parameters
    ----------
    model : WassersteinFCM
    q : DataArray or Dataset
        Quantile data whose objects each have a window.
    time : str, optional
        The coordinate that holds the time, if that is not clear.

    Returns
    -------
    DataFrame
        The window, under its own name. Then:

        - ``objects``: how many the model could assign.
        - ``misfit``: their mean squared distance from the prototypes, divided by that in the fit.
          No object counts for more than 10, and the worst of three or more is left out.
        - ``noise``: their mean membership of the noise cluster.
        - ``variable``, ``component``: what makes up most of the distance.
        - ``refit``: whether the misfit has been above 2 for long enough, up to this window.
        - ``moved``: the share of the memberships that lies in other clusters than in the fit.
        - ``gaining``: the cluster whose share is the most above that in the fit.
        - ``shifted``: whether the shares of the last seven windows are far from those of the fit.
          The clusters may fit well all the same, so it does not call for a refit.
        - ``gaining_name``: the name of the gaining cluster.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> log = pd.MultiIndex.from_product([range(8), hours], names=["pump", "time"]).to_frame(False)
    >>> log["kW"] = np.random.default_rng(0).normal(20 + 10 * (log["pump"] < 4), 1)
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> model = dw.WassersteinFCM(2, random_state=0).fit(q)
    >>> [bool(dw.drift(model, new)["refit"].iloc[-1]) for new in (q, q + 5)]
    [False, True]
    """
    prediction = Prediction.of(fitted_model(model), q)
    return _drift(prediction, Fleet.of(prediction.quantiles, None, time))
