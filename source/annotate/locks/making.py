"""Finds a section that could run before the program has made its own lock."""

import ast
from collections.abc import Iterator, Sequence

from atomicinfer.infer.reading.syntax import Definition, dotted, last_name
from atomicinfer.source.annotate.locks.lock import Lock
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Class, Function, Module


def too_early(recorded: Recorded, lock: Lock, sections: Sequence[Section]) -> Section | None:
    name = lock.text.removesuffix("()").partition(".")[0]
    if lock.owner:
        early = _before_attribute(recorded, lock.owner, lock.owner.mangle(name), sections)
    else:
        functions = _before_global(recorded, lock.module, name)
        early = (each for each in sections if each.function in functions)
    return next(early, None)


def _before_global(recorded: Recorded, module: Module, name: str) -> set[Function]:
    """What the module's body calls, or uses as a decorator, before it assigns the global."""
    called: set[str] = set()
    for statement in module.tree.body:
        nodes = list(_run_at_once(statement))
        if any(dotted(each) == name and _is_stored(each) for each in nodes):
            if isinstance(getattr(statement, "value", None), ast.Constant):
                return set(recorded.bodies)  # `lock = None`, and some function makes it later
            own = (each for each in recorded.bodies if each.module is module)
            return recorded.reached_from(each for each in own if _called_as(each) in called)
        called.update(last_name(each.func) for each in nodes if isinstance(each, ast.Call))
        called.update(last_name(each) for n in nodes for each in getattr(n, "decorator_list", ()))
    return set()  # it is imported


def _run_at_once(node: ast.AST) -> Iterator[ast.AST]:
    """It and its parts, without the bodies of functions."""
    yield node
    if not isinstance(node, ast.Lambda):
        parts = node.decorator_list if isinstance(node, Definition) else ast.iter_child_nodes(node)
        for each in parts:
            yield from _run_at_once(each)


def _is_stored(node: ast.AST) -> bool:
    return isinstance(getattr(node, "ctx", None), ast.Store)


def _called_as(function: Function) -> str:
    owner = function.owner
    return owner.node.name if owner and function.is_constructor else function.node.name


def _before_attribute(
    recorded: Recorded, owner: Class, attribute: str, sections: Sequence[Section]
) -> Iterator[Section]:
    family = [*owner.lineage, *recorded.program.descendants(owner)]
    methods = [method for each in family for method in each.methods]
    makers: dict[Function, list[int]] = {}
    for method in methods:
        for path, value, _ in recorded.bodies[method].stores:
            is_lock = path == (method.receiver, attribute)
            if is_lock and value and not isinstance(value, ast.Constant):
                makers.setdefault(method, []).append(value.lineno)
    building = recorded.reached_from(each for each in methods if each.is_constructor)
    if makers and building.isdisjoint(makers):
        yield from sections  # a method such as `start` makes it
    for method in filter(building.__contains__, methods):
        calls = recorded.bodies[method].calls
        leading = (e for e in calls if not recorded.reached(method, [e]).isdisjoint(makers))
        if lines := makers.get(method) or [each.node.lineno for each in leading]:
            early = _called_before(recorded, method, min(lines))
            for each in sections:
                is_above = each.function is method and each.lines.start <= min(lines)
                if is_above or each.function in early:
                    yield each


def _called_before(recorded: Recorded, method: Function, line: int) -> set[Function]:
    """Through calls, and through the properties and hooks of its own object."""
    body, owner = recorded.bodies[method], method.owner
    assert owner
    used = (e.path[1] for e in body.uses if e.line < line and e.path[0] == method.receiver)
    implicit = [each for name in used for each in owner.method(name) if each.decorators]
    implicit += [*owner.method("__setattr__"), *owner.method("__getattribute__")]
    calls = (each for each in body.calls if each.node.lineno < line)
    return recorded.reached(method, calls) | recorded.reached_from(implicit)
