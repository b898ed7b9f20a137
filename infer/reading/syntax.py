"""Parses source, and says what it defines and how it spells names."""

import ast
import warnings
from collections.abc import Iterable, Iterator

Definition = ast.FunctionDef | ast.AsyncFunctionDef
Comprehension = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_Named = ast.ClassDef | Definition

UNPARSABLE = (SyntaxError, ValueError, RecursionError, MemoryError)


def parse(text: str) -> ast.Module:
    """Raises one of UNPARSABLE."""
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(text)


def statements(parent: ast.AST) -> Iterator[ast.AST]:
    """Those of a module, class or function at any depth, but not those inside its definitions."""
    pending = _children(parent)  # a stack, because each `elif` nests one level deeper
    while pending:
        yield (node := pending.pop())
        if not isinstance(node, _Named):
            pending += _children(node)


def _children(node: ast.AST) -> list[ast.AST]:
    blocks = ("body", "handlers", "cases", "orelse", "finalbody")
    return [child for block in blocks for child in getattr(node, block, ())][::-1]


def definitions(parent: ast.AST, prefix: str = "") -> Iterator[tuple[str, _Named]]:
    """The classes and functions at any depth, each with its qualified name, outer ones first."""
    for node in statements(parent):
        if isinstance(node, _Named):
            yield prefix + node.name, node
            dot = "." if isinstance(node, ast.ClassDef) else ".<locals>."
            yield from definitions(node, prefix + node.name + dot)


def first_line(node: _Named) -> int:
    return min([node.lineno, *(each.lineno for each in node.decorator_list)])


def dotted(node: ast.AST) -> str:
    """`a.b.c` as text, or nothing for any other kind of expression."""
    if isinstance(node, ast.Attribute) and (base := dotted(node.value)):
        return f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def last_name(node: ast.AST | None) -> str:
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def calls(nodes: Iterable[ast.AST]) -> Iterator[str]:
    """The last name of each callee."""
    every = (each for node in nodes for each in ast.walk(node))
    return (last_name(each.func) for each in every if isinstance(each, ast.Call))


def results(node: Comprehension) -> list[ast.expr]:
    return [node.key, node.value] if isinstance(node, ast.DictComp) else [node.elt]


def paired(target: ast.expr, value: ast.expr | None) -> list[tuple[ast.expr, ast.expr]]:
    """The parts of `a, b = x, y`; nothing if they are not plain to see."""
    parts = [each.elts for each in (target, value) if isinstance(each, ast.Tuple | ast.List)]
    is_plain = len(parts) == 2 and len(parts[0]) == len(parts[1])
    return list(zip(*parts, strict=True)) if is_plain else []
