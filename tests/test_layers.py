"""The table of layers in docs/architecture.md: imports point down it, never up."""

import ast
import re
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import daskwfcm
from tests.helpers import blobs

ROOT = Path(daskwfcm.__file__).parent
LAYERS = [
    {"errors", "literals"},
    {"method"},
    {"kernel"},
    {"reductions"},
    {"solver"},
    {"engine"},
    {"data"},
    {"fs"},
    {"storage"},
    {"ingest", "datasets"},
    {"fit"},
    {"display"},
    {"estimator"},
    {"evaluation", "embedding"},
    {"fleet"},
    {"plot"},
    {"page"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# All that the lower rooms may import from outside the package and the standard library.
LIBRARIES = {
    "errors": set(),
    "literals": set(),
    "method": {"numpy"},
    "kernel": {"numpy", "numba", "llvmlite"},
    "reductions": {"numpy", "pandas"},
    "solver": {"numpy", "pandas"},
    "engine": {"numpy", "dask", "distributed", "pandas", "pyarrow", "threadpoolctl", "tqdm"},
    "data": {"cftime", "numpy", "dask", "pandas", "pint", "xarray"},
}
ROOMS = sorted({path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")})


def files_of(room):
    return sorted((ROOT / room).rglob("*.py")) or [ROOT / f"{room}.py"]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_down(room):
    for path in files_of(room):
        for package, *inner in imports(path):
            if package != "daskwfcm":
                allowed = LIBRARIES.get(room, {package}) | sys.stdlib_module_names
                assert package in allowed, (path, package)
            elif inner not in ([], ["__version__"]):
                assert RANK[inner[0]] <= RANK[room], (path, inner)
                knows_clustering = inner[0] not in ("engine", "errors")
                assert not (room == "engine" and knows_clustering), (path, inner)


def file_of(parts):
    """The file that `from a.b import c` runs, whether c is a module or a name in one."""
    for length in range(len(parts), 0, -1):
        stem = ROOT.parent.joinpath(*parts[:length])
        for path in (stem.with_suffix(".py"), stem / "__init__.py"):
            if path.is_file():
                return path


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    # The package's face only names files, to import them when they are first used.
    graph = {
        path: {file_of(parts) for parts in imports(path) if parts[0] == "daskwfcm"} - {path}
        for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}
    }
    assert ROOT / "errors.py" in graph[ROOT / "estimator.py"]
    TopologicalSorter(graph).prepare()  # raises a CycleError that lists the circle


@pytest.mark.slow
def test_only_the_estimator_touches_its_private_members():
    fitted = daskwfcm.WassersteinFCM(1).fit(blobs())
    names = {*vars(fitted), *vars(type(fitted))}
    private = {name for name in names if name.startswith("_") and not name.endswith("_")}
    assert private
    for path in set(ROOT.rglob("*.py")) - {ROOT / "estimator.py"}:
        used = {node.attr for node in nodes(path) if isinstance(node, ast.Attribute)}
        assert not used & private, path


def test_the_manual_shows_the_same_table():
    text = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = [line.split("|")[1] for line in text.splitlines() if line.startswith("| `")]
    shown = [set(re.findall(r"`(\w+)(?:/|\.py)`", row)) for row in rows]
    assert shown[::-1] == LAYERS[:-1]
