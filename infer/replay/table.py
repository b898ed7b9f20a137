# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""A dict with integer keys that compiled code can search without making Python integers."""

from array import array
from typing import Any

_FIRST_BITS = 6
_MASK = (1 << 64) - 1
_MIX = 0x9E3779B97F4A7C15


class Table:
    """A hash table with linear probing. Keys are below 2**63, and no value is None."""

    def __init__(self) -> None:
        self._count = 0
        self._clear(_FIRST_BITS)

    def _clear(self, bits: int) -> None:
        self._bits, self._last = bits, (1 << bits) - 1
        self._keys = array("q", [0]) * (self._last + 1)
        self._values: list[Any] = [None] * (self._last + 1)

    def _home(self, key: int) -> int:
        return (key * _MIX & _MASK) >> 64 - self._bits

    def _slot(self, key: int) -> int:
        """Where the key is, or else where it would go."""
        slot = self._home(key)
        while self._keys[slot] != key and self._values[slot] is not None:
            slot = slot + 1 & self._last
        return slot

    def get(self, key: int) -> Any:
        return self._values[self._slot(key)]

    def put(self, key: int, value: object) -> None:
        slot = self._slot(key)
        self._count += self._values[slot] is None
        self._keys[slot], self._values[slot] = key, value
        if 2 * self._count > self._last:
            keys, values = self._keys, self._values
            self._clear(self._bits + 1)
            for old in range(len(values)):
                if values[old] is not None:
                    slot = self._slot(keys[old])
                    self._keys[slot], self._values[slot] = keys[old], values[old]

    def pop(self, key: int) -> Any:
        gap = slot = self._slot(key)
        value = self._values[gap]
        self._count -= value is not None
        while self._values[slot] is not None:
            # A later key moves up if a search for it would pass the gap.
            if slot - self._home(self._keys[slot]) & self._last >= slot - gap & self._last:
                self._keys[gap], self._values[gap] = self._keys[slot], self._values[slot]
                gap = slot
            slot = slot + 1 & self._last
        self._values[gap] = None
        return value

    def values(self) -> list[Any]:
        return [value for value in self._values if value is not None]
