"""The one command from raw files, or a store, to a report."""

import json
import os
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import daskwfcm as dw
from daskwfcm.cli import main
from tests import planting
from tests.plot.tools import run

pytestmark = pytest.mark.filterwarnings("default::daskwfcm.errors.DataWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_from_raw_files_to_a_report():
    rng, sensor = np.random.default_rng(0), np.repeat(np.arange(90), 40)
    table = pd.DataFrame(
        {"id": sensor, "<b>": rng.normal(10 * (sensor % 3)), "idle": rng.normal(size=3600)}
    )
    table.loc[sensor == 5, "idle"] = np.nan
    table[:1800].to_csv("a.csv", index=False)
    table[1800:].to_csv("b.csv", index=False)
    said = run("cluster a.csv b.csv --object id --variables <b>,idle -o out")
    assert sorted(os.listdir("out")) == [
        "memberships.csv",
        "quantiles.zarr",
        "report.html",
        "result.zarr",
    ]
    memberships = pd.read_csv("out/memberships.csv")
    np.testing.assert_array_equal(memberships["cluster"], memberships["id"] % 3)
    assert dw.findings(dw.load("out/result.zarr")).partition("Chosen")[0] in said
    assert "Gaps part all 3 clusters" in said
    assert f"<b> is higher (mean {table['<b>'][sensor % 3 == 2].mean():.3g} against 9.98" in said
    assert f"other clusters (mean {table['<b>'][sensor % 3 == 1].mean():.3g} against" in said
    assert "--missing" not in said and "plausible" not in said
    page = Path("out/report.html").read_text("utf-8")
    assert "<b>" not in page
    stored = dw.load("out/result.zarr")
    assert f"m = {stored.m_:g}" in page and "No variable has heavy tails" in unescape(page)
    assert "exists" in run("cluster a.csv b.csv --object id --variables idle -o out", fails=True)


@pytest.mark.slow
def test_from_a_store_with_overrides():
    dw.write_quantiles(planting.cloud("normal").assign_coords(variable=list("abc")), "q.zarr")
    line = "cluster q.zarr -o out -c 4 -m 1.2 --variables c,a --compress a --json"
    facts = json.loads(run(line))
    assert sorted(os.listdir("out")) == ["memberships.csv", "report.html", "result.zarr"]
    found = [facts[name] for name in ("n_clusters", "m", "variables", "compressed", "verdict")]
    assert found == [4, 1.2, ["c", "a"], ["a"], "ungrouped"]
    assert json.loads(run(line, "--overwrite")) == facts
    assert "ungrouped" in Path("out/report.html").read_text("utf-8")
    assert "ungrouped" in run("predict out/result.zarr q.zarr -o again.csv")
    assert Path("again.csv").read_text() == Path("out/memberships.csv").read_text()
    done = CliRunner().invoke(main, "cluster q.zarr -o other --window 1D")
    assert done.exit_code == 2 and "--window describes raw files" in done.stderr
