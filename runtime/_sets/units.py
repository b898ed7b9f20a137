"""The decorators that make a function a unit of work."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from inspect import Parameter
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

from .._classes.declarations import DECLARED, UNIT, mangled, unknown
from .._classes.layout import Layout
from .._classes.state import State, referent, state_of
from .._guards.monitor import Call
from .hold import Hold
from .wrappers import MONITORED, WithElements, wrap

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
    monitored: str | None = None  # the name under which it has a guard, or a guard names it

    @cached_property
    def call(self) -> Call:
        method = self.monitored or mangled(self.name, self.scope)
        return Call(method, self.function, self.monitored is not None)

    @property
    def has_receiver(self) -> bool:
        return self.sets is not None or self.preferred is not None

    def prepare(self, *subjects: object) -> Hold:
        hold = Hold()
        if self.has_receiver:
            self._add_receiver(hold, referent(subjects[0]))
            subjects = subjects[1:]
        for obj, (_, names) in zip(map(referent, subjects), self.parameters, strict=True):
            if (state := state_of(obj)) and state.locks:
                self._add_sets(hold, obj, state, names, None)
        return hold

    def _add_receiver(self, hold: Hold, obj: object) -> None:
        state = state_of(obj)
        is_class = isinstance(obj, type) and not hasattr(type(obj), DECLARED)
        if is_class and (self.monitored or self.preferred):
            raise TypeError(f"{self.name} has no instance, which guards and views need")
        if state is None or (self.sets is not None and not state.locks):
            owner = cast(type, obj) if is_class else type(obj)
            raise TypeError(
                f"{self.name} is a unit of work, but {owner.__name__} has no atomic set;"
                " declare one with @atomic_set"
            )
        if self.sets is not None:
            layout = state.layout
            if state.monitor and (self.monitored or layout.evaluator.needs_history):
                # All the sets, because guards read any field and events need one order.
                for name in layout.sets:
                    hold.add(obj, state, name, self.name)
                hold.add_call(obj, state.monitor, self.call)
                if len(layout.sets) == 1 and _needs_only_locks(layout, layout.sets):
                    state.quick[MONITORED] = (state.lock(obj, *layout.sets),)
            else:
                self._add_sets(hold, obj, state, self.sets, self.name)
        if self.preferred and not _may_call(state, self.preferred):
            self._add_view(hold, obj, state, self.preferred)

    def _add_view(self, hold: Hold, obj: object, state: State, method: str) -> None:
        name = state.layout.preferred[method]
        hold.add(obj, state, name, self.name)
        if state.views and not state.monitor and _needs_only_locks(state.layout, ()):
            modes = state.layout.modes[name]
            state.quick[_view_key(method)] = state.views, modes, {state.views: modes}

    def _add_sets(
        self, hold: Hold, obj: object, state: State, names: tuple[str, ...], method: str | None
    ) -> None:
        layout = state.layout
        sets = layout.select(names, self.scope)
        for name in sets:
            hold.add(obj, state, name, method)
        if layout.actions or layout.evaluator.needs_history or layout.modes.keys() & sets:
            return
        locks = tuple({state.lock(obj, name): name for name in sets})
        searched = [state.containers[name] for name in sets if name in state.containers]
        if not searched:
            state.quick[self._key(names)] = locks
        elif self._is_alone and len(locks) == len(searched) == 1:
            state.quick[self._key(names)] = WithElements(locks, *searched)

    @property
    def _is_alone(self) -> bool:
        return self.has_receiver + len(self.parameters) == 1

    def _key(self, names: tuple[str, ...]) -> str:
        return _key(self.scope, names, self._is_alone)

    def build(self) -> Any:
        subjects = [name for name, _ in self.parameters]
        if self.has_receiver:
            first = next(iter(inspect.signature(self.function).parameters.values()), None)
            if first is None or first.kind >= Parameter.VAR_POSITIONAL:
                raise TypeError(f"{self.name} has no self parameter; use @unit_for on a function")
            subjects.insert(0, first.name)
        wanted = [self.sets, *(names for _, names in self.parameters)]
        keys = [self._key(names) for names in wanted if names is not None]
        call = self.call if self.monitored and not (self.preferred or self.parameters) else None
        if self.preferred or self.monitored:
            # A view together with anything else takes the general way.
            keys = [_view_key(self.preferred)] if self.preferred and not keys else []
        is_view = self.preferred is not None
        wrapper = wrap(self.function, subjects, self.prepare, keys, call, is_view=is_view)
        setattr(wrapper, UNIT, self)
        return wrapper


def _needs_only_locks(layout: Layout, sets: Iterable[str]) -> bool:
    return not (layout.actions or layout.element_aliases) and layout.modes.keys().isdisjoint(sets)


@cache
def _key(scope: str, names: tuple[str, ...], is_alone: bool) -> str:
    return repr((scope, names, is_alone))  # a string remembers its hash


def _view_key(method: str) -> str:
    return f"view for {method}"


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
