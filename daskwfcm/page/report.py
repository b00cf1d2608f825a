"""Put the page together, and give it to Python's users."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm import __version__
from daskwfcm.data.dimensions import CLUSTER, Data, SampleWeight
from daskwfcm.display import words
from daskwfcm.display.style import INDICES, cluster_color, number
from daskwfcm.errors import InputError, counted, warn
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.traits import traits_of_cluster
from daskwfcm.fleet.words import alert_rows, alerts_lines
from daskwfcm.fs.atomic_file import publish_file
from daskwfcm.fs.location import Location, Target
from daskwfcm.page import figures, tables
from daskwfcm.page.reading import Reading, read
from daskwfcm.page.scatter import scatter
from daskwfcm.page.shapes import Shapes
from daskwfcm.page.subject import Subject

_EPISODES_SHOWN = 12
_RIDGES = 1500  # With many clusters, fewer variables are drawn, so that there are so many at most.


@dataclass(frozen=True, repr=False)
class Report:
    """A page that ``daskwfcm.report`` has made. It shows itself in a notebook.

    Attributes
    ----------
    html : str
        The whole page.
    text : str
        What its first screen says.
    indices : dict
        The validity indices of its appendix.
    left_out : list of str
        A sentence for each part that could not be made.
    """

    html: str
    text: str
    indices: dict[str, float] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)

    def save(
        self,
        path: Target,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the page, whole or not at all.

        Parameters
        ----------
        path : path or URL
        overwrite : bool
            Replace a file that is already there.
        storage_options : dict, optional
            fsspec options for a URL.

        Examples
        --------
        >>> import tempfile, daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dw.report(dw.WassersteinFCM(3).fit(q)).save(f"{folder}/report.html")
        """
        write_page(self, Location(path, storage_options), overwrite)

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        frame = 'title="Report" sandbox="allow-scripts" style="width:100%;height:820px;border:0"'
        return f'<iframe {frame} srcdoc="{escape(self.html)}"></iframe>'


def write_page(page: Report, target: Location, overwrite: bool) -> None:
    with publish_file(target, overwrite) as file:
        file.write(page.html.encode("utf-8", "replace"))


def _file(name: str) -> str:
    return resources.files("daskwfcm.page").joinpath(name).read_text("utf-8")


def _headline(model: FittedModel, objects: xr.DataArray | None, reading: Reading | None) -> str:
    total = sum(model.members.objects) + model.members.noise if reading else model.n_objects
    if objects is None or (reading is None and objects.size != total):
        return counted(total, "object")
    facts = {} if reading is None or reading.episodes is None else reading.episodes.attrs
    return Subject.of(objects).headline(total, facts.get("n_sensors"), facts.get("span"))


def _cards(model: FittedModel, shapes: Shapes, reading: Reading | None) -> list[dict[str, Any]]:
    typical = {} if reading is None else reading.typical.set_index(CLUSTER)["name"]
    cards = []
    for i in range(model.n_clusters):
        traits = [trait.variable for trait in traits_of_cluster(model.members, i)]
        cards.append(
            {
                "size": words.size_text(model, i),
                "share": model.members.shares[i],
                "clauses": words.cluster_clauses(model, i),
                "panels": shapes.panels(traits or shapes.telling, 2 if traits else 1),
                "typical": typical.get(i, ""),
            }
        )
    return cards


def _worst_line(row: dict[str, Any]) -> str:
    what = row["reason"] + ("" if row["variable"] == "all" else f" in {row['variable']}")
    when = f"from {row['start']} to {row['end']}"
    if row["end"] in ("ongoing", row["start"]):
        when = f"{'since' if row['end'] == 'ongoing' else 'on'} {row['start']}"
    return f"The worst is {row['name']}: {what}, {when}."


def _attention(reading: Reading) -> dict[str, Any]:
    """``lines`` go on the first screen, and the rest in the section on what needs attention."""
    episodes, odd = reading.episodes, reading.oddities
    found: dict[str, Any] = {"lines": odd.lines(reading.model.members.noise), "odd": odd}
    if episodes is None:
        return found
    count, summary = sum(episodes.attrs["reasons"].values()), alerts_lines(episodes)
    header, rows = alert_rows(episodes[:_EPISODES_SHOWN])
    worst = [_worst_line(dict(zip(["name", *header[1:]], row, strict=True))) for row in rows[:1]]
    return found | {
        "lines": [" ".join([summary[0], *worst]), *found["lines"]],
        "summary": summary,
        "table": tables.Table.of(header, rows),
        "more": count > _EPISODES_SHOWN,
        "is_cut": count > len(episodes),
    }


def _descent(history: np.ndarray) -> str:
    """The objective at each iteration, as the corners of a line."""
    kept = (
        history[np.unique(np.linspace(0, len(history) - 1, 100).astype(int))]
        if len(history)
        else history
    )
    if len(kept) < 2 or np.ptp(kept) <= 1e-5 * kept.max():
        return ""
    heights = 95 - 90 * (kept - kept.min()) / np.ptp(kept)
    return " ".join(
        f"{x:.1f},{y:.1f}" for x, y in zip(np.linspace(2, 98, len(kept)), heights, strict=True)
    )


def make_page(
    model: FittedModel,
    reading: Reading | None,
    title: str,
    stored: xr.DataArray | None = None,
    left_out: tuple[str, ...] = (),
    maker: str = "report",
) -> Report:
    """Without a ``reading``, the page has what the model and any ``stored`` memberships give."""
    missed, objects, places, episodes = list(left_out), None, {}, None
    if reading is not None:
        model, objects, places = reading.model, reading.prediction.quantiles.objects, reading.places
        missed, episodes = missed + reading.left_out, reading.episodes
    elif stored is not None:
        objects, places = (
            stored.isel({CLUSTER: 0}, drop=True),
            figures.stored_places(stored, model.progress, missed),
        )
    shapes = Shapes(model, reading.census.pool if reading else None)
    panels = shapes.panels(shapes.telling, min(24, max(_RIDGES // model.n_clusters, 1)))
    cloud, sensors = reading and scatter(reading, shapes), reading and tables.lookup(reading)
    what, indices = _headline(model, objects, reading), reading.indices if reading else {}
    attention = _attention(reading) if reading else {"lines": []}
    crosstabs = [
        tables.crosstab(*pair)
        for pair in (reading.crosstabs if reading else {}).items()
        if pair[1].size
    ]
    script = _file("report.js")
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_file),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    templates.globals |= {"model": model, "color": cluster_color, "words": words, "number": number}
    pictures = figures.pictures(model, objects, places, episodes, missed)
    html = templates.get_template("report.html.jinja").render(
        title=title,
        maker=maker,
        version=__version__,
        headline=what,
        reading=reading,
        left_out=missed,
        cards=_cards(model, shapes, reading),
        attention=attention,
        scatter=cloud,
        lookup=sensors,
        panels=panels,
        hidden=shapes.count - len(panels),
        pictures=pictures,
        crosstabs=sorted(crosstabs, key=lambda table: -table["guessed"]),
        numbers=tables.numbers(model, shapes.telling),
        weights=tables.weights(model, shapes.telling),
        indices=[
            (*told, indices[name]) for name, told in INDICES.items() if pd.notna(indices.get(name))
        ],
        descent=_descent(model.history),
        settings={
            n: v
            for n, v in model.parameters.items()
            if v is not None and n not in ("progress", "checkpoint")
        },
        data={
            "names": model.names,
            "colours": [cluster_color(i) for i in (*range(max(model.n_clusters, 12)), -1)],
            "scatter": cloud and cloud["data"],
            "lookup": sensors and sensors["data"],
        },
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    for sentence in missed:
        warn(sentence)
    told = [*words.answer_lines(model, what), words.alternatives_line(model), *attention["lines"]]
    return Report(html, "\n".join(filter(None, told)), indices, missed)


def report(
    model: WassersteinFCM,
    q: Data | None = None,
    sample_weight: SampleWeight = None,
    *,
    title: str = "",
) -> Report:
    """Make a page about the clusters that a colleague can read and explore.

    The page is one file that needs no network, and it takes at most four reads of the data.

    Parameters
    ----------
    model : WassersteinFCM
    q : quantile data, optional
        Without it, the page has only what the model knows. For a model of relative data, give the
        raw quantiles, so that episodes are in your units. Making them relative takes one more read.
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate. Give the same as in the fit.
    title : str, optional
        What the data is called.

    Returns
    -------
    Report
        It shows itself in a notebook, and ``save(path)`` writes it. ``html`` is the page, and
        ``text`` is what its first screen says.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> page = dw.report(dw.cluster(q, 3, random_state=0), q, title="Scenario 1")
    >>> page.text.splitlines()[0]
    '300 objects in 3 clusters.'
    """
    fitted = fitted_model(model)
    if q is None and sample_weight is not None:
        raise InputError("sample_weight weighs the objects of q. Give q too, or leave it out.")
    return make_page(fitted, None if q is None else read(fitted, q, sample_weight, None), title)
