"""Repairs that need no lock."""
