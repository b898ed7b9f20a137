"""Does the work of a weak reference for a class that has none."""

from collections.abc import Callable
from typing import Any

from ._frames import transparent


def forget_when_finalised(cls: Any, forget: Callable[[int], object]) -> None:
    """Has `forget` called with the id of each instance of `cls` that dies, after its finaliser.

    `forget` must not rely on globals, which may be gone when the interpreter shuts down.
    """
    own = vars(cls).get("__del__")
    earlier = getattr(own, "forgets", ())
    if forget in earlier:
        return

    @transparent
    def __del__(self: Any) -> None:
        try:
            if own is not None:
                own(self)
            elif finalise := getattr(super(cls, self), "__del__", None):
                finalise()
        finally:
            if type(self) is cls:
                forget(id(self))

    vars(__del__)["forgets"] = (*earlier, forget)
    cls.__del__ = __del__
