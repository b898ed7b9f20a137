"""Puts an active object in a pool, and gives it a turn after each use."""

import weakref

from .._classes.state import State, state_of
from .._guards.monitor import Monitor
from .._sets.locks import Lock, give_back, take
from .calls import Level, running
from .scheduler import Activity, Scheduler, local

OPEN: list[Scheduler] = []


def _monitored(obj: object) -> tuple[State, Monitor]:
    state = state_of(obj)
    assert state is not None
    assert state.monitor is not None
    return state, state.monitor


def _scheduler_for(class_name: str) -> Scheduler:
    level = running.innermost
    while level and not level.objects:
        level = level.outer
    if level:
        return next(reversed(level.objects)).scheduler
    if local.owned:
        return local.owned[-1]
    match OPEN.copy():
        case [only]:
            return only
        case []:
            raise RuntimeError(f"{class_name} has actions, so make it inside `with Workers():`")
    raise RuntimeError(
        f"several pools of workers are open, so make {class_name} in the thread that opened one"
    )


def activate(obj: object) -> None:
    """For an object whose constructor has ended."""
    state, monitor = _monitored(obj)
    if state.views:
        raise TypeError(
            f"{state.layout.class_name} has actions and views, but a view cannot be given up for"
            " a call; use atomic sets"
        )
    if monitor.activity is None:
        monitor.activity = Activity(_scheduler_for(state.layout.class_name))
    monitor.activity.used(obj)


def used(obj: object) -> None:
    """For the end of a unit of work or `holding` block, whose locks are still held."""
    state, monitor = _monitored(obj)
    if monitor.activity:
        monitor.activity.used(obj)
    elif not state.exempt:  # a copy that had no state to set
        activate(obj)


def turn(obj: object) -> bool:
    """Runs one enabled action, if there is one, and says whether another is enabled then."""
    state, monitor = _monitored(obj)
    activity = monitor.activity
    assert activity is not None
    locks = [state.lock(obj, name) for name in state.layout.sets]
    held: list[Lock] = []
    try:
        take(locks, held)
        if (index := _enabled(obj, state, monitor, activity.next_action)) is not None:
            activity.next_action = index + 1  # so that no action starves another
            level = Level(locks, {activity: obj})
            level.yields = True
            level.enter()
            try:
                getattr(obj, state.layout.actions[index])()
            finally:
                level.leave()
                # Now, and not with the locks given back, when the object would wake itself.
                for lock in locks:
                    lock.current().wake()
            if _enabled(obj, state, monitor, activity.next_action) is not None:
                return True
        activity.scheduled = False  # under the locks, so that no later use is missed
        if state.layout.aliases and state.watch:
            waiter = _Owner(obj, activity)
            for lock in locks:
                lock.current().waiters[waiter] = None
        return False
    finally:
        give_back(held, wake=False)


def _enabled(obj: object, state: State, monitor: Monitor, first: int) -> int | None:
    actions = state.layout.actions
    for step in range(len(actions)):
        index = (first + step) % len(actions)
        if monitor.holds(obj, actions[index]):
            return index
    return None


class _Owner:
    """Waits on an object's locks as a blocked call does, to learn of uses of its aliased parts."""

    def __init__(self, obj: object, activity: Activity) -> None:
        self._obj = weakref.ref(obj)
        self._activity = activity

    def release(self) -> None:
        if (obj := self._obj()) is not None:
            self._activity.used(obj)
