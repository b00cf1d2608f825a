"""``daskwfcm report``, and the demo that ends with one."""

import base64
import json
import os
import re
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
from ..plot.tools import run, station_days

ALONE = {"overview", "timeline", "map", "distributions", "appendix"}
WITH_DATA = {"objects", "lookup", "attention", "columns"}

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


@pytest.mark.slow
def test_the_page_has_it_all_and_needs_nothing_else(q):
    before = dict(matplotlib.rcParams)
    facts = report("result.zarr", "--names", "early,<b>late</b>,odd")
    assert dict(matplotlib.rcParams) == before and not plt.get_fignums()
    html = Path("page.html").read_text("utf-8")
    assert sections() == ALONE | WITH_DATA and not facts["left_out"]
    indices = dw.validity(dw.load("result.zarr"), q, "heft")
    assert facts["indices"] == pytest.approx({name: float(x) for name, x in indices.items()})
    assert f">{facts['indices']['fuzzy_silhouette']:.4g}<" in html
    assert set(re.findall(r'(?:src|href)="([^#].{4})', html)) == {"data:"}
    svg = base64.b64decode(re.search(r'id="timeline-figure".*?base64,([^"]*)', html)[1]).decode()
    assert escape("<b>late</b>") in svg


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
    assert "--data STORE" in report("model.zarr")["left_out"][0]
    assert sections() == ALONE - {"timeline", "map"}
    assert not report("model.zarr", "--data", "q.zarr", "--overwrite")["left_out"]
    assert sections() == ALONE - {"timeline", "map"} | {"objects", "lookup"}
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
def test_the_demo_ends_with_a_report_and_needs_no_matplotlib(monkeypatch, client):
    monkeypatch.setattr("daskwfcm.cli.common.connect", lambda *_: nullcontext())  # use ``client``
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    Path("demo-report.html").write_text('<meta name="generator" content="daskwfcm demo">')
    assert "demo-report.html" in run("demo -o . --objects 300").splitlines()[-1]
    assert sections("demo-report.html") >= {"overview", "objects", "lookup", "distributions"}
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
