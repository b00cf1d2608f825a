"""Fuzzy c-means for distributions under the Wasserstein distance, on Dask, xarray and zarr.

Names are imported on first use, so that workers and ``--help`` load only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from daskwfcm import datasets
    from daskwfcm import plot as plot
    from daskwfcm.embedding.classifier import WassersteinClassifier, load
    from daskwfcm.embedding.pca import WassersteinPCA
    from daskwfcm.errors import ClusterError, DataWarning, InputError, StoreError
    from daskwfcm.estimator import WassersteinFCM
    from daskwfcm.evaluation.agreement import compare
    from daskwfcm.evaluation.automatic import cluster
    from daskwfcm.evaluation.describe import ambiguous, explain, findings, summary, typical
    from daskwfcm.evaluation.geometry import barycenter, dispersion, distance
    from daskwfcm.evaluation.hierarchy import hierarchy
    from daskwfcm.evaluation.indices import validity
    from daskwfcm.evaluation.neighbours import similar, why
    from daskwfcm.evaluation.profile import crosstab, profile
    from daskwfcm.evaluation.selection import sweep
    from daskwfcm.evaluation.stability import stability
    from daskwfcm.fleet.alerts import alerts, anomaly_scores
    from daskwfcm.fleet.history import changes, drift, transitions
    from daskwfcm.fleet.relative import relative
    from daskwfcm.ingest.arrays.from_samples import from_samples, to_grid
    from daskwfcm.ingest.assets import attach
    from daskwfcm.ingest.from_distributions import from_distributions
    from daskwfcm.ingest.from_histograms import from_histograms
    from daskwfcm.ingest.regrid import regrid
    from daskwfcm.ingest.tables.from_table import from_table
    from daskwfcm.page.report import report
    from daskwfcm.storage.quantiles import open_quantiles, write_quantiles

# "plot" is public too. It is left out here so that "import *" works without matplotlib.
__all__ = [
    "ClusterError",
    "DataWarning",
    "InputError",
    "StoreError",
    "WassersteinClassifier",
    "WassersteinFCM",
    "WassersteinPCA",
    "alerts",
    "ambiguous",
    "anomaly_scores",
    "attach",
    "barycenter",
    "changes",
    "cluster",
    "compare",
    "crosstab",
    "datasets",
    "dispersion",
    "distance",
    "drift",
    "explain",
    "findings",
    "from_distributions",
    "from_histograms",
    "from_samples",
    "from_table",
    "hierarchy",
    "load",
    "open_quantiles",
    "profile",
    "regrid",
    "relative",
    "report",
    "similar",
    "stability",
    "summary",
    "sweep",
    "to_grid",
    "transitions",
    "typical",
    "validity",
    "why",
    "write_quantiles",
]

_HOMES = {
    "embedding.classifier": ("WassersteinClassifier", "load"),
    "embedding.pca": ("WassersteinPCA",),
    "errors": ("ClusterError", "DataWarning", "InputError", "StoreError"),
    "estimator": ("WassersteinFCM",),
    "evaluation.agreement": ("compare",),
    "evaluation.automatic": ("cluster",),
    "evaluation.describe": ("ambiguous", "explain", "findings", "summary", "typical"),
    "evaluation.geometry": ("barycenter", "dispersion", "distance"),
    "evaluation.hierarchy": ("hierarchy",),
    "evaluation.indices": ("validity",),
    "evaluation.neighbours": ("similar", "why"),
    "evaluation.profile": ("crosstab", "profile"),
    "evaluation.selection": ("sweep",),
    "evaluation.stability": ("stability",),
    "fleet.alerts": ("alerts", "anomaly_scores"),
    "fleet.history": ("changes", "drift", "transitions"),
    "fleet.relative": ("relative",),
    "ingest.arrays.from_samples": ("from_samples", "to_grid"),
    "ingest.assets": ("attach",),
    "ingest.from_distributions": ("from_distributions",),
    "ingest.from_histograms": ("from_histograms",),
    "ingest.regrid": ("regrid",),
    "ingest.tables.from_table": ("from_table",),
    "page.report": ("report",),
    "storage.quantiles": ("open_quantiles", "write_quantiles"),
}


def _import(name: str) -> Any:
    if name in ("datasets", "plot"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker that saw this would accept any name, however misspelled.
    __getattr__ = _import


def __dir__() -> list[str]:
    return [*__all__, "__version__", "plot"]
