"""``daskwfcm ingest`` and ``daskwfcm info``."""

import json

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import daskwfcm as dw
from daskwfcm.cli import main
from tests.ingest.arrays.test_arrays import weather

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN slice", "ignore:.* has -99")
BEIJING = "PM2.5,PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,RAIN,WSPM"
LOG = "id,x,y\n,m,s\na,1,2\na,3,-9999\nb,NA,4\nc,9,9\n"
INGEST = "ingest log.csv --object id --variables x,y -o q.zarr"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(LOG)


def run(command, *more, fails=False):
    result = CliRunner().invoke(main, [*command.split(), *map(str, more)], catch_exceptions=False)
    assert bool(result.exit_code) == fails, result.output
    return result.stderr if fails else result.stdout


def test_the_summary_accounts_for_every_reading(tmp_path):
    assert run(f"{INGEST} --na-values -9999 --levels 0,1").splitlines() == [
        "Read 6 readings in 4 rows of 1 file.",
        "Skipped readings that are empty or NA: 1",
        "Skipped readings that match na_values: 1",
        "Skipped title, unit, comment and repeated header rows: 1",
        f"Wrote {tmp_path.resolve() / 'q.zarr'}: 3 objects, 2 variables, 2 levels.",
        "Objects with no readings of some variable: 1 (33.3%; x 1). "
        "Fit with --missing drop or --missing partial.",
    ]
    assert dw.open_quantiles("q.zarr").sel(object="a").values.tolist() == [[1, 3], [2, 2]]
    assert "--overwrite" in run(INGEST, fails=True)
    summary = json.loads(run(f"{INGEST} --overwrite --min-count 2 --json"))
    assert summary["missing_cells"] == {"x": 2, "y": 2}


@pytest.mark.slow
def test_info_describes_every_kind_of_store():
    run(INGEST)
    facts = json.loads(run("info q.zarr --json"))
    assert (facts["kind"], facts["objects"], facts["keys"]) == ("quantiles", 3, ["id"])
    assert facts["units"] == {"x": "m", "y": "s"}
    assert "32, from 0.015625 to 0.984375" in run("info q.zarr")

    data = xr.DataArray(np.random.default_rng(0).normal(size=(9, 20)), dims=("id", "time"))
    q = dw.from_samples(data + 9 * (data["id"] > 2))
    dw.write_quantiles(q, "two.zarr")
    dw.WassersteinFCM(2, random_state=0, checkpoint="fit.ckpt").fit(q).save("model.zarr")
    facts = json.loads(run("info model.zarr --json"))
    assert (facts["kind"], facts["clusters"], facts["fit"]["n_objects"]) == ("model", 2, 9)
    assert json.loads(run("info fit.ckpt --json"))["kind"] == "checkpoint"
    run("fit two.zarr -c 2 -o result.zarr")
    assert sorted(json.loads(run("info result.zarr --json"))["cluster_sizes"]) == [3, 6]
    assert "objective" in run("info result.zarr")

    weather(4).to_zarr("other.zarr", consolidated=False)
    assert "daskwfcm cluster other.zarr --variables " in run("info other.zarr")
    assert "absent.zarr" in run("info absent.zarr", fails=True)
    assert "log.csv --object id --variables x,y --na-values y=-9999" in run("info log.csv")


@pytest.mark.parametrize("source", ["*.nc", "all.zarr"])
def test_archives_of_arrays(source):
    data = weather(60)
    saved = data.fillna(-99)
    saved.to_zarr("all.zarr", consolidated=False)
    saved.isel(time=slice(25)).to_netcdf("b.nc")
    saved.isel(time=slice(25, None)).to_netcdf("a.nc")
    summary = run(f"ingest {source} --variables T --window 1W --na-values -99 -o q.zarr --json")
    assert json.loads(summary)["skipped"] == {"missing readings": data["t"].isnull().sum()}
    q = dw.open_quantiles("q.zarr")
    weeks = data["t"].resample(time="W-MON", closed="left", label="left")
    expected = weeks.quantile(q["quantile"].values, "time")
    np.testing.assert_array_equal(dw.to_grid(q).squeeze().transpose(*expected.dims), expected)
    assert q["units"].values.tolist() == ["K"]

    run(f"ingest {source} --object lat --levels 1 -o lat.zarr")
    median = dw.open_quantiles("lat.zarr").sel(variable="rain").squeeze()
    np.testing.assert_allclose(median, saved["rain"].median(["time", "lon"]))
    assert "describes tables" in run(f"ingest {source} --decimal , -o no.zarr", fails=True)
    assert "Did you mean 'rain'" in run(f"ingest {source} --variables ran -o no.zarr", fails=True)


def test_histograms_from_a_url():
    fsspec.filesystem("memory").pipe("/scrapes/a.csv", b"host,le,n\nweb,2,2\nweb,+Inf,4\n")
    command = "ingest memory://scrapes/*.csv --object host --variables n --bin-columns le"
    run(f"{command} --cumulative --tail 0,10 --levels 2 -o q.zarr")
    assert dw.open_quantiles("q.zarr").values.tolist() == [[[1, 6]]]


def test_a_fault_leaves_the_earlier_store(tmp_path):
    run(INGEST)
    (tmp_path / "log.csv").write_text(LOG + "d,oops,1\n")
    assert "log.csv, line 7, column 'x'" in run(f"{INGEST} --overwrite", fails=True)
    assert dw.open_quantiles("q.zarr").sizes["object"] == 3


@pytest.mark.slow
def test_two_commands_take_beijing_to_clusters(shared):
    files = sorted((shared / "beijing").glob("*.csv.gz"))
    options = f"--object station --variables {BEIJING} --time year,month,day,hour --window 1D"
    run(f"ingest {options} -o days.zarr", *files)
    q = dw.open_quantiles("days.zarr").compute()
    assert q.shape == (17_532, 11, 32)
    days = pd.concat(map(pd.read_csv, files)).groupby(["station", "year", "month", "day"])
    expected = days[BEIJING.split(",")].quantile(q["quantile"].values).to_numpy()
    np.testing.assert_allclose(q, expected.reshape(-1, 32, 11).swapaxes(1, 2), 1e-12, 1e-12)

    run("fit days.zarr -c 3 --missing drop --n-init 1 -o result.zarr")
    labels = xr.open_zarr("result.zarr", consolidated=False)["labels"]
    np.testing.assert_array_equal(labels == -1, q.isnull().any(["variable", "quantile"]))


def test_info_describes_a_classifier():
    q, truth = dw.datasets.make_scenario(1, 10, random_state=0)
    dw.WassersteinClassifier().fit(q, truth).save("classifier.zarr")
    facts = json.loads(run("info classifier.zarr --json"))
    assert (facts["kind"], facts["classes"]) == ("classifier", [0, 1, 2])
    assert facts["labelled_objects"] == facts["held_out_labels"] == sum(facts["class_sizes"]) == 30
