"""A run of stored chunks in one task gives what NumPy and Dask's own tasks give."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskwfcm as dw
from benchmarks.planning import empty_store, tasks_of_one_read, tasks_of_saving
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.buffers import Buffers
from daskwfcm.engine.progress import Progress
from daskwfcm.reductions.assignment import Assignment
from daskwfcm.storage import chunk_writing, read
from tests.helpers import assert_same_model, blobs, fit, streamed
from tests.storage.tools import append, numbered, write

DATA = blobs(203, variables=4, size=5)
WRITERS = {
    "ours": lambda path: dw.write_quantiles(DATA, path),
    "levels first": lambda path: (
        DATA.T.chunk(object=17, quantile=2).to_dataset(name="q").to_zarr(path, zarr_format=2)
    ),
    "an array for each variable": lambda path: (
        DATA.to_dataset("variable").chunk(object=30).to_zarr(path, zarr_format=2)
    ),
}


@pytest.fixture(scope="module", params=WRITERS)
def stored(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("stream") / "q.zarr"
    with streamed(block="5KiB"):
        WRITERS[request.param](path)
        return dw.open_quantiles(path)


def gathered(q, *others):
    """Whether the data was streamed, and what the blocks held. They are kept with no copy."""
    with streamed(block="5KiB"):
        blocks = Blocks.of(Quantiles.of(q).values, *others)
        parts = blocks.reduce(
            lambda start, *rest: [(start + np.arange(len(rest[0])), *rest[:-1])],
            lambda parts, _: [part for each in parts for part in each],
            None,
            Progress(False),
            "Gathering",
        )
    return blocks.stream is not None, *map(np.concatenate, zip(*parts, strict=True))


@settings(max_examples=20)
@given(
    first=st.builds(slice, st.integers(0, 60), st.integers(150, 220), st.integers(1, 40)),
    second=st.builds(slice, st.integers(0, 1), st.none(), st.integers(1, 2)),
    variables=st.sampled_from([slice(None), slice(1, 3), [3, 0], [2], 1]),
)
def test_selections_are_streamed(stored, first, second, variables):
    lazy, plain = (q[first].isel(variable=variables)[second] for q in (stored, DATA))
    beside = np.arange(len(plain)) * 2.0
    was_streamed, positions, values, others = gathered(lazy, beside)
    assert was_streamed
    np.testing.assert_array_equal(values, Quantiles.of(plain).values)
    np.testing.assert_array_equal([positions * 2, others], [beside, beside])


@pytest.mark.parametrize(
    "change",
    [
        lambda q: q[::-1],
        lambda q: q[np.r_[:100, 101, 100, 102:203]],
        lambda q: xr.concat([q[:64], q[128:192], q[64:128], q[192:]], "object"),
        lambda q: q * 2,
        lambda q: q.persist(),
    ],
)
def test_anything_else_is_left_to_dask(stored, change):
    was_streamed, _, values = gathered(change(stored))
    assert not was_streamed
    np.testing.assert_array_equal(values, change(DATA))


@pytest.mark.slow
def test_both_paths_give_one_model(stored, client):
    sample_weights = np.linspace(1, 2, 200)
    with streamed("8KiB", "5KiB"):
        fast, general = (fit(q[3:, 1:], sample_weights) for q in (stored, stored + 0))
    assert fast.n_passes_ > 1
    assert_same_model(fast, general)


def test_memory_is_reused_only_when_nothing_refers_to_it():
    buffers, single = Buffers(), np.dtype("f4")
    view = buffers.take((10, 3), single)[2:].T
    address = view.base.ctypes.data
    assert not np.shares_memory(buffers.take((10, 3), single), view)
    del view
    held = [buffers.take((9, 3), single) for _ in range(2)]
    assert address in [each.ctypes.data for each in held]


@pytest.mark.slow
@pytest.mark.parametrize("ours", [True, False])
def test_a_read_of_ten_terabytes_is_few_tasks(ours, tmp_path):
    empty_store(tmp_path / "q.zarr", 20_000_000_000, ours)
    with dask.config.set(num_workers=400):
        assert 400 < tasks_of_one_read(dw.open_quantiles(tmp_path / "q.zarr")) <= 10_000


@pytest.mark.slow
@pytest.mark.parametrize("windows", [False, True])
def test_saving_the_memberships_of_ten_terabytes_is_few_tasks(windows, tmp_path):
    empty_store(tmp_path / "q.zarr", 20_000_000_000, True, windows)
    assert 400 < tasks_of_saving(dw.open_quantiles(tmp_path / "q.zarr"), tmp_path / "r") <= 20_000


@pytest.fixture(scope="module")
def model():
    return fit(DATA, noise="auto")


@pytest.mark.parametrize("rows", [slice(None), slice(7, 190, 3), slice(None, None, -2), 5, [9, 2]])
def test_any_part_of_a_prediction_is_that_of_data_in_memory(stored, model, rows):
    with streamed(block="5KiB"):
        lazy = model.predict_proba(stored)
    np.testing.assert_allclose(lazy[rows], model.predict_proba(DATA)[rows], atol=1e-12)


def test_a_task_predicts_a_run_of_blocks_where_there_are_many(tmp_path, monkeypatch):
    monkeypatch.setattr("daskwfcm.engine.blocks.MOST_RUNS", 8)
    model = fit(wide := blobs(203, variables=4, size=32))
    with streamed(block="8KiB"):
        dw.write_quantiles(wide, tmp_path / "q.zarr")
        lazy = model.predict(q := dw.open_quantiles(tmp_path / "q.zarr"))
    assert lazy.data.numblocks[0] <= q.data.numblocks[0] / 6
    np.testing.assert_array_equal(lazy, model.predict(wide))


@pytest.mark.parametrize("rows", [slice(None), slice(7, 190, 3)])
def test_a_result_is_written_in_runs_from_one_read(stored, model, rows, tmp_path, monkeypatch):
    assigned, assign = [], Assignment.assign
    monkeypatch.setattr(chunk_writing, "MOST_RUNS", 2)
    monkeypatch.setattr(chunk_writing, "_in_blocks", None)
    monkeypatch.setattr(
        Assignment, "assign", lambda *given: assigned.append(len(given[2])) or assign(*given)
    )
    with streamed(block="5KiB"):
        model.save(tmp_path / "result.zarr", data=stored[rows])
    assert sum(assigned) == len(DATA[rows])
    result = xr.open_zarr(tmp_path / "result.zarr")
    np.testing.assert_allclose(result["memberships"], model.predict_proba(DATA[rows]), atol=1e-12)
    np.testing.assert_allclose(result["noise"], model.predict_noise(DATA[rows]), atol=1e-12)
    np.testing.assert_array_equal(result["labels"], model.predict(DATA[rows]))


def test_long_coordinates_are_copied_in_runs_too(tmp_path, monkeypatch):
    q = numbered(95)
    write(q, tmp_path / "q.zarr")
    monkeypatch.setattr(read, "LOADED", 10)
    monkeypatch.setattr(chunk_writing, "MOST_RUNS", 3)
    monkeypatch.setattr(chunk_writing, "_in_blocks", None)
    write(dw.open_quantiles(tmp_path / "q.zarr")[3:], tmp_path / "copy.zarr")
    xr.testing.assert_equal(dw.open_quantiles(tmp_path / "copy.zarr").compute(), q[3:])
    with pytest.raises(dw.InputError, match="already stored"):
        append(q[-1:], tmp_path / "copy.zarr")


def test_a_result_never_replaces_the_one_that_its_data_is_read_from(model, tmp_path):
    dw.write_quantiles(DATA, tmp_path / "q.zarr")
    with pytest.raises(dw.InputError, match="being read from"):
        model.save(tmp_path / "q.zarr", data=dw.open_quantiles(tmp_path / "q.zarr"), overwrite=True)
