"""The tutorials run from top to bottom without a warning, and their conclusions still hold."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIALS = Path(__file__).resolve().parents[2] / "docs" / "tutorials"


def shown(notebook):
    """The text that a notebook shows, and its number of figures."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    data = [output.get("data", {}) for output in outputs]
    texts = [output.get("text", "") for output in outputs] + [d.get("text/plain", "") for d in data]
    text = "\n".join(texts)
    assert not re.search("Warning:|Pausing worker|Restarting", text), text
    return text, sum("image/png" in each for each in data)


@pytest.fixture(params=["stored", pytest.param("run", marks=pytest.mark.slow)])
def tutorial(request, tmp_path, monkeypatch):
    """Gives what a notebook shows: as it is stored, and when it is run now."""
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def read(name, smaller=("", "")):
        notebook = nbformat.read(TUTORIALS / f"{name}.ipynb", as_version=4)
        if request.param == "run":
            assert any(smaller[0] in cell.source for cell in notebook.cells)
            for cell in notebook.cells:
                cell.source = cell.source.replace(*smaller)
            NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
        return shown(notebook)

    return read


def test_the_notebooks_stay_small():
    assert 0 < sum(path.stat().st_size for path in TUTORIALS.glob("*.ipynb")) < 3_000_000


def test_a_sensor_fleet(tutorial):
    text, figures = tutorial("sensor-fleet")
    assert figures == 3 and text.count("only order the objects by size") == 1
    assert re.search(r"night life: 150 K Road; 183 K Road", text)
    assert re.search(r"commuters: .*Shortland Street", text)
    assert "1,163 counter-days have a total of 0.\n1,163 of them" in text
    assert "11 Jul: all is well" in text
    assert "12 Jul: 1 Courthouse Lane is too low since 12 Jul" in text
    assert "15 Jul: 1 Courthouse Lane is dead since 13 Jul" in text


def test_a_climate_grid(tutorial):
    text, figures = tutorial("climate-grid")
    assert figures == 1 and "the verdict is ungrouped" in text
    described = re.findall(r"^\d +[a-z]+ +\d+ +\S+ +(\S+)", text, re.MULTILINE)
    raw = re.search(r"^\[(.*)\]$", text, re.MULTILINE)[1].split(", ")
    assert list(map(float, described)) == pytest.approx(list(map(float, raw)), abs=0.011)
    polar, moved = zip(*re.findall(r"(\S+)% of the area is polar, and (\d+)%", text), strict=True)
    assert list(map(float, polar)) == pytest.approx([8.2, 4.5, 0.8], abs=0.2)
    assert list(map(int, moved)) == pytest.approx([0, 24, 47], abs=2)
    assert int(re.search(r"(\d+)% of the cells are in the same", text)[1]) >= 95


def test_more_than_fits_in_memory(tutorial):
    text, figures = tutorial("larger-than-memory", ("hours_apart = 1", "hours_apart = 24"))
    months = re.findall(r"^(20\d\d-\d\d) ", text, re.MULTILINE)
    assert figures == 1 and {"2020-04", "2021-09"} <= set(months)
    assert all("2020-03" <= month <= "2022-03" for month in months)
