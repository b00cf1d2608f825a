"""Settle the options that were left as "auto", from the sample alone, and say why."""

from dataclasses import replace

import numpy as np

from daskwfcm.fit.options import AUTO, Choices, Options
from daskwfcm.fit.setting import Setting
from daskwfcm.solver import tails, tuning
from daskwfcm.solver.collapse import safe_m
from daskwfcm.solver.pilots import Pilots
from daskwfcm.solver.restarts import SearchOptions
from daskwfcm.solver.shortlist import Entry, alternatives, shortlist


class Chooser:
    """Makes the choices of fits that share a sample, and differ in c, m and the weighting.

    The compression and an automatic weighting are the same for all of them, so that their indices
    can be compared. They are judged at the best of the fits' numbers of clusters.
    """

    def __init__(self, raw: Setting, options: list[Options], search: SearchOptions) -> None:
        self._raw, self._shared = raw, options[0]
        self._search = replace(search, init="k-means++")
        counts = [each.n_clusters for each in options if isinstance(each.n_clusters, int)]
        self._counts = sorted(set(counts)) or None
        self._pilots: dict[tuple[bool, str], Pilots] = {}
        self.setting, self._why_compress = self._compress()

    def choices(self, options: Options) -> Choices:
        reasons: dict[str, str] = {}
        entries: list[Entry] = []
        if self._why_compress:
            reasons["compress"] = self._why_compress
        weighting, n_clusters, m = options.weighting, options.n_clusters, options.m
        if weighting == AUTO:
            weighting, reasons["weighting"] = self._weighting(self.setting)
        if isinstance(n_clusters, str):
            entries, reasons["n_clusters"] = self._shortlist(weighting)
            n_clusters = int(entries[0]["n_clusters"])
        if isinstance(m, str):
            m, reasons["m"] = self._m(weighting)
        return Choices(n_clusters, m, weighting, self.setting.compression, reasons, entries)

    def _pilots_of(self, setting: Setting, weighting: str) -> Pilots:
        key = (setting is self._raw, weighting)
        if key not in self._pilots:
            problem = setting.problem(self._shared, 1, 1.0, weighting)
            self._pilots[key] = Pilots(problem, setting.sample, self._search)
        return self._pilots[key]

    def _compress(self) -> tuple[Setting, str]:
        """Compress what was named, or what has heavy tails that are not just far groups."""
        raw, asked = self._raw, self._shared.compress
        if not asked:
            return raw, ""
        names = raw.quantiles.variables
        few = raw.sample.thinned(tuning.OBJECTS_FOR_TAILS)
        kurtosis = tails.kurtosis(raw.quadrature, few)
        wanted = kurtosis > tuning.HEAVY_KURTOSIS
        if isinstance(asked, list):
            wanted = np.array([name in asked for name in names])
        compression = tails.compression_of(raw.quadrature, few, wanted, raw.quantiles.rounding)
        setting = raw.compressed(compression)
        if asked != AUTO:
            return setting, ""
        limit = f"a kurtosis above {tuning.HEAVY_KURTOSIS} (a normal distribution has 3)"
        if not compression.compressed.any():
            return raw, f"No variable has heavy tails, which would show as {limit}."
        heavy = np.flatnonzero(compression.compressed)
        values = ", ".join(f"{kurtosis[p]:.1f} for {names[p]}" for p in heavy)
        found = f"Heavy tails show as {limit}. It is {values}."
        weighting = self._shared.weighting
        weighting = self._weighting(setting)[0] if weighting == AUTO else weighting
        best = self._pilots_of(setting, weighting).recommended(self._counts)
        if self._counts is None or best.groups < self._counts[-1]:
            plain = self._pilots_of(raw, weighting).recommended(self._counts)
            if plain.groups == plain.n_clusters > best.groups:
                return raw, (
                    f"{found} But those tails are far groups: gaps part {plain.groups} as the data "
                    f"is, and only {best.groups} once it is compressed."
                )
        return setting, f"{found} A few extreme objects would otherwise make the clusters."

    def _weighting(self, setting: Setting) -> tuple[str, str]:
        """Keep location and shape in their natural proportion, unless that hides a shape.

        "joint" is not the default because it blows up any component that varies at all. Where it
        finds the same clusters, it has not done that.
        """
        shaped = self._pilots_of(setting, "variable").problem.variance[:, 1] > 0
        if not shaped.any() or self._counts == [1]:
            return "variable", "There is no difference in shape for clusters to explain."
        natural = self._pilots_of(setting, "variable")
        if not natural.problem.variance[:, 0].any():
            return "variable", "No mean varies, so there is only shape to weigh."
        apart = self._pilots_of(setting, "joint")
        joint, usual = apart.recommended(self._counts), natural.recommended(self._counts)
        before = natural.relevance(natural.at(joint.n_clusters))[:, 1]
        after = apart.relevance(joint)[:, 1]
        p = int(np.argmax(after - before))
        name = setting.quantiles.variables[p]
        if after[p] - before[p] <= tuning.HIDDEN_SHAPE:
            same = natural.agreement(joint)
            if (
                same >= tuning.NEARLY_ALL
                and after.max() > tuning.HIDDEN_SHAPE
                and usual.n_clusters == joint.n_clusters
            ):
                return "joint", (
                    f"Both weightings find the same clusters, for {same:.0%} of the objects. "
                    f"They explain up to {after.max():.0%} of a shape, so weighing location "
                    "and shape apart draws their borders more exactly."
                )
            return "variable", (
                "Location and shape keep their natural proportion. Weighing them apart would "
                f"explain at most {max(after[p] - before[p], 0):.0%} more of any variable's shape."
            )
        shown = (
            f"Weighing location and shape apart explains {after[p]:.0%} of the shape of {name}, "
            f"against {before[p]:.0%} in their natural proportion"
        )
        groups = usual.groups
        if groups > 1 and groups >= joint.groups:
            return "variable", (
                f"{shown}. But it finds no more than the {groups} groups that gaps already part."
            )
        return "joint", f"{shown}, where differences in location hide it."

    def _shortlist(self, weighting: str) -> tuple[list[Entry], str]:
        candidates = self._pilots_of(self.setting, weighting).scan(None)
        entries = shortlist(candidates, self.setting.sample, self._search)
        others = ", ".join(alternatives(entries))
        most, why = candidates[-1].n_clusters, entries[0]["why"]
        return entries, (
            f"Of 2 to {most} clusters, this leads the shortlist ({why})."
            + (f" Also plausible: {others}." if others else "")
        )

    def _m(self, weighting: str) -> tuple[float, str]:
        threshold = self._pilots_of(self.setting, weighting).threshold
        if np.isinf(threshold):
            why = "One direction dominates the data, so the clusters collapse at no m."
        else:
            why = f"Above m = {threshold:.3g}, all prototypes could collapse into one."
        m = safe_m(threshold)
        stays = "The paper's value is safe." if m == tuning.USUAL_M else "This stays well below."
        return m, f"{why} {stays}"
