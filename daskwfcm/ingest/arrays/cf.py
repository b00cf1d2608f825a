"""What the CF conventions say that a variable is, and which of its values are no readings."""

import contextlib
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import axis_of, is_id, is_position, time_name
from daskwfcm.errors import InputError, listing
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.conditions import ORDERINGS, Condition, numbers_among
from daskwfcm.ingest.limits import DOUBTFUL_INVALID_SHARE
from daskwfcm.ingest.request import is_listed
from daskwfcm.ingest.result import TaskWarner
from daskwfcm.ingest.sentinels import Extremes, suspects

_PROJECTION_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
# NetCDF gives these where nothing was written. Bytes have none, as every value may be in use.
_DEFAULT_FILLS = {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


def is_projection(variable: xr.Variable) -> bool:
    return variable.ndim == 0 and bool(_PROJECTION_ATTRS & set(variable.attrs))


def with_time_of_coverage(dataset: xr.Dataset) -> xr.Dataset:
    """A satellite's daily map may give its time only in the attribute that ACDD defines."""
    start = dataset.attrs.get("time_coverage_start")
    if time_name(dataset, "time") is not None or not isinstance(start, str):
        return dataset
    time = pd.to_datetime(start, format="ISO8601", errors="coerce", utc=True)
    return dataset if pd.isna(time) else dataset.assign_coords(time=time.tz_convert(None))


def dimension_of(dataset: xr.Dataset, name: Hashable) -> Hashable:
    """The dimension that a name stands for. Of a time's two, it is the one without stations."""
    described = (v for n, v in dataset.variables.items() if is_id(n, v) or is_position(n, v))
    of_stations = {variable.dims[0] for variable in described if variable.ndim == 1}
    dims = dataset[name].dims
    return ([dim for dim in dims if dim not in of_stations] or dims or [name])[-1]


def bounds_names(dataset: xr.Dataset) -> set[Hashable]:
    described = (v.attrs | v.encoding for v in dataset.variables.values())
    return {attrs.get(key) for attrs in described for key in ("bounds", "climatology")}


def bin_edges(
    dataset: xr.Dataset, dims: Sequence[Hashable], names: Sequence[Hashable], where: str
) -> list[xr.Variable]:
    """The lower and upper edges of the bins, from their bounds, their edges, or two variables."""
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    given = [dataset.variables[name] for name in names if name in dataset.variables]
    if len(given) == len(names) == 2:
        return given
    if len(given) == len(names) == 1:
        bounds = dataset.variables.get((given[0].attrs | given[0].encoding).get("bounds"), given[0])
        ends = [dim for dim, size in bounds.sizes.items() if dim not in sizes and size == 2]
        if bounds.ndim > 1 and len(ends) == 1:
            return [bounds.isel({ends[0]: end}) for end in (0, 1)]
        fitting = [dim for dim, size in sizes.items() if size == bounds.size - 1]
        if bounds.ndim == 1 and bounds.dims[0] not in sizes and len(fitting) == 1:
            return [xr.Variable(fitting, part) for part in (bounds.values[:-1], bounds.values[1:])]
    raise InputError(
        f"{listing(names)} does not give the edges of bins in {where}. Name a coordinate "
        "that has bounds, a variable with one more edge than there are bins, or two variables "
        "with the lower and upper edges."
    )


def decoded_names(variable: xr.Variable) -> xr.Variable:
    """Names from an array of characters, without their padding."""

    def text(name: bytes | str) -> str:
        if isinstance(name, bytes):
            try:
                return text(name.decode())
            except UnicodeDecodeError:
                return text(name.decode("latin-1"))
        return name.strip(" \0") if isinstance(name, str) else ""

    names = np.array([text(name) for name in variable.values.ravel().tolist()], object)
    return xr.Variable(variable.dims, names.reshape(variable.shape), variable.attrs)


def with_described_objects(dataset: xr.Dataset, sample_dims: set[Hashable]) -> xr.Dataset:
    """Make coordinates of the positions, names and projection, and label stations by their ids."""
    coords: dict[Hashable, xr.Variable] = {}
    for name, variable in dataset.variables.items():
        if is_projection(variable):
            coords[name] = xr.Variable((), 0, variable.attrs)  # Only its attributes mean anything.
        elif variable.dtype.kind == "S" or "char_dim_name" in variable.encoding:
            if not sample_dims & set(variable.dims):
                coords[name] = decoded_names(variable)
        elif name in dataset.data_vars and not sample_dims & set(variable.dims):
            horizontal = axis_of(name, variable) in ("x", "y")
            if is_id(name, variable) or (
                is_position(name, variable) and (horizontal or variable.size == 1)
            ):
                coords[name] = variable
    spelled = {name for name in coords if coords[name].dtype.kind == "O"}
    dataset = dataset.assign_coords(coords)
    ids = [n for n, c in dataset.coords.items() if "cf_role" in c.attrs or n in spelled]
    for name in sorted(ids, key=lambda name: "cf_role" not in dataset[name].attrs):
        if dataset[name].ndim == 1 and dataset[name].dims[0] not in (*sample_dims, *dataset.coords):
            dataset = labelled_by(dataset, name)
    return dataset


def labelled_by(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Label a dimension by a variable along it, if that tells all its entries apart."""
    variable = dataset.variables[name].to_base_variable().compute()
    if not variable.to_index().is_unique:
        return dataset
    return dataset.assign_coords({variable.dims[0]: variable})


def is_difference(variable: xr.Variable) -> bool | None:
    """Whether the values are differences, or lie on their unit's scale. None if nothing says."""
    said = {key: str(variable.attrs.get(key, "")) for key in ("standard_name", "cell_methods")}
    if found := re.search("difference|on_scale", str(variable.attrs.get("units_metadata"))):
        return found[0] == "difference"
    if re.search(r"anomaly|difference|change_|depression|standard_error", said["standard_name"]):
        return True
    if re.search(r": *(standard_deviation|range)\b", said["cell_methods"]):
        return True
    return False if said["standard_name"].endswith("temperature") else None


def meets(flag: xr.Variable, condition: Condition) -> xr.Variable:
    """Where a flag meets a condition, which may name its values by their ``flag_meanings``."""
    flag, words = flag.to_base_variable(), list(condition.values)
    is_text = flag.dtype.kind in "SUO"
    flag = decoded_names(flag) if is_text else flag
    if condition.sign in ORDERINGS:
        if is_text:
            digits = pd.to_numeric(flag.values.ravel(), errors="coerce")
            flag = xr.Variable(flag.dims, digits.reshape(flag.shape))
        return ORDERINGS[condition.sign](flag, float(words[0]))
    meanings = str(flag.attrs.get("flag_meanings", "")).lower().split()
    values, masks = (_numbers(flag.attrs, name) for name in ("flag_values", "flag_masks"))
    equal = xr.zeros_like(flag, bool)
    for word in words:
        word = {"true": "1", "false": "0"}.get(word.lower(), word) if flag.dtype == bool else word
        at = meanings.index(word.lower()) if word.lower() in meanings else len(meanings) + 2**30
        if at < len(masks):
            bits = flag.fillna(0).astype(np.int64) & int(masks[at])
            equal |= (bits == values[at] if at < len(values) else bits != 0) & flag.notnull()
        elif is_text:
            equal |= flag == (f"{values[at]:g}" if at < len(values) else word)
        elif numbers := [*values[at:][:1]] or numbers_among([word]):
            equal |= flag == numbers[0]
        else:
            raise InputError(
                f"--keep (keep=) gives {word!r} for {condition.column!r}, which holds numbers. "
                f"Give a number{f', or one of {listing(meanings, 20)}' if meanings else ''}."
            )
    return equal if condition.sign == "=" else ~equal


@dataclass(frozen=True)
class Inspector:
    """Looks at a variable's readings wherever they are computed, as that may be much later."""

    name: Column
    warner: TaskWarner
    among: str

    def inspect(self, block: np.ndarray, readings: int | None = None) -> None:
        extremes = Extremes.of(block, readings)
        if np.isinf(extremes.values).any():
            raise InputError(
                f"Variable {self.name!r} has infinite readings. To skip them, give "
                "--na-values inf (na_values=numpy.inf)."
            )
        for suspect in suspects(self.name, extremes):
            self.warner.warn(suspect.option, *suspect.advice(self.among))


def _numbers(attrs: Mapping[object, object], name: str) -> np.ndarray:
    """The numbers in an attribute. Some writers give them as text."""
    given = np.ravel(attrs.get(name, []))  # type: ignore[call-overload]
    if given.dtype.kind in "iuf":
        return given
    with contextlib.suppress(ValueError):
        words = " ".join(map(str, given)).replace(",", " ").split()
        return np.array([float(word.strip("[]f")) for word in words])
    return np.empty(0)


@dataclass(frozen=True)
class _Packing:
    """How stored numbers have become the values that xarray gives."""

    stored: np.dtype
    scale: float
    offset: float
    unsigned: bool | None

    @classmethod
    def of(cls, variable: xr.Variable) -> "_Packing":
        encoding = variable.encoding
        return cls(
            np.dtype(encoding.get("dtype", variable.dtype)),
            float(np.ravel(encoding.get("scale_factor", 1))[0]),
            float(np.ravel(encoding.get("add_offset", 0))[0]),
            {"true": True, "false": False}.get(str(encoding.get("_Unsigned")).lower()),
        )

    def unpacked(self, number: float) -> float:
        """The value of a stored number, which may have been written with the other sign."""
        wrap = 256**self.stored.itemsize
        if self.unsigned and number < 0:
            number += wrap
        elif self.unsigned is False and self.stored.kind == "u" and number >= wrap / 2:
            number -= wrap
        return number * self.scale + self.offset

    def marked(self, number: float) -> float:
        """The value of a mark for no reading. One with a fraction is no stored integer."""
        return number if self.stored.kind in "iu" and number % 1 else self.unpacked(number)

    def meant(self, number: np.number) -> float:
        """The value of an end of the valid range. A float beside packed integers is unpacked."""
        is_value = self.stored.kind in "iu" and number.dtype.kind == "f" and self.is_scaled
        return float(number) if is_value else self.unpacked(float(number))

    def around(self, value: float) -> tuple[float, float]:
        """The range of values that stand for this one, despite rounding."""
        if self.stored.kind in "iu":
            return value - abs(self.scale) / 2, value + abs(self.scale) / 2
        slack = max(abs(value), abs(self.offset)) * float(np.finfo(np.float32).eps)
        return value - slack, value + slack

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


@dataclass(frozen=True)
class _Screen:
    marks: Sequence[float]
    ranges: Sequence[tuple[float, float]]  # These are marks that unpacking has blurred.
    valid: tuple[float, float]
    change: tuple[float, float] | None
    inspector: Inspector
    dtype: np.dtype

    def __call__(self, block: np.ndarray) -> np.ndarray:
        block = np.ma.filled(block.astype(self.dtype), np.nan)
        block[is_listed(block, self.marks)] = np.nan
        for low, high in self.ranges:
            block[(block >= low) & (block <= high)] = np.nan
        if self.valid != (-np.inf, np.inf):
            outside = (block < self.valid[0]) | (block > self.valid[1])
            self._doubt_range(block, block[outside])
            block[outside] = np.nan
        if self.change is None:
            return block
        self.inspector.inspect(block)  # After a conversion, a sentinel is no longer recognised.
        return block * self.change[0] + self.change[1]

    def _doubt_range(self, block: np.ndarray, invalid: np.ndarray) -> None:
        many = invalid.size > DOUBTFUL_INVALID_SHARE * np.count_nonzero(block == block)
        if many and len(np.unique(invalid[:1000])) > 10:
            self.inspector.warner.warn(
                f"range of {self.inspector.name}",
                f"{invalid.size:,} {self.inspector.among} of {self.inspector.name!r}, from "
                f"{invalid.min():g} to {invalid.max():g}, lie outside its valid range and are "
                "skipped. If that range is out of date, remove the attribute (valid_range, "
                "valid_min or valid_max) and call from_samples.",
            )


def screened(
    variable: xr.Variable,
    marks: Sequence[float],
    change: tuple[float, float] | None,
    inspector: Inspector,
) -> xr.Variable:
    """The variable with NaN for each missing value, times a factor, plus an offset.

    With a ``change``, the readings are inspected here. Lazy data stays lazy.
    """
    if {"scale_factor", "add_offset", "_Unsigned"} & set(variable.attrs):  # It is still packed.
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            decoded = xr.decode_cf(xr.Dataset({"": variable}), decode_timedelta=False)
        variable = decoded.variables[""]
    attrs, encoding, packing = variable.attrs, variable.encoding, _Packing.of(variable)
    # xarray misses a mark of the other sign, and one that is given more precisely than stored.
    missing = [packing.marked(float(n)) for n in _numbers(encoding, "missing_value") if n == n]
    if packing.unsigned and encoding["_Unsigned"] != "true":  # It also knows only this spelling.
        values = variable.astype(np.float64)
        is_wrapped = (values - packing.offset) / packing.scale < -0.5
        step = 256**packing.stored.itemsize * packing.scale
        variable = variable.copy(data=(values + step * is_wrapped).data)
    marks = [*marks, *_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value"), *missing]
    ranges = [packing.around(m) for m in marks if packing.is_scaled and np.isfinite(m)]
    default = _DEFAULT_FILLS.get(packing.stored.str[1:])
    filled = encoding.get("_FillValue") is not None or "_FillValue" in attrs
    may_be_unwritten = "source" in encoding and (packing.stored.kind == "f" or not filled)
    if default and may_be_unwritten and not packing.unsigned:
        ranges.append(packing.around(packing.unpacked(float(packing.stored.type(default)))))

    ends = [-np.inf, np.inf]
    both = _numbers(attrs, "valid_range")
    for end, name in enumerate(("valid_min", "valid_max")):
        for number in both[end:][:1] if len(both) == 2 else _numbers(attrs, name)[:1]:
            side = end if packing.scale > 0 else 1 - end
            ends[side] = packing.around(packing.meant(number))[side]
    valid = (ends[0], ends[1]) if ends[0] < ends[1] else (-np.inf, np.inf)
    if not (marks or ranges or change or valid != (-np.inf, np.inf)):
        return variable
    dtype = np.result_type(variable.dtype, np.float32)
    screen = _Screen([*map(float, marks)], ranges, valid, change, inspector, dtype)
    if variable.chunks is None:
        return xr.Variable(variable.dims, screen(variable.data), attrs)
    meta = np.empty((0,) * variable.ndim, dtype)
    return xr.Variable(variable.dims, variable.data.map_blocks(screen, meta=meta), attrs)
