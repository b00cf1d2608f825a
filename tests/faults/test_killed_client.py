"""A client killed at a random moment leaves no partial output, and a rerun gives the same result.

DASKWFCM_TEST_KILLS sets the number of moments.
"""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import daskwfcm as dw
from tests.faults.processes import SMALL, running

# Imports come first, so that every moment falls in the work itself.
SCRIPT = """
import sys
import daskwfcm as dw, dask.dataframe, daskwfcm.evaluation.describe
import daskwfcm.ingest.tables.from_table
from daskwfcm.cli import main
def command(line):
    main(line.split(), standalone_mode=False)
ingest = "ingest ../readings.csv --object id --variables a,b -o q.zarr --overwrite"
steps = {
    "ingest": lambda: command(ingest),
    "fit": lambda: command("fit q.zarr --seed 0 --checkpoint state -o result.zarr --overwrite"),
    "save": lambda: dw.load("result.zarr").save(
        "copy.zarr", data=dw.open_quantiles("q.zarr"), overwrite=True
    ),
}
for name, step in steps.items():
    print("begin", name, file=sys.stderr, flush=True)
    step()
print("begin end", file=sys.stderr, flush=True)
"""
STEPS = {"ingest": "q.zarr", "fit": "result.zarr", "save": "copy.zarr"}


def work(folder, kill_in=None, after=0.0):
    """Run the steps, and return when each began."""
    folder.mkdir(exist_ok=True)
    pipes, began = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}, {}
    with running(
        sys.executable, "-c", SCRIPT, cwd=folder, env=os.environ | SMALL, **pipes
    ) as process:
        for line in process.stderr:
            assert line.startswith("begin"), line + process.stderr.read()
            began[line.split()[1]] = time.monotonic()
            if line.split()[1] == kill_in:
                time.sleep(after)
                break
    return began


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("kills"), np.random.default_rng(0)
    ids = np.repeat(np.arange(3000), 10)
    table = np.column_stack([ids, rng.normal(ids % 3 * 2), rng.normal(0, 1 + ids % 3)])
    np.savetxt(root / "readings.csv", table, "%g", ",", header="id,a,b", comments="")
    work(root / "whole")  # fills the compiler's cache, which would stretch the timing
    began = work(root / "timed")
    return root, dict(zip(STEPS, np.diff(list(began.values())), strict=True))


def assert_whole(path, like):
    found, expected = (xr.open_zarr(p, consolidated=False).load() for p in (path, like))
    xr.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DASKWFCM_TEST_KILLS", "3"))))
def test_a_killed_client_leaves_no_partial_output(undisturbed, seed):
    root, durations = undisturbed
    folder, step = root / f"killed-{seed}", list(STEPS)[seed % 3]
    work(folder, step, durations[step] * np.random.default_rng(seed).random())
    for name in STEPS.values():
        if (folder / name).exists():
            assert_whole(folder / name, root / "whole" / name)
        else:
            with pytest.raises(FileNotFoundError):
                dw.load(folder / name)
    assert "end" in work(folder)
    for name in STEPS.values():
        assert_whole(folder / name, root / "whole" / name)
    assert sorted(os.listdir(folder)) == sorted([*STEPS.values(), "state"])
