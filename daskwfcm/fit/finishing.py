"""From a solved problem to a fitted model: numbered clusters, the user's units, and labels."""

from dataclasses import replace

import numpy as np
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from daskwfcm.data.dimensions import CLUSTER, COMPONENT, QUANTILE, VARIABLE
from daskwfcm.engine.threads import serial_products, threads
from daskwfcm.errors import FindingWarning, warn
from daskwfcm.fit import diagnostics
from daskwfcm.fit.members import Examples, Members
from daskwfcm.fit.model import ARRAYS, FittedModel
from daskwfcm.fit.options import GivenPrototypes, Parameters
from daskwfcm.fit.stages import SolvedProblem
from daskwfcm.fit.traits import computed_names
from daskwfcm.ingest.families import cycles_of
from daskwfcm.method.distances import COMPONENTS, component_squares
from daskwfcm.reductions.pooling import Pool, side_by_side
from daskwfcm.solver.gaps import count_groups
from daskwfcm.solver.sample import Sample, ThreadMap


def _order(solved: SolvedProblem) -> np.ndarray:
    """Clusters by the rising mean of each variable in turn, then by their spreads."""
    centers = solved.descent.solution.centers
    if isinstance(solved.options.init, GivenPrototypes):
        return np.arange(len(centers))
    keys = np.hstack([centers[..., -1], component_squares(centers)[..., 1]])
    varying = solved.problem.variance.T.ravel() > 0
    return np.lexsort((keys * varying).T[::-1])


def _members(solved: SolvedProblem, order: np.ndarray, thread_map: ThreadMap) -> Members:
    """The members' numbers from the sample, which is all the objects unless they are many."""
    setting, problem, known = solved.setting, solved.problem, solved.background
    survey, sample = setting.survey, replace(setting.sample, thread_map=thread_map)
    labels = np.append(np.argsort(order), -1)[sample.labels(problem, solved.descent.solution)]
    levels, weights = setting.quantiles.levels, sample.sample_weights

    def pool_of(_: Sample, variables: slice) -> Pool:
        counts = None if known.counts is None else known.counts[:, variables]
        return Pool.of(levels, survey.values[:, variables], counts, weights, labels, len(order))

    half = len(problem.scale) // 2
    pool = side_by_side(
        sample.each(pool_of, [slice(half), slice(half, None)] if half else [slice(None)])
    )
    noise, *objects = np.bincount(labels + 1, weights / survey.sample_weights, len(order) + 1)
    return Members.of(
        replace(pool, objects=np.array(objects)),
        Examples(survey.values, known.counts, weights, labels, known.coords, known.are_windows),
        problem.quadrature,
        problem.variance > 0,
        noise=round(noise),
        weighted=known.weighted,
        cycles=cycles_of(setting.quantiles.source),
        source="all" if survey.complete else "sample",
    )


def _names(members: Members, solved: SolvedProblem) -> tuple[str, ...]:
    """Names that the user gave survive a refit. The others describe the new clusters."""
    init, names = solved.options.init, computed_names(members, solved.setting.quantiles.variables)
    given = {} if isinstance(init, str) else init.names
    free = (f"{name} ({i})" if name in given.values() else name for i, name in enumerate(names))
    return tuple(given.get(i, name) for i, name in enumerate(free))


def finish(solved: SolvedProblem, parameters: Parameters, which: str = "") -> FittedModel:
    """The model, after any warnings about it. ``which`` starts those that concern this fit only."""
    problem, descent, order = solved.problem, solved.descent, _order(solved)
    setting, choices, quantiles = solved.setting, solved.choices, solved.setting.quantiles
    prototypes = setting.compression.undo(
        problem.quadrature.restore(descent.solution.centers[order])
    )
    about_data = list(diagnostics.about_data(solved))
    about_clusters = list(diagnostics.about_clusters(solved, np.argsort(order)))
    arrays = xr.Dataset(
        {
            "prototypes": ((CLUSTER, VARIABLE, QUANTILE), prototypes),
            "weights": ((CLUSTER, VARIABLE, COMPONENT), descent.solution.weights[order]),
            "relevance": ((VARIABLE, COMPONENT), problem.relevance(descent.current.sums)),
            "scale": (VARIABLE, problem.scale),
            "cluster_sizes": (CLUSTER, descent.current.sums.size[order]),
        },
        {
            **quantiles.variable_coords,
            CLUSTER: np.arange(len(order)),
            QUANTILE: quantiles.levels,
            COMPONENT: np.array(COMPONENTS),
        },
    )
    with serial_products, threads() as thread_map:
        init, members = solved.options.init, _members(solved, order, thread_map)
        groups = count_groups(problem, setting.sample, descent.solution)
    if groups > 1 and not problem.variance[:, 0].all():
        # Without its location, a shape may vary as much as chance would by mere coincidence.
        members = replace(members, chance=None)
    model = FittedModel(
        **{name: arrays[name] for name in ARRAYS},
        members=members,
        names=_names(members, solved),
        m=problem.m,
        weighting=choices.weighting,
        compression=setting.compression,
        weight_power=problem.rule.power,
        noise_distance=float(problem.noise**0.5) if np.isfinite(problem.noise) else None,
        parameters={**parameters, "init": init if isinstance(init, str) else "prototypes"},
        init_prototypes=None if isinstance(init, str) else init.prototypes,
        objective=descent.objective,
        history=np.array(descent.history),
        converged=bool(solved.converged),
        n_iter=len(descent.history),
        n_passes=solved.passes,
        n_objects=setting.survey.usable,
        groups=groups,
        reasons=choices.reasons,
        shortlist=tuple(choices.shortlist),
        cautions=(*about_data, *about_clusters),
    )
    for caution in about_data:
        warn(caution)
    if members.is_chance and model.n_clusters > 1:
        warn(diagnostics.SAMPLING_NOISE, FindingWarning)
    if not model.converged:
        warn(
            f"{which}The fit did not converge to tol={solved.options.tol:g} in {model.n_iter} "
            "iteration(s). Raise max_iter or tol.",
            ConvergenceWarning,
        )
    for caution in about_clusters:
        warn(which + caution)
    return model
