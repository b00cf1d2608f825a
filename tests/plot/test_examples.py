"""The notebooks in examples/ run from top to bottom, without a warning."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def executed(name, folder):
    """The text that the notebook printed, and how many figures and models it showed."""
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, resources={"metadata": {"path": str(folder)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert "warning" not in text.lower(), text
    shown = [output.get("data", {}) for output in outputs]
    models = sum("daskwfcm-model" in data.get("text/html", "") for data in shown)
    return text, sum("image/png" in data for data in shown), models


@pytest.fixture(autouse=True)
def inline_figures(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)


@pytest.mark.slow
def test_readings_to_a_report(tmp_path):
    assert executed("1-readings-to-report", tmp_path)[1:] == (4, 1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert 'id="typical"' in page and 'id="timeline"' in page and "temperature [°F]" in page


@pytest.mark.slow
def test_a_grid_to_a_map(tmp_path):
    assert executed("2-grid-to-map", tmp_path)[1:] == (3, 1)


@pytest.mark.slow
def test_a_store_on_a_cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("DASKWFCM_EXAMPLE_OBJECTS", "150000")
    text, *shown = executed("3-larger-than-memory", tmp_path)
    assert shown == [3, 1] and "150,000 objects" in text
    assert float(re.search(r"against the truth: (\S+)", text)[1]) > 0.97


@pytest.mark.slow
def test_a_month_of_daily_runs(tmp_path):
    text, *shown = executed("4-live-fleet", tmp_path)
    assert shown == [3, 1]
    assert re.findall(r"Jun .*", text) == [
        "Jun 08: pump-04 has changed since Jun 06, in the shape of power",
        "Jun 16: pump-10 has changed since Jun 14, in the location of vibration",
        "Jun 27: the model needs a refit",
    ]
