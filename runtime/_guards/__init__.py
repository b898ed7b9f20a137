"""Guards of methods."""
