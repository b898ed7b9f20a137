"""Keeps the runtime's frames from counting towards a `stacklevel`.

`warnings` and `logging` skip a frame if its file's name has "importlib" and "_bootstrap" in it.
Python has no other way to hide a frame from a call that somebody else wrote.
"""

from collections.abc import Callable
from functools import cache
from types import CodeType
from typing import Any, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])

_SKIPPED = "skipped like importlib._bootstrap"
WRAPPER = f"<atomicinfer.runtime, {_SKIPPED}>"  # the file of what stands in for a unit of work


def transparent(function: _F) -> _F:
    """For a function that comes between a caller and the user's code."""
    function.__code__ = _renamed(function.__code__, function.__module__)
    return function


@cache
def _renamed(code: CodeType, module: str) -> CodeType:
    return code.replace(co_filename=f"<{module}, {_SKIPPED}>")
