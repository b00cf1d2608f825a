"""Objects on their principal components, and what each component does to the distributions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from daskwfcm.data.coordinates import labels_at
from daskwfcm.data.dimensions import QUANTILE, VARIABLE, Data
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.display.style import cluster_color, cluster_title, variable_labels
from daskwfcm.embedding.pca import WassersteinPCA, fitted_components, read_for
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM
from daskwfcm.plot.canvas import Names, chosen, legend, literal, panels, swatches
from daskwfcm.reductions import tallies

_MOST_POINTS = 5000
_MOST_COLORS = 12
_MOST_VARIABLES = 6
_REACH = 2  # A component's effect is drawn this many standard deviations either way.
_SIDES = {-_REACH: ("#5e3c99", "low"), 0: ("0.55", "average"), _REACH: ("#e66101", "high")}


def _sample(quantiles: Quantiles, show: bool | None) -> tuple[xr.DataArray, np.ndarray]:
    """A uniform sample of the objects in memory, and their positions."""
    count = min(len(quantiles), _MOST_POINTS)
    positions = np.sort(np.random.default_rng(0).choice(len(quantiles), count, replace=False))
    with Progress(show) as progress:
        values = Blocks.of(quantiles.values).reduce(
            tallies.pick_block, tallies.merge_picks, positions, progress, "Sampling"
        )
    coords = {**quantiles.variable_coords, QUANTILE: quantiles.levels}
    return xr.DataArray(values, coords, ("object", VARIABLE, QUANTILE)), positions


def _categories(values: pd.Series) -> tuple[np.ndarray, list[str], list[str]]:
    """Each value's number, and their names and colours. The rare and the missing come last."""
    common = values[values != ""].value_counts().index[:_MOST_COLORS].sort_values()
    numbers = common.get_indexer(values)
    names = [f"{name:g}" if isinstance(name, float) else str(name) for name in common]
    return numbers, [*names, "others"], [*map(cluster_color, [*range(len(common)), -1])]


def scores(
    pca: WassersteinPCA,
    q: Data,
    color: WassersteinFCM | str | None = None,
    *,
    components: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw the objects on two principal components. Of more than 5,000, a sample is drawn.

    Parameters
    ----------
    pca : WassersteinPCA
    q : quantile data
    color : WassersteinFCM or str, optional
        Colour the objects by this model's clusters, or by the coordinate of this name. The default
        is the model that the components were fitted with, if there is one.
    components : (int, int)
        The components along x and y, counted from 0.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> ax = dw.plot.scores(dw.WassersteinPCA(model=model).fit(q), q)
    """
    shown = chosen(components, list(range(len(fitted_components(pca)))), "components")
    if len(shown) != 2:
        raise InputError(f"components must be two numbers, such as (0, 1); got {components!r}.")
    color, quantiles = pca.model if color is None else color, read_for(pca, q)
    if isinstance(color, str) and color not in quantiles.objects.coords:
        known = listing(quantiles.objects.coords) or "none"
        raise InputError(f"color={color!r} is not a coordinate of the objects; those are {known}.")
    sample, positions = _sample(quantiles, pca.progress)
    x, y = pca.transform(sample).values[:, shown].T
    (panel,) = panels(ax, 1, (6.5, 4.8))
    size = np.clip(6000 / len(x), 5, 30)
    part = f"A sample of {len(x):,} of {len(quantiles):,} objects."
    note = part if len(x) < len(quantiles) else ""
    groups = None
    if isinstance(color, str):
        values = labels_at(quantiles.objects, positions, [color]).iloc[:, 0]
        if values.dtype.kind in "fiuM" and values.nunique() > _MOST_COLORS:
            _on_a_scale(panel, x, y, size, values)
        else:
            groups = _categories(values)
    elif color is None:
        panel.scatter(x, y, size, "0.35", linewidths=0, alpha=0.7)
    else:
        numbers = [*range(len(color.prototypes_)), -1]
        names = [*map(cluster_title, numbers, color.names_), "noise"]
        groups = color.predict(sample).values, names, [*map(cluster_color, numbers)]
    if groups is not None:
        labels, names, colors = groups
        panel.scatter(x, y, size, np.array(colors)[labels], linewidths=0, alpha=0.8)
        kept = len(names) - (not (labels[np.isfinite(x)] < 0).any())
        legend(
            ax, panel, swatches([literal(name, 60) for name in names[:kept]], colors[:kept]), note
        )
    else:
        panel.set_title(note, fontsize="small", color="0.35")
    panel.set(xlabel=_title(pca, shown[0]), ylabel=_title(pca, shown[1]))
    return panel


def _on_a_scale(panel: Axes, x: np.ndarray, y: np.ndarray, size: float, values: pd.Series) -> None:
    is_time = values.dtype.kind == "M"
    numbers = dates.date2num(values) if is_time else values.to_numpy(float)
    points = panel.scatter(x, y, size, numbers, linewidths=0)
    bar = panel.figure.colorbar(points, ax=panel, label=literal(values.name))
    if is_time:
        bar.ax.yaxis_date()


def _title(pca: WassersteinPCA, component: int) -> str:
    return f"component {component} ({pca.explained_variance_ratio_[component]:.0%} of the variance)"


def components(
    pca: WassersteinPCA,
    *,
    variables: Names = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw what each component does to each variable's distribution.

    A panel has the quantile function of the average object, and of objects whose score is two
    standard deviations lower and higher. A shift is a change of location, and a change of slope is
    one of spread.

    Parameters
    ----------
    pca : WassersteinPCA
    variables : name or list of names, optional
        The default is the six that the components move most.
    ax : sequence of Axes, optional
        One for each component and variable, component by component.

    Returns
    -------
    ndarray of Axes (component, variable)

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> dw.plot.components(dw.WassersteinPCA(2).fit(q)).shape
    (2, 2)
    """
    loadings = fitted_components(pca)
    shown = chosen(variables, pca.mean_[VARIABLE].values.tolist(), "variables")
    if variables is None:
        shown = sorted(np.argsort(-(pca.explained_variance_ @ loadings))[:_MOST_VARIABLES])
    count, labels = len(loadings), variable_labels(pca.mean_)
    axes = panels(ax, count * len(shown), (2.5, 2.1), "component and variable", len(shown))
    axes = axes.reshape(count, len(shown))
    for side, (color, _) in _SIDES.items():
        moved = pca.inverse_transform(side * np.diag(np.sqrt(pca.explained_variance_))).values
        for (k, column), panel in np.ndenumerate(axes):
            panel.plot(pca.mean_[QUANTILE].values, moved[k, shown[column]], color=color)
    for (k, column), panel in np.ndenumerate(axes):
        panel.set(xlim=(0, 1), ylabel=literal(labels[shown[column]], 22))
        panel.set_xlabel("level" if k == count - 1 else "")
        share = f"component {k}: {loadings[k, shown[column]]:.0%} of it"
        panel.set_title(share, fontsize="small")
    handles = [Line2D([], [], color=c, label=f"{word} score") for c, word in _SIDES.values()]
    legend(ax, axes[0, 0], handles, "A title gives the share of the component in that variable.")
    return axes
