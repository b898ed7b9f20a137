"""Tells cheaply that the containers of aliased elements are as they were when last searched.

Comparing a built-in container with a copy goes by identity first, at a nanosecond an element.
"""

import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from copy import copy
from operator import attrgetter
from typing import Any

_CONTAINERS = frozenset({list, tuple, dict, defaultdict, set, frozenset, deque, type(None)})
_SCALARS = frozenset({str, bytes, int, float, bool, type(None)})


class _Snapshot:
    """Garbage from the start, which only a weak reference leads to.

    Elements often refer to their owner, so copies that its state kept would keep it for ever.
    These last until the collector comes by, and are made again after that.
    """

    __slots__ = ("__weakref__", "copies", "cycle")

    def __init__(self, copies: object) -> None:
        self.copies = copies
        self.cycle: object = self


class Containers:
    """Those of one set of one instance. The short cut in wrappers.py repeats `are_unchanged`."""

    __slots__ = ("read", "snapshot")

    def __init__(self, fields: Iterable[str]) -> None:
        self.read = attrgetter(*fields)
        self.snapshot: Callable[[], Any] = type(None)

    def are_unchanged(self, owner: object) -> bool:
        try:
            return (self.snapshot().copies == self.read(owner)) is True
        except Exception:  # there is no snapshot, or a newcomer's __eq__ failed
            return False

    def remember(self, copies: list[object]) -> None:
        self.snapshot = weakref.ref(_Snapshot(copies[0] if len(copies) == 1 else tuple(copies)))

    def forget(self) -> None:
        if (snapshot := self.snapshot()) is not None:
            snapshot.cycle = None


def copied(container: object) -> object:
    return copy(container) if type(container) in _CONTAINERS else container


def can_compare(container: object, kinds: set[type]) -> bool:
    """Not if an element, of one of the `kinds`, may equal another that takes its place."""
    plain: object = object.__eq__
    return type(container) in _CONTAINERS and all(k.__eq__ is plain for k in kinds - _SCALARS)
