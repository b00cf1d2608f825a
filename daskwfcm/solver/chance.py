"""How much objects would differ with no cause: by sampling, or by the error of a few levels."""

import numpy as np

from daskwfcm.method.distances import component_squares
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.method.readings import points_of, population_levels, traits_of
from daskwfcm.solver import tuning
from daskwfcm.solver.sample import weighted_quantile


def even_rows(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def constant_locations(
    levels: np.ndarray, values: np.ndarray, counts: np.ndarray | None
) -> np.ndarray:
    """(P,) whether the means differ only by what the levels miss of the tails.

    That is so in series less their own mean. The error has the size of the outermost steps.
    """
    constant = np.zeros(values.shape[1], bool)
    if len(levels) < tuning.LEVELS_FOR_TAIL_ERROR:
        return constant
    rows = even_rows(len(values), tuning.OBJECTS_FOR_CHANCE)
    few = values[rows].astype(np.float64)
    means = traits_of(levels, few, None if counts is None else counts[rows])[..., 0]
    steps = np.diff(few[..., [0, 1, -2, -1]]) * np.diff(levels[[0, 1, -2, -1]]) / 2
    errors = steps[..., -1] - steps[..., 0]
    for p in range(len(constant)):
        present = ~np.isnan(means[:, p])
        if present.sum() < tuning.LEAST_FOR_CHANCE:
            continue
        (own, shared), (_, error) = np.cov(means[present, p], errors[present, p])
        # Where rare peaks make the mean, as of rain, it follows the tails and is real.
        is_centred = ((few[present, p, 0] < 0) & (few[present, p, -1] > 0)).mean() > 0.9
        is_peaks = shared > 0.5 * np.sqrt(own * error) and not is_centred
        constant[p] = own < tuning.TAIL_ERRORS**2 * error and not is_peaks
    return constant


def _sampled_levels(levels: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n, 2, Q) the two of ``counts`` sorted uniform numbers that lie around each level."""
    below = np.floor(levels * (counts[:, None] - 1))
    ranks = np.hstack([below, np.minimum(below + 1, counts[:, None] - 1)]) + 1
    order = np.argsort(ranks, axis=1)
    # The gaps between sorted uniform numbers are exponential ones over their sum.
    gaps = np.diff(np.take_along_axis(ranks, order, 1), prepend=0, append=counts[:, None] + 1)
    sums = rng.standard_gamma(gaps).cumsum(axis=1)
    np.put_along_axis(ranks, order, sums[:, :-1] / sums[:, -1:], 1)
    return ranks.reshape(len(counts), 2, -1)


def _readings_at(
    shares: np.ndarray, levels: np.ndarray, cells: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The quantiles of all the cells' readings together."""
    usual = int(np.median(counts))
    if usual > len(levels) and (np.diff(cells) == 0).mean() > 0.7:
        # Readings with few values, as counts have, lie on the quantiles and not between them.
        masses = np.tile(Quadrature(levels).shares, len(cells))
        return weighted_quantile(cells.ravel(), masses, shares.ravel()).reshape(shares.shape)
    if usual <= 8 * len(levels):
        parts = list(points_of(levels, cells, counts))
        points = np.concatenate([points.ravel() for _, points, _ in parts])
        masses = np.concatenate([np.tile(each, len(rows)) for rows, _, each in parts])
        order = np.argsort(points)
        return np.interp(
            shares, (np.cumsum(masses[order]) - masses[order] / 2) / len(cells), points[order]
        )
    # Cells of many readings are so alike that their points would pile up in steps.
    known, wanted = (np.log(x / (1 - x)) for x in (population_levels(levels, usual), shares))
    middle = cells.mean(axis=0)
    low, high = (np.diff(middle) / np.diff(known))[[0, -1]]
    beyond = low * (wanted - known[0]).clip(max=0) + high * (wanted - known[-1]).clip(min=0)
    return np.asarray(np.interp(wanted, known, middle) + beyond)


def _variances(quadrature: Quadrature, cells: np.ndarray) -> np.ndarray:
    embedded = quadrature.embed(cells)
    return np.asarray(
        component_squares(embedded - embedded.mean(axis=0)).sum(axis=0) / (len(cells) - 1)
    )


def _middle_spread(quadrature: Quadrature, cells: np.ndarray) -> float:
    """The square of the range of the middle half of the means, which a few odd objects leave."""
    return float(np.ptp(np.quantile(cells @ quadrature.shares, [0.25, 0.75])) ** 2)


def chance_ratio(
    quadrature: Quadrature, values: np.ndarray, counts: np.ndarray | None, counted: np.ndarray
) -> tuple[float, bool] | None:
    """How many times as much objects vary as independent samples would, and if that is chance.

    The ratio is the largest among the components that are ``counted`` (P, 2). It is None if the
    counts are not known, or if any component varies far less: readings that share a daily swing
    are no independent samples, and their small differences are real.
    """
    levels, ratios = quadrature.levels, []
    if counts is None or len(levels) < 2:
        return None
    rng, rows = np.random.default_rng(0), even_rows(len(values), tuning.OBJECTS_FOR_CHANCE)
    for p in np.flatnonzero(counted.any(axis=1)):
        own = rows[~np.isnan(values[rows, p].sum(axis=1)) & (counts[rows, p] > 0)]
        cells, sizes = values[own, p].astype(np.float64), counts[own, p].astype(np.float64)
        if len(own) < tuning.LEAST_FOR_CHANCE or np.median(sizes) < 2:
            return None
        drawn = np.resize(sizes, max(len(own), tuning.SIMULATED_OBJECTS))
        pairs = _readings_at(_sampled_levels(levels, drawn, rng), levels, cells, sizes)
        simulated = pairs[:, 0] + np.diff(pairs, axis=1)[:, 0] * (levels * (drawn[:, None] - 1) % 1)
        found = _variances(quadrature, cells) / _variances(quadrature, simulated).clip(tuning.TINY)
        doubt = np.exp(tuning.CHANCE_DOUBT / np.sqrt(len(own)))
        low, high = found[counted[p]].min(), found[counted[p]].max()
        if low < tuning.LIKE_CHANCE[0] / doubt or high > tuning.NEAR_CHANCE:
            return None
        usual, by_chance = (_middle_spread(quadrature, each) for each in (cells, simulated))
        if counted[p, 0] and usual < tuning.MOST_ARE_CLOSER * by_chance / doubt**2:
            return None
        ratios.append((float(high), bool(high <= tuning.LIKE_CHANCE[1] * doubt)))
    return (max(ratios)[0], all(is_chance for _, is_chance in ratios)) if ratios else None
