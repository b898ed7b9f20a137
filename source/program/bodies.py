"""What the body of a function does: the fields it uses, its calls, and what it holds meanwhile."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from atomicinfer.infer.reading.syntax import Comprehension, Definition, last_name, paired, results
from atomicinfer.source.program.entities import ALL, Function
from atomicinfer.source.program.names import Program

Path = tuple[str, ...]
"""An access path: a variable, then attributes and `ELEMENT`s."""
Hold = tuple[Path, str]
"""An object, and the name of a set or view of it."""

ELEMENT = "[]"
MUTATORS = frozenset(
    {"add", "append", "appendleft", "clear", "difference_update", "discard", "extend"}
    | {"extendleft", "insert", "intersection_update", "move_to_end", "pop", "popitem", "popleft"}
    | {"remove", "reverse", "rotate", "setdefault", "sort", "symmetric_difference_update", "update"}
)
_MUTATING_FUNCTIONS = frozenset(
    {"heapify", "heappop", "heappush", "heappushpop", "heapreplace", "shuffle"}
    | {"insort", "insort_left", "insort_right"}
)
_CALL_AT_ONCE = frozenset({"sorted", "sort", "min", "max", "filter", "map", "reduce", "wait_for"})


@dataclass(frozen=True)
class Context:
    holds: frozenset[Hold] = frozenset()
    locks: frozenset[Path] = frozenset()
    """The program's own locks."""
    loop: ast.AST | None = None
    deferred: bool = False
    """In a nested function that may run after the function around it has returned."""


@dataclass(frozen=True)
class Use:
    path: Path
    line: int
    context: Context
    rebinds: bool = False
    mutates: bool = False
    indirect: bool = False
    """Through a local variable, which matters only for a container."""


@dataclass(frozen=True)
class Call:
    node: ast.Call
    target: Path | None
    arguments: dict[int | str, Path | None]
    context: Context


@dataclass(frozen=True)
class Taking:
    """A `with` statement or an `acquire()`. `context` is the one before it."""

    holds: frozenset[Hold]
    lock: Path | None
    line: int
    context: Context


@dataclass
class Body:
    uses: list[Use] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    takings: list[Taking] = field(default_factory=list)
    stores: list[tuple[Path, ast.expr | None, ast.expr | None]] = field(default_factory=list)
    """Each target with its value and its type annotation."""
    paths: dict[ast.AST, Path] = field(default_factory=dict)
    """What each expression stood for where it was evaluated."""
    suspends: bool = False


def read(program: Program, function: Function) -> Body:
    reader = _Reader(program, function)
    reader.body.suspends = isinstance(function.node, ast.AsyncFunctionDef)
    reader.visit_all(function.node.body)
    return reader.body


class _Reader(ast.NodeVisitor):
    def __init__(self, program: Program, function: Function) -> None:
        self.program, self.function = program, function
        self.body = Body()
        self.context = Context()
        self.locals: dict[str, Path | None] = {}
        self.mutated: set[ast.AST] = set()
        self.immediate: set[ast.AST] = set()
        self.depth = 0

    def path(self, node: ast.AST) -> Path | None:
        match node:
            case ast.Name(name):
                return self.locals.get(name, (name,))
            case ast.Attribute(value, attribute) if base := self.path(value):
                return (*base, self.function.mangle(attribute))
            case ast.Subscript(value, index) if not isinstance(index, ast.Slice):
                return self._element(value)
            case ast.Call(ast.Attribute(value, "get" | "setdefault"), [_, *_]):
                return self._element(value)
            case ast.NamedExpr(_, value):
                return self.path(value)
        return None

    def _element(self, container: ast.AST) -> Path | None:
        match container:
            case ast.Call(ast.Attribute(value, "values" | "copy"), []):
                return self._element(value)
            case ast.Call(ast.Name("list" | "tuple" | "sorted" | "reversed"), [value]):
                return self._element(value)
        base = self.path(container)
        return (*base, ELEMENT) if base else None

    @contextmanager
    def _within(self, **changes: Any) -> Iterator[None]:
        outer, self.context = self.context, replace(self.context, **changes)
        yield
        self.context = replace(self.context, **{key: getattr(outer, key) for key in changes})

    def visit_all(self, nodes: Iterable[ast.AST | None]) -> None:
        for node in filter(None, nodes):
            self.visit(node)

    def _use(self, node: ast.Name | ast.Attribute) -> None:
        if path := self.path(node):
            self.body.paths[node] = path
            if len(path) > 1 and path[-1] != ELEMENT:
                rebinds = not isinstance(node.ctx, ast.Load)
                mutates, indirect = node in self.mutated, isinstance(node, ast.Name)
                self.body.uses.append(
                    Use(path, node.lineno, self.context, rebinds, mutates, indirect)
                )

    def visit_Name(self, node: ast.Name) -> None:
        if isinstance(node.ctx, ast.Load):
            self._use(node)
        else:
            self._assign(node, None)

    def visit_Attribute(self, node: ast.Attribute) -> None:
        self.visit(node.value)
        self._use(node)

    def visit_Subscript(self, node: ast.Subscript) -> None:
        if not isinstance(node.ctx, ast.Load) or node in self.mutated:
            self.mutated.add(node.value)
        self.generic_visit(node)

    def _assign(
        self, target: ast.expr, value: ast.expr | None, annotation: ast.expr | None = None
    ) -> None:
        pairs = list(_pairs(target, value))
        sources = [self.path(each) if each else None for _, each in pairs]
        for (each, stored), source in zip(pairs, sources, strict=True):
            if isinstance(each, ast.Name):
                self.body.stores.append(((each.id,), stored, annotation))
                self.locals[each.id] = source or (each.id,)
        for each, stored in pairs:
            if not isinstance(each, ast.Name):
                self.visit(each)
                if (path := self.path(each)) and isinstance(each, ast.Attribute):
                    self.body.stores.append((path, stored, annotation))
                    # What a variable took from the field before is now its own.
                    self.locals |= {k: (k,) for k, v in self.locals.items() if v == path}

    def visit_Assign(self, node: ast.Assign) -> None:
        self.visit(node.value)
        for target in node.targets:
            self._assign(target, node.value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> None:
        self.visit_all([node.value])
        self._assign(node.target, node.value, node.annotation)

    def visit_NamedExpr(self, node: ast.NamedExpr) -> None:
        self.visit(node.value)
        self._assign(node.target, node.value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self.visit(node.value)
        if isinstance(node.target, ast.Name):
            self.locals[node.target.id] = (node.target.id,)
        else:
            self._assign(node.target, None)

    def _iterate(self, target: ast.expr, source: ast.expr) -> None:
        self.visit(source)
        match source, target:
            case ast.Call(ast.Attribute(inner, "items"), []), ast.Tuple([_, element]):
                pass
            case ast.Call(ast.Name("enumerate"), [inner, *_]), ast.Tuple([_, element]):
                pass
            case _:
                inner, element = source, target
        path = self._element(inner)
        self._assign(target, None)
        if isinstance(element, ast.Name) and path:
            self.locals[element.id] = path

    def visit_For(self, node: ast.For | ast.AsyncFor) -> None:
        self._iterate(node.target, node.iter)
        with self._within(loop=node):
            self.visit_all(node.body)
        self.visit_all(node.orelse)

    visit_AsyncFor = visit_For

    def visit_While(self, node: ast.While) -> None:
        with self._within(loop=node):
            self.visit_all([node.test, *node.body])
        self.visit_all(node.orelse)

    def _comprehension(self, node: Comprehension) -> None:
        outer = dict(self.locals)
        for each in node.generators:
            self._iterate(each.target, each.iter)
            self.visit_all(each.ifs)
        with self._within(loop=node):
            self.visit_all(results(node))
        self.locals = outer

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _comprehension

    def visit_Call(self, node: ast.Call) -> None:
        name = last_name(node.func)
        if name in _MUTATING_FUNCTIONS:
            self.mutated.update(node.args[:1])
        elif name in MUTATORS and isinstance(node.func, ast.Attribute):
            self.mutated.add(node.func.value)
        if name in _CALL_AT_ONCE:
            self.immediate.update([*node.args, *(each.value for each in node.keywords)])
        self.generic_visit(node)
        arguments: dict[int | str, Path | None] = dict(enumerate(map(self.path, node.args)))
        arguments |= {each.arg: self.path(each.value) for each in node.keywords if each.arg}
        target = self.path(node.func)
        self.body.calls.append(Call(node, target, arguments, self.context))
        if target and len(target) > 1 and name == "acquire":
            self._take(frozenset(), target[:-1], node.lineno)
        elif target and name == "release":
            self.context = replace(self.context, locks=self.context.locks - {target[:-1]})

    def _take(self, holds: frozenset[Hold], lock: Path | None, line: int) -> None:
        before = self.context
        self.body.takings.append(Taking(holds, lock, line, before))
        locks = before.locks | {lock} if lock else before.locks
        self.context = replace(before, holds=before.holds | holds, locks=locks)

    def _holds(self, call: ast.Call) -> Iterator[Hold]:
        groups = [each.elts for each in call.args if isinstance(each, ast.Tuple)] or [call.args]
        for subject, *names in filter(None, groups):
            if path := self.path(subject):
                for name in names or [ast.Constant(ALL)]:
                    word = name.value if isinstance(name, ast.Constant) else None
                    yield path, word if isinstance(word, str) else ALL

    def visit_With(self, node: ast.With) -> None:
        with self._within(holds=self.context.holds, locks=self.context.locks):
            for item in node.items:
                self.visit(manager := item.context_expr)
                if not isinstance(manager, ast.Call):
                    self._take(frozenset(), self.path(manager), node.lineno)
                elif self.program.runtime_name(self.function.module, manager.func) == "holding":
                    self._take(frozenset(self._holds(manager)), None, node.lineno)
                self.visit_all([item.optional_vars])
            self.visit_all(node.body)

    def visit_Yield(self, node: ast.Yield | ast.YieldFrom) -> None:
        self.body.suspends |= not self.depth
        self.generic_visit(node)

    visit_YieldFrom = visit_Yield

    def _nested(self, node: Definition | ast.Lambda) -> None:
        now = node in self.immediate if isinstance(node, ast.Lambda) else self._only_called(node)
        outer = self.context, dict(self.locals)
        self.context = self.context if now else Context(deferred=True)
        self.locals |= {each.arg: None for each in ast.walk(node.args) if isinstance(each, ast.arg)}
        self.depth += 1
        self.visit_all(node.body if isinstance(node.body, list) else [node.body])
        self.depth -= 1
        self.context, self.locals = outer

    visit_FunctionDef = visit_AsyncFunctionDef = visit_Lambda = _nested

    def _only_called(self, nested: Definition) -> bool:
        nodes = self.function.nodes
        callees = {each.func for each in nodes if isinstance(each, ast.Call)}
        mentions = [each for each in nodes if isinstance(each, ast.Name) and each.id == nested.name]
        return not nested.decorator_list and callees.issuperset(mentions)

    def visit_ClassDef(self, node: ast.ClassDef) -> None:
        """Its methods have a `self` of their own."""


def _pairs(target: ast.expr, value: ast.expr | None) -> Iterator[tuple[ast.expr, ast.expr | None]]:
    """Each single target of an assignment, with its value if that is plain to see."""
    if isinstance(target, ast.Starred):
        yield from _pairs(target.value, None)
    elif isinstance(target, ast.Tuple | ast.List):
        for each in paired(target, value) or dict.fromkeys(target.elts).items():
            yield from _pairs(*each)
    else:
        yield target, value
