"""The evidence rules: what could interleave, whatever the schedule."""
