"""A fit from end to end: survey, sample stage, full passes. Several fits can share each read."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.threads import serial_products, threads
from daskwfcm.fit.background import Background, kept_blocks
from daskwfcm.fit.choosing import Chooser
from daskwfcm.fit.first_read import require_objects, take_survey
from daskwfcm.fit.members import are_windows
from daskwfcm.fit.options import Choices, GivenPrototypes, Options
from daskwfcm.fit.resuming import Checkpoint, FitSoFar
from daskwfcm.fit.setting import Setting
from daskwfcm.kernel.fused import Kernel, embed
from daskwfcm.kernel.sums import Sums
from daskwfcm.method.compression import Compression
from daskwfcm.solver.chance import constant_locations
from daskwfcm.solver.descent import Descent
from daskwfcm.solver.outliers import automatic_noise
from daskwfcm.solver.passes import PassPlan, merge_passes, pass_block
from daskwfcm.solver.problem import Problem, Solution
from daskwfcm.solver.refinement import Solver, solve

logger = logging.getLogger("daskwfcm")


@dataclass(frozen=True)
class SolvedProblem:
    options: Options
    choices: Choices
    setting: Setting
    problem: Problem
    descent: Descent
    converged: bool
    passes: int
    background: Background


def _init(problem: Problem, options: Options, compression: Compression) -> str | Solution:
    given, neutral = options.init, problem.neutral_weights
    if not isinstance(given, GivenPrototypes):
        return given
    # A noise distance means nothing under weights that ignore the units.
    weights = problem.equal_weights() if options.noise is None else neutral
    if given.weights is not None:
        known = np.where(given.weights > 0, given.weights, neutral)
        weights = problem.rule.nearest_allowed(known, neutral)
    return Solution.of(embed(problem.quadrature, compression.apply(given.prototypes)), weights)


def _solver(
    setting: Setting,
    options: Options,
    choices: Choices,
    so_far: FitSoFar,
    after_round: Callable[[], None],
) -> Solver:
    problem = setting.problem(options, choices.n_clusters, choices.m, choices.weighting)
    init = _init(problem, options, setting.compression)
    search = options.search(init, so_far.plan.seed, after_round)
    if so_far.noise is not None:
        problem = replace(problem, noise=so_far.noise)
    elif isinstance(options.noise, float):
        problem = replace(problem, noise=options.noise**2)
    elif options.noise == "auto":
        problem = replace(problem, noise=automatic_noise(problem, setting.sample, search))
    plain = options.algorithm == "plain"
    solver = Solver(problem, setting.sample, search, plain, [*so_far.finalists])
    if not solver.finalists:
        solver.begin(so_far.survey.complete)
    return solver


def _settle(
    raw: Setting, options: list[Options], so_far: FitSoFar, progress: Progress
) -> tuple[Setting, list[Choices]]:
    """The choices of each fit, which a checkpoint may already hold, and the setting for them."""
    if so_far.choices is not None:
        return raw.compressed(so_far.choices.compression), [so_far.choices]
    progress.stage("Choosing", 0, unit="fit")
    chooser = Chooser(
        raw, options, options[0].search("k-means++", so_far.plan.seed, progress.advance)
    )
    return chooser.setting, [chooser.choices(each) for each in options]


def _full_passes(
    blocks: Blocks,
    solvers: list[Solver],
    compression: Compression,
    so_far: FitSoFar,
    progress: Progress,
    checkpoint: Checkpoint | None,
    unverified: bool,
) -> None:
    """``unverified`` data has yet to show, in the next read, that it is the checkpoint's."""

    def run_pass(kernels: list[Kernel]) -> list[Sums]:
        nonlocal unverified
        started = len(solvers) == 1 and any(each.descent for each in solvers[0].finalists)
        note = f"objective {solvers[0].best()[0].objective:.7g}" if started else ""
        stage = f"Pass {so_far.passes + 1}"
        logger.info("%s: %d model(s) %s", stage, len(kernels), note)
        plan = PassPlan(kernels, compression, digest=unverified)
        sums, digest = blocks.reduce(pass_block, merge_passes, plan, progress, stage, note)
        if checkpoint and unverified and digest != so_far.survey.digest:
            raise checkpoint.mismatch("values or the sample weights")
        unverified = False
        so_far.passes += bool(kernels)
        return sums

    def save() -> None:
        if checkpoint and not unverified:
            so_far.noise, so_far.finalists = solvers[0].problem.noise, solvers[0].finalists
            checkpoint.save(so_far)

    save()
    solve(solvers, run_pass, save)
    if unverified:  # nothing was left to do, but the data must still be the same
        run_pass([])


def fit_all(
    quantiles: Quantiles,
    sample_weights: Array | None,
    options: list[Options],
    seed: int,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
) -> list[SolvedProblem]:
    """Fit each of ``options``, which differ only in ``n_clusters``, ``m`` and ``weighting``.

    A checkpoint serves a single fit.
    """
    most = max(2 if isinstance(each.n_clusters, str) else each.n_clusters for each in options)
    require_objects(most, len(quantiles))
    saved, shared = checkpoint.load() if checkpoint else None, options[0]
    with (
        kept_blocks(quantiles, sample_weights) as (blocks, held),
        serial_products,
        threads() as thread_map,
    ):
        so_far = saved or take_survey(
            quantiles,
            blocks,
            progress,
            n_clusters=most,
            missing=shared.missing,
            seed=seed,
            digest=checkpoint is not None,
        )
        if checkpoint and not saved:
            checkpoint.save(so_far)
        raw = Setting.of(
            quantiles, so_far.plan, so_far.survey, shared.noise is not None, thread_map
        )
        background = Background.of(
            held, so_far.survey.positions, are_windows(quantiles), sample_weights is not None
        )
        fixed = constant_locations(quantiles.levels, so_far.survey.values, background.counts)
        raw = replace(raw, constant=np.outer(fixed, [True, False]))
        setting, choices = _settle(raw, options, so_far, progress)
        so_far.choices = choices[0]
        progress.stage("Restarts", 2 * len(options), unit="round")
        solvers = [
            _solver(setting, each, chosen, so_far, progress.advance)
            for each, chosen in zip(options, choices, strict=True)
        ]
        _full_passes(
            blocks, solvers, setting.compression, so_far, progress, checkpoint, saved is not None
        )
    setting = replace(
        setting, sample=replace(setting.sample, thread_map=None)
    )  # the pool has closed
    return [
        SolvedProblem(
            each, chosen, setting, solver.problem, *solver.best(), so_far.passes, background
        )
        for each, chosen, solver in zip(options, choices, solvers, strict=True)
    ]
