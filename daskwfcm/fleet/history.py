"""A fleet over time: which sensors changed, how clusters follow each other, and model drift."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.coordinates import Keys, NoWindowsError
from daskwfcm.data.dimensions import Data
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fleet import crowds, misfit, peers, sequences, tuning
from daskwfcm.fleet.by_sensor import by_sensor
from daskwfcm.fleet.sensors import Fleet as _Fleet
from daskwfcm.fleet.steps import Patience
from daskwfcm.fleet.traces import Chart, RepeatedWindowError, Tracing, trace_block
from daskwfcm.method.distances import COMPONENTS


@dataclass(frozen=True)
class Fleet(_Fleet):
    prediction: Prediction

    @classmethod
    def of(cls, model: FittedModel, q: Data, keys: Keys, time: str | None) -> "Fleet":  # type: ignore[override]
        prediction = Prediction.of(model, q)
        return cls(**vars(_Fleet.of(prediction.quantiles, keys, time)), prediction=prediction)


@dataclass(frozen=True)
class History:
    """All three answers, for the command and the report."""

    changes: pd.DataFrame
    transitions: xr.Dataset
    drift: pd.DataFrame

    @classmethod
    def of(cls, fleet: Fleet, min_windows: int = tuning.MIN_WINDOWS) -> "History":
        table, found = _changes(fleet, min_windows)
        return cls(table, _transitions(fleet.prediction.model, found), _drift(fleet))


def _labels(model: FittedModel, states: np.ndarray) -> np.ndarray:
    return np.where(states < model.n_clusters, states, -1)


def _causes(model: FittedModel, squares: np.ndarray) -> dict[str, object]:
    """The variable and the component of the largest of each row's (n, 2P) squares."""
    variables, components = np.divmod(squares.argmax(axis=1), 2)
    return {
        "variable": pd.Index(model.variables)[variables],
        "component": pd.Index(COMPONENTS)[components],
    }


def _nothing_to_follow(fleet: Fleet) -> InputError:
    return InputError(
        f"No object has both a {fleet.time!r} and the cells that the model needs. To use objects "
        "with missing cells, set missing='partial' (--missing partial)."
    )


def _blocks(fleet: Fleet) -> Blocks:
    return Blocks.of(fleet.prediction.quantiles.values, fleet.sensors, fleet.times)


def _follow(
    fleet: Fleet,
    blocks: Blocks,
    tracing: Tracing,
    search: sequences.Search | None,
    progress: Progress,
) -> sequences.Sequences:
    model, keys = fleet.prediction.model, listing(fleet.keys) or "no coordinate"
    job = (model.n_clusters + (model.noise_distance is not None), search)
    remedy = "Name the coordinates that identify a sensor with object= (--object)"
    try:
        parts = by_sensor(
            blocks.map(trace_block, tracing, (), tracing.dtype),
            sequences.follow_sensors,
            job,
            progress,
        )
    except RepeatedWindowError as error:
        first, second = error.args
        raise InputError(
            f"Sensors are told apart by {keys}, but then one has the same {fleet.time!r} twice: "
            f"{fleet.prediction.quantiles.describe_object(first)}, and position {second}. "
            f"{remedy}, or drop the repeated objects."
        ) from None
    found = sequences.merge_sequences(parts)
    if not found.sensors:
        raise _nothing_to_follow(fleet)
    if len(tracing.times) > 1 and not found.pairs.any():
        raise NoWindowsError(
            f"Sensors are told apart by {keys}, but then none has more than one window. {remedy}."
        )
    return found


def _changes(fleet: Fleet, min_windows: int) -> tuple[pd.DataFrame, sequences.Sequences]:
    patience = Patience(whole_number("min_windows", min_windows, 2))
    model, rule, blocks = fleet.prediction.model, fleet.prediction.rule, _blocks(fleet)
    chart = Chart.of(rule.kernel)
    with Progress(model.progress) as progress:
        tracing = Tracing(rule, fleet.timeline(progress).times, chart)
        if not len(tracing.times):
            raise _nothing_to_follow(fleet)
        panel = blocks.reduce(peers.panel_block, peers.merge_panels, tracing, progress, "Comparing")
        if not len(panel.traces):
            raise _nothing_to_follow(fleet)
        others = peers.Peers.of(panel, chart, model.shares, fleet.prediction.quantiles.rounding)
        found = _follow(fleet, blocks, tracing, sequences.Search(chart, others, patience), progress)
    rows = found.changes
    assert rows is not None
    belongs = chart.components[:, None] == np.arange(2 * len(model.variables))
    columns: dict[str, object] = {
        "from": _labels(model, rows["old"]),
        "to": _labels(model, rows["new"]),
        "confidence": expit(rows["evidence"] - tuning.NEEDED_EVIDENCE),
        **_causes(model, rows["shift"].astype(np.float64) ** 2 @ belongs),
        "fleet_wide": rows["fleet_wide"] | crowds.crowded(rows, panel.counts, patience),
        "windows": rows["held"],
    }
    table = fleet.table([*fleet.keys, fleet.time], rows["position"], columns)
    *keys, time = table.columns[: len(fleet.keys) + 1]
    table = table.sort_values([time, *keys], ignore_index=True)
    ends = fleet.table([fleet.time], panel.traces["position"][[0, -1]], {}).iloc[:, 0]
    table.attrs = {
        "n_sensors": found.sensors,
        "n_windows": len(tracing.times),
        "min_windows": patience.min_windows,
        "span": [str(end) for end in ends],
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
        The windows that a new state must have held. One that has ended needs about twice as
        many, and a sensor that is noisy needs more. Windows without data do not count.
    object, time : str, optional
        The coordinates that identify a sensor (one or a list), and the one that holds the time.
        By default they are those that ``from_table`` or ``from_samples`` made the objects of.

    Returns
    -------
    DataFrame
        The sensor's keys, and the first window of the new state, under their own names. Then:

        - ``from``, ``to``: clusters, or −1 for noise. They are the same if the sensor has parted
          from its peers by more than the fleet's spread, but no other cluster is nearer.
        - ``confidence``: from 0.5, where the evidence just suffices, to 1.
        - ``variable``, ``component``: what moved most, against its spread within clusters.
        - ``fleet_wide``: whether the fleet, or most of the sensor's cluster, made the move too.
        - ``windows``: how many it has stayed for, up to its next change or its last window.
    """
    return _changes(Fleet.of(fitted_model(model), q, object, time), min_windows)[0]


def _transitions(model: FittedModel, found: sequences.Sequences) -> xr.Dataset:
    labels, totals = _labels(model, np.arange(len(found.pairs))), found.pairs.sum(1, keepdims=True)
    arrays = {
        "counts": (("from", "to"), found.pairs),
        "shares": (("from", "to"), found.pairs / np.where(totals, totals, np.nan)),
        "stays": ("from", found.visits),
        "mean_stay": ("from", found.windows / np.where(found.visits, found.visits, np.nan)),
    }
    return xr.Dataset(arrays, {"from": labels, "to": labels}, {"n_sensors": found.sensors})


def transitions(
    model: WassersteinFCM, q: Data, *, object: Keys = None, time: str | None = None
) -> xr.Dataset:
    """How often each cluster follows each other, and how long sensors stay, in one read.

    It counts the labels of ``predict``, odd windows included, and −1 is noise. After a gap, a
    sensor's next window follows its last. The arguments are those of ``changes``.

    Returns
    -------
    Dataset
        ``counts`` (from, to) of consecutive windows of one sensor, and their ``shares`` of each
        row. ``stays`` (from) counts the unbroken runs in a cluster, and ``mean_stay`` is their
        length in windows. A run that the start or the end of the data cuts counts as it is seen.
    """
    fleet = Fleet.of(fitted_model(model), q, object, time)
    with Progress(model.progress) as progress:
        tracing = Tracing(fleet.prediction.rule, fleet.timeline(progress).times, None)
        found = _follow(fleet, _blocks(fleet), tracing, None, progress)
    return _transitions(fleet.prediction.model, found)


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


def _drift(fleet: Fleet) -> pd.DataFrame:
    model = fleet.prediction.model
    job = misfit.Gauging(
        fleet.prediction.rule, _usual_loss(model, fleet.prediction.quantiles.rounding)
    )
    with Progress(model.progress) as progress:
        sums = Blocks.of(fleet.prediction.quantiles.values, fleet.times).reduce(
            misfit.misfit_block, misfit.merge_misfits, job, progress, "Gauging"
        )
    present = sums.objects > 0
    if not present.any():
        raise _nothing_to_follow(fleet)
    causes = _causes(model, sums.blame)
    columns: dict[str, object] = {
        "objects": sums.objects,
        "misfit": sums.means,
        "noise": sums.noise / np.where(present, sums.objects, np.nan),
        **{name: pd.Series(values).where(present) for name, values in causes.items()},
        "refit": misfit.refits(sums.means),
    }
    return fleet.table([fleet.time], sums.positions, columns)


def drift(model: WassersteinFCM, q: Data, *, time: str | None = None) -> pd.DataFrame:
    """For each window, how well the model still describes the fleet, in one read.

    The yardstick is in the model, so ``q`` may hold new windows only. ``time`` names the
    coordinate that holds the time, if that is not clear.

    Returns
    -------
    DataFrame
        The window, under its own name. Then:

        - ``objects``: how many the model could assign.
        - ``misfit``: their mean squared distance from the prototypes, against that in the fit.
          About 1 is as good as then. An object counts up to 10, and the worst is left out.
        - ``noise``: their mean membership of the noise cluster.
        - ``variable``, ``component``: what makes up most of the distance.
        - ``refit``: whether the misfit has been above 2 for long enough, up to this window.
    """
    return _drift(Fleet.of(fitted_model(model), q, None, time))
