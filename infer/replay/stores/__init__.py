"""Replays what tasks send to stores, into the same uses, conflicts and pairs as memory gives."""
