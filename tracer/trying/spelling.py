"""Writes calls and their arguments as source, in the names that a user of the package has."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

from atomicinfer.tracefile.names import is_tests
from atomicinfer.tracer.describing import classes
from atomicinfer.tracer.scheduling import values
from atomicinfer.tracer.scheduling.parts import shortened
from atomicinfer.tracer.trying.calls import Call, is_generator

_LONGEST, _LONGEST_TO_READ, _DEPTH = 4000, 60, 8
_BY_REPR = {"datetime.date", "datetime.timedelta", "datetime.timezone", "re.Pattern"}
# A file in memory stands for a real one. Whether that still fails is checked.
_FILES = dict.fromkeys(("_io.StringIO", "_io.TextIOWrapper"), "_io.StringIO")
_FILES |= dict.fromkeys(("_io.BytesIO", "_io.BufferedWriter", "_io.BufferedRandom"), "_io.BytesIO")
_BRACKETS: dict[type, str] = {
    list: "[{}]",
    tuple: "({},)",
    set: "{{{}}}",
    frozenset: "frozenset({{{}}})",
}

Origins = Mapping[int, tuple[object, Call]]
"""The call that gave the tests each object, by its id."""


class Unwritable(Exception):
    """Says what cannot be written out."""


def _wraps(outer: Any, function: FunctionType) -> bool:
    for _ in range(_DEPTH):
        if outer is function:
            return True
        if type(outer) is property:
            outer = outer.fget
        elif type(outer) in (classmethod, staticmethod):
            outer = outer.__func__
        else:
            outer = values.attributes(outer, of_any=True).get("__wrapped__")
    return False


def _given(call: Call, function: FunctionType) -> tuple[list[Any], dict[str, Any]]:
    """The arguments without the defaults. What follows the first of those goes by its name."""
    positional, named = call.arguments()
    names = call.code.co_varnames[: call.code.co_argcount]
    defaults = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
    defaults |= function.__kwdefaults__ or {}

    def is_default(name: str, value: object) -> bool:
        return name in defaults and defaults[name] is value

    are_default = list(map(is_default, names, positional))
    if any(are_default) and len(positional) == len(names):
        count = max(are_default.index(True), call.code.co_posonlyargcount)
        named = dict(zip(names[count:], positional[count:], strict=True)) | named
        del positional[count:]
    return positional, {name: each for name, each in named.items() if not is_default(name, each)}


class Speller:
    def __init__(self, is_ours: Callable[[str], bool], origins: Origins | None) -> None:
        """Without `origins` it only writes for a reader, and leaves objects as `<Class>`."""
        self._is_ours, self._origins = is_ours, origins
        self.imports: set[str] = set()
        self.set_up: list[str] = []
        self._variables: dict[int, str] = {}
        self._depth = 0

    def _modules(self, value: Any) -> Iterator[tuple[str, ModuleType]]:
        """Those that may have it, the shortest names first."""
        home = value.__module__ if type(value) is FunctionType else "sys"  # which has the streams
        home = classes.module(value) if issubclass(type(value), type) else home
        modules = sorted(sys.modules.copy().items(), key=lambda e: ("._" in e[0], len(e[0])))
        for name, module in modules:
            is_home = name == home and not is_tests(name) and name != "__main__"
            if type(module) is ModuleType and (is_home or self._is_ours(name)):
                yield name, module

    def _global(self, value: Any, matches: Callable[[Any], bool] | None = None) -> str:
        """A name that a module has for it, if any."""
        found = (
            (name[:1] == "_", at, home, name)
            for at, (home, module) in enumerate(self._modules(value))
            for name, each in list(vars(module).items())
            if (matches(each) if matches else each is value) and name.isidentifier()
        )
        _, _, home, name = min(found, default=(0, 0, "", ""))
        self.imports.update({home} - {"", "builtins"})
        return name if home in ("", "builtins") else f"{home}.{name}"

    def _variable(self, value: object, source: str) -> str:
        words = "".join(c.lower() if c.isalnum() else "" for c in classes.qualname(type(value)))
        name = self._variables[id(value)] = f"{words[-20:].lstrip('0123456789')}_{len(self.set_up)}"
        self.set_up.append(f"{name} = {source}")
        return name

    def _built_in(self, value: Any) -> str:
        cls = type(value)
        name = f"{classes.module(cls)}.{classes.qualname(cls)}"
        is_finite = cls is float and math.isfinite(value)
        if value is None or is_finite or cls in (bool, int, str, bytes):
            return values.plain_text(value)
        if cls is dict:
            items = ", ".join(f"{self.value(k)}: {self.value(v)}" for k, v in value.items())
            return f"{{{items}}}"
        if cls in _BRACKETS:
            parts = ", ".join(map(self.value, value))
            return _BRACKETS[cls].format(parts) if value else repr(value)
        if cls is ModuleType and not is_tests(value.__name__):
            self.imports.add(value.__name__)
            return str(value.__name__)
        if name in _BY_REPR:
            self.imports.add(classes.module(cls))
            return repr(value)
        if name in ("datetime.datetime", "datetime.time"):
            self.imports.add("datetime")
            zone = f", tzinfo={self.value(value.tzinfo)}" if value.tzinfo is not None else ""
            return f"{repr(value.replace(tzinfo=None))[:-1]}{zone})"
        if name in _FILES and self._origins is not None and not self._global(value):
            self.imports.add("io")
            content = repr(value.getvalue()) if name == _FILES[name] and not value.closed else ""
            return self._variable(value, f"{_FILES[name][1:]}({content})")
        return ""

    def value(self, value: Any) -> str:
        self._depth += 1
        try:
            text = self._variables.get(id(value), "")
            if not text and self._depth < _DEPTH:
                text = self._built_in(value) or self._global(value) or self._made(value)
        finally:
            self._depth -= 1
        name = classes.qualname(value if issubclass(type(value), type) else type(value))
        if self._origins is None:
            return shortened(text, _LONGEST_TO_READ) or f"<{name.rpartition('.')[2]}>"
        if not text or len(text) > _LONGEST:
            raise Unwritable(f"it needs a {name} that only the tests can make")
        return text

    def _made(self, value: object) -> str:
        """An object that the tests got from the package is made again in the set-up."""
        if self._origins is None:
            return ""
        if known := self._origins.get(id(value)):
            return self._variable(value, self.call(known[1]))
        cls = type(value)
        members = (classes.members(each).keys() for each in classes.order(cls)[:-1])
        is_bare = all(each.isdisjoint(("__init__", "__new__")) for each in members)
        if is_bare and self._is_ours(classes.module(cls)):  # so no call was seen to make it
            return self._variable(value, f"{self.value(cls)}()")
        return ""

    def _callee(self, call: Call, function: FunctionType) -> tuple[str, int, Any]:
        """Its spelling, how many arguments that stands for, and the member that it names."""
        receiver, name = call.receiver, call.code.co_name
        is_class = issubclass(type(receiver), type)
        if call.builds:
            return self.value(receiver if name == "__new__" else type(receiver)), 1, function
        owners = (*(classes.order(receiver) if is_class else ()), *classes.order(type(receiver)))
        for owner in owners if call.code.co_argcount else ():
            for key, member in classes.members(owner).items():
                if type(member) is not staticmethod and _wraps(member, function):
                    own = self.value(receiver)
                    return (own if key == "__call__" else f"{own}.{key}"), 1, member
        if found := self._global(function, lambda each: _wraps(each, function)):
            return found, 0, vars(sys.modules[found.rpartition(".")[0]])[found.rpartition(".")[2]]
        home, _, rest = call.code.co_qualname.partition(".")
        if rest.isidentifier() and (cls := call.namespace.get(home)):
            return f"{self.value(cls)}.{rest}", 0, function
        return self.value(function) if self._origins is not None else name, 0, function

    def call(self, call: Call, *, has_arguments: bool = True) -> str:
        function = call.function()
        if function is None:
            raise Unwritable(f"{call.code.co_name} is gone")
        callee, skipped, member = self._callee(call, function)
        if type(member) is property:
            return callee
        positional, given = _given(call, function)
        if not has_arguments:
            return f"{callee}({'...' * bool(positional[skipped:] or given)})"
        parts = [self.value(each) for each in positional[skipped:]]
        parts += (
            f"{k}={self.value(v)}" if k.isidentifier() else f"**{{{k!r}: {self.value(v)}}}"
            for k, v in given.items()
        )
        text = f"{callee}({', '.join(parts)})"
        return f"list({text})" if is_generator(call.code) and member is function else text
