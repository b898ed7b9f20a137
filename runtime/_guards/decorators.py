"""The decorators that declare guards, after Jeeg."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from types import FrameType
from typing import Any, TypeVar

from .._classes.declarations import UNIT, Guard, declare, mangled
from .._classes.hooks import watch_first_instance
from .._classes.layout import in_use
from .._sets.units import _Decorator, check_names, unit_of
from .formulas import Condition, event, formula_of

_T = TypeVar("_T", bound=type)
_SECTION = "__atomicinfer_sync__"


class _SyncSection(dict[str, Guard]):
    """The guards of a class body, which it declares once the class exists.

    A decorator that returned a descriptor could do that too, but not from below `@property` or
    another decorator.
    """

    def __set_name__(self, cls: type, name: str) -> None:
        delattr(cls, name)
        for each in self.values():
            declare(cls, each)
        watch_first_instance(cls)


def _class_body() -> dict[str, Any]:
    """The namespace of the class that is being defined."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_flags & inspect.CO_OPTIMIZED:
        frame = frame.f_back
    if frame is None or "__qualname__" not in frame.f_locals:
        raise TypeError("@guarded goes on a method in a class body; elsewhere, use guard()")
    return frame.f_locals


def _declaration(method: str, scope: str, condition: Condition, timeout: float | None) -> Guard:
    formula = formula_of(condition).rewritten(
        lambda leaf: event(mangled(leaf.atom, scope)) if leaf.operator == "event" else leaf
    )
    return Guard(mangled(method, scope), formula, timeout)


def _check(condition: Condition, timeout: float | None) -> None:
    formula_of(condition)
    if timeout is None:
        return
    if not isinstance(timeout, int | float):
        raise TypeError(f"a time-out is a number of seconds, not {timeout!r}")
    if not timeout >= 0:
        raise ValueError(f"a time-out is zero or more seconds, not {timeout!r}")


def guarded(condition: Condition, /, *, timeout: float | None = None) -> _Decorator:
    """Makes a method a unit of work that blocks until `condition` holds.

    After `timeout` seconds, the call raises TimeoutError instead. Overrides keep the guard.
    """
    _check(condition, timeout)
    if inspect.isfunction(condition) and condition.__name__ != "<lambda>":
        _refuse_method_body(condition)

    def decorate(function: Any) -> Any:
        unit = unit_of(function)
        body = _class_body()
        new = _declaration(unit.name, body["__qualname__"].rpartition(".")[2], condition, timeout)
        section = body.setdefault(_SECTION, _SyncSection())
        if below := section.get(new.method):
            if not getattr(getattr(function, UNIT, None), "monitored", None):
                raise ValueError(f"two guarded functions of one class are called {unit.name}")
            limits = [each for each in (timeout, below.timeout) if each is not None]
            new = Guard(new.method, new.formula & below.formula, min(limits, default=None))
        section[new.method] = new
        return replace(unit, sets=unit.sets or (), monitored=new.method).build()

    return decorate


def _refuse_method_body(predicate: Callable[..., object]) -> None:
    """Catches most uses of `@guarded` without parentheses."""
    try:
        inspect.signature(predicate).bind(None)
    except TypeError:
        raise TypeError(
            f"{predicate.__name__} cannot be a guard, which takes only the instance;"
            " write @guarded(lambda self: ...)"
        ) from None


def guard(
    method: str, condition: Condition, /, *, timeout: float | None = None
) -> Callable[[_T], _T]:
    """Gives the class's `method` a guard, apart from its body, in place of any that it had.

    Outside the class's definition, write `guard("get", ...)(Buffer)` before making instances.
    """
    check_names("@guard", (method,))
    _check(condition, timeout)

    def decorate(cls: _T, /) -> _T:
        if not isinstance(cls, type):
            raise TypeError("@guard decorates a class; on a method, use @guarded")
        if in_use(cls):
            raise RuntimeError(f"{cls.__name__} is in use; declare guards before making instances")
        declare(cls, _declaration(method, cls.__name__, condition, timeout)._replace(apart=True))
        watch_first_instance(cls)
        return cls

    return decorate
