"""Sees every event of a trace, and leaves observations."""
