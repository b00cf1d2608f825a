"""Figures of models, memberships and sweeps, drawn with matplotlib.

Each function draws on ``ax``, or on a new figure, and returns the axes. Those with a panel for
each variable, cluster or index take and return one Axes for each. Objects are reduced where they
lie, so memory does not grow with their number.
"""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "Figures need matplotlib, which is daskwfcm's extra 'plot'. Install it with "
        "`pip install matplotlib`.",
        name=error.name,
    ) from None

from daskwfcm.display.style import cluster_color
from daskwfcm.plot.curves import prototypes
from daskwfcm.plot.embedding import components, scores
from daskwfcm.plot.episodes import alerts
from daskwfcm.plot.fits import convergence, dendrogram, relevance, sweep, weights
from daskwfcm.plot.histories import changes, drift, transitions
from daskwfcm.plot.objects import cluster_map, memberships, timeline
from daskwfcm.plot.pyramid import pyramids

__all__ = [
    "alerts",
    "changes",
    "cluster_color",
    "cluster_map",
    "components",
    "convergence",
    "dendrogram",
    "drift",
    "memberships",
    "prototypes",
    "pyramids",
    "relevance",
    "scores",
    "sweep",
    "timeline",
    "transitions",
    "weights",
]
