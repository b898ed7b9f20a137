"""Actions of active objects."""
