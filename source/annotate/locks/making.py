"""Finds a section that could run before the program has made its own lock."""

import ast
from collections.abc import Iterator, Sequence

from atomicinfer.infer.reading.syntax import Definition, last_name
from atomicinfer.source.annotate.locks.lock import Lock
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Class, Function, Module


def too_early(recorded: Recorded, lock: Lock, sections: Sequence[Section]) -> Section | None:
    name = lock.text.removesuffix("()").partition(".")[0]
    if lock.owner is None:
        early = recorded.reached_from(_called_on_import(lock.module, name, recorded))
        return next((each for each in sections if each.function in early), None)
    for constructor, line in _constructors(recorded, lock.owner, lock.owner.mangle(name)):
        early = _called_before(recorded, constructor, line)
        for each in sections:
            is_above = each.function is constructor and each.lines.start <= line
            if is_above or each.function in early:
                return each
    return None


def _called_on_import(module: Module, name: str, recorded: Recorded) -> list[Function]:
    """What the module's body calls, or uses as a decorator, before it assigns the global."""
    called: set[str] = set()
    for statement in module.tree.body:
        nodes = list(_run_at_once(statement))
        if any(
            isinstance(n, ast.Name) and n.id == name and type(n.ctx) is ast.Store for n in nodes
        ):
            break
        called.update(last_name(each.func) for each in nodes if isinstance(each, ast.Call))
        called.update(last_name(each) for n in nodes for each in getattr(n, "decorator_list", ()))
    else:
        return []  # it is imported
    return [
        each
        for each in recorded.bodies
        if each.module is module
        and (each.owner.node.name if each.owner and each.is_constructor else each.node.name)
        in called
    ]


def _run_at_once(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    if not isinstance(node, ast.Lambda):
        parts = node.decorator_list if isinstance(node, Definition) else ast.iter_child_nodes(node)
        for each in parts:
            yield from _run_at_once(each)


def _constructors(recorded: Recorded, owner: Class, field: str) -> Iterator[tuple[Function, int]]:
    """Each function on the way to an instance's lock, with the line that stores it or calls on."""
    family = [*owner.lineage, *recorded.program.descendants(owner)]
    methods = [method for each in family for method in each.methods]
    stores: dict[Function, list[int]] = {}
    for method in methods:
        for use in recorded.bodies[method].uses:
            if use.rebinds and use.path == (method.receiver, field):
                stores.setdefault(method, []).append(use.line)
    building = recorded.reached_from(each for each in methods if each.node.name == "__init__")
    for method in filter(building.__contains__, methods):
        lines = stores.get(method) or [
            call.node.lineno
            for call in recorded.bodies[method].calls
            if not recorded.reached(method, [call]).isdisjoint(stores)
        ]
        if lines:
            yield method, min(lines)


def _called_before(recorded: Recorded, method: Function, line: int) -> set[Function]:
    """Through calls, and through the properties of its own object."""
    body, owner = recorded.bodies[method], method.owner
    own = (e.path[1] for e in body.uses if e.line < line and e.path[0] == method.receiver)
    accessors = (each for name in own if owner for each in owner.method(name) if each.decorators)
    calls = (each for each in body.calls if each.node.lineno < line)
    return recorded.reached(method, calls) | recorded.reached_from(accessors)
