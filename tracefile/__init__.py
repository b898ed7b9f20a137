"""The event vocabulary and the trace file format."""
