"""A nested attribute that NetCDF can hold."""

import json
from collections.abc import ItemsView, KeysView, Mapping, ValuesView
from typing import Any


class Record(str):
    """JSON text that also reads as the dict that it spells. ``to_netcdf`` refuses a real dict.

    >>> read = Record.of({"rows": 3})
    >>> read["rows"], dict(read), read == {"rows": 3}
    (3, {'rows': 3}, True)
    """

    __slots__ = ()

    @classmethod
    def of(cls, given: Mapping[str, Any] | str) -> "Record":
        return cls(given if isinstance(given, str) else json.dumps(given, default=int))

    def _table(self) -> dict[str, Any]:
        return dict(json.loads(str(self)))

    def keys(self) -> KeysView[str]:
        return self._table().keys()

    def values(self) -> ValuesView[Any]:
        return self._table().values()

    def items(self) -> ItemsView[str, Any]:
        return self._table().items()

    def get(self, key: str, default: Any = None) -> Any:
        return self._table().get(key, default)

    def __getitem__(self, key: Any) -> Any:
        return self._table()[key] if isinstance(key, str) else super().__getitem__(key)

    def __iter__(self) -> Any:
        return iter(self.keys())

    def __eq__(self, other: object) -> bool:
        return self._table() == other if isinstance(other, Mapping) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__
