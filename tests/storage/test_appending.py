"""Appends commit whole or not at all, also to stores of format 1."""

import os
import shutil
import zipfile
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
import xarray as xr

import daskwfcm as dw
from tests.helpers import streamed
from tests.storage.tools import (
    FIXTURES,
    Failure,
    amended,
    append,
    files_in,
    joined,
    numbered,
    stored_fixture,
    with_gap,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
Q, MORE = with_gap(), numbered(8, 25)
# These replace one object of the middle chunk and one of the last, and add three.
LATE = numbered(28)[[26, 12, 23, 25, 27]] + 0.125


@pytest.fixture
def store(tmp_path):
    return stored_fixture(2, tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_appends_equal_one_write_and_touch_only_the_last_chunks(version, tmp_path):
    store = stored_fixture(version, tmp_path)
    before = files_in(store)
    append(MORE, store)
    opened = dw.open_quantiles(store)
    append(numbered(60, 33).chunk(object=7), store)
    xr.testing.assert_equal(opened, joined(Q, MORE))
    whole = joined(Q, numbered(68, 25))
    xr.testing.assert_equal(dw.open_quantiles(store), whole)
    for consolidated in (True, False):
        plain = xr.open_zarr(store, consolidated=consolidated)
        np.testing.assert_array_equal(plain["quantiles"], whole)
    changed = {name for name, content in before.items() if files_in(store)[name] != content}
    assert all(name.endswith("zarr.json") or "/c/2" in name for name in changed)
    os.remove(store / "quantiles/c/0/0/0")
    with pytest.raises(dw.StoreError, match="is missing"):
        dw.open_quantiles(store).compute()


@pytest.mark.parametrize("lazy", [False, True])
def test_replaced_rows_keep_their_places_and_are_an_error_for_an_open_reader(store, lazy):
    with streamed(block=1):
        opened = dw.open_quantiles(store)
    first = (store / "quantiles/c/0/0/0").stat().st_mtime_ns
    late = joined(numbered(60, 30), numbered(13)[[12]] + 1)
    append(late.chunk(object=7) if lazy else late, store, replace=True)
    xr.testing.assert_equal(dw.open_quantiles(store), amended(Q, late))
    assert (store / "quantiles/c/0/0/0").stat().st_mtime_ns == first
    xr.testing.assert_equal(opened[:10], Q[:10])
    xr.testing.assert_equal(opened[20:], Q[20:])
    with pytest.raises(dw.StoreError, match="replaced"):
        opened[10:20].compute()


@pytest.mark.parametrize("new", [MORE[:3], LATE])
def test_a_last_chunk_from_before_the_append_is_damage(store, new):
    stale = (store / "quantiles/c/2/0/0").read_bytes()
    append(new, store, replace=True)
    (store / "quantiles/c/2/0/0").write_bytes(stale)
    with pytest.raises(dw.StoreError, match="chunk quantiles/c/2/0/0"):
        dw.open_quantiles(store).compute()


@pytest.mark.slow
@pytest.mark.parametrize(("version", "more"), [(1, MORE), (2, LATE)], ids=["adding", "replacing"])
def test_an_append_that_is_killed_at_any_step_leaves_the_old_or_the_new(
    version, more, disk, tmp_path
):
    new, lengths = amended(Q, more), set()
    for step in count(step=int(os.environ.get("DASKWFCM_TEST_STRIDE", 5 if more is LATE else 1))):
        store = stored_fixture(version, tmp_path)
        with disk.failing(failure := Failure(step, "killed")), suppress(dw.StoreError):
            append(more, store, replace=True)
        if not failure.struck:
            break
        found = dw.open_quantiles(store).compute()
        assert found.equals(Q) or found.equals(new)
        lengths.add(len(found))
        if more is MORE:
            np.testing.assert_array_equal(xr.open_zarr(store, chunks=None)["quantiles"], found)
        append(last := numbered(1, 99), store)
        xr.testing.assert_equal(dw.open_quantiles(store), joined(found, last))
        assert os.listdir(tmp_path) == ["q.zarr"]
        shutil.rmtree(store)
    assert lengths == {len(Q), len(new)}


def test_an_append_after_one_by_xarray_protects_its_chunks_too(store, tmp_path):
    gap = numbered(20, 25) * np.nan
    write(gap, tmp_path / "gap.zarr")
    xr.open_zarr(tmp_path / "gap.zarr").load().to_zarr(store, append_dim="object")
    with pytest.raises(dw.InputError, match="already stored"):
        append(numbered(2, 44), store)
    append(numbered(2, 45), store)
    assert (store / "quantiles/c/3/0/0").exists()
    xr.testing.assert_equal(dw.open_quantiles(store), joined(Q, gap, numbered(2, 45)))


def test_other_types_and_orders_are_brought_to_those_of_the_store(store):
    other = MORE.astype("float32").sel(variable=["b", "a"]).transpose("variable", ...)
    other = other.assign_coords(day=MORE["day"].astype("M8[ns]"), zero=MORE["zero"].astype("i1"))
    append(other, store)
    xr.testing.assert_equal(dw.open_quantiles(store), joined(Q, MORE))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (MORE.drop_vars("zero"), "only the store has 'zero'"),
        (MORE.drop_vars("day"), "only the store has windows"),
        (MORE.assign_coords(day=MORE["day"] + np.timedelta64(1, "ms")), "'day' has times that"),
        (MORE.assign_coords(zero=MORE["zero"] + 0.5), "'zero' is of type int64 .* '0.5'"),
        (MORE.assign_coords(variable=["a", "c"]), "the new data has 'c'"),
        (MORE[:, :1], "the new data lacks 'b'"),
        (MORE[:, :, :2], "it has 3 levels"),
        (numbered(3, 24), r"1 of the 3 objects are already stored, such as \(object=o24, day=2024"),
    ],
)
def test_data_that_does_not_continue_the_store_is_refused(store, other, cause):
    before = files_in(store.parent)
    with pytest.raises(dw.InputError, match=cause):
        append(other, store)
    assert files_in(store.parent) == before


@pytest.mark.parametrize(
    ("first", "other", "words"),
    [
        (None, {"to": "peers"}, "'a' is 'not relative', but .* peers' median.* as it was before"),
        ({"to": "peers"}, None, r"is 'not relative'. Append daskwfcm.relative\(q, to='peers'\)"),
        ({"to": "peers"}, {"to": "own"}, "is 'divided by its own mean'"),
        ({"to": "peers"}, {"to": "peers", "subtract": True}, "less its peers"),
        ({"to": "peers"}, {"to": "peers", "by": "zero"}, "within"),
        ({"to": "own"}, {"to": "own", "variables": "a"}, "its 'b' is"),
    ],
)
def test_data_that_is_relative_in_another_way_is_refused(first, other, words, tmp_path):
    def made(start, how):
        q = numbered(4, start).drop_vars("day")
        return q if how is None else dw.relative(q, **how)

    append(made(1, first), store := tmp_path / "q.zarr")
    before = files_in(tmp_path)
    with pytest.raises(dw.InputError, match=words):
        append(made(5, other), store)
    assert files_in(tmp_path) == before
    append(made(5, first).sel(variable=["b", "a"]), store)
    xr.testing.assert_equal(dw.open_quantiles(store), joined(made(1, first), made(5, first)))


def test_only_our_own_quantile_stores_grow(store, tmp_path):
    xr.open_zarr(store).load().to_zarr(tmp_path / "copy.zarr")
    with zipfile.ZipFile(FIXTURES / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("mine")
    before = files_in(tmp_path)
    for name, cause in {"copy.zarr": "another program", "model.zarr": "a model store"}.items():
        with pytest.raises(dw.StoreError, match=cause):
            append(MORE, tmp_path / name)
    with pytest.raises(FileExistsError, match="not a daskwfcm store"):
        append(MORE, tmp_path / "folder")
    with pytest.raises(dw.InputError, match="Give one"):
        append(MORE, store, overwrite=True)
    with pytest.raises(dw.InputError, match="Give --append as well"):
        write(MORE, store, replace=True)
    with pytest.raises(dw.InputError, match="twice"):
        append(LATE[[1, 1]], store, replace=True)
    assert files_in(tmp_path) == before
