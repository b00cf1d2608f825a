"""Imports point down the layers, never up."""

import ast
from pathlib import Path

import pytest

import daskwfcm

ROOT = Path(daskwfcm.__file__).parent
LAYERS = [
    {"errors"},
    {"method"},
    {"engine"},
    {"schema", "options"},
    {"ingest", "storage", "datasets"},
    {"resuming", "fitting", "diagnostics", "display"},
    {"estimator"},
    {"evaluation"},
    {"plot"},
    {"cli", "__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
FOREIGN = {
    "method": {"dask", "distributed", "xarray", "zarr", "pandas", "sklearn", "matplotlib"},
    "engine": {"xarray", "zarr", "pandas", "sklearn", "matplotlib", "daskwfcm.method"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "layer", sorted({path.relative_to(ROOT).parts[0] for path in ROOT.rglob("*.py")})
)
def test_imports_point_down(layer):
    own = layer.removesuffix(".py")
    for path in (ROOT / layer).rglob("*.py") if own == layer else [ROOT / layer]:
        for name in imports(path):
            parts = name.split(".")
            assert not {parts[0], ".".join(parts[:2])} & FOREIGN.get(own, set()), (path, name)
            if parts[0] == "daskwfcm" and parts[1:] not in ([], ["__version__"]):
                assert RANK[parts[1]] <= RANK[own], (path, name)
