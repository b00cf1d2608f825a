"""Which traits are worth a word about each cluster, and the short names that they give it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskwfcm.errors import InputError
from daskwfcm.fit.members import Members
from daskwfcm.method.readings import TRAITS
from daskwfcm.solver import tuning

_MOST_VARIABLES = 3  # One cluster's description names at most so many.
_SLIGHT = 0.1  # A shape that differs by less than this share is told only if nothing else is.
_TAIL_LEAD = 0.15  # A tail is told instead of the spread if its contrast is larger by this much.
_USUAL = 0.8  # A cluster with this share of the objects is the norm, and is not called high or low.
_LONGEST_NAME = 200
# These are the words for a low and for a high trait.
_WORDS = {
    "mean": ("low {}", "high {}"),
    "spread": ("steady {}", "varying {}"),
    "lower_tail": ("few dips in {}", "dips in {}"),
    "upper_tail": ("few peaks in {}", "peaks in {}"),
}
_EVERYDAY = {
    r"(air[ _]?)?temp(erature)?|tas|t2m": ("cold", "warm"),
    r"rain(fall)?|precip(itation)?|pr": ("dry", "wet"),
}


class Trait(NamedTuple):
    """``kind`` is one of ``TRAITS``, or "count" for lacking readings, or "middle" for the mean."""

    variable: int
    kind: str
    own: float
    overall: float

    @property
    def is_high(self) -> bool:
        return self.own > self.overall


def _trait(members: Members, cluster: int, p: int, kind: str) -> Trait:
    own, overall = members.figures["mean" if kind == "middle" else kind][[cluster, -1], p]
    return Trait(p, kind, float(own), float(overall))


def _of_variable(members: Members, cluster: int, p: int, strength: np.ndarray) -> Iterator[Trait]:
    """The location, and the one trait of shape that says most and does not repeat it."""
    mean, *shapes = (_trait(members, cluster, p, kind) for kind in TRAITS)
    if strength[0]:
        yield mean
    is_visible = [abs(t.own - t.overall) >= _SLIGHT * shapes[0].overall for t in shapes[1:]]
    scores = (strength[1:] - [0, _TAIL_LEAD, _TAIL_LEAD]) * [True, *is_visible]
    if scores.max() <= 0:
        return
    shape = shapes[int(scores.argmax())]
    if strength[0] and members.figures["p5"][-1, p] >= 0 and min(mean.overall, shape.overall) > 0:
        # Readings that are all larger by some factor also vary more by it.
        growth = [np.log(max(t.own / t.overall, 1e-3)) for t in (mean, shape)]
        if growth[0] and 0.4 < growth[1] / growth[0] < 2.5:
            return
    yield shape


def _extremes(parts: list[int], gaps: np.ndarray) -> list[int]:
    """The part of a cycle whose mean differs most, and the one that lies most the other way.

    Parts share their units, so these two say more of a pattern than any two neighbours would.
    """
    first = max(parts, key=lambda p: abs(gaps[p]))
    return [first, min(parts, key=lambda p: gaps[p] * gaps[first])]


def traits_of_cluster(members: Members, cluster: int) -> list[Trait]:
    """What sets a cluster apart, the most telling first."""
    figures = members.figures
    contrasts = np.stack([figures[f"{kind}_contrast"][cluster] for kind in TRAITS], axis=1)
    gaps = np.stack([figures[kind][cluster] - figures[kind][-1] for kind in TRAITS], axis=1)
    explained = np.stack([figures[f"{kind}_explained"][-1] for kind in TRAITS], axis=1)
    # In skewed data a cluster may exceed most objects and yet lie below their mean.
    is_notable = (np.abs(contrasts) >= tuning.NOTABLE_CONTRAST) & (contrasts * gaps > 0)
    strengths = np.abs(contrasts) * is_notable
    ranks = ((strengths + explained / 4) * is_notable).max(axis=1)
    for cycle in members.cycles:
        if parts := [p for p in cycle if is_notable[p, 0]]:
            ranks[_extremes(parts, gaps[:, 0])] = ranks[parts].max() + np.array([2e-9, 1e-9])
    order = [p for p in np.argsort(-ranks, kind="stable").tolist() if ranks[p]]
    found = [
        t
        for p in order[: 4 * _MOST_VARIABLES]
        for t in _of_variable(members, cluster, p, strengths[p])
    ]
    found = [
        t for t in found if t.kind == "mean" or abs(t.own - t.overall) >= _SLIGHT * t.overall
    ] or found
    told = list(dict.fromkeys(trait.variable for trait in found))[:_MOST_VARIABLES]
    found = [trait for trait in found if trait.variable in told]
    if (lacking := np.flatnonzero(figures["lacks_readings"][cluster])).size:
        return [_trait(members, cluster, int(lacking[0]), "count"), *found]
    p = int(explained[:, 0].argmax())
    means = figures["mean"][:-1, p]
    is_inside = (means < means[cluster]).any() and (means > means[cluster]).any()
    if not found and is_inside and explained[p, 0] >= tuning.UNEXPLAINED:
        return [_trait(members, cluster, p, "middle")]
    return found


def _words(trait: Trait, variable: str) -> str:
    if trait.kind in ("count", "middle"):
        return "few readings" if trait.kind == "count" else f"middling {variable}"
    for pattern, words in _EVERYDAY.items():
        if trait.kind == "mean" and re.fullmatch(pattern, variable, re.IGNORECASE):
            return words[trait.is_high]
    return _WORDS[trait.kind][trait.is_high].format(variable)


def computed_names(members: Members, variables: Sequence[object]) -> tuple[str, ...]:
    """A short, distinct name for each cluster, such as "warm, high O3"."""
    clusters = range(len(members.objects))
    if len(clusters) == 1:
        return ("all",)
    names = [_name(traits_of_cluster(members, i), members.shares[i], variables) for i in clusters]
    words = [frozenset(name.split(", ")) for name in names]  # Their order tells nothing apart.
    for shared in [each for each, uses in Counter(words).items() if uses > 1]:
        alike = [i for i in clusters if words[i] == shared]
        name = names[alike[0]]
        for i, figure in zip(alike, _figures_apart(members, alike, variables, name), strict=True):
            names[i] = f"{name} ({figure})"
    return tuple(names)


def _name(traits: list[Trait], share: float, variables: Sequence[object]) -> str:
    """The first trait of each variable comes before the second of any."""
    if traits and share >= _USUAL:
        return f"usual {variables[traits[0].variable]}"
    seen = [trait.variable for trait in traits]
    order = sorted(range(len(traits)), key=lambda at: seen.index(seen[at]) < at)
    words = dict.fromkeys(_words(traits[at], str(variables[seen[at]])) for at in order)
    return ", ".join(list(words)[:2]) or "ordinary"


def _figures_apart(
    members: Members, alike: list[int], variables: Sequence[object], name: str
) -> list[str]:
    """The mean that best tells apart some clusters of one name, or else their numbers."""
    means, std = members.figures["mean"][alike], members.figures["std"][-1]
    gaps = np.diff(np.sort(means, axis=0), axis=0).min(axis=0) / np.where(std > 0, std, np.inf)
    p = int(np.nan_to_num(gaps * members.figures["mean_explained"][-1]).argmax())
    is_named = len(variables) == 1 or name.partition(" ")[2] == str(variables[p])
    what = "mean" if is_named else variables[p]
    for digits in range(2, 6) if gaps[p] > 0.01 else ():
        texts = [f"{what} {float(f'{mean:.{digits}g}'):,g}" for mean in means[:, p]]
        if len(set(texts)) == len(texts):
            return texts
    return [str(i) for i in alike]


def checked_names(given: object, count: int) -> tuple[str, ...]:
    names = (
        list(given)
        if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
        else []
    )
    is_text = all(
        isinstance(name, str) and 0 < len(name.strip()) <= _LONGEST_NAME for name in names
    )
    if len(names) != count or not is_text or len(set(names)) < count:
        raise InputError(
            f"The {count} clusters need {count} different names, in their order, each a text of 1 "
            f"to {_LONGEST_NAME} characters; got {given!r}."
        )
    return tuple(map(str, names))
