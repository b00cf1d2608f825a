"""What a type checker says of a user's file."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import daskwfcm as dw
from daskwfcm.evaluation.keywords import Keywords

RIGHT = """
import daskwfcm as dw
q = dw.from_table("a.csv", "id", ["x"], time="time", window="1D", closed="right")
dw.from_samples("a.nc", "time", window="1D")
dw.plot.prototypes(dw.cluster(q, 3, weighting="joint", n_init=3))
dw.sweep(q, range(2, 5), weighting=["joint", "variable"], missing="drop")
"""
WRONG = """dw.from_tabel("a.csv")
dw.WassersteinFCM(weighting="jiont")
dw.cluster(q, n_inti=3)
dw.sweep(q, missing="skip")
dw.from_table("a.csv", closed="both")
dw.from_samples("a.nc", windw="1D")
"""


def test_the_keywords_of_cluster_are_the_estimators():
    assert {*Keywords.__annotations__, "n_clusters"} == set(dw.WassersteinFCM().get_params())


@pytest.mark.slow
def test_mypy_refuses_misspelled_names_and_options(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text(RIGHT + WRONG)
    root = Path(dw.__file__).parents[1]
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    env = os.environ | {"MYPYPATH": str(root)}
    said = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True).stdout
    first = RIGHT.count("\n") + 1
    lines = {int(line) for line in re.findall(r"user.py:(\d+): error", said)}
    assert lines == set(range(first, first + WRONG.count("\n"))), said
