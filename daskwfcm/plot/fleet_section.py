"""The report's section on changes over time."""

from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
import xarray as xr

from daskwfcm.data.coordinates import NoWindowsError
from daskwfcm.errors import ClusterError, InputError
from daskwfcm.fit.model import FittedModel
from daskwfcm.fleet import words
from daskwfcm.fleet.history import History
from daskwfcm.plot import histories

_MOST_ROWS = 30


def render(
    templates: jinja2.Environment,
    model: FittedModel,
    q: xr.DataArray | None,
    picture: Callable[[Callable[[Any], object]], str],
    left_out: list[str],
) -> str:
    """The section's HTML; empty unless ``q`` has windows. A failure is added to ``left_out``."""
    if q is None:
        return ""
    try:
        found = History.of(model, q)
    except NoWindowsError:
        return ""
    except (InputError, ClusterError, OSError) as error:
        left_out.append(f"Changes over time are left out; `daskwfcm changes` gives them. {error}")
        return ""
    if len(found.drift) < 2:
        return ""
    own = found.changes[~found.changes["fleet_wide"]]
    header, rows = words.change_rows(own.iloc[: -_MOST_ROWS - 1 : -1])
    source = resources.files("daskwfcm.plot").joinpath("fleet.html.jinja").read_text("utf-8")
    return templates.from_string(source).render(
        changes=words.changes_lines(found.changes),
        transitions=words.transitions_line(found.transitions),
        drift=words.drift_line(found.drift),
        header=header,
        rows=rows,
        more=len(own) - len(rows),
        within=bool((own["from"] == own["to"]).any()),
        changes_figure=len(found.changes)
        and picture(lambda ax: histories.changes(found.changes, ax=ax)),
        transitions_figure=picture(lambda ax: histories.transitions(found.transitions, ax=ax)),
        drift_figure=picture(lambda ax: histories.drift(found.drift, ax=ax)),
    )
