"""Makes units of work of the methods that have a guard, or that a guard names as an event."""

import functools
from dataclasses import replace
from typing import Any

from .._classes.declarations import UNIT
from .._classes.layout import Layout
from .._frames import transparent
from .._sets.units import unit_of


def monitor_methods(cls: type, layout: Layout) -> None:
    for name in sorted(layout.guards.keys() | layout.evaluator.events):
        home = next((base for base in cls.__mro__ if name in vars(base)), None)
        if home is not None:
            _monitor(cls, home, name)
        elif name in layout.evaluator.events or layout.guards[name].apart:
            raise ValueError(f"{cls.__name__} has no method {name!r}, which a guard names")


def _is_monitored(function: object, name: str) -> bool:
    # Also true below another decorator, since functools.wraps copies the mark.
    return getattr(getattr(function, UNIT, None), "monitored", None) == name


def _monitor(cls: type, home: type, name: str) -> None:
    member = function = vars(home)[name]
    if isinstance(member, classmethod | staticmethod):
        raise TypeError(f"{cls.__name__}.{name} has no instance, which guards and events need")
    if isinstance(member, property):
        if _is_monitored(member.fset, name) or _is_monitored(member.fdel, name):
            raise TypeError(f"only the getter of the property {cls.__name__}.{name} can be guarded")
        function = member.fget
    if function is None or _is_monitored(function, name):
        return
    unit = unit_of(function)
    if home is not cls and member is function:
        unit = replace(unit, function=_forwarding(cls, name, function))
    wrapper = replace(unit, sets=unit.sets or (), monitored=name).build()
    setattr(cls, name, member.getter(wrapper) if isinstance(member, property) else wrapper)


def _forwarding(cls: Any, name: str, function: Any) -> Any:
    @functools.wraps(function)
    @transparent
    def inherited(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        # Looked up for each call, since a subclass may put other classes after this one.
        return getattr(super(cls, self), name)(*args, **kwargs)

    return inherited
