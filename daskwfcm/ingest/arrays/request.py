"""The description of readings in arrays, as one value, and the Datasets that it applies to."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.data.windows import Clock, Moment, Windowing
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.advice import TaskWarner
from daskwfcm.ingest.converting import GivenUnits, wanted_units
from daskwfcm.ingest.cycles import GivenCycle
from daskwfcm.ingest.deriving import Derivation, GivenDifference
from daskwfcm.ingest.directions import GivenCircular
from daskwfcm.ingest.earlier import Earlier
from daskwfcm.ingest.histograms.bins import GivenTail, Tail, resolve_tail
from daskwfcm.ingest.na_values import GivenNaValues, NaValues
from daskwfcm.ingest.selecting import Column, Names, several


@dataclass(frozen=True)
class Request:
    """What the user has asked for. The fields are the arguments of ``from_samples``, checked."""

    sample_dims: tuple[Hashable, ...]
    keys: tuple[Column, ...]
    variables: tuple[Column, ...]
    levels: np.ndarray
    windowing: Windowing | None
    min_count: int
    duplicates: str | None
    na_values: NaValues
    units: dict[Column, str]
    derivation: Derivation
    earlier: Earlier | None = None
    progress: bool | None = None
    # The values are counts, if variables with the edges of their bins are named.
    bins: tuple[Column, ...] = ()
    cumulative: bool = False
    tail: Tail = (None, None)
    warner: TaskWarner = field(default_factory=TaskWarner)

    @property
    def needs_times(self) -> bool:
        return self.windowing is not None or self.derivation.needs_times

    @classmethod
    def parse(
        cls,
        time: Names = None,
        *,
        levels: int | ArrayLike | None = None,
        window: str | None = None,
        timezone: str | None = None,
        min_count: int = 1,
        object: Names = None,
        variables: Names = None,
        closed: str | None = None,
        until: Moment | None = None,
        cycle: GivenCycle = None,
        circular: GivenCircular = None,
        difference: GivenDifference = None,
        per: str | None = None,
        earlier: Earlier | None = None,
        duplicates: str | None = None,
        na_values: GivenNaValues = None,
        units: GivenUnits = None,
        bin_columns: Names = None,
        cumulative: bool = False,
        tail: GivenTail = None,
        progress: bool | None = None,
    ) -> "Request":
        """The arguments are named as the flags of ``daskwfcm ingest`` are."""
        limits.check_min_count(min_count)
        limits.check_duplicates(duplicates)
        if bin_columns is None and (cumulative or tail is not None):
            raise InputError("cumulative and tail describe histograms. Give --bin-columns as well.")
        clock = Clock.parse(timezone, closed, is_used=window is not None or cycle is not None)
        return cls(
            sample_dims=("time",) if time is None else several(time),
            keys=several(object),
            variables=several(variables),
            levels=limits.checked_levels(limits.DEFAULT_LEVELS if levels is None else levels),
            windowing=Windowing.parse(window, clock, until),
            derivation=Derivation.parse(cycle, circular, difference, per, clock),
            earlier=earlier,
            min_count=min_count,
            duplicates=duplicates,
            na_values=NaValues.parse(na_values),
            units=wanted_units(units),
            progress=progress,
            bins=several(bin_columns),
            cumulative=cumulative,
            tail=resolve_tail(tail),
        )


@dataclass(frozen=True)
class Archive:
    """The readings of one file, or those that were given in memory."""

    name: str
    dataset: xr.Dataset
    readings: dict[Column, Hashable] = field(default_factory=dict)  # These name the arrays to read.
    files: int = 1


@dataclass(frozen=True)
class Shape:
    """What the dimensions of the readings stand for."""

    time: Hashable | None  # This names the variable that holds the times.
    along: tuple[Hashable, ...]  # Readings lie along these, and files follow on along the last.
    keys: tuple[Hashable, ...]  # The user has named these as what an object is.
