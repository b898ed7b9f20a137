"""Reads the runtime's decorators into the classes and functions of a program."""

import ast
from collections.abc import Iterable, Iterator

from atomicinfer.infer.reading.syntax import Definition, dotted
from atomicinfer.source.program.entities import (
    ALL,
    AliasDeclaration,
    Class,
    Function,
    Mention,
    Module,
    SetDeclaration,
    UnitDeclaration,
    ViewDeclaration,
)
from atomicinfer.source.program.names import Program

_HISTORY = frozenset({"event", "previous", "since", "sometime", "always"})


class _ComputedError(Exception):
    """An argument that only running the file would reveal."""


def read(modules: Iterable[Module]) -> Program:
    program = Program(modules)
    for owner, module, name, call in _class_decorations(program):
        try:
            if name == "guard":
                for method in _strings(module, *call.args[:1]):
                    owner.declared_guards.append(Mention(owner.mangle(method), call.lineno))
                _read_formula(program, owner, module, call.args[1:])
            else:
                _declare(owner, module, name, call)
        except _ComputedError:
            owner.is_opaque = True
    for function in program.functions:
        for name, call in _decorations(program, function.module, function.node):
            _declare_function(program, function, name, call)
    for function in program.functions:
        _add_implied_unit(function)
    return program


def _decorations(
    program: Program, module: Module, node: ast.ClassDef | Definition
) -> Iterator[tuple[str, ast.Call]]:
    for each in node.decorator_list:
        call = each if isinstance(each, ast.Call) else ast.Call(each, [], [])
        if name := program.runtime_name(module, call.func):
            yield name, ast.copy_location(call, each)


def _class_decorations(program: Program) -> Iterator[tuple[Class, Module, str, ast.Call]]:
    """Those above a class, and those applied to it later, as in `guard(...)(Buffer)`."""
    for owner in program.classes:
        for found in _decorations(program, owner.module, owner.node):
            yield owner, owner.module, *found
    for module in program.modules:
        for node in ast.walk(module.tree):
            match node:
                case ast.Call(ast.Call() as call, [argument]):
                    name = program.runtime_name(module, call.func)
                    target = program.resolve(module, dotted(argument))
                    if name and isinstance(target, Class):
                        yield target, module, name, call


def _declare_function(program: Program, function: Function, name: str, call: ast.Call) -> None:
    owner = function.owner
    try:
        words = _strings(function.module, *call.args)
    except _ComputedError:
        words = []
    if name == "unit_of_work":
        words.insert(0, function.first_parameter or "")
    if name in ("unit_of_work", "unit_for") and words:
        names = tuple(words[1:]) or (ALL,)
        function.units.append(UnitDeclaration(words[0], names, name == "unit_of_work", call.lineno))
    elif name in ("guarded", "action") and owner:
        owner.declared_guards.append(Mention(function.attribute, call.lineno))
        _read_formula(program, owner, function.module, call.args)
    elif name in ("inherited", "collection") and owner and words:
        owner.tree_links.append(Mention(words[0], call.lineno))


def _read_formula(program: Program, owner: Class, home: Module, roots: list[ast.expr]) -> None:
    """Notes a guard's events and predicates, following the names of its parts."""
    pending: list[tuple[Module, ast.AST]] = [(home, root) for root in roots]
    seen = set(pending)
    while pending:
        module, node = pending.pop()
        parts = [(module, each) for each in ast.iter_child_nodes(node)]
        match node:
            case ast.Lambda(_, body):
                parts = []
                module.predicate_lines.update(range(node.lineno, (node.end_lineno or 0) + 1))
                _note_helpers(owner, body)
            case ast.Call(callee, given) if program.runtime_name(module, callee) in _HISTORY:
                owner.keeps_history = True
                if program.runtime_name(module, callee) == "event":
                    line = node.lineno if module is owner.module else owner.node.lineno
                    try:
                        names = map(owner.mangle, _strings(module, *given))
                        owner.events += [Mention(name, line) for name in names]
                    except _ComputedError:
                        owner.is_opaque = True
            case ast.Call(callee):
                maker = program.resolve(module, dotted(callee), owner.qualname)
                if isinstance(maker, Function):
                    parts[0] = maker.module, maker.node
            case ast.Name() | ast.Attribute():
                parts = list(_values(program, owner, module, dotted(node)))
                named = program.resolve(module, dotted(node), owner.qualname)
                methods = owner.method(owner.mangle(dotted(node)))
                for predicate in methods or ([named] if isinstance(named, Function) else []):
                    predicate.is_predicate = True
        pending += [each for each in parts if each not in seen]
        seen.update(parts)


def _note_helpers(owner: Class, predicate: ast.expr) -> None:
    for node in ast.walk(predicate):
        if isinstance(node, ast.Attribute):
            for method in owner.method(owner.mangle(node.attr)):
                method.is_predicate |= method.is_private


def _values(
    program: Program, owner: Class, module: Module, name: str
) -> Iterator[tuple[Module, ast.AST]]:
    """What is assigned to a name in the class, or in the module that defines it."""
    origin, _, last = module.imports.expand(name).rpartition(".")
    home = program.module(origin, module) if origin else module
    scopes = [(owner.module, owner.node.body, name)]
    scopes += [(home, home.tree.body, last)] if home else []
    for place, statements, wanted in scopes:
        yield from ((place, value) for value in _assigned(statements, wanted))


def _add_implied_unit(method: Function) -> None:
    """A guard or an event makes a unit of all sets, also of an override, and so does a history."""
    owner = method.owner
    if owner is None or method.receiver is None:
        return
    is_named = owner.monitors(method.attribute) and not method.decorators & {"setter", "deleter"}
    is_event = any(unit.own for unit in method.units) and any(
        each.keeps_history for each in owner.lineage
    )
    if is_named or is_event:
        method.units.append(UnitDeclaration(method.receiver, (ALL,), True, method.first_line))


def _strings(module: Module, *nodes: ast.expr | None) -> list[str]:
    """The strings in literals, and in constants of the module that are literals."""
    found: list[str] = []
    for node in filter(None, nodes):
        match node:
            case ast.Constant(str(text)):
                found.append(text)
            case ast.Constant(None):
                pass
            case ast.Tuple(items) | ast.List(items) | ast.Set(items):
                found += _strings(module, *items)
            case ast.Starred(value):
                found += _strings(module, value)
            case ast.Name(name):
                found += _strings(module, _constant(module, name, node.lineno))
            case _:
                raise _ComputedError
    return found


def _assigned(statements: list[ast.stmt], wanted: str) -> Iterator[ast.expr]:
    for node in statements:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                if name == wanted and value:
                    yield value


def _constant(module: Module, name: str, before: int) -> ast.expr:
    values = [each for each in _assigned(module.tree.body, name) if (each.end_lineno or 0) < before]
    if not values:
        raise _ComputedError
    return values[-1]


def _declare(owner: Class, module: Module, decorator: str, call: ast.Call) -> None:
    keywords = {each.arg: each.value for each in call.keywords}
    if None in keywords:
        raise _ComputedError

    def names(*nodes: ast.expr | None) -> tuple[str, ...]:
        return tuple(map(owner.mangle, _strings(module, *nodes)))

    def group(*keys: str) -> frozenset[str]:
        return frozenset(names(*map(keywords.get, keys)))

    words = names(*call.args)
    if decorator == "atomic_set" and words:
        name = (*names(keywords.get("name")), *words)[0]
        owner.declared_sets.append(SetDeclaration(name, words, call.lineno))
    elif decorator == "alias" and words:
        elements = bool(getattr(keywords.get("elements"), "value", False))
        targets = tuple(_strings(module, *call.args)[1:]) or (ALL,)
        owner.declared_aliases.append(AliasDeclaration(words[0], targets, elements, call.lineno))
    elif decorator == "view" and (words := words or names(keywords.get("name"))):
        is_inferred = getattr(keywords.get("incompatible", ast.Constant(None)), "value", 0) is None
        owner.declared_views.append(
            ViewDeclaration(
                words[0],
                reads=group("reads"),
                writes=group("writes"),
                methods=group("methods", "preferred"),
                preferred=group("preferred"),
                incompatible=None if is_inferred else group("incompatible"),
                line=call.lineno,
            )
        )
