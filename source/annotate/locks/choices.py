"""The locks that could guard some fields: the program's own, and then a new one."""

import ast
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from atomicinfer.infer.model import attribute_of, owner_of
from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Class, Function, Module
from atomicinfer.source.program.imports import origin_of

_REENTRANT = frozenset({"RLock", "Condition"})


@dataclass(frozen=True)
class Lock:
    names: frozenset[str]
    """As the analysis knows it. A wrapper may hold several locks."""
    text: str
    """How it is written; after `self.` or `cls.` if it has an owner."""
    module: Module
    owner: Class | None
    is_reentrant: bool
    is_new: bool = False
    is_for_tasks: bool = False
    is_of_class: bool = False
    """All instances of the owner share it."""

    def spelled_in(self, function: Function) -> str | None:
        if self.owner is None:
            is_visible = self.is_new or function.module is self.module
            return self.text if is_visible else None
        if function.owner is None or self.owner not in function.owner.lineage:
            is_visible = function.module is self.module and "." not in self.owner.qualname
            return f"{self.owner.qualname}.{self.text}" if is_visible and self.is_of_class else None
        if self.text.startswith("__") and function.owner is not self.owner:
            return None
        if function.receiver:
            return f"{function.receiver}.{self.text}"
        is_given_class = "staticmethod" not in function.decorators and function.parameters
        start = next(iter(function.parameters)) if is_given_class else function.owner.qualname
        return f"{start}.{self.text}" if self.is_of_class and "<" not in start else None

    def is_taken_by(self, function: Function, node: ast.AST) -> bool:
        """A `with` of it, or its `acquire()`."""
        if isinstance(node, ast.With | ast.AsyncWith):
            taken = [item.context_expr for item in node.items]
        elif isinstance(node, ast.Attribute) and node.attr == "acquire":
            taken = [node.value]
        else:
            return False
        found = (last_name(each.func if isinstance(each, ast.Call) else each) for each in taken)
        return any(self.is_called(each) or self.is_called(function.mangle(each)) for each in found)

    def is_among(self, held: Iterable[str] | None) -> bool:
        return not self.names.isdisjoint(held or ())

    def is_called(self, word: str) -> bool:
        return word in {*map(attribute_of, self.names), attribute_of(self.text.removesuffix("()"))}


def importing(module: Module, home: Module) -> ast.ImportFrom | ast.Import | None:
    """The statement by which a module already imports another, so that a second adds no cycle."""
    wanted = home.imported_as
    for node in module.tree.body:
        if isinstance(node, ast.Import) and any(each.name == wanted for each in node.names):
            return node
        if isinstance(node, ast.ImportFrom):
            origin = origin_of(node, module.name)
            if wanted in (origin, *(f"{origin}.{each.name}" for each in node.names)):
                return node
    return None


def _makers(recorded: Recorded, name: str) -> set[str]:
    """The libraries' classes that the lock with this recorded name is made of."""
    owner = recorded.classes.get(owner_of(name))
    places: list[tuple[Module, ast.AST]]
    if owner:
        places = [(each.module, each.node) for each in owner.lineage]
    else:
        modules = recorded.program.modules
        named = (each for each in modules if each.imported_as == owner_of(name))
        places = [(each, each.tree) for each in named]
    found = set()
    for module, tree in places:
        for node in ast.walk(tree):
            if isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Call):
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                spelled = {last_name(each) for each in targets}
                if attribute_of(name) in ({*map(owner.mangle, spelled)} if owner else spelled):
                    maker = module.imports.expand(dotted(node.value.func))
                    is_borrowing = maker.endswith("Condition") and node.value.args
                    found.add(maker.replace("Condition", "Lock") if is_borrowing else maker)
    return found - recorded.classes.keys()


def _described(
    recorded: Recorded, names: frozenset[str], function: Function, text: str
) -> Lock | None:
    makers = {each for name in names for each in _makers(recorded, name)} or {""}
    is_for_tasks = any(each.startswith(("asyncio.", "anyio.", "trio.")) for each in makers)
    is_reentrant = not is_for_tasks and {*map(attribute_of, makers)} <= _REENTRANT
    start, _, rest = text.partition(".")
    if function.owner and rest and start == next(iter(function.parameters), None):
        attribute = function.mangle(rest.partition(".")[0].removesuffix("()"))
        lineage = function.owner.lineage
        homes = [each for each in lineage if attribute in recorded.kinds.fields[each]]
        is_of_class = not function.receiver or (
            bool(homes) and recorded.is_class_attribute(homes[-1], attribute)
        )
        owner = homes[-1] if homes else function.owner
        return Lock(
            names, rest, function.module, owner, is_reentrant, False, is_for_tasks, is_of_class
        )
    stores = recorded.kinds.bodies[function].stores
    if start in function.parameters or any(each[0] == (start,) for each in stores):
        return None
    if function.qualname.count("<locals>"):
        return None  # it may be a closure variable
    return Lock(names, text, function.module, None, is_reentrant, False, is_for_tasks)


def guards(recorded: Recorded, fields: set[str]) -> Iterator[Lock]:
    """The locks that some uses of the fields ran under, the most often written first."""
    accesses = [each for each in recorded.analysis.accesses if each.field in fields]
    seen = {name for each in accesses for name in each.locks}
    found: Counter[Lock] = Counter()
    for function, run in recorded.runs.items():
        own = frozenset(seen.intersection(run.takes))
        here = [each for each in accesses if each.position.function == run.name]
        for node in ast.walk(function.node) if own else ():
            for item in node.items if isinstance(node, ast.With | ast.AsyncWith) else ():
                text = ast.unparse(item.context_expr)
                word = function.mangle(attribute_of(text))
                names = frozenset(each for each in own if attribute_of(each) == word)
                span = range(item.context_expr.lineno, getattr(node, "end_lineno", 0) + 1)
                inside = [frozenset(each.locks) for each in here if each.position.line in span]
                is_plain = any(_makers(recorded, each) for each in names)
                if not is_plain and inside and "lock" in word.lower():  # it wraps one or several
                    held = frozenset.intersection(*inside)
                    wrapped = {owner_of(each) for each in held & own}
                    names |= {each for each in run.takes if owner_of(each) in wrapped}
                if names and re.fullmatch(r"[\w.]+(\(\))?", text):
                    found.update(filter(None, [_described(recorded, names, function, text)]))
    yield from (lock for lock, _ in found.most_common())


def own_lock(recorded: Recorded, owner: Class) -> Iterator[Lock]:
    """The lock of a class that has just one."""
    locks = [
        (home, attribute, kind)
        for home in owner.lineage
        for attribute, kind in recorded.kinds.fields[home].items()
        if kind in ("threading.Lock", "threading.RLock", "asyncio.Lock")
    ]
    for home, attribute, kind in locks if len(locks) == 1 else ():
        yield Lock(
            frozenset({f"{home.name}.{attribute}"}),
            home.as_written(attribute),
            home.module,
            home,
            is_reentrant=kind == "threading.RLock",
            is_for_tasks=kind == "asyncio.Lock",
            is_of_class=recorded.is_class_attribute(home, attribute),
        )


def new_lock(
    recorded: Recorded,
    fields: Sequence[str],
    module: Module,
    taken: set[str],
    for_tasks: bool,
    is_per_object: bool,
) -> Lock:
    """A global, so that no object gains state that pickle, copy, slots or a subclass must know.

    An asyncio lock is tied to one event loop, so an instance gets its own where it can.
    """
    owner = recorded.classes.get(owner_of(fields[0]))
    prefix = (
        f"_{owner.node.name.strip('_').lower()}" if owner and owner.name.isascii() else "_shared"
    )
    if not (is_per_object and owner and _can_hold_one(recorded, owner, fields)):
        owner = None
    stem = attribute_of(fields[0]).rpartition("__")[2].strip("_").lower()
    name = f"_{stem}_lock" if stem.isascii() and stem.isidentifier() else "_state_lock"
    if name in taken or name in recorded.words:
        name = prefix + name
    while name in taken or name in recorded.words:
        name += "_"
    home = owner.module if owner else module
    recorded_name = f"{owner.name if owner else home.imported_as}.{name}"
    return Lock(frozenset({recorded_name}), name, home, owner, not for_tasks, True, for_tasks)


def _can_hold_one(recorded: Recorded, owner: Class, fields: Sequence[str]) -> bool:
    family = [*owner.lineage, *recorded.program.descendants(owner)]
    words = {
        last_name(node) or getattr(node, "name", "")
        for each in family
        for node in ast.walk(each.node)
    }
    special = {"__slots__", "__getstate__", "__setstate__", "__reduce__", "__reduce_ex__"}
    return (
        any(each.node.name == "__init__" for each in owner.methods)
        and not words & special
        and all(_calls_up(each) for each in recorded.program.descendants(owner))
        and all(owner_of(each) == owner.name for each in fields)
    )


def _calls_up(heir: Class) -> bool:
    own = (each.node for each in heir.methods if each.node.name == "__init__")
    return all("__init__" in map(last_name, ast.walk(each)) for each in own)
