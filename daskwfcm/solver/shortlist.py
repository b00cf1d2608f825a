"""Which numbers of clusters deserve a look, and why."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from daskwfcm.solver import tuning
from daskwfcm.solver.problem import Problem, Solution
from daskwfcm.solver.resampling import survival
from daskwfcm.solver.restarts import SearchOptions
from daskwfcm.solver.sample import Sample

Entry: TypeAlias = dict[str, int | float | str]  # one row of a shortlist


@dataclass(frozen=True)
class Evidence:
    """A solution with some number of clusters, and what speaks for it."""

    problem: Problem
    solution: Solution
    groups: int  # that gaps part
    silhouette: float
    explained: float  # the share of the weighted dispersion
    objects: int

    @property
    def n_clusters(self) -> int:
        return self.problem.n_clusters


def _by_gaps(candidates: list[Evidence]) -> list[Evidence]:
    """The one that parts the most groups with the fewest cuts through them, if it parts any."""

    def merit(each: Evidence) -> tuple[float, float]:
        return each.groups - tuning.COST_OF_A_CUT * (each.n_clusters - each.groups), each.silhouette

    best = max(candidates, key=merit)
    return [best] if best.groups > 1 else []


def _by_silhouette(candidates: list[Evidence]) -> list[Evidence]:
    """The peaks of the silhouette, highest first."""
    heights = np.r_[-np.inf, [each.silhouette for each in candidates], -np.inf]
    peaks = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
    return sorted((candidates[at] for at in peaks), key=lambda each: -each.silhouette)


def _by_elbow(candidates: list[Evidence]) -> list[Evidence]:
    """Those after which more clusters stop paying, the sharpest first.

    In one cloud the unexplained share falls as a power of c. So its slope on logarithmic axes is
    even, and drops only where the clusters have used up some structure. The slopes are those of
    the lower hull, as a fit that missed its optimum would make elbows of its neighbours.
    """
    counts = np.log([1, *(each.n_clusters for each in candidates)])
    left = np.log([1, *(max(1 - each.explained, tuning.VANISHED) for each in candidates)])
    corners = np.arange(len(counts))
    while True:
        drops = np.diff(np.diff(left[corners]) / np.diff(counts[corners]))
        if (drops > 0).all():
            return [candidates[corners[at + 1] - 1] for at in np.argsort(-drops, kind="stable")]
        corners = np.delete(corners, drops.argmin() + 1)


def nominate(candidates: list[Evidence]) -> list[tuple[Evidence, str]]:
    """A few candidates, each with the signs that point to it. The first is recommended."""
    several = sorted(
        (each for each in candidates if each.n_clusters > 1), key=lambda each: each.n_clusters
    )
    if not several:
        return [(candidates[0], "the only candidate")]
    peaks, elbows = _by_silhouette(several), _by_elbow(several)
    parted, peak = _by_gaps(several), peaks[0]
    leading = [("most groups parted by gaps", parted), ("highest silhouette", [peak])]
    # Among few objects some gaps go unseen, so they cannot speak against more clusters.
    few = peak.objects < tuning.AMPLE_FOR_GAPS * peak.n_clusters
    if parted and few and peak.n_clusters > parted[0].n_clusters and peak.groups > 1:
        leading.reverse()
    signs = [
        *leading,
        ("sharpest elbow", elbows[:1]),
        ("another elbow", elbows[1:2]),
        ("another peak of the silhouette", peaks[1:2]),
    ]
    reasons: dict[int, list[str]] = {}
    for sign, nominees in signs:
        for each in nominees:
            reasons.setdefault(each.n_clusters, []).append(sign)
    by_count = {each.n_clusters: each for each in several}
    return [(by_count[c], ", ".join(why)) for c, why in reasons.items()][: tuning.SHORTLISTED]


def shortlist(candidates: list[Evidence], sample: Sample, options: SearchOptions) -> list[Entry]:
    """The nominees with their evidence. ``stability`` is that of the least stable cluster."""
    quick = replace(options, n_init=min(options.n_init, tuning.PILOT_STARTS))
    entries: list[Entry] = []
    for each, why in nominate(candidates):
        stable = survival(each.problem, sample, each.solution, quick, tuning.SHORTLIST_RESAMPLES)
        entries.append(
            {
                "n_clusters": each.n_clusters,
                "groups": each.groups,
                "silhouette": each.silhouette,
                "explained": each.explained,
                "stability": float(stable.min()),
                "why": why,
            }
        )
    return entries


def alternatives(entries: Sequence[Entry]) -> list[str]:
    """The numbers of clusters after the first that survive resampling, and add something to it.

    In many dimensions even an arbitrary cut survives resampling, but it explains next to nothing.
    """

    def is_plausible(each: Entry) -> bool:
        more = float(each["n_clusters"]) / float(entries[0]["n_clusters"])
        left, first_left = (1 - float(entry["explained"]) for entry in (each, entries[0]))
        matters = first_left - left >= tuning.LEAST_MORE_EXPLAINED
        matters |= int(each["groups"]) > int(entries[0]["groups"])
        adds = more < 1 or (matters and left < first_left * more**-tuning.LEAST_SLOPE)
        return adds and float(each["stability"]) >= tuning.LEAST_STABILITY

    return sorted((str(each["n_clusters"]) for each in entries[1:] if is_plausible(each)), key=int)
