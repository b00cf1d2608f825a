"""One self-contained page about a model or a result."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, TypeAlias

import jinja2
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm import __version__
from daskwfcm.data.coordinates import guess_axis, object_sizes
from daskwfcm.data.dimensions import CLUSTER, VARIABLE
from daskwfcm.data.labelling import flatten
from daskwfcm.display.notebook import model_html
from daskwfcm.display.style import cluster_color, number
from daskwfcm.display.words import choice_lines
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import ClusterError, InputError
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.evaluation.describe import ambiguous, typical
from daskwfcm.evaluation.indices import validity
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.options import read_quantiles
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fleet.relative import treated_like
from daskwfcm.fs.location import Location
from daskwfcm.plot import curves, fits, fleet_section, objects, pyramid
from daskwfcm.plot.canvas import Sheet
from daskwfcm.reductions import tallies
from daskwfcm.reductions.assignment import add_up
from daskwfcm.storage.quantiles import open_data

Drawing: TypeAlias = Callable[[Any], object]  # takes a Sheet in place of the public ``ax``
_MOST_PANELS = 24
_BAND = 0.5
_SEXES = [("male", "female"), ("males", "females"), ("men", "women")]
_HEADERS = {
    "distance": "squared distance",
    "runner_up": "runner-up",
    "runner_up_membership": "its membership",
}
_NEED_DATA = "the spread of members, validity indices, and typical and ambiguous objects"


@dataclass
class Extras:
    """What is known beyond the model, and a sentence for each thing that is not."""

    memberships: xr.DataArray | None = None
    members: list[np.ndarray] | None = None
    indices: dict[str, float] = field(default_factory=dict)
    typical: pd.DataFrame | None = None
    ambiguous: pd.DataFrame | None = None
    left_out: list[str] = field(default_factory=list)
    data: xr.DataArray | None = None


def _require_same(model: FittedModel, q: xr.DataArray, stored: xr.DataArray) -> None:
    """Raise unless the data still gives the memberships that the result holds."""
    prediction = Prediction.of(model, q)
    quantiles, rule = prediction.quantiles, prediction.rule
    rows = flatten(stored.variable, object_sizes(stored), {CLUSTER: stored.sizes[CLUSTER]})
    if len(rows) != len(quantiles):
        problem = f"It has {len(quantiles):,} objects, and the result has {len(rows):,}."
    else:
        with Progress(model.progress) as progress:
            changed = Blocks.of(quantiles.values, rows).reduce(
                tallies.changed_block, add_up, rule, progress, "Checking"
            )
        if not changed:
            return
        problem = f"It gives {changed:,} object(s) other memberships than the result holds."
    raise InputError(
        f"{problem} To report on this data, make a result of it with `daskwfcm predict`."
    )


def examine(model: WassersteinFCM, result: xr.Dataset, data: Location | None) -> Extras:
    """Read the data, if there is any and it is the result's."""
    stored = result.get("memberships")
    lacking = _NEED_DATA if stored is not None else f"memberships, {_NEED_DATA}"
    remedy = f"Left out: {lacking}. To add them, name the quantile store with --data STORE."
    if data is None:
        return Extras(stored, left_out=[f"This store does not name its data. {remedy}"])
    try:
        fitted = fitted_model(model)
        q = read_quantiles(open_data(data), fitted.parameters).source
        q = treated_like(fitted.prototypes, q, fitted.progress)
        if stored is not None:
            _require_same(fitted, q, stored)
        weight = None if stored is None else result.attrs.get("sample_weight")
        return Extras(
            model.predict_proba(q) if stored is None else stored,
            curves.sample_members(fitted, q),
            {str(name): float(value) for name, value in validity(model, q, weight).items()},
            typical(model, q),
            ambiguous(model, q) if len(model.prototypes_) > 1 else None,
            data=q,
        )
    except (InputError, ClusterError, OSError) as error:
        return Extras(stored, left_out=[f"The data at {data} cannot be used. {error} {remedy}"])


def _picture(draw: Drawing) -> str:
    """A figure as a data URL. Its text stays text, so the browser finds a font for any name."""
    svg = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "daskwfcm", "svg.image_inline": True}
    with warnings.catch_warnings(), matplotlib.rc_context(settings | {"text.usetex": False}):
        warnings.filterwarnings("ignore", message="Glyph .* missing from|Matplotlib currently does")
        sheet = Sheet()
        draw(sheet)
        sheet.savefig(svg, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _pictures(model: WassersteinFCM, found: Extras) -> dict[str, str]:
    names = model.prototypes_[VARIABLE].values.tolist()
    by_relevance = np.argsort(-model.relevance_.values.max(axis=1), kind="stable")
    shown = sorted(by_relevance[:_MOST_PANELS].tolist())
    if len(names) > len(shown):
        found.left_out.append(
            f"Prototypes are drawn for the {len(shown)} most relevant of {len(names)} variables. "
            "Draw others with daskwfcm.plot.prototypes(model, variables=[...])."
        )

    def of_kind(kind: str) -> Drawing:
        return lambda ax: curves.draw_prototypes(
            curves.Curves.of(model), found.members, kind, [[p] for p in shown], _BAND, ax
        )

    plans = {kind: of_kind(kind) for kind in ("density", "cdf")}
    if model.relevance_.notnull().all():  # otherwise the overview says why it is absent
        plans["relevance"] = lambda ax: fits.relevance(model, ax=ax)
    plans["weights"] = lambda ax: fits.weights(model, ax=ax)
    plans["convergence"] = lambda ax: fits.convergence(model, ax=ax)
    spelled = {str(name).lower(): name for name in names}
    sexes = next(([spelled[a], spelled[b]] for a, b in _SEXES if {a, b} <= set(spelled)), None)
    if sexes:
        plans["pyramids"] = lambda ax: pyramid.pyramids(model, variables=sexes, ax=ax)
    if found.memberships is not None:
        u, show = found.memberships, model.progress
        plans["memberships"] = lambda ax: objects.draw_memberships(u, ax, show)
        if guess_axis(u, "time") is not None:
            plans["timeline"] = lambda ax: objects.draw_timeline(u, None, ax, show)
        if guess_axis(u, "x") is not None and guess_axis(u, "y") is not None:
            plans["map"] = lambda ax: objects.draw_map(u, None, None, ax, show)
    pictures = {}
    for name, draw in plans.items():
        try:
            pictures[name] = _picture(draw)
        except InputError as error:
            found.left_out.append(f"The {name} figure is left out. {error}")
    return pictures


def _table(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    """Headers, and rows of (kind, value). A key that repeats another is shown once."""
    if frame is None or frame.empty:
        return None
    frame = frame.drop(columns="cluster_name")
    keys = frame.columns[: list(frame.columns).index("position")]
    if "object" in keys and any(frame[k].equals(frame["object"]) for k in keys if k != "object"):
        frame = frame.drop(columns="object")
    columns = []
    for name, values in frame.items():
        if name in keys:
            cells = [("text", text) for text in values.astype(str).fillna("")]
            if values.dtype.kind == "f":
                cells = [("number", f"{value:.7g}") for value in values]
        elif name in ("cluster", "runner_up"):
            cells = [("cluster", value) for value in values]
        elif name == "distance":
            cells = [("number", number(value)) for value in values]
        else:
            cells = [("number", f"{v:,}" if name == "position" else f"{v:.3f}") for v in values]
        header = str(name) if name in keys else _HEADERS.get(str(name), str(name))
        columns.append(((cells[0][0], header), cells))
    return {
        "header": [header for header, _ in columns],
        "rows": list(zip(*(cells for _, cells in columns), strict=True)),
    }


def page(model: WassersteinFCM, found: Extras, title: str, maker: str = "report") -> bytes:
    """The page. What cannot be drawn is added to ``found.left_out``."""
    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files("daskwfcm.plot").joinpath("report.html.jinja").read_text("utf-8")
    fitted = fitted_model(model)
    settings = {
        name: value
        for name, value in fitted.parameters.items()
        if value is not None and name not in ("progress", "checkpoint")
    }
    text = templates.from_string(source).render(
        title=title,
        maker=maker,
        version=__version__,
        model=fitted,
        overview=model_html(fitted),
        choices=choice_lines(fitted),
        pictures=_pictures(model, found),
        fleet=fleet_section.render(templates, fitted, found.data, _picture, found.left_out),
        left_out=found.left_out,
        indices=[
            (label, number(found.indices[name], 4), better)
            for name, (label, better) in fits.INDICES.items()
            if pd.notna(found.indices.get(name))
        ],
        typical=_table(found.typical),
        ambiguous=_table(found.ambiguous),
        settings=settings,
        color=cluster_color,
    )
    return text.encode("utf-8", "replace")
