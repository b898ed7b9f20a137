"""Makes the calls on one instance wait for their guards, and puts them in its history."""

from _thread import TIMEOUT_MAX, get_ident
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from time import monotonic
from typing import NamedTuple

from .._actions.calls import gate_for
from .._actions.scheduler import Activity
from .._classes.layout import Layout
from .._sets.locks import Lock, SetLock, give_back, take
from .history import History, Moment


class Call(NamedTuple):
    """A unit of work, as the monitor knows it."""

    method: str
    body: object  # tells an override from the method that it overrides
    guarded: bool


EVALUATING = Call("", None, False)  # stands for the running call while predicates run


class Monitor:
    """Its callers hold all the atomic sets of the instance."""

    __slots__ = ("_layout", "_locks", "_tests", "activity", "history", "predicates", "running")

    def __init__(self, layout: Layout, locks: dict[str, SetLock]) -> None:
        self._layout = layout
        self._locks = locks
        self._tests = layout.evaluator.tests
        # Empty until the history has begun, so that the first call goes through `enter`.
        self.predicates = {} if layout.evaluator.needs_history else layout.evaluator.predicates
        self.history: History | Moment | None = None
        self.activity: Activity | None = None  # once an instance with actions is constructed
        # The innermost call of each thread. There can be several, since a nested call may wait.
        self.running: dict[int, Call] = {}

    def is_new(self, call: Call) -> bool:
        """False for a call from a predicate, or from an override to the inherited method."""
        outer = self.running.get(get_ident())
        if outer is None:
            return True
        return outer is not EVALUATING and (outer.method != call.method or outer.body is call.body)

    def enter(
        self,
        obj: object,
        call: Call,
        wanted: Sequence[Lock],
        held: list[Lock],
        retaken: Callable[[], None] | None = None,
    ) -> None:
        """Returns when the guard holds. The caller restores `running`, even if this raises.

        `held` is what `take` made of `wanted`. It is given back while the call waits.
        """
        me = get_ident()
        self.running[me] = EVALUATING
        self._begin_history(obj)
        if call.guarded and (test := self._tests.get(call.method)):
            began = None
            while not (self.history.holds(test, obj) if self.history else test(obj, None, ())):
                first = began is None
                if began is None:
                    began = monotonic()
                self._wait(held, self._patience(call.method, began), first=first)
                take(wanted, held)
                if retaken:
                    retaken()
        self.running[me] = call

    def holds(self, obj: object, method: str) -> object:
        """Whether the method's guard holds. For a caller that is in no call on `obj`."""
        me, test = get_ident(), self._tests[method]
        self.running[me] = EVALUATING
        try:
            self._begin_history(obj)
            return self.history.holds(test, obj) if self.history else test(obj, None, ())
        finally:
            del self.running[me]

    def record(self, obj: object, call: Call) -> None:
        if (history := self.history) is not None:
            if type(history) is History:
                self.running[get_ident()] = EVALUATING
            self.history = history = history.after(obj, call.method)
            self.predicates = history.predicates

    def _begin_history(self, obj: object) -> None:
        if self.history is None and self._layout.evaluator.needs_history:
            self.history = self._layout.evaluator.start(obj)

    def wake(self) -> None:
        """For a caller that holds only views, and so will not give back a set's lock."""
        for lock in self._locks.values():
            if not lock.is_held():
                lock.current().wake()

    def _patience(self, method: str, began: float) -> float:
        timeout = self._layout.guards[method].timeout
        if timeout is None:
            return -1
        left = began + timeout - monotonic()
        if left <= 0:
            name = f"{self._layout.class_name}.{method}"
            raise TimeoutError(f"the guard of {name} did not hold within {timeout:g} s")
        return min(left, TIMEOUT_MAX)

    def _wait(self, held: list[Lock], seconds: float, *, first: bool) -> None:
        locks = [lock.current() for lock in self._locks.values()]
        gate = gate_for(self.activity, self.running, first=first)
        try:
            for lock in locks:
                lock.waiters[gate] = None
            # Nothing has changed. Two waiters that woke each other would never rest.
            give_back(held, wake=False)
            for lock in locks:
                if lock.raw._is_owned():
                    break
            else:
                gate.acquire(True, seconds)
                return
            with ExitStack() as stack:
                for lock in reversed(locks):  # so that all threads retake them in one order
                    if lock.is_held():
                        if first:  # the enclosing unit of work may have changed something
                            lock.wake(but=gate)
                        stack.enter_context(lock.given_up(wake=False))
                gate.acquire(True, seconds)
        finally:
            for lock in locks:
                lock.waiters.pop(gate, None)
