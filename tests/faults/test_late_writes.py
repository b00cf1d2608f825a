"""Requests, tasks and whole writers that come back after the next append has been committed."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.fs import fencing, lock
from daskwfcm.fs.location import Location
from daskwfcm.storage.chunk_writing import ChunkWriter
from daskwfcm.storage.output import Output
from tests.storage.tools import Failure, amended, append, joined, numbered, write

FIRST, LOST, NEXT = (numbered(4, start).drop_vars(["day", "zero"]) for start in (0, 10, 20))
CHANGES = {
    "append": (lambda url, **more: append(LOST, url, **more), joined(FIRST, LOST)),
    "replace": (
        lambda url, **more: append(FIRST[:1] + 1, url, replace=True, **more),
        amended(FIRST, FIRST[:1] + 1),
    ),
    "overwrite": (lambda url, **more: write(LOST, url, overwrite=True, **more), LOST),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_the_last_request_of_a_killed_writer_lands_after_the_next_append(place, change):
    options, (write_lost, new) = {"storage_options": place.options}, CHANGES[change]
    stride = int(os.environ.get("DASKWFCM_TEST_STRIDE", 5 if place.options is None else 19))
    for step in count(stride // 2, stride):
        write(FIRST, url := f"{place.root}/{step}.zarr", **options)
        with place.failing(failure := Failure(step, "held, killed")), suppress(dw.StoreError):
            write_lost(url, **options)
        append(NEXT, url, **options)
        committed = dw.open_quantiles(url, **options).compute()
        assert any(committed.equals(joined(q, NEXT)) for q in (FIRST, new))
        while place.late:
            place.late.pop()()
        xr.testing.assert_equal(dw.open_quantiles(url, **options), committed)
        if not failure.struck:
            break


@pytest.mark.parametrize("stops", ["before its task", "after it saw the lock"])
def test_a_worker_that_comes_back_changes_nothing(place, stops, monkeypatch):
    url, options = f"{place.root}/q.zarr", {"storage_options": place.options}
    write_chunk, confirm = ChunkWriter.__call__, fencing.Lock.confirm
    stopped, healed, zombies = threading.Event(), threading.Event(), []

    def pause(when):
        if when == stops and threading.current_thread().name.startswith("zombie"):
            stopped.set()
            healed.wait(60)

    def zombie(*args):
        pause("before its task")
        write_chunk(*args)

    def twice(writer, *args):
        if writer.name == "quantiles" and not zombies:
            zombies.append(pool.submit(zombie, writer, *args))
            stopped.wait(60)
        return write_chunk(writer, *args)

    write(FIRST, url, **options)
    monkeypatch.setattr(ChunkWriter, "__call__", twice)
    monkeypatch.setattr(
        fencing.Lock, "confirm", lambda held: confirm(held) or pause("after it saw the lock")
    )
    with ThreadPoolExecutor(1, "zombie") as pool:
        for q in (LOST, NEXT):
            append(q, url, **options)
        healed.set()
    assert isinstance(zombies[0].exception(), dw.ClusterError)
    xr.testing.assert_equal(dw.open_quantiles(url, **options), joined(FIRST, LOST, NEXT))


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_writer_that_was_taken_for_dead_at_any_step_changes_nothing(place, change, monkeypatch):
    options, (write_lost, new) = {"storage_options": place.options}, CHANGES[change]
    confirm, turn = fencing.Lock.confirm, threading.RLock()

    def overtaken(held):
        nonlocal left, committed
        confirm(held)
        ours.extend([] if ours else [held.name])
        if held.name in ours:
            with turn:
                if (left := left - 1) == -1:
                    lock._active.discard(held.name)
                    append(NEXT, url, **options)
                    committed = dw.open_quantiles(url, **options).compute()

    stride = int(os.environ.get("DASKWFCM_TEST_STRIDE", 3 if place.options is None else 9))
    for step in count(stride // 2, stride):
        write(FIRST, url := f"{place.root}/{step}.zarr", **options)
        left, ours, committed = step, [], None
        with monkeypatch.context() as patch, suppress(dw.StoreError):
            patch.setattr(fencing.Lock, "confirm", overtaken)
            write_lost(url, **options)
        if committed is None:
            break
        assert any(committed.equals(joined(q, NEXT)) for q in (FIRST, new))
        xr.testing.assert_equal(dw.open_quantiles(url, **options), committed)
    assert step > stride


def test_the_chunk_of_an_append_that_never_committed_is_an_error(tmp_path):
    """Here it is put back by hand, as a server that breaks its conditions would."""
    store = tmp_path / "q.zarr"
    write(FIRST, store)
    root, chunk = (store / "zarr.json").read_bytes(), store / "quantiles/c/0/0/0"
    append(LOST, store)
    lost = chunk.read_bytes()
    (store / "zarr.json").write_bytes(root)
    xr.testing.assert_equal(dw.open_quantiles(store), FIRST)
    append(NEXT, store)
    chunk.write_bytes(lost)
    with pytest.raises(dw.StoreError, match="chunk quantiles/c/0/0/0 .* another write"):
        dw.open_quantiles(store).compute()


def test_a_reader_keeps_its_rows_through_many_appends_and_the_record_stays_short(tmp_path):
    store, readers = tmp_path / "q.zarr", []
    for start in range(0, 24, 2):
        append(numbered(2, start), store)
        readers.append(dw.open_quantiles(store))
    for at, reader in enumerate(readers, 1):
        xr.testing.assert_equal(reader, numbered(2 * at))
    ids = xr.open_zarr(store, group="_daskwfcm").attrs["daskwfcm_appends"]["ids"]
    assert [rows for rows, _ in ids] == [10, 20, 24]


def test_a_first_append_that_another_overtakes_still_appends(tmp_path, monkeypatch):
    store, grows = tmp_path / "q.zarr", Output.grows

    def overtaken(output):
        monkeypatch.setattr(Output, "grows", grows)
        append(FIRST, store)
        return False

    monkeypatch.setattr(Output, "grows", overtaken)
    append(NEXT, store)
    xr.testing.assert_equal(dw.open_quantiles(store), joined(FIRST, NEXT))
    monkeypatch.setattr(Output, "grows", overtaken)
    Output(Location(store := tmp_path / "checked.zarr"), append=True).check("quantiles")


def test_the_next_run_removes_the_files_of_a_killed_one(place):
    url, options = f"{place.root}/q.zarr", {"storage_options": place.options}
    write(FIRST, url, **options)
    before = set(place.files())
    with place.failing(Failure(8, "killed")), pytest.raises(dw.StoreError):
        append(numbered(30, 30).drop_vars(["day", "zero"]), url, **options)
    assert set(place.files()) > before
    append(NEXT, url, **options)
    assert set(place.files()) == before
