"""Few requests, errors that pass, and secrets that never show."""

import logging
import pickle
import traceback
from collections import Counter
from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.fs import location
from daskwfcm.fs.location import Location
from daskwfcm.storage.read import open_store
from tests.helpers import fit
from tests.storage.tools import SECRET, numbered, stored_fixture, web_server, with_gap, write

pytestmark = pytest.mark.filterwarnings("ignore:The data type")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(location, "_FIRST_WAIT", 0.002)
    monkeypatch.setattr(location, "_PATIENCE", 0.3)


def test_opening_and_reading_take_one_request_for_each_file(bucket):
    url, options = f"{bucket.root}/q.zarr", {"storage_options": bucket.options}
    write(numbered(), url, **options)
    bucket.requests.clear()
    xr.testing.assert_equal(dw.open_quantiles(url, **options), numbered())
    asked = sorted(path.split("/", 2)[2] for _, path in bucket.requests)
    assert asked == sorted(["q.zarr/zarr.json", *(n for n in bucket.files() if "/c/" in n)])


def test_a_store_that_has_grown_is_listed_anew(bucket):
    url, options = f"{bucket.root}/x.zarr", {"storage_options": bucket.options}
    q = numbered(3).drop_vars(["day", "zero", "object"])
    q.to_dataset(name="x").to_zarr(url, consolidated=False, **options)
    dw.open_quantiles(url, **options)
    for name in ("zarr.json", "c/0"):
        bucket.put(f"x.zarr/more/{name}", bucket.fs.cat_file(f"{url}/quantile/{name}"))
    assert "more" in open_store(Location(url, bucket.options))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("status", [503, 429])
def test_a_busy_web_server_is_asked_again(version, status, tmp_path):
    stored_fixture(version, tmp_path)
    asked = Counter()

    def answer(path):
        asked[path] += 1
        return status if asked[path] % 3 else None

    with web_server(tmp_path, answer) as url:
        xr.testing.assert_equal(dw.open_quantiles(f"{url}/q.zarr"), with_gap())


@pytest.mark.parametrize(
    ("error", "passes"),
    [(TimeoutError, True), (ConnectionResetError, True), (ConnectionRefusedError, False)],
)
def test_a_broken_connection_is_tried_again_and_a_refused_one_is_not(error, passes):
    answers = Mock(side_effect=[error(), "content"])
    with nullcontext() if passes else pytest.raises(OSError, match="Cannot reach memory://q"):
        assert Location("memory://q").request(answers) == "content"


@pytest.mark.slow
def test_busy_object_storage_is_asked_again(bucket):
    url, options = f"{bucket.root}/q.zarr", {"storage_options": bucket.options, "overwrite": True}
    q, asked = numbered(3).drop_vars(["day", "zero"]), set()
    bucket.answer = lambda *request: None if request[:2] in asked else asked.add(request[:2]) or 500
    for values in (q, q + 1):
        write(values, url, **options)
    xr.testing.assert_equal(dw.open_quantiles(url, storage_options=bucket.options), q + 1)


@pytest.mark.parametrize("status", [503, 403])
@pytest.mark.parametrize("failing", ["quantiles/c/", "object/c/", "q.zarr/zarr.json"])
def test_a_lasting_error_is_no_missing_chunk_and_shows_no_secret(status, failing, tmp_path, caplog):
    stored_fixture(2, tmp_path)
    caplog.set_level(logging.DEBUG, "daskwfcm")
    with web_server(tmp_path, lambda path: status if failing in path else None) as url:
        url = url.replace("//", f"//me:{SECRET}@") + f"/q.zarr?sig={SECRET}"
        with pytest.raises(dw.StoreError, match=f"cannot be read .*{status}") as caught:
            dw.open_quantiles(url).compute()
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + caplog.text
    assert caught.value.__context__ is None
    assert SECRET.encode() not in pickle.dumps(caught.value)


def test_an_archive_behind_a_signed_url_shows_no_secret(tmp_path):
    with web_server(tmp_path, lambda _: 403) as url, pytest.raises(dw.InputError) as caught:
        dw.open_quantiles(f"zip://q.zarr::{url}/a.zip?sig={SECRET}")
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
def test_a_signed_url_is_read_and_its_secret_is_in_no_task_name_or_attribute(tmp_path):
    write(numbered().assign_coords({"a#?%41": 3}), tmp_path / "q.zarr")
    with web_server(tmp_path, lambda path: None if path.endswith(SECRET) else 403) as url:
        q = dw.open_quantiles(signed := f"{url}/q.zarr?sig={SECRET}")
        assert q["a#?%41"] == 3
        model = fit(q, checkpoint=f"memory://{tmp_path.name}/state?sig={SECRET}")
        assert SECRET not in repr(dict(model.predict(q).data.dask)) + repr(q)
        model.save(tmp_path / "result.zarr", data=q)
    assert SECRET not in (tmp_path / "result.zarr/zarr.json").read_text()
    assert str(Location(signed)) == f"{url}/q.zarr"


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("abfs://raw@account.invalid/days.zarr", None),
        ("wasbs://raw@account.invalid/d?sv=1&sig=a/HUSH", "wasbs://raw@account.invalid/d"),
        ("oci://bucket@namespace/days.zarr", None),
        ("s3://bucket/run?.zarr", None),
        ("s3://bucket/12:30/me@home.zarr", None),
        ("http://127.0.0.1:80/me@home.zarr", None),
        ("s3://key:HUSH/HUSH+@bucket/me@home", "s3://bucket/me@home"),
        ("sftp://ann:HUSH@HUSH@127.0.0.1/q.zarr", "sftp://ann@127.0.0.1/q.zarr"),
        ("https://HUSH@127.0.0.1/q.zarr?HUSH", "https://127.0.0.1/q.zarr"),
        ("zip://a.csv::https://127.0.0.1/a.zip?HUSH", "zip://a.csv::https://127.0.0.1/a.zip"),
    ],
)
def test_a_name_keeps_all_but_its_secrets(url, shown):
    location = Location(url, {"auth": ("me", "PSST"), "proxy": "http://me:QUIET@127.0.0.1"})
    assert str(location) == (shown or url)
    message = location.explain(OSError(f"'{url}' with PSST and QUIET"))
    assert not any(word in message for word in ("HUSH", "PSST", "QUIET"))


def test_places_are_told_apart_by_all_but_their_secrets():
    def same(a, b):
        return Location(a).contains(Location(b))

    assert not same("abfs://raw@account.invalid/q", "abfs://out@account.invalid/q")
    assert not same("s3://bucket/a?x=1", "s3://bucket/a?x=2")
    assert same("s3://key:secret@bucket/q", "s3a://bucket/q/model")
    assert same("https://127.0.0.1/q?sig=1", "https://127.0.0.1/q/zarr.json?sig=2")
