"""Replay of traces, inference, and the analysis model."""
