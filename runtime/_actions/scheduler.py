"""Runs many turns on a few threads. A turn that has to wait is parked with its stack.

A greenlet cannot move, so a parked turn goes on where it began. New turns go to any worker.
"""

import threading
from collections import deque
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from time import monotonic
from typing import Any


class Scheduler:
    def __init__(self, turn: Callable[[Any], bool]) -> None:
        """`turn` is given an object, and says whether it needs another turn."""
        try:
            import greenlet
        except ImportError as error:
            raise ImportError(
                "actions need greenlet; install atomicinfer[actions]", name="greenlet"
            ) from error
        self.greenlet = greenlet
        self.turn = turn
        self.mutex = threading.RLock()  # a finaliser may use an active object at any point
        self.ready: deque[object] = deque()
        self.idle: list[Worker] = []
        self.stopped = False
        self.closed = False  # its block has ended
        self.error: BaseException | None = None
        self.owner = 0  # the thread that started it
        self.reported = False  # whether the owner has had the error
        self.on_end: set[Callable[[], None]] = set()  # called when it fails or is closed
        self._busy = 0  # turns that are ready or running, or parked with a time-out
        self._quiet = threading.Condition(self.mutex)
        self._workers: list[Worker] = []

    def start(self, workers: int) -> None:
        self.owner = threading.get_ident()
        for index in range(workers):
            worker = Worker(self, f"atomicinfer-worker-{index}")
            worker.start()
            self._workers.append(worker)

    def submit(self, obj: object) -> None:
        with self.mutex:
            if not self.stopped:
                self._busy += 1
                self.ready.append(obj)
                if self.idle:
                    self.idle.pop().called.notify()

    def count(self, change: int) -> None:
        """The caller holds the mutex."""
        self._busy += change
        if not self._busy:
            self._quiet.notify_all()

    def wait(self, timeout: float | None) -> bool:
        with self.mutex:
            return self._quiet.wait_for(lambda: self.stopped or not self._busy, timeout)

    def fail(self, error: BaseException) -> None:
        with self.mutex:
            if self.error is None:
                self.error = error
            elif error is not self.error:
                self.error.add_note(f"another action raised {error!r}")
            self.stop()
            for wake in [*self.on_end]:
                wake()

    def raise_error(self) -> None:
        if self.error is not None:
            if threading.get_ident() == self.owner:
                self.reported = True
            raise self.error

    def stop(self) -> None:
        with self.mutex:
            self.stopped = True
            self.ready.clear()
            self._quiet.notify_all()
            while self.idle:
                self.idle.pop().called.notify()

    def join(self) -> None:
        for worker in self._workers:
            worker.join()

    def close(self) -> None:
        """Not part of `stop`, since a running action may yet give a waiter what it waits for."""
        with self.mutex:
            self.closed = True
            for wake in [*self.on_end]:
                wake()


class Activity:
    """An active object's place in a scheduler. It has no reference to the object."""

    __slots__ = ("next_action", "scheduled", "scheduler")

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.next_action = 0
        # From its submission until a turn finds no action enabled. So it has one turn at a time.
        self.scheduled = False

    def used(self, obj: object) -> None:
        if not self.scheduled:
            with self.scheduler.mutex:
                if not self.scheduled:
                    self.scheduled = True
                    self.scheduler.submit(obj)


class Worker(threading.Thread):
    def __init__(self, scheduler: Scheduler, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self.scheduler = scheduler
        self.called = threading.Condition(scheduler.mutex)
        self._root: Any = None
        self._parked: dict[Parking, None] = {}
        self._woken: deque[Parking] = deque()
        self._deadlines: list[tuple[float, int, Parking]] = []
        self._order = count()
        self._woken_first = True

    def run(self) -> None:
        local.worker = self
        greenlet = self.scheduler.greenlet
        self._root = greenlet.getcurrent()
        while not self.scheduler.stopped or self._parked or self._woken:
            # One greenlet serves turn after turn, so only parking costs a new one.
            successor = greenlet.greenlet(self._serve).switch()
            while successor is not None:
                successor = successor.switch()

    def _serve(self) -> Any:
        """Runs turns until a parked one can go on, and returns its greenlet."""
        scheduler = self.scheduler
        while (job := self._next()) is not None:
            if type(job) is Parking:
                return job.greenlet
            again = False
            try:
                again = scheduler.turn(job)
            except BaseException as error:
                if not (scheduler.stopped and isinstance(error, scheduler.greenlet.GreenletExit)):
                    scheduler.fail(error)
            if again:
                scheduler.submit(job)
            del job  # before quiescence is announced, so that an idle object is free to die
            with scheduler.mutex:
                scheduler.count(-1)
        return None

    def _next(self) -> object:
        scheduler = self.scheduler
        with scheduler.mutex:
            while not scheduler.stopped:
                timeout = self._expire() if self._deadlines else None
                self._woken_first = not self._woken_first  # so neither queue starves the other
                if self._woken and (self._woken_first or not scheduler.ready):
                    if scheduler.ready and scheduler.idle:  # this worker may have been called
                        scheduler.idle.pop().called.notify()
                    return self._woken.popleft()
                if scheduler.ready:
                    return scheduler.ready.popleft()
                scheduler.idle.append(self)
                self.called.wait(timeout)
                if self in scheduler.idle:
                    scheduler.idle.remove(self)
            for parking in [*self._parked]:
                self.resume(parking)
            self._deadlines.clear()
            return self._woken.popleft() if self._woken else None

    def _expire(self) -> float | None:
        """Resumes the turns whose time is up, and gives the time until the next."""
        deadlines, now = self._deadlines, monotonic()
        if len(deadlines) > 2 * len(self._parked):
            deadlines[:] = [each for each in deadlines if each[2] in self._parked]
            heapify(deadlines)
        while deadlines and deadlines[0][0] <= now:
            self.resume(heappop(deadlines)[2])
        return min(deadlines[0][0] - now, threading.TIMEOUT_MAX) if deadlines else None

    def park(self, parking: "Parking", timeout: float | None) -> None:
        scheduler = self.scheduler
        with scheduler.mutex:
            if parking.woken:
                return
            parking.greenlet = scheduler.greenlet.getcurrent()
            self._parked[parking] = None
            if timeout is None:
                scheduler.count(-1)
            else:
                parking.timed = True
                heappush(self._deadlines, (monotonic() + timeout, next(self._order), parking))
        self._root.switch(None)
        parking.greenlet = None
        if scheduler.stopped:
            raise scheduler.greenlet.GreenletExit

    def resume(self, parking: "Parking") -> None:
        """The caller holds the mutex."""
        if parking in self._parked:
            del self._parked[parking]
            self._woken.append(parking)
            if not parking.timed:
                self.scheduler.count(+1)
            if self in self.scheduler.idle:
                self.scheduler.idle.remove(self)
                self.called.notify()


class Parking:
    """One wait of one turn. Any thread may wake it, even before it is parked."""

    __slots__ = ("greenlet", "timed", "woken", "worker")

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.greenlet: Any = None
        self.timed = self.woken = False

    def wake(self) -> None:
        with self.worker.scheduler.mutex:
            self.woken = True
            self.worker.resume(self)


class _Local(threading.local):
    worker: Worker | None = None
    owned: tuple[Scheduler, ...] = ()  # the innermost last


local = _Local()
