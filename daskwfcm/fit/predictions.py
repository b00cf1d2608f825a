"""Apply a fitted model to data, lazily if the data is lazy."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from daskwfcm.data.attributes import CLUSTER_NAMES
from daskwfcm.data.dimensions import CLUSTER, COMPONENT, VARIABLE, Data, SampleWeight
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.views import rowwise
from daskwfcm.errors import InputError
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.options import one_of, read_quantiles
from daskwfcm.fs.location import Location
from daskwfcm.kernel.fused import Kernel, embed, labels_of
from daskwfcm.method.distances import COMPONENTS
from daskwfcm.reductions import assignment
from daskwfcm.reductions.faults import check_block, refuse
from daskwfcm.storage.append import Growth
from daskwfcm.storage.models import write_result
from daskwfcm.storage.output import Output


@dataclass(frozen=True)
class Prediction:
    """A model, data that has its variables and levels, and the rule that assigns the objects."""

    model: FittedModel
    quantiles: Quantiles
    rule: assignment.Assignment

    @classmethod
    def of(cls, model: FittedModel, q: Data) -> "Prediction":
        given = read_quantiles(q, model.parameters)
        quantiles = given.matched(model.prototypes, "the model")
        missing, quadrature = one_of("missing", model.parameters["missing"]), model.quadrature
        kernel = Kernel(
            quadrature,
            embed(quadrature, model.compression.apply(model.prototypes.values)),
            model.metric,
            model.m,
            np.inf if model.noise_distance is None else model.noise_distance**2,
            partial=missing == "partial",
        )
        return cls(
            model,
            quantiles,
            assignment.Assignment(kernel, model.compression, missing, model.variables),
        )

    def _map(
        self, function: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: DTypeLike
    ) -> Array:
        values, rule = self.quantiles.values, self.rule
        try:
            return Blocks.of(values).map(function, rule, shape, dtype)
        except InputError:
            if isinstance(values, np.ndarray):  # the whole count and the object's label are at hand
                faults, _ = check_block(0, values, None, rule.kernel.partial)
                refuse(faults, rule.missing, rule.variables, self.quantiles.describe_object)
            raise

    def _by_cluster(self, values: Array, name: str) -> xr.DataArray:
        array = self.quantiles.wrap(values, name, {CLUSTER: self.model.prototypes[CLUSTER].values})
        return array.assign_attrs({CLUSTER_NAMES: list(self.model.names)})

    def labels(self) -> xr.DataArray:
        return self._flagged(self._map(assignment.labels, (), np.int32))

    def _flagged(self, labels: Array) -> xr.DataArray:
        """The labels, with the attributes by which CF says what each stands for."""
        words = [
            re.sub(r"[^\w.+@-]+", "_", name, flags=re.ASCII).strip("_") for name in self.model.names
        ]
        if not all(words) or len({"none", *words}) <= len(words):
            words = [f"cluster_{i}_{word}".rstrip("_") for i, word in enumerate(words)]
        return self.quantiles.wrap(labels, "labels").assign_attrs(
            long_name="cluster",
            flag_values=np.arange(-1, len(words), dtype=np.int32),
            flag_meanings=" ".join(["none", *words]),
        )

    def distances(self) -> xr.DataArray:
        distances = self._map(assignment.distances, (self.model.n_clusters,), np.float64)
        return self._by_cluster(distances, "distances")

    def contributions(self) -> xr.DataArray:
        terms = self._map(assignment.contributions, self.model.weights.shape[1:], np.float64)
        return self.quantiles.wrap(
            terms,
            "contribution",
            {VARIABLE: self.quantiles.variable_coords, COMPONENT: list(COMPONENTS)},
        )

    def arrays(self, noise: bool = False) -> dict[str, xr.DataArray]:
        """Memberships and labels that share one read, with ``noise`` if asked or if it is there."""
        shares = self._map(assignment.memberships, (self.model.n_clusters + 1,), np.float64)
        labels = rowwise(labels_of, shares, np.int32, to_one=True)
        arrays = {
            "memberships": self._by_cluster(shares[:, :-1], "memberships"),
            "labels": self._flagged(labels),
        }
        if noise or self.model.noise_distance is not None:
            arrays["noise"] = self.quantiles.wrap(shares[:, -1], "noise")
        return arrays

    def objective(self, sample_weight: SampleWeight) -> float:
        """J of these objects, in one read."""
        blocks = Blocks.of(self.quantiles.values, self.quantiles.sample_weights(sample_weight))
        with Progress(self.model.progress) as progress:
            return blocks.reduce(
                assignment.objective_of, assignment.add_up, self.rule, progress, "Scoring"
            )


def save_result(
    model: FittedModel,
    q: Data,
    output: Output,
    source: Location | None = None,
    attrs: Mapping[str, object] | None = None,
) -> Growth:
    """Write the model with what it makes of ``q``. ``source`` is the store that ``q`` is from."""
    if output.append:  # Only objects along one dimension can grow.
        q = read_quantiles(q, model.parameters).array
    stored = model.to_dataset().assign_attrs(attrs or {})
    return write_result(stored, Prediction.of(model, q).arrays(), output, source)
