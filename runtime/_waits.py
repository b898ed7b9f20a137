"""Which thread waits for which: one graph for sets, views and aliases.

A thread that waits for a set only lists itself, and sleeps in the lock. It is those that wait for
a view, or to join two sets, that look for cycles and give up.
"""

import os
import threading
from _thread import get_ident
from collections.abc import Callable, Iterable
from typing import Any, Protocol

_PATIENCE = 0.05  # seconds between an alias's looks for a cycle; nothing can wake it from a lock


class Wait(Protocol):
    def blockers(self, holders_only: bool) -> Iterable[int]:
        """The threads that it waits for."""


# One mutex for all objects gives requests for views one order, so that queues cannot form a cycle.
mutex = threading.RLock()
changed = threading.Condition(mutex)
for_views: dict[int, Wait] = {}  # by thread; changed under the mutex
_for_sets: dict[int, Wait] = {}  # each thread changes its own entry, without it


class _SetWait:
    __slots__ = ("raw",)

    def __init__(self, raw: Any) -> None:
        self.raw = raw

    def blockers(self, holders_only: bool) -> Iterable[int]:
        # Only its repr tells who has an RLock. Noting that ourselves would slow every unit of work.
        return (int(repr(self.raw).partition("owner=")[2].split()[0]),)


def leads_to(first: Wait, thread: int, *, holders_only: bool) -> bool:
    """Whether `first` waits for `thread`, directly or through others. The caller has the mutex."""
    waits = _for_sets.copy() | for_views
    seen: set[int] = set()
    pending: list[tuple[Wait, tuple[int, ...]]] = [(first, ())]
    while pending:
        wait, way = pending.pop()
        for other in wait.blockers(holders_only):
            if other == thread:
                # A thread that is still in the same wait has let go of nothing meanwhile.
                if all(each in for_views or _for_sets.get(each) is waits[each] for each in way):
                    return True
            elif other in waits and other not in seen:
                seen.add(other)
                pending.append((waits[other], (*way, other)))
    return False


def wait_for_set(raw: Any, acquire: Callable[[], object] | None = None) -> None:
    """Takes the lock `raw`, by `acquire` if that is given."""
    me = get_ident()
    outer = _for_sets.get(me)  # of the wait that a signal handler has interrupted
    try:
        _for_sets[me] = _SetWait(raw)
        if for_views:  # each lists itself before it looks, so one of the two sees the other
            with mutex:
                changed.notify_all()
        (acquire or raw.acquire)()
    finally:
        if outer is not None:
            _for_sets[me] = outer
        elif me in _for_sets:
            del _for_sets[me]


def wait_to_join(raw: Any) -> None:
    """Takes the lock `raw` for an alias, or raises if that can never be."""
    me = get_ident()

    def acquire() -> None:
        while not raw.acquire(True, _PATIENCE):
            with mutex:
                if leads_to(_SetWait(raw), me, holders_only=True):
                    del _for_sets[me]  # now, so that only one thread of the cycle gives up
                    raise RuntimeError(
                        "deadlock: aliasing this object means waiting for a thread that waits for"
                        " this one; name the object in @unit_for, so that it is held from the start"
                    )

    wait_for_set(raw, acquire)


def _after_fork_in_child() -> None:
    global changed
    changed = threading.Condition(mutex)
    for_views.clear()
    _for_sets.clear()
    mutex.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=mutex.acquire, after_in_parent=mutex.release, after_in_child=_after_fork_in_child
    )
