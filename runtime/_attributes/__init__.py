"""Memoised attributes."""
