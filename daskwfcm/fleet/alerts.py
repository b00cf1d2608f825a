"""Which sensors are unwell: a score for each window, and the episodes that need attention."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.arguments import number_within, whole_number
from daskwfcm.data.coordinates import Keys, positions_of
from daskwfcm.data.dimensions import VARIABLE, Data
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.fleet import tuning
from daskwfcm.fleet.by_sensor import VALUE, by_object
from daskwfcm.fleet.cells import Tracing, batches, in_order, trace_rows
from daskwfcm.fleet.episodes import Episodes, Search
from daskwfcm.fleet.judgement import judge
from daskwfcm.fleet.panel import Panel
from daskwfcm.fleet.sensors import Fleet
from daskwfcm.fleet.series import Series
from daskwfcm.fleet.watch import Watch
from daskwfcm.reductions.runs import run_starts


def _scores(traces: np.ndarray, job: tuple[Panel, bool]) -> np.ndarray:
    parts = [np.empty(0, VALUE)]
    for batch in batches(in_order(traces)):
        series = Series.of(*batch)
        parts.append(np.empty(series.real.sum(), VALUE))
        parts[-1]["position"] = series.traces["position"][series.real]
        parts[-1]["value"] = judge(series, *job).score[series.real]
    return np.concatenate(parts)


def anomaly_scores(
    q: Data,
    *,
    causal: bool = False,
    object: Keys = None,
    time: str | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """How far each window is from what its sensor's own past and its peers lead one to expect.

    It needs no model, and also serves a lone sensor. It reads ``q`` once now, to find the peers.
    If ``q`` is lazy, so are the scores, and computing them reads it again.

    Parameters
    ----------
    q : DataArray or Dataset
        Quantile data whose objects are a sensor and a window, in any order.
    causal : bool
        Judge each window by earlier ones only, so that new windows change no old score.
    object, time : str, optional
        The coordinates that identify a sensor (one or a list), and the one that holds the time.
        By default they are those that ``from_table`` or ``from_samples`` made the objects of.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.

    Returns
    -------
    DataArray
        A score for each object, labelled as the objects are, and higher for odder. It is about
        a number of standard deviations over all variables, and above 30 for a window that is dead
        or stuck. It is 0 for an object without readings, or with too little history to judge by.

    See Also
    --------
    alerts : the spells of odd windows, with their reasons.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> log = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=24 * 40, freq="h")})
    >>> log["kW"] = np.random.default_rng(0).normal(20, 3, len(log))
    >>> log.loc[log.index // 24 == 29, "kW"] += 10
    >>> q = dw.from_table(log.assign(pump="a"), "pump", "kW", time="time", window="1D")
    >>> int(dw.anomaly_scores(q).values.argmax())
    29
    """
    fleet = Fleet.of(Quantiles.of(q), object, time)
    with Progress(progress) as bar:
        watch = Watch.of(fleet, bar)
        job = watch.panel(), bool(causal)
        scores = by_object(watch.traces(watch.tracing()), _scores, job, bar)
    return fleet.quantiles.wrap(scores, "anomaly_score")


def _episodes(traces: np.ndarray, job: tuple[Search, float, int | None]) -> Episodes:
    (search, since, most), traces = job, in_order(traces)
    suspects = traces
    if since > 0 and len(traces):
        unsettled = [search.unsettled(Series.of(*batch), since) for batch in batches(traces)]
        suspects = traces[np.isin(traces["sensor"], np.concatenate(unsettled))]
    found = (search.episodes(Series.of(*batch)) for batch in batches(suspects))
    rows = np.concatenate([search.silences(traces), *found])
    rows = rows[rows["ongoing"] | (rows["known"] >= since)]
    return Episodes.of(rows, len(run_starts(traces["sensor"])), most)


def alerts(
    q: Data,
    *,
    sensitivity: float = 1.0,
    causal: bool = False,
    since: object = None,
    most: int | None = None,
    object: Keys = None,
    time: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The episodes in which a sensor was unwell, the worst first. It reads ``q`` twice.

    Each window is compared with what the sensor's own past and its peers lead one to expect. It
    needs no model, and also serves a lone sensor.

    Parameters
    ----------
    q : DataArray or Dataset
        Quantile data whose objects are a sensor and a window, in any order.
    sensitivity : float
        Higher values find more. At 2, an episode needs only half of the usual evidence.
    causal : bool
        Judge each window by earlier ones only. New windows can then make an episode longer, but
        never withdraw it or change its start.
    since : str, date or number, optional
        Give only the episodes that are ongoing, or that were seen from this time on. It implies
        ``causal``. All of ``q`` is still used as history.
    most : int, optional
        Give only this many episodes, the worst. The others never reach your process.
    object, time : str, optional
        The coordinates that identify a sensor (one or a list), and the one that holds the time.
        By default they are those that ``from_table`` or ``from_samples`` made the objects of.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.

    Returns
    -------
    DataFrame
        The sensor's keys, under their own names. Then:

        - ``start``, ``end``: the first and the last window of the episode.
        - ``ongoing``: whether it still held in the fleet's last window.
        - ``reason``: "silent", "too few readings", "dead" (all readings are 0), "stuck" (all are
          the same), "too high", "too low", "noisier" or "quieter".
        - ``variable``: in which it showed first; missing if the whole sensor was silent.
        - ``observed``, ``expected``: means over its windows. They are counts of readings for the
          first two reasons, standard deviations for the last two, and otherwise mean readings.
        - ``evidence``: how odd its windows are in total. By default, an episode needs 10.
        - ``windows``: how many it has.

        Its ``attrs`` count the sensors, the windows, and all episodes by their ``reasons``.

    See Also
    --------
    anomaly_scores : a score for each window.
    daskwfcm.plot.alerts : draws the episodes, or one sensor against what was expected.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> hours = pd.date_range("2024-01-01", periods=24 * 40, freq="h")
    >>> log = pd.MultiIndex.from_product([range(6), hours], names=["pump", "time"]).to_frame(False)
    >>> log["kW"] = np.random.default_rng(0).normal(20, 3, len(log))
    >>> log.loc[(log["pump"] == 4) & (log["time"] >= "2024-02-05"), "kW"] = 0
    >>> q = dw.from_table(log, "pump", "kW", time="time", window="1D")
    >>> dw.alerts(q)[["pump", "start", "ongoing", "reason"]]
       pump      start  ongoing reason
    0     4 2024-02-05     True   dead
    """
    wanted = "a number from 0.01 to 10, where 1 is the default"
    needed = tuning.NEEDED_EVIDENCE / number_within("sensitivity", sensitivity, 0.01, 10, wanted)
    most = None if most is None else whole_number("most", most)
    fleet, causal = Fleet.of(Quantiles.of(q), object, time), bool(causal) or since is not None
    with Progress(progress) as bar:
        watch = Watch.of(fleet, bar)
        first = 0 if since is None else watch.timeline.slot_of(fleet.tick(watch.timeline, since))
        job = Search(watch.panel(), causal, needed), first, most
        table = watch.table(watch.follow(watch.tracing(), _episodes, job), most)
    new = int(np.count_nonzero(watch.timeline.slots >= first))
    table.attrs |= {"causal": causal} | ({} if since is None else {"n_new_windows": new})
    return table


def _own_block(
    start: int,
    values: np.ndarray,
    counts: np.ndarray | None,
    sensors: np.ndarray,
    times: np.ndarray,
    job: tuple[Tracing, np.uint64],
) -> np.ndarray:
    return trace_rows(
        np.flatnonzero(sensors == job[1]), start, values, counts, sensors, times, job[0]
    )


def _joined(parts: list[np.ndarray], _job: object) -> np.ndarray:
    return np.concatenate(parts)


def sensor_history(
    q: Data, keys: Mapping[Hashable, object], time: str | None, causal: bool
) -> tuple[xr.Dataset, pd.Series]:
    """One sensor's levels and spreads beside those expected, and its times, in two reads.

    The keys are named as in a table of episodes. So are the values that they matched, in ``attrs``.
    """
    quantiles = Quantiles.of(q)
    coords = quantiles.objects.coords
    names = {key: key if key in coords else str(key).removeprefix("input_") for key in keys}
    fleet = Fleet.of(quantiles, list(map(str, names.values())), time)
    wanted = {names[key]: value for key, value in keys.items()}
    found = positions_of(fleet.objects, wanted)[:1] if keys else np.zeros(1, int)
    with Progress(None) as bar:
        watch = Watch.of(fleet, bar)
        job = watch.tracing(), np.asarray(fleet.sensors[found]).max(initial=0)
        traces = in_order(fleet.blocks.reduce(_own_block, _joined, job, bar, "Reading"))
        if not len(found) or not len(traces):
            raise InputError(f"No sensor with readings has {wanted}. Give sensor= as in the table.")
        series = Series.of(*next(batches(traces)))
        expected = judge(series, watch.panel(), causal).expected
    parts = np.concatenate([series.parts, expected], axis=2)[0, ..., : len(traces)].swapaxes(0, 1)
    labels = ("level", "spread", "expected_level", "expected_spread")
    slots = watch.timeline.slots[traces["window"]]
    history = xr.Dataset(
        {name: ((VARIABLE, "slot"), part) for name, part in zip(labels, parts, strict=True)},
        quantiles.variable_coords,
        {
            "keys": dict(
                zip(keys, fleet.table(fleet.keys, found, {}).astype(object).iloc[0], strict=True)
            )
        },
    )
    return history.assign_coords(slot=slots), fleet.starts(watch.timeline, slots)
