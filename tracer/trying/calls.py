"""A call into the package, kept so that it can be made again."""

import gc
from collections.abc import Iterator
from itertools import islice
from types import CodeType, FrameType, FunctionType, GeneratorType
from typing import Any, NamedTuple

# The flags of code objects; `inspect` has them too, but is slow to import.
_OPTIMIZED, _VARARGS, _VARKEYWORDS, _GENERATOR, _ASYNCHRONOUS = 0x01, 0x04, 0x08, 0x20, 0x80 | 0x200
_MOST_ITEMS = 1000  # taken from a generator
_CONTAINERS = (list, dict, set, bytearray)


def is_generator(code: CodeType) -> bool:
    return bool(code.co_flags & _GENERATOR)


def is_starting(frame: FrameType) -> bool:
    """Rather than being resumed, when a trace function hears of its "call"."""
    return frame.f_lineno == frame.f_code.co_firstlineno


def is_public(code: CodeType) -> bool:
    """Whether it is a function, and no coroutine, that a user of the package may call."""
    name = code.co_name
    has_public_name = name.isidentifier() and (name[0] != "_" or name.endswith("__"))
    is_function = code.co_flags & _OPTIMIZED and not code.co_flags & _ASYNCHRONOUS
    return bool(has_public_name and is_function and name != "__del__")


class Call(NamedTuple):
    code: CodeType
    namespace: dict[str, Any]
    variables: dict[str, Any]
    """Its arguments and those of its closure, by name."""

    @staticmethod
    def of(frame: FrameType) -> "Call":
        """The frame is about to begin."""
        return Call(frame.f_code, frame.f_globals, dict(frame.f_locals))

    @property
    def receiver(self) -> Any:
        return self.variables.get(self.code.co_varnames[0]) if self.code.co_argcount else None

    @property
    def builds(self) -> bool:
        return self.code.co_name in ("__init__", "__new__")

    def on(self, receiver: object) -> "Call":
        return self._replace(variables=self.variables | {self.code.co_varnames[0]: receiver})

    def function(self) -> FunctionType | None:
        """A frame does not tell which function it runs, so look for the one with its cells."""
        for each in gc.get_referrers(self.code):
            if type(each) is FunctionType and each.__code__ is self.code and self._has_cells(each):
                return each
        return None

    def _has_cells(self, function: FunctionType) -> bool:
        cells = zip(self.code.co_freevars, function.__closure__ or (), strict=True)
        try:
            held = ((self.variables[name], cell.cell_contents) for name, cell in cells)
            return all(a is b or type(a) in (int, bool, type(None)) for a, b in held)
        except (KeyError, ValueError):
            return False

    def arguments(self) -> tuple[list[Any], dict[str, Any]]:
        code, given = self.code, self.variables
        names = iter(code.co_varnames)
        positional = [given[name] for name in islice(names, code.co_argcount)]
        named = {name: given[name] for name in islice(names, code.co_kwonlyargcount)}
        positional += given[next(names)] if code.co_flags & _VARARGS else ()
        return positional, named | (given[next(names)] if code.co_flags & _VARKEYWORDS else {})

    def make(self, function: FunctionType) -> object:
        """Each caller has containers of its own, unless they are the function's defaults."""
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]

        def own(value: Any) -> Any:
            is_default = any(value is each for each in defaults)
            return value.copy() if type(value) in _CONTAINERS and not is_default else value

        positional, named = self.arguments()
        positional, named = [*map(own, positional)], {k: own(v) for k, v in named.items()}
        if self.builds:
            first, *rest = positional
            result = (first if self.code.co_name == "__new__" else type(first))(*rest, **named)
        else:
            result = function(*positional, **named)
        return list(islice(result, _MOST_ITEMS)) if type(result) is GeneratorType else result

    def values(self) -> Iterator[Any]:
        positional, named = self.arguments()
        yield from (*positional, *named.values())
