"""A stopped fit resumes to the same answer, and only on the same data and options."""

import numpy as np
import pytest
from zarr.storage import LocalStore

import daskwfcm as dw
from daskwfcm.fit.resuming import Checkpoint
from tests.helpers import CountingStore, assert_same_model, blobs, fit, streamed

Q = blobs(6000, apart=0.8)


@pytest.fixture(autouse=True)
def small_sample():
    with streamed("64KiB"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"noise": "auto"}, {"algorithm": "plain", "n_init": 2, "tol": 0, "max_iter": 3}],
    ids=str,
)
def test_resuming_after_any_save_repeats_at_most_one_pass(options, tmp_path, monkeypatch):
    dw.write_quantiles(Q, tmp_path / "q.zarr")
    store = CountingStore(LocalStore(tmp_path / "q.zarr", read_only=True))
    q, expected, save = dw.open_quantiles(store), fit(Q, **options), Checkpoint.save
    for stop in range(1, min(expected.n_passes_, 6) + 2):
        saves = []

        def interrupted(self, state, saves=saves, stop=stop):
            save(self, state)
            saves.append(state)
            if len(saves) == stop:
                raise KeyboardInterrupt

        store.reads.clear()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "save", interrupted)
            fit(q, checkpoint=tmp_path / str(stop), **options)
        resumed = fit(q, checkpoint=tmp_path / str(stop), **options)
        assert_same_model(resumed, expected, 1e-9)
        np.testing.assert_allclose(resumed.history_, expected.history_, rtol=1e-12)
        assert max(store.reads.values()) <= expected.n_passes_ + 1


@pytest.mark.parametrize("count", [90, 6000])
def test_a_checkpoint_is_judged_by_content(count, tmp_path):
    q, path = Q[:count], tmp_path / "fit.checkpoint"
    first = fit(q, checkpoint=path, random_state=None)
    before = path.read_bytes()
    changed, swapped = q.copy(), q[[1, 0, *range(2, count)]]
    changed.values[-1, 2, -1] += 1e-9
    for other, weights in [(changed, None), (swapped, None), (q[1:], None), (q, np.arange(count))]:
        with pytest.raises(dw.InputError, match="made from other data"):
            fit(other, weights, checkpoint=path, random_state=None)
    with pytest.raises(dw.InputError, match="other options: m=1.5, not 2.0"):
        fit(q, checkpoint=path, m=2, random_state=None)
    assert path.read_bytes() == before
    assert_same_model(fit(q.chunk(object=77), checkpoint=path, random_state=None), first, 1e-12)


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    for path in (tmp_path / "notes", tmp_path):
        with pytest.raises(dw.StoreError, match="not a daskwfcm checkpoint"):
            fit(Q, checkpoint=path)
    assert (tmp_path / "notes").read_text() == "mine"
    with pytest.raises(dw.StoreError, match="Cannot write"):
        fit(Q, checkpoint=tmp_path / "notes" / "inside")
