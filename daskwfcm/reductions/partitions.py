"""Sums over partitions, given as labels (n,) or memberships (n, c), whose groups are not known."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from daskwfcm.errors import InputError
from daskwfcm.kernel.fused import labels_of, moments
from daskwfcm.kernel.sums import Sums, pool_sums
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.assignment import Assignment
from daskwfcm.reductions.faults import require_sound

Key = TypeVar("Key")


def _known(partition: np.ndarray, start: int) -> np.ndarray:
    """(n,) whether each object has a label or memberships."""
    if partition.ndim == 1:
        known = np.asarray(partition == partition)
        if partition.dtype == object:
            known &= np.array([label is not None for label in partition], bool)
        return known
    totals = partition.sum(axis=1)
    wrong = (partition < -1e-9).any(axis=1) | (totals > 1.001)
    if wrong.any():
        raise InputError(
            f"The memberships of the object at position {start + wrong.argmax()} are negative or "
            "add up to more than 1. Give labels, or the output of predict_proba."
        )
    return ~np.isnan(totals)


@dataclass(frozen=True)
class PairSums:
    """What pair counts follow from, for partitions U and V."""

    table: dict[tuple[Hashable, Hashable], float]  # UᵀV, without its zeros
    left: dict[Hashable, float]  # the column sums of U
    right: dict[Hashable, float]
    diagonal: (
        np.ndarray
    )  # Σ of the weights; then of their squares times 1, |u|², |v|² and |u|²·|v|²


def _groups(partition: np.ndarray, crisp: bool) -> tuple[list[Hashable], np.ndarray]:
    """The groups' names, and each object's group number or its memberships."""
    if partition.ndim == 2 and not crisp:
        return list(range(partition.shape[1])), partition.astype(float)
    if partition.ndim == 2:
        noise = 1 - partition.sum(axis=1) > partition.max(axis=1, initial=0)
        partition = np.where(noise, -1, partition.argmax(axis=1))
    numbers, names = pd.factorize(partition)  # Numbers and text together could not be sorted.
    return names.tolist(), numbers


def _cross(
    u: np.ndarray, v: np.ndarray, weights: np.ndarray, rows: int, columns: int
) -> list[np.ndarray]:
    """Row, column and value of the entries of UᵀWV."""
    if u.ndim == v.ndim == 1:
        cells, numbers = np.unique(u * columns + v, return_inverse=True)
        return [cells // max(columns, 1), cells % max(columns, 1), np.bincount(numbers, weights)]
    if v.ndim == 1:
        column, row, value = _cross(v, u, weights, columns, rows)
        return [row, column, value]
    if u.ndim == 1:
        table = np.column_stack([np.bincount(u, weights * share, rows) for share in v.T])
    else:
        table = np.einsum("ki,k,kj->ij", u, weights, v)
    return [*np.nonzero(table), table[np.nonzero(table)]]


def pairs_block(
    start: int, a: np.ndarray, b: np.ndarray, sample_weights: np.ndarray | None, crisp: bool
) -> PairSums:
    known = _known(a, start) & _known(b, start)
    w = np.ones(known.sum()) if sample_weights is None else sample_weights[known]
    if (wrong := ~(np.isfinite(w) & (w >= 0))).any():
        raise InputError(
            f"The object at position {start + np.flatnonzero(known)[wrong][0]} has the sample "
            f"weight {w[wrong][0]}. Give weights that are finite, and not negative."
        )
    (rows, u), (columns, v) = _groups(a[known], crisp), _groups(b[known], crisp)
    entries = zip(*(x.tolist() for x in _cross(u, v, w, len(rows), len(columns))), strict=True)
    sizes = [np.bincount(x, w) if x.ndim == 1 else w @ x for x in (u, v)]
    uu, vv = (np.ones(len(x)) if x.ndim == 1 else (x * x).sum(axis=1) for x in (u, v))
    return PairSums(
        {(rows[i], columns[j]): value for i, j, value in entries},
        dict(zip(rows, sizes[0].tolist(), strict=True)),
        dict(zip(columns, sizes[1].tolist(), strict=True)),
        np.array([w.sum(), *(w**2 @ x for x in (np.ones(len(w)), uu, vv, uu * vv))]),
    )


def label_pairs_block(
    start: int,
    values: np.ndarray,
    by: np.ndarray,
    sample_weights: np.ndarray | None,
    rule: Assignment,
) -> PairSums:
    labels = labels_of(rule.kernel.assign(rule.prepare(start, values, sample_weights))[1])
    weights = None if sample_weights is None else np.nan_to_num(sample_weights)
    return pairs_block(start, labels, by, weights, True)


def _added(tables: list[dict[Key, float]]) -> dict[Key, float]:
    total: dict[Key, float] = {}
    for table in tables:
        for key, value in table.items():
            total[key] = total.get(key, 0.0) + value
    return total


def merge_pairs(parts: list[PairSums], _argument: object) -> PairSums:
    return PairSums(
        _added([part.table for part in parts]),
        _added([part.left for part in parts]),
        _added([part.right for part in parts]),
        np.sum([part.diagonal for part in parts], axis=0),
    )


def agreement(pairs: PairSums) -> dict[str, float]:
    """Frigui's indices, over pairs of distinct objects. Counts are floats, so none overflows."""
    total, own_pairs, uu, vv, uuvv = pairs.diagonal.tolist()
    every = (total * total - own_pairs) / 2
    if every <= 0:
        raise InputError(
            "Fewer than two objects have a value in both partitions: no pair to count."
        )
    together, in_a, in_b = (
        (sum(value * value for value in table.values()) - own) / 2
        for table, own in ((pairs.table, uuvv), (pairs.left, uu), (pairs.right, vv))
    )
    chance, differing = in_a * (in_b / every), in_a + in_b - 2 * together
    differing = differing if differing > 1e-14 * every else 0.0  # Weights leave some rounding.
    variances = in_a * (1 - in_a / every) * in_b * (1 - in_b / every)
    return {
        "rand": 1 - differing / every,
        "adjusted_rand": (together - chance) / ((in_a + in_b) / 2 - chance) if differing else 1.0,
        "jaccard": together / (together + differing) if differing else 1.0,
        "fowlkes_mallows": together / (in_a * in_b) ** 0.5 if together > 0 else 0.0,
        "hubert": (together - chance) / variances**0.5 if variances > 0 else np.nan,
    }


@dataclass(frozen=True)
class Grouping:
    quadrature: Quadrature
    variables: list[Hashable]
    m: float = 1.0


def group_block(
    start: int,
    values: np.ndarray,
    sample_weights: np.ndarray | None,
    partition: np.ndarray | None,
    job: Grouping,
) -> dict[Hashable, Sums]:
    """The moments of each group. Objects with the label −1 or with NaN are in none."""
    require_sound(start, values, sample_weights, "partial", job.variables)
    sample_weights = (
        np.ones(len(values)) if sample_weights is None else np.nan_to_num(sample_weights)
    )
    if partition is None:
        return {0: moments(job.quadrature, values, sample_weights)}
    known = _known(partition, start)
    if partition.ndim == 2:
        shares = np.where(known[:, None], partition.clip(0), 0.0) ** job.m
        return {
            i: moments(job.quadrature, values, sample_weights * share)
            for i, share in enumerate(shares.T)
        }
    members = {name: partition == name for name in np.unique(partition[known]).tolist()}
    return {
        name: moments(job.quadrature, values[rows], sample_weights[rows])
        for name, rows in members.items()
        if name != -1
    }


def merge_groups(parts: list[dict[Hashable, Sums]], _job: Grouping) -> dict[Hashable, Sums]:
    names: list[Hashable] = sorted({name for part in parts for name in part})  # type: ignore[type-var]
    return {name: pool_sums([part[name] for part in parts if name in part]) for name in names}
