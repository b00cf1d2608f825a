"""Clusters as people set them up."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import daskwfcm as dw
from tests.faults.processes import own_cluster
from tests.helpers import assert_same_model, blobs, fit, streamed

Q = blobs(600)


@pytest.mark.slow
def test_a_client_from_dasks_configuration_does_the_work(cluster, tmp_path):
    with Client(cluster, set_as_default=False) as client, streamed("2KiB", "32KiB"):
        with dask.config.set({"scheduler": client, "daskwfcm.keep-in-memory": True}):
            dw.write_quantiles(Q.chunk(object=200), tmp_path / "q.zarr")
            model = fit(dw.open_quantiles(tmp_path / "q.zarr"))
        done = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
        assert_same_model(model, fit(Q), 1e-9)
    assert {"write", "pass"} <= {word for name in done for word in name.split("-")}


@pytest.mark.slow
def test_lazy_results_outlive_their_client(cluster, tmp_path):
    dw.write_quantiles(Q, tmp_path / "q.zarr")
    with Client(cluster):
        q = dw.open_quantiles(tmp_path / "q.zarr")
        model = fit(q)
        lazy = [model.predict_proba(data) for data in (q, Q.chunk(object=50, quantile=2))]
    for memberships in lazy:
        np.testing.assert_allclose(memberships, model.predict_proba(Q), atol=1e-12)
    xr.testing.assert_equal(q, Q)


@pytest.mark.slow
def test_data_that_was_persisted_on_a_closed_client_gets_advice(cluster):
    with Client(cluster):
        q = Q.chunk().persist()
    with pytest.raises(dw.ClusterError, match="persisted.*closed"):
        fit(q)
    with Client(cluster), pytest.raises(dw.ClusterError, match="persisted.*closed"):
        fit(q)


@pytest.mark.slow
def test_a_worker_with_another_release_is_refused_even_if_it_joins_later(tmp_path):
    with own_cluster(1) as client:
        lazy = fit(Q.chunk()).predict(Q.chunk())
        (first,) = client.nthreads()
        client.cluster.scale(2)
        client.wait_for_workers(2)
        (late,) = set(client.nthreads()) - {first}
        client.run(exec, "import daskwfcm; daskwfcm.__version__ = '0.0.1'", workers=[late])
        for job in (fit, lambda q: dw.write_quantiles(q, tmp_path / "q.zarr")):
            with pytest.raises(dw.ClusterError, match=f"release 0.0.1.* such as {late}"):
                job(Q.chunk())
        with pytest.raises(dw.ClusterError, match="release 0.0.1"):
            client.compute(lazy.data, workers=[late]).result()
        other_code = f"daskwfcm.__version__ = {dw.__version__!r}; tasks._FINGERPRINT = 'edited'"
        script = f"import daskwfcm; from daskwfcm.engine import tasks; {other_code}"
        client.run(exec, script, workers=[late])
        with pytest.raises(dw.ClusterError, match=f"release {dw.__version__}.edited"):
            fit(Q.chunk())
    assert not list(tmp_path.iterdir())
