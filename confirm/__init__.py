"""Proves findings by making them happen."""
