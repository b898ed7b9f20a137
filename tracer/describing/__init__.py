"""Answers the probe's questions about each function and class, when that first meets it."""
