"""Folders of Parquet files that also keep their old rows: Delta Lake, Iceberg and Hudi."""

import json
import posixpath
import re
from collections.abc import Sequence
from urllib.parse import unquote

from fsspec import AbstractFileSystem

from daskwfcm.errors import InputError

_LOG = "_delta_log"


def _refused(shown: str, kind: str) -> InputError:
    return InputError(
        f"{shown} belongs to {kind}, whose files may also hold rows that were deleted or "
        "rewritten. Export its current rows to Parquet, or pass them to from_table as a frame."
    )


def _replayed(fs: AbstractFileSystem, root: str, shown: str) -> set[str]:
    """The files that a Delta table has now, if the whole of its log is there and says so."""
    names = sorted(posixpath.basename(path) for path in fs.ls(f"{root}/{_LOG}", detail=False))
    commits = [name for name in names if re.fullmatch(r"\d{20}\.json", name)]
    if not commits or int(commits[-1][:20]) != len(commits) - 1:
        raise _refused(shown, "a Delta Lake table with a shortened log")
    current: dict[str, bool] = {}  # Each file maps to whether some of its rows are deleted.
    try:
        for name in commits:
            lines = fs.cat_file(f"{root}/{_LOG}/{name}").splitlines()
            actions = [json.loads(line) for line in lines if line.strip()]
            for action in actions:
                if "remove" in action:
                    current.pop(unquote(action["remove"]["path"]), None)
                settings = action.get("metaData", {}).get("configuration") or {}
                if settings.get("delta.columnMapping.mode", "none") != "none":
                    raise _refused(shown, "a Delta Lake table with column mapping")
            added = (action["add"] for action in actions if "add" in action)
            current |= {unquote(one["path"]): bool(one.get("deletionVector")) for one in added}
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
        raise _refused(shown, "a Delta Lake table with a damaged log") from None
    if any(current.values()) or any(":/" in path or path[0] == "/" for path in current):
        raise _refused(shown, "a Delta Lake table with deletion vectors or outside files")
    return {posixpath.join(root, path) for path in current}


def _current_in(fs: AbstractFileSystem, root: str, shown: str) -> set[str] | None:
    """None for a plain folder."""
    if "http" in fs.protocol:
        return None
    above, name = posixpath.split(root)
    if name == "data" and fs.glob(f"{above}/metadata/*.metadata.json"):
        raise _refused(shown, "an Iceberg table")
    if fs.exists(f"{root}/.hoodie"):
        raise _refused(shown, "a Hudi table")
    return _replayed(fs, root, shown) if fs.exists(f"{root}/{_LOG}") else None


def current_files(files: Sequence[tuple[AbstractFileSystem, str, str]]) -> list[bool]:
    """Which files hold current rows. Each is a file system, a path and a name for messages."""
    tables: dict[str, set[str] | None] = {}
    found = []
    for fs, path, shown in files:
        if path.endswith(".parquet"):
            root = re.sub(r"(/[^/]*=[^/]*)*$", "", posixpath.dirname(path))
            if root not in tables:
                tables[root] = _current_in(fs, root, shown)
            found.append((own := tables[root]) is None or path in own)
        else:
            found.append(True)
    if not any(found):
        raise InputError(
            f"The Delta Lake table of {files[0][2]} has no current rows there. Check it."
        )
    return found
