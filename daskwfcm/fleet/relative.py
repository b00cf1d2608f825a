"""Make objects relative to their sensor's own level, or to that of their peers."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import get_args

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import (
    Keys,
    NoWindowsError,
    find_keys,
    find_time,
    joint_hashes,
    object_coordinates,
)
from daskwfcm.data.dimensions import VARIABLE, Data, Dims
from daskwfcm.data.labelling import variable_texts
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.data.relation import RELATIVE, Relation, relations_of
from daskwfcm.engine.blocks import Array, Blocks, block_bytes
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.engine.shuffle import shuffle
from daskwfcm.errors import InputError, listing, warn
from daskwfcm.ingest.families import Kin, kin_of
from daskwfcm.literals import Reference
from daskwfcm.reductions import references
from daskwfcm.reductions.assignment import add_up
from daskwfcm.reductions.references import ByGroup, Referring

# However wide the data is, a median is taken from all peers or from at least this many.
_FEWEST_PEERS = 2**16


def relative(
    q: Data,
    to: Reference = "own",
    *,
    by: Keys = None,
    subtract: bool = False,
    variables: Keys = None,
    object: Keys = None,
    time: str | None = None,
    progress: bool | None = None,
    object_dim: Dims = None,
    variable_dim: str | None = None,
    quantile_dim: str | None = None,
) -> xr.DataArray:
    """Divide each object by its sensor's own mean, or by its peers' median in the same window.

    Clusters of raw readings often only sort sensors by size, or days by the weather. Dividing by
    a sensor's own mean takes out its size, and dividing by its peers takes out the weather.

    The means or medians are found now, in one read. Where one is 0, the cells that would be
    divided by it become missing, and a warning counts those cases.

    Parameters
    ----------
    q : quantile data
    to : {"own", "peers"}
        ``"own"`` is the mean of all of a sensor's readings of a variable, over all its windows and
        all the parts of a cycle. ``"peers"`` is the median of all sensors' means in that window.
    by : str or list of str, optional
        With ``"peers"``, the coordinates that peers share, such as the plant.
    subtract : bool
        Subtract the mean or the median instead, as temperatures need.
    variables : str or list of str, optional
        The variables to change. The default is all but directions, steps and those that are
        relative already. ``"kWh"`` also names its parts, such as ``"kWh_night"``.
    object, time : str, optional
        The coordinates that identify a sensor, and the one of its windows, as for ``changes``.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.
    object_dim, variable_dim, quantile_dim : str, optional
        As for ``WassersteinFCM``.

    Returns
    -------
    DataArray
        Quantile data, lazy if ``q`` is. Its coordinate ``relative`` says what was done. A model
        that is fitted on it keeps that record, and refuses data that was not treated alike.
        ``attrs["zero_levels"]`` counts the means or medians that were 0.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> log = pd.DataFrame({"home": ["a", "a", "b", "b"], "kWh": [1.0, 3.0, 100.0, 300.0]})
    >>> relative(dw.from_table(log, "home", "kWh", levels=[0, 1])).values[:, 0]
    array([[0.5, 1.5],
           [0.5, 1.5]])
    """
    if to not in get_args(Reference):
        raise InputError(f"to={to!r} is not known. Give 'own' or 'peers'.")
    if to == "own" and by is not None:
        raise InputError("by= (--by) says who is a peer. Give to='peers', or leave it out.")
    if to == "peers" and object is not None:
        raise InputError("Peers need no object=. To say who is a peer, give by=.")
    quantiles = Quantiles.of(q, object_dim, variable_dim, quantile_dim)
    if not len(quantiles):
        raise InputError("The data has no objects. Check the selection that made it.")
    relation = Relation(to, bool(subtract), tuple(_names(by)))
    kin = kin_of(quantiles.source)
    chosen = _chosen(quantiles, kin, _names(variables))
    names = [own.family for own in kin] if to == "own" else quantiles.variables
    numbers, families = pd.factorize(pd.Series(names, dtype="O"))
    job = Referring(quantiles.levels, quantiles.variables, np.eye(len(families))[numbers])
    groups = _groups(quantiles.objects, relation, object, time)
    counts = quantiles.counts
    with Progress(progress) as bar:
        table, signs = _levels(quantiles.values, counts, groups, relation, job, bar)
    zero, negative = signs * (chosen @ job.families > 0)
    if not subtract:
        _warn_of_signs(relation, list(families), zero, negative)
    how = references.Rescaling(job, table, chosen, bool(subtract))
    values = quantiles.values
    dtype = np.result_type(values.dtype, np.float32)
    blocks = Blocks.of(values, counts if table is None else None, groups)
    data = blocks.map(references.rescaled, how, values.shape[1:], dtype)
    result = quantiles.source.copy(deep=False, data=data.reshape(quantiles.source.shape))
    return _recorded(result, relation, chosen).assign_attrs(zero_levels=int(zero.sum()))


def _names(given: Keys) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _chosen(quantiles: Quantiles, kin: Sequence[Kin], wanted: list[str]) -> np.ndarray:
    """(P,) whether each variable is to be changed."""
    names, done = quantiles.variables, relations_of(quantiles.source)
    if unknown := [name for name in wanted if name not in (*names, *(k.family for k in kin))]:
        raise InputError(
            f"variables= names {listing(unknown)}, but the data's variables are {listing(names)}."
        )
    if wanted:
        chosen = [n in wanted or k.family in wanted for n, k in zip(names, kin, strict=True)]
    else:
        chosen = [not k.is_unitless and not before for k, before in zip(kin, done, strict=True)]
    if not any(chosen) or any(before and now for before, now in zip(done, chosen, strict=True)):
        raise InputError(
            "The variables are relative already, or have no level of their own, as directions and "
            "steps have not. Start from the readings' own quantiles, or name others in variables=."
        )
    return np.array(chosen)


def _groups(
    objects: xr.DataArray, relation: Relation, keys: Keys, time: str | None
) -> Array | None:
    """(N,) equal numbers for the objects that share a level; None if each has its own."""
    if objects.ndim > 1:
        bare = [dim for dim in objects.dims if dim not in objects.coords]
        objects = objects.assign_coords({dim: objects[dim].values for dim in bare})
    coords = object_coordinates(objects)
    try:
        window = find_time(coords, time)
    except NoWindowsError:
        window = None
    if relation.to == "own":
        if window is None and keys is None:
            return None
        return joint_hashes(objects, find_keys(coords, window, keys))
    if absent := [name for name in relation.by if name not in objects.coords]:
        raise InputError(
            f"by= (--by) names {listing(absent)}, but the objects' coordinates are: "
            f"{listing(coords) or 'none'}. Add it with daskwfcm.attach (--assets), or name another."
        )
    return joint_hashes(objects, [*relation.by] if window is None else [*relation.by, window])


def _levels(
    values: Array,
    counts: Array | None,
    groups: Array | None,
    relation: Relation,
    job: Referring,
    progress: Progress,
) -> tuple[ByGroup | None, np.ndarray]:
    """The level of each group, and (2, F) how many levels are zero and how many negative."""
    if groups is None:
        blocks = Blocks.of(values, counts)
        return None, blocks.reduce(references.lone_signs, add_up, job, progress, "Levels")
    if relation.to == "own":
        sums = Blocks.of(values, counts, groups).reduce(
            references.sensor_sums, references.add_groups, job, progress, "Levels", bulky=True
        )
        table = ByGroup(sums.groups, references.own_means(sums.rows, values.dtype))
    else:
        table = _peer_medians(values, counts, groups, job, progress)
    return table, references.signs_of(table.rows)


def _peer_medians(
    values: Array, counts: Array | None, groups: Array, job: Referring, progress: Progress
) -> ByGroup:
    sizes = Blocks.of(groups).reduce(
        references.group_sizes, references.add_groups, None, progress, "Listing windows"
    )
    means = Blocks.of(values, counts).map(references.cell_means, job, values.shape[1:2], np.float64)
    room = max(_FEWEST_PEERS, block_bytes() // (8 * (means.shape[1] + 1)))
    if isinstance(means, np.ndarray):
        parts = [references.medians_of([ByGroup(np.asarray(groups), means)])]
    else:
        own = da.asarray(groups).rechunk(means.chunks[:1], method="tasks")
        node = dask.delayed(sizes, traverse=False)
        starts = [0, *accumulate(means.chunks[0])]
        senders = [
            dask.delayed(references.parcels_of)(*block, node, room)
            for block in zip(starts, means.to_delayed().ravel(), own.to_delayed(), strict=False)
        ]
        n_parts = int(references.part_of_each(sizes, room).rows[-1]) + 1
        tasks = [dask.delayed(references.medians_of)(part) for part in shuffle(senders, n_parts)]
        parts = compute(tasks, progress, "Levels")
    return ByGroup(sizes.groups, pd.concat(parts).reindex(sizes.groups).to_numpy())


def _warn_of_signs(
    relation: Relation, families: list[Hashable], zero: np.ndarray, negative: np.ndarray
) -> None:
    what = "Sensors whose own mean" if relation.to == "own" else "Windows whose peers' median"

    def by_variable(counts: np.ndarray) -> str:
        found = [f"{counts[at]:,} for {families[at]!r}" for at in np.flatnonzero(counts)]
        return ", ".join(found[:8]) + (", ..." if len(found) > 8 else "")

    if zero.any():
        warn(
            f"{what} is zero: {by_variable(zero)}. Nothing can be divided by that, so those cells "
            "are now missing. Fit with missing='partial' or 'drop', or give subtract=True."
        )
    if negative.any():
        warn(
            f"{what} is negative: {by_variable(negative)}. They are divided by its size. For "
            "readings of either sign, such as temperatures, give subtract=True (--subtract)."
        )


def _recorded(array: xr.DataArray, relation: Relation, chosen: np.ndarray) -> xr.DataArray:
    coords = {RELATIVE: np.where(chosen, str(relation), variable_texts(array, RELATIVE))}
    if not relation.subtract and "units" in array.coords:
        coords["units"] = np.where(chosen, "", variable_texts(array, "units"))
        array = array.copy(deep=False)
        array.attrs = {name: value for name, value in array.attrs.items() if name != "units"}
    return array.assign_coords({name: (VARIABLE, texts) for name, texts in coords.items()})


def treated_like(prototypes: xr.DataArray, q: xr.DataArray, progress: bool | None) -> xr.DataArray:
    """Make raw quantiles relative as the data of a model was. ``q`` has the standard dimensions."""
    names, done = q[VARIABLE].values.tolist(), relations_of(q)
    raw = [name for name, relation in zip(names, done, strict=True) if relation is None]
    wanted: dict[Relation, list[str]] = defaultdict(list)
    for name, relation in zip(prototypes[VARIABLE].values, relations_of(prototypes), strict=True):
        if relation is not None and name in raw:
            wanted[relation].append(name)
    for how, variables in wanted.items():
        q = relative(
            q,
            how.to,
            by=how.by or None,
            subtract=how.subtract,
            variables=variables,
            progress=progress,
            object_dim=q.dims[:-2],
        )
    return q
