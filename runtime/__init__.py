"""Declare what belongs together and what a method waits for, and get the synchronisation."""

from ._actions import Workers, action
from ._attributes import circular, collection, inherited, memoised
from ._classes import alias, atomic_set, view
from ._formulas import always, event, previous, since, sometime, super_guard
from ._guards import guard, guarded
from ._hold import holding
from ._units import unit_for, unit_of_work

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
