"""Each kind of storage takes appends that nothing late can harm, or refuses them."""

import errno
import os
from contextlib import nullcontext, suppress
from functools import partial
from unittest.mock import AsyncMock, MagicMock

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

import daskwfcm as dw
from daskwfcm.fs import conditions, fencing, operations
from daskwfcm.fs.atomic_file import publish_file, write_file
from daskwfcm.fs.location import Location
from tests.fs import servers
from tests.storage.tools import amended, append, files_in, numbered, write


def small(count, start=0):
    return numbered(count, start).drop_vars(["day", "zero"])


def assert_holds(url, q, options=None):
    xr.testing.assert_equal(dw.open_quantiles(url, storage_options=options), q)


@pytest.fixture(params=["sftp", "azure", "gcs", "s3"])
def server(request, tmp_path):
    if request.param == "s3":
        bucket = request.getfixturevalue("bucket")
        yield bucket.root, bucket.options
    else:
        with getattr(servers, request.param)(tmp_path) as found:
            yield found


@pytest.fixture
def changes(monkeypatch):
    """Each request that changes a file, as a function that sends it again."""
    made = []

    def kept(method):
        return lambda *args: made.append(partial(method, *args)) or method(*args)

    for kind in conditions.SERVERS.values():
        for name in ("put", "copy", "delete"):
            monkeypatch.setattr(kind, name, kept(getattr(kind, name)))
    monkeypatch.setattr(fencing.RenamingLock, "_rename", kept(fencing.RenamingLock._rename))
    return made


@pytest.mark.slow
def test_a_history_in_which_every_request_arrives_again(server, changes):
    url, options = f"{server[0]}/runs/q [1].zarr", server[1]
    table = Location(f"{server[0]}/table.csv", options)
    for change, expected in [
        (partial(append, small(13)), small(13)),
        (partial(append, small(4, 13)), small(17)),
        (partial(append, small(1, 3) + 1, replace=True), amended(small(17), small(1, 3) + 1)),
        (partial(write, small(5, 50), overwrite=True), small(5, 50)),
        (partial(append, small(9, 55)), small(14, 50)),
    ]:
        change(url, storage_options=options)
        assert_holds(url, expected, options)
    write_file(table, b"first")
    for content in (b"second", b"last"):
        with publish_file(table, overwrite=True) as file:
            file.write(content)
    left = operations.contents(Location(server[0], options))
    assert not [name for name in left if ".daskwfcm-" in name]
    for request in list(changes):
        with suppress(Exception):
            request()
    assert_holds(url, expected, options)
    assert operations.read(table) == b"last"
    write(small(2), url, overwrite=True, storage_options=options)
    assert_holds(url, small(2), options)


@pytest.mark.slow
def test_other_writers_shards_are_read_over_sftp(tmp_path):
    encoding = {"x": {"chunks": (5, 2, 3), "shards": (20, 2, 3)}}
    data = small(25).drop_vars(["object", "variable"])
    data.to_dataset(name="x").to_zarr(tmp_path / "lab/x", encoding=encoding, consolidated=False)
    with servers.sftp(tmp_path) as (root, options):
        q = dw.open_quantiles(f"{root}/x", storage_options=options)
        assert (q[6:9].values == data[6:9].values).all()


@pytest.mark.parametrize("end", ["success", "failed"])
def test_a_copy_that_azure_has_only_started_is_awaited(end, monkeypatch):
    blob, states = AsyncMock(), ["pending", "pending", end]
    blob.__aenter__.return_value, blob.__aexit__.return_value = blob, False
    blob.start_copy_from_url.return_value = {"copy_status": "pending"}
    blob.get_blob_properties.side_effect = lambda: MagicMock(copy=MagicMock(status=states.pop(0)))
    monkeypatch.setattr(conditions, "_POLL", 0)
    monkeypatch.setattr(conditions.Azure, "_blob", lambda *_: blob)
    monkeypatch.setattr(conditions.Azure, "_condition", lambda *_: {})
    azure = conditions.Azure(MagicMock(loop=fsspec.asyn.get_loop()))
    with nullcontext() if end == "success" else pytest.raises(OSError, match="ended as failed"):
        azure.copy("lab/a", "lab/b", None)
    assert not states


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ignores", "rejects"])
def test_a_server_without_conditions_takes_stores_but_no_appends(bucket, how):
    def answer(_method, _path, environ):
        found = [environ.pop(name, None) for name in ("HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH")]
        return 501 if any(found) and how == "rejects" else None

    url, options = f"{bucket.root}/q.zarr", {"storage_options": bucket.options}
    bucket.answer = answer
    for q in (small(2), small(3)):
        write(q, url, overwrite=True, **options)
    before = bucket.files()
    with pytest.raises(dw.StoreError, match="neither conditional writes nor atomic renames"):
        append(small(2, 3), url, **options)
    assert bucket.files() == before
    assert_holds(url, small(3), bucket.options)


class SMBFileSystem(fsspec.AbstractFileSystem):
    """A disk as SMB shows it: writes are made in place, and a rename replaces nothing."""

    protocol, root_marker = "share", "/"
    ls, info, _open, makedirs, rmdir, rm_file = (
        staticmethod(getattr(LocalFileSystem(), name))
        for name in ("ls", "info", "_open", "makedirs", "rmdir", "rm_file")
    )

    def mv(self, source, path):
        if os.path.exists(path):
            raise FileExistsError(path)
        os.rename(source, path)


def test_a_share_without_atomic_renames_takes_stores_but_no_appends(tmp_path):
    fsspec.register_implementation("share", SMBFileSystem, clobber=True)
    url = f"share://{tmp_path}/q.zarr"
    for q in (small(12), small(3)):
        write(q, url, overwrite=True)
    before = files_in(tmp_path)
    for target in (url, f"{url}2"):
        with pytest.raises(dw.StoreError, match="Cannot append .* Nothing was changed"):
            append(small(2, 3), target)
    assert files_in(tmp_path) == before and os.listdir(tmp_path) == ["q.zarr"]
    assert_holds(url, small(3))


def test_a_write_that_is_cut_short_through_a_url_leaves_the_stored_rows(tmp_path):
    class FullDisk(LocalFileSystem):
        protocol = "full"

        @classmethod
        def _strip_protocol(cls, path):
            return path.removeprefix("full://")

        def pipe_file(self, path, value, **_):
            super().pipe_file(path, value[:150])
            if len(value) > 150:
                raise OSError(errno.ENOSPC, "No space left on device")

    fsspec.register_implementation("full", FullDisk, clobber=True)
    write(small(5), tmp_path / "q.zarr")
    with pytest.raises(dw.StoreError, match="unchanged"):
        append(small(3, 5), f"full://{tmp_path}/q.zarr")
    assert_holds(tmp_path / "q.zarr", small(5))
    append(small(3, 5), f"local://{tmp_path}/q.zarr")
    assert_holds(tmp_path / "q.zarr", small(8))


def test_a_store_that_is_a_disk_of_its_own_still_grows(tmp_path, monkeypatch):
    def across(move):
        def call(source, path):
            if ("-lock/" in source) != ("-lock/" in path):
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            move(source, path)

        return call

    write(small(5), tmp_path / "q.zarr")
    monkeypatch.setattr(os, "replace", across(os.replace))
    append(small(9, 5), tmp_path / "q.zarr")
    assert_holds(tmp_path / "q.zarr", small(14))
    assert os.listdir(tmp_path) == ["q.zarr"]


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
@pytest.mark.parametrize("protocol", ["file", "memory"])
def test_a_cache_hides_no_change(cache, protocol, tmp_path):
    url = f"{cache}::{protocol}://{tmp_path}/q.zarr"
    options = {cache: {"cache_storage": str(tmp_path / "cache")}}
    for count in (4, 8, 12):
        append(small(4, count - 4), url, storage_options=options)
        assert_holds(url, small(count), options)
    write(small(12, 50), url, overwrite=True, storage_options=options)
    assert_holds(url, small(12, 50), options)


def test_a_cache_spares_the_server_the_chunks_that_it_has(bucket, tmp_path):
    url = f"simplecache::{bucket.root}/q.zarr"
    options = {"s3": bucket.options, "simplecache": {"cache_storage": str(tmp_path)}}
    append(small(25), url, storage_options=options)
    assert_holds(url, small(25), options)
    bucket.requests.clear()
    assert_holds(url, small(25), options)
    assert [path.split("/", 2)[2] for _, path in bucket.requests] == ["q.zarr/zarr.json"]
