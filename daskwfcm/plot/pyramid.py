"""Two distributions back to back, as in an age pyramid."""

import numbers
from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from daskwfcm.data.dimensions import Data
from daskwfcm.display.style import cluster_color, number
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM
from daskwfcm.plot.canvas import chosen, literal, panels
from daskwfcm.plot.curves import Curves

_MOST_BARS = 500
_TAIL = np.linspace(1, 0, 9)[:-1]  # These are places in a tail, as shares of its length.


def _with_tails(levels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spread the mass beyond the outer levels, which would otherwise swell the outer bars.

    Each tail starts at the density of the step before it, and thins out evenly.
    """
    if len(levels) < 2:
        return levels, values
    slopes, (below, above) = np.diff(values) / np.diff(levels), (levels[0], 1 - levels[-1])
    low = values[..., :1] - 2 * below * slopes[..., :1] * _TAIL
    high = values[..., -1:] + 2 * above * slopes[..., -1:] * _TAIL[::-1]
    low = np.where(values[..., :1] >= 0, low.clip(0), low)
    shares = np.r_[below * (1 - _TAIL) ** 2, levels, 1 - above * (1 - _TAIL[::-1]) ** 2]
    return shares, np.concatenate([low, values, high], axis=-1)


def _edges(values: np.ndarray, step: float | None) -> np.ndarray:
    low, high = values.min(), values.max()
    if step is None:
        ticks = MaxNLocator(24, steps=[1, 2, 5, 10]).tick_values(low, high)
        step = float(ticks[1] - ticks[0]) if high > low else 1.0
    elif not isinstance(step, numbers.Real) or not (high - low) / _MOST_BARS < step < np.inf:
        raise InputError(
            f"step must be a width that cuts the range {number(low)} to {number(high)} into at "
            f"most {_MOST_BARS} bars; got {step!r}."
        )
    first = np.floor(low / step + 1e-9)  # rounding must not add a bar
    return step * np.arange(first, max(np.ceil(high / step - 1e-9), first + 1) + 1)


def _shares(levels: np.ndarray, curve: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mass from each edge up to the next, which the last bar includes."""
    below = -np.interp(-edges[1:-1], -curve[::-1], -levels[::-1], left=-1, right=0)
    below[edges[1:-1] <= curve[0]] = 0
    return np.diff(np.r_[0, below, 1])


def pyramids(
    model: WassersteinFCM | Data,
    *,
    variables: Sequence[Hashable] | None = None,
    step: float | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw two variables back to back, as in an age pyramid, with a panel for each cluster.

    Parameters
    ----------
    model : WassersteinFCM or quantile data
        Quantile data, such as one country or a barycenter, gets a panel for each object.
    variables : list of two names, optional
        The left and the right one. Leave it out if there are only two.
    step : float, optional
        The width of a bar, in their units.
    ax : Axes or a sequence of them, optional
        One for each cluster.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> len(dw.plot.pyramids(dw.WassersteinFCM(3, random_state=0).fit(q)))
    3
    """
    curves = Curves.of(model)
    array, names = curves.array, curves.variables
    shown = chosen(variables, names, "variables")
    if len(shown) != 2:
        raise InputError(
            f"A pyramid has two sides, not {len(shown)}. Give variables=[left, right], from "
            f"{listing(names, 20)}."
        )
    levels, values = _with_tails(curves.levels, array.values[:, shown])
    if np.isnan(values).any():
        raise InputError("An object has no data for one of the two sides. Select others.")
    edges = _edges(values, step)
    shares = np.array([[_shares(levels, curve, edges) for curve in pair] for pair in values])
    units = array["units"].values[shown].tolist() if "units" in array.coords else []
    unit = " | ".join(dict.fromkeys(text for text in units if isinstance(text, str) and text))
    width = number(edges[1] - edges[0])
    share = literal(f"share per {width} {unit}" if unit else f"share in bars of {width}", 30)
    axes = panels(ax, len(values), (3.0, 3.2), "cluster")
    middles = [(a + b) / 2 for a, b in pairwise(edges)]
    for i, panel in enumerate(axes):
        for side, sign in enumerate((-1, 1)):
            height, shade = 0.9 * np.diff(edges), (1, 0.6)[side]
            panel.barh(middles, sign * shares[i, side], height, color=cluster_color(i), alpha=shade)
            panel.annotate(
                literal(names[shown[side]], 14),
                (0.5 + 0.47 * sign, 0.98),
                xycoords="axes fraction",
                ha=("left", "right")[side],
                va="top",
            )
        panel.axvline(0, color="white", linewidth=1)
        panel.set(title=literal(curves.names[i], 26), xlabel=share, ylabel=literal(unit))
        panel.set(xlim=np.array([-1.08, 1.08]) * shares.max())
        panel.set(ylim=(edges[0], edges[-1] + 0.08 * np.ptp(edges)))
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True))
        panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{abs(x) * 100:.3g}%"))
    return axes
