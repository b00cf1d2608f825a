"""A local path, an fsspec URL or a zarr store, which never shows its credentials."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from daskwfcm.errors import InputError

Target = str | os.PathLike[str] | Store
_USER = re.compile(r"(?<=://)[^/]*@")
_QUERY = re.compile(r"\?[^\s'\"]*")


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for item in value.values():
            yield from _strings(item)
    elif isinstance(value, str) and len(value) > 3 and "://" not in value:
        yield value


class Location:
    def __init__(self, target: Target, storage_options: Mapping[str, Any] | None = None) -> None:
        if isinstance(target, LocalStore) and type(target) is LocalStore:
            target = target.root
        self.given = target if isinstance(target, Store) else None
        if self.given is None and not (isinstance(target, str | os.PathLike) and str(target)):
            raise InputError(
                f"Expected a path, a URL or a zarr store, got {type(target).__name__}."
            )
        url = str(target).removeprefix("file://")
        self.local = self.given is None and "://" not in url
        # Workers do not share our working directory.
        self.url = os.path.realpath(os.path.expanduser(url)) if self.local else url.rstrip("/")
        self.options = {} if self.local else dict(storage_options or {})

    def __str__(self) -> str:
        return self.url if self.local else _QUERY.sub("", _USER.sub("", self.url))

    __repr__ = __str__

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_resolved"}

    def explain(self, error: BaseException) -> str:
        """A dependency's message, without credentials."""
        text = f"{type(error).__name__}: {error}"
        for secret in _strings(self.options):
            text = text.replace(secret, "***")
        return text if self.local else _QUERY.sub("", _USER.sub("", text))

    @cached_property
    def _resolved(self) -> tuple[Any, str]:
        if self.given is not None:
            raise InputError(
                f"Writing needs a path or a URL, not a {type(self.given).__name__}: only there can "
                "a store be replaced safely. For a store in memory, use 'memory://name'."
            )
        if self.local:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot use {self} ({self.explain(error)}). Check the URL and storage_options; "
                "s3:// needs the package s3fs."
            ) from None

    @property
    def fs(self) -> Any:
        return self._resolved[0]

    @property
    def path(self) -> str:
        return self._resolved[1]

    @property
    def mark(self) -> str:
        """Names this place in task names, without showing it."""
        return hashlib.sha256(str(self).encode()).hexdigest()[:16]

    def extended(self, suffix: str) -> "Location":
        return Location(self.url + suffix, self.options)

    def exists(self, name: str = "") -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(f"{self.path}/{name}" if name else self.path))

    def entries(self) -> list[str]:
        """The names in this folder."""
        self.fs.invalidate_cache()
        paths = (path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
        return sorted(os.path.basename(path) for path in paths if path != self.path)

    def contains(self, other: "Location") -> bool:
        return f"{other}/".startswith(f"{self}/")

    def store(self, read_only: bool = True) -> Store:
        if self.given is not None:
            return self.given
        if self.local:
            return LocalStore(self.url, read_only=read_only)
        self.fs.invalidate_cache()
        return FsspecStore.from_url(self.url, self.options or None, read_only=read_only)
