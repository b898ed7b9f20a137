"""Which class an access path leads to, from type annotations and constructor calls."""

from __future__ import annotations

import ast
from collections import defaultdict
from dataclasses import dataclass

from atomicinfer.errors import Error
from atomicinfer.infer.reading.syntax import dotted
from atomicinfer.source.program import bodies
from atomicinfer.source.program.bodies import ELEMENT, Body, Call, Path
from atomicinfer.source.program.entities import Class, Function, Module
from atomicinfer.source.program.names import Program

_CONTAINERS = frozenset(
    {"list", "dict", "set", "deque", "defaultdict", "ordereddict", "counter", "bytearray"}
    | {"mutablemapping", "mutablesequence", "mutableset", "sorted"}
)
_WRAPPERS = frozenset({"Optional", "Final", "Annotated", "ClassVar", "Union"})


@dataclass(frozen=True)
class Container:
    element: Kind = None


Kind = Class | Container | str | None
"""A string is the full name of a class outside the program, and None is unknown."""


class Kinds:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.bodies = {function: _read(program, function) for function in program.functions}
        self.fields: dict[Class, dict[str, Kind]] = defaultdict(dict)
        self.assigned: dict[Class, set[str]] = defaultdict(set)
        """What the methods of each class assign through `self`."""
        self._variables = {function: self._variables_of(function) for function in self.bodies}
        for owner in program.classes:
            self._learn_fields(owner)

    def _learn(self, owner: Class, attribute: str, kind: Kind) -> None:
        known = self.fields[owner].get(attribute)
        if known is None or (known == Container() and isinstance(kind, Container)):
            self.fields[owner][attribute] = kind or known

    def _learn_fields(self, owner: Class) -> None:
        module = owner.module
        for node in owner.node.body:
            match node:
                case ast.AnnAssign(ast.Name(name), annotation):
                    self._learn(owner, owner.mangle(name), self._named(module, annotation, ""))
                case ast.Assign([ast.Name("__slots__")], value):
                    for each in ast.walk(value):
                        if isinstance(each, ast.Constant) and isinstance(each.value, str):
                            self._learn(owner, owner.mangle(each.value), None)
                case ast.Assign(targets, value):
                    for name in filter(None, map(dotted, targets)):
                        self._learn(owner, owner.mangle(name), self._made(module, value, ""))
        for method in owner.methods:
            for path, stored, typed in self.bodies[method].stores:
                if len(path) == 2 and path[0] == method.receiver:
                    self.assigned[owner].add(path[1])
                    kind = self._stored(method, stored, typed)
                    if kind is None and isinstance(stored, ast.Name):
                        kind = self._variables[method].get(stored.id)
                    self._learn(owner, path[1], kind)

    def _variables_of(self, function: Function) -> dict[str, Kind]:
        found: dict[str, Kind] = {}
        for path, value, annotation in self.bodies[function].stores:
            if len(path) == 1:
                found[path[0]] = found.get(path[0]) or self._stored(function, value, annotation)
        for name, annotation in function.parameters.items():
            is_self = name == function.receiver or dotted(annotation or ast.Pass()).endswith("Self")
            found[name] = function.owner if is_self else self._stored(function, None, annotation)
        return found

    def _stored(self, at: Function, value: ast.expr | None, annotation: ast.expr | None) -> Kind:
        module, scope = at.module, at.qualname
        return self._named(module, annotation, scope) or self._made(module, value, scope)

    def _named(self, module: Module, node: ast.expr | None, scope: str) -> Kind:
        """The kind that a type annotation names."""
        match node:
            case ast.Constant(str(text)):
                try:
                    return self._named(module, ast.parse(text, mode="eval").body, scope)
                except (SyntaxError, ValueError):
                    return None
            case ast.BinOp(left, ast.BitOr(), right):
                first, second = self._named(module, left, scope), self._named(module, right, scope)
                return None if first and second else first or second
            case ast.Subscript(generic, index):
                items = index.elts if isinstance(index, ast.Tuple) and index.elts else [index]
                if dotted(generic).rpartition(".")[2] in _WRAPPERS:
                    return self._named(module, items[0], scope)
                kind = self._named(module, generic, scope)
                is_container = isinstance(kind, Container)
                return Container(self._named(module, items[-1], scope)) if is_container else kind
            case ast.Name() | ast.Attribute():
                found = self.program.resolve(module, dotted(node), scope)
                if isinstance(found, str):
                    last = found.rpartition(".")[2]
                    if last.lower() in _CONTAINERS:
                        return Container()
                    return None if last in ("Any", "object", "") else found
                return found if isinstance(found, Class) else None
        return None

    def _made(self, module: Module, node: ast.expr | None, scope: str) -> Kind:
        """The kind of a new object."""
        match node:
            case ast.List([item, *_]) | ast.ListComp(item) | ast.DictComp(_, item):
                return Container(self._made(module, item, scope))
            case ast.Dict(_, [item, *_]):
                return Container(self._made(module, item, scope))
            case ast.List() | ast.Dict() | ast.Set() | ast.SetComp():
                return Container()
            case ast.BinOp(ast.List() as left):
                return self._made(module, left, scope)
            case ast.Call(callee):
                kind = self._named(module, callee, scope)
                is_factory = isinstance(kind, str) and not kind.rpartition(".")[2][0].isupper()
                return None if is_factory else kind
        return None

    def field(self, owner: Class, attribute: str) -> Kind:
        return next(
            filter(None, (self.fields[each].get(attribute) for each in owner.lineage)), None
        )

    def of(self, function: Function, path: Path) -> Kind:
        kind = self._variables[function].get(path[0])
        for step in path[1:]:
            if step == ELEMENT:
                kind = kind.element if isinstance(kind, Container) else None
            else:
                kind = self.field(kind, step) if isinstance(kind, Class) else None
        return kind

    def class_of(self, function: Function, path: Path) -> Class | None:
        kind = self.of(function, path)
        return kind if isinstance(kind, Class) else None

    def teach(self, function: Function, parameter: str, kind: Class) -> None:
        """Adds what a recording knows to what the source says."""
        if not isinstance(self._variables[function].get(parameter), Class):
            self._variables[function][parameter] = kind

    def callees(self, function: Function, call: Call) -> tuple[Path | None, list[Function]]:
        """The receiver of a call, and the functions that it plainly leads to."""
        match call.node.func:
            case ast.Attribute(ast.Call(ast.Name("super")), name):
                if function.owner and function.receiver:
                    return (function.receiver,), function.owner.method(name, inherited=True)
        target = call.target
        if target and len(target) > 1 and (owner := self.class_of(function, target[:-1])):
            return target[:-1], owner.method(target[-1])
        found = self.program.resolve(function.module, dotted(call.node.func), function.qualname)
        if isinstance(found, Class):
            return None, found.method("__init__")
        if isinstance(found, Function):
            return None, [found]
        return (target[:-1] or None) if target else None, []


def _read(program: Program, function: Function) -> Body:
    try:
        return bodies.read(program, function)
    except RecursionError:
        place = f"{function.module.path}:{function.node.lineno}"
        raise Error(f"{place} nests too deeply to be checked; split the expression") from None
