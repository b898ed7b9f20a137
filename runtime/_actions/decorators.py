"""Actions and their workers, after "An Efficient Implementation of Guard-Based Synchronization
for an Object-Oriented Programming Language" (Lime)."""

import inspect
from typing import Any, Self

from .._classes.declarations import Action, declare
from .._guards.decorators import _class_body, guarded
from .._guards.formulas import Condition
from .._sets.units import _Decorator, unit_of
from .scheduler import Scheduler, local
from .turns import OPEN, turn

_SECTION = "__atomicinfer_actions__"


class _ActionSection(list[Action]):
    """The actions of a class body, which it declares once the class exists."""

    def __set_name__(self, cls: type, name: str) -> None:
        delattr(cls, name)
        for each in reversed(self):
            declare(cls, each)


def action(condition: Condition, /) -> _Decorator:
    """Makes a guarded method that runs by itself, on a worker, whenever `condition` holds.

    The object's methods are then atomic only up to their calls on other objects.
    """
    add_guard = guarded(condition)

    def decorate(function: Any) -> Any:
        name = unit_of(function).name
        try:
            inspect.signature(function).bind(None)
        except TypeError:
            raise TypeError(f"the action {name} must take only self, as no one calls it") from None
        method = add_guard(function)
        section = _class_body().setdefault(_SECTION, _ActionSection())
        section.append(Action(unit_of(method).call.method))
        return method

    return decorate


class Workers:
    """The threads that run the actions of the objects made in its `with` block.

    The block ends at quiescence, or once the running actions have ended if it raises.
    """

    def __init__(self, count: int = 4) -> None:
        if not isinstance(count, int):
            raise TypeError(f"the number of workers is an integer, not {count!r}")
        if count < 1:
            raise ValueError(f"actions need at least one worker, not {count}")
        self._count = count
        self._scheduler = Scheduler(turn)

    def __enter__(self) -> Self:
        scheduler = self._scheduler
        if scheduler.owner:
            raise RuntimeError("a pool of workers can be opened only once")
        if local.worker:
            raise RuntimeError("an action cannot open a pool; its objects join the one it runs in")
        try:
            scheduler.start(self._count)
        except BaseException:
            scheduler.stop()
            raise
        local.owned += (scheduler,)
        OPEN.append(scheduler)
        return self

    def wait(self, timeout: float | None = None) -> None:
        """Waits for quiescence: no action is enabled, and any that is under way is parked.

        Raises the exception of an action that failed, or TimeoutError after `timeout` seconds.
        """
        scheduler = self._scheduler
        if local.worker and local.worker.scheduler is scheduler:
            raise RuntimeError("an action cannot wait for the quiescence of its own pool")
        quiescent = scheduler.wait(timeout)
        scheduler.raise_error()
        if not quiescent:
            raise TimeoutError(f"actions were still running after {timeout:g} s")

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        scheduler = self._scheduler
        try:
            try:
                if error is None:
                    scheduler.wait(None)
            finally:
                scheduler.stop()
                OPEN.remove(scheduler)
                local.owned = tuple(each for each in local.owned if each is not scheduler)
            scheduler.join()
        finally:
            scheduler.close()
        if not scheduler.reported and scheduler.error is not error:
            scheduler.raise_error()
