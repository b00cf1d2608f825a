"""The paper's published results, within the tolerances that its unstated grid allows."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import daskwfcm as dw
from tests import naive
from tests.helpers import fit, read_pyramids, scenario, streamed

NAMES = [
    "partition_coefficient",
    "partition_entropy",
    "modified_partition_coefficient",
    "fuzzy_silhouette",
]
# PC, PE, MPC, silhouette, then Xie-Beni and QPI where they can be matched
BY_COUNT = {
    2: (0.9346, 0.1107, 0.8692, 0.8284, 0.0796),
    3: (0.9196, 0.1435, 0.8793, 0.7906, 0.1023),
    4: (0.8868, 0.2030, 0.8490, 0.7359, 0.1348),
    5: (0.8754, 0.2312, 0.8442, 0.6957, 0.1931),
    6: (0.8644, 0.2591, 0.8373, 0.6557),
    7: (0.8360, 0.3143, 0.8086, 0.6054),
    8: (0.8345, 0.3198, 0.8109, 0.6406),
}
BY_WEIGHTING = {
    "none": (0.9346, 0.1107, 0.8692, 0.8284, 0.0796, 0.7550),
    "variable": (0.9344, 0.1108, 0.8689, 0.8280, 0.0794, 0.7544),
    "component": (0.9345, 0.1108, 0.8689, 0.8280, 0.0794, 0.7545),
    "cluster-variable": (0.9345, 0.1108, 0.8690, 0.8284, 0.0793, 0.7544),
    "cluster-component": (0.9345, 0.1108, 0.8690, 0.8284, 0.0793, 0.7544),
    "joint": (0.9308, 0.1185, 0.8616, 0.8099, 0.0650, 0.7404),
    "cluster-joint": (0.9311, 0.1182, 0.8622, 0.8101, 0.0648, 0.7401),
}


def check(row, published):
    slack = [0.007] * 4 + [0.005, 0.02]
    for name, value, allowed in zip([*NAMES, "xie_beni", "qpi"], published, slack, strict=False):
        assert row[name].item() == pytest.approx(value, abs=allowed), name


@pytest.mark.slow
def test_pyramids_by_number_of_clusters(shared):
    result = dw.sweep(read_pyramids(shared), weighting="none", random_state=0)
    for count, published in BY_COUNT.items():
        check(result.table.sel(n_clusters=count), published)
    assert result.best.n_clusters == 2


@pytest.mark.slow
def test_pyramids_by_weighting(shared):
    result = dw.sweep(read_pyramids(shared), 2, weighting=naive.WEIGHTINGS, random_state=0)
    for weighting, published in BY_WEIGHTING.items():
        check(result.table.sel(weighting=weighting), published)


def mean_rand(number, weighting):
    draws = (scenario(number, seed=seed) for seed in range(10))
    return np.mean(
        [dw.compare(fit(q, weighting=weighting).predict(q), y)["rand"] for q, y in draws]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("number", "least"), [(1, 0.98), (2, 0.96), (3, 0.98)])
def test_cluster_joint_recovers_the_scenarios(number, least):
    assert mean_rand(number, "cluster-joint") >= least


@pytest.mark.slow
def test_unweighted_clustering_is_at_chance_in_scenario_three():
    assert 0.54 < mean_rand(3, "none") < 0.6


@pytest.mark.slow
def test_scenarios_have_the_stated_moments_whatever_the_chunks():
    q, labels = scenario(3, 3000, levels=400)
    location = dw.dispersion(q, labels)["within"].sel(component="location") / 3000
    np.testing.assert_allclose(location, 30, rtol=0.08)
    np.testing.assert_allclose(q[labels == 2].mean(["object", "quantile"]), [1.6, 1.9], atol=0.3)
    with streamed(block="1KiB"):
        np.testing.assert_array_equal(scenario(3, 3000, levels=400)[0], q)


@pytest.mark.slow
def test_the_example_prints_our_figures_beside_the_papers(shared):
    script = Path(__file__).parents[1] / "examples" / "reproduce_paper.py"
    command = [sys.executable, script, "--draws", "1", "--pyramids", shared / "pyramids_2014.csv"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "recommends c = 2" in printed
    assert printed.count("| cluster-joint |") == 2
