"""Atomic sets and views for Python classes: declare what belongs together, and get the locking."""

from ._classes import alias, atomic_set, view
from ._hold import holding
from ._units import unit_for, unit_of_work

__all__ = ["alias", "atomic_set", "holding", "unit_for", "unit_of_work", "view"]
