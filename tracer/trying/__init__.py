"""Runs inside a program's tests, and makes two of their calls into an audited package race.

It needs none of the probe's events: a proof must also run as a test with the standard library
alone, so both use `interleaving.py`.
"""
