"""What a model found, in sentences whose numbers are those of the clusters' members."""

import numpy as np

from daskwfcm.data.relation import relations_of
from daskwfcm.display.style import number, unit_texts
from daskwfcm.errors import counted
from daskwfcm.fit.diagnostics import SAMPLING_NOISE
from daskwfcm.fit.model import GROUPED, UNDECIDED, UNGROUPED, FittedModel
from daskwfcm.fit.traits import Trait, traits_of_cluster
from daskwfcm.method.readings import TAIL, TRAITS
from daskwfcm.solver import tuning
from daskwfcm.solver.shortlist import alternatives

_MOST_NAMED = 3  # The sentence on what differs most names so many variables.
_NOUNS = dict(zip(TRAITS, ("mean", "standard deviation", "lower tail", "upper tail"), strict=True))


def verdict_line(model: FittedModel) -> str:
    """Whether the clusters are groups. Empty if there is one, or if the model does not know."""
    c, groups = model.n_clusters, model.groups
    if model.verdict is None:
        return ""
    if model.verdict == UNDECIDED:
        return (
            f"Undecided: {model.n_objects:,} objects are too few to show whether gaps part "
            f"{c} clusters."
        )
    if model.verdict == UNGROUPED:
        return (
            f"No gap shows between these {c} clusters. They are a segmentation of objects that "
            "shade into each other, and not distinct groups, so the verdict is ungrouped."
        )
    if groups == c:
        parted = "A gap parts the 2" if c == 2 else f"Gaps part all {c}"
        return f"{parted} clusters: they are distinct groups."
    return (
        f"Gaps part the {c} clusters into {groups} groups. Within a group, clusters shade into "
        "each other, or are too small to show a gap."
    )


def segmentation_note(model: FittedModel) -> str:
    """The verdict in a few words, for a figure. Empty unless it is "ungrouped"."""
    if model.verdict != UNGROUPED:
        return ""
    return "The verdict is ungrouped: the clusters are a segmentation."


def chance_line(model: FittedModel) -> str:
    """Whether chance alone could make the objects differ so. Empty if not, or if unknown."""
    chance = model.members.chance
    if chance is None or model.n_clusters == 1:
        return ""
    if model.members.is_chance:
        return SAMPLING_NOISE
    if model.verdict == GROUPED:
        return ""
    return (
        f"The objects vary at most {chance[0]:.1f} times as much as independent samples would. "
        "Readings that resemble the one before can vary that much by chance, so check the clusters "
        "on another period."
    )


def relevance_line(model: FittedModel) -> str:
    """What tells the clusters apart, and what does not."""
    if model.n_clusters == 1:
        return "One cluster explains nothing."
    if model.members.source == "prototypes":
        return ""
    figures, names = model.members.figures, [str(name) for name in model.variables]
    shares = np.stack([figures[f"{trait}_explained"][-1] for trait in TRAITS], axis=1)
    order = np.argsort(-shares.max(axis=1), kind="stable")[:_MOST_NAMED].tolist()
    # Spread and tails often only follow the mean, so they must lead it clearly to be named.
    best = [(p, int((shares[p] * [1, 0.8, 0.7, 0.7]).argmax())) for p in order]
    best = sorted(
        (at for at in best if shares[at] >= tuning.UNEXPLAINED), key=lambda at: -shares[at]
    )
    least = f"{tuning.UNEXPLAINED:.0%}"
    if not best:
        return f"The clusters account for less than {least} of the variation in every variable."
    (first, share), *rest = (
        (f"the {_NOUNS[TRAITS[k]]} of {names[p]}", shares[p, k]) for p, k in best
    )
    line = f"The clusters differ most in {first}, and account for {share:.0%} of its variation "
    line += "between objects."
    if rest:
        line += f" Next: {_joined([f'{what} ({share:.0%})' for what, share in rest])}."
    idle = [name for name, row in zip(names, shares, strict=True) if row.max() < tuning.UNEXPLAINED]
    if len(idle) > 2 * _MOST_NAMED:
        idle = [f"each of {len(idle)} other variables"]
    if idle:
        line += f" They account for under {least} of the variation in {_joined(idle)}."
    return line


def size_line(model: FittedModel) -> str:
    """Says so if each prototype is much like the others times a factor. Otherwise it is empty."""
    figures = model.members.figures
    explained = np.maximum(figures["mean_explained"][-1], figures["spread_explained"][-1])
    telling = explained >= tuning.UNEXPLAINED
    is_amount = (figures["p5"][-1] >= 0) & (figures["mean"][-1] > 0)
    if not telling.any() or not is_amount[telling].all() or any(relations_of(model.prototypes)):
        return ""
    points = model.quadrature.embed(model.prototypes.values[:, telling])
    points = (points / figures["mean"][-1, telling, None]).reshape(len(points), -1)
    middle = model.shares @ points
    factors = points @ middle / max(middle @ middle, tuning.TINY)
    left, whole = (
        model.shares @ ((points - x) ** 2).sum(axis=1) for x in (np.outer(factors, middle), middle)
    )
    if (
        left > (1 - tuning.ONLY_SIZE) * whole
        or factors.max() < tuning.LEAST_SIZE_RATIO * factors.min()
    ):
        return ""
    return (
        "The clusters only order the objects by size: each is much like the others, scaled. "
        "To cluster by behaviour, use daskwfcm.relative(q), or --relative own or --relative peers."
    )


def following_line(model: FittedModel) -> str:
    if model.members.follows is None:
        return ""
    name, purity = model.members.follows
    return (
        f"The clusters follow {name}: {purity:.0%} of the objects share it with most of their "
        f"cluster. If {name} is not what you are after, compare each object with its peers "
        f"(--relative peers --by {name})."
    )


def caution_lines(model: FittedModel) -> list[str]:
    """What the clusters may only be a sign of."""
    return [line for line in (size_line(model), following_line(model)) if line]


def choice_lines(model: FittedModel) -> list[tuple[str, str]]:
    """Each choice that was made from the data, and its reason."""
    compressed = _joined([str(name) for name in model.compressed] or ["nothing"])
    values = {
        "n_clusters": f"{model.n_clusters} clusters",
        "weighting": f"weighting “{model.weighting}”",
        "m": f"m = {model.m:g}",
        "compress": f"compressed {compressed}",
    }
    reasons = ({"compress": "You asked for it."} if model.compressed else {}) | dict(model.reasons)
    return [(value, reasons[name]) for name, value in values.items() if name in reasons]


def compression_note(model: FittedModel) -> str:
    """For views of the prototypes. The members' numbers are never compressed."""
    if not model.compressed:
        return ""
    return (
        f"For {_joined([str(name) for name in model.compressed])}, prototypes and relevance "
        "are taken on a compressed scale, on which extreme objects count for less."
    )


def counting_note(model: FittedModel) -> str:
    """What the sizes and the other numbers are."""
    members = model.members
    if members.source == "prototypes":
        return (
            "This model was saved without its members' numbers, so sizes sum memberships and the "
            "other numbers describe prototypes. daskwfcm.findings(model, q) gives the members' own."
        )
    note = "Sizes count the objects with each label, and the other numbers describe their readings."
    if members.weighted:
        note += " Shares and those numbers are weighted by the sample weights."
    if members.source == "sample":
        note += " All are estimated from a sample; daskwfcm.findings(model, q) gives exact ones."
    return note


def size_text(model: FittedModel, cluster: int) -> str:
    members = model.members
    count, share = members.objects[cluster], members.shares[cluster]
    percent = "under 1%" if 0 < share < 0.005 else f"{share:.0%}"
    if members.source == "prototypes":
        return f"memberships add up to {count:,}, {percent}"
    about = "about " if members.source == "sample" else ""
    return f"{about}{counted(count, 'object')}, {percent}" + (
        " by weight" if members.weighted else ""
    )


def cluster_clauses(model: FittedModel, cluster: int) -> list[str]:
    """What sets a cluster apart, with a clause for each variable."""
    if model.n_clusters == 1 or not model.members.shares[cluster]:
        return ["all objects" if model.n_clusters == 1 else "no object has this label"]
    units, told = unit_texts(model.prototypes), dict[str, list[str]]()
    for trait in traits_of_cluster(model.members, cluster):
        subject = "its windows" if trait.kind == "count" else str(model.variables[trait.variable])
        told.setdefault(subject, []).append(_predicate(trait, units[trait.variable]))
    if not told and model.members.figures["lacks_readings"].any():
        return ["its windows have the usual number of readings"]
    return [f"{name} {' and '.join(parts)}" for name, parts in told.items()] or [
        "nothing sets it apart"
    ]


def cluster_lines(model: FittedModel) -> list[str]:
    return ["; ".join(cluster_clauses(model, i)) for i in range(model.n_clusters)]


def _predicate(trait: Trait, unit: str) -> str:
    figures = against(trait.own, trait.overall, "" if trait.kind == "count" else unit) + " overall"
    if trait.kind == "count":
        return (
            f"lack readings (they have {figures}), so their values may only show which are absent"
        )
    if trait.kind == "middle":
        own = f"{number(trait.own)} {unit}".rstrip()
        return (
            f"lies between the other clusters (mean {own} against {number(trait.overall)} overall)"
        )
    if trait.kind == "mean":
        return f"is {'higher' if trait.is_high else 'lower'} (mean {figures})"
    if trait.kind == "spread":
        more = "more" if trait.is_high else "less"
        return f"varies {more} within objects (standard deviation {figures})"
    level = TAIL if trait.kind == "lower_tail" else 1 - TAIL
    return (
        f"has a {'longer' if trait.is_high else 'shorter'} {_NOUNS[trait.kind]} (from the median "
        f"to the {level:.0%} quantile {figures})"
    )


def against(own: float, other: float, unit: str) -> str:
    """Two numbers, with enough digits to show their difference."""
    gap, size = abs(own - other), max(abs(own), abs(other))
    digits = 2 + int(np.clip(np.ceil(np.log10(size / gap)), 1, 10)) if gap > 0 else 3
    first, second = (number(0 if abs(x) < gap / 1e4 else x, digits) for x in (own, other))
    return f"{first} {unit}".rstrip() + f" against {second}"


def _joined(parts: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def count_line(model: FittedModel, what: str = "") -> str:
    """``what`` stands for the count of the objects."""
    members = model.members
    total = sum(members.objects) + members.noise if members.source == "all" else model.n_objects
    about = "about " if members.source == "sample" else ""
    noise = f", of which {about}{members.noise:,} are noise and in none" if members.noise else ""
    return f"{what or f'{total:,} objects'} in {counted(model.n_clusters, 'cluster')}{noise}."


def trust_lines(model: FittedModel) -> list[str]:
    """How far the clusters can be trusted. Gaps in sampling noise mean nothing."""
    verdict = "" if model.members.is_chance and model.verdict == GROUPED else verdict_line(model)
    lines = [verdict, chance_line(model)]
    return [line for line in (lines[::-1] if model.members.is_chance else lines) if line]


def alternatives_line(model: FittedModel) -> str:
    others = alternatives(model.shortlist)
    return f"Also plausible: {_joined(others, 'or')} clusters." if others else ""


def choices_line(model: FittedModel) -> str:
    chosen = "; ".join(value for value, _ in choice_lines(model))
    return f"Chosen: {chosen}. {alternatives_line(model)}".strip() if model.reasons else ""


def cluster_sentences(model: FittedModel) -> list[str]:
    return [
        f"Cluster {i} (“{name}”, {size_text(model, i)}): {line}."
        for i, (name, line) in enumerate(zip(model.names, cluster_lines(model), strict=True))
    ]


def answer_lines(model: FittedModel, what: str = "") -> list[str]:
    """What was found and how far to trust it, with one thought on each line."""
    lines = [*trust_lines(model), relevance_line(model), *caution_lines(model)]
    lines.insert(model.members.is_chance and model.n_clusters > 1, count_line(model, what))
    return [line for line in (*lines, *cluster_sentences(model), counting_note(model)) if line]


def findings_lines(model: FittedModel) -> list[str]:
    """All of the above but the reasons."""
    return [line for line in (*answer_lines(model), choices_line(model)) if line]
