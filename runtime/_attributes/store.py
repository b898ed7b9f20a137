"""Where the values of attributes are kept, and how threads agree on them.

Unlike locks, values often refer back to their instance. So they go in its `__dict__` if it has one,
where the garbage collector can see the cycle, and beside it, under its `id`, only if it has none.
"""

import gc
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Final

from .._finalisers import forget_when_finalised

_NAME: Final = "_memoised"

# Stands in for compare-and-set. It is re-entrant for finalisers and signal handlers.
_swap = threading.RLock()


class Cell:
    """One attribute of one instance, for one list of arguments."""

    __slots__ = ("state",)

    epoch = [0]  # noqa: RUF012 - counts the changes to all approximations

    def __init__(self, bottom: object) -> None:
        self.state: tuple[Any, bool] = (bottom, False)  # the value, and whether it is final

    def advance(self, expected: tuple[Any, bool], value: object) -> None:
        """Replace an approximation, unless another thread did so first."""
        new = (value, False)
        with _swap:
            if self.state is expected and not expected[1]:
                self.epoch[0] += 1
                self.state = new

    def publish(self, value: object) -> Any:
        """The final value: this one, unless another thread was first."""
        new = (value, True)
        with _swap:
            old = self.state  # kept, so that its finaliser runs outside the lock
            if not old[1]:
                self.state = new
        return self.state[0]


class Store:
    """The cells of one instance or function. None is ever removed, so `setdefault` is atomic."""

    __slots__ = ("cells", "owner")

    def __init__(self, owner: Callable[[], object] = lambda: None) -> None:
        self.cells: dict[Hashable, Cell] = {}
        self.owner = owner

    def __reduce__(self) -> tuple[object, tuple[()]]:
        return type(None), ()  # pickles and deep copies start afresh


_BESIDE: dict[int, Store] = {}


def store_of(obj: object) -> Store:
    cls = type(obj)
    if not cls.__dictoffset__ or issubclass(cls, type):
        beside = _BESIDE.get(id(obj))
        if beside and (type(beside.owner) is not weakref.ref or beside.owner() is obj):
            return beside
        with _swap:  # a finaliser's use can leave a store whose weak reference never calls back
            if beside and _BESIDE.get(id(obj)) is beside:
                del _BESIDE[id(obj)]
        return _add_beside(obj)
    namespace = obj.__dict__
    # A shallow copy arrives with the store of its original, so a store says whose it is.
    owner = obj if cls.__weakrefoffset__ else namespace
    store: Store | None = namespace.get(_NAME)
    if store is not None and store.owner() is owner:
        return store
    new = Store(weakref.ref(obj) if owner is obj else _constant(namespace))
    with _swap:
        if namespace.get(_NAME) is store:
            namespace[_NAME] = new
    return store_of(obj)


def _constant(value: object) -> Callable[[], object]:
    return lambda: value


def _add_beside(obj: object) -> Store:
    cls, key = type(obj), id(obj)
    if cls.__weakrefoffset__:
        new = Store(weakref.ref(obj, partial(_BESIDE.pop, key)))
    elif gc.is_finalized(obj):
        new = Store(_constant(obj))  # no finaliser runs twice, and its id must not be reused
    else:
        new = Store()
        with _swap:
            forget_when_finalised(cls, _forget)
    return _BESIDE.setdefault(key, new)


def _forget(key: int, stores: dict[int, Store] = _BESIDE) -> None:
    stores.pop(key, None)


def _renew_lock() -> None:
    global _swap
    _swap = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
