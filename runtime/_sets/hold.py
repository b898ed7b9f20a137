"""Holding sets and views of several objects for one unit of work."""

from _thread import get_ident
from contextlib import AbstractContextManager
from typing import overload

from .._actions.calls import Level, running
from .._actions.turns import used
from .._classes.declarations import unknown
from .._classes.state import State, referent, state_of
from .._guards.monitor import Call, Monitor
from .._views.locks import Modes, Request, ViewLocks
from .aliases import link_new_elements, settle
from .locks import Lock, give_back, take


class Hold:
    """Collects what a unit of work needs, and takes it all together.

    Whoever calls `begin` passes `held` to `give_back` in the end, even if `begin` raised.
    """

    __slots__ = ("_call", "_entered", "_level", "_locks", "_outer", "_views", "_watched", "held")

    def __init__(self) -> None:
        self.held: list[Lock] = []
        self._call: tuple[object, Monitor, Call] | None = None
        self._entered = False
        self._level: Level | None = None
        self._outer: Call | None = None
        self._locks: list[Lock] = []
        self._views: dict[ViewLocks, Modes] = {}
        self._watched: dict[State, tuple[object, str | None]] = {}

    def add(self, obj: object, state: State, name: str, method: str | None = None) -> None:
        """Adds the set or view `name`."""
        layout = state.layout
        if state.is_unsettled:
            settle([(obj, state)])
        if name in state.locks:
            self._locks.append(state.lock(obj, name))
        if state.views and (modes := layout.modes.get(name)):
            earlier = self._views.get(state.views)
            self._views[state.views] = earlier.plus(modes) if earlier else modes
        if layout.actions or layout.element_aliases or (state.monitor and state.views):
            self._watched.setdefault(state, (obj, method))

    def add_call(self, obj: object, monitor: Monitor, call: Call) -> None:
        """Makes the unit wait for its guard, and be an event. It must have all sets of `obj`."""
        self._call = obj, monitor, call

    @property
    def monitor(self) -> Monitor | None:
        return self._call[1] if self._call else None

    def begin(self, *, block: bool = False) -> None:
        if self._views:
            self._locks.append(Request(self._views))
        try:
            yields = (block or self._watched) and self._enter_level(block)
            take(self._locks, self.held)
            if self._watched:
                self._link()
            if self._call:
                self._enter(*self._call)
            if yields and self._level:
                self._level.yields = True
        except BaseException:
            self._leave_level()
            raise

    def _enter_level(self, block: bool) -> bool:
        if block and running.innermost:
            self._level = Level(self._locks, {})
            self._level.enter()
        for state, (obj, method) in self._watched.items():
            if method and state.monitor and state.monitor.activity:
                self._level = Level(self._locks, {state.monitor.activity: obj})
                return self._level.enter_method(state.locks.values())
        return False

    def _leave_level(self) -> None:
        if level := self._level:
            self._level = None
            try:
                give_back(self.held)  # first, since the caller may have to wait for its own locks
            finally:
                level.leave()

    def _link(self) -> None:
        for state, (obj, _) in self._watched.items():
            link_new_elements(obj, state)

    def _enter(self, obj: object, monitor: Monitor, call: Call) -> None:
        if monitor.is_new(call):
            self._outer = monitor.running.get(get_ident())
            try:
                monitor.enter(obj, call, self._locks, self.held, self._link)
                self._entered = True
            except BaseException:
                self._leave(monitor)
                raise

    def _leave(self, monitor: Monitor) -> None:
        if self._outer is None:
            monitor.running.pop(get_ident(), None)
        else:
            monitor.running[get_ident()] = self._outer

    def end(self, completed: bool) -> None:
        try:
            if self._call or self._watched:
                self._report(completed)
        finally:
            if self._level:
                self._leave_level()

    def _report(self, completed: bool) -> None:
        if self._call and self._entered:
            obj, monitor, call = self._call
            try:
                if completed:
                    monitor.record(obj, call)
            finally:
                self._leave(monitor)
        if self._watched:
            for state, (obj, _) in self._watched.items():
                link_new_elements(obj, state)
                if state.monitor:
                    state.monitor.wake()
                if state.layout.actions:
                    used(obj)


class _Holding:
    def __init__(self, wanted: list[tuple[object, State, str]]) -> None:
        self._wanted = wanted
        self._holds: dict[int, list[Hold]] = {}  # by thread, so that it can be shared and nested

    def __enter__(self) -> None:
        hold = Hold()
        for each in self._wanted:
            hold.add(*each)
        try:
            hold.begin(block=True)
            self._holds.setdefault(get_ident(), []).append(hold)
        except BaseException:
            give_back(hold.held)
            raise

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        holds = self._holds.get(get_ident())
        if not holds:
            raise RuntimeError("a holding block must end in the thread that began it")
        hold = holds.pop()
        try:
            hold.end(kind is None)
        finally:
            try:
                give_back(hold.held)
            finally:
                give_back(hold.held)


@overload
def holding(obj: object, /, *names: str) -> AbstractContextManager[None, None]: ...
@overload
def holding(*pairs: tuple[object, str]) -> AbstractContextManager[None, None]: ...
def holding(*args: object) -> AbstractContextManager[None, None]:
    """Holds views or atomic sets for a `with` block.

    `holding(obj, "read")` holds one, `holding(obj)` all the object's atomic sets, and
    `holding((a, "read"), (b, "write"))` several at once, with no risk of deadlock among them.
    """
    groups = args if args and type(args[0]) is tuple else (args,)
    wanted = []
    for group in groups:
        if not (type(group) is tuple and group and all(isinstance(n, str) for n in group[1:])):
            raise TypeError('use holding(obj, "name") or holding((a, "name"), (b, "name"))')
        obj, *names = group
        state = state_of(obj := referent(obj))
        if state is None:
            raise TypeError(f"{type(obj).__name__} has no atomic sets or views to hold")
        layout = state.layout
        if not (names or layout.sets):
            raise TypeError(f"{layout.class_name} has no atomic sets; name the view to hold")
        for name in names or layout.sets:
            found = name if name in layout.views else layout.find(name)
            if found is None:
                known = [*layout.views, *layout.sets]
                raise unknown("view or atomic set", name, layout.class_name, known)
            wanted.append((obj, state, found))
    return _Holding(wanted)
