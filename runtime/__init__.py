"""Declare what belongs together and what a method waits for, and get the synchronisation."""

from ._actions.decorators import Workers, action
from ._attributes.decorators import circular, collection, inherited, memoised
from ._classes.decorators import alias, atomic_set, view
from ._guards.decorators import guard, guarded
from ._guards.formulas import always, event, previous, since, sometime, super_guard
from ._sets.hold import holding
from ._sets.units import unit_for, unit_of_work

__all__ = [
    "Workers",
    "action",
    "alias",
    "always",
    "atomic_set",
    "circular",
    "collection",
    "event",
    "guard",
    "guarded",
    "holding",
    "inherited",
    "memoised",
    "previous",
    "since",
    "sometime",
    "super_guard",
    "unit_for",
    "unit_of_work",
    "view",
]
