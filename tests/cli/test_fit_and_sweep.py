"""The fit and sweep commands, and the command as a whole."""

import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import daskwfcm as dw
from daskwfcm.cli import COMMANDS, main, modelling
from daskwfcm.method.weights import WEIGHTINGS
from tests.helpers import assert_same_model, blobs, fit

Q = blobs().assign_coords(area=("object", np.arange(90.0) + 1))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dw.write_quantiles(Q, "q.zarr")


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "-c 2 -m 2 --weighting cluster-joint",
            {"n_clusters": 2, "m": 2, "weighting": "cluster-joint"},
        ),
        (
            "--constraint sum --theta 3 --standardize",
            {"constraint": "sum", "theta": 3, "standardize": True},
        ),
        ("--noise auto --missing partial", {"noise": "auto", "missing": "partial"}),
        ("--noise 5 -m 1 --sample-weight area", {"noise": 5, "m": 1, "sample_weight": "area"}),
        (
            "--init random --n-init 2 --algorithm plain --tol 1e-3 --max-iter 50 --max-weight 90",
            {
                "init": "random",
                "n_init": 2,
                "algorithm": "plain",
                "tol": 1e-3,
                "max_iter": 50,
                "max_weight": 90,
            },
        ),
    ],
)
def test_flags_give_the_estimators_result(flags, options):
    done, expected = run(f"fit q.zarr -o r.zarr --seed 0 --json {flags}"), fit(Q, **options)
    assert (done.exit_code, done.stderr) == (0, "")
    assert json.loads(done.stdout)["objective"] == pytest.approx(expected.objective_)
    assert dw.load("r.zarr").get_params() == expected.get_params()
    assert_same_model(dw.load("r.zarr"), expected)
    xr.testing.assert_equal(xr.open_zarr("r.zarr")["labels"], expected.predict(Q))


@pytest.mark.slow
def test_a_local_cluster_with_progress_and_a_refit():
    done = run(
        "fit q.zarr -c 2 -o r.zarr --variables v2,v0 --workers 1 --memory-limit 2GiB --progress"
    )
    assert "location weight" in done.stdout
    assert "Survey" in done.stderr
    assert "Writing" in done.stderr
    first = dw.load("r.zarr")
    assert first.weights_["variable"].values.tolist() == ["v2", "v0"]
    assert run("fit q.zarr --init r.zarr --variables v2,v0 -o r.zarr --overwrite").exit_code == 0
    assert_same_model(dw.load("r.zarr"), first, 1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.zarr -o r.zarr", "no store at"),
        ("fit q.zarr -o q.zarr --overwrite", "is the input"),
        ("fit q.zarr -o . --overwrite", "is the input"),
        ("fit q.zarr -o /proc/r.zarr -c 500", "Cannot write"),
        ("fit q.zarr -o r.zarr -m 0.5", "m must be"),
        ("fit q.zarr -o r.zarr --variables v9", "'v9'"),
        ("fit q.zarr -o r.zarr --checkpoint r.zarr/state", "outside"),
        ("sweep q.zarr --weighting best", "not known"),
    ],
)
def test_errors_take_one_line(line, message):
    done = run(line)
    assert done.exit_code == 1
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
    xr.testing.assert_equal(dw.open_quantiles("q.zarr"), Q)


@pytest.mark.slow
def test_sweep_prints_the_table():
    lines = run("sweep q.zarr -c 2-4 --seed 0").stdout.splitlines()
    assert [line.split()[2] for line in lines[1:4]] == ["2", "3", "4"]
    expected = dw.sweep(Q, [2, 3, 4], random_state=0)
    assert lines[expected.best.n_clusters - 1].endswith("recommended")
    table = json.loads(run("sweep q.zarr -c 2,3-4 --seed 0 --json").stdout)["table"]
    np.testing.assert_allclose([row["qpi"] for row in table], expected.table["qpi"].values.ravel())


def test_help_has_examples_and_imports_nothing_heavy():
    assert (*WEIGHTINGS, "auto") == modelling.WEIGHTINGS
    for name in COMMANDS:
        assert f"daskwfcm {name}" in run(f"{name} --help").stdout.partition("Example")[2]
    command = [sys.executable, "-X", "importtime", "-m", "daskwfcm", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "dask", "xarray", "matplotlib"}


@pytest.mark.parametrize("command", ["fit q.zarr -c 2 -o r.zarr", "sweep q.zarr -c 2 -c 3"])
def test_a_repeated_flag_adds_to_its_list_and_quotes_keep_a_comma(command):
    dw.write_quantiles(Q.assign_coords(variable=["a", "Temp, C", "c"]), "q.zarr", overwrite=True)
    flags = ["--variables", "c", "--variables", '"Temp, C"', "--json"]
    said = json.loads(CliRunner().invoke(main, [*command.split(), *flags]).stdout)
    if "table" in said:
        assert [row["n_clusters"] for row in said["table"]] == [2, 3]
    else:
        assert said["variables"] == ["c", "Temp, C"]
