"""Describes values so that runs can be compared. It calls none of the program's code.

An address is never part of a description, and the order of a dict or a set is not either.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from types import CellType, FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

from atomicinfer.tracer.describing import classes

MISSING = "missing"
LENGTH = "#"
"""At the end of a path, it stands for the length of what the path leads to."""
_DEPTH, _OBJECT = 8, 3  # an item is one level deeper, and an attribute three
_MOST_ITEMS, _MOST_NODES, _LONGEST = 300, 3000, 400
_PLAIN = (bool, int, float, complex, str, bytes, bytearray, range)
_SEQUENCES = {"list": "[]", "deque": "[]", "tuple": "()", "set": "{}", "frozenset": "{}"}
_BY_REPR = ("datetime", "decimal", "_decimal", "re", "pathlib", "uuid", "fractions")
# Their state is that of the scheduling, the test or the process.
_OPAQUE = (
    *("threading", "_thread", "asyncio", "_asyncio", "concurrent", "gevent", "greenlet", "anyio"),
    *("logging", "unittest", "mock", "weakref", "_io", "socket", "ssl", "selectors", "tempfile"),
    *("multiprocessing", "subprocess", "_pytest", "atomicinfer"),
)
_WORK = ("Future", "Thread", "greenlet", "Handle")
_DESCRIPTORS = (GetSetDescriptorType, MemberDescriptorType)
_ABSENT = object()


def _package(cls: type) -> str:
    return classes.module(cls).partition(".")[0]


def _built_in(value: object, names: Any) -> Any:
    """The class written in C that it is an instance of, if that has one of these names."""
    order = classes.order(type(value))
    homes = ("builtins", "collections")
    return next((c for c in order if classes.qualname(c) in names and _package(c) in homes), None)


def _own(value: object) -> dict[str, Any]:
    """Its attributes."""
    found: dict[str, Any] = {}
    for cls in classes.order(type(value)):
        members: dict[str, Any] = classes.members(cls)
        for name, member in members.items():
            try:
                if name == "__dict__" and type(member) in _DESCRIPTORS:
                    found |= dict(member.__get__(value))
                elif type(member) is MemberDescriptorType and not name.startswith("__"):
                    found[name] = member.__get__(value)
            except (AttributeError, TypeError):
                continue
    return {name: each for name, each in found.items() if type(name) is str}


def attributes(value: object, *, of_any: bool = False) -> dict[str, Any]:
    """Empty for classes, modules, functions and opaque objects, unless `of_any`."""
    cls = type(value)
    is_definition = issubclass(cls, (type, ModuleType, FunctionType))
    is_opaque = any(_package(each) in _OPAQUE for each in classes.order(cls))
    is_ours = not (is_definition or is_opaque or _package(cls) == "builtins")
    return _own(value) if of_any or is_ours else {}


def look_up(owner: object, name: str) -> object:
    """A field's value; or its owner, if only the owner's code could tell."""
    if type(owner) is dict:
        return owner.get(name, _ABSENT)
    if type(owner) is CellType:
        try:
            return owner.cell_contents
        except ValueError:
            return _ABSENT
    is_class = issubclass(type(owner), type)
    if not is_class and name in (own := _own(owner)):
        return own[name]
    for cls in classes.order(owner if is_class else type(owner)):  # type: ignore[arg-type]
        found = classes.members(cls).get(name, _ABSENT)
        if found is not _ABSENT and type(found) is not MemberDescriptorType:
            return owner if hasattr(type(found), "__set__") and not is_class else found
    return _ABSENT


def is_lock(value: object) -> bool:
    return hasattr(type(value), "acquire")


def plain_text(value: Any) -> str:
    """The `repr` of a number, a string or None, whatever a subclass makes of that."""
    cls = next((each for each in _PLAIN if issubclass(type(value), each)), type(value))
    try:
        return str(cls.__repr__(value))  # type: ignore[call-arg]
    except ValueError:  # too many digits
        return hex(value)


class Describing:
    def __init__(self, *, is_ordered: bool) -> None:
        self._is_ordered = is_ordered
        self._left = _MOST_NODES
        self.is_under_way = False
        """It met a task or a thread, so what it described may still be changing."""

    def _fields(self, value: object) -> dict[str, Any]:
        return {} if self._buffer(value) else attributes(value)

    def _simple(self, value: Any) -> str | None:
        cls = type(value)
        if value is None or value is _ABSENT:
            return "None" if value is None else MISSING
        if issubclass(cls, _PLAIN):
            text = plain_text(value)
            return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}... ({hash(text)})"
        if issubclass(cls, type):
            return classes.qualname(value)
        if any(classes.qualname(each) == "Enum" for each in classes.order(cls)):
            return f"{classes.qualname(cls)}.{_own(value).get('_name_')}"
        if cls is FunctionType:
            return str(value.__qualname__)
        return repr(value) if _package(cls) in _BY_REPR else None

    def text(self, value: Any, depth: int = _DEPTH) -> str:
        self._left -= 1
        if (simple := self._simple(value)) is not None:
            return simple
        name = classes.qualname(type(value)).rpartition(".")[2]
        self.is_under_way |= any(classes.qualname(c) in _WORK for c in classes.order(type(value)))
        if depth <= 0 or self._left < 0:
            return f"<{name}>"
        if base := _built_in(value, _SEQUENCES):
            opening, closing = tuple(_SEQUENCES[base.__name__])
            if base.__len__(value) > _MOST_ITEMS:
                return f"<{name} of {base.__len__(value)}>"
            parts = [self.text(each, depth - 1) for each in list(base.__iter__(value))]
            keeps_order = opening == "(" or (opening == "[" and self._is_ordered)
            return opening + ", ".join(parts if keeps_order else sorted(parts)) + closing
        if issubclass(type(value), dict):
            pairs = (f"{key}: {self.text(each, depth - 1)}" for key, each in self._items(value))
            return "{" + ", ".join(sorted(pairs)) + "}"
        if fields := self._fields(value):
            pairs = (f"{key}={self.text(fields[key], depth - _OBJECT)}" for key in sorted(fields))
            return f"{name}({', '.join(pairs)})"
        return self._buffer(value) or f"<{name}>"

    def _items(self, mapping: Any) -> list[tuple[str, Any]]:
        items = list(dict.items(mapping)) if dict.__len__(mapping) <= _MOST_ITEMS else []
        return sorted(((self.text(key, 2), each) for key, each in items), key=lambda each: each[0])

    def _buffer(self, value: Any) -> str:
        """The items of an array, unless it takes the program's code to get them."""
        order = classes.order(type(value))
        if any(type(getattr(each, "__buffer__", None)) is FunctionType for each in order):
            return ""
        try:
            with memoryview(value) as view:
                raw, code = view.tobytes(), view.format.lstrip("<=@")
            if "O" in code or "P" in code:
                return ""
            return self.text(tuple(islice(memoryview(raw).cast(code), _MOST_ITEMS + 1)))  # type: ignore[call-overload]
        except (TypeError, ValueError, BufferError, NotImplementedError):
            return ""

    def leaves(self, path: str, value: Any, depth: int = _DEPTH) -> Iterator[tuple[str, str]]:
        """Its parts one by one, so that one which varies by itself does not hide the others."""
        self._left -= 1
        is_whole = self._simple(value) is not None or depth <= 0 or self._left < 0
        if base := not is_whole and _built_in(value, ("dict", *_SEQUENCES)):
            yield path + LENGTH, str(base.__len__(value))
        if base is dict:
            items = self._items(value)
            keys = Counter(key for key, _ in items)
            for key, each in items:
                if keys[key] == 1:
                    yield from self.leaves(f"{path}[{key}]", each, depth - 1)
        elif fields := not (is_whole or base) and self._fields(value):
            yield path, f"<{classes.qualname(type(value))}>"
            for name in sorted(fields):
                yield from self.leaves(f"{path}.{name}", fields[name], depth - _OBJECT)
        else:
            yield path, self.text(value, depth)
