"""The locks that could guard some fields: the program's own, and then a new one."""

import ast
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from atomicinfer.infer.model import Finding, attribute_of, owner_of
from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.annotate.locks.lock import Lock, table_of
from atomicinfer.source.annotate.locks.uses import Uses
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Class, Function, Module

_REENTRANT = frozenset({"RLock", "Condition"})
_FIXED_LAYOUT = frozenset(
    {"int", "bytes", "tuple", "namedtuple", "NamedTuple", "IntEnum", "IntFlag", "Struct"}
)
_MOST_HOMES = 3  # modules that are tried as the home of a new lock


def candidates(
    recorded: Recorded, alarms: Sequence[Finding], uses: Uses, taken: set[str], *, for_tasks: bool
) -> Iterator[Lock]:
    """In the order of preference. `taken` are the names of the locks of other parts."""
    fields = uses.fields
    old = list(_guards(recorded, fields))
    owners = {recorded.classes.get(owner_of(each)) for each in fields}
    if len(owners) == 1 and (owner := owners.pop()):
        old += _only_lock(recorded, owner)
    spans_objects = uses.has_other_objects or any(
        (home := recorded.classes.get(owner_of(each))) is None
        or recorded.is_class_attribute(home, attribute_of(each))
        for each in fields
    )
    for lock in old:
        is_too_narrow = lock.owner and not lock.is_of_class and spans_objects
        if lock.is_for_tasks == for_tasks and not is_too_narrow:
            yield lock
    ordered = sorted(fields, key=lambda each: (each not in alarms[0].fields, each))
    if not spans_objects:
        yield from _instance_lock(recorded, ordered, for_tasks)
    users = (*(recorded.at(each.position) for each in alarms), *uses.lines)
    modules = dict.fromkeys(each.module for each in users if each)
    for module in [each for each in modules if each.path not in recorded.off_limits][:_MOST_HOMES]:
        yield _global_lock(recorded, ordered[0], module, taken, for_tasks)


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
    """The lock that the function writes as `text`, unless that is a variable of its own."""
    makers = {each for name in names for each in _makers(recorded, name)} or {""}
    is_for_tasks = any(each.startswith(("asyncio.", "anyio.", "trio.")) for each in makers)
    is_reentrant = not is_for_tasks and {*map(attribute_of, makers)} <= _REENTRANT
    lock = Lock(names, text, function.module, None, is_reentrant, is_for_tasks=is_for_tasks)
    start, _, rest = text.partition(".")
    if function.owner and rest and start == function.first_parameter:
        attribute = function.mangle(rest.partition(".")[0].removesuffix("()"))
        lineage = function.owner.lineage
        homes = [each for each in lineage if attribute in recorded.kinds.fields[each]]
        is_of_class = not function.receiver or (
            bool(homes) and recorded.is_class_attribute(homes[-1], attribute)
        )
        owner = homes[-1] if homes else function.owner
        return replace(lock, text=rest, owner=owner, is_of_class=is_of_class)
    stores = recorded.bodies[function].stores
    if start in function.parameters or any(each[0] == (start,) for each in stores):
        return None
    return None if "<locals>" in function.qualname else lock  # it may be a closure variable


def _guards(recorded: Recorded, fields: set[str]) -> Iterator[Lock]:
    """The locks that some uses of the fields ran under, the most often written first."""
    accesses = [each for each in recorded.analysis.accesses if each.field in fields]
    seen = {name for each in accesses for name in each.locks}
    found: Counter[Lock] = Counter()
    for function, run in recorded.runs.items():
        own = frozenset(seen.intersection(run.takes))
        blocks = (each for each in function.nodes if isinstance(each, ast.With | ast.AsyncWith))
        for block, item in ((each, item) for each in blocks if own for item in each.items):
            text = ast.unparse(item.context_expr)
            word = function.mangle(attribute_of(text))
            names = frozenset(each for each in own if attribute_of(each) == word)
            span = range(item.context_expr.lineno, (block.end_lineno or 0) + 1)
            inside = [
                frozenset(each.locks)
                for each in accesses
                if each.position.function == run.name and each.position.line in span
            ]
            is_plain = any(_makers(recorded, each) for each in names)
            if not is_plain and inside and "lock" in word.lower():  # it wraps one or several
                wrapped = {owner_of(each) for each in own.intersection(*inside)}
                names |= {each for each in run.takes if owner_of(each) in wrapped}
            is_simple = re.fullmatch(r"[\w.]+(\(\))?", text)
            if names and is_simple and (lock := _described(recorded, names, function, text)):
                found[lock] += 1
    yield from (lock for lock, _ in found.most_common())


def _only_lock(recorded: Recorded, owner: Class) -> Iterator[Lock]:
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
    while name in taken or table_of(name) in taken:
        name += "_"
    return name


def _global_lock(
    recorded: Recorded, field: str, module: Module, taken: set[str], for_tasks: bool
) -> Lock:
    owner = recorded.classes.get(owner_of(field))
    prefix = owner.node.name.strip("_").lower() if owner and owner.name.isascii() else "shared"
    stem = attribute_of(field).rpartition("__")[2].strip("_").lower()
    name = f"_{stem}_lock" if stem.isascii() and stem.isidentifier() else "_state_lock"
    taken = taken | recorded.words
    name = _unused(f"_{prefix}{name}" if name in taken else name, taken)
    names = frozenset({f"{module.imported_as}.{name}"})
    return Lock(names, name, module, None, not for_tasks, is_new=True, is_for_tasks=for_tasks)


def _instance_lock(recorded: Recorded, fields: Sequence[str], for_tasks: bool) -> Iterator[Lock]:
    """A function gives each object's lock from a table.

    In an attribute it would show in `vars`, stop `pickle` and `deepcopy`, be missing from old
    pickles and from subclasses that build themselves, and stay taken in a forked child.
    """
    owners = [recorded.classes.get(owner_of(each)) for each in fields]
    owner = min(filter(None, owners), key=lambda each: len(each.lineage), default=None)
    is_one = owner is not None and all(each and owner in each.lineage for each in owners)
    if (
        owner
        and is_one
        and owner.module.path not in recorded.off_limits
        and _takes_weak_references(recorded, owner)
    ):
        name = _unused("_task_lock_of" if for_tasks else "_lock_of", recorded.words)
        names = frozenset({f"{owner.module.imported_as}.{table_of(name)}"})
        yield Lock(
            names, name, owner.module, owner, not for_tasks, is_new=True, is_for_tasks=for_tasks
        )


def _takes_weak_references(recorded: Recorded, owner: Class) -> bool:
    """By those, an instance's lock leaves the table. A subclass's instances must take them too."""
    family = [owner, *recorded.program.descendants(owner)]
    bases = (base for each in family for home in each.lineage for base in home.node.bases)
    names = {last_name(each.func) for each in bases if isinstance(each, ast.Call)}
    names |= {name for each in family for name in each.outside_bases}
    heads = [node for each in owner.lineage for node in each.node.decorator_list]
    words = {last_name(n) or getattr(n, "arg", "") for h in heads for n in ast.walk(h)}
    words |= {last_name(node) for each in owner.lineage for node in ast.walk(each.node)}
    return not names & _FIXED_LAYOUT and not words & {"__slots__", "slots", "define", "frozen"}
