"""The page's figures that matplotlib draws. Without it, the page lacks them and says so."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import CLUSTER_NAMES
from daskwfcm.data.coordinates import guess_axis, object_sizes
from daskwfcm.data.dimensions import CLUSTER
from daskwfcm.data.labelling import flatten, with_coords
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.estimator import estimator_of
from daskwfcm.fit.model import FittedModel
from daskwfcm.reductions.tallies import CellSums

if TYPE_CHECKING:
    from daskwfcm.plot.placing import Placing

Tallied: TypeAlias = tuple["Placing", CellSums]
_SEXES = [("male", "female"), ("males", "females"), ("men", "women")]
_MOST_PYRAMIDS = 24
_LARGEST = 600_000  # A figure of more bytes than this as SVG is given as PNG.


def _can_draw(left_out: list[str]) -> bool:
    try:
        import_module("daskwfcm.plot")
    except ModuleNotFoundError as error:
        if (sentence := f"Some figures are left out. {error}") not in left_out:
            left_out.append(sentence)
        return False
    return True


def placings(
    objects: xr.DataArray, progress: Progress, left_out: list[str]
) -> dict[str, "Placing"]:
    """For a timeline and a map, as far as the objects have times and places."""
    has_time = guess_axis(objects, "time") is not None
    has_place = guess_axis(objects, "x") is not None and guess_axis(objects, "y") is not None
    if not (has_time or has_place) or not _can_draw(left_out):
        return {}
    from daskwfcm.plot.placing import Placing

    found = {}
    try:
        if has_time:
            found["timeline"] = Placing.in_time(objects, None, progress)
        if has_place:
            found["map"] = Placing.in_space(objects, None, None, progress)
    except InputError as error:
        left_out.append(f"A figure of times or places is left out. {error}")
    return found


def stored_places(u: xr.DataArray, show: bool | None, left_out: list[str]) -> dict[str, Tallied]:
    """What a result's own memberships give, without its data."""
    with Progress(show) as bar:
        rows = flatten(u.variable, object_sizes(u), {CLUSTER: u.sizes[CLUSTER]})
        return {
            name: (own, own.tally(rows, bar)) for name, own in placings(u, bar, left_out).items()
        }


def _picture(draw: Callable[[Any], object]) -> str:
    """A figure as a data URL. Its text stays text, so the browser finds a font for any name."""
    import matplotlib

    from daskwfcm.plot.canvas import Sheet

    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "daskwfcm", "svg.image_inline": True}
    with warnings.catch_warnings(), matplotlib.rc_context(settings | {"text.usetex": False}):
        warnings.filterwarnings("ignore", message="Glyph .* missing from|Matplotlib currently does")
        sheet, file, kind = Sheet(), io.BytesIO(), "svg+xml"
        draw(sheet)
        sheet.savefig(file, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
        if file.tell() > _LARGEST:
            file, kind = io.BytesIO(), "png"
            sheet.savefig(file, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/{kind};base64," + base64.b64encode(file.getvalue()).decode()


def pictures(
    model: FittedModel,
    objects: xr.DataArray | None,
    places: Mapping[str, Tallied],
    episodes: pd.DataFrame | None,
    left_out: list[str],
) -> dict[str, str]:
    spelled = {str(name).lower(): name for name in model.variables}
    sexes = next(([spelled[a], spelled[b]] for a, b in _SEXES if {a, b} <= set(spelled)), None)
    has_episodes = episodes is not None and len(episodes) > 0
    if not (sexes or places or has_episodes) or not _can_draw(left_out):
        return {}
    from daskwfcm import plot
    from daskwfcm.plot.objects import draw_map, draw_timeline

    plans: dict[str, Callable[[Any], object]] = {}
    if sexes and model.n_clusters <= _MOST_PYRAMIDS:
        plans["pyramids"] = lambda ax: plot.pyramids(estimator_of(model), variables=sexes, ax=ax)
    if episodes is not None and has_episodes:
        plans["episodes"] = lambda ax: plot.alerts(episodes, ax=ax)
    if objects is not None:
        # The figures take their labels from memberships, and their numbers from the tallies.
        shape = (*objects.shape, model.n_clusters)
        empty = xr.Variable(
            (*objects.dims, CLUSTER), np.broadcast_to(0.0, shape), {CLUSTER_NAMES: model.names}
        )
        u = with_coords(empty, [objects.coords, xr.Coordinates({CLUSTER: range(shape[-1])})], "u")
        for name, draw in {"timeline": draw_timeline, "map": draw_map}.items():
            if name in places:
                plans[name] = partial(draw, u, *places[name])
    drawn = {}
    for name, plan in plans.items():
        try:
            drawn[name] = _picture(plan)
        except InputError as error:
            left_out.append(f"The {name} figure is left out. {error}")
    return drawn
