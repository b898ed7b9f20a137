"""The class decorators."""

import os
from collections.abc import Iterable
from typing import Protocol, TypeVar

from .._sets.units import check_names
from .declarations import Alias, AtomicSet, View, declare, declared, mangled
from .hooks import prefer, watch_first_instance

_T = TypeVar("_T", bound=type)


class _Decorator(Protocol):
    def __call__(self, cls: _T, /) -> _T: ...


def _debug_everywhere() -> bool:
    return os.environ.get("ATOMICINFER_DEBUG", "") not in ("", "0")


def _class_name(decorator: str, cls: object) -> str:
    if not isinstance(cls, type):
        raise TypeError(f"{decorator} decorates a class, not a {type(cls).__name__}")
    return cls.__name__


def atomic_set(*fields: str, name: str | None = None, debug: bool = False) -> _Decorator:
    """Declares that `fields` share an invariant, and gives each instance a lock for them.

    The set is called `name`, or else after its first field. With `debug`, an access to a member
    outside a unit of work raises RuntimeError.
    """
    if not fields:
        raise TypeError("@atomic_set needs at least one field")
    check_names("@atomic_set", fields if name is None else (*fields, name))

    def decorate(cls: _T, /) -> _T:
        scope = _class_name("@atomic_set", cls)
        members = frozenset(mangled(field, scope) for field in fields)
        new = AtomicSet(mangled(name or fields[0], scope), members, debug or _debug_everywhere())
        for other in declared(cls, AtomicSet):
            if shared := other.fields & members:
                raise ValueError(f"{scope}.{min(shared)} is in two atomic sets; join them")
            if other.name == new.name:
                raise ValueError(f"{scope} has two atomic sets called {new.name!r}")
        declare(cls, new)
        if new.debug:
            watch_first_instance(cls)
        return cls

    return decorate


def alias(field: str, /, *sets: str, elements: bool = False) -> _Decorator:
    """Makes the named sets of the object in `field`, or all its sets, part of the field's set.

    With `elements`, it is the sets of the elements of the container in `field`.
    """
    check_names("@alias", (field, *sets))

    def decorate(cls: _T, /) -> _T:
        declare(cls, Alias(mangled(field, _class_name("@alias", cls)), sets, elements))
        watch_first_instance(cls)
        return cls

    return decorate


def view(
    name: str,
    *,
    reads: Iterable[str] = (),
    writes: Iterable[str] = (),
    methods: Iterable[str] = (),
    preferred: Iterable[str] = (),
    incompatible: Iterable[str] | None = None,
) -> _Decorator:
    """Declares what a thread may do with an instance while it holds the view `name`.

    A `preferred` method acquires the view, unless its caller holds one that contains the method.
    No two threads hold incompatible views. By default, those are the views with a hazard.
    """
    check_names("@view", (name,))
    groups = [_names(each) for each in (reads, writes, methods, preferred)]
    rivals = None if incompatible is None else frozenset(_names(incompatible))

    def decorate(cls: _T, /) -> _T:
        scope = _class_name("@view", cls)
        read, written, called, acquiring = (
            frozenset(mangled(each, scope) for each in group) for group in groups
        )
        for other in declared(cls, View):
            if other.name == name:
                raise ValueError(f"{scope} has two views called {name!r}")
            if shared := other.preferred & acquiring:
                raise ValueError(f"{scope}.{min(shared)} is preferred by two views")
        for method in sorted(acquiring):
            prefer(cls, method)
        debug = _debug_everywhere()
        declare(cls, View(name, read, written, called | acquiring, acquiring, rivals, debug))
        watch_first_instance(cls)
        return cls

    return decorate


def _names(names: Iterable[str]) -> tuple[str, ...]:
    if isinstance(names, str):
        raise TypeError(f"@view takes tuples of names; write ({names!r},)")
    found = tuple(names)
    check_names("@view", found)
    return found
