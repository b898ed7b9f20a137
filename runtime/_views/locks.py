"""The locks of views.

An object has one lock for each clique of its class's plan, kept as one bit in a `Modes`. The paper
takes a view's locks one by one with back-off, which starves a writer that needs two locks with
busy readers. Here a request gets all its locks at once, and waits behind earlier requests that it
conflicts with, except those that are themselves waiting for its thread.

A preferred method skips the mutex if its request is the only one on the object: it lists itself
and then looks for others, as every request does, so of two that race at least one sees the other.
"""

from _thread import get_ident
from collections.abc import Iterator
from typing import NamedTuple

from .. import _waits


class Modes(NamedTuple):
    """Some views of one object, with the locks they need and those they need in write mode."""

    views: frozenset[str] = frozenset()
    locks: int = 0
    exclusive: int = 0

    def plus(self, other: "Modes") -> "Modes":
        return Modes(
            self.views | other.views, self.locks | other.locks, self.exclusive | other.exclusive
        )

    def conflict(self, other: "Modes") -> bool:
        return bool(self.exclusive & other.locks or other.exclusive & self.locks)


class ViewLocks:
    """The requests that hold or await views of one object, oldest first."""

    __slots__ = ("requests",)

    def __init__(self) -> None:
        self.requests: dict[Request, Modes] = {}

    def taken(self) -> None:
        """Empty. The recorder watches this and `released`, and takes the views for one lock."""

    def released(self) -> None:
        """See `taken`."""

    def held(self) -> set[str]:
        """The views that the calling thread holds."""
        me = get_ident()
        return {
            view
            for request, modes in self.requests.copy().items()
            if request.granted and request.thread == me
            for view in modes.views
        }

    def forget_other_threads(self) -> None:
        me = get_ident()
        for request in [each for each in self.requests if each.thread != me]:
            del self.requests[request]


class Request:
    """One thread's claim on views of one or more objects.

    The wrapper of a preferred method fills the slots itself, to save a call.
    """

    __slots__ = ("granted", "thread", "wanted")

    def __init__(self, wanted: dict[ViewLocks, Modes]) -> None:
        self.wanted = wanted
        self.thread = get_ident()
        self.granted = False

    def acquire(self, blocking: bool) -> bool:
        """Call `release` afterwards, even if this fails or raises."""
        with _waits.mutex:
            for locks, modes in self.wanted.items():
                locks.requests[self] = modes
            if self._must_wait():
                if not blocking:
                    return False
                self._wait()
            self.granted = True
            for locks in self.wanted:
                locks.taken()
            if _waits.for_views:
                _waits.changed.notify_all()
            return True

    def release(self) -> None:
        """May be called again."""
        with _waits.mutex:
            was_granted, self.granted = self.granted, False
            for locks in self.wanted:
                if was_granted:
                    locks.released()
                locks.requests.pop(self, None)
            if _waits.for_views.get(self.thread) is self:
                del _waits.for_views[self.thread]
            if _waits.for_views:
                _waits.changed.notify_all()

    def _wait(self) -> None:
        try:
            _waits.for_views[self.thread] = self
            _waits.changed.notify_all()  # a request that this one waits for may now jump the queue
            while self._must_wait():  # a rival may have left without the mutex, before it saw us
                if _waits.leads_to(self, self.thread, holders_only=True):
                    views = sorted({v for modes in self.wanted.values() for v in modes.views})
                    raise RuntimeError(
                        f"deadlock: waiting for the view {', '.join(views)} means waiting for a"
                        " thread that waits for this one; take sets and views in one holding(), and"
                        " upgrade only from a view that is incompatible with itself"
                    )
                _waits.changed.wait()
        finally:
            _waits.for_views.pop(self.thread, None)

    def _rivals(self) -> Iterator["Request"]:
        """The conflicting requests of other threads that are granted or came earlier."""
        for locks, modes in self.wanted.items():
            earlier = True
            for other, theirs in locks.requests.copy().items():  # a finaliser may change them
                if other is self:
                    earlier = False
                elif (
                    (earlier or other.granted)
                    and other.thread != self.thread
                    and modes.conflict(theirs)
                ):
                    yield other

    def _must_wait(self) -> bool:
        return any(
            rival.granted or not _waits.leads_to(rival, self.thread, holders_only=False)
            for rival in self._rivals()
        )

    def blockers(self, holders_only: bool) -> Iterator[int]:
        return (rival.thread for rival in self._rivals() if rival.granted or not holders_only)
