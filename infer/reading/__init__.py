"""Answers questions about Python source, for replay, reports, `annotate` and `lint`."""
