"""The sentences follow the members, whose means and spreads are known in closed form."""

import numpy as np

import daskwfcm as dw
from tests.helpers import fit, labelled, scenario

LEVELS = np.linspace(0, 1, 21)


def lines(first, second):
    """The clusters' lines for two kinds of object, beside a variable that is only noise."""
    rng = np.random.default_rng(0)
    signal = np.array([first, second] * 40) + 1e-3 * rng.normal(size=(80, 1))
    idle = rng.normal(size=(80, 1)) + rng.uniform(1, 2, (80, 1)) * LEVELS
    q = labelled(np.stack([signal, idle], axis=1), LEVELS).assign_coords(
        units=("variable", ["kW", ""])
    )
    found = dw.findings(
        fit(
            q,
            n_clusters=2,
        )
    )
    assert "under 10% of the variation in v1" in found
    return [line.partition(": ")[2] for line in found.splitlines() if line.startswith("Cluster")]


def test_location_has_a_direction_and_a_size():
    assert lines(2 * LEVELS + 1000, 2 * LEVELS + 1010) == [
        "v0 is lower (mean 1001 kW against 1006 overall).",
        "v0 is higher (mean 1011 kW against 1006 overall).",
    ]


def test_spread():
    uniform = 12**0.5 * (LEVELS - 0.5)
    assert lines(3 * uniform, uniform) == [
        "v0 varies more within objects (standard deviation 3 kW against 2 overall).",
        "v0 varies less within objects (standard deviation 1 kW against 2 overall).",
    ]


def test_skew():
    right = LEVELS**4 - np.trapezoid(LEVELS**4, LEVELS)
    first, second = lines(right, -right[::-1])
    assert "longer upper tail" in first or "shorter lower tail" in first
    assert "longer lower tail" in second or "shorter upper tail" in second


def test_the_conclusion_about_shape_is_computed():
    shaped, located = (dw.findings(fit(scenario(n)[0])).splitlines()[2] for n in (3, 1))
    assert "most in the mean" not in shaped and "the mean of" in located
