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
_FIXED_LAYOUT = frozenset({"int", "bytes", "tuple", "NamedTuple", "Struct"})


@dataclass(frozen=True)
class Lock:
    names: frozenset[str]
    """As the analysis knows it. A wrapper may hold several locks."""
    text: str
    """How it is written; after `self.` or `cls.` if it has an owner. But a new lock with an owner
    is a function that gives each instance's."""
    module: Module
    owner: Class | None
    is_reentrant: bool
    is_new: bool = False
    is_for_tasks: bool = False
    is_of_class: bool = False
    """All instances of the owner share it."""

    def spelled_in(self, function: Function) -> str | None:
        if self.is_new:
            name = reached_from(function.module, self.module, self.text)
            if name and self.owner:
                is_own = function.owner and self.owner in function.owner.lineage
                return f"{name}({function.receiver})" if is_own and function.receiver else None
            return name
        if self.owner is None:
            return self.text if function.module is self.module else None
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


def importing(module: Module, home: Module) -> ast.ImportFrom | None:
    """The statement by which a module takes names from another, which so must have run by then."""
    found = (each for each in module.tree.body if isinstance(each, ast.ImportFrom))
    return next((e for e in found if origin_of(e, module.name) == home.imported_as), None)


def reached_from(module: Module, home: Module, name: str) -> str | None:
    """How to write a global of `home`, so that no import gains a cycle or must run sooner."""
    if module is home or importing(module, home):
        return name
    for node in module.tree.body:
        origin = f"{origin_of(node, module.name)}." if isinstance(node, ast.ImportFrom) else ""
        for each in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            if origin + each.name == home.imported_as:
                return f"{each.asname or each.name}.{name}"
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
    stores = recorded.bodies[function].stores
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


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name


def global_lock(
    recorded: Recorded, fields: Sequence[str], module: Module, taken: set[str], for_tasks: bool
) -> Lock:
    owner = recorded.classes.get(owner_of(fields[0]))
    prefix = owner.node.name.strip("_").lower() if owner and owner.name.isascii() else "shared"
    stem = attribute_of(fields[0]).rpartition("__")[2].strip("_").lower()
    name = f"_{stem}_lock" if stem.isascii() and stem.isidentifier() else "_state_lock"
    taken = taken | recorded.words
    name = _unused(f"_{prefix}{name}" if name in taken else name, taken)
    names = frozenset({f"{module.imported_as}.{name}"})
    return Lock(names, name, module, None, not for_tasks, True, for_tasks)


def instance_lock(recorded: Recorded, fields: Sequence[str], for_tasks: bool) -> Iterator[Lock]:
    """A function gives each object's lock from a table.

    In an attribute it would show in `vars`, stop `pickle` and `deepcopy`, be missing from old
    pickles and from subclasses that build themselves, and stay taken in a forked child.
    """
    owners = [recorded.classes.get(owner_of(each)) for each in fields]
    owner = min(filter(None, owners), key=lambda each: len(each.lineage), default=None)
    is_one = owner is not None and all(each and owner in each.lineage for each in owners)
    if owner and is_one and owner.module.path not in recorded.off_limits and _can_be_watched(owner):
        name = _unused("_task_lock_of" if for_tasks else "_lock_of", recorded.words)
        names = frozenset({f"{owner.module.imported_as}.{table_of(name)}"})
        yield Lock(names, name, owner.module, owner, not for_tasks, True, for_tasks)


def table_of(function: str) -> str:
    return function.replace("_lock_of", "_instance_locks")


def _can_be_watched(owner: Class) -> bool:
    """Whether its instances take weak references, by which their locks leave the table."""
    bases = {attribute_of(name) for each in owner.lineage for name in each.foreign_bases}
    heads = [node for each in owner.lineage for node in each.node.decorator_list]
    words = {last_name(n) or getattr(n, "arg", "") for h in heads for n in ast.walk(h)}
    words |= {last_name(node) for each in owner.lineage for node in ast.walk(each.node)}
    return not bases & _FIXED_LAYOUT and not words & {"__slots__", "slots", "define", "frozen"}
