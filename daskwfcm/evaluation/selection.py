"""Fit many candidates on shared reads, and shortlist numbers of clusters."""

import itertools
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.arguments import MAX_CANDIDATES, seed_of
from daskwfcm.data.dimensions import Data, SampleWeight
from daskwfcm.display.words import verdict_line
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.estimator import WassersteinFCM, estimator_of, fitted_model
from daskwfcm.evaluation.indices import validity_of_all
from daskwfcm.evaluation.keywords import SharedKeywords
from daskwfcm.fit.finishing import finish
from daskwfcm.fit.model import FittedModel, shortlist_table
from daskwfcm.fit.options import Options, read_quantiles
from daskwfcm.fit.stages import SolvedProblem, fit_all
from daskwfcm.literals import Auto, Weighting
from daskwfcm.solver.shortlist import Evidence, nominate, shortlist

RULE = (
    "For each weighting and m, the number of clusters that parts the most groups by gaps is "
    "recommended or, where there are no gaps, the one with the highest fuzzy silhouette. No rule "
    "is right on most real data, so look at each entry of the shortlist. Indices are not ranked "
    "across weightings, which measure with different distances, nor across m, which sets the "
    "fuzziness that they measure: the best model and the shortlist are those of the first "
    "weighting and m given."
)
_DIMS = ("weighting", "m", "n_clusters")


@dataclass(frozen=True, repr=False)
class Sweep:
    """The result of ``sweep``.

    Attributes
    ----------
    table : Dataset (weighting, m, n_clusters)
        The validity indices, ``objective``, ``converged``, the number of ``groups`` that gaps
        part, and ``recommended``.
    models : dict
        The fitted models, by (n_clusters, m, weighting).
    best : WassersteinFCM
    rule : str
        How ``recommended`` and ``best`` were chosen.
    shortlist : DataFrame
        The plausible numbers of clusters, starting with that of ``best``, with their evidence.
    verdict : str
        The ``verdict_`` of ``best``.
    """

    table: xr.Dataset
    models: dict[tuple[int, float | str, str], WassersteinFCM]
    best: WassersteinFCM
    rule: str = RULE
    shortlist: pd.DataFrame | None = None  # None in a pickle of format 1

    @property
    def verdict(self) -> str | None:
        return self.best.verdict_

    def to_dataframe(self) -> pd.DataFrame:
        """Give the table of indices with a row for each candidate.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> len(dw.sweep(q, [2, 3], random_state=0).to_dataframe())
        2
        """
        return self.table.to_dataframe(_DIMS)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.to_dataframe(), *([] if self.shortlist is None else [self.shortlist])]

    def _sentences(self) -> list[str]:
        return list(filter(None, [verdict_line(fitted_model(self.best)), self.rule]))

    def __repr__(self) -> str:
        tables = [table.to_string(float_format="{:.4g}".format) for table in self._tables()]
        return "\n\n".join(["\n\nShortlist:\n".join(tables), *self._sentences()])

    def _repr_html_(self) -> str:
        tables = [table.to_html(float_format="{:.4g}".format) for table in self._tables()]
        sentences = "".join(f"<p>{escape(text)}</p>" for text in self._sentences())
        return "<p>Shortlist:</p>".join(tables) + sentences


def _candidates(name: str, given: Any) -> list[Any]:
    several = [given] if isinstance(given, str | numbers.Number) else given
    values = list(dict.fromkeys(itertools.islice(several, MAX_CANDIDATES + 1)))
    if not values:
        raise InputError(f"{name} is empty. Give at least one value to try.")
    if (len(values) > 1 and name == "m" and "auto" in values) or (
        name == "n_clusters" and "auto" in values
    ):
        raise InputError(
            f"A sweep cannot have 'auto' among its values of {name}. Give numbers, or let "
            "daskwfcm.cluster choose."
        )
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _evidence(solved: SolvedProblem, model: FittedModel, indices: dict[str, float]) -> Evidence:
    silhouette, explained = np.nan_to_num([indices["fuzzy_silhouette"], indices["qpi"]]).tolist()
    solution, groups = solved.descent.solution, model.groups or 1
    return Evidence(solved.problem, solution, groups, silhouette, explained, model.n_objects)


def sweep(
    q: Data,
    n_clusters: int | Iterable[int] = range(2, 9),
    *,
    m: float | Auto | Iterable[float] = 1.5,
    weighting: Weighting | Auto | Iterable[Weighting | Auto] = "joint",
    sample_weight: SampleWeight = None,
    **options: Unpack[SharedKeywords],
) -> Sweep:
    """Fit and judge every combination of ``n_clusters``, ``m`` and ``weighting``.

    All candidates share each read of the data.

    Parameters
    ----------
    q : quantile data
    n_clusters : int or list of int
    m : float, "auto" or list of float
    weighting : str or list of str
    sample_weight : array or str, optional
        A weight for each object, or the name of a coordinate.
    **options
        Other options of ``WassersteinFCM``, except a checkpoint and a given start.

    Returns
    -------
    Sweep
        It has the ``table`` of indices, all the ``models``, the ``best`` and a ``shortlist``.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> dw.sweep(q, range(2, 6), random_state=0).best.n_clusters
    3
    """
    if options.get("checkpoint") is not None or not isinstance(options.get("init", ""), str):
        raise InputError(
            "A sweep takes no checkpoint, and no prototypes or model as init: those belong to one "
            "fit. Leave them out, and refit the model that you choose with them."
        )
    axes = dict(zip(_DIMS, map(_candidates, _DIMS, (weighting, m, n_clusters)), strict=True))
    if math.prod(map(len, axes.values())) > MAX_CANDIDATES:
        raise InputError(
            f"The sweep has more candidates than the limit of {MAX_CANDIDATES:,}. Try fewer values."
        )
    options["random_state"] = seed = seed_of(options.get("random_state"))
    candidates = {
        (c, fuzziness, name): WassersteinFCM(c, m=fuzziness, weighting=name, **options).get_params()
        for name, fuzziness, c in itertools.product(*axes.values())
    }
    quantiles = read_quantiles(q, next(iter(candidates.values())))
    checked = [Options.checked(parameters, quantiles) for parameters in candidates.values()]
    shape, counts = tuple(map(len, axes.values())), axes["n_clusters"]
    with Progress(options.get("progress")) as progress:
        solved = fit_all(
            quantiles, quantiles.sample_weights(sample_weight), checked, seed, progress
        )
        fits = [
            finish(each, parameters, "n_clusters={}, m={}, weighting={!r}: ".format(*key))
            for each, (key, parameters) in zip(solved, candidates.items(), strict=True)
        ]
        indices = validity_of_all(fits, q, sample_weight, progress)
        evidence = list(map(_evidence, solved, fits, indices))
        series = [evidence[at : at + len(counts)] for at in range(0, len(fits), len(counts))]
        progress.stage("Resampling", 0, unit="refit")
        search = checked[0].search("k-means++", seed, progress.advance)
        entries = shortlist(series[0], solved[0].setting.sample, search)
    rows = pd.DataFrame(indices)
    for name in ("objective", "converged", "groups"):
        rows[name] = [getattr(model, name) for model in fits]
    winners = [nominate(each)[0][0].n_clusters for each in series]
    rows["recommended"] = [c == winner for winner in winners for c in counts]
    table = xr.Dataset({k: (_DIMS, v.to_numpy().reshape(shape)) for k, v in rows.items()}, axes)
    models = dict(zip(candidates, map(estimator_of, fits), strict=True))
    best = list(models.values())[counts.index(winners[0])]
    return Sweep(table, models, best, shortlist=shortlist_table(entries))
