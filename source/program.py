"""Builds the outline of a group of files, and follows names from one file to another."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Iterator

from atomicinfer.source import files
from atomicinfer.source.imports import RUNTIME, Imports, dotted
from atomicinfer.source.outline import (
    ALL,
    AliasDeclaration,
    Class,
    Definition,
    Function,
    Module,
    SetDeclaration,
    UnitDeclaration,
    ViewDeclaration,
)

_MAX_REEXPORTS = 8


def load(path: str, name: str, text: str) -> Module:
    tree = files.parse(text, path)
    return Module(path, name, tree, Imports(tree, name))


class Program:
    def __init__(self, modules: Iterable[Module]) -> None:
        self.modules = list(modules)
        self.classes: list[Class] = []
        self.functions: list[Function] = []
        self._by_suffix: dict[str, list[Module]] = defaultdict(list)
        self._defined: dict[tuple[Module, str], Class | Function] = {}
        for module in self.modules:
            parts = module.name.removesuffix(".__init__").split(".")
            for start in range(len(parts)):
                self._by_suffix[".".join(parts[start:])].append(module)
            self._collect(module, module.tree, "", None, None)
        for each in self.classes:
            self._link(each)
            self._declare_class(each)
        for function in self.functions:
            self._declare_function(function)
        self._descendants: dict[Class, list[Class]] = defaultdict(list)
        for each in self.classes:
            for ancestor in each.lineage[1:]:
                self._descendants[ancestor].append(each)

    def descendants(self, base: Class) -> list[Class]:
        return self._descendants[base]

    def runtime_name(self, module: Module, node: ast.AST) -> str | None:
        """The name in `atomicinfer.runtime` that an expression stands for."""
        found = self.resolve(module, dotted(node))
        is_ours = isinstance(found, str) and found.rpartition(".")[0] == RUNTIME
        return str(found).rpartition(".")[2] if is_ours else None

    def resolve(
        self, module: Module, name: str, scope: str = "", depth: int = 0
    ) -> Class | Function | str:
        """The definition of a dotted name, or its full name if that is in none of the files."""
        while scope:
            if found := self._defined.get((module, f"{scope}.<locals>.{name}")):
                return found
            scope = scope.rpartition(".")[0]
        if found := self._defined.get((module, name)):
            return found
        full = module.imports.expand(name)
        if not name or full.startswith(RUNTIME) or depth > _MAX_REEXPORTS:
            return full
        if name.partition(".")[0] not in module.imports.names:
            for star in module.imports.stars:
                if other := self._module(star, module):
                    starred = self.resolve(other, name, depth=depth + 1)
                    if starred != name:
                        return starred
            return full
        parts = full.removeprefix(f"{module.name}.").split(".")
        if found := self._defined.get((module, ".".join(parts))):
            return found
        parts = full.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            other = self._module(".".join(parts[:cut]), module)
            if other and other is not module:
                return self.resolve(other, ".".join(parts[cut:]), depth=depth + 1)
        return full

    def _module(self, name: str, importer: Module) -> Module | None:
        """Of several with that name, the one nearest to the importer."""

        def nearness(module: Module) -> int:
            pairs = zip(module.name.split("."), importer.name.split("."), strict=False)
            return next((at for at, (a, b) in enumerate(pairs) if a != b), 0)

        return max(self._by_suffix.get(name, ()), key=nearness, default=None)

    def _collect(
        self, module: Module, parent: ast.AST, prefix: str, owner: Class | None, ctx: Class | None
    ) -> None:
        for node in ast.iter_child_nodes(parent):
            if isinstance(node, ast.ClassDef):
                made = Class(module, prefix + node.name, node)
                self.classes.append(made)
                self._defined[module, made.qualname] = made
                self._collect(module, node, f"{made.qualname}.", made, made)
            elif isinstance(node, Definition):
                function = Function(module, prefix + node.name, node, owner, ctx)
                self.functions.append(function)
                self._defined[module, function.qualname] = function
                if owner:
                    owner.methods.append(function)
                self._collect(module, node, f"{function.qualname}.<locals>.", None, ctx)
            elif not isinstance(node, ast.expr):
                self._collect(module, node, prefix, owner, ctx)

    def _link(self, child: Class) -> None:
        for node in child.node.bases:
            name = dotted(node.value if isinstance(node, ast.Subscript) else node)
            base = self.resolve(child.module, name, child.qualname)
            if isinstance(base, Class) and not _descends(base, child):
                child.bases.append(base)
            else:
                child.foreign_bases.append(base if isinstance(base, str) else name)

    def _decorations(
        self, module: Module, node: ast.ClassDef | Definition
    ) -> Iterator[tuple[str, ast.Call]]:
        for each in node.decorator_list:
            call = each if isinstance(each, ast.Call) else ast.Call(each, [], [])
            if name := self.runtime_name(module, call.func):
                yield name, ast.copy_location(call, each)

    def _declare_class(self, owner: Class) -> None:
        for name, call in self._decorations(owner.module, owner.node):
            try:
                _declare(owner, name, call)
            except _ComputedError:
                owner.is_opaque = True

    def _declare_function(self, function: Function) -> None:
        for name, call in self._decorations(function.module, function.node):
            try:
                words = _strings(function.module, *call.args)
            except _ComputedError:
                words = []
            if name == "unit_of_work":
                words.insert(0, next(iter(function.parameters), ""))
            if name in ("unit_of_work", "unit_for") and words:
                names = tuple(words[1:]) or (ALL,)
                own = name == "unit_of_work"
                function.units.append(UnitDeclaration(words[0], names, own, call.lineno))


class _ComputedError(Exception):
    """An argument that only running the file would reveal."""


def _descends(child: Class, ancestor: Class) -> bool:
    return child is ancestor or any(_descends(base, ancestor) for base in child.bases)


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


def _constant(module: Module, wanted: str, before: int) -> ast.expr:
    for node in reversed(module.tree.body):
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                if name == wanted and value and (node.end_lineno or 0) < before:
                    return value
    raise _ComputedError


def _declare(owner: Class, decorator: str, call: ast.Call) -> None:
    keywords = {each.arg: each.value for each in call.keywords}
    if None in keywords:
        raise _ComputedError

    def names(*nodes: ast.expr | None) -> tuple[str, ...]:
        return tuple(map(owner.mangle, _strings(owner.module, *nodes)))

    def group(*keys: str) -> frozenset[str]:
        return frozenset(names(*map(keywords.get, keys)))

    words = names(*call.args)
    if decorator == "atomic_set" and words:
        name = (*names(keywords.get("name")), *words)[0]
        owner.declared_sets.append(SetDeclaration(name, words, call.lineno))
    elif decorator == "alias" and words:
        elements = bool(getattr(keywords.get("elements"), "value", False))
        targets = tuple(_strings(owner.module, *call.args)[1:]) or (ALL,)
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
