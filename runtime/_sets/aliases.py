"""Joins the atomic sets of the object in a field, or of its elements, to the field's set."""

import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress

from .._classes.declarations import DECLARED, Alias
from .._classes.state import PROXIES, State, referent, state_of
from .locks import merge
from .snapshots import can_compare, copied

_Joined = list[tuple[object, State]]


def link(owner: object, state: State, field: str, value: object) -> None:
    if containers := state.containers.get(state.layout.set_of[field]):
        containers.forget()
    settle(_link(owner, state, field, value))


def link_all(owner: object, state: State) -> None:
    """For fields that were filled without `__setattr__`."""
    for field in state.layout.aliases:
        link(owner, state, field, peek(owner, field))


def settle(pending: _Joined) -> None:
    """Links objects at their first use, and their parts, since they may have had no constructor.

    Pydantic, for one, fills the `__dict__` of a new object itself.
    """
    done: set[State] = set()
    while pending:
        owner, state = pending.pop()
        if state.is_unsettled and state not in done:
            done.add(state)
            try:
                for field in state.layout.aliases:
                    pending += _link(owner, state, field, peek(owner, field))
            except RuntimeError:
                if state.is_unsettled:  # else a quicker thread is changing the container
                    raise
    for state in done:  # only now, so that no other thread goes ahead with half the links
        state.is_unsettled = False


def link_new_elements(owner: object, state: State) -> None:
    """Looks through the containers of the sets that the caller holds.

    A built-in container does not tell what is added to it, and a stand-in that did would change
    its type and identity.
    """
    for name, containers in state.containers.items():
        if state.locks[name].is_held() and not containers.are_unchanged(owner):
            containers.forget()
            copies, is_comparable = [], True
            for alias in state.layout.element_aliases[name]:
                copies.append(container := copied(peek(owner, alias.field)))
                joined, kinds = _join_elements(owner, state, alias, container)
                settle(joined)
                is_comparable &= can_compare(container, kinds)
            if is_comparable:
                containers.remember(copies)


def peek(owner: object, field: str) -> object:
    with suppress(AttributeError):
        return object.__getattribute__(owner, field)
    # As for pydantic's private attributes. One that delegates may loop on a half-made object.
    if fallback := getattr(type(owner), "__getattr__", None):
        with suppress(AttributeError, LookupError, RecursionError):
            return fallback(owner, field)
    return None


def _link(owner: object, state: State, field: str, value: object) -> _Joined:
    joined, value = [], referent(value)
    for alias in state.layout.aliases[field]:
        if alias.elements:
            joined += _join_elements(owner, state, alias, value)[0]
        elif other := _join(owner, state, alias, value):
            joined.append((value, other))
    return joined


def _join(owner: object, state: State, alias: Alias, value: object) -> State | None:
    if other := state_of(value):
        lock = state.lock(owner, state.layout.set_of[alias.field])
        for name in other.layout.select(alias.sets):
            merge(other.locks[name], lock)
            other.lock(value, name)
        other.quick.clear()
    return other


def _join_elements(
    owner: object, state: State, alias: Alias, container: object
) -> tuple[_Joined, set[type]]:
    """The newcomers, and the types of all the elements."""
    if container is None:
        return [], set()
    if not isinstance(container, Collection):  # looking through an iterator would use it up
        raise TypeError(
            f"{state.layout.class_name}.{alias.field} is an alias with elements=True, so it must"
            f" hold a collection, not {type(container).__name__}"
        )
    elements = (
        (*container, *container.values()) if isinstance(container, Mapping) else (*container,)
    )
    kinds: set[type] = set(map(type, elements))
    if not kinds.isdisjoint(PROXIES):
        elements = tuple(map(referent, elements))
    elif not any(hasattr(kind, DECLARED) or issubclass(kind, type) for kind in kinds):
        return [], kinds
    adopted, joined = state.adopted.setdefault(alias, set()), []
    if not adopted.issuperset(map(id, elements)):
        for element in elements:
            if id(element) not in adopted and (other := _join(owner, state, alias, element)):
                living = [each for each in other.adopters if each() is not None]
                other.adopters = (*living, weakref.ref(adopted))
                adopted.add(id(element))
                joined.append((element, other))
    return joined, kinds
