"""The next run removes the temporary data of a killed one, and never that of a living one."""

import os
import subprocess
import sys

import dask
import pytest

from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.engine.temporary import TemporaryFolder, remove_abandoned
from tests.faults.processes import running

SPILLING = """
import sys
from daskwfcm.engine.spilling import Spill
from daskwfcm.ingest.tables.rows import Shelf
spill, shelf = Spill.of({0: "readings"}, 1), Shelf.make()
shelf.keep("piece", [])
print(flush=True)
sys.stdin.read()
"""


def test_a_folder_lasts_as_long_as_its_object_and_other_files_stay(tmp_path):
    (tmp_path / "daskwfcm-notes").mkdir()
    (tmp_path / "daskwfcm-notes.lock").touch()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        folder = TemporaryFolder()
    (folder.path / "data").touch()
    remove_abandoned(tmp_path)
    assert os.listdir(folder.path) == ["data"]
    del folder
    assert sorted(os.listdir(tmp_path)) == ["daskwfcm-notes", "daskwfcm-notes.lock"]


@pytest.mark.slow
def test_any_computation_removes_what_a_killed_process_left(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with running(sys.executable, "-c", SPILLING, **pipes) as process:
        process.stdout.readline()
        subprocess.run([sys.executable, "-c", SPILLING], input=b"", capture_output=True, check=True)
        process.kill()
    assert len(list(tmp_path.glob("*/*"))) == 2
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        compute([dask.delayed(int)()], Progress(False), "")
    assert not os.listdir(tmp_path)
