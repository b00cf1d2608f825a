"""A fitted model as HTML, for notebooks and for the top of the report."""

import math
from html import escape

import numpy as np

from daskwfcm.display import words
from daskwfcm.display.style import cluster_color, cluster_title, number, variable_labels
from daskwfcm.errors import counted
from daskwfcm.fit.model import FittedModel
from daskwfcm.method.distances import COMPONENTS
from daskwfcm.solver.shortlist import alternatives

_MOST_VARIABLES, _MOST_CLUSTERS = 40, 16
_CELL = "padding:4px 10px;text-align:left;vertical-align:top;border-top:1px solid #8884"
_FAINT = "opacity:.7;font-size:85%;font-weight:normal"


def _mean_and_spread(mean: float, spread: float, scale: float) -> str:
    """Both to the same decimal, which resolves a hundredth of ``scale``."""
    decimals = 2 - math.floor(math.log10(scale)) if scale > 0 else 99
    if not -9 < decimals < 7:
        return f"{mean:.6g} ± {spread:.3g}"
    return f"{mean:z,.{max(decimals, 0)}f} ± {spread:,.{max(decimals, 0)}f}"


def _strip(marks: np.ndarray, low: float, high: float, color: str) -> str:
    """A box plot of the quantiles at 5, 25, 75 and 95%, on a scale from ``low`` to ``high``."""
    at = 98 * (marks - low) / (high - low) if high > low else np.full(4, 49.0)
    bars = "".join(
        f'<div style="position:absolute;left:{a:.1f}%;width:{b - a + 2:.1f}%;top:{top}px;'
        f'height:{8 - 2 * top}px;background:{color}"></div>'
        for a, b, top in ((at[0], at[3], 3), (at[1], at[2], 0))
    )
    frame = "position:relative;height:8px;min-width:80px;margin:3px 0;background:#8883"
    return f'<div style="{frame}">{bars}</div>'


def _share_cell(share: float) -> str:
    if np.isnan(share):
        return f'<td style="{_CELL}"></td>'
    bar = f'<div style="width:{share:.0%};height:8px;background:#777"></div>'
    frame = "width:56px;margin:3px 0;background:#8883"
    return f'<td style="{_CELL}">{share:.0%}<div style="{frame}">{bar}</div></td>'


def _variable_rows(model: FittedModel, clusters: int) -> list[str]:
    prototypes, weights, figures = model.prototypes, model.weights.values, model.members.figures
    means, spreads = figures["mean"], figures["std"]
    rows = []
    labels, relevance = variable_labels(prototypes), model.relevance.values
    for p in np.argsort(-relevance.max(axis=1), kind="stable")[:_MOST_VARIABLES]:
        marks = np.stack([figures[f"p{level}"][:clusters, p] for level in (5, 25, 75, 95)], axis=1)
        low, high = np.fmin.reduce(marks, axis=None), np.fmax.reduce(marks, axis=None)
        cells = [f'<th style="{_CELL}">{escape(labels[p])}</th>']
        cells += [_share_cell(share) for share in relevance[p]]
        for i in range(clusters):
            if np.isnan(means[i, p]):
                cells.append(f'<td style="{_CELL}">no readings</td>')
                continue
            pair = " · ".join(number(w, 2) if w else "–" for w in weights[i, p])
            cells.append(
                f'<td style="{_CELL};white-space:nowrap">'
                f"{_mean_and_spread(means[i, p], spreads[i, p], high - low)}"
                f"{_strip(marks[i], low, high, cluster_color(i))}"
                f'<div style="{_FAINT}">{pair}</div></td>'
            )
        rows.append("".join(cells))
    return rows


def _header(model: FittedModel, clusters: int) -> str:
    cells = [f'<th style="{_CELL}"></th>']
    cells += [
        f'<th style="{_CELL}">relevance<div style="{_FAINT}">{name}</div></th>'
        for name in COMPONENTS
    ]
    for i in range(clusters):
        cells.append(
            f'<th style="{_CELL};border-bottom:3px solid {cluster_color(i)}">'
            f"{escape(cluster_title(i, model.names[i]))}"
            f'<div style="{_FAINT}">{words.size_text(model, i)}</div></th>'
        )
    return "".join(cells)


def _findings(model: FittedModel, clusters: int) -> str:
    text = '<p style="max-width:60em;margin:6px 0">{}</p>'.format
    chip = "display:inline-block;width:11px;height:11px;margin-right:6px"
    told = [*words.trust_lines(model), words.relevance_line(model), *words.caution_lines(model)]
    lines = [escape(line) for line in told if line]
    for i, line in enumerate(words.cluster_sentences(model)[:clusters]):
        lines.append(f'<span style="{chip};background:{cluster_color(i)}"></span>{escape(line)}')
    return "".join(map(text, lines))


def model_html(model: FittedModel) -> str:
    """A fragment of HTML, with no script and no style sheet."""
    clusters, variables, _ = model.prototypes.shape
    shown = min(clusters, _MOST_CLUSTERS)
    facts = [
        f"{model.n_objects:,} objects in {counted(clusters, 'cluster')}",
        f"m = {model.m:g}",
        f"weighting “{model.weighting}”",
        f"objective {number(model.objective, 6)}",
        "converged" if model.converged else "NOT converged",
    ]
    if model.noise_distance is not None:
        facts.insert(3, f"noise distance {number(model.noise_distance)}")
    notes = [
        "Relevance is the share of the dispersion that the clusters explain. Under each cluster: "
        "its readings' mean ± standard deviation; their middle 50% and 90%; the weights of "
        "location · shape, which are factors in the distance and do not rank variables.",
        words.counting_note(model),
        words.compression_note(model),
    ]
    if counts := ", ".join(alternatives(model.shortlist)):
        notes.append(f"Other plausible numbers of clusters: {counts}.")
    if not model.weights.values.all():
        notes.append("A dash marks what was left out as constant.")
    if shown < clusters or variables > _MOST_VARIABLES:
        notes.append(
            f"Shown are {shown} of {clusters} clusters and {min(variables, _MOST_VARIABLES)} of "
            f"{variables} variables; daskwfcm.profile(model, q) has them all."
        )
    rows = "".join(f"<tr>{row}</tr>" for row in _variable_rows(model, shown))
    # The two classes keep Jupyter's MathJax from reading names like $x$ as mathematics.
    return (
        '<div class="daskwfcm-model tex2jax_ignore mathjax_ignore">'
        f"<p><strong>WassersteinFCM</strong>: {escape(' · '.join(facts))}</p>"
        f"{_findings(model, shown)}"
        '<div style="overflow-x:auto"><table style="border-collapse:collapse;table-layout:auto">'
        f"<thead><tr>{_header(model, shown)}</tr></thead><tbody>{rows}</tbody></table></div>"
        f'<p style="{_FAINT}">{escape(" ".join(filter(None, notes)))}</p></div>'
    )
