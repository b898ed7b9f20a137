"""The special methods that aliases, views, guards, actions and debug mode add to a class.

They go in when the class makes its first instance. By then every decorator has run, so
`@dataclass` finds the class as it was written, and each subclass's overrides can be covered too.
"""

import functools
from _thread import get_ident
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._actions.turns import activate
from .._frames import transparent
from .._guards.methods import monitor_methods
from .._sets.aliases import link, link_all, peek
from .._sets.units import unit_of
from .debug import check_access
from .layout import layout_of
from .state import State, forget_predecessor, state_of

_READY = "__atomicinfer_ready__"
_PASSES_ON = "__atomicinfer_passes_on__"
_HOOK = "__atomicinfer_hook__"

_Method = Callable[..., Any]


class _FirstInstance:
    """Stands for `__new__`. As a descriptor, it can show each class's own signature."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def __get__(self, _: object, owner: Any) -> _Method:
        inherited = _behind(self, self._own, owner, "__new__")

        def __new__(cls: Any, /, *args: Any, **kwargs: Any) -> Any:
            if getattr(cls, _READY, None) != id(cls):
                _install(cls)
            if inherited is not object.__new__:
                new = inherited(cls, *args, **kwargs)
            elif (args or kwargs) and cls.__init__ is object.__init__:
                raise TypeError(f"{cls.__name__}() takes no arguments")
            else:
                new = inherited(cls)
            forget_predecessor(new)
            return new

        vars(__new__)["__wrapped__"] = owner.__init__ if inherited is object.__new__ else inherited
        return __new__ if inherited is object.__new__ else transparent(__new__)


class _NewSubclass:
    """Stands for `__init_subclass__`, since a subclass's `__new__` need not call its base's."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def __get__(self, _: object, owner: Any) -> _Method:
        @transparent
        def __init_subclass__(**kwargs: Any) -> None:
            _behind(self, self._own, owner, "__init_subclass__")(**kwargs)
            first = next(vars(base)["__new__"] for base in owner.__mro__ if "__new__" in vars(base))
            if not isinstance(first, _FirstInstance):
                owner.__new__ = _FirstInstance(vars(owner).get("__new__"))

        return __init_subclass__


def _behind(stand_in: object, own: Any, owner: Any, name: str) -> Any:
    """The method that `owner` would have without `stand_in`."""
    if own is not None:
        return own.__get__(None, owner)
    # Searched for, because dataclass(slots=True) moves the stand-in to another class.
    home = next(base for base in owner.__mro__ if vars(base).get(name) is stand_in)
    return getattr(super(home, owner), name)


def watch_first_instance(cls: type) -> None:
    for name, kind in (("__new__", _FirstInstance), ("__init_subclass__", _NewSubclass)):
        if not isinstance(own := vars(cls).get(name), kind):
            setattr(cls, name, kind(own))
    setattr(cls, _READY, None)


def prefer(cls: type, name: str) -> None:
    """Makes the method or property `name` acquire its preferred view."""
    member = next((vars(base)[name] for base in cls.__mro__ if name in vars(base)), None)
    if member is None:
        raise ValueError(f"{cls.__name__} has no method {name!r} for a view to prefer")
    if isinstance(member, classmethod | staticmethod):
        raise TypeError(f"{cls.__name__}.{name} has no instance, which views need")

    def acquiring(function: Any) -> Any:
        if function is None or (unit := unit_of(function)).preferred == name:
            return function
        return replace(unit, preferred=name).build()

    if isinstance(member, property):
        parts = member.fget, member.fset, member.fdel
        getter, setter, deleter = map(acquiring, parts)
        if (getter, setter, deleter) != parts:
            setattr(cls, name, type(member)(getter, setter, deleter, member.__doc__))
    elif (wrapper := acquiring(member)) is not member:
        setattr(cls, name, wrapper)


def _install(cls: Any) -> None:
    # Racing threads may both do this. A hook that is added twice only repeats its work.
    layout = layout_of(cls)
    for name in layout.preferred:
        prefer(cls, name)
    if layout.guards:
        monitor_methods(cls, layout)
        _hook(cls, "__reduce_ex__", _reducing)
    if layout.aliases or layout.checked:
        _hook_assignment(cls, frozenset(layout.aliases.keys() | layout.checked))
    if layout.aliases or layout.checked or layout.actions:
        _hook(cls, "__setstate__", _constructing, _set_state)
        _hook(cls, "__reduce_ex__", _reducing)
        if layout.actions or cls.__init__ is not object.__init__:
            _hook(cls, "__init__", _constructing)
        for name in ("__copy__", "__deepcopy__"):
            if getattr(cls, name, None):
                _hook(cls, name, _copying)
    if layout.checked:
        _hook(cls, "__getattribute__", functools.partial(_checking, write=False))
        _hook(cls, "__delattr__", functools.partial(_checking, write=True))
        if hasattr(cls, "__del__"):
            _hook(cls, "__del__", _exempting)
    setattr(cls, _READY, id(cls))


def _hook(
    cls: Any, name: str, make: Callable[[_Method], _Method], default: _Method | None = None
) -> None:
    present: Any = getattr(cls, name, default)
    if getattr(present, _HOOK, None) is present:
        return

    @transparent
    def inherited(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        # Looked up for each call, since a subclass may put other classes after this one.
        method = getattr(super(cls, self), name, None)
        if method is None and default is not None:
            return default(self, *args, **kwargs)
        return method(*args, **kwargs)  # type: ignore[misc]

    hook = transparent(make(present if name in vars(cls) else inherited))
    if present is not None:
        functools.update_wrapper(hook, present)
    setattr(hook, _HOOK, hook)
    setattr(cls, name, hook)


def _state(obj: object) -> State:
    state = state_of(obj)
    assert state is not None
    return state


def _hook_assignment(cls: Any, fields: frozenset[str]) -> None:
    """Apart from `_hook`, and once for each class, because every assignment pays for it."""
    own = "__setattr__" in vars(cls)
    # What an assignment to an instance of exactly this class ends in.
    direct = next(
        method
        for base in cls.__mro__
        if (method := vars(base).get("__setattr__")) and not hasattr(method, _PASSES_ON)
    )
    converts = direct is not object.__setattr__  # as a validator may

    @transparent
    def __setattr__(self: Any, name: str, value: object) -> None:
        if type(self) is not cls:  # a subclass, whose own hook has run
            if own:
                direct(self, name, value)
            else:
                super(cls, self).__setattr__(name, value)
            return
        if name in fields:
            state = _state(self)
            if name in state.layout.checked:
                check_access(state, name, write=True)
            if name in state.layout.aliases:
                link(self, state, name, value)  # first, so that no thread finds its old lock
                direct(self, name, value)
                if converts and (stored := peek(self, name)) is not value:
                    link(self, state, name, stored)
                return
        direct(self, name, value)

    if not own:
        setattr(__setattr__, _PASSES_ON, True)
    cls.__setattr__ = __setattr__


def _checking(method: _Method, *, write: bool) -> _Method:
    def hook(self: object, name: str) -> Any:
        if name in layout_of(type(self)).checked:
            check_access(_state(self), name, write=write)
        return method(self, name)

    return hook


def _exempting(method: _Method) -> _Method:
    @transparent
    def hook(self: object, /, *args: Any, **kwargs: Any) -> Any:
        exempt, me = _state(self).exempt, get_ident()
        exempt.append(me)
        try:
            return method(self, *args, **kwargs)
        finally:
            exempt.remove(me)

    return hook


@_exempting
@transparent
def _construct(self: object, method: _Method, /, *args: Any, **kwargs: Any) -> Any:
    result = method(self, *args, **kwargs)
    link_all(self, _state(self))  # frozen dataclasses and pickle bypass __setattr__
    return result


def _constructing(method: _Method) -> _Method:
    # `method` is in the hook's own closure, since the recorder looks only a few wrappers deep.
    def hook(self: object, /, *args: Any, **kwargs: Any) -> Any:
        result = _construct(self, method, *args, **kwargs)
        state = _state(self)
        if state.layout.actions and not state.exempt:  # not from a subclass's constructor
            activate(self)
        return result

    return hook


def _reducing(method: _Method) -> _Method:
    # Older protocols bypass __new__, so a process that only unpickles would get no hooks.
    return _exempting(transparent(lambda self, protocol: method(self, max(protocol, 2))))


def _copying(method: _Method) -> _Method:
    def hook(self: object, /, *args: Any) -> Any:
        copy = method(self, *args)
        if state := state_of(copy):
            link_all(copy, state)
            if state.layout.actions:
                activate(copy)
        return copy

    return hook


def _set_state(self: object, state: Any) -> None:
    """What pickle and copy do for a class without `__setstate__`."""
    fields, slots = state if isinstance(state, tuple) and len(state) == 2 else (state, None)
    if fields:
        vars(self).update(fields)
    for name, value in (slots or {}).items():
        setattr(self, name, value)
