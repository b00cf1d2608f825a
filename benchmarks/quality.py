"""Measure how right the answers are, beside scikit-learn's KMeans on standardized quantiles.

    python benchmarks/quality.py                  # everything: about 15 minutes
    python benchmarks/quality.py planted clouds   # some sections

Every figure is seeded. The sections on real data need ../shared/data, and are left out without it.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import workloads
import xarray as xr
from measuring import counting_store, print_table, seconds
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import adjusted_rand_score, rand_score
from sklearn.neighbors import KNeighborsClassifier

import daskwfcm as dw
from tests import planting
from tests.helpers import read_beijing

SHARED = workloads.BEIJING.parent
SEEDS = range(3)


def standardized(q):
    flat = q.values.reshape(len(q), -1).astype(float)
    return np.nan_to_num((flat - np.nanmean(flat, 0)) / np.maximum(np.nanstd(flat, 0), 1e-12))


def k_means(q, n_clusters, seed):
    return KMeans(n_clusters, n_init=10, random_state=seed).fit_predict(standardized(q))


def scores(q, truth, seed, index=adjusted_rand_score):
    """The index of each method at the true number of clusters."""
    c = len(np.unique(truth))
    default = dw.WassersteinFCM(c, missing="partial", random_state=seed)
    return {
        "KMeans": index(truth, k_means(q, c, seed)),
        "WassersteinFCM": index(truth, default.fit_predict(q)),
        "cluster": index(truth, dw.cluster(q, c, random_state=seed).predict(q)),
    }


def means(rows):
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def objective():
    """Default fits that end within 1% of the objective reached from the true groups."""
    ratios = []
    for case in planting.CASES:
        for seed in range(5):
            q, truth = planting.planted(*case, seed)
            model = dw.WassersteinFCM(case[0], random_state=seed).fit(q)
            ratios.append(model.objective_ / planting.objective_from_truth(q, truth))
    return [
        {"fits": len(ratios), "within 1%": sum(r <= 1.01 for r in ratios), "worst": max(ratios)}
    ]


def planted():
    """Adjusted Rand index on the 24 planted cases, at the true c."""
    found = {
        case: [scores(*planting.planted(*case, s), s) for s in SEEDS] for case in planting.CASES
    }
    return [
        {"groups differ in": kind}
        | means([row for case, rows in found.items() if kind in (case[2], "any") for row in rows])
        for kind in ("location", "shape", "both", "any")
    ]


def scenarios():
    """Rand index on the paper's scenarios, as the mean of 10 draws."""
    rows = []
    for number in (1, 2, 3):
        draws = (dw.datasets.make_scenario(number, random_state=seed) for seed in range(10))
        found = [
            scores(q.compute(), t.values, seed, rand_score) for seed, (q, t) in enumerate(draws)
        ]
        worst = min(row["cluster"] for row in found)
        rows.append({"scenario": number} | means(found) | {"cluster, worst": worst})
    return rows


def labelled():
    """Adjusted Rand index on real sets at the true c, and the shortlist when c is not given."""
    rows, all_scores = [], []
    for path in sorted((SHARED / "labelled").glob("*.npz")):
        with np.load(path) as stored:
            coords = {"variable": stored["variables"], "quantile": stored["levels"]}
            q = xr.DataArray(stored["values"], coords, ("object", "variable", "quantile"))
            truth = stored["labels"]
        all_scores.append(means([scores(q, truth, seed) for seed in SEEDS]))
        model, c = dw.cluster(q, random_state=0), len(np.unique(truth))
        listed = model.shortlist_.index.tolist()
        about = {"shortlist": " ".join(map(str, listed)), "verdict": model.verdict_}
        hits = {"c is first": int(c == listed[0]), "c is listed": int(c in listed)}
        rows.append({"set": path.stem, "c": c} | all_scores[-1] | about | hits)
    totals = {name: sum(row[name] for row in rows) for name in ("c is first", "c is listed")}
    return [*rows, dict.fromkeys(rows[0], "") | {"set": "all"} | means(all_scores) | totals]


def counts():
    """How often the number of well separated groups is found, of 10 seeds."""
    return [
        {
            "groups": groups,
            "found": sum(
                dw.cluster(planting.separated(groups, seed)[0], random_state=seed).n_clusters
                == groups
                for seed in range(10)
            ),
        }
        for groups in (3, 5, 12)
    ]


def clouds():
    """How often one cloud is called ungrouped, of 10 seeds."""
    return [
        {
            "cloud": kind,
            "ungrouped": sum(
                dw.cluster(planting.cloud(kind, seed), random_state=seed).verdict_ == "ungrouped"
                for seed in range(10)
            ),
        }
        for kind in planting.CLOUDS
    ]


def beijing():
    """Relevance on Beijing station-days with c = 4, and its change when variables are rescaled."""
    rows, fits = (
        [],
        {
            "WassersteinFCM": lambda q: dw.WassersteinFCM(4, missing="partial", random_state=0).fit(
                q
            ),
            "cluster": lambda q: dw.cluster(q, 4, random_state=0),
        },
    )
    days = read_beijing(SHARED)
    for q in (days.sel(variable=["PM2.5", "O3", "TEMP", "RAIN"]), days):
        factors = np.geomspace(1e-3, 7e4, q.sizes["variable"])[:, None]
        for name, fit in fits.items():
            relevance, rescaled = (fit(x).relevance_ for x in (q, q * factors))
            location = relevance.sel(component="location").to_series()
            rows.append(
                {
                    "variables": len(location),
                    "fit": name,
                    "least relevant location": f"{location.idxmin()} {location.min():.3f}",
                    "most": f"{location.idxmax()} {location.max():.3f}",
                    "change when rescaled": float(np.abs(relevance - rescaled).max()),
                }
            )
    return rows


def reads():
    """Reads counted at a store of 1,000,000 objects, the most of three seeds, and the mean time."""
    rows = []
    for kind in ("separated", "overlapping"):
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "q.zarr"
            dw.write_quantiles(getattr(workloads, kind)(1_000_000), path)
            for c in (8, "auto"):
                stores = [counting_store(path) for _ in SEEDS]
                times = [
                    seconds(lambda: dw.cluster(dw.open_quantiles(store), c, random_state=seed))  # noqa: B023
                    for seed, store in zip(SEEDS, stores, strict=True)
                ]
                most = max(max(store.reads.values()) for store in stores)
                rows.append({"data": kind, "c": c, "reads": most, "s": float(np.mean(times))})
    return rows


def read_series(file, steps):
    with np.load(file) as stored:
        names, truth = stored["variables"].tolist(), np.unique_inverse(stored["labels"])[1]
        readings = {
            n: (("object", "time"), stored["readings"][..., p]) for p, n in enumerate(names)
        }
    return dw.from_samples(xr.Dataset(readings), steps=names if steps else None).compute(), truth


def by_set(figures_of):
    files = sorted((SHARED / "series").glob("*.npz"))
    rows = [figures_of(file) for file in files]
    named = [{"set": file.stem, **row} for file, row in zip(files, rows, strict=True)]
    return [*named, {"set": "mean", **means(rows)}]


def steps():
    """Adjusted Rand index on raw series at the true number of clusters, with steps and without."""

    def figures_of(file):
        row = {}
        for wanted, suffix in ((False, ""), (True, " with steps")):
            q, truth = read_series(file, wanted)
            c = truth.max() + 1
            for name, labels_of in {
                "KMeans": lambda seed, q=q, c=c: k_means(q, c, seed),
                "cluster": lambda seed, q=q, c=c: dw.cluster(q, c, random_state=seed).predict(q),
            }.items():
                row[name + suffix] = np.mean(
                    [adjusted_rand_score(truth, labels_of(s)) for s in SEEDS]
                )
        return row

    return by_set(figures_of)


def few_labels():
    """Accuracy on the other objects from three labels a class, with steps, over ten draws."""

    def figures_of(file):
        q, truth = read_series(file, True)
        flat, rng, rows = standardized(q), np.random.default_rng(0), []
        for _ in range(10):
            classes = [np.flatnonzero(truth == k) for k in range(truth.max() + 1)]
            known = np.concatenate([rng.choice(own, 3, replace=False) for own in classes])
            y, rest = np.full(len(q), -1), np.setdiff1d(np.arange(len(q)), known)
            y[known] = truth[known]
            rivals = {
                "nearest neighbour": KNeighborsClassifier(1),
                "random forest": RandomForestClassifier(random_state=0),
            }
            found = {n: r.fit(flat[known], y[known]).predict(flat) for n, r in rivals.items()}
            found["WassersteinClassifier"] = dw.WassersteinClassifier().fit(q, y).predict(q).values
            rows.append({name: (own == truth)[rest].mean() for name, own in found.items()})
        return means(rows)

    return by_set(figures_of)


def homes():
    """Adjusted Rand index against two planted daily patterns, in homes of very different sizes."""
    rows = []
    for seed in range(5):
        q, pattern = planting.homes(seed)
        profiles = q.mean("quantile") / q.mean(["variable", "quantile"])
        found = {"KMeans on profiles": KMeans(2, n_init=10, random_state=0).fit_predict(profiles)}
        for name, data in {"cluster": q, "cluster, relative": dw.relative(q)}.items():
            found[name] = dw.cluster(data, 2, random_state=seed).predict(data)
        rows.append({name: adjusted_rand_score(pattern, own) for name, own in found.items()})
    return [means(rows)]


def outages():
    """Inverter-days below 80% of their plant's median output, in clusters that are mostly such."""
    log = pd.concat(
        pd.read_csv(file, parse_dates=["DATE_TIME"], dayfirst="Plant_1" in file.name)
        for file in sorted((SHARED / "solar").glob("*Generation*.zip"))
    )
    q = dw.from_table(log, ["PLANT_ID", "SOURCE_KEY"], "AC_POWER", time="DATE_TIME", window="1D")
    daily = log.groupby(["PLANT_ID", "SOURCE_KEY", log["DATE_TIME"].dt.floor("D")])[
        "AC_POWER"
    ].mean()
    is_low = daily < 0.8 * daily.groupby(["PLANT_ID", "DATE_TIME"]).transform("median")
    is_low = is_low[pd.MultiIndex.from_arrays([q[n].values for n in is_low.index.names])]
    rows = []
    for name, data in {"raw": q, "peers": dw.relative(q, "peers", by="PLANT_ID")}.items():
        for c in ("auto", 4):
            labels = dw.cluster(data, c, random_state=0).predict(data).values
            apart = is_low.groupby(labels).transform("mean") > 0.5
            found = {"outage days": int(is_low.sum()), "set apart": int((apart & is_low).sum())}
            found["other days with them"] = int((apart & ~is_low).sum())
            rows.append({"data": name, "c": f"{c} ({labels.max() + 1})", **found})
    return rows


ON_REAL_DATA = (labelled, beijing, steps, few_labels, outages)
SECTIONS = {
    f.__name__: f
    for f in (objective, planted, scenarios, counts, clouds, reads, homes, *ON_REAL_DATA)
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"of: {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for name in names:
        if SECTIONS[name] in ON_REAL_DATA and not SHARED.is_dir():
            print(f"\nLeft out {name}: there is no ../shared/data.", file=sys.stderr)
        else:
            print_table(SECTIONS[name].__doc__, SECTIONS[name]())


if __name__ == "__main__":
    main()
