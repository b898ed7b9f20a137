"""The `annotate` command."""
