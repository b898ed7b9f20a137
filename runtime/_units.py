"""The decorators that make a function a unit of work."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from inspect import Parameter
from typing import Any, ParamSpec, Protocol, TypeVar, overload

from ._hold import Hold
from ._layout import UNIT, mangled, unknown
from ._state import State, state_of
from ._wrappers import wrap

_P = ParamSpec("_P")
_R = TypeVar("_R")


class _Decorator(Protocol):
    def __call__(self, function: Callable[_P, _R], /) -> Callable[_P, _R]: ...


@dataclass(frozen=True)
class Unit:
    """All that the decorators stacked on one function ask for."""

    function: Callable[..., Any]
    name: str
    scope: str  # the class that defines it, for private names
    sets: tuple[str, ...] | None = None  # of the receiver; empty means all
    preferred: str | None = None  # the name under which some view prefers it
    parameters: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def has_receiver(self) -> bool:
        return self.sets is not None or self.preferred is not None

    @property
    def key(self) -> str | None:
        """The same for all units that need only the same sets of their receiver."""
        if self.sets is None or self.preferred or self.parameters:
            return None
        return sys.intern(repr((self.scope, self.sets)))

    def prepare(self, key: str | None, *subjects: object) -> Hold:
        hold = Hold()
        if self.has_receiver:
            self._add_receiver(hold, subjects[0], key)
            subjects = subjects[1:]
        if subjects:
            for obj, (_, names) in zip(subjects, self.parameters, strict=True):
                if (state := state_of(obj)) and state.locks:
                    for name in state.layout.select(names, self.scope):
                        hold.add(obj, state, name)
        return hold

    def _add_receiver(self, hold: Hold, obj: object, key: str | None) -> None:
        state = state_of(obj)
        if state is None or (self.sets is not None and not state.locks):
            raise TypeError(
                f"{self.name} is a unit of work, but {type(obj).__name__} has no atomic set;"
                " declare one with @atomic_set"
            )
        layout = state.layout
        if self.sets is not None:
            names = [*layout.select(self.sets, self.scope)]
            for name in names:
                hold.add(obj, state, name, self.name)
            plain = not (layout.observers or layout.element_aliases or names[0] in layout.modes)
            if key and plain and len(names) == 1:
                state.quick[key] = state.lock(obj, names[0])
        if self.preferred and not _may_call(state, self.preferred):
            hold.add(obj, state, layout.preferred[self.preferred], self.name)

    def build(self) -> Any:
        subjects = [name for name, _ in self.parameters]
        if self.has_receiver:
            first = next(iter(inspect.signature(self.function).parameters.values()), None)
            if first is None or first.kind >= Parameter.VAR_POSITIONAL:
                raise TypeError(f"{self.name} has no self parameter; use @unit_for on a function")
            subjects.insert(0, first.name)
        wrapper = wrap(self.function, subjects, partial(self.prepare, self.key), self.key)
        setattr(wrapper, UNIT, self)
        return wrapper


def _may_call(state: State, method: str) -> bool:
    """Whether the thread already holds a view that contains the method."""
    if not (state.views and state.views.requests):
        return False
    views = state.layout.views
    return any(name in views and method in views[name].methods for name in state.views.held())


def unit_of(function: Any) -> Unit:
    """What `function` is declared to be so far."""
    unit = getattr(function, UNIT, None)
    # functools.wraps copies the mark to the wrappers of other decorators.
    if isinstance(unit, Unit) and getattr(function, "__wrapped__", None) is unit.function:
        return unit
    if isinstance(function, staticmethod | classmethod | type) or not callable(function):
        raise TypeError(
            f"a unit of work is a function, not a {type(function).__name__}; put its decorators"
            " directly above the def"
        )
    name = getattr(function, "__name__", type(function).__name__)
    for each in (function, inspect.unwrap(function)):
        if (
            inspect.isgeneratorfunction(each)
            or inspect.iscoroutinefunction(each)
            or inspect.isasyncgenfunction(each)
        ):
            raise TypeError(
                f"{name} cannot be a unit of work, because it would keep its locks while suspended;"
                " use `with holding(...)` between its yields or awaits"
            )
    scope = getattr(function, "__qualname__", "").rpartition(".")[0].rpartition(".")[2]
    return Unit(function, name, scope)


def check_names(what: str, names: tuple[object, ...]) -> None:
    for name in names:
        if not isinstance(name, str) or not name:
            raise TypeError(f"{what} takes names as strings, not {name!r}")


@overload
def unit_of_work(function: Callable[_P, _R], /) -> Callable[_P, _R]: ...
@overload
def unit_of_work(*sets: str) -> _Decorator: ...
def unit_of_work(*sets: Any) -> Any:
    """Makes a method hold the named atomic sets of `self`, or all of them, while it runs."""
    if len(sets) == 1 and not isinstance(sets[0], str | list | tuple | set):
        return unit_of_work()(sets[0])
    check_names("@unit_of_work", sets)

    def decorate(function: Any) -> Any:
        unit = unit_of(function)
        everything = not sets or unit.sets == ()
        return replace(unit, sets=() if everything else (*sets, *(unit.sets or ()))).build()

    return decorate


def unit_for(parameter: str, /, *sets: str) -> _Decorator:
    """Makes a function also hold the named atomic sets of an argument, or all of them."""
    check_names("@unit_for", (parameter, *sets))

    def decorate(function: Any) -> Any:
        unit = unit_of(function)
        known = inspect.signature(unit.function).parameters
        name = parameter if parameter in known else mangled(parameter, unit.scope)
        if name not in known:
            raise unknown("parameter", parameter, unit.name, known)
        if known[name].kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            raise ValueError(f"@unit_for takes one object, not {known[name]}; use holding()")
        return replace(unit, parameters=((name, sets), *unit.parameters)).build()

    return decorate
