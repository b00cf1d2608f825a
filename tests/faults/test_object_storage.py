"""S3, as moto's server on loopback, with a scheduler and workers from the dask command."""

import json
import random
import subprocess
import sys
import threading
from contextlib import ExitStack

import numpy as np
import pytest
import s3fs
import xarray as xr
from distributed import Client
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import daskwfcm as dw
from daskwfcm.fs.location import Location
from tests.faults.processes import run, running
from tests.helpers import assert_same_model, blobs, fit, streamed

Q = blobs(6000, apart=1.5).drop_vars("object")
SECRET = "not-to-be-shown"
BUSY = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"
DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"


class Unreliable:
    def __init__(self):
        self.app, self.dice = DomainDispatcherApplication(create_backend_app), random.Random(0)
        self.rate, self.failed, self.read_only = 0.0, 0, False

    def __call__(self, environ, respond):
        denied = self.read_only and environ["REQUEST_METHOD"] not in ("GET", "HEAD")
        if not denied and self.dice.random() >= self.rate:
            return self.app(environ, respond)
        self.failed += 1
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond("403 Forbidden" if denied else "503 Slow Down", [("Content-Type", "text/xml")])
        return [DENIED if denied else BUSY]


@pytest.fixture
def s3(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    app = Unreliable()
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    options = {
        "key": "test-key",
        "secret": SECRET,
        "endpoint_url": f"http://127.0.0.1:{server.port}",
    }
    s3fs.S3FileSystem(**options).mkdir(f"b{server.port}")
    yield app, options, f"s3://b{server.port}"
    server.shutdown()


@pytest.fixture
def scheduler(monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    file, dask = tmp_path / "scheduler.json", (sys.executable, "-m", "dask")
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    # The scheduler picks its own port. A worker could take one that was picked for it.
    local += ("--scheduler-file", file)
    with ExitStack() as stack:
        log = stack.enter_context(open(tmp_path / "cluster.log", "w"))
        quiet = {"stdout": log, "stderr": subprocess.STDOUT, "cwd": tmp_path}
        stack.enter_context(running(*dask, "scheduler", "--port", 0, *local, **quiet))
        for _ in range(2):
            worker = ("worker", "--nthreads", "1", "--no-nanny")
            stack.enter_context(running(*dask, *worker, *local, **quiet))
        with Client(scheduler_file=str(file), timeout=90, set_as_default=False) as client:
            address = client.scheduler.address
            client.wait_for_workers(2, timeout=90)
        yield address


@pytest.mark.slow
def test_fit_reads_and_writes_s3_through_failing_requests(s3, scheduler, tmp_path):
    app, options, bucket = s3
    with streamed():
        dw.write_quantiles(Q, f"{bucket}/q.zarr", storage_options=options)
        fit(Q, n_clusters=2).save(f"{bucket}/result.zarr", storage_options=options)
        expected = fit(Q)
    app.rate = 0.04
    done = run(
        *(
            "-v",
            "fit",
            f"{bucket}/q.zarr",
            "-o",
            f"{bucket}/result.zarr",
            "--overwrite",
            "--seed",
            0,
        ),
        *("--checkpoint", f"{bucket}/state", "--scheduler", scheduler),
        *("--storage-options", json.dumps(options)),
    )
    assert done.returncode == 0, done.stderr
    assert app.failed > 3
    app.rate = 0
    assert_same_model(dw.load(f"{bucket}/result.zarr", storage_options=options), expected, 1e-9)
    result = xr.open_zarr(f"{bucket}/result.zarr", storage_options=options)
    np.testing.assert_allclose(result["memberships"], expected.predict_proba(Q), atol=1e-9)
    shown = [done.stdout, done.stderr, str(result.attrs), (tmp_path / "cluster.log").read_text()]
    assert not any(SECRET in text for text in shown)
    names = s3fs.S3FileSystem(**options).ls(bucket, refresh=True)
    assert sorted(name.split("/")[1] for name in names) == ["q.zarr", "result.zarr", "state"]


@pytest.mark.slow
def test_a_read_only_bucket_is_refused_before_the_fit(s3):
    app, options, bucket = s3
    dw.write_quantiles(Q * np.nan, f"{bucket}/q.zarr", storage_options=options)  # would fail too
    app.read_only = True
    done = run(
        "fit",
        f"{bucket}/q.zarr",
        "-o",
        f"{bucket}/r.zarr",
        "--storage-options",
        json.dumps(options),
    )
    assert done.returncode == 1
    assert done.stderr.startswith("Error: Cannot write s3://")


@pytest.mark.slow
def test_credentials_in_a_url_are_never_shown():
    location = Location(
        f"https://me:{SECRET}@127.0.0.1/q.zarr?token={SECRET}", {"a": {"b": "hush-hush"}}
    )
    assert str(location) == "https://127.0.0.1/q.zarr"
    message = location.explain(OSError(f"{location.url} with hush-hush"))
    assert SECRET not in message
    assert "hush" not in message
