"""Collects what a group of files defines, and follows names from one file to another."""

import ast
from collections import defaultdict
from collections.abc import Iterable

from atomicinfer.infer.reading.syntax import definitions, dotted
from atomicinfer.source.program.entities import Class, Function, Module
from atomicinfer.source.program.imports import RUNTIME

_MAX_REEXPORTS = 8


class Program:
    def __init__(self, modules: Iterable[Module]) -> None:
        self.modules = list(modules)
        self.classes: list[Class] = []
        self.functions: list[Function] = []
        self._by_suffix: dict[str, list[Module]] = defaultdict(list)
        self._defined: dict[tuple[Module, str], Class | Function] = {}
        for module in self.modules:
            parts = module.imported_as.split(".")
            for start in range(len(parts)):
                self._by_suffix[".".join(parts[start:])].append(module)
            self._collect(module)
        for each in self.classes:
            self._link(each)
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
                if other := self.module(star, module):
                    starred = self.resolve(other, name, depth=depth + 1)
                    if starred != name:
                        return starred
            return full
        parts = full.removeprefix(f"{module.name}.").split(".")
        if found := self._defined.get((module, ".".join(parts))):
            return found
        parts = full.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            other = self.module(".".join(parts[:cut]), module)
            if other and other is not module:
                return self.resolve(other, ".".join(parts[cut:]), depth=depth + 1)
        return full

    def module(self, name: str, importer: Module) -> Module | None:
        """Of several with that name, the one nearest to the importer."""

        def nearness(module: Module) -> int:
            pairs = zip(module.name.split("."), importer.name.split("."), strict=False)
            return next((at for at, (a, b) in enumerate(pairs) if a != b), 0)

        return max(self._by_suffix.get(name, ()), key=nearness, default=None)

    def _collect(self, module: Module) -> None:
        latest: dict[str, Class | Function] = {}
        for name, node in definitions(module.tree):
            parent = latest.get(name.rpartition(".")[0].removesuffix(".<locals>"))
            owner = parent if isinstance(parent, Class) else None
            if isinstance(node, ast.ClassDef):
                self.classes.append(Class(module, name, node))
                latest[name] = self.classes[-1]
            else:
                context = parent.context if isinstance(parent, Function) else owner
                latest[name] = function = Function(module, name, node, owner, context)
                self.functions.append(function)
                if owner:
                    owner.methods.append(function)
            self._defined[module, name] = latest[name]

    def _link(self, child: Class) -> None:
        for node in child.node.bases:
            name = dotted(node.value if isinstance(node, ast.Subscript) else node)
            base = self.resolve(child.module, name, child.qualname)
            if isinstance(base, Class) and not _descends(base, child):
                child.bases.append(base)
            else:
                child.foreign_bases.append(base if isinstance(base, str) else name)


def _descends(child: Class, ancestor: Class) -> bool:
    return child is ancestor or any(_descends(base, ancestor) for base in child.bases)
