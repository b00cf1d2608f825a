"""Quantile data from frozen ``scipy.stats`` distributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.errors import InputError
from daskwfcm.ingest.limits import check_result, check_variables, checked_levels
from daskwfcm.ingest.result import quantile_array


def from_distributions(frozen: Mapping[str, Any], *, levels: int | ArrayLike = 32) -> xr.DataArray:
    """Turn distributions with known parameters into quantile data.

    Parameters
    ----------
    frozen : dict
        For each variable, a ``scipy.stats`` distribution whose parameters hold one value for
        each object (or one for all), or a list with one distribution for each object.
        A NaN parameter makes a missing cell.
    levels : int or array of float
        A number of evenly spread levels, or the levels themselves.

    Returns
    -------
    DataArray (object, variable, quantile)

    Examples
    --------
    >>> import daskwfcm as dw
    >>> from scipy import stats
    >>> dw.from_distributions({"x": stats.uniform([0, 10], 4)}, levels=2).values[:, 0]
    array([[ 1.,  3.],
           [11., 13.]])
    """
    wanted = checked_levels(levels)
    if not isinstance(frozen, Mapping):
        raise InputError("Give a dict by variable, such as {'x': scipy.stats.norm([0, 1], 2)}.")
    check_variables(len(frozen))
    columns = []
    for name, given in frozen.items():
        several = given if isinstance(given, list | tuple) and given else [given]
        columns.append(
            np.concatenate([_quantiles(name, one, wanted, len(frozen)) for one in several])
        )
    sizes = {name: len(column) for name, column in zip(frozen, columns, strict=True)}
    if len(set(sizes.values()) - {1}) > 1:
        raise InputError(
            f"The variables describe different numbers of objects: {sizes}. "
            "Give each parameter one value for each object, or one for all."
        )
    return quantile_array(np.stack(np.broadcast_arrays(*columns), axis=1), wanted, list(frozen))


def _quantiles(name: str, distribution: Any, levels: np.ndarray, variables: int) -> np.ndarray:
    inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if inverse is None or callable(distribution):
        raise InputError(
            f"Variable {name!r} is a {type(distribution).__name__}, not a frozen distribution. "
            "Give one with its parameters, such as scipy.stats.norm([0, 1], 2)."
        )
    try:
        lowest = np.asarray(distribution.support()[0])
        shape = np.shape(inverse(0.5))
    except ValueError as error:
        raise InputError(
            f"The parameters of variable {name!r} differ in length ({error}). "
            "Give each one value for each object, or one for all."
        ) from None
    if len(shape) > 1:
        raise InputError(
            f"The parameters of variable {name!r} have the shape {shape}. "
            "Flatten them to one value for each object."
        )
    check_result(max(shape, default=1), variables, len(levels))
    # At level 0, scipy's discrete distributions answer one below their support.
    values = np.maximum(np.asarray(inverse(levels[:, None]), np.float64), lowest).T
    if np.isinf(values).any():
        at, level = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"Variable {name!r} of object {at} is infinite at level {levels[level]:g}. "
            "Use levels strictly between 0 and 1, such as levels=32."
        )
    invalid = np.isnan(values).any(axis=1)
    if hasattr(distribution, "kwds"):
        for parameter in (*distribution.args, *distribution.kwds.values()):
            invalid &= ~np.isnan(np.asarray(parameter, np.float64))
        if invalid.any():
            raise InputError(
                f"Variable {name!r} of object {np.argmax(invalid)} has parameters that scipy "
                "refuses, such as a scale of 0 or less. Correct them, or give NaN if unknown."
            )
    return np.maximum.accumulate(values, axis=1)  # Numerical inverses can wobble.
