"""Attached columns of numbers and of text."""

import numpy as np
import pandas as pd
import pytest

import daskwfcm as dw
from daskwfcm.ingest import limits

LOG = pd.DataFrame(
    {
        "id": np.repeat(list("abcd"), 30),
        "tariff": np.repeat(["1", "2", "NA", "night"], 30),
        "zip": np.repeat(["007", "120", "", "3"], 30),
        "x": np.arange(120.0),
    }
)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_text_is_attached_whichever_pieces_show_that_it_is_text(form, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 600)
    source = LOG.astype({"tariff": "category"}) if form == "frame" else tmp_path / f"log.{form}"
    if form != "frame":
        getattr(LOG, f"to_{form}")(source, index=False)
    dw.write_quantiles(dw.from_table(source, "id", "x", attach=["tariff", "zip"]), tmp_path / "q")
    q = dw.open_quantiles(tmp_path / "q")
    assert q["tariff"].values.tolist() == ["1", "2", "NA", "night"]
    assert q["zip"].values.tolist() == ["007", "120", "", "3"]


def test_a_label_that_changes_gives_the_commonest_and_a_warning():
    log = pd.DataFrame({"id": "a", "model": ["new", None, "old", "old"], "x": 1.0})
    with pytest.warns(dw.DataWarning, match=r"'model' changes within the object \(a\)"):
        assert dw.from_table(log, "id", "x", attach="model")["model"].item() == "old"


def test_gps_may_wander_but_a_station_may_not_move():
    noise = np.random.default_rng(0).normal(size=200)
    log = pd.DataFrame({"id": "a", "Lat": 9 + 1e-5 * noise, "Altitude": 310 + 4 * noise, "x": 1})
    assert dw.from_table(log, "id", "x", attach=["Lat", "Altitude"])["Lat"] == log["Lat"].median()
    with pytest.warns(dw.DataWarning, match="'Lat' runs from"):
        dw.from_table(log.assign(Lat=9 + noise / 100), "id", "x", attach="Lat")
