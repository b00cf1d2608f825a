"""Every parcel reaches its part, in the order of the senders, under every scheduler."""

import gc

import dask
import numpy as np
import pytest

from daskwfcm.engine.shuffle import shuffle

PARTS = 6
# No parcel is for the last part, and one sender has none at all.
SENT = [
    {
        int(part): (sender, "x" * part)
        for part in np.random.default_rng(sender).choice(5, sender % 5)
    }
    for sender in range(9)
]
EXPECTED = [[parcels[part] for parcels in SENT if part in parcels] for part in range(PARTS)]


def parts():
    return shuffle([dask.delayed(dict)(parcels) for parcels in SENT], PARTS)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_parcels_arrive_and_no_file_stays(scheduler, tmp_path):
    lazy = parts()
    with dask.config.set({"temporary-directory": str(tmp_path / "new")}, scheduler=scheduler):
        assert list(dask.compute(*lazy)) == EXPECTED
        assert lazy[2].compute() == EXPECTED[2]
    gc.collect()
    assert not list((tmp_path / "new").iterdir())


def test_parcels_pass_between_processes():
    assert list(dask.compute(*parts(), scheduler="processes", num_workers=2)) == EXPECTED


@pytest.mark.slow
def test_parcels_pass_between_workers(client):
    assert client.gather(client.compute(parts())) == EXPECTED


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file")}),
        pytest.raises(OSError, match=r"regrouped in .*file .* temporary-directory"),
    ):
        dask.compute(*parts())
