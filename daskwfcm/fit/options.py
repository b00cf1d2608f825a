"""The estimator's options, checked before any data is read."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Final, TypeAlias, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.data.arguments import MAX_CLUSTERS, MAX_REPEATS, number_within, whole_number
from daskwfcm.data.dimensions import VARIABLE, Data
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.errors import InputError, listing
from daskwfcm.fit.model import FittedModel
from daskwfcm.kernel.screening import screen
from daskwfcm.literals import Algorithm, Constraint, Missing, Seeding, Weighting
from daskwfcm.method.compression import Compression
from daskwfcm.solver.problem import Solution
from daskwfcm.solver.restarts import SearchOptions
from daskwfcm.solver.shortlist import Entry

Parameters: TypeAlias = Mapping[str, Any]  # the estimator's, as the user gave them
AUTO: Final = "auto"
_KNOWN = {
    "weighting": (*get_args(Weighting), AUTO),
    "constraint": get_args(Constraint),
    "algorithm": get_args(Algorithm),
    "missing": get_args(Missing),
}
_DIMENSIONS = ("object_dim", "variable_dim", "quantile_dim")
# These say how to read data, so a fitted model follows their current values.
READING_PARAMETERS = (*_DIMENSIONS, "missing", "progress")


def one_of(name: str, value: object) -> str:
    if not isinstance(value, str) or value not in _KNOWN[name]:
        raise InputError(f"{name}={value!r} is not known. Choose from {listing(_KNOWN[name])}.")
    return value


def read_quantiles(q: Data, parameters: Parameters) -> Quantiles:
    return Quantiles.of(q, *(parameters[name] for name in _DIMENSIONS))


@dataclass(frozen=True)
class GivenPrototypes:
    """An ``init`` of prototypes (c, P, Q), with the weights that go with them if they are known."""

    prototypes: np.ndarray
    weights: np.ndarray | None = None
    names: Mapping[int, str] = field(default_factory=dict)  # The user gave these.

    @classmethod
    def checked(
        cls, given: FittedModel | Data | ArrayLike, parameters: Parameters, data: Quantiles
    ) -> "GivenPrototypes":
        weights, names = None, {}
        if isinstance(given, FittedModel):
            names = given.given_names
            same_units = ("constraint", "standardize", "compress")
            if all(np.array_equal(given.parameters[k], parameters[k]) for k in same_units):
                weights = given.weights
            given = given.prototypes
        if isinstance(given, xr.DataArray | xr.Dataset):
            labelled = read_quantiles(given, {**parameters, "object_dim": None})
            given = labelled.matched(data.source, "the data to fit", "init").values
        shape = (len(data.variables), len(data.levels))
        try:
            values = np.array(given, np.float64)
            values = values[:, None] if values.ndim == 2 and shape[0] == 1 else values
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape[1:] != shape or screen(values).any():
            raise InputError(
                f"init must be a name, a fitted model, or prototypes of shape (n_clusters, "
                f"{shape[0]}, {shape[1]}) whose quantiles are finite and never decrease."
            )
        ordered = None if weights is None else weights.sel({VARIABLE: data.variables}).values
        return cls(values, ordered, names)


@dataclass(frozen=True)
class Options:
    """The options that decide the result of a fit, under the estimator's names."""

    n_clusters: int | str
    m: float | str
    weighting: str
    compress: bool | str | list[Hashable]  # False, "auto" or names
    constraint: str
    theta: float
    max_weight: float
    standardize: bool
    init: str | GivenPrototypes
    n_init: int
    max_iter: int
    tol: float
    algorithm: str
    missing: str
    noise: float | str | None

    def search(
        self, init: str | Solution, seed: int, after_round: Callable[[], None]
    ) -> SearchOptions:
        return SearchOptions(init, self.n_init, self.max_iter, self.tol, seed, after_round)

    @classmethod
    def checked(cls, given: Parameters, data: Quantiles) -> "Options":
        """A fitted estimator as ``init`` must have been replaced by its ``FittedModel``."""

        def number(name: str, low: float, high: float, wanted: str) -> float:
            return number_within(name, given[name], low, high, wanted)

        if not isinstance(given["standardize"], bool | np.bool_):
            raise InputError(f"standardize must be True or False; got {given['standardize']!r}.")
        noise = given["noise"]
        if noise is not None and not _is_auto(noise):
            noise = number("noise", 1e-100, 1e100, "None, 'auto' or a positive distance")
        init = _checked_init(given, data)
        return cls(
            n_clusters=_checked_count(given["n_clusters"], init),
            m=AUTO
            if _is_auto(given["m"])
            else number("m", 1, 100, "from 1 (hard clusters) to 100, or 'auto'"),
            weighting=one_of("weighting", given["weighting"]),
            compress=_checked_compress(given["compress"], data),
            constraint=one_of("constraint", given["constraint"]),
            theta=number("theta", 1 + 1e-9, 100, "above 1 and at most 100, such as 2"),
            max_weight=number("max_weight", 1, np.inf, "at least 1, or inf for no cap"),
            standardize=bool(given["standardize"]),
            init=init,
            n_init=whole_number("n_init", given["n_init"], most=MAX_REPEATS),
            max_iter=whole_number("max_iter", given["max_iter"]),
            tol=number("tol", 0, np.inf, "a share of the objective, 0 or more"),
            algorithm=one_of("algorithm", given["algorithm"]),
            missing=one_of("missing", given["missing"]),
            noise=noise,
        )


@dataclass(frozen=True)
class Choices:
    """The options that may be "auto", once they are settled."""

    n_clusters: int
    m: float
    weighting: str
    compression: Compression
    reasons: dict[str, str]  # for each option that was chosen from the data
    shortlist: list[Entry]  # empty unless the number of clusters was


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _checked_init(given: Parameters, data: Quantiles) -> str | GivenPrototypes:
    init = given["init"]
    if not isinstance(init, str):
        return GivenPrototypes.checked(init, given, data)
    if init not in get_args(Seeding):
        raise InputError(
            f"init={init!r} is not known. Give {listing(get_args(Seeding))}, prototypes, or a "
            "fitted model."
        )
    return init


def _checked_count(given: object, init: str | GivenPrototypes) -> int | str:
    if _is_auto(given):
        if isinstance(init, str):
            return AUTO
        given = len(init.prototypes)
    n_clusters = whole_number("n_clusters", given, most=MAX_CLUSTERS)
    if not isinstance(init, str) and len(init.prototypes) != n_clusters:
        raise InputError(
            f"init has {len(init.prototypes)} prototypes, but n_clusters is {n_clusters}. "
            "Make the two agree."
        )
    return n_clusters


def _checked_compress(given: object, data: Quantiles) -> bool | str | list[Hashable]:
    if _is_auto(given):
        return AUTO
    if given is None or isinstance(given, bool | np.bool_):
        return data.variables if given else False
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if several else [given]  # type: ignore[call-overload]
    unknown = [name for name in names if name not in data.variables]
    if unknown:
        raise InputError(
            f"compress names {listing(unknown)}, but the data's variables are "
            f"{listing(data.variables)}. Give some of those, 'auto' or False."
        )
    return [name for name in data.variables if name in names] or False
