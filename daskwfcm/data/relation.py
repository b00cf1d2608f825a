"""What a variable has been made relative to. Data and models record it in a coordinate."""

import json
import re
from dataclasses import dataclass

import xarray as xr

from daskwfcm.data.labelling import variable_texts
from daskwfcm.literals import Reference

RELATIVE = "relative"  # This is the name of the coordinate, which lies along the variables.
_LEVELS: dict[Reference, str] = {"own": "its own mean", "peers": "its peers' median"}


@dataclass(frozen=True)
class Relation:
    """Its text is the stored coordinate.

    >>> print(Relation("peers", False, ("plant",)))
    divided by its peers' median within ["plant"]
    """

    to: Reference
    subtract: bool
    by: tuple[str, ...] = ()

    @property
    def level(self) -> str:
        return _LEVELS[self.to]

    def __str__(self) -> str:
        within = f" within {json.dumps(self.by, ensure_ascii=False)}" if self.by else ""
        return f"{'less' if self.subtract else 'divided by'} {self.level}{within}"

    @classmethod
    def parse(cls, text: str) -> "Relation | None":
        for to, level in _LEVELS.items():
            if found := re.fullmatch(rf"(less|divided by) {level}(?: within (\[.*\]))?", text):
                return cls(to, found[1] == "less", tuple(json.loads(found[2] or "[]")))
        return None

    def call(self) -> str:
        """The Python that makes data relative in this way."""
        by = f", by={list(self.by)!r}" if self.by else ""
        subtract = ", subtract=True" if self.subtract else ""
        return f"daskwfcm.relative(q, to={self.to!r}{by}{subtract})"


def relations_of(array: xr.DataArray) -> list[Relation | None]:
    return [Relation.parse(text) for text in variable_texts(array, RELATIVE)]
