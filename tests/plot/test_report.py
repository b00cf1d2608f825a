"""``daskwfcm report``, and the demo that ends with one."""

import base64
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from html import escape, unescape
from pathlib import Path

import fsspec
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import daskwfcm as dw

from ..helpers import blobs, fit
from .tools import run, station_days

ALONE = {"relevance", "prototypes", "weights", "memberships", "timeline", "map", "fit"}
WITH_DATA = {"changes", "typical", "ambiguous", "indices"}
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
BROWSER = BROWSER or shutil.which("google-chrome")
# The page allows no script, so a second page frames it and writes down what the browser made.
PROBE = """<!doctype html><pre></pre><iframe src="page.html" width=420 onload="
const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
document.querySelector('pre').textContent = JSON.stringify({
  title: page.title, text: page.body.innerText, widths: all('img').map(i => i.naturalWidth),
  injected: all('script, b, i').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
})"></iframe>"""

pytestmark = pytest.mark.filterwarnings("default::daskwfcm.errors.DataWarning")


def sections(path="page.html"):
    return set(re.findall(r'<section id="(\w+)"', Path(path).read_text("utf-8")))


def report(store, *more):
    facts = json.loads(run("report", store, "-o", "page.html", "--json", *more))
    page = unescape(Path("page.html").read_text("utf-8"))
    assert all(sentence in page for sentence in facts["left_out"])
    return facts


@pytest.fixture
def q():
    q = station_days().assign_coords(heft=("object", np.arange(90.0) + 1))
    dw.write_quantiles(q, "q.zarr")
    run("fit q.zarr -c 3 -o result.zarr --seed 0 --sample-weight heft")
    return q


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the drawing, for tests of which sections there are."""
    monkeypatch.setattr("daskwfcm.plot.page._picture", lambda draw: "")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    q = station_days().assign_coords(heft=("object", np.arange(90.0) + 1))
    q = q.assign_coords(long_name=("variable", ["", "", "温度\x07"]))
    store, result, page = (folder / name for name in ("q.zarr", "result.zarr", "page.html"))
    dw.write_quantiles(q, store)
    run("fit", store, "-o", result, "--seed", 0, "--sample-weight", "heft")
    before = dict(matplotlib.rcParams)
    facts = json.loads(run("report", result, "-o", page, "--json"))
    assert dict(matplotlib.rcParams) == before and not plt.get_fignums()
    return q, dw.load(result), page, facts


@pytest.mark.slow
def test_the_page_has_it_all_and_needs_nothing_else(written):
    q, model, page, facts = written
    html = page.read_text("utf-8")
    assert sections(page) == ALONE | WITH_DATA and not facts["left_out"]
    assert facts["indices"] == pytest.approx(
        {name: float(value) for name, value in dw.validity(model, q, "heft").items()}
    )
    assert f">{facts['indices']['fuzzy_silhouette']:.4g}<" in html
    u = np.sort(model.predict_proba(q).values)
    for name, at in (
        ("ambiguous", (u[:, -1] - u[:, -2]).argmin()),
        ("typical", model.predict_proba(q).values[:, 0].argmax()),
    ):
        first = html.split(f'id="{name}"')[1].split("<tr>")[2]
        assert str(q["time"].values[at])[:10] in first and f"{u[at, -1]:.3f}" in first
    assert set(re.findall(r'(?:src|href)="(.{5})', html)) == {"data:"}
    svg = base64.b64decode(re.search(r'id="density-figure".*?base64,([^"]*)', html)[1]).decode()
    assert escape("<b>bold</b> [<i>]") in svg and ">$x^$ [$]<" in svg and "温度" in svg


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")
def test_chromium_shows_every_figure_and_names_as_text(written, tmp_path):
    shutil.copy(written[2], "page.html")
    Path("probe.html").write_text(PROBE)
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync "
        "--disable-background-networking --disable-component-update "
        "--allow-file-access-from-files --dump-dom"
    )
    probe = (tmp_path / "probe.html").as_uri()
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe]
    dom = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
    seen = json.loads(unescape(re.search(r"<pre>(.*?)</pre>", dom, re.S)[1]))
    assert seen["title"] == "Clusters of result.zarr"
    assert len(seen["widths"]) == 10 and min(seen["widths"]) > 300
    assert seen["injected"] == 0 and seen["overflow"] == 0
    for name in ("<b>bold</b> [<i>]", "$x^$", "=1+1", "<script>document.title='ran'</script>"):
        assert name in seen["text"]


@pytest.mark.slow
def test_moved_data_is_missed_and_can_be_named(q, undrawn):
    os.rename("q.zarr", "moved.zarr")
    (sentence,) = report("result.zarr")["left_out"]
    assert "There is no store" in sentence and "--data STORE" in sentence
    assert sections() == ALONE
    assert not report("result.zarr", "--data", "moved.zarr", "--overwrite")["left_out"]
    assert sections() == ALONE | WITH_DATA


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda q: q[:50], "It has 50 objects"),
        (lambda q: q[::-1], "other memberships"),
        (lambda q: q[:, :2], "are not in the data"),
        (None, "is missing"),
    ],
)
def test_data_that_no_longer_fits_is_not_used(q, change, message, undrawn):
    if change is None:
        os.remove("q.zarr/quantiles/c/0/0/0")
    else:
        dw.write_quantiles(change(q), "q.zarr", overwrite=True)
    facts = report("result.zarr")
    assert message in facts["left_out"][0] and not facts["indices"]
    assert sections() == ALONE


@pytest.mark.slow
def test_a_bare_model_of_one_hard_cluster_has_a_page_and_data_adds_to_it():
    q = blobs(variables=2).assign_coords(variable=["Female", "Male"])
    fit(q, n_clusters=1, m=1).save("model.zarr")
    dw.write_quantiles(q, "q.zarr")
    assert "memberships" in report("model.zarr")["left_out"][0]
    assert sections() == {"relevance", "prototypes", "weights", "fit"}
    assert not report("model.zarr", "--data", "q.zarr", "--overwrite")["left_out"]
    assert sections() == {
        "relevance",
        "prototypes",
        "weights",
        "fit",
        "memberships",
        "typical",
        "indices",
    }
    assert "pyramids-figure" in Path("page.html").read_text("utf-8")


def test_credentials_are_shown_nowhere(q, undrawn):
    class Refusing(MemoryFileSystem):
        protocol = "refusing"

        def info(self, path, **_):
            raise PermissionError(f"{self.storage_options} may not read refusing://{path}")

    fsspec.register_implementation("refusing", Refusing, clobber=True)
    url = "refusing://me:hunter2@bucket/q.zarr?token=hunter3"
    facts = report("result.zarr", "--data", url, "--storage-options", '{"secret": "hunter4"}')
    assert "refusing://bucket/q.zarr" in facts["left_out"][0]
    assert "hunter" not in Path("page.html").read_text("utf-8") + str(facts)


def test_nothing_is_replaced_unasked(q):
    Path("page.html").write_text("mine")
    assert "--overwrite" in run("report result.zarr -o page.html", fails=True)
    assert Path("page.html").read_text() == "mine"
    for output in ("result.zarr/page.html", "q.zarr/page.html"):
        assert "is the input" in run("report result.zarr --overwrite -o", output, fails=True)
    assert ".html" in run("report result.zarr --overwrite -o q.zarr", fails=True)
    assert "not a model" in run("report q.zarr -o other.html", fails=True)


@pytest.mark.slow
def test_the_demo_needs_no_matplotlib_but_then_ends_with_a_report(monkeypatch, client):
    monkeypatch.setattr("daskwfcm.cli.common.connect", lambda *_: nullcontext())  # use ``client``
    with monkeypatch.context() as lacking:
        lacking.setitem(sys.modules, "matplotlib", None)
        for name in ("daskwfcm.plot", "daskwfcm.plot.page"):
            lacking.delitem(sys.modules, name, raising=False)
        assert "pip install matplotlib" in run("demo -o . --objects 300")
        assert "pip install matplotlib" in run("report demo-result.zarr -o a.html", fails=True)
    assert sorted(os.listdir()) == ["demo-quantiles.zarr", "demo-result.zarr"]
    Path("demo-report.html").write_text('<meta name="generator" content="daskwfcm demo">')
    assert "demo-report.html" in run("demo -o . --objects 300").splitlines()[-1]
    assert sections("demo-report.html") == (ALONE | WITH_DATA | {"choices"}) - {
        "timeline",
        "changes",
        "map",
    }
    head = Path("demo-report.html").read_bytes()[:200]
    assert b'<meta name="generator" content="daskwfcm demo">' in head


@pytest.mark.parametrize("name", ["demo-quantiles.zarr", "demo-result.zarr", "demo-report.html"])
def test_the_demo_replaces_no_file_of_the_users(name):
    if "quantiles" in name:
        dw.write_quantiles(blobs(), name)
    elif "result" in name:
        fit(blobs()).save(name)
    else:
        Path(name).write_text('<meta name="generator" content="daskwfcm report">')
    assert "not from the demo" in run("demo -o .", fails=True)
    assert os.listdir() == [name]
