"""Atomicity up to calls: an active object's locks are free while it calls another active object.

They are also free while a call that it makes waits for a guard. Other units of work, and `holding`
blocks, promise to be atomic throughout, so no lock is given up around or across one of them.
"""

import sys
import threading
from _thread import allocate_lock, get_ident
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import FrameType
from typing import Any

from .._frames import WRAPPER
from .._sets.locks import Lock, SetLock, give_back, take
from .scheduler import Activity, Parking, Scheduler, Worker, local

_Calls = dict[int, Any]  # of one monitor: the innermost call of each thread


class _Running(threading.local):
    innermost: "Level | None" = None


running = _Running()


def _units() -> Iterator[FrameType]:
    """The frames of the running units of work, from the inside out.

    Most units take a short cut that leaves no other record of them.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_filename == WRAPPER:
            yield frame
        frame = frame.f_back


class Level:
    """A turn or a unit of work of an active object, or a `holding` block inside one."""

    __slots__ = ("frame", "locks", "objects", "outer", "pause", "yields")

    def __init__(self, locks: Sequence[Lock], objects: dict[Activity, object]) -> None:
        self.locks = locks
        self.objects = objects
        self.frame = id(None)
        self.yields = False  # whether its locks may be given up
        self.pause: AbstractContextManager[None] | None = None  # of its caller
        self.outer = running.innermost

    def enter(self) -> None:
        running.innermost = self

    def enter_method(self, own: Iterable[SetLock]) -> bool:
        """Comes before the locks are taken. `own` are all those of the receiver.

        Returns what `yields` is to be once the guard has held.
        """
        self.frame, caller = _caller()
        yielded: Sequence[Lock] = ()
        if caller and not _current(caller.locks).isdisjoint(_current(own)):
            yielded = caller.locks
        elif caller and self.objects.keys() <= caller.objects.keys():
            yielded = caller.locks  # another set of the same object
        elif caller:
            pause = caller.paused(changed=True)
            pause.__enter__()
            self.pause = pause
        kept = _current(self.locks) - _current(yielded)
        if caller and yielded:
            self.locks = [*yielded, *self.locks]
            self.objects = caller.objects | self.objects
        self.enter()
        return not any(lock.is_held() for lock in kept)

    def leave(self) -> None:
        """Comes after the locks are given back."""
        if running.innermost is self:
            running.innermost = self.outer
        else:  # a `holding` block in a generator can end out of order
            level = running.innermost
            while level and level.outer is not self:
                level = level.outer
            if level:
                level.outer = self.outer
        if self.pause:
            self.pause.__exit__(None, None, None)

    def paused(self, *, changed: bool) -> AbstractContextManager[None]:
        if changed:
            for activity, obj in self.objects.items():
                activity.used(obj)
        locks = [lock for lock in _current(self.locks) if lock.is_held()]
        if len(locks) == 1:
            return locks[0].given_up(wake=changed)
        return _all_given_up(locks, wake=changed)


def _current(locks: Iterable[Lock]) -> set[SetLock]:
    return {lock.current() for lock in locks if isinstance(lock, SetLock)}


def _caller() -> tuple[int, Level | None]:
    """The frame of the innermost unit of work, and the level that called it, if that yields."""
    units = _units()
    own, level = id(next(units, None)), running.innermost
    if level and level.frame == own:
        level = level.outer
    direct = level and level.yields and level.frame == id(next(units, None))
    return own, level if direct else None


@contextmanager
def _all_given_up(locks: list[SetLock], *, wake: bool) -> Iterator[None]:
    """Retakes by back-off, since two callers may have the same locks in opposite orders."""
    levels: list[SetLock] = []
    try:
        for lock in locks:
            while lock.is_held():
                levels.append(lock)
                give_back([lock], wake=wake)
        yield
    finally:
        if levels:
            take(levels, [])


def gate_for(activity: Activity | None, calls: _Calls, *, first: bool) -> Any:
    """What a call sleeps on until its guard is worth another look: a lock that is taken."""
    if activity or running.innermost or local.owned:
        return _Gate(activity, calls, first)
    gate = allocate_lock()
    gate.acquire()
    return gate


class _Gate:
    """Frees the caller's locks, parks an action, and ends the wait if a pool fails or closes."""

    def __init__(self, activity: Activity | None, calls: _Calls, first: bool) -> None:
        self._activity, self._calls, self._first = activity, calls, first
        # Read under the object's locks, so the guard has seen all that the actions did.
        self._is_too_late = bool(activity and activity.scheduler.closed)
        self._parking = Parking(local.worker) if local.worker and running.innermost else None
        self._lock = allocate_lock()
        if not self._parking:
            self._lock.acquire()

    def release(self) -> None:
        if self._parking:
            self._parking.wake()
        else:
            with suppress(RuntimeError):  # another thread was quicker
                self._lock.release()

    def acquire(self, _: bool, seconds: float) -> None:
        schedulers = self._depends_on()
        _frame, caller = _caller()
        try:
            for scheduler in schedulers:
                with scheduler.mutex:
                    scheduler.on_end.add(self.release)
                    scheduler.raise_error()
            if self._is_too_late:
                raise RuntimeError(
                    "the call would wait for an object whose actions no longer run, because its"
                    " `with Workers()` block has ended"
                )
            if self._activity and self._activity.scheduler.closed:
                return  # for a last look at the guard
            with caller.paused(changed=self._first) if caller else nullcontext():
                if self._parking:
                    self._park(self._parking.worker, self._parking, seconds)
                else:
                    self._lock.acquire(True, seconds)
        finally:
            for scheduler in schedulers:
                with scheduler.mutex:
                    scheduler.on_end.discard(self.release)

    def _depends_on(self) -> set[Scheduler]:
        found = {each for each in local.owned if not each.reported}
        if self._activity:
            found.add(self._activity.scheduler)
        if self._parking:
            found.discard(self._parking.worker.scheduler)  # which unwinds the action instead
        return found

    def _park(self, worker: Worker, parking: Parking, seconds: float) -> None:
        """What belongs to the thread must not pass to the next action that it runs."""
        locks, monitors = _claims()
        if any(not isinstance(lock, SetLock) or lock.is_held() for lock in locks):
            raise RuntimeError(
                "an action cannot wait for a guard inside a holding block, a view, or a unit of"
                " work on another object that has no actions; make the call outside it"
            )
        me, innermost = get_ident(), running.innermost
        calls = [(each, each.pop(me)) for each in (self._calls, *monitors) if me in each]
        running.innermost = None
        try:
            worker.park(parking, None if seconds < 0 else seconds)
        finally:
            running.innermost = innermost
            for each, call in calls:
                each[me] = call


def _claims() -> tuple[list[Lock], list[_Calls]]:
    """The locks and monitors of all that encloses the innermost unit of work."""
    locks: list[Lock] = []
    monitors = []
    level = running.innermost
    while level:
        locks += level.locks
        level = level.outer
    units = _units()
    next(units, None)
    for frame in units:
        names = frame.f_locals
        if hold := names.get("_ai_hold"):
            locks += hold.held
        else:
            locks += [names["_ai_request"]] if "_ai_request" in names else names["_ai_locks"]
        if monitor := hold.monitor if hold else names.get("_ai_monitor"):
            monitors.append(monitor.running)
    return locks, monitors
