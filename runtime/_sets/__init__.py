"""Atomic sets, aliases and units of work."""
