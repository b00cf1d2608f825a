"""Measure what docs/performance.md reports: print its tables and draw its chart.

    python benchmarks/run.py                 # everything: about 40 minutes and 12 GB of disk
    python benchmarks/run.py pass growth     # some sections

Run nothing else meanwhile. Ratios are taken within one run. The overlapping workload is made
from the Beijing files in ../shared/data, or generated where they are absent.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import limit
import waiting
import workloads
import zarr
from measuring import (
    STANDARD,
    counting_store,
    fastest,
    model,
    per_iteration,
    plain_passes,
    print_table,
    seconds,
    store_of,
)
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

import daskwfcm as dw

HERE = Path(__file__).resolve().parent
KINDS = ["separated", "overlapping"]


def one_pass(scratch):
    """One iteration in memory, beside the peers."""
    import skfuzzy
    from dask_ml.cluster import KMeans as DaskKMeans
    from sklearn.cluster import KMeans

    q = dw.open_quantiles(store_of(scratch, KINDS[-1])).compute()
    flat = q.values.reshape(len(q), -1).copy()  # scikit-learn centres it in place
    lazy, start = da.from_array(flat, chunks=(65536, -1)).persist(), flat[:8].copy()
    hard = partial(KMeans, 8, init=start, tol=0, copy_x=False)
    fast = {
        "daskwfcm": (plain_passes(q), 40),
        "scikit-learn KMeans": (lambda k: hard(max_iter=k).fit(flat), 40),
    }
    slow = {
        "dask-ml KMeans": (lambda k: DaskKMeans(8, init=start, max_iter=k, tol=0).fit(lazy), 4),
        "scikit-fuzzy cmeans": (lambda k: skfuzzy.cmeans(flat.T, 8, 1.5, 0, k + 1, seed=0), 3),
    }
    times = per_iteration(fast, 5) | per_iteration(slow, 2)
    times |= fastest({"Dask sum of the array": lambda: lazy.sum().compute()})
    return [{"one iteration": k, "s": t, "× ours": t / times["daskwfcm"]} for k, t in times.items()]


def whole_fit(scratch):
    """Default fits from zarr, on threads, beside dask-ml's."""
    from dask_ml.cluster import KMeans

    rows = []
    for kind in KINDS:
        q = dw.open_quantiles(store_of(scratch, kind))
        ours = sorted(seconds(lambda s=s, q=q: model(random_state=s).fit(q)) for s in range(5))[2]
        flat = q.data.reshape(len(q), -1)
        theirs = seconds(lambda flat=flat: KMeans(8, random_state=0).fit(flat))
        rows.append({"data": kind, "fit s": ours, "dask-ml s": theirs, "speed-up": theirs / ours})
    return rows


def reads(scratch):
    """Reads counted at the store over five seeds, and the answer against plain iteration."""
    rows = []
    for kind in KINDS:
        path = store_of(scratch, kind)
        q, counts, fits = dw.open_quantiles(path).compute(), [], []
        for seed in range(5):
            store = counting_store(path)
            fits.append(model(random_state=seed).fit(dw.open_quantiles(store)))
            counts.append(max(store.reads.values()))
        worst = max(fits, key=lambda fit: fit.objective_)
        further = model(init=worst, algorithm="plain", tol=0, max_iter=200).fit(q)
        plain = model(algorithm="plain").fit(q)
        store = counting_store(path)
        dw.sweep(dw.open_quantiles(store), weighting="cluster-joint", random_state=0)
        rows.append(
            {
                "data": kind,
                "reads": f"{min(counts)}–{max(counts)}",
                "plain reads": plain.n_passes_,
                "gain of 200 more": 1 - further.objective_ / worst.objective_,
                "worst J ÷ plain − 1": worst.objective_ / plain.objective_ - 1,
                "sweep reads": max(store.reads.values()),
            }
        )
    return rows


def growth(_scratch):
    """One pass in memory as one size changes, from 1,000,000 objects, c = 8, P = 4, Q = 32."""
    sizes = {
        "N": ("count", [250_000, 1_000_000, 4_000_000]),
        "c": ("clusters", [2, 8, 32]),
        "P": ("variables", [1, 4, 16]),
        "Q": ("size", [8, 32, 128]),
    }
    rows = []
    for name, (keyword, values) in sizes.items():
        row = {"size": name, "values": ", ".join(f"{value:,}" for value in values)}
        for column, value in zip(("¼ s", "1× s", "4× s"), values, strict=True):
            shape = {"count": 1_000_000, "clusters": 8, keyword: value}
            run = plain_passes(workloads.separated(**shape).compute(), shape["clusters"])
            row[column] = per_iteration({"pass": (run, 10)})["pass"]
        rows.append(row)
    return rows


def _on_cluster(source, workers):
    command = [sys.executable, HERE / "on_cluster.py", source, str(workers)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def cluster(scratch):
    """Fits and written memberships on workers of one thread and 1 GiB."""
    rows = []
    for kind in KINDS:
        for count, workers in [(STANDARD, 1), (STANDARD, 2), (10 * STANDARD, 2)]:
            path = store_of(scratch, kind, count)
            found = _on_cluster(path, workers)
            row = {"data": kind, "objects": count, "workers": workers, **found}
            rows.append(row | {"fit ÷ read": found["fit"] / found["read"]})
        shutil.rmtree(path)
    return rows


def billion(_scratch):
    """1,000,000,000 generated objects (1 variable, 4 levels, c = 3) on two such workers."""
    return [_on_cluster("billion", 2)]


def codecs(scratch):
    """A Dask sum over 1 GB, by codec and chunk size."""
    values = dw.open_quantiles(store_of(scratch, KINDS[-1])).values
    lz4 = [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]
    cases = [("zstd (zarr's default)", [ZstdCodec()], 16), ("none", None, 16)]
    cases += [("Blosc lz4, shuffle, CRC-32C", lz4, size) for size in (1, 4, 16, 64)]
    rows = []
    for name, compressors, size in cases:
        array = zarr.create_array(
            scratch / "codec.zarr",
            data=values,
            chunks=(size * 2048, 4, 32),
            compressors=compressors,
            overwrite=True,
        )
        read = fastest({"read": lambda array=array: da.from_zarr(array).sum().compute()})
        share = array.nbytes_stored() / values.nbytes
        rows.append({"codec": name, "chunk MiB": size, "size": share, "read s": read["read"]})
    shutil.rmtree(scratch / "codec.zarr")
    return rows


SECTIONS = {
    "waiting": waiting.first_answers,
    "limit": limit.against_the_limit,
    "kernel": limit.in_memory,
    "avx2": limit.with_avx2,
    "ingest": limit.against_duckdb,
    "planning": limit.ten_terabytes,
    "remote": limit.on_servers,
    "pass": one_pass,
    "fit": whole_fit,
    "reads": reads,
    "growth": growth,
    "cluster": cluster,
    "billion": billion,
    "codecs": codecs,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"of: {', '.join(SECTIONS)}")
    parser.add_argument("--data", choices=KINDS, help="only this workload")
    parser.add_argument("--scratch", type=Path, help="keep stores and results here, for reuse")
    parser.add_argument("--chart", type=Path, default=HERE.parent / "docs/images/performance.png")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if arguments.data:
        KINDS[:] = [arguments.data]
    warnings.filterwarnings("ignore", message=".*did not converge")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = arguments.scratch or Path(temporary)
        scratch.mkdir(exist_ok=True)
        for name in arguments.sections or SECTIONS:
            rows = SECTIONS[name](scratch)
            print_table(SECTIONS[name].__doc__, rows)
            (scratch / f"{name}.json").write_text(json.dumps(rows))
        results = {path.stem: json.loads(path.read_text()) for path in scratch.glob("*.json")}
    if {"pass", "limit", "fit", "growth", "cluster"} <= set(results):
        from chart import draw

        draw(results, arguments.chart)
        print(f"\nDrew {arguments.chart}")


if __name__ == "__main__":
    main()
