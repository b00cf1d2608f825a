"""What all figures share: axes to draw on, literal text, legends, and checks of arguments."""

import math
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from daskwfcm.errors import InputError, listing


class Sheet(Figure):
    """Given as ``ax``, it is laid out as a new figure would be, but pyplot never knows of it."""


Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | Sheet | None  # where to draw
Names: TypeAlias = Hashable | Iterable[Hashable]


def literal(text: object, width: int = 40) -> str:
    """A user's words, wrapped, in a form that matplotlib does not read as mathematics."""
    printable = "".join(c if c.isprintable() else " " for c in str(text))
    return textwrap.fill(printable, width, max_lines=3, placeholder="…").replace("$", r"\$")


def panels(
    ax: Panels, count: int, size: tuple[float, float], what: str = "", most_columns: int = 4
) -> np.ndarray:
    """``count`` Axes in a flat array: the caller's, or new ones of ``size`` inches each."""
    if ax is not None and not isinstance(ax, Sheet):
        axes = np.array(ax, object).ravel()
        if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
            wanted = f"{count} matplotlib Axes" + (f", one for each {what}" if what else "")
            got = listing(type(each).__name__ for each in axes)
            raise InputError(f"ax must be {wanted}; got {got}. Leave it out for a new figure.")
        return axes
    figure: Figure | None = ax
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure.set_layout_engine("constrained")
    figure.set_size_inches(size[0] * columns, size[1] * rows + 0.4)
    axes = np.array([figure.add_subplot(rows, columns, at + 1) for at in range(count)], object)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def swatches(names: Iterable[str], colors: Iterable[str]) -> list[Patch]:
    return [Patch(facecolor=c, label=name) for name, c in zip(names, colors, strict=True)]


def legend(ax: Panels, first: Axes, handles: Sequence[Artist], note: str = "") -> None:
    """Above a figure of our own; inside the ``first`` of the caller's axes."""
    style: dict[str, Any] = {"handles": handles, "fontsize": "small", "handlelength": 1.4}
    if ax is not None and not isinstance(ax, Sheet):
        first.legend(ncols=math.ceil(len(handles) / 6), framealpha=0.85, **style)
        return
    figure: Any = first.figure
    longest = max(len(str(handle.get_label())) for handle in handles)
    rows = math.ceil(len(handles) / max(1, figure.get_figwidth() // (0.5 + 0.065 * longest)))
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
    columns = math.ceil(len(handles) / rows)
    figure.legend(loc="outside upper center", ncols=columns, frameon=False, **style)
    if note:
        text = textwrap.fill(note, int(figure.get_figwidth() * 14))
        figure.supxlabel(text, fontsize="small", color="0.35")


def chosen(given: Names, names: Sequence[Hashable], keyword: str) -> list[int]:
    """The positions in ``names`` of one name or of several; None stands for all."""
    if given is None:
        return list(range(len(names)))
    wanted = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not wanted or any(name not in names for name in wanted):
        raise InputError(
            f"{keyword}={given!r} cannot be drawn. Choose one or more of {listing(names, 20)}."
        )
    return [names.index(name) for name in wanted]
