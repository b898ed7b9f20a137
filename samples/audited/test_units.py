"""Ordinary tests: neither starts a thread."""

import units


def test_kilometres() -> None:
    assert units.to_metres(2, "km") == 2000


def test_feet() -> None:
    assert units.to_metres(10, "foot") == 3.048
