"""Joins the atomic sets of the object in a field, or of its elements, to the field's set."""

import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress

from .._classes.declarations import DECLARED, Alias
from .._classes.state import State, state_of
from .locks import merge


def link(owner: object, state: State, field: str, value: object) -> None:
    for alias in state.layout.aliases[field]:
        if alias.elements:
            _join_elements(owner, state, alias, value)
        else:
            _join(owner, state, alias, value)


def link_all(owner: object, state: State) -> None:
    """For fields that were filled without `__setattr__`."""
    for field in state.layout.aliases:
        link(owner, state, field, _peek(owner, field))


def link_new_elements(owner: object, state: State) -> None:
    """Looks through the containers of the sets that the caller holds.

    A built-in container does not tell what is added to it, and a stand-in that did would change
    its type and identity.
    """
    for alias in state.layout.element_aliases:
        if state.locks[state.layout.set_of[alias.field]].is_held():
            _join_elements(owner, state, alias, _peek(owner, alias.field))


def _peek(owner: object, field: str) -> object:
    with suppress(AttributeError):
        return object.__getattribute__(owner, field)
    return None


def _join(owner: object, state: State, alias: Alias, value: object) -> State | None:
    if other := state_of(value):
        lock = state.lock(owner, state.layout.set_of[alias.field])
        for name in other.layout.select(alias.sets):
            merge(other.locks[name], lock)
            other.lock(value, name)
        other.quick.clear()
    return other


def _join_elements(owner: object, state: State, alias: Alias, container: object) -> None:
    if container is None:
        return
    if not isinstance(container, Collection):  # looking through an iterator would use it up
        raise TypeError(
            f"{state.layout.class_name}.{alias.field} is an alias with elements=True, so it must"
            f" hold a collection, not {type(container).__name__}"
        )
    elements = (
        (*container, *container.values()) if isinstance(container, Mapping) else (*container,)
    )
    adopted = state.adopted.setdefault(alias, set())
    if adopted.issuperset(map(id, elements)):
        return
    if not any(hasattr(cls, DECLARED) for cls in set(map(type, elements))):
        return
    for element in elements:
        if id(element) not in adopted and (other := _join(owner, state, alias, element)):
            living = [each for each in other.adopters if each() is not None]
            other.adopters = (*living, weakref.ref(adopted))
            adopted.add(id(element))
