"""Cautions about a finished fit: what happened, to which variable, and what to try."""

from collections.abc import Hashable, Iterator

import numpy as np

from daskwfcm.errors import listing
from daskwfcm.fit.stages import SolvedProblem
from daskwfcm.method.distances import COMPONENTS, squared_distances
from daskwfcm.solver import switches, tuning

SAMPLING_NOISE = (
    "The objects differ only about as much as independent samples of their size would, so the "
    "clusters are probably sampling noise. Give each object more readings, or try other variables."
)


def _components(flagged: np.ndarray, variables: list[Hashable]) -> str:
    return "; ".join(
        f"{name!r} ({' and '.join(np.array(COMPONENTS)[row])})"
        for name, row in zip(variables, flagged, strict=True)
        if row.any()
    )


def about_data(solved: SolvedProblem) -> Iterator[str]:
    constant = solved.problem.variance == 0
    constant[:, 1] &= len(solved.problem.quadrature.levels) > 1  # one level has no shape to lose
    if constant.any():
        yield (
            "Constant over all objects, so left out of the distances with weight 0: "
            f"{_components(constant, solved.setting.quantiles.variables)}. Check the data if you "
            "did not expect this."
        )


def about_clusters(solved: SolvedProblem, numbers: np.ndarray) -> Iterator[str]:
    """``numbers`` gives the final number of each cluster."""
    sums = solved.descent.current.sums
    if solved.problem.n_clusters == 1:
        return
    yield from _about_standstills(solved)
    if sums.size.sum() < tuning.NEARLY_ALL_NOISE * sums.noise:
        yield "Nearly all objects fall in the noise cluster. Raise noise, or use 'auto'."
    else:
        yield from _about_collapse(solved, numbers)


def _about_standstills(solved: SolvedProblem) -> Iterator[str]:
    """A variable that stands still in clusters is the cheapest way to lower the objective."""
    problem, scored = solved.problem, solved.descent.current
    names = solved.setting.quantiles.variables
    few = solved.setting.sample.thinned(tuning.OBJECTS_FOR_GAPS)
    cells = switches.standstills(problem, few, scored.solution)
    still = np.isfinite(cells[..., 0])
    relevance = problem.relevance(scored.sums).max(axis=1)
    top = int(relevance.argmax())
    alone = relevance[top] > 0.5 and np.delete(relevance, top).max(initial=0) < tuning.UNEXPLAINED
    if (
        alone
        and len(names) > 1
        and (still[:, top].any() or switches.is_two_valued(problem, few, top))
    ):
        yield (
            f"The clusters only tell whether {names[top]!r} is on or off: they explain "
            f"{relevance[top]:.0%} of it, and under {tuning.UNEXPLAINED:.0%} of every other "
            "variable. If that is not what you want, leave it out."
        )
        return
    fixed = still.all(axis=0) & (cells != cells[0]).any(axis=(0, 2)) & (relevance > 0.5)
    for p in np.flatnonzero(relevance > tuning.NEARLY_ALL).tolist():
        fixed[p] |= switches.is_two_valued(problem, few, p)
    if fixed.any():
        yield (
            f"The clusters follow {listing(names[p] for p in np.flatnonzero(fixed))}: constant "
            "within each cluster, as an on/off flag or a setting is. Such a variable decides the "
            "clusters whatever the others say. If that is not what you want, leave it out."
        )
    capped = problem.degenerate(scored.sums).max(axis=0) & ~fixed[:, None]
    if not problem.rule.by_cluster:
        # A shared weight also reaches its cap where a variable just parts the clusters very well.
        capped &= still.any(axis=0)[:, None]
    if capped.any():
        shared = " use weights shared by all clusters (weighting='joint' or 'variable'),"
        if not problem.rule.by_cluster:
            shared = ""
        yield (
            f"Weights are capped (max_weight={problem.rule.max_weight:g}) or have no spread left "
            f"to weigh for {_components(capped, names)}: a cluster is almost constant there, as "
            "with dry days or a stuck sensor, and is formed by that alone. If that is not what "
            f"you want, leave the variable out,{shared} or lower "
            "max_weight."
        )


def _about_collapse(solved: SolvedProblem, numbers: np.ndarray) -> Iterator[str]:
    problem, scored, c = solved.problem, solved.descent.current, solved.problem.n_clusters
    sums, centers = scored.sums, scored.solution.centers
    apart = squared_distances(centers, centers, problem.metric(scored.solution.weights))
    np.fill_diagonal(apart, np.inf)
    flat = sums.purity / sums.size.sum() < (1 + tuning.FLAT_MEMBERSHIPS * (c - 1)) / c
    flat &= not np.isfinite(problem.noise) or sums.noise < sums.mass.sum()
    lower = f"Try a lower m than {problem.m:g}, such as m='auto', or" if problem.m > 1 else "Try"
    if apart.min() <= tuning.COINCIDING * problem.mean_distance(scored):
        a, b = sorted(numbers[list(np.unravel_index(apart.argmin(), apart.shape))])
        also = f", and all memberships are near 1/{c}" if flat else ""
        yield f"The prototypes of clusters {a} and {b} coincide{also}. {lower} fewer clusters."
    elif flat:
        yield f"All memberships are near 1/{c}, so the clusters say little. {lower} fewer clusters."
