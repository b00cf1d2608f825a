"""What a model found, in sentences that are computed from it."""

from collections.abc import Iterator

import numpy as np

from daskwfcm.display.style import number, unit_texts
from daskwfcm.errors import counted
from daskwfcm.fit.model import UNDECIDED, UNGROUPED, FittedModel
from daskwfcm.method.distances import COMPONENTS, component_squares
from daskwfcm.solver.shortlist import alternatives
from daskwfcm.solver.tuning import UNEXPLAINED

_MOST_TRAITS = 3  # variables in one cluster's line
_NOTABLE = 0.4  # a trait is worth a word from this many standard deviations of all objects
_MOST_NAMED = 3  # components in the sentence on relevance
_TAIL = 0.05  # the level at which tails are compared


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
            f"The verdict is ungrouped: no gap shows between these {c} clusters, so they are a "
            "segmentation, and not distinct groups."
        )
    if groups == c:
        return f"Gaps part all {c} clusters: they are distinct groups."
    return (
        f"Gaps part the {c} clusters into {groups} groups. Within a group, clusters shade into "
        "each other, or are too small to show a gap."
    )


def segmentation_note(model: FittedModel) -> str:
    """The verdict in a few words, for a figure. Empty unless it is "ungrouped"."""
    if model.verdict != UNGROUPED:
        return ""
    return "The verdict is ungrouped: the clusters are a segmentation."


def relevance_line(model: FittedModel) -> str:
    """What tells the clusters apart, and what does not."""
    relevance, names = model.relevance.values, [str(name) for name in model.variables]
    if np.isnan(relevance).any():
        return "This model was saved without its relevance. Fit it again to get that."
    if model.n_clusters == 1:
        return "One cluster explains nothing."
    order = np.argsort(-relevance, axis=None, kind="stable")[:_MOST_NAMED]
    best = [divmod(int(at), 2) for at in order if relevance.flat[at] >= UNEXPLAINED]
    if not best:
        return f"The clusters explain less than {UNEXPLAINED:.0%} of every variable."
    parts = [f"{relevance[p, k]:.0%} of the {COMPONENTS[k]} of {names[p]}" for p, k in best]
    line = f"The clusters explain {_joined(parts)}."
    varies = model.weights.values.max(axis=(0, 1)) > 0
    for k, component in enumerate(COMPONENTS):
        if varies[k] and relevance[:, k].max() < UNEXPLAINED:
            line += f" They explain at most {relevance[:, k].max():.0%} of any {component}."
    idle = [name for name, row in zip(names, relevance, strict=True) if row.max() < UNEXPLAINED]
    if len(idle) > 2 * _MOST_NAMED:
        idle = [f"{len(idle)} variables"]
    return line + (f" They explain under {UNEXPLAINED:.0%} of {_joined(idle)}." if idle else "")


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
    if not model.compressed:
        return ""
    return (
        f"For {_joined([str(name) for name in model.compressed])}, relevance and averages are "
        "taken on a compressed scale. The figures are in your units, but describe a typical "
        "object: extreme ones move them less than they move a plain average."
    )


def cluster_lines(model: FittedModel) -> list[str]:
    """For each cluster, how its prototype differs from that of all objects, largest first."""
    if model.n_clusters == 1:
        return ["all objects"]
    quadrature, centers = model.quadrature, model.centers
    shares = model.shares[:, None, None]
    middle = (shares * centers).sum(axis=0)
    overall = model.compression.undo(quadrature.restore(middle))
    squares = component_squares(centers - middle)
    between = (shares * squares).sum(axis=0)
    relevance = model.relevance.values
    if np.isnan(relevance).any():  # the weights are the next best guide
        weighted = (shares * model.metric * squares).sum(axis=0)
        relevance = weighted / (weighted.max() or 1)
    # All objects' dispersion is that between the clusters divided by the relevance.
    deviations = np.sqrt(relevance * squares / np.where(between > 0, between, np.inf))
    means = centers[:, int(relevance[:, 0].argmax()), -1]
    inside = (means > means.min()) & (means < means.max()) & (relevance[:, 0].max() >= UNEXPLAINED)
    lines = []
    for prototype, own, is_inside in zip(model.prototypes.values, deviations, inside, strict=True):
        pairs = np.stack([prototype, overall], axis=1)
        if own.max() < _NOTABLE and is_inside:
            lines.append(_middle_line(model, pairs, int(relevance[:, 0].argmax())))
        else:
            lines.append(_cluster_line(model, pairs, own))
    return lines


def _middle_line(model: FittedModel, pairs: np.ndarray, p: int) -> str:
    """A cluster that is set apart only by lying between others in variable ``p``."""
    return (
        f"near the average in everything; {model.variables[p]} lies between the other clusters "
        f"({_means(model, p, pairs[p])})"
    )


def _cluster_line(model: FittedModel, pairs: np.ndarray, deviations: np.ndarray) -> str:
    """``pairs`` (P, 2, Q) holds a prototype and that of all objects.

    ``deviations`` (P, 2) is the distance between the two, in standard deviations.
    """
    largest = deviations.max()
    if not largest:
        return "the same as all objects together"
    notable = deviations >= min(_NOTABLE, largest)
    clauses = []
    for p in np.argsort(-deviations.max(axis=1), kind="stable")[:_MOST_TRAITS].tolist():
        if notable[p].any():
            traits = _traits(model, p, pairs[p])
            told = [trait for trait, worth in zip(traits, notable[p], strict=True) if worth]
            clauses.append(f"{model.variables[p]} {' and '.join(told)}")
    return ("" if largest >= _NOTABLE else "near the average in everything; ") + "; ".join(clauses)


def _typical(model: FittedModel, p: int) -> str:
    return "typical " if model.compression.compressed[p] else ""


def _means(model: FittedModel, p: int, pair: np.ndarray) -> str:
    unit = unit_texts(model.prototypes)[p]
    return f"{_typical(model, p)}mean {_against(model.quadrature.mean_and_spread(pair)[0], unit)}"


def _traits(model: FittedModel, p: int, pair: np.ndarray) -> Iterator[str]:
    """How the first of two distributions of variable ``p`` differs: in location, then in shape."""
    unit = unit_texts(model.prototypes)[p]
    means, spreads = model.quadrature.mean_and_spread(pair)
    yield f"is {'higher' if means[0] > means[1] else 'lower'} ({_means(model, p, pair)})"
    shape = component_squares(model.quadrature.embed(pair[0] - pair[1]))[1]
    # The shape distance is the squared gap in spread, plus a term for all else.
    if (spreads[0] - spreads[1]) ** 2 >= shape / 2:
        more = "more" if spreads[0] > spreads[1] else "less"
        figures = f"{_typical(model, p)}standard deviation {_against(spreads, unit)}"
        yield f"varies {more} within objects ({figures})"
        return
    ends = np.array([np.interp([_TAIL, 1 - _TAIL], model.levels, row) for row in pair])
    reaches = np.abs(ends - means[:, None])
    side = int(np.abs(reaches[0] - reaches[1]).argmax())
    length = "longer" if reaches[0, side] > reaches[1, side] else "shorter"
    yield (
        f"has a {length} {('lower', 'upper')[side]} tail (from the mean to the "
        f"{(_TAIL, 1 - _TAIL)[side]:.0%} quantile {_against(reaches[:, side], unit)})"
    )


def _against(values: np.ndarray, unit: str) -> str:
    """Two numbers, with enough digits to show their difference."""
    gap = abs(values[0] - values[1])
    digits = 2 + int(np.clip(np.ceil(np.log10(np.abs(values).max() / gap)), 1, 10)) if gap else 3
    own, overall = (number(0 if abs(value) < gap / 1e3 else value, digits) for value in values)
    return f"{own} {unit}".rstrip() + f" against {overall} overall"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def findings_lines(model: FittedModel) -> list[str]:
    """All of the above but the reasons, with one thought on each line."""
    lines = [
        f"{model.n_objects:,} objects in {counted(model.n_clusters, 'cluster')}.",
        verdict_line(model),
        relevance_line(model),
    ]
    for i, (share, line) in enumerate(zip(model.shares, cluster_lines(model), strict=True)):
        lines.append(f"Cluster {i} ({share:.0%}): {line}.")
    chosen = "; ".join(value for value, _ in choice_lines(model))
    others = alternatives(model.shortlist)
    if model.reasons:
        also = f" Also plausible: {' or '.join(others)} clusters." if others else ""
        lines.append(f"Chosen: {chosen}.{also}")
    return [line for line in (*lines, compression_note(model)) if line]
