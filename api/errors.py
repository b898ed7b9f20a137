"""The errors that atomicinfer raises on purpose."""


class Error(Exception):
    """Input that cannot be used. The message names the file, the cause and what to do."""

    exit_status = 2
