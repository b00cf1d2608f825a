"""How well a model describes the objects of each window, and when that calls for a refit."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import tuning
from daskwfcm.reductions.assignment import Assignment, contributions
from daskwfcm.reductions.runs import run_starts

_ROWS_AT_ONCE = 2**15  # bounds the memory of the terms


@dataclass(frozen=True)
class Gauging:
    rule: Assignment
    usual: float  # an object's part of the objective, as is expected of data like the fit's


@dataclass(frozen=True)
class Misfits:
    """Sums over the objects of each window. Every array has a row for each."""

    times: np.ndarray  # ascending
    positions: np.ndarray  # of one of its objects
    objects: np.ndarray  # that the model does not leave out
    total: np.ndarray  # of their misfits
    worst: np.ndarray
    noise: np.ndarray  # memberships of the noise cluster
    blame: np.ndarray  # (T, 2P) the total, split by component
    members: np.ndarray  # (T, c) memberships of the clusters

    @property
    def means(self) -> np.ndarray:
        trimmed = self.objects >= tuning.LEAST_TO_TRIM
        counts = np.where(self.objects, self.objects - trimmed, np.nan)
        return (self.total - trimmed * self.worst) / counts


_JOINS = {
    "positions": np.minimum,
    "objects": np.add,
    "total": np.add,
    "worst": np.maximum,
    "noise": np.add,
    "blame": np.add,
    "members": np.add,
}


def merge_misfits(parts: list[Misfits], _job: Gauging) -> Misfits:
    times = np.concatenate([part.times for part in parts])
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    starts = run_starts(times[order])
    joined = {
        name: join.reduceat(np.concatenate([getattr(part, name) for part in parts])[order], starts)
        for name, join in _JOINS.items()
    }
    return Misfits(times[order][starts], **joined)


def misfit_block(start: int, values: np.ndarray, times: np.ndarray, job: Gauging) -> Misfits:
    runs = (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(values), _ROWS_AT_ONCE))
    return merge_misfits([_gauge(start + r.start, values[r], times[r], job) for r in runs], job)


def _gauge(start: int, values: np.ndarray, times: np.ndarray, job: Gauging) -> Misfits:
    kernel = job.rule.kernel
    distances, memberships = job.rule.assign(start, values)
    mass = memberships**kernel.m
    losses = (mass[:, :-1] * distances).sum(axis=1)
    if np.isfinite(kernel.noise):
        # In the objective, noise costs no more than its distance. Here it costs what it lacks.
        losses += mass[:, -1] * np.maximum(kernel.noise, distances.min(axis=1))
    present = np.isfinite(memberships[:, 0])
    misfits = np.where(present, np.minimum(losses, tuning.MOST_MISFIT * job.usual), 0) / job.usual
    terms = np.nan_to_num(contributions(start, values, job.rule))
    terms = terms.reshape(len(values), 2 * values.shape[1])
    whole = terms.sum(axis=1, keepdims=True)
    blame = misfits[:, None] * terms / np.where(whole > 0, whole, 1)
    positions, noise = start + np.arange(len(values)), np.nan_to_num(memberships[:, -1])
    objects = present.astype(np.int64)
    sums = (objects, misfits, misfits, noise, blame, np.nan_to_num(memberships[:, :-1]))
    return merge_misfits([Misfits(times, positions, *sums)], job)


def refits(misfits: np.ndarray) -> np.ndarray:
    """(T,) whether to refit, judged by each window and those before it: Page's cumulative sum.

    The sum stops at the level that calls for a refit. The call stands until half of it is gone.
    """
    calls, excess, seen, called = np.zeros(len(misfits), bool), 0.0, 0, False
    least = tuning.STALE_MISFIT**2 / tuning.MOST_MISFIT  # good windows count as much as bad ones
    for t, step in enumerate(np.log(np.maximum(misfits, least) / tuning.STALE_MISFIT).tolist()):
        if not np.isnan(step):
            seen += 1
            needed = min(tuning.REFIT_EXCESS, tuning.EXCESS_PER_WINDOW * seen)
            excess = min(max(excess + step, 0), tuning.REFIT_EXCESS)
            called = excess >= needed or (called and excess >= needed / 2)
        calls[t] = called
    return calls


def share_columns(members: np.ndarray, usual: np.ndarray) -> dict[str, object]:
    """How the clusters' shares of each window's ``members`` (T, c) differ from the usual (c,)."""
    sums, usual = np.cumsum(members, axis=0), usual / usual.sum()
    lately = sums - np.pad(sums, ((tuning.SHARE_WINDOWS, 0), (0, 0)))[: len(sums)]
    with np.errstate(invalid="ignore"):
        gaps = members / members.sum(axis=1, keepdims=True) - usual
        # Hellinger's distance also sees a small cluster that empties. This is its square.
        apart = 1 - np.sqrt(lately.clip(0) / lately.sum(axis=1, keepdims=True) * usual).sum(axis=1)
    # By chance alone, 8 n times that square is about chi-squared.
    evidence = 4 * lately.sum(axis=1) * apart - (len(usual) - 1) / 2
    return {
        "moved": gaps.clip(0).sum(axis=1),
        "gaining": np.where(np.isnan(gaps[:, 0]), -1, np.nan_to_num(gaps).argmax(axis=1)),
        "shifted": (apart > tuning.SHIFTED_SHARES**2) & (evidence > tuning.NEEDED_EVIDENCE),
    }
