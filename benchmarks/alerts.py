"""How well `anomaly_scores` and `alerts` find known faults, beside what a short script would do.

Usage: alerts.py [ranking] [episodes] [planted] [nights] [--seeds N]. With no part, all run.
Their speed and memory are in `fleet.py large`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from fleet import VARIABLES
from measuring import print_table
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score
from sklearn.neighbors import NearestNeighbors

import daskwfcm as dw
from tests.fleet import real

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
MODES = {"whole history": False, "causal": True}


def moments(q):
    """Each window's means and standard deviations, standardized for each sensor."""
    table = pd.DataFrame(np.hstack([q.values.mean(2, dtype=float), q.values.std(2, dtype=float)]))
    own = table.groupby(q["sensor"].values)
    sd = own.transform("std")
    return ((table - own.transform("mean")) / sd.where(sd > 1e-9)).fillna(0).to_numpy()


def own_z(q):
    """The largest robust z of a mean against the sensor's own history."""
    means, sensor = pd.DataFrame(q.values.mean(2, dtype=float)), q["sensor"].values
    gaps = (means - means.groupby(sensor).transform("median")).abs()
    unit = 1.4826 * gaps.groupby(sensor).transform("median")
    unit = unit.where(unit > 0, means.groupby(sensor).transform("std"))
    return (gaps / unit.where(unit > 0)).max(axis=1).fillna(0)


def low_ratio(q):
    """The ratio of a mean to the fleet's median, the lowest first."""
    means = pd.DataFrame(q.values.mean(2, dtype=float))
    fleet = means.groupby(q["time"].values).transform("median")
    return -(means / fleet.where(fleet > 0)).min(axis=1).fillna(1)


def neighbours(q):
    return NearestNeighbors(n_neighbors=5).fit(moments(q)).kneighbors()[0][:, -1]


def forest(q):
    return -IsolationForest(random_state=0).fit(moments(q)).score_samples(moments(q))


METHODS = {
    "anomaly_scores": dw.anomaly_scores,
    "the same, causal": lambda q: dw.anomaly_scores(q, causal=True),
    "z against the own past": own_z,
    "ratio to the fleet's median": low_ratio,
    "fifth nearest neighbour": neighbours,
    "isolation forest": forest,
}


def ranking():
    fleets, rows = {name: real.labelled(SHARED, name) for name in real.FLEETS}, []
    for method, score in METHODS.items():
        found = {
            name: average_precision_score(truth["faulty"], score(q), sample_weight=truth["scored"])
            for name, (q, truth) in fleets.items()
        }
        rows.append({"method": method, **found, "mean": np.mean(list(found.values()))})
    print_table("Average precision", rows)


def of(hits):
    return f"{hits.sum()} of {len(hits)}"


def daily(log):
    return dw.from_table(log, "sensor", real.POLLUTANTS, time="time", window="1D").compute()


def episodes():
    names = ("footfall", "pv", "beijing_planted")
    (counters, dead), (pv, outages), (stations, faults) = (real.labelled(SHARED, n) for n in names)
    outages = outages[outages["faulty"]].assign(start=outages["time"], end=outages["time"])
    gains = real.spells(faults).query("kind.str.startswith('gain') and windows >= 5")
    hours = ["year", "month", "day", "hour"]
    everything = dw.from_table(SHARED / "beijing", "station", VARIABLES, time=hours, window="1D")
    everything, columns = everything.compute(), {}
    untouched = everything.sel(variable=real.POLLUTANTS)
    for mode, causal in MODES.items():
        in_counters, in_pv, in_stations, in_untouched, in_everything = (
            dw.alerts(q, causal=causal) for q in (counters, pv, stations, untouched, everything)
        )
        of_station, sent = 365.25 / len(untouched), in_pv[in_pv["reason"] != "silent"]
        absent = in_untouched["reason"].isin(["silent", "too few readings"])
        columns[mode] = {
            "footfall: dead spells found": of(
                real.overlapping(real.spells(dead), in_counters.query("reason == 'dead'"))
            ),
            "footfall: episodes a counter and year": len(in_counters) * 365.25 / len(counters),
            "pv: outage days covered": of(real.overlapping(outages, in_pv)),
            "pv: episodes that hold one": of(real.overlapping(in_pv, outages)),
            "pv: the same, without silences": of(real.overlapping(sent, outages)),
            "beijing_planted: gains of 5 days or more": of(real.overlapping(gains, in_stations)),
            "Beijing: episodes a station and year": len(in_untouched) * of_station,
            "Beijing: the same, for missing readings": absent.sum() * of_station,
            "Beijing: all episodes, with 11 variables": len(in_everything) * of_station,
        }
    table = pd.DataFrame(columns).reset_index(names="")
    print_table("Episodes at the default sensitivity", table.to_dict("records"))


def planted(seeds):
    """In the two years of Beijing that ``beijing_planted`` leaves out."""
    log, trials = real.beijing_log(SHARED).query("time < '2015-03-01'"), []
    for seed in range(seeds):
        faulty, truth = real.plant(log, seed)
        q = daily(faulty)
        for mode, causal in MODES.items():
            found = dw.alerts(q, causal=causal)
            truth[mode] = real.overlapping(truth, found, ["sensor", "variable"])
        named = truth.assign(reason=[real.FAULTS[kind][1] for kind in truth["kind"]])
        named = named.explode("reason")
        right = real.overlapping(named, found, ["sensor", "variable", "reason"])
        trials.append(truth.assign(reason=pd.Series(right).groupby(named.index).any()))
    kinds = pd.concat(trials).rename(columns={"reason": "causal, with the right reason"})
    table = kinds.groupby("kind")[list(kinds.columns[-3:])].agg(of).reset_index()
    print_table(f"Faults found in their variable, {seeds} seeds", table.to_dict("records"))


def identities(table):
    return set(table[["sensor", "start", "reason", "variable"]].map(str).itertuples(index=False))


def nights(count=60):
    """What each night's job reports must be in the whole history, and be followed up."""
    rows = []
    for name in ("pv", "footfall", "nab_aws", "beijing_planted"):
        q = real.labelled(SHARED, name)[0]
        times, told, ongoing, lost = np.unique(q["time"])[-count:], set(), set(), set()
        for time in times:
            found = dw.alerts(q[q["time"].values <= time], since=time - np.timedelta64(1, "D"))
            lost |= ongoing - identities(found)
            told |= identities(found)
            ongoing = identities(found[found["ongoing"] & (found["end"] == time)])
        lost |= told - identities(dw.alerts(q, causal=True))
        rows.append(
            {"fleet": name, "nights": len(times), "episodes": len(told), "changed": len(lost)}
        )
    print_table("Replayed nights: episodes that were withdrawn, dated anew or renamed", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="ranking|episodes|planted|nights")
    parser.add_argument("--seeds", type=int, default=5, help="for the planted faults")
    given = parser.parse_args()
    warnings.simplefilter("ignore", dw.DataWarning)
    jobs = {
        "ranking": ranking,
        "episodes": episodes,
        "planted": lambda: planted(given.seeds),
        "nights": nights,
    }
    if unknown := set(given.parts) - set(jobs):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(jobs)}")
    if not SHARED.is_dir():
        parser.error(f"the real fleets are not in {SHARED}")
    for part in given.parts or jobs:
        jobs[part]()
