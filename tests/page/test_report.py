"""``dw.report``: what it says, what it reads, and how large it grows."""

import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import daskwfcm as dw

from ..helpers import CountingStore, blobs, fit, streamed
from .fleet import IDS, NAMES, fitted

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def fleet():
    return fitted()


def rows(html, table):
    body = html.split(f'id="{table}"')[1].split("<tbody>")[1].split("</tbody>")[0]
    return [
        [unescape(re.sub("<.*?>", "", cell)).strip() for cell in re.split("<td.*?>", row)[1:]]
        for row in body.split("<tr>")[1:]
    ]


def test_the_numbers_are_those_of_the_raw_readings(fleet):
    log, q, model = fleet
    page = dw.report(model, q)
    labels = pd.Series(model.predict(q).values, q["station"].values).groupby(level=0).first()
    for variable, cluster, mean, deviation, *_ in rows(page.html, "numbers"):
        own = log if cluster == "all" else log[log["station"].map(labels) == int(cluster[0])]
        assert float(mean) == pytest.approx(own[variable].mean(), rel=1e-3)
        assert float(deviation) == pytest.approx(own[variable].std(), rel=0.01)
    for name, usual, share, _, windows, _ in rows(page.html, "sensors"):
        assert usual == f"{labels[name]} {NAMES[labels[name]]}" and share == "100%"
        assert int(windows) == (log["station"] == name).sum() // 24
    assert rows(page.html, "episodes")[0][:4] == [IDS[0], "2021-02-01", "ongoing", "silent"]
    shares = [int(share) / 100 for share in re.findall(r"(\d+)% at 0<", page.html)]
    assert shares == pytest.approx([(log["rain"] == 0).mean()] * 3, abs=0.04)


def test_it_shows_itself_and_is_saved_whole(fleet):
    page = dw.report(fleet[2])
    assert repr(page).startswith("391 objects in 2 clusters.") and 'id="scatter"' not in page.html
    assert unescape(re.search('srcdoc="(.*?)"', page._repr_html_(), re.S)[1]) == page.html
    page.save("page.html")
    assert Path("page.html").read_text("utf-8") == page.html
    with pytest.raises(FileExistsError):
        page.save("page.html")
    with pytest.raises(dw.InputError, match="Give q too"):
        dw.report(fleet[2], sample_weight="area")


@pytest.mark.slow
def test_it_reads_the_data_at_most_four_times(fleet):
    _, q, model = fleet
    dw.write_quantiles(q.chunk(object=100), "q.zarr")
    store = CountingStore(zarr.storage.LocalStore("q.zarr", read_only=True))
    lazy = dw.open_quantiles(store)
    store.reads.clear()
    with streamed():
        page = dw.report(model, lazy)
    assert 0 < max(store.reads.values()) <= 4
    assert page.text == dw.report(model, q).text


def test_noise_and_dead_sensors_are_named():
    q = blobs(60)
    q[7] += 500
    q[20, 1] = 0
    page = dw.report(fit(q, noise="auto"), q)
    assert re.search(r"Noise, far from every cluster, has \d objects?: o7[;.]", page.text)
    assert "o20 (v1 is always 0)" in page.text and "<li>o7</li>" in page.html


@pytest.mark.slow
def test_of_too_many_sensors_it_keeps_the_typical_and_the_unwell(fleet, monkeypatch):
    monkeypatch.setattr("daskwfcm.page.reading._MOST_LISTED", 4)
    html = dw.report(fleet[2], fleet[1]).html
    listed = [row[0] for row in rows(html, "sensors")]
    assert IDS[0] in listed and 1 < len(listed) <= 4 and "too many to include" in html


@pytest.mark.slow
@pytest.mark.parametrize(("count", "variables", "clusters"), [(30_000, 2, 20), (600, 50, 12)])
def test_it_stays_small(count, variables, clusters):
    q = blobs(count, variables, clusters=clusters)
    q["object"] = np.char.add("a long name for a sensor " * 8, np.arange(count).astype(str))
    html = dw.report(fit(q, n_clusters=clusters, n_init=1), q).html
    assert len(html.encode()) < 4e6 and html.count('<article class="card') == clusters


def test_a_column_may_mix_numbers_and_text():
    q = blobs(60).assign_coords(site=("object", np.array([1, "a", None] * 20, object)))
    assert 'aria-label="Clusters by site"' in dw.report(fit(q), q).html
