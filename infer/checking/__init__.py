"""Decides which findings count against a run: those that are neither accepted nor suppressed."""
