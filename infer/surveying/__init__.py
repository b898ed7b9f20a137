"""Takes traces through the first pass and replay, and merges what they show."""
