"""The rough runs, against the exact kernel."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import daskwfcm as dw
from daskwfcm.method.distances import squared_distances
from daskwfcm.method.memberships import memberships
from daskwfcm.solver import restarts
from daskwfcm.solver.points import Basis, Points
from daskwfcm.solver.problem import Solution
from daskwfcm.solver.scouts import Runs, Scouts
from tests.helpers import blobs, fit


@pytest.mark.parametrize("in_bands", [False, True])
@pytest.mark.parametrize("counts", [(2, 5, 3), (5, 4, 5)])
@pytest.mark.parametrize("m", [1, 1.2, 1.5, 3])
def test_runs_of_different_sizes_have_the_sums_of_the_formulas(m, counts, in_bands, monkeypatch):
    if in_bands:
        monkeypatch.setattr("daskwfcm.solver.scouts._NUMBERS_IN_CACHE", 64)
        monkeypatch.setattr("daskwfcm.solver.scouts._NUMBERS_FOR_THREADS", 64)
    seen, search = [], restarts.search
    monkeypatch.setattr(restarts, "search", lambda *given: seen.append(given) or search(*given))
    rng = np.random.default_rng(0)
    fit(blobs(60), rng.uniform(0.5, 2, 60), weighting="cluster-joint")
    problem, sample, _ = seen[0]
    basis, objects = Basis.whole(problem), problem.quadrature.embed(sample.values)
    solutions = [
        Solution(objects[:c] + 0.1, rng.lognormal(size=(c, *problem.variance.shape)))
        for c in counts
    ]
    points, weights = Points.of(basis, sample), sample.sample_weights
    scouts = Scouts(points, weights, sample.ordinary, np.inf, 9, lambda *given: map(*given))
    found = scouts.totals(Runs.of([basis.reduced(each) for each in solutions]), m)
    for totals, ours, each in zip(*found, solutions, strict=True):
        d = squared_distances(objects, each.centers, problem.metric(each.weights))
        u = memberships(d, m, np.inf)[:, :-1]
        assert ours == pytest.approx(sample.sample_weights @ (u**m * d).sum(axis=1), rel=1e-5)
        masses = np.pad(sample.sample_weights @ u**m, (0, 5 - u.shape[1]))
        np.testing.assert_allclose(totals[:, -1], masses, rtol=1e-5)


def test_wide_data_is_searched_in_a_few_coordinates_and_fitted_in_all():
    q = blobs(60, 200, size=3, apart=1)
    model = fit(q, m=1, weighting="none")
    labels = model.predict(q).values
    assert adjusted_rand_score(np.arange(60) % 3, labels) == 1
    np.testing.assert_allclose(model.prototypes_, [q[labels == i].mean("object") for i in range(3)])


@pytest.mark.slow
def test_a_small_fit_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "q = dw.datasets.make_scenario(1)[0]; dw.cluster(q).predict(q).values"
    subprocess.run([sys.executable, "-c", f"import {dw.__name__} as dw; {code}"], check=True)
    assert not list(tmp_path.rglob("*.nbc"))
