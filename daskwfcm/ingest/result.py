"""What reading gives the user: labelled quantiles, and warnings that name an option to give."""

import re
import sys
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from daskwfcm.data.coordinates import marked_as_keys
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import DataWarning, InputError, Remedy, warn

DIMS = ("object", "variable", "quantile")
# Names that quantile data, models and results use themselves.
_TAKEN = {
    *DIMS,
    *("quantiles", "count", "units", "long_name", "cluster", "component", "iteration"),
    *("memberships", "labels", "prototypes", "weights", "history"),
}


def key_name(name: Hashable) -> str:
    """The name under which a key of the input stands along ``object``, and in a store.

    >>> key_name("count"), key_name("Date/Time")
    ('count_key', 'Date_Time')
    """
    text = re.sub(r"[/\\\x00-\x1f]", "_", str(name))
    if text.strip(".") in ("", "zarr.json") or text.startswith("__"):
        return f"key{text}"
    return f"{text}_key" if text in _TAKEN else text


def quantile_array(
    values: Array,
    levels: np.ndarray,
    variables: Sequence[Hashable] | None,
    coords: Mapping[str, xr.Variable] | None = None,
    *,
    count: Array | None = None,
) -> xr.DataArray:
    """Wrap (object, variable, quantile) values. Lazy coordinates stay lazy."""
    given: dict[Any, Any] = {"quantile": levels}
    if variables is not None:
        if len(set(variables)) < len(variables):
            twice = next(name for name in variables if list(variables).count(name) > 1)
            raise InputError(f"The variable {twice!r} is named twice. Name each one once.")
        given["variable"] = np.asarray(list(variables))
    if count is not None:
        given["count"] = (DIMS[:2], count)
    given.update(marked_as_keys(coords or {}))
    # An index would load the coordinate, so a lazy one gets none.
    lazy = {"object": given.pop("object")} if getattr(given.get("object"), "chunks", None) else {}
    array = xr.DataArray(values, dims=DIMS, coords=given, name="quantiles")
    return array.assign_coords(xr.Coordinates(lazy, indexes={})) if lazy else array


def advise(message: str, remedy: Remedy | None) -> None:
    """Warn of what one flag settles. ``daskwfcm info`` adds that flag to what it proposes."""
    warn(DataWarning(message, remedy=remedy))


_said: set[tuple[str, str]] = set()


@dataclass(frozen=True)
class TaskWarner:
    """Warns from within the tasks of one lazy result, once for each topic in each process."""

    result: str = field(default_factory=lambda: uuid.uuid4().hex)

    def warn(self, topic: str, message: str, remedy: Remedy | None = None) -> None:
        if (self.result, topic) in _said:
            return
        _said.add((self.result, topic))
        if _is_on_worker():
            sys.modules["distributed"].warn(message, DataWarning)  # This reaches the client.
        else:
            advise(message, remedy)


def _is_on_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def advise_closing_right(evidence: str) -> None:
    advise(
        f"{evidence}, so each stamp probably ends its interval, and the last of a window now "
        "falls into the next. Give --closed right (closed='right'), or --closed left if not.",
        Remedy("--closed", "right"),
    )
