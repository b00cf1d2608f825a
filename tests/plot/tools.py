"""Data and small tools for the tests of figures and of the commands that show results."""

import subprocess
import sys

import numpy as np
import pandas as pd
from click.testing import CliRunner

from daskwfcm.cli import main

from ..helpers import blobs

NAMES = ["<b>bold</b>", "$x^$", "=1+1"]


def station_days(count=90):
    """Three variables with awkward names, at 5 stations on consecutive days."""
    station = np.arange(count) % 5
    ids = ["=1+1", "<script>document.title='ran'</script>", "@home", "-5", '北京, "north"']
    return (
        blobs(count, apart=0.7)
        .drop_vars("object")
        .assign_coords(
            variable=NAMES,
            units=("variable", ["<i>", "$", ""]),
            station=("object", np.array(ids)[station]),
            time=("object", pd.date_range("2020-01-01", periods=count).to_numpy()),
            lon=("object", np.array([1.0, 4, 2, 8, 3])[station]),
            lat=("object", np.array([50.0, 51, 55, 53, 52])[station]),
        )
    )


def run(command, *more, fails=False):
    result = CliRunner().invoke(main, [*command.split(), *map(str, more)], catch_exceptions=False)
    assert bool(result.exit_code) == fails, result.output
    if fails:
        assert len(result.stderr.strip().splitlines()) == 1
    return result.stderr if fails else result.stdout


def without_matplotlib(code):
    """Run Python where importing matplotlib fails as it does if it is not installed."""
    script = f"import sys; sys.modules['matplotlib'] = None\n{code}"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
