"""What a fit learned and how it went: relevance, weights, the objective, and a sweep's indices."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
)
from scipy.cluster.hierarchy import dendrogram as linkage_tree

from daskwfcm.display.style import INDICES, cluster_color, cluster_title, number
from daskwfcm.display.words import segmentation_note
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.evaluation.hierarchy import hierarchy
from daskwfcm.evaluation.selection import Sweep
from daskwfcm.method.distances import COMPONENTS
from daskwfcm.plot.canvas import chosen, legend, literal, panels, swatches

_MOST_BARS = 40
_COMPONENT_COLORS = ("0.25", "0.7")  # greys, because colours stand for clusters


def _short(weight: float) -> str:
    if weight == 0:
        return "–"
    if 1e-3 <= weight < 9999.5:
        return f"{weight:.0f}" if weight >= 10 else f"{weight:.{2 if weight >= 0.01 else 1}g}"
    mantissa, exponent = f"{weight:.0e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def relevance(model: WassersteinFCM, *, ax: Axes | None = None) -> Axes:
    """Draw the share of each variable's dispersion that the clusters explain, largest first.

    Each variable has a bar for its location and one for its shape.

    Parameters
    ----------
    model : WassersteinFCM
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> ax = dw.plot.relevance(model)
    """
    fitted = fitted_model(model)
    shares = fitted.relevance.values
    if np.isnan(shares).any():
        raise InputError("This model was saved without its relevance. Fit it again to get that.")
    order = np.argsort(-shares.max(axis=1), kind="stable")[:_MOST_BARS]
    (panel,) = panels(ax, 1, (6.5, 0.9 + 0.42 * max(len(order), 2)))
    rows = np.arange(len(order))
    for k, (component, color) in enumerate(zip(COMPONENTS, _COMPONENT_COLORS, strict=True)):
        bars = panel.barh(
            rows + 0.38 * (k - 0.5), shares[order, k], 0.36, color=color, label=component
        )
        varies = fitted.weights.values[:, order, k].max(axis=0) > 0
        texts = [
            f"{s:.0%}" if v else "constant" for s, v in zip(shares[order, k], varies, strict=True)
        ]
        panel.bar_label(bars, texts, padding=3, fontsize="small")
    panel.set_yticks(rows, [literal(fitted.variables[p], 24) for p in order])
    panel.set(xlim=(0, 1.08), ylim=(len(order) - 0.4, -0.6), xticks=np.linspace(0, 1, 5))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.tick_params(axis="y", length=0)
    top = f" (the top {len(order)} of {len(shares)} variables)" if len(order) < len(shares) else ""
    panel.set_xlabel(f"share of the dispersion that the clusters explain{top}")
    legend(ax, panel, swatches(COMPONENTS, _COMPONENT_COLORS), segmentation_note(fitted))
    return panel


def weights(model: WassersteinFCM, *, ax: Axes | None = None) -> Axes:
    """Draw the weights as a heat map on a log scale, centred on their geometric mean.

    Rows are variables. Columns are location and shape, for each cluster if clusters have weights
    of their own. A grey cell was left out as constant. A weight is a factor in the distance: it is
    large where members lie close together in the variable's units, which is not where the clusters
    differ. ``relevance`` shows that.

    Parameters
    ----------
    model : WassersteinFCM
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> ax = dw.plot.weights(model)
    """
    fitted = fitted_model(model)
    values = fitted.weights.values
    values = values[:1] if (values == values[0]).all() else values
    clusters, variables, _ = values.shape
    table = values.transpose(1, 2, 0).reshape(variables, 2 * clusters)
    names = [literal(name, 24) for name in fitted.variables]
    width = 2.6 + 0.07 * min(24, max(map(len, names))) + max(1.8, 0.5 * table.shape[1])
    (panel,) = panels(ax, 1, (min(width, 20), min(1.2 + 0.33 * max(variables, 3), 20)))
    logs = np.log(table[table > 0]) if table.any() else np.zeros(1)
    reach = max(1.2 * np.abs(logs - logs.mean()).max(), np.log(2))
    norm = LogNorm(np.exp(logs.mean() - reach), np.exp(logs.mean() + reach))
    image = panel.imshow(
        np.ma.masked_equal(table, 0),
        norm=norm,
        cmap=colormaps["PuOr"].with_extremes(bad="0.75"),
        aspect="auto",
        interpolation="nearest",
    )
    if variables <= 60 and clusters <= 16:
        for (row, column), weight in np.ndenumerate(table):
            color = "white" if weight and abs(norm(weight) - 0.5) > 0.3 else "black"
            panel.text(column, row, _short(weight), ha="center", va="center", c=color, size="small")
    panel.set_yticks(range(variables), names)
    panel.axvline(clusters - 0.5, color="white", linewidth=4)
    notes = [] if table.all() else ["–  left out as constant"]
    if clusters > 1:
        panel.set_xticks(range(2 * clusters), [str(i) for i in range(clusters)] * 2)
        panel.set_xlabel("\n".join(["cluster", *notes]))
        for side, name in enumerate(COMPONENTS):
            panel.text(0.25 + side / 2, 1.02, name, ha="center", transform=panel.transAxes)
    else:
        panel.set_xticks([0, 1], COMPONENTS)
        panel.set_xlabel("\n".join(["in all clusters", *notes]))
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)
    bar = panel.figure.colorbar(
        image, ax=panel, label="weight in the distance", aspect=max(12, 2 * variables)
    )
    bar.locator = LogLocator(subs=(1, 2, 5) if reach < np.log(20) else (1,))
    bar.formatter = FuncFormatter(lambda value, _: _short(value))
    bar.minorformatter = NullFormatter()
    return panel


def convergence(model: WassersteinFCM, *, ax: Axes | None = None) -> Axes:
    """Draw the objective over all the data after each iteration of the winning run.

    Parameters
    ----------
    model : WassersteinFCM
    ax : Axes, optional
        By default, a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
    >>> ax = dw.plot.convergence(model)
    """
    fitted = fitted_model(model)
    history = fitted.history
    (panel,) = panels(ax, 1, (5.5, 2.8))
    marker = "o" if len(history) <= 60 else None
    panel.plot(np.arange(1, len(history) + 1), history, color="0.2", marker=marker, markersize=4)
    state = "Converged" if fitted.converged else "NOT converged"
    panel.set_title(f"{state}: objective {number(fitted.objective, 6)}", fontsize="medium")
    panel.set(xlabel="iteration", ylabel="objective J", xlim=(0.5, max(len(history), 1) + 0.5))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 10))
    return panel


def dendrogram(model: WassersteinFCM, *, ax: Axes | None = None) -> Axes:
    """Draw how the clusters join in ``daskwfcm.hierarchy``. Long branches part real differences.

    Parameters
    ----------
    model : WassersteinFCM
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> ax = dw.plot.dendrogram(dw.WassersteinFCM(8, random_state=0).fit(q))
    """
    fitted, tree = fitted_model(model), linkage_tree(hierarchy(model), no_plot=True)
    leaves = tree["leaves"]
    (panel,) = panels(ax, 1, (7, 0.9 + 0.28 * max(len(leaves), 5)))
    for places, heights in zip(tree["icoord"], tree["dcoord"], strict=True):
        panel.plot(
            heights, (np.array(places) - 5) / 10, color="0.3"
        )  # SciPy's leaves are 10 apart.
    rows = np.arange(len(leaves))
    panel.scatter(0 * rows, rows, 60, list(map(cluster_color, leaves)), zorder=3, clip_on=False)
    panel.set_yticks(rows, [literal(cluster_title(i, fitted.names[i]), 60) for i in leaves])
    panel.set(xlim=(0, None), ylim=(len(leaves) - 0.5, -0.5), xlabel="distance at which they join")
    panel.tick_params(axis="y", length=0, pad=8)
    panel.spines["left"].set_visible(False)
    return panel


def sweep(
    result: Sweep,
    *,
    indices: str | Sequence[str] | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw validity indices against the number of clusters, with a panel for each index.

    Each weighting and m has a line, with a ring at the number that is recommended for it.

    Parameters
    ----------
    result : Sweep
        The output of ``daskwfcm.sweep``.
    indices : str or list of str, optional
        The indices to draw. The default is all of them.
    ax : Axes or a sequence of them, optional
        One for each index.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> len(dw.plot.sweep(dw.sweep(q, range(2, 5), random_state=0), indices="qpi"))
    1
    """
    if not isinstance(result, Sweep):
        raise InputError(f"Expected the result of daskwfcm.sweep, got {type(result).__name__}.")
    names = [list(INDICES)[at] for at in chosen(indices, list(INDICES), "indices")]
    table = result.table.sortby("n_clusters")
    counts = table["n_clusters"].values
    axes = panels(ax, len(names), (3.1, 2.4) if len(names) > 2 else (4.6, 3.1), "index")
    series = list(itertools.product(table["weighting"].values, table["m"].values))
    # These lines are not clusters, so they do not borrow the clusters' colours.
    shades = colormaps["viridis"](np.linspace(0, 0.8, len(series)))
    handles = []
    for (weighting, m), shade, marker in zip(series, shades, itertools.cycle("os^vDPX")):
        row = table.sel(weighting=weighting, m=m)
        style: dict[str, Any] = {"color": shade, "marker": marker, "markersize": 4}
        handles.append(
            Line2D(
                [],
                [],
                label=f"{weighting}, m = {m if isinstance(m, str) else format(m, 'g')}",
                **style,
            )
        )
        best = row["recommended"].values
        for panel, name in zip(axes, names, strict=True):
            panel.plot(counts, row[name].values, label=handles[-1].get_label(), **style)
            panel.scatter(counts[best], row[name].values[best], 130, "none", edgecolors=[shade])
    for panel, name in zip(axes, names, strict=True):
        title, better = INDICES[name]
        panel.set_title(title, fontsize="medium")
        panel.set(xlabel="clusters", ylabel=f"{better} is better")
        panel.margins(0.08)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ring: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "linestyle": ""}
    handles.append(Line2D([], [], color="0.2", label="recommended", **ring))
    listed = [] if result.shortlist is None else result.shortlist.index.tolist()
    note = (f"Shortlist: {listing(listed)}. " if listed else "") + segmentation_note(
        fitted_model(result.best)
    )
    legend(ax, axes[0], handles, note)
    return axes
