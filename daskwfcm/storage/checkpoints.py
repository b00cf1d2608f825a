"""Checkpoints: one file of arrays and JSON, replaced atomically. Nothing in it is pickled."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from daskwfcm.errors import StoreError
from daskwfcm.fs.atomic_file import write_file
from daskwfcm.fs.location import Location
from daskwfcm.storage.format import FORMAT, KIND, VERSION, check_version

_ARRAY = "__array__"


def write_checkpoint(location: Location, state: dict[str, Any]) -> None:
    """Store nested dicts and lists of numbers, strings and NumPy arrays."""
    arrays: dict[str, Any] = {}

    def set_apart(value: np.ndarray | np.generic) -> object:
        if not isinstance(value, np.ndarray):
            return value.item()
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    text = json.dumps({KIND: "checkpoint", VERSION: FORMAT, **state}, default=set_apart)
    arrays["state"] = np.frombuffer(text.encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_file(location, buffer.getvalue())


def read_checkpoint(location: Location) -> dict[str, Any]:
    location = location.uncached
    try:
        content = location.request(lambda: location.fs.cat_file(location.path))
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            state = json.loads(
                file["state"].tobytes(),
                object_hook=lambda node: file[node[_ARRAY]] if _ARRAY in node else node,
            )
        if state[KIND] != "checkpoint":
            raise ValueError(state[KIND])
    except (ValueError, KeyError, TypeError, EOFError, IsADirectoryError, zipfile.BadZipFile):
        raise StoreError(
            f"{location} is not a daskwfcm checkpoint, or is damaged, so it is left as it is. "
            "Choose another path, or remove it yourself."
        ) from None
    check_version(state, location)
    return dict(state)


def describe(location: Location) -> dict[str, Any]:
    """What ``daskwfcm info`` shows of a checkpoint."""
    state = read_checkpoint(location)
    tracks = state["tracks"]
    return {
        "kind": "checkpoint",
        "format": state[VERSION],
        **state["data"],
        "passes": state["passes"],
        "finished": bool(tracks) and all(track["proposal"] is None for track in tracks),
        "parameters": state["options"],
    }
