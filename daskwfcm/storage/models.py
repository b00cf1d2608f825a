"""Model stores, and results: a model with the memberships and labels of some objects."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskwfcm.data.dimensions import CLUSTER, OBJECT
from daskwfcm.data.labelling import coords_within, set_aside
from daskwfcm.errors import InputError, StoreError, listing
from daskwfcm.fs.location import Location
from daskwfcm.storage.append import (
    Continuation,
    Growth,
    already_stored,
    checked_windows,
    equals_stored,
    with_keys_loaded,
)
from daskwfcm.storage.format import KIND, Attributes, WrittenArray
from daskwfcm.storage.output import Output, create_or_append
from daskwfcm.storage.read import open_raw, open_store
from daskwfcm.storage.stored_objects import StoredObjects
from daskwfcm.storage.write import (
    chunk_length,
    rows_per_chunk,
    rows_per_growing_chunk,
    write_store,
)

MODEL_ARRAYS = ("prototypes", "weights", "scale", "cluster_sizes", "history")
OPTIONAL_ARRAYS = (
    "init_prototypes",
    "relevance",
    "compression_median",
    "compression_width",
    "members",
)
# This attribute of a result has the version of the quantile store whose objects it took last.
ASSIGNED = "daskwfcm_assigned"
# A model store with this attribute holds a classifier.
CLASSIFIER = "classifier"
# Memberships depend on these arrays and facts of a model, and on no others.
_DECIDING_ARRAYS = ("prototypes", "weights", "scale", "compression_median", "compression_width")
_DECIDING_FACTS = ("m", "weight_power", "noise_distance")


def _version_of(source: Location, count: int) -> Attributes | None:
    """Which write made each chunk of a store's first objects, if the store records that."""
    written = open_raw(source).store.written.get("quantiles")
    if written is None or not written.writes:
        return None
    return written.recorded() | {"shape": (count, *written.shape[1:])}


def _result(
    model: xr.Dataset, assigned: Mapping[str, xr.DataArray], source: Location | None
) -> xr.Dataset:
    labels = assigned["labels"]
    taken = [*model.variables, *model.dims, *assigned]
    coords = set_aside(coords_within(labels, labels.dims), taken)
    arrays = {name: array.variable for name, array in assigned.items()}
    attrs = dict(model.attrs)
    if source is not None:
        attrs |= {"source": str(source), ASSIGNED: _version_of(source, labels.size)}
    return xr.Dataset(
        {**model.data_vars.variables, **arrays},
        xr.Coordinates(
            {**model.coords.variables, **coords.variables}, {**model.xindexes, **coords.xindexes}
        ),
        attrs,
    )


def write_model(model: xr.Dataset, output: Output) -> None:
    if output.append:
        raise InputError("append=True adds objects to a result. Give them as data=.")
    write_store(
        model, output.location, "model", {}, output.overwrite, output.progress, output.inputs
    )


def write_result(
    model: xr.Dataset, assigned: Mapping[str, xr.DataArray], output: Output, source: Location | None
) -> Growth:
    """Write a model with the memberships and labels of some objects, or add them to a result.

    If the objects are those of the store ``source``, a result passes over those it took before.
    """
    labels, dataset = assigned["labels"], _result(model, assigned, source)
    steps: dict[Any, int] = {}
    if labels.ndim:
        row = 8 * len(model["prototypes"]) * math.prod(labels.shape[1:])
        # One task then reads a block, assigns it and writes it, with no data moved in between.
        sizes = labels.chunks[0] if labels.chunks else ()
        even = len(set(sizes[:-1])) == 1 and sizes[-1] <= sizes[0]
        usual = sizes[0] if even else rows_per_chunk(row)
        steps[labels.dims[0]] = (
            chunk_length(dataset, usual, rows_per_growing_chunk(row))
            if labels.dims == (OBJECT,)
            else min(usual, len(labels))
        )
    return create_or_append(dataset, output, "result", steps, partial(_continuation, output=output))


def _unassigned_rows(stored: StoredObjects, attrs: Attributes) -> np.ndarray | None:
    """The rows that a quantile store has gained or replaced since the result last took from it.

    If that is not known, or the result last took from another store, this is None.
    """
    known, version = stored.raw.attrs.get(ASSIGNED), attrs.get(ASSIGNED)
    if known is None or version is None or stored.raw.attrs.get("source") != attrs["source"]:
        return None
    then, now = WrittenArray(**known), WrittenArray(**version)
    count = now.shape[0]
    rows, step = min(count, then.shape[0]), then.chunks[0]
    changed = [
        np.arange(start, min(rows, start + step))
        for start in range(0, rows, step)
        if then.write_id((start // step,)) != now.write_id((start // step,))
    ]
    return np.concatenate([*changed, np.arange(rows, count)])


def _check_same_model(stored: StoredObjects, model: xr.Dataset) -> None:
    arrays, facts = stored.raw.arrays, stored.raw.attrs["fit"]
    differing = [name for name in _DECIDING_FACTS if facts.get(name) != model.attrs["fit"][name]]
    for name in _DECIDING_ARRAYS:
        if (name in arrays) != (name in model) or (
            name in model and not equals_stored(stored, name, model.variables[name])
        ):
            differing.append(name)
    if differing:
        raise stored.refusal(
            f"its memberships come from another model, which differs in {listing(differing)}",
            "Give that result itself as the model, or write the new model's to another store",
        )


def _continuation(stored: StoredObjects, dataset: xr.Dataset, output: Output) -> Continuation:
    _check_same_model(stored, dataset)
    attrs = {name: dataset.attrs[name] for name in ("source", ASSIGNED) if name in dataset.attrs}
    rest, count = _unassigned_rows(stored, attrs), dataset.sizes[OBJECT]
    if rest is not None and rest.size:
        dataset = dataset.isel({OBJECT: rest})
    elif rest is not None and not output.replace:
        raise already_stored(stored, count, count, stored.count - 1)
    dataset = with_keys_loaded(dataset, output.progress)
    rows = rows_per_growing_chunk(8 * dataset.sizes[CLUSTER])
    return Continuation(dataset, attrs, checked_windows(stored, dataset), rows)


def read_model(location: Location) -> xr.Dataset:
    """The model's own arrays, loaded; a result's memberships are not touched."""
    dataset = open_store(location)
    kind = dataset.attrs.get(KIND)
    if kind not in ("model", "result"):
        found = "holds quantiles, not a model" if kind else "is not a daskwfcm model"
        raise StoreError(f"{location} {found}. Give a store from model.save or `daskwfcm fit`.")
    if CLASSIFIER in dataset.attrs:
        raise StoreError(
            f"{location} holds a classifier, and no clusters. Apply it with `daskwfcm classify "
            "--model`, or open it with daskwfcm.load."
        )
    names = [*MODEL_ARRAYS, *(name for name in OPTIONAL_ARRAYS if name in dataset)]
    model = dataset[names]
    scalars = [name for name, coord in model.coords.items() if not coord.ndim]
    return model.drop_vars(scalars).compute(scheduler="synchronous")


def read_classifier(location: Location) -> xr.Dataset | None:
    """The arrays of a classifier, loaded; None if the store holds anything else."""
    dataset = open_store(location)
    if CLASSIFIER not in dataset.attrs:
        return None
    model = dataset.drop_dims(dataset["labels"].dims) if "labels" in dataset else dataset
    return model.compute(scheduler="synchronous")
