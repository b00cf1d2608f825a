"""``ingest --append`` and ``predict --append``, as a daily job runs them."""

import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import daskwfcm as dw
from daskwfcm.cli import main
from tests.ingest.fleets import by_day, fleet, in_order

FLAGS = "--object id --variables temp,wd,kwh --time time --window 1D --levels 4"
FLAGS += " --circular wd --difference kwh --cycle day-night"


def run(command, fails=False):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert bool(result.exit_code) == fails, result.output
    return result.stderr if fails else result.stdout


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for at, rows in enumerate(by_day(fleet(4))):
        rows.to_csv(f"day{at}.csv", index=False)


def memberships_of(store):
    return dw.load("model.zarr").predict_proba(dw.open_quantiles(store))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*sampling noise")
def test_a_daily_job_equals_one_run():
    run(f"ingest day*.csv {FLAGS} -o whole.zarr")
    run("fit whole.zarr -c 2 --seed 0 -o model.zarr")
    for at in range(4):
        said = run(f"ingest day{at}.csv {FLAGS} -o days.zarr --append")
        assert "Added 3 objects. " in said and f"now has {3 * at + 3}." in said
        said = run("predict model.zarr days.zarr -o assigned.zarr --append --json")
        assert json.loads(said)["append"] == {"added": 3, "replaced": 0, "total": 3 * at + 3}
    grown, whole = dw.open_quantiles("days.zarr"), dw.open_quantiles("whole.zarr")
    xr.testing.assert_equal(in_order(grown), whole)
    assert grown.attrs == whole.attrs
    assert "already stored" in run(f"ingest day3.csv {FLAGS} -o days.zarr --append", fails=True)
    assert "already stored" in run("predict model.zarr days.zarr -o assigned.zarr --append", True)

    said = run(f"ingest day1.csv {FLAGS} -o days.zarr --append --replace --na-values kwh=1")
    assert "Added 0 objects and replaced 3." in said
    xr.testing.assert_equal(in_order(dw.open_quantiles("days.zarr")), whole)
    run("predict model.zarr days.zarr -o assigned.zarr --append --replace")
    assigned = xr.open_zarr("assigned.zarr")
    np.testing.assert_allclose(assigned["memberships"], memberships_of("days.zarr"))
    assert (assigned["time"] == grown["time"]).all()
    facts = json.loads(run("info days.zarr --json"))
    assert facts["windows"]["last"] == "2024-03-04 00:00:00"
    assert facts["derived"]["kwh_day"] == "difference per 3h; 06:00-18:00"


@pytest.mark.slow
def test_a_result_takes_single_days_of_its_own_model_only():
    assert "now has 6." in run(
        f"ingest day*.csv {FLAGS} --until 2024-03-03T09:00 --append -o a.zarr"
    )
    run("fit a.zarr -c 2 --seed 0 -o model.zarr")
    run("fit a.zarr -c 2 --seed 0 -m 2 -o other.zarr")
    expected = [memberships_of("a.zarr").values]
    for at in (2, 3):
        run(f"ingest day{at}.csv {FLAGS} -o today.zarr --overwrite")
        assert "another model" in run("predict other.zarr today.zarr -o model.zarr --append", True)
        run("predict model.zarr today.zarr -o model.zarr --append")
        expected.append(memberships_of("today.zarr").values)
    np.testing.assert_allclose(xr.open_zarr("model.zarr")["memberships"], np.concatenate(expected))
    assert "already stored" in run("predict model.zarr a.zarr -o model.zarr --append", True)
    assert "needs a .zarr" in run("predict model.zarr a.zarr -o out.csv --append", True)
