"""Small stores, servers on loopback, and failures at a chosen step."""

import builtins
import errno
import functools
import http.server
import io
import os
import threading
import uuid
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import s3fs
import xarray as xr
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import daskwfcm as dw

FIXTURES = Path(__file__).parents[1] / "fixtures"
SECRET = "not-to-be-shown"


def numbered(count=25, start=0):
    """Each object's values and coordinates follow from its number, so any mixture shows."""
    k = np.arange(start, start + count)
    coords = {
        "object": [f"o{i}" for i in k],
        "variable": ["a", "b"],
        "quantile": [0.1, 0.5, 0.9],
        "day": ("object", pd.date_range("2024-01-01", periods=start + count, unit="s")[start:]),
        "zero": ("object", k * 0),
    }
    values = k[:, None, None] + np.array([[[0, 0.25, 0.5], [0, 1, 2]]])
    return xr.DataArray(values, coords, ("object", "variable", "quantile"))


def with_gap():
    """The content of the fixtures format-*-chunked.zip. Its second chunk holds only NaN."""
    q = numbered()
    q[10:20] = np.nan
    return q


def stored_fixture(version, folder):
    with zipfile.ZipFile(FIXTURES / f"format-{version}-chunked.zip") as archive:
        archive.extractall(folder)
    return folder / "q.zarr"


def write(q, path, **options):
    """Write chunks of ten objects."""
    with dask.config.set({"daskwfcm.block-size": 1280}):
        dw.write_quantiles(q, path, **options)


def append(q, path, **options):
    write(q, path, append=True, **options)


def amended(old, new):
    """What a store of ``old`` holds once ``new`` is appended, and replaces its namesakes."""
    names = list(dict.fromkeys([*old["object"].values, *new["object"].values]))
    return joined(old.drop_sel(object=new["object"], errors="ignore"), new).sel(object=names)


def joined(*parts):
    return xr.concat(parts, "object")


def files_in(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


class Failure:
    """Fails the change with the number ``step``, in one of these ways.

    once, killed   It is refused. If the writer is killed, so are all later ones.
    unanswered     It is made, but reported as refused.
    held           It times out, and is kept to be delivered later. ``held, killed`` does both.
    repeated       It succeeds, and so do all later ones. All are kept to be delivered again.
    cut            Only half of its bytes arrive. ``cut, killed`` does both.

    ``meanwhile`` is called before each change.
    """

    def __init__(self, step, how, meanwhile=lambda: None):
        self.left, self.how, self.meanwhile, self.lock = step, how, meanwhile, threading.Lock()

    def fate(self):
        """What becomes of the next change, or None if it is simply made."""
        with self.lock:
            self.meanwhile()
            self.left -= 1
            if self.left == -1 or (self.struck and self.how == "repeated"):
                return self.how.partition(",")[0]
            return "killed" if self.struck and self.how.endswith("killed") else None

    @property
    def struck(self):
        return self.left < 0


class Disk:
    def __init__(self, folder, monkeypatch):
        self.root, self.options, self._monkeypatch = folder.as_posix(), None, monkeypatch
        self.late = []  # Each of these delivers a change that was kept.

    def put(self, name, content):
        path = Path(self.root, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)

    def remove(self, name):
        os.remove(f"{self.root}/{name}")

    def files(self):
        return files_in(self.root)

    @contextmanager
    def failing(self, failure):
        def deliver(change):
            with suppress(OSError):
                change()

        def mortal(function):
            def call(path, *args, **options):
                change = functools.partial(function, path, *args, **options)
                fate = failure.fate() if str(path).startswith(self.root) else None
                if fate in ("held", "repeated"):
                    self.late.append(functools.partial(deliver, change))
                if fate in (None, "repeated"):
                    return change()
                if fate == "unanswered":
                    change()
                raise OSError(errno.EIO, "Input/output error")

            return call

        class MortalFile(io.FileIO):
            def write(self, content):
                if failure.how.startswith("cut") and failure.fate():
                    super().write(content[: len(content) // 2])
                    raise OSError(errno.EIO, "Input/output error")
                return super().write(content)

        def mortal_open(path, mode="r", *args, usual=open, **options):
            is_ours = mode in ("wb", "xb") and str(path).startswith(self.root)
            return MortalFile(path, mode) if is_ours else usual(path, mode, *args, **options)

        with self._monkeypatch.context() as patch:
            for name in ("replace", "rename", "remove", "rmdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            patch.setattr(builtins, "open", mortal_open)
            yield


class Bucket:
    """moto's S3. ``answer(method, path, environ)`` may give a status to send in place of moto's.

    moto ignores the conditions of a copy. With ``checks_copies`` they count, as they do on AWS.
    """

    def __init__(self):
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._one_at_a_time = threading.Lock()  # moto is not safe for threads.
        self.server = make_server("127.0.0.1", 0, self._respond, threaded=True)
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        self.answer, self.requests, self._failure = lambda *_: None, [], None
        url = f"http://127.0.0.1:{self.server.port}"
        self.options = {"key": "dummy", "secret": SECRET, "endpoint_url": url}
        self.options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
        self.fs = s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    def renew(self):
        self.answer, self.name = lambda *_: None, f"b{uuid.uuid4().hex}"
        self.root, self.late, self.checks_copies = f"s3://{self.name}", [], False
        self.fs.mkdir(self.name)

    def _carry_out(self, environ, body, respond=lambda *_: None):
        if self.checks_copies and "HTTP_X_AMZ_COPY_SOURCE" in environ:
            found, head = {}, {k: v for k, v in environ.items() if "HTTP_IF" not in k}
            head |= {"REQUEST_METHOD": "HEAD", "wsgi.input": io.BytesIO()}
            self._moto(head, lambda _, headers: found.update((k.lower(), v) for k, v in headers))
            is_conditional = {"HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"} & set(environ)
            if is_conditional and found.get("etag") != environ.get("HTTP_IF_MATCH"):
                return self._refusal(412, respond)
        return list(self._moto(environ | {"wsgi.input": io.BytesIO(body)}, respond))

    def _respond(self, environ, respond):
        method, failure = environ["REQUEST_METHOD"], self._failure
        self.requests.append((method, environ["PATH_INFO"]))
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        status = self.answer(method, environ["PATH_INFO"], environ)
        with self._one_at_a_time:
            fate = failure.fate() if failure and method not in ("GET", "HEAD") else None
            if fate in ("held", "repeated"):
                self.late.append(functools.partial(self._carry_out, environ, body))
            if fate == "unanswered":
                self._carry_out(environ, body)
            # S3 stores nothing of a request that is cut short.
            status = {None: status, "repeated": None, "held": 504, "cut": 408}.get(fate, 403)
            if status is None:
                return self._carry_out(environ, body, respond)
        return self._refusal(status, respond)

    @staticmethod
    def _refusal(status, respond):
        respond(f"{status} No", [("Content-Type", "text/xml")])
        code = {403: "AccessDenied", 412: "PreconditionFailed"}.get(status, "InternalError")
        return [f"<Error><Code>{code}</Code><Message>No</Message></Error>".encode()]

    def put(self, name, content):
        self.fs.pipe_file(f"{self.name}/{name}", content)

    def remove(self, name):
        self.fs.rm_file(f"{self.name}/{name}")

    def files(self):
        found = self.fs.find(self.name, detail=True)
        return {path.partition("/")[2]: info["ETag"] for path, info in found.items()}

    @contextmanager
    def failing(self, failure):
        self._failure = failure
        try:
            yield
        finally:
            self._failure = None


@contextmanager
def web_server(folder, answer):
    """Serves ``folder``. ``answer(path)`` may give a status to send in place of the file."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            status = answer(self.path)
            return super().send_head() if status is None else self.send_error(status)

        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=str(folder))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
