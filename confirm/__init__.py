"""Proves findings by making them happen: active testing, as in "Randomized Active Atomicity
Violation Detection in Concurrent Programs"."""
