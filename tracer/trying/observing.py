"""What comes of two calls, as expressions with their values, so that a test can ask the same."""

import re
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from types import FrameType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from atomicinfer.tracefile.names import is_tests
from atomicinfer.tracer.describing import classes
from atomicinfer.tracer.scheduling import values

_MOST_NODES, _MOST_ITEMS, _DEPTH = 2000, 60, 7
_PLAIN = (type(None), bool, int, float, str, bytes)
_ADDRESS = re.compile(r"[0-9a-f]{10,}")
# Threads cooperate through what these modules make, so each having its own is a bug.
_COORDINATING = {"_contextvars", "_thread", "threading", "queue", "_queue"}


class Holder(NamedTuple):
    """Where a field is: an attribute of its owner, or a variable, which only has a value."""

    owner: object
    name: str
    is_variable: bool = False

    def value(self) -> Any:
        return self.owner if self.is_variable else values.look_up(self.owner, self.name)


def holder_of(field: str, frame: FrameType) -> Holder | None:
    """As seen from a frame that uses the field."""
    home, _, name = field.rpartition(".")
    if type(module := sys.modules.get(home)) is ModuleType:
        return Holder(module, name)
    variables, owner = frame.f_locals, home.rpartition(".")[2]
    is_local = "<locals>" in home or home.endswith(frame.f_code.co_name)
    if is_local and name in variables:
        return Holder(variables[name], name, is_variable=True)
    named = (frame.f_globals.get(each) for each in frame.f_code.co_names)
    for each in (*variables.values(), *named):
        cls: Any = each if issubclass(type(each), type) else type(each)
        if any(classes.qualname(base).rpartition(".")[2] == owner for base in classes.order(cls)):
            return Holder(each, name)
    return None


def coordinating(value: Any) -> list[object]:
    """The locks, context variables and the like that a field holds."""
    inner = values.attributes(value, of_any=True).get("data")  # as a WeakKeyDictionary has
    tables: list[Any] = [each for each in (value, inner) if issubclass(type(each), dict)]
    parts = list(dict.values(tables[0])) if tables else [value]
    homes = ((each, classes.module(type(each))) for each in parts)
    return [each for each, home in homes if home in _COORDINATING]


def comes_from_tests(error: BaseException | None) -> bool:
    """A stub or a mock that was made for one call fails if two use it, and that proves nothing."""
    for _ in range(_DEPTH):
        traceback = error and error.__traceback__
        while traceback:
            home = traceback.tb_frame.f_globals.get("__name__") or ""
            if is_tests(home) or "mock" in home.split("."):
                return True
            traceback = traceback.tb_next
        error = error and (error.__cause__ or error.__context__)
    return False


def _parts(path: str, value: Any, *, is_deep: bool) -> Iterator[tuple[str, Any]]:
    if issubclass(type(value), dict):
        items = list(dict.items(value))[:_MOST_ITEMS]
        yield from ((f"{path}[{key!r}]", each) for key, each in items if type(key) in _PLAIN)
    elif type(value) in (list, tuple):
        yield from ((f"{path}[{at}]", each) for at, each in enumerate(value[:_MOST_ITEMS]))
    elif is_deep:
        public = sorted(values.attributes(value).items(), key=lambda each: each[0])
        yield from ((f"{path}.{k}", v) for k, v in public if k.isidentifier() and k[0] != "_")


def leaves(
    root: str, value: Any, left_out: Sequence[object] = (), *, is_deep: bool = False
) -> dict[str, str]:
    """The nearest first. It runs none of the program's code, and no address is in them.

    Only if it `is_deep` does it follow attributes as well as items.
    """
    found: dict[str, str] = {}
    todo, seen = deque([(root, value, 0)]), set(map(id, left_out))
    while todo and len(found) < _MOST_NODES:
        path, value, depth = todo.popleft()
        if type(value) in _PLAIN:
            is_huge = type(value) is int and value.bit_length() > 40
            found[path] = "a large number" if is_huge else _ADDRESS.sub("...", repr(value))
        elif type(value) in (FunctionType, MethodType):
            found[f"{path}.__qualname__"] = repr(getattr(value, "__qualname__", ""))
        else:
            found[f"type({path}).__name__"] = repr(classes.qualname(type(value)).rpartition(".")[2])
            if id(value) in seen or depth == _DEPTH:
                continue
            if type(value) in (list, tuple, dict, set, frozenset):
                found[f"len({path})"] = str(len(value))
            seen.add(id(value))
            todo += ((p, each, depth + 1) for p, each in _parts(path, value, is_deep=is_deep))
    return found
