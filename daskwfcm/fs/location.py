"""A local path, an fsspec URL or a zarr store.

It never shows its credentials, and its requests outlast a server's passing failures.
"""

import asyncio
import hashlib
import os
import re
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import parse_qsl, quote, unquote

import fsspec
from fsspec.asyn import AsyncFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from daskwfcm.errors import InputError

# On the web, a lone word before the "@" is a token. Elsewhere it is a container or an account.
WEB = ("http", "https", "webdav", "dav")
# With these protocols the user's name tells one place from another, and only a password is secret.
_LOGINS = ("sftp", "ssh", "ftp", "smb", "hdfs", "webhdfs")
# Shorter options, such as "s3", are no secrets, and hiding them would garble a message.
_SHORTEST_SECRET = 4
# The later alternatives find a password that holds a slash, as the keys of S3 often do.
_USER = re.compile(r"(\w+)://([^/\s?]*|[^/\s:@]*:(?!\d*/|:)[^\s@]*|[^/\s:@]*:/[^/\s@][^\s@]*)@")
_WEB_QUERY = re.compile(r"(https?://[^\s?'\"]*)\?[^\s'\"]*", re.IGNORECASE)
# Off the web, a question mark with no value after it is part of a name or of a glob.
_QUERY = re.compile(r"\?[^\s'\"/?=]+=[^\s'\"]*")
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# These are known by name, since the libraries that define them are optional.
_BROKEN_OFF = {"ServerDisconnectedError", "ClientPayloadError", "ClientOSError"}
# The waits double from this many seconds.
_FIRST_WAIT = 0.1
# No attempt starts later than this many seconds after the first failure. That outlasts a busy
# moment, and adds little where a library such as botocore has already retried for long.
_PATIENCE = 8.0
T = TypeVar("T")
Target = str | os.PathLike[str] | Store
_CACHES = re.compile(r"(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)+")
_DISK = re.compile(r"^(?:file|local)://")
_BEFORE_DRIVE = re.compile(r"^/(?=[A-Za-z]:)")
# A file system that is not asynchronous has one connection, which takes one request at a time.
_turns: "weakref.WeakKeyDictionary[object, threading.RLock]" = weakref.WeakKeyDictionary()
_SYNONYMS = {"s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs"}


def without_disk_protocol(url: str) -> str:
    """The path in ``file:///data`` or, on Windows, in ``file:///C:/data``. All else is kept."""
    path = _DISK.sub("", url)
    return path if os.sep == "/" else _BEFORE_DRIVE.sub("", path)


def with_slashes(path: str) -> str:
    """A local path as fsspec spells it, on Windows too."""
    return path.replace(os.sep, "/")


def _public_user(match: re.Match[str]) -> str:
    protocol, user = match.groups()
    if protocol in _LOGINS:
        user = user.partition(":")[0]
    elif protocol.lower() in WEB or (":" in user and protocol != "github"):
        return f"{protocol}://"
    return f"{protocol}://{user}@"


def without_password(text: str) -> str:
    return _USER.sub(_public_user, text)


def public(text: str) -> str:
    """``text`` without the passwords, tokens and signatures of any URLs in it."""
    return _QUERY.sub("", _WEB_QUERY.sub(r"\1", without_password(text)))


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
    elif isinstance(value, str) and "://" in value:
        yield from _secrets_of(value)
    elif isinstance(value, str):
        yield value


def _secrets_of(url: str) -> Iterator[str]:
    for match in _USER.finditer(url):
        if _public_user(match) != match[0]:
            password = match[2].split(":", 1)[-1]
            yield from (password, unquote(password))
    yield from (value for _, value in parse_qsl(url.partition("?")[2]))


def hide(message: str, url: str, options: Mapping[str, object]) -> str:
    """A library's ``message`` without anything secret that ``url`` or ``options`` gave it."""
    message = public(message)
    for secret in sorted(_strings([url, options]), key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, "***")
    return message


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> object:
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # This is botocore's form.
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    found = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next(filter(None, found), None)


def _first_status(error: BaseException) -> object:
    """gcsfs keeps no status of a condition that failed, or of a file that is absent."""
    usual: dict[type, int] = {FileExistsError: 412, FileNotFoundError: 404}
    return next(filter(None, map(_status, _causes(error))), usual.get(type(error)))


def is_passing(error: BaseException) -> bool:
    """Causes count too: fsspec reports a web server's 503 as a file that is not found."""
    causes = list(_causes(error))
    if any(isinstance(cause, ConnectionRefusedError) for cause in causes):
        return False
    return any(
        _status(cause) in _PASSING_STATUSES
        or isinstance(cause, ConnectionError | TimeoutError)
        or type(cause).__name__ in _BROKEN_OFF
        for cause in causes
    )


def is_absence(error: BaseException) -> bool:
    """Whether the error means that there is no such file, and not that nobody could tell."""
    absent = isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError)
    return absent and not is_passing(error)


class Retries:
    """The schedule of attempts for one request."""

    def __init__(self) -> None:
        self._wait, self._deadline = _FIRST_WAIT / 2, float("inf")

    def wait_after(self, error: BaseException) -> float | None:
        """The seconds to wait before the next attempt, or None if there should be none."""
        self._deadline = min(self._deadline, time.monotonic() + _PATIENCE)
        self._wait *= 2
        in_time = time.monotonic() + self._wait <= self._deadline
        return self._wait if in_time and is_passing(error) else None


class RequestError(OSError):
    """A remote file system's complaint, with the secrets taken out."""

    reason = ""
    status: object = None  # This is the status of HTTP, if there was one.


class _NotFoundError(RequestError, FileNotFoundError):
    pass


class _InTurns(AsyncFileSystem):
    """Lets zarr read from a file system that is not asynchronous, such as SFTP."""

    cachable = False

    def __init__(self, location: "Location") -> None:
        super().__init__(asynchronous=True)
        self._location = location

    async def _call(self, method: str, *args: Any, **options: Any) -> Any:
        def call() -> Any:
            with self._location._turn():
                self._location.fs.invalidate_cache()
                return getattr(self._location.fs, method)(*args, **options)

        return await asyncio.to_thread(call)

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        if start is not None and start < 0:  # Not every file knows its size once it is open.
            start = max(0, start + await self._call("size", path))
        return await self._call("cat_file", path, start, end)

    async def _ls(self, path: str, detail: bool = True) -> list[Any]:
        return await self._call("ls", path, detail=detail)

    async def _find(self, path: str, **options: Any) -> list[str]:
        return await self._call("find", path, **options)


class Location:
    def __init__(self, target: Target, storage_options: Mapping[str, Any] | None = None) -> None:
        if isinstance(target, LocalStore) and type(target) is LocalStore:
            target = target.root
        self.given = target if isinstance(target, Store) else None
        if self.given is None and not (isinstance(target, str | os.PathLike) and str(target)):
            raise InputError(
                f"Expected a path, a URL or a zarr store, got {type(target).__name__}."
            )
        url = without_disk_protocol(str(target))
        self.local = self.given is None and "://" not in url and not _CACHES.match(url)
        if self.local:  # Workers do not share our working directory.
            self.url = with_slashes(os.path.realpath(os.path.expanduser(url)))
        else:
            self.url = url.rstrip("/")
        self.options = {} if self.local else dict(storage_options or {})

    def __str__(self) -> str:
        return self.url if self.local else public(self.url)

    __repr__ = __str__

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_resolved"}

    def explain(self, error: BaseException) -> str:
        """A dependency's message, without credentials."""
        if isinstance(error, RequestError):
            return error.reason
        if isinstance(error, FileNotFoundError) and error.__cause__ is not None:
            error = error.__cause__
        text = f"{type(error).__name__}: {error}"
        return text if self.local else hide(text, self.url, self.options)

    def _refuse_store(self) -> None:
        if self.given is not None:
            raise InputError(
                f"Writing needs a path or a URL, not a {type(self.given).__name__}: only there can "
                "a store be replaced safely. For a store in memory, use 'memory://name'."
            )

    @cached_property
    def _resolved(self) -> tuple[fsspec.AbstractFileSystem, str]:
        self._refuse_store()
        if self.local:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except Exception as error:  # Some file systems connect, or open a file, at once.
            raise InputError(
                f"Cannot use {self} ({self.explain(error)}). Check the URL and storage_options; "
                "s3:// needs the package s3fs."
            ) from None

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolved[0]

    @property
    def path(self) -> str:
        return self._resolved[1]

    @property
    def kinds(self) -> set[str]:
        """The names of the file system's class, and of those that it derives from."""
        return {kind.__name__ for kind in type(self.fs).__mro__}

    @property
    def uncached(self) -> "Location":
        """This place without fsspec's caches, which never learn that a file has changed."""
        if self.local or not (caches := _CACHES.match(self.url)):
            return self
        url = self.url[caches.end() :]
        first, *others = (link.partition("://")[0] for link in url.split("::"))
        options = {name: self.options[name] for name in others if name in self.options}
        return Location(url, self.options.get(first, {}) | options)

    def _turn(self) -> AbstractContextManager[object]:
        if type(self.fs).async_impl:
            return nullcontext()
        return _turns.setdefault(self.fs, threading.RLock())

    @property
    def _protocol(self) -> str:
        protocol = "" if self.local else self.url.partition("://")[0]
        return _SYNONYMS.get(protocol, protocol)

    def _apart(self, url: str) -> tuple[str, str]:
        """The place and the query of a web address. No other URL has a query."""
        if self._protocol not in WEB:
            return url, ""
        place, mark, query = url.partition("?")
        return place.rstrip("/"), mark + query

    @property
    def _identity(self) -> str:
        """This is the same for one place, whatever the credentials that reach it."""
        if self.local:
            return self.url
        if (origin := self.uncached) is not self:
            return origin._identity
        place = without_password(self._apart(self.url)[0])
        return f"{self._protocol}://{place.partition('://')[2].lstrip('/')}"

    @property
    def mark(self) -> str:
        """Names this place in task names, without showing it."""
        return hashlib.sha256(os.fsencode(self._identity)).hexdigest()[:16]

    def contains(self, other: "Location") -> bool:
        return f"{other._identity}/".startswith(f"{self._identity.rstrip('/')}/")

    @property
    def has_neighbours(self) -> bool:
        """A whole bucket or host has none: a longer name would be somebody else's."""
        inside = "/" in self._identity.rpartition("://")[2]
        return self.given is None and (inside or self.local or self._protocol == "memory")

    def extended(self, suffix: str) -> "Location":
        """The place whose name is this one's with ``suffix``: a neighbour, or a part of it."""
        self._refuse_store()
        if not (self.has_neighbours or suffix.startswith("/")):
            raise InputError(f"{self} is a whole bucket or host. Add a name inside it.")
        place, query = self._apart(self.url)
        return Location(place + suffix + query, self.options)

    def key(self, name: str) -> str:
        """How the file ``name`` in this folder is spelled in a request."""
        if self._protocol not in WEB:
            return name
        return quote(name) + self._apart(self.url)[1]

    def file(self, name: str = "") -> str:
        """The path of the file ``name`` in this folder, or with no name this path itself."""
        return f"{self._apart(self.path)[0]}/{self.key(name)}" if name else self.path

    def request(self, call: Callable[[], T]) -> T:
        """Call the file system with no stale listing, past passing errors, and hiding secrets."""
        if self.local:
            return call()
        fs, retries = self.fs, Retries()
        while True:
            try:
                with self._turn():
                    fs.invalidate_cache()
                    return call()
            except MemoryError:
                raise
            except Exception as error:  # Each file system has errors of its own.
                wait, reason = retries.wait_after(error), self.explain(error)
                kind = _NotFoundError if is_absence(error) else RequestError
                status = _first_status(error)
            if wait is None:
                hidden = kind(f"Cannot reach {self} ({reason}). Check the path and your access.")
                hidden.reason, hidden.status = reason, status
                raise hidden  # Out here it carries no trace of the original.
            time.sleep(wait)

    def info(self, name: str = "") -> dict[str, Any] | None:
        """What fsspec knows of a file. Its own ``exists`` takes any error for absence."""
        try:
            return self.request(lambda: self.fs.info(self.file(name)))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, name: str = "") -> bool:
        return self.info(name) is not None

    def in_one_request(self) -> "Location":
        """This place, set to fetch a file whole. s3fs would ask for its size, and fetch parts."""
        if self.given is not None or "S3FileSystem" not in self.kinds:
            return self
        return Location(self.url, {"max_concurrency": 1} | self.options)

    def store(self, small_files: bool = False) -> Store:
        """A zarr store for reading, which takes the keys that ``key`` gives."""
        if self.given is not None:
            return self.given
        if self.local:
            return LocalStore(self.url, read_only=True)
        if not type(self.fs).async_impl:
            return FsspecStore(_InTurns(self), read_only=True, path=self.path)
        options = (self.in_one_request() if small_files else self).options
        store = FsspecStore.from_url(self._apart(self.url)[0], options or None, read_only=True)
        store.fs.invalidate_cache()
        return store
