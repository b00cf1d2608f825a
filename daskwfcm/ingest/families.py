"""Which variables of quantile data are the parts of one cycle, such as the hours of a day."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from daskwfcm.data.attributes import DERIVED
from daskwfcm.data.dimensions import VARIABLE
from daskwfcm.data.labelling import variable_texts
from daskwfcm.ingest.derived import Derived

_LEAST_PARTS = 4  # A cycle with fewer parts makes no profile.


class Kin(NamedTuple):
    """``kWh_night`` is the part ``night`` of the family ``kWh``. Other variables have no part."""

    family: Hashable
    part: str | None
    is_unitless: bool  # It is the sine or cosine of a direction, or the steps between readings.


def kin_of(array: xr.DataArray) -> list[Kin]:
    """Each variable's family. Names may hold more underscores, on either side of the joint."""
    names = array[VARIABLE].values.tolist()
    hows = [Derived.parse(text) for text in variable_texts(array, DERIVED)]

    def stems(name: Hashable) -> list[str]:
        return [str(name)[:at] for at, letter in enumerate(str(name)) if letter == "_"]

    parts: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for name, how in zip(names, hows, strict=True):
        for stem in stems(name) if how.part else ():
            parts[stem, how.is_steps].append(str(how.part))
    # A stem under which some part comes twice is shared by several families.
    sizes = {key: len(own) if len(own) == len(set(own)) else 0 for key, own in parts.items()}
    found = []
    for name, how in zip(names, hows, strict=True):
        is_unitless = how.is_steps or how.component is not None
        if how.part and stems(name):
            stem = max(reversed(stems(name)), key=lambda stem: sizes[stem, how.is_steps])
            found.append(Kin(stem, str(name)[len(stem) + 1 :], is_unitless))
        else:
            found.append(Kin(name, None, is_unitless))
    return found


def cycle_groups(kin: list[Kin], variables: list[int]) -> list[list[int]]:
    """Each of some variables alone, or together with the others of its cycle."""
    sizes = Counter(kin[p].family for p in variables if kin[p].part is not None)
    groups: dict[object, list[int]] = {}
    for p in variables:
        is_joined = kin[p].part and sizes[kin[p].family] >= _LEAST_PARTS
        groups.setdefault((kin[p].family,) if is_joined else p, []).append(p)
    return list(groups.values())


def cycles_of(array: xr.DataArray) -> list[list[int]]:
    """The variables of each cycle."""
    kin = kin_of(array)
    return [group for group in cycle_groups(kin, list(range(len(kin)))) if len(group) > 1]
