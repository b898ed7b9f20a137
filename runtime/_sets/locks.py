"""The lock of an atomic set, and taking several locks by back-off (views paper, 4.6 and 4.7).

CPython runs a signal handler only on entering a function, after a call and at a backward jump.
So a lock is noted as held just *before* the call that takes it, with no call in between, and
giving back a lock that was never got does nothing. KeyboardInterrupt then leaks no lock.
"""

import _thread
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Protocol

from .._views.locks import Request
from .._waits import wait_for_set, wait_to_join


def announce(owner: object, name: str, lock: object) -> None:
    """Watched by the recorder: `lock` now protects the atomic set `name` of `owner`."""


class Waiter(Protocol):
    def release(self) -> None: ...


class SetLock:
    """A re-entrant lock that an alias can retire in favour of another.

    Only its holder sets `into`, so whoever takes `raw` and finds `into` empty holds the set.
    """

    __slots__ = ("into", "raw", "waiters")

    def __init__(self) -> None:
        self.raw: Any = _thread.RLock()  # the stubs lack the methods that Condition relies on
        self.into: SetLock | None = None
        # What blocked calls sleep on. They are listed with the lock, and not with their instance,
        # so that a change through an alias wakes them. Only a holder adds one.
        self.waiters: dict[Waiter, None] = {}

    def current(self) -> "SetLock":
        lock = self
        while (successor := lock.into) is not None:
            lock.into = successor.into or successor  # keeps chains of aliases short
            lock = successor
        return lock

    def is_held(self) -> bool:
        """Whether the calling thread holds it."""
        return bool(self.current().raw._is_owned())

    def wake(self, but: object = None) -> None:
        """Has the calls that wait for a guard look at it again."""
        for gate in self.waiters.copy():
            if gate is not but:
                with suppress(RuntimeError):  # another thread was quicker
                    gate.release()
                self.waiters.pop(gate, None)

    @contextmanager
    def given_up(self, *, wake: bool = True) -> Iterator[None]:
        """Gives up every level of the caller's hold for the block, in which it can wait."""
        lock = self.current()
        if wake and lock.waiters:
            lock.wake()
        levels = lock.raw._release_save()
        try:
            yield
        finally:
            wait_for_set(lock.raw, partial(lock.raw._acquire_restore, levels))
            while lock.into is not None:
                lock.raw._release_save()
                lock = lock.current()
                wait_for_set(lock.raw, partial(lock.raw._acquire_restore, levels))


Lock = SetLock | Request


def take(
    locks: Sequence[Lock],
    held: list[Lock],
    *,
    eager: bool = False,
    wait: Callable[[Any], None] = wait_for_set,
) -> None:
    """Takes all of `locks`, never blocking while it has some of them.

    They are noted in `held`, which starts empty and must reach `give_back` whatever happens.
    If `eager`, even the first lock is tried before it is waited for.
    """
    count, first = len(locks), 0
    while True:
        for step in range(count):
            lock = locks[(first + step) % count]
            blocking = not (step or eager)
            if isinstance(lock, SetLock):
                if lock.into is not None:
                    lock = lock.current()
                held += (lock,)
                if blocking:
                    wait(lock.raw)
                got = (blocking or lock.raw.acquire(False)) and lock.into is None
            else:
                held += (lock,)
                got = lock.acquire(blocking)
            if not got:
                break
        else:
            return
        give_back(held, wake=False)
        first, eager = (first + step) % count, False


def give_back(held: list[Lock], *, wake: bool = True) -> None:
    """Releases and empties `held`. If it is interrupted, a second call finishes the work."""
    while held:
        lock = held[-1]
        if isinstance(lock, SetLock):
            if lock.into is not None and not lock.raw._is_owned():
                lock = lock.current()  # an alias moved the hold there
            owned = lock.raw._is_owned()
            del held[-1]
            if owned:
                try:
                    lock.raw.release()
                finally:
                    # Only at the outermost level, since a predicate may call units of work.
                    if lock.waiters and wake and not lock.raw._is_owned():
                        lock.wake()
        else:
            lock.release()
            del held[-1]


def merge(lock: SetLock, into: SetLock) -> None:
    """Makes two locks one, as soon as no other thread holds either."""
    if lock.current() is into.current():
        return
    held: list[Lock] = []
    try:
        take((into, lock), held, eager=True, wait=wait_to_join)
        old, new = lock.current(), into.current()
        if old is not new:
            # The caller's own units of work go on under the new lock, and release that one.
            old.into = new
            while old.raw._is_owned():
                new.raw.acquire(False)
                old.raw.release()
            old.wake()  # to wait on the new lock
    finally:
        give_back(held)
