"""A write deletes only what it made or replaces, and only one writer is at work."""

import ast
import errno
import os
import shutil
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.fs import lock, operations
from daskwfcm.fs.atomic_file import publish_file
from daskwfcm.fs.location import Location
from daskwfcm.storage.checkpoints import read_checkpoint, write_checkpoint
from tests.faults.processes import running
from tests.storage.tools import Failure, files_in, numbered, stored_fixture, with_gap, write

OLD, NEW = numbered(), numbered(12, 100)


def during(action):
    """NEW, with ``action`` taken while its values are being written."""

    def block(values):
        action()
        return values

    return NEW.copy(data=NEW.chunk().data.map_blocks(block, meta=NEW.values[:0]))


def assert_holds(url, q, options=None):
    xr.testing.assert_equal(dw.open_quantiles(url, storage_options=options), q)


def test_no_call_that_takes_a_name_for_a_pattern():
    globbing = {"rm", "copy", "cp", "mv", "cat", "get", "put", "glob", "expand_path", "rmtree"}
    package = Path(dw.__file__).parent
    for path in [*package.glob("fs/*.py"), *package.glob("storage/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr in globbing:
                assert not ast.unparse(node.value).endswith(("fs", "shutil", "glob")), path
            if isinstance(node, ast.ImportFrom) and node.module.startswith("zarr"):
                assert not node.module.startswith("zarr.core") and "._" not in node.module, path


@pytest.mark.slow
def test_a_name_with_brackets_replaces_only_itself(place):
    options = {"storage_options": place.options, "overwrite": True}
    write(OLD, f"{place.root}/run1.zarr", **options)
    before = place.files()
    for q in (OLD, NEW):
        write(q, f"{place.root}/run[1].zarr", **options)
    assert before.items() <= place.files().items()
    assert_holds(f"{place.root}/run[1].zarr", NEW, place.options)


@pytest.mark.slow
def test_a_users_file_anywhere_inside_stops_the_overwrite(place):
    url, options = f"{place.root}/q.zarr", {"storage_options": place.options, "overwrite": True}
    write(OLD, url, **options)
    for name in (
        "quantiles/notes.txt",
        "quantiles/c/0/0/0.bak",
        "quantiles/c/9/0/0",
        "object/c/2024",
        "_daskwfcm/notes",
        "mine/zarr.json",
    ):
        place.put(f"q.zarr/{name}", b"{}")
        before = place.files()
        with pytest.raises(FileExistsError, match="which daskwfcm did not put there"):
            write(NEW, url, **options)
        assert place.files() == before
        place.remove(f"q.zarr/{name}")
        if place.options is None:
            with suppress(OSError):
                os.removedirs(os.path.dirname(f"{url}/{name}"))
    with pytest.raises(FileExistsError, match="late.txt"):
        write(during(lambda: place.put("q.zarr/day/late.txt", b"")), url, **options)
    assert_holds(url, OLD, place.options)


def test_links_and_files_in_leftovers_are_never_deleted(disk, tmp_path):
    store = tmp_path / "q.zarr"
    write(OLD, store)
    shutil.move(store / "quantiles/c", tmp_path / "elsewhere")
    (store / "quantiles/c").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(FileExistsError, match="'quantiles/c'"):
        write(NEW, store, overwrite=True)
    assert_holds(store, OLD)
    for folder in ("a.zarr", "b.zarr.daskwfcm-spare", "c.zarr.daskwfcm-draft-0123456789ab"):
        disk.put(f"{folder}/.daskwfcm-unfinished", b"daskwfcm is writing this store\n")
        disk.put(f"{folder}/quantiles/notes.txt", b"mine")
        with suppress(FileExistsError):
            write(NEW, tmp_path / folder[:6], overwrite=True)
        assert (tmp_path / folder / "quantiles/notes.txt").exists()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_by_xarray_is_replaced_and_the_finders_files_go_with_it(disk, tmp_path):
    xr.open_zarr(stored_fixture(2, tmp_path)).to_zarr(tmp_path / "copy.zarr")
    disk.put("copy.zarr/quantiles/.DS_Store", b"")
    write(NEW, tmp_path / "copy.zarr", overwrite=True)
    assert_holds(tmp_path / "copy.zarr", NEW)
    assert sorted(os.listdir(tmp_path)) == ["copy.zarr", "q.zarr"]


@pytest.mark.slow
def test_a_chunk_from_a_late_task_does_not_block_the_next_write(bucket, tmp_path):
    write(OLD, tmp_path / "q.zarr")
    bucket.put("q.zarr/late/c/0", (tmp_path / "q.zarr/zero/c/0").read_bytes())
    write(NEW, f"{bucket.root}/q.zarr", storage_options=bucket.options)
    assert "q.zarr/late/c/0" not in bucket.files()


@pytest.mark.slow
def test_a_second_writer_is_refused_and_the_first_finishes(place):
    url, options = f"{place.root}/q.zarr", {"storage_options": place.options, "overwrite": True}

    def second():
        with pytest.raises(dw.StoreError, match="Another writer .* is writing"):
            write(OLD, url, **options)

    for _ in ("first write", "replacement"):
        write(during(second), url, **options)
        assert_holds(url, NEW, place.options)


def test_of_writers_that_start_together_exactly_one_succeeds(place):
    url, start = f"{place.root}/q.zarr", threading.Barrier(4)

    def attempt(number):
        start.wait()
        with suppress(dw.StoreError, FileExistsError):
            # The helper `write` sets Dask's configuration, which threads would leave set.
            dw.write_quantiles(numbered(5, number), url, storage_options=place.options)
            return True
        return False

    with ThreadPoolExecutor(4) as pool:
        (winner,) = (n for n, won in enumerate(pool.map(attempt, range(4))) if won)
    assert_holds(url, numbered(5, winner), place.options)


def test_another_process_holds_the_lock_until_it_is_killed(tmp_path):
    script = f"""
import sys
from daskwfcm.fs.lock import Location, locked
with locked(Location({str(tmp_path / "q.zarr")!r})):
    print(flush=True)
    sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with running(sys.executable, "-c", script, **pipes) as process:
        process.stdout.readline()
        with pytest.raises(dw.StoreError, match=f"process {process.pid}"):
            write(OLD, tmp_path / "q.zarr")
    write(OLD, tmp_path / "q.zarr")
    assert os.listdir(tmp_path) == ["q.zarr"]


def test_a_writer_on_another_machine_is_known_by_its_heartbeat(disk, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT", 0.05)
    with lock.locked(Location(tmp_path / "q.zarr")):
        monkeypatch.setattr(lock, "_machine", lambda: "0" * 12)
        with pytest.raises(dw.StoreError, match="Another writer"):
            write(OLD, tmp_path / "q.zarr")
    monkeypatch.setattr(lock, "_SILENCE", 0.2)
    disk.put(f"q.zarr.daskwfcm-lock/{'a' * 12}-1-1-{'b' * 12}", b"silent")
    write(OLD, tmp_path / "q.zarr")
    assert os.listdir(tmp_path) == ["q.zarr"]


def test_a_writer_that_was_taken_for_dead_leaves_the_next_ones_store(bucket, monkeypatch):
    url = f"{bucket.root}/q.zarr"

    def overtake():
        monkeypatch.setattr(lock, "_active", set())
        write(OLD, url, storage_options=bucket.options)

    with pytest.raises(dw.StoreError, match="took over"):
        write(during(overtake), url, storage_options=bucket.options)
    assert_holds(url, OLD, bucket.options)


def test_a_replacement_keeps_the_permissions(tmp_path):
    store, state = tmp_path / "q.zarr", Location(tmp_path / "state")
    write(NEW[:3].drop_vars("day"), store)
    write_checkpoint(state, {})

    def modes():
        assert {(p.stat().st_uid, p.stat().st_gid) for p in tmp_path.rglob("*")} == {owner}
        return {(p.is_dir(), stat.S_IMODE(p.stat().st_mode)) for p in tmp_path.rglob("*")}

    owner = (os.getuid(), os.getgid()) if os.getuid() else (1234, 5678)
    for path in tmp_path.rglob("*"):
        os.chown(path, *owner)
        path.chmod(0o2750 if path.is_dir() else 0o640)
    drafts = []
    spy = during(lambda: drafts.extend(p.stat().st_mode for p in tmp_path.glob("*-draft-*")))
    write(spy, store, overwrite=True)
    write_checkpoint(state, {"passes": 1})
    assert modes() == {(True, 0o2750), (False, 0o640)}
    assert [stat.S_IMODE(mode) for mode in drafts] == [0o2750]


def test_a_store_that_may_not_be_written_is_not_replaced(tmp_path, monkeypatch):
    write(OLD, tmp_path / "q.zarr")
    monkeypatch.setattr(os, "access", lambda *_: False)  # The tests may run as root.
    with pytest.raises(dw.StoreError, match="read-only.*unchanged"):
        write(NEW, tmp_path / "q.zarr", overwrite=True)


def test_a_disk_with_no_room_at_all_is_left_as_it_was(tmp_path, monkeypatch):
    write(OLD, tmp_path / "q.zarr")
    before = files_in(tmp_path)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(dw.StoreError, match="disk is full.*unchanged"):
        fill = during(lambda: monkeypatch.setattr(os, "replace", full))
        write(fill, tmp_path / "q.zarr", overwrite=True)
    assert files_in(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("refused", ["", "quantiles/c/1"], ids=["every change", "a late copy"])
def test_a_failed_overwrite_says_unchanged_only_if_it_is(bucket, refused):
    url, options = f"{bucket.root}/q.zarr", {"storage_options": bucket.options, "overwrite": True}
    write(OLD, url, **options)
    before, bucket.checks_copies = bucket.files(), True
    bucket.answer = lambda method, path, _: (
        403 if method == "PUT" and f"q.zarr/{refused}" in path else None
    )
    with pytest.raises(dw.StoreError) as caught:
        write(NEW, url, **options)
    assert ("unchanged" in str(caught.value)) == (bucket.files() == before) == (not refused)
    assert_holds(url, NEW if refused else OLD, bucket.options)


def test_a_replacement_of_format_1_that_was_cut_short_is_read_and_finished(place, tmp_path_factory):
    for name, content in files_in(stored_fixture(1, tmp_path_factory.mktemp("old"))).items():
        place.put(f"q.zarr.daskwfcm-spare/{name}", content)
    if place.options:
        place.put("q.zarr/.daskwfcm-unfinished", b"daskwfcm is writing this store\n")
        place.put("q.zarr/other/c/0", b"")
    url = f"{place.root}/q.zarr"
    assert_holds(url, with_gap(), place.options)
    with pytest.raises(FileExistsError, match="overwrite"):
        write(NEW, url, storage_options=place.options)
    assert_holds(url, with_gap(), place.options)
    assert all(name.startswith("q.zarr/") and "other" not in name for name in place.files())


def test_a_whole_bucket_is_no_place_for_a_store(bucket):
    with pytest.raises(dw.InputError, match="whole bucket"):
        write(NEW, bucket.root, storage_options=bucket.options)
    bucket.requests.clear()
    # To an older s3fs, an empty bucket does not exist.
    with pytest.raises((dw.StoreError, FileNotFoundError), match="not a zarr group|no store"):
        dw.open_quantiles(bucket.root, storage_options=bucket.options)
    assert {path.split("/")[1] for _, path in bucket.requests} == {bucket.name}


def test_a_single_file_has_one_writer_and_is_always_whole(place):
    place.put("out1.csv", b"mine")
    location, seen = Location(f"{place.root}/out[1].csv", place.options), set()
    with publish_file(location, False) as file:
        file.write(b"old")
        with pytest.raises(dw.StoreError, match="Another writer"), publish_file(location, True):
            pass
    for step in range(8):
        with place.failing(Failure(step, "killed")), suppress(dw.StoreError):  # noqa: SIM117
            with publish_file(location, True) as file:
                file.write(b"new")
        seen.add(operations.read(location))
    assert seen == {b"old", b"new"}
    with publish_file(location, True):
        pass
    write_checkpoint(location, {"passes": 2})
    assert read_checkpoint(location)["passes"] == 2
    assert set(place.files()) == {"out1.csv", "out[1].csv"}
