"""From the evidence in each window to episodes: spells in which one thing is wrong with a sensor.

Each decision rests on the windows up to the one in which it is taken. So later windows can make
an episode longer, but cannot withdraw it, or change its start or its reason.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskwfcm.fleet import robust, tuning
from daskwfcm.fleet.judgement import Judgement, judge, stage_start
from daskwfcm.fleet.panel import Panel
from daskwfcm.fleet.series import Series
from daskwfcm.reductions.runs import run_starts

REASONS = (
    *("silent", "too few readings", "dead", "stuck"),
    *("too high", "too low", "noisier", "quieter"),
)
SILENT, FEW, DEAD, STUCK, HIGH, LOW, NOISIER, QUIETER = range(len(REASONS))
ALL_VARIABLES = -1
EPISODE = np.dtype(
    [
        ("sensor", "u8"),
        ("position", "i8"),  # of one of the sensor's objects
        ("start", "i8"),  # the slot of the first window
        ("end", "i8"),  # and of the last
        ("known", "i8"),  # the slot of the last window that added to what is known of it
        ("ongoing", "?"),
        ("reason", "i1"),
        ("variable", "i4"),
        ("observed", "f8"),
        ("expected", "f8"),
        ("evidence", "f8"),
        ("windows", "i8"),
    ]
)
_SURELY_NOT = -1e3  # the evidence of a window that ends an episode at once
_POSSIBLY = 1e-3  # that of one which may turn out to have begun an episode


@dataclass(frozen=True)
class Episodes:
    """The worst episodes of some sensors, and counts of all."""

    rows: np.ndarray
    sensors: int
    troubled: int  # the sensors that have any episode
    counts: np.ndarray  # (reasons, 2) the episodes that are over, and those that are ongoing

    @classmethod
    def of(cls, rows: np.ndarray, sensors: int, most: int | None) -> "Episodes":
        counts = np.bincount(2 * rows["reason"] + rows["ongoing"], minlength=2 * len(REASONS))
        troubled = len(np.unique(rows["sensor"]))
        return cls(worst(rows, most), sensors, troubled, counts.reshape(-1, 2))


def worst(rows: np.ndarray, most: int | None) -> np.ndarray:
    return rows[np.lexsort((rows["variable"], rows["sensor"], -rows["start"], -rows["evidence"]))][
        :most
    ]


class _Spell(NamedTuple):
    """Rows of one sensor's history. Spells sort by when they were raised, the strongest first."""

    raised: int  # where the evidence first sufficed
    weakness: float  # minus the evidence there
    reason: int
    variable: int
    start: int
    end: int
    closed: int  # where it was seen to be over; the length of the history if it has not been
    evidence: float
    ongoing: bool


def _sums(evidence: np.ndarray) -> np.ndarray:
    """Page's cumulative sums along the last axis: those of the best run that ends in each row."""
    sums = evidence.cumsum(axis=-1, dtype=np.float64)
    return sums - np.minimum.accumulate(sums, axis=-1).clip(None, 0)


def _next_spell(
    evidence: np.ndarray, reason: int, variable: int, first: int, known: int, needed: float
) -> _Spell | None:
    """The first spell from row ``first`` on. It counts as raised no earlier than ``known``."""
    sums = _sums(evidence[reason, variable, first:])
    if not (sums >= needed).any():
        return None
    raised = int((sums >= needed).argmax())
    start = int(np.flatnonzero(sums[:raised] <= 0).max(initial=-1)) + 1
    if reason >= HIGH:
        faint = tuning.FAINT * evidence[reason, variable, first + start : first + raised + 1].max()
        start += int((sums[start:] >= faint).argmax())
    onwards = evidence[reason, variable, first + raised :].cumsum(dtype=np.float64)
    lost = np.maximum.accumulate(onwards) - onwards
    closed = int(np.r_[lost > tuning.LOST_EVIDENCE, True].argmax())
    end = int(onwards[:closed].argmax())
    ongoing = closed == len(lost) and lost[-1] < tuning.LOST_EVIDENCE / 3
    rows = (first + start, first + raised + end, first + raised + closed)
    total = sums[raised] + onwards[end] - onwards[0]
    return _Spell(
        max(first + raised, known), -sums[raised], reason, variable, *rows, total, ongoing
    )


def _tells_of(told: _Spell, new: _Spell) -> bool:
    """Whether an episode that was raised already stands for a new spell too."""
    if told.closed <= new.raised and told.end < new.start:
        return False
    together = abs(told.start - new.start) <= tuning.TOGETHER
    if new.reason >= HIGH:
        return told.reason >= DEAD and (together or told.variable == new.variable)
    return together and told.reason == new.reason


def _spells(evidence: np.ndarray, channels: np.ndarray, needed: float) -> list[_Spell]:
    """A sensor's episodes from evidence (reasons, P, L), with one for what begins together."""
    firsts = (_next_spell(evidence, r, p, 0, 0, needed) for r, p in np.argwhere(channels).tolist())
    waiting = sorted(filter(None, firsts))
    told: list[_Spell] = []
    while waiting:
        spell = heapq.heappop(waiting)
        cover = next((other for other in reversed(told) if _tells_of(other, spell)), None)
        if cover is None:
            told.append(spell)
            first, known = spell.end + 1, max(spell.closed, spell.raised)
        else:
            first, known = max(cover.end + 1, spell.start), max(cover.closed, spell.raised)
        if known < evidence.shape[-1] and (
            later := _next_spell(evidence, spell.reason, spell.variable, first, known, needed)
        ):
            heapq.heappush(waiting, later)
    return told


def _rarity(lengths: np.ndarray, others: np.ndarray, lent: float, windows: float) -> np.ndarray:
    """The log of how many windows pass between lapses of these lengths, given ``others``.

    A shorter lapse counts as a fraction of a longer one. ``lent`` ones of one window are added.
    """
    kinds, times = np.unique(np.r_[others, 1], return_counts=True)
    alike = np.minimum(kinds / lengths[..., None], 1) ** tuning.LAPSE_TAIL
    return np.log(windows / (alike @ (times - (kinds == 1) * (1 - lent))))


def _lapsed(series: Series, found: Judgement) -> dict[int, np.ndarray]:
    """(S, P, L) where a single variable is silent, and where it has too few readings."""
    sent = series.distinct > 0
    return {
        SILENT: series.real[:, None] & ~sent & np.logical_or.accumulate(sent, axis=-1),
        FEW: sent & (series.count < tuning.FEW * found.count),
    }


@dataclass(frozen=True)
class Search:
    """What the search for episodes needs to know beside the sensors themselves."""

    panel: Panel
    causal: bool
    needed: float  # evidence

    def _rare(
        self, lengths: np.ndarray, spans: np.ndarray, least: float
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The lapses whose rarity in ``spans`` windows may reach ``least``, with the others."""
        others = np.arange(len(lengths)) if self.causal else len(lengths) - 1
        most = spans * lengths**tuning.LAPSE_TAIL / (others + tuning.FEWEST_LAPSES)
        for k in np.flatnonzero(
            (np.log(most + 1) >= least) & (spans >= tuning.LEAST_PAST)
        ).tolist():
            yield k, lengths[:k] if self.causal else np.delete(lengths, k)

    def _lapses(self, lapsed: np.ndarray) -> np.ndarray:
        """(L,) the evidence in each window of one variable, which has or has not ``lapsed``."""
        starts, stops = np.flatnonzero(np.diff(np.r_[False, lapsed, False])).reshape(-1, 2).T
        spans = starts if self.causal else np.full_like(starts, len(lapsed))
        spans, evidence = spans.clip(None, tuning.LAPSE_WINDOWS), np.full(len(lapsed), _SURELY_NOT)
        for k, others in self._rare(stops - starts, spans, self.needed / tuning.LAPSE_WEIGHT):
            so_far = 1 + np.arange(stops[k] - starts[k])
            each = tuning.LAPSE_WEIGHT * _rarity(so_far, others, tuning.LENT_LAPSES, spans[k])
            evidence[starts[k] : stops[k]] = np.where(each >= self.needed, each, _POSSIBLY)
        return evidence

    def silences(self, traces: np.ndarray) -> np.ndarray:
        """The episodes in which a sensor sent nothing at all, from the ordered traces of some."""
        slots, due, found = self.panel.timeline.slots, self.panel.due, []
        bounds = np.r_[run_starts(traces["sensor"]), len(traces)]
        gappy = due[-1] - due[traces["window"][bounds[:-1]]] >= np.diff(bounds)
        for sensor in np.flatnonzero(gappy).tolist():
            own = traces[bounds[sensor] : bounds[sensor + 1]]
            windows, name = own["window"], (own["sensor"][0], own["position"][0])
            missed = np.diff(due[windows], append=due[-1] + 1) - 1
            rows = np.flatnonzero(missed)
            spans = rows + 1 if self.causal else np.full_like(rows, len(own))
            for k, others in self._rare(missed[rows], spans, self.needed / tuning.SILENCE_WEIGHT):
                row, length = rows[k], missed[rows[k]]
                lent = self.panel.lapses[windows[row] if self.causal else -1]
                each = tuning.SILENCE_WEIGHT * _rarity(np.array(length), others, lent, spans[k])
                if each >= self.needed:
                    ongoing = row == len(own) - 1
                    known = slots[-1 if ongoing else windows[row + 1]]
                    span = (slots[windows[row]] + 1, known - (not ongoing), known, ongoing)
                    count = robust.median(own["cells"]["count"][: row + 1].max(axis=1))[0]
                    what = (SILENT, ALL_VARIABLES, 0, count, each * length, length)
                    found.append((*name, *span, *what))
        return np.array(found, EPISODE)

    def _evidence(self, series: Series, found: Judgement) -> np.ndarray:
        """(S, reasons, P, L)."""
        evidence = np.full((len(series.real), len(REASONS), *series.level.shape[1:]), _SURELY_NOT)
        sent, flat = series.distinct > 0, found.flat > 0
        for reason, lapsed in _lapsed(series, found).items():
            for s, p in np.argwhere(lapsed.any(axis=-1)).tolist():
                evidence[s, reason, p, series.real[s]] = self._lapses(lapsed[s, p, series.real[s]])
        # A flat spell goes on through windows that are missing, or flat at the same value.
        same = (series.distinct == 1) & (series.level == robust.earlier(series.level))
        otherwise = np.where(~sent | same, 0, _SURELY_NOT)
        for reason, kind in ((DEAD, series.level == 0), (STUCK, series.level != 0)):
            evidence[:, reason] = np.where(flat, np.where(kind, found.flat, _SURELY_NOT), otherwise)
        evidence[:, HIGH:] = np.where(flat[:, None], _SURELY_NOT, found.shifted)
        return evidence

    def unsettled(self, series: Series, since: float) -> np.ndarray:
        """The sensors that may have a causal episode from the slot ``since`` on.

        This judges the last windows only. They clear a sensor if they raise nothing themselves,
        and if before ``since`` they undo whatever evidence the earlier ones may have left.
        """
        sensors = series.traces["sensor"][:, 0]
        old = series.real & (self.panel.timeline.slots[series.windows] < since)
        if not (first := stage_start(int(old.sum(axis=1).min()) - tuning.SETTLING)):
            return sensors
        found = judge(series, self.panel, True, first)
        evidence = self._evidence(series, found)[:, DEAD:, :, first:]
        undone = (evidence.cumsum(axis=-1) * old[:, None, None, first:]).min(axis=-1)
        left = undone >= -max(self.needed, tuning.LOST_EVIDENCE)
        left |= _sums(evidence).max(axis=-1) >= self.needed
        lapsed = np.logical_or(*_lapsed(series, found).values())[..., first:]
        return sensors[left.any(axis=(1, 2)) | lapsed.any(axis=(1, 2))]

    def episodes(self, series: Series) -> np.ndarray:
        """The episodes in what a batch of sensors has sent."""
        found, timeline = judge(series, self.panel, self.causal), self.panel.timeline
        evidence, lengths, rows = self._evidence(series, found), series.real.sum(axis=1), []
        channels = evidence.max(axis=-1) > 0
        channels[channels] = _sums(evidence[channels]).max(axis=-1) >= self.needed
        for s in np.flatnonzero(channels.any(axis=(1, 2))).tolist():
            windows, first = series.windows[s, : lengths[s]], series.traces[s, 0]
            sensor = first["sensor"], first["position"]
            for spell in _spells(evidence[s, ..., : lengths[s]], channels[s], self.needed):
                span = windows[[spell.start, spell.end, max(spell.end, spell.raised)]]
                ongoing = spell.ongoing and windows[-1] == len(timeline) - 1
                what = (ongoing, spell.reason, spell.variable, *_means(series, found, s, spell))
                sizes = spell.evidence, spell.end - spell.start + 1
                rows.append((*sensor, *timeline.slots[span], *what, *sizes))
        return np.array(rows, EPISODE)


def _means(series: Series, found: Judgement, sensor: int, spell: _Spell) -> np.ndarray:
    """What was observed and what was expected, on average over a spell.

    If its ordinary windows would make these contradict its reason, they are left out.
    """
    at = sensor, spell.variable, slice(spell.start, spell.end + 1)
    pair = np.array([series.count[at], found.count[at]], np.float64)
    if spell.reason >= DEAD:
        part = int(spell.reason >= NOISIER)
        pair = np.array([(series.level, series.spread)[part][at], found.expected[:, :, part][at]])
        pair[1, np.isnan(pair[0])] = np.nan
    excess = (pair[0] - pair[1]) * (1 if spell.reason in (HIGH, NOISIER) else -1)
    if spell.reason >= HIGH and np.nansum(excess) <= 0 and (excess > 0).any():
        pair = pair[:, excess > 0]
    with np.errstate(invalid="ignore"):
        return robust.mean(pair)[:, 0]
