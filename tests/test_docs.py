"""The manual's code runs, its links lead somewhere, and the reference is complete."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

import daskwfcm as dw
from daskwfcm.cli import COMMANDS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = [*DOCS.glob("*.md"), *DOCS.glob("how-to/*.md"), *DOCS.glob("tutorials/*.ipynb")]
PAGES = sorted([ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *MANUAL])
PUBLIC = [
    *(name for name in dw.__all__ if name != "datasets"),
    "datasets.make_scenario",
    *(f"plot.{name}" for name in dw.plot.__all__),
]


def prose(page):
    if page.suffix == ".ipynb":
        cells = nbformat.read(page, as_version=4).cells
        return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return page.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", prose(page), re.DOTALL)


def links(page):
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / (path or page.name)).resolve(), anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    scope = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), scope)
        plt.close("all")
    assert scope["dw"] is dw


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), (target, anchor)


def test_the_first_page_leads_to_every_other():
    reached = {target for target, _ in links(DOCS / "index.md")}
    assert {page.name for page in MANUAL if page.resolve() not in reached} == {"index.md"}


def test_the_pages_that_the_code_names_exist():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "daskwfcm").rglob("*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.md", code))
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_references_name_everything_public():
    table = "".join(re.findall(r"^\|.*", prose(DOCS / "api.md"), re.MULTILINE))
    assert sorted(re.findall(r"`([\w.]+)`", table)) == sorted(PUBLIC)
    rows = re.findall(r"^\| `(\w+)", prose(DOCS / "commands.md"), re.MULTILINE)
    assert sorted(rows) == sorted(COMMANDS)


def test_the_gallery_draws_every_figure():
    code = "".join(blocks(DOCS / "figures.md"))
    assert [name for name in dw.plot.__all__ if f"dw.plot.{name}(" not in code] == []


def callables():
    for name in PUBLIC:
        thing = attrgetter(name)(dw)
        if not inspect.isclass(thing):
            yield name
        elif not issubclass(thing, Exception):
            yield name
            for key, value in vars(thing).items():
                if inspect.isfunction(value) and not re.fullmatch(r"_.*|set_\w+_request", key):
                    yield f"{name}.{key}"


@pytest.mark.parametrize("name", list(callables()))
def test_docstrings_are_complete(name):
    thing = attrgetter(name)(dw)
    signature, (_, *parts) = (
        inspect.signature(thing),
        re.split(r"\n(.+)\n-+\n", inspect.getdoc(thing)),
    )
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    heads = re.findall(r"^[*\w][^:\n]*", sections["Parameters"], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(heads))) == set(signature.parameters) - {"self"}
    assert "Returns" in sections or signature.return_annotation is None
    assert ">>> " in sections["Examples"]
