"""Reads off a package's source what it offers to its users."""

import ast
from collections.abc import Mapping

from atomicinfer.infer.observations import Auditing
from atomicinfer.infer.reading import syntax


def _is_public(name: str) -> bool:
    parts = name.split(".")
    return "<locals>" not in parts and all(p[:1] != "_" or p[-2:] == "__" for p in parts)


def _is_stub(node: syntax.Definition) -> bool:
    """An overload, or a method that is only there to be overridden."""
    marks = {syntax.last_name(each) for each in node.decorator_list}
    return not marks.isdisjoint(("overload", "abstractmethod"))


def read(trees: Mapping[str, ast.Module], found: Auditing) -> None:
    """`trees` are by module. What a public module imports from a private one is public too."""
    exported = set()
    for module, tree in trees.items():
        if _is_public(module):
            found.modules.add(module)
            for node in tree.body:
                if isinstance(node, ast.ImportFrom):
                    origin = (node.module or "").rpartition(".")[2]
                    exported |= {origin if a.name == "*" else a.name for a in node.names}
    for module, tree in trees.items():
        is_open = _is_public(module) or module.rpartition(".")[2] in exported
        for name, definition in syntax.definitions(tree):
            if not _is_public(name) or not (is_open or name.partition(".")[0] in exported):
                continue
            if isinstance(definition, ast.ClassDef):
                found.classes.add(f"{module}.{name}")
            elif not _is_stub(definition):
                found.public.add(f"{module}.{name}")
