"""Workers that die, come and go, or cannot do the job; and clusters that serve many fits."""

import gc
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import WorkerPlugin, get_client

import daskwfcm as dw
from tests.faults.processes import SMALL, own_cluster, running, tasks_on, wait_until
from tests.helpers import assert_same_model, blobs, fit, streamed

Q = blobs(12000, apart=1.5).drop_vars("object")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults") / "q.zarr"
    with streamed():
        dw.write_quantiles(Q, path)
    return path


@pytest.fixture(scope="module")
def expected():
    with streamed():
        return fit(Q)


@pytest.fixture
def mortal():
    with own_cluster() as client:
        yield client


def killer(stage, token):
    """A plugin that kills the first worker to start its second task of ``stage``."""

    class Killer(WorkerPlugin):
        name, started = "killer", 0

        def transition(self, key, start, finish, **_):
            if finish == "executing" and stage in str(key):
                self.started += 1
                if self.started == 2:
                    try:
                        os.remove(token)
                    except FileNotFoundError:
                        return
                    os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "keep"), [("survey", False), ("pass", False), ("pass", True), ("write", False)]
)
def test_a_killed_worker_changes_nothing(mortal, store, expected, stage, keep, tmp_path):
    token = tmp_path / "token"
    token.touch()
    mortal.register_plugin(killer(f"-{stage}", str(token)))
    with streamed(), dask.config.set({"daskwfcm.keep-in-memory": keep}):
        q = dw.open_quantiles(store)
        model = fit(q)
        model.save(tmp_path / "result.zarr", data=q)
    assert not token.exists()
    assert_same_model(model, expected, 1e-9)
    written = xr.open_zarr(tmp_path / "result.zarr", chunks=None)["memberships"]
    np.testing.assert_allclose(written, expected.predict_proba(Q), atol=1e-9)


@pytest.mark.slow
def test_workers_may_join_and_leave(mortal, store):
    options = {"algorithm": "plain", "n_init": 1, "tol": 0, "max_iter": 25}
    with streamed(), ThreadPoolExecutor(1) as pool:
        job = pool.submit(fit, dw.open_quantiles(store), **options)
        wait_until(lambda: tasks_on(mortal))
        mortal.cluster.scale(3)
        mortal.retire_workers(list(mortal.nthreads())[:1])
        assert_same_model(job.result(), fit(Q, **options), 1e-9)


@pytest.mark.slow
def test_fifty_fits_leave_nothing_behind(client, store):
    def resident():
        client.run(gc.collect)
        gc.collect()
        pids = [os.getpid(), *sorted(client.run(os.getpid).values())]
        return np.array([psutil.Process(pid).memory_info().rss for pid in pids])

    marks = {}
    with dask.config.set({"daskwfcm.sample-size": "256KiB"}):
        for number in range(50):
            assert fit(dw.open_quantiles(store), n_init=1, tol=1e-3).n_passes_ > 1
            if number in (9, 49):
                marks[number] = resident()
    wait_until(lambda: not tasks_on(client))
    assert not client.futures
    # Keeping each fit's data would add 80 MB.
    assert (marks[49] - marks[9] < 30e6).all()
    assert get_client() is client


@pytest.mark.slow
def test_two_fits_at_once_do_not_disturb_each_other(client, store, expected):
    with (
        streamed(),
        dask.config.set({"daskwfcm.keep-in-memory": True}),
        ThreadPoolExecutor(3) as pool,
    ):
        q = dw.open_quantiles(store)
        jobs = [pool.submit(fit, q, n_clusters=count) for count in (3, 2, 3)]
        for job, alone in zip(jobs, [expected, fit(Q, n_clusters=2), expected], strict=True):
            assert_same_model(job.result(), alone, 1e-9)


@pytest.mark.slow
def test_the_users_own_persisted_data_is_left_in_place(client):
    q = Q.chunk(object=3000).persist()
    with pytest.raises(dw.InputError, match="decrease"):
        fit(-q)
    fit(q)
    wait_until(lambda: tasks_on(client) <= 8)
    np.testing.assert_array_equal(q, Q)


@pytest.mark.slow
def test_ctrl_c_cancels_the_work_and_keeps_the_checkpoint(client, store, tmp_path):
    checkpoint = tmp_path / "checkpoint"
    script = f"""
import sys, distributed, daskwfcm as dw
client = distributed.Client({client.scheduler.address!r})
model = dw.WassersteinFCM(algorithm="plain", n_init=1, tol=0, max_iter=30, random_state=0,
                          checkpoint={str(checkpoint)!r})
try:
    model.fit(dw.open_quantiles({str(store)!r}))
except KeyboardInterrupt as kept:
    print("stopped", flush=True)
    sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = os.environ | SMALL | {"DASK_DASKWFCM__KEEP_IN_MEMORY": "True"}
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with running(sys.executable, "-c", prelude + script, env=env, **pipes) as process:
        wait_until(
            lambda: (
                checkpoint.exists()
                and any("-pass" in str(k) for ks in client.processing().values() for k in ks)
            )
        )
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline() == "stopped\n"
        wait_until(lambda: not tasks_on(client))
    options = {"algorithm": "plain", "n_init": 1, "tol": 0, "max_iter": 30}
    with streamed():
        assert_same_model(fit(Q, checkpoint=checkpoint, **options), fit(Q, **options), 1e-9)


@pytest.mark.slow
def test_a_chunk_too_large_for_a_worker_gets_advice(client):
    huge = dask.array.zeros((10**9, 4, 32), chunks=-1)
    q = xr.DataArray(huge, {"quantile": np.linspace(0, 1, 32)}, Q.dims)
    with pytest.raises(dw.ClusterError, match="too large for a worker.*smaller chunks"):
        fit(q)


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["ours", "xarray"])
def test_a_path_that_workers_cannot_see_is_no_store_of_gaps(client, writer, tmp_path):
    path = tmp_path / "q.zarr"
    if writer == "ours":
        dw.write_quantiles(Q, path)
    else:
        Q.to_dataset(name="q").to_zarr(path, zarr_format=2)
    q = dw.open_quantiles(path)
    shutil.rmtree(path)
    with pytest.raises(dw.ClusterError, match="worker cannot see"):
        fit(q, missing="drop")


@pytest.mark.slow
def test_a_worker_without_the_package_is_named():
    with own_cluster(1) as client:
        client.run(exec, "import sys; sys.modules['daskwfcm'] = None")
        with pytest.raises(dw.ClusterError, match="not installed.*tcp://127.0.0.1"):
            fit(Q.chunk())


@pytest.mark.slow
def test_workers_share_a_cold_compiler_cache_and_import_little(store, expected, tmp_path):
    with own_cluster(3, env={"NUMBA_CACHE_DIR": str(tmp_path)}) as client, streamed():
        assert_same_model(fit(dw.open_quantiles(store)), expected, 1e-9)
        modules = client.run(eval, "list(__import__('sys').modules)")
    assert list(tmp_path.rglob("*.nbi"))
    for loaded in modules.values():
        assert not {"sklearn", "matplotlib", "daskwfcm.estimator"} & set(loaded)
