"""The locks of each instance.

They are kept beside the instance, under its `id`. So `vars`, copies and pickles never see them,
and the instance needs no `__dict__` and no hash.
"""

import os
import weakref
from _thread import get_ident
from functools import partial
from typing import cast

from .._finalisers import forget_when_finalised
from .._guards.monitor import Monitor
from .._sets.locks import SetLock, announce, merge
from .._sets.snapshots import Containers
from .._views.locks import ViewLocks
from .declarations import DECLARED, Alias
from .layout import Layout, layout_of


class State:
    __slots__ = (
        "adopted",
        "adopters",
        "containers",
        "exempt",
        "is_unsettled",
        "layout",
        "locks",
        "monitor",
        "quick",
        "views",
        "watch",
    )

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.locks = {name: SetLock() for name in layout.sets}
        self.views = ViewLocks() if layout.modes else None
        self.monitor = Monitor(layout, self.locks) if layout.guards else None
        self.quick: dict[str, tuple[object, ...]] = {}  # what the short cuts in wrappers.py take
        self.adopted: dict[Alias, set[int]] = {}  # the ids of the elements aliased so far
        self.adopters: tuple[weakref.ref[set[int]], ...] = ()  # where this instance's id is listed
        self.containers = {
            name: Containers(alias.field for alias in aliases)
            for name, aliases in layout.element_aliases.items()
        }
        self.is_unsettled = bool(layout.aliases)  # until its first use has linked its fields
        self.exempt: list[int] = []  # the threads that are in a constructor
        self.watch: weakref.ref[object] | None = None

    def lock(self, owner: object, name: str) -> SetLock:
        """The present lock of a set."""
        lock = self.locks[name]
        if lock.into is not None:
            lock = self.locks[name] = lock.current()
            announce(owner, name, lock.raw)
        return lock


STATES: dict[int, State] = {}
PROXIES = frozenset[type](weakref.ProxyTypes)


def referent(obj: object) -> object:
    """The object behind a weak proxy, if it lives. Anything else stands for itself."""
    if type(obj) not in PROXIES:
        return obj
    try:
        # A proxy passes attributes on, so their methods are bound to the object.
        if isinstance(obj, type):
            return obj.__mro__[0]
        return getattr(obj.__getattribute__, "__self__", obj)
    except ReferenceError:
        return obj


def state_of(obj: object) -> State | None:
    """None if the object's class declares nothing. A class that declares has a state too."""
    cls, key = type(obj), id(obj)
    state = STATES.get(key)
    if state is not None:
        if state.watch is not None and state.watch() is obj:
            return state
        # It may be left by an object that a finaliser used: from 3.14 on, the collector clears
        # weak references that are made so late without calling back.
        if state.layout.class_id == id(cls):
            if state.watch is not None:  # a short cut may be holding its locks already
                state.watch = weakref.ref(obj, partial(_forget, key))
            return state
        _forget(key)
    if hasattr(cls, DECLARED):
        new = State(layout_of(cls))
    elif issubclass(cls, type) and hasattr(obj, DECLARED):
        new = _state_for_class(cast(type, obj))
    else:
        return None
    if cls.__weakrefoffset__:
        new.watch = weakref.ref(obj, partial(_forget, key))
    else:
        forget_when_finalised(cls, _forget)
    state = STATES.setdefault(key, new)  # atomic, so racing threads agree
    if state is new:
        for name, lock in new.locks.items():
            announce(obj, name, lock.raw)
        if new.views:
            announce(obj, "views", new.views)
    return state


def _state_for_class(cls: type) -> State:
    """A subclass shares the fields of its bases, and so their locks."""
    new = State(Layout(cls, of_class=True))
    shared: dict[str, SetLock] = {}
    for base in cls.__bases__:
        if inherited := state_of(base):
            for name, lock in inherited.locks.items():
                merge(lock, shared.setdefault(new.layout.find(name) or name, lock))
    new.locks |= shared
    return new


def forget_predecessor(new: object) -> None:
    """So that a new object does not get the history that another left under its id."""
    state = STATES.get(id(new))
    if state is not None and state.watch is not None and state.watch() is None:
        _forget(id(new))


def _forget(key: int, _: object = None, states: dict[int, State] = STATES) -> None:
    # `states` is bound here because globals may be gone when the interpreter shuts down.
    if state := states.pop(key, None):
        for containers in state.containers.values():
            containers.forget()
        for adopter in state.adopters:
            if ids := adopter():
                ids.discard(key)


def _free_locks_of_lost_threads() -> None:
    for state in STATES.copy().values():
        for first in state.locks.values():
            lock: SetLock | None = first
            while lock is not None:
                if not lock.raw._is_owned():
                    lock.raw._at_fork_reinit()
                lock = lock.into
        if state.monitor:
            for thread in state.monitor.running.keys() - {get_ident()}:
                del state.monitor.running[thread]
        if state.views:
            state.views.forget_other_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_locks_of_lost_threads)
