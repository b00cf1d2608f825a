"""The fitted model as one immutable value, and its stored form."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.dimensions import CLUSTER, QUANTILE, VARIABLE
from daskwfcm.fit.members import STORED, Members
from daskwfcm.fit.traits import checked_names, computed_names
from daskwfcm.method.compression import Compression
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.solver.shortlist import Entry
from daskwfcm.solver.tuning import LEAST_FOR_VERDICT, TINY

ARRAYS = ("prototypes", "weights", "relevance", "scale", "cluster_sizes")
# The single numbers that users see of a fit: as attributes, in stores and in ``--json``.
FACTS = ("objective", "converged", "n_iter", "n_passes", "n_objects", "noise_distance")
# What was chosen, and whether gaps part the clusters. Users see these in the same places.
FINDINGS = ("m", "weighting", "compressed", "verdict")
GROUPED, UNGROUPED, UNDECIDED = "grouped", "ungrouped", "undecided"
_STORED_FACTS = (*FACTS, "m", "weighting", "weight_power", "groups")


@dataclass(frozen=True, eq=False)
class FittedModel:
    """All that a fit learned. Its arrays are read-only, and prototypes are in the user's units."""

    prototypes: xr.DataArray  # (cluster, variable, quantile)
    weights: xr.DataArray  # (cluster, variable, component)
    relevance: xr.DataArray  # (variable, component); NaN in a model of format 1
    scale: xr.DataArray  # (variable) what each is divided by
    cluster_sizes: xr.DataArray  # (cluster)
    m: float
    weighting: str
    compression: Compression
    weight_power: float  # distances use the weights to this power
    noise_distance: float | None
    groups: int | None  # of clusters, that gaps part; None in a model of format 1
    members: Members
    names: tuple[str, ...]
    # How it was fitted.
    parameters: Mapping[str, Any]  # the estimator's, with "prototypes" for an init that was given
    init_prototypes: np.ndarray | None
    objective: float
    history: np.ndarray
    converged: bool
    n_iter: int
    n_passes: int
    n_objects: int
    reasons: Mapping[str, str]  # for each option that was chosen from the data
    shortlist: tuple[Entry, ...]  # empty unless the number of clusters was
    cautions: tuple[str, ...]  # the warnings about the data and the clusters

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, xr.DataArray):
                value = value.copy(deep=False, data=_read_only(value.values))
            elif isinstance(value, np.ndarray):
                value = _read_only(value)
            elif isinstance(value, Compression):
                value = Compression(_read_only(value.median), _read_only(value.width))
            elif isinstance(value, Mapping):
                value = MappingProxyType(dict(value))
            object.__setattr__(self, field.name, value)
        object.__setattr__(self, "names", checked_names(self.names, self.n_clusters))

    @property
    def n_clusters(self) -> int:
        return len(self.prototypes)

    @property
    def variables(self) -> list[Hashable]:
        return list(self.prototypes[VARIABLE].values.tolist())

    @property
    def levels(self) -> np.ndarray:
        return self.prototypes[QUANTILE].values

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.levels)

    @property
    def metric(self) -> np.ndarray:
        """(c, P, 2) what multiplies each squared component distance."""
        return self.weights.values**self.weight_power / self.scale.values[:, None] ** 2

    @property
    def shared_metric(self) -> np.ndarray:
        """(P, 2) one metric for all objects: the clusters' own, averaged by their sizes."""
        return np.asarray(np.average(self.metric, axis=0, weights=self.shares + TINY))

    @property
    def centers(self) -> np.ndarray:
        """(c, P, Q + 1) the prototypes, compressed and embedded."""
        return self.quadrature.embed(self.compression.apply(self.prototypes.values))

    @property
    def shares(self) -> np.ndarray:
        """(c,) the clusters' sizes, as shares of all that is not noise."""
        sizes = self.cluster_sizes.values
        return sizes / (sizes.sum() or 1)

    @property
    def counted(self) -> np.ndarray:
        """(P, 2) whether each component counts. A constant one does not."""
        return np.asarray(self.weights.values.max(axis=0) > 0)

    @property
    def given_names(self) -> dict[int, str]:
        """The names that the user chose, by cluster."""
        computed = computed_names(self.members, self.variables)
        return {i: name for i, name in enumerate(self.names) if name != computed[i]}

    def names_of(self, labels: np.ndarray) -> np.ndarray:
        """The name for each label, and an empty text for −1."""
        return np.asarray(np.array([*self.names, ""])[labels])

    @property
    def compressed(self) -> list[Hashable]:
        return [self.variables[p] for p in np.flatnonzero(self.compression.compressed)]

    @property
    def verdict(self) -> str | None:
        if self.groups is None or self.n_clusters == 1:
            return None
        if self.groups > 1:
            return GROUPED
        return UNGROUPED if self.n_objects >= LEAST_FOR_VERDICT * self.n_clusters else UNDECIDED

    @property
    def progress(self) -> bool | None:
        return self.parameters["progress"]

    def to_dataset(self) -> xr.Dataset:
        """The model as docs/formats.md describes it."""
        stored = xr.Dataset({name: getattr(self, name) for name in ARRAYS})
        stored["history"] = ("iteration", self.history)
        if self.init_prototypes is not None:
            stored["init_prototypes"] = self.prototypes.copy(data=self.init_prototypes)
        if self.compressed:
            stored["compression_median"] = (VARIABLE, self.compression.median)
            stored["compression_width"] = (VARIABLE, self.compression.width)
        parameters: dict[str, Any] = {**self.parameters, "checkpoint": None, "progress": None}
        if not isinstance(parameters["random_state"], numbers.Integral):
            parameters["random_state"] = None
        if np.isinf(parameters["max_weight"]):  # JSON has no infinity
            parameters["max_weight"] = None
        if not isinstance(parameters["compress"], str):
            parameters["compress"] = self.compressed or False
        facts = {name: getattr(self, name) for name in (*_STORED_FACTS, *FINDINGS)}
        account: dict[str, object] = {
            "names": list(self.names),
            "reasons": dict(self.reasons),
            "shortlist": list(self.shortlist),
            "cautions": list(self.cautions),
        }
        stored[STORED], account[STORED] = self.members.to_stored()
        return stored.assign_attrs(parameters=parameters, fit=facts, account=account)

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "FittedModel":
        """What older models lack is filled in: members, and in format 1 also the account."""
        parameters = {"compress": False, **stored.attrs["parameters"]}
        facts = {"weighting": parameters["weighting"], "groups": None, **stored.attrs["fit"]}
        account = stored.attrs.get("account", {})
        if "relevance" not in stored:
            stored = stored.assign(
                relevance=stored["weights"].isel({CLUSTER: 0}, drop=True) * np.nan
            )
        compression = Compression.none(stored.sizes[VARIABLE])
        if "compression_width" in stored:
            compression = Compression(
                stored["compression_median"].values, stored["compression_width"].values
            )
        if parameters["max_weight"] is None:
            parameters["max_weight"] = np.inf
        if STORED in stored:
            members = Members.from_stored(stored[STORED], account[STORED])
            names = tuple(account["names"])
        else:
            sizes, relevance = stored["cluster_sizes"].values, stored["relevance"].values
            members = Members.of_prototypes(stored["prototypes"], sizes, relevance)
            names = computed_names(members, stored[VARIABLE].values.tolist())
        given = stored.get("init_prototypes")
        arrays: dict[str, Any] = {name: stored[name] for name in ARRAYS}
        return cls(
            **arrays,
            **{name: facts[name] for name in _STORED_FACTS},
            members=members,
            names=names,
            parameters=parameters,
            init_prototypes=None if given is None else given.values,
            history=stored["history"].values,
            compression=compression,
            reasons=account.get("reasons", {}),
            shortlist=tuple(account.get("shortlist", ())),
            cautions=tuple(account.get("cautions", ())),
        )


def shortlist_table(entries: Sequence[Entry]) -> pd.DataFrame | None:
    return pd.DataFrame(list(entries)).set_index("n_clusters") if entries else None


def _read_only(array: np.ndarray) -> np.ndarray:
    copy = array.copy()
    copy.flags.writeable = False
    return copy
