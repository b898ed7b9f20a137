"""A dict with integer keys that compiled code can search without making Python integers."""

from array import array
from typing import Any

_SLOTS = 4096


class Table:
    """Keys are below 2**63. The latest key for each slot is found without the dict."""

    def __init__(self) -> None:
        self.entries: dict[int, Any] = {}
        self._keys = array("q", [-1]) * _SLOTS
        self._values: list[Any] = [None] * _SLOTS

    def get(self, key: int) -> Any:
        slot = _slot(key)
        if self._keys[slot] != key:
            self._keys[slot], self._values[slot] = key, self.entries.get(key)
        return self._values[slot]

    def put(self, key: int, value: object) -> None:
        slot = _slot(key)
        self._keys[slot], self._values[slot] = key, value
        self.entries[key] = value

    def pop(self, key: int) -> Any:
        slot = _slot(key)
        self._keys[slot], self._values[slot] = key, None
        return self.entries.pop(key, None)


def _slot(key: int) -> int:
    return (key + (key >> 9) * 5 + (key >> 18) * 37 + (key >> 31) * 101 + (key >> 40)) & _SLOTS - 1
