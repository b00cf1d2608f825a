"""Every parcel reaches its part, in the order of the senders, under every scheduler."""

import gc

import dask
import numpy as np
import pytest
from distributed import Client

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


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_local_scheduler_may_be_chosen_while_a_client_is_open(client, scheduler):
    def count(lazy):
        return list(dask.compute(*lazy, scheduler=scheduler))

    assert count(parts()) == EXPECTED
    assert client.submit(lambda: count(parts())).result() == EXPECTED


@pytest.mark.slow
def test_workers_need_no_shared_folder_even_if_their_client_is_not_the_default(cluster):
    with Client(cluster, set_as_default=False) as client:
        assert list(dask.compute(*parts(), scheduler=client)) == EXPECTED
        token = (lazy := parts())[0].key[0].removeprefix("shuffled-")
        barrier = client.get(lazy[0].dask, f"shuffle-barrier-{token}")
    assert isinstance(barrier, int)  # This numbers a run of Dask's shuffle, and lists no files.


@pytest.mark.slow
def test_another_method_of_dask_may_be_chosen():
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        assert list(dask.compute(*parts())) == EXPECTED
