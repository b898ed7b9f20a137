"""The `lint` command."""
