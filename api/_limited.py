"""Reads a user's file whole, up to a limit."""

from pathlib import Path

from atomicinfer.errors import Error


def read(path: Path, limit: int, *, if_larger: str, if_unreadable: str = "") -> bytes:
    """The two texts tell the user what to do in each case."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        advice = f"; {if_unreadable}" if if_unreadable else ""
        raise Error(f"cannot read {path}: {error.strerror}{advice}") from None
    if len(content) > limit:
        raise Error(f"{path} is larger than the limit of {limit >> 20} MB; {if_larger}")
    return content
