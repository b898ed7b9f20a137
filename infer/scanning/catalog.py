"""Turns the numbers of one trace into static names, which mean the same in every trace."""

from collections.abc import Callable
from functools import cache

from msgspec import Struct

from atomicinfer.infer.model import CONSTRUCTORS, OwnerKind, Position, short
from atomicinfer.infer.scanning.dispatch import CALLS, IDS, JOBS, TASKS
from atomicinfer.tracefile.names import plain_qualname
from atomicinfer.tracefile.notes import Class, Code, Span
from atomicinfer.tracefile.reader import Trace

_CONTAINERS = ("sequence", "mapping", "set")
UNTRACED = "<untraced>"
_NOWHERE = Position("", 0, UNTRACED)


class Site(Struct, frozen=True, cache_hash=True):
    """A stretch of source. Events name it by a number, of which it may have several."""

    position: Position
    span: Span


class Function:
    """What replay needs to know of a code object."""

    def __init__(self, code: Code, file: str) -> None:
        qualname = plain_qualname(code.name)
        self.code = code
        self.file = file
        self.name = f"{code.module}.{qualname}"
        self.home, _, self.short_name = qualname.rpartition(".")
        self.parameters = code.parameters
        self.is_constructor = self.short_name in CONSTRUCTORS
        self.builds_receiver = self.is_constructor and self.short_name != "__new__"  # of a class
        self.opens = self.short_name in ("__enter__", "__aenter__")
        self.closes = self.short_name in ("__exit__", "__aexit__")
        self.is_finaliser = self.short_name == "__del__"
        is_special = self.short_name.endswith("__") or "<locals>" in qualname
        self.is_private = self.short_name.startswith("_") and not is_special
        self.is_module = qualname == "<module>"
        self.is_test = self.short_name.startswith("test") and "<locals>" not in qualname


class Catalog:
    def __init__(self, trace: Trace, is_ours: Callable[[str], bool] | None = None) -> None:
        """In an audit, `is_ours` tells the package's modules."""
        self.is_ours = is_ours
        self.tables = trace.tables
        self._directory = trace.process.directory.rstrip("/") + "/"
        self.functions = {
            code.entry: Function(code, self.shown_path(code.path)) for code in self.tables.codes
        }
        self.owner_kinds: dict[str, OwnerKind] = {}
        self.sorts: dict[int, str] = {}
        """What the live callbacks and greenlets are called, by their numbers."""
        self.requests: set[int] = set()
        """The calls of an audit that are requests."""
        self.site, self.position = cache(self._site), cache(self._position)
        self._parties: dict[int, int] = {}
        self._fields: dict[tuple[int, int, int], str] = {}
        self._cells = {(f.name, cell) for f in self.functions.values() for cell in f.code.cells}

    def shown_path(self, path: str) -> str:
        return path.removeprefix(self._directory)

    def function_at(self, site: int) -> Function:
        return self.functions[self.tables.sites[site].entry]

    def _site(self, number: int) -> Site:
        span = self.tables.span(number) if number in self.tables.sites else (0, 0, 0, 0)
        return Site(self.position(number), span)

    def _position(self, site: int) -> Position:
        if site not in self.tables.sites:
            return _NOWHERE
        function = self.function_at(site)
        return Position(function.file, self.tables.span(site)[0], function.name)

    def party(self, number: int, function: str) -> str:
        """The name of a task that began in `function`; nothing for a thread."""
        if number < TASKS:
            sort = "a request in" if number in self.requests else "a call of"
            return f"{sort} {short(function)}" if number >= CALLS else ""
        if number < JOBS and (name := self.tables.tasks.get(number & IDS)):
            return name
        ordinal = self._parties.setdefault(number, len(self._parties) + 1)
        sort = "job" if number >= JOBS else self.sorts.get(number, "task")
        return f"{sort} {ordinal}" + f" ({short(function)})" * (function != UNTRACED)

    def kind(self, number: int, key: int) -> str:
        """The kind of object `number`, whose NEW event had `key`."""
        if number == key:
            return "module" if key in self.tables.modules else "class"
        cls = self.tables.classes.get(key)
        return cls.kind if cls else "object"

    def is_container(self, number: int, key: int) -> bool:
        return self.kind(number, key) in _CONTAINERS

    def lineage(self, key: int) -> list[Class]:
        """A class and its bases, in their method resolution order."""
        classes = self.tables.classes
        cls = classes.get(key)
        return [cls, *(classes[base] for base in cls.bases if base in classes)] if cls else []

    def class_names(self, key: int) -> list[str]:
        return [f"{cls.module}.{cls.name}" for cls in self.lineage(key)]

    def is_value(self, key: int) -> bool:
        return any(cls.is_value for cls in self.lineage(key)[:1])

    def is_method(self, function: Function, key: int) -> bool:
        """Whether its first argument, of class `key`, is the function's `this`."""
        if function.parameters[:1] in (("self",), ("cls",)):
            return True
        return any(cls.name == function.home for cls in self.lineage(key))

    def field(self, key: int, name: int, site: int) -> str:
        """The field `name` of an object whose NEW event had `key`, as seen at `site`."""
        cls = self.tables.classes.get(key)
        cached = key, name, site if cls and cls.kind == "cell" else 0
        if cached not in self._fields:
            text = self.tables.names.get(name, "<unknown>").replace(".", "_")
            if cached[2]:
                self._fields[cached] = self.variable(self._cell_owner(site, text), text)
            else:
                owner = self._owner(key, text)
                self.owner_kinds[owner] = "class" if cls else "module"
                self._fields[cached] = f"{owner}.{text}"
        return self._fields[cached]

    def nameless(self, key: int, site: int) -> str:
        """What an object of class `key` is called if nothing is known to hold it."""
        kind = self.class_names(key)[:1] or ["object"]
        return self.variable(self.position(site).function, f"<{kind[0].split('.')[-1]}>")

    def variable(self, function: str, name: str) -> str:
        self.owner_kinds[function] = "function"
        return f"{function}.<locals>.{name}"

    def _owner(self, key: int, name: str) -> str:
        lineage = self.lineage(key)
        if not lineage:
            return self.tables.modules.get(key, "<unknown>")
        declared = name.strip("<>")  # the lock of a declared set goes where its first field does
        owner = next((cls for cls in reversed(lineage) if declared in cls.fields), lineage[0])
        if self.is_ours and not self.is_ours(owner.module):  # it stands for any user's subclass
            later = lineage[lineage.index(owner) :]
            owner = next((cls for cls in later if self.is_ours(cls.module)), owner)
        return f"{owner.module}.{owner.name}"

    def _cell_owner(self, site: int, name: str) -> str:
        """The function whose variable it is; if that one never ran traced, the nearest."""
        function = enclosing = self.function_at(site).name
        while (enclosing, name) not in self._cells:
            enclosing, found, _ = enclosing.rpartition(".<locals>.")
            if not found:
                return function.rpartition(".<locals>.")[0] or function
        return enclosing
