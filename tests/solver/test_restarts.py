"""The search reaches the objective of the true groups, and is not drawn into the barycenter."""

import numpy as np
import pytest

import daskwfcm as dw
from tests import naive, planting
from tests.helpers import fit, labelled, quietly


@pytest.mark.parametrize("algorithm", ["auto", "plain"])
@pytest.mark.parametrize("case", [(5, 8, "location", 8), (20, 8, "location", 0), (5, 2, "both", 8)])
def test_default_options_reach_the_objective_of_the_true_groups(case, algorithm):
    q, truth = planting.planted(*case)
    model = fit(q, n_clusters=case[0], algorithm=algorithm)
    with quietly():
        assert model.objective_ <= 1.01 * planting.objective_from_truth(q, truth)
    assert dw.compare(model.predict(q), truth)["adjusted_rand"] > 0.99


@pytest.mark.slow
def test_the_threshold_of_collapse_is_where_the_naive_iteration_collapses():
    points = np.random.default_rng(0).normal(size=(400, 8, 1))
    q = labelled(points)
    m = fit(q, n_clusters=2, m="auto", weighting="none").m_
    threshold = 1 + (m - 1) / 0.3
    start = points.mean(axis=0) + 1e-3 * points[:2]
    for factor, collapses in ((0.85, False), (1.15, True)):
        fuzziness = 1 + factor * (threshold - 1)
        prototypes = naive.iterate(points, start, [0.5], 150, fuzziness, "none")[-1][0]
        assert (np.ptp(prototypes, axis=0).max() < 1e-4) == collapses


@pytest.mark.parametrize("weighting", ["none", "cluster-joint"])
def test_leaps_reach_the_plain_iterations_rest_in_a_third_of_its_steps(weighting):
    points = np.sort(np.random.default_rng(0).normal(size=(300, 2, 4)))
    q = labelled(points)
    options = {"n_clusters": 4, "init": points[:4], "weighting": weighting, "max_iter": 5000}
    leaping, plain = fit(q, tol=1e-9, **options), fit(q, tol=1e-12, algorithm="plain", **options)
    assert leaping.objective_ == pytest.approx(plain.objective_, rel=1e-8)
    assert leaping.n_iter_ < plain.n_iter_ / 3
    assert (np.diff(leaping.history_) <= 1e-12 * leaping.objective_).all()
