"""Reads off a package's source what it offers to its users."""

import ast
from collections import defaultdict
from collections.abc import Iterator, Mapping

from atomicinfer.infer.model import owner_of
from atomicinfer.infer.observations import Auditing
from atomicinfer.infer.reading import syntax


def _is_public(name: str) -> bool:
    parts = name.split(".")
    return "<locals>" not in parts and all(p[:1] != "_" or p[-2:] == "__" for p in parts)


def _is_stub(node: syntax.Definition) -> bool:
    """An overload, or a method that is only there to be overridden."""
    marks = {syntax.last_name(each) for each in node.decorator_list}
    return not marks.isdisjoint(("overload", "abstractmethod"))


def _imports(tree: ast.Module) -> dict[str, str]:
    """What a module imports by name, with what it calls that; `from .a import *` gives "a.*"."""
    found: dict[str, str] = {}
    for node in (each for each in syntax.statements(tree) if isinstance(each, ast.ImportFrom)):
        origin = (node.module or "").rpartition(".")[2]
        for each in node.names:
            found[f"{origin}.*" if each.name == "*" else each.name] = each.asname or each.name
    return found


def _exports(module: str, name: str, imports: Mapping[str, dict[str, str]]) -> Iterator[str]:
    """The names under which the packages above a module offer one of its definitions."""
    package, is_offered = module, True
    while "." in package:
        package, _, inner = package.rpartition(".")
        own = imports.get(package, {})
        is_offered = name in own or (is_offered and f"{inner}.*" in own)
        if is_offered:
            yield f"{package}.{own.get(name, name)}"


def read(trees: Mapping[str, ast.Module], found: Auditing) -> None:
    """`trees` are by module. What a public module imports from a private one is public too."""
    imports = {module: _imports(tree) for module, tree in trees.items() if _is_public(module)}
    exported = {name.removesuffix(".*") for names in imports.values() for name in names}
    found.modules.update(imports)
    classes: dict[str, ast.ClassDef] = {}
    for module, tree in trees.items():
        is_open = _is_public(module) or module.rpartition(".")[2] in exported
        for name, definition in syntax.definitions(tree):
            whole = f"{module}.{name}"
            if isinstance(definition, ast.ClassDef):
                classes[whole] = definition
            if not _is_public(name) or not (is_open or name.partition(".")[0] in exported):
                continue
            found.exports.update((whole, each) for each in _exports(module, name, imports))
            if isinstance(definition, ast.ClassDef):
                found.classes.add(whole)
            elif not _is_stub(definition):
                found.public.add(whole)
    namesakes = defaultdict(list)
    for name, node in classes.items():
        namesakes[node.name].append(name)
    for name, node in classes.items():
        for base in node.bases:
            spelled = base.value if isinstance(base, ast.Subscript) else base
            known = namesakes[syntax.last_name(spelled)]
            near = [each for each in known if owner_of(each) == owner_of(name) and each != name]
            found.bases.update((name, each) for each in near or known[: len(known) == 1])
        if not any(isinstance(each, syntax.Definition) for each in node.body):
            found.plain.add(name)
