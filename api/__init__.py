"""Infer atomic sets, aliases and units of work from runs of threaded Python programs."""
