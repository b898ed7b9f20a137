"""Where a source defines its classes and functions."""

import ast
import warnings
from typing import NamedTuple

from atomicinfer.reports.text import source_lines


class Extent(NamedTuple):
    """The lines of a definition: its first decorator, its header and its last line."""

    first: int
    header: int
    last: int


def outline(text: str) -> dict[str, Extent]:
    """The definitions by qualified name; none if this interpreter cannot parse the text."""
    # The parser would count a lone carriage return as a line.
    code = "\n".join(source_lines(text)).replace("\r", " ")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return {}
    found: dict[str, Extent] = {}
    _collect(tree, "", found)
    return found


def _collect(parent: ast.AST, prefix: str, found: dict[str, Extent]) -> None:
    # A stack, because each `elif` nests one level deeper.
    pending = _statements(parent)[::-1]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            name = prefix + node.name
            first = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            found[name] = Extent(first, node.lineno, node.end_lineno or node.lineno)
            _collect(node, name + ("." if isinstance(node, ast.ClassDef) else ".<locals>."), found)
        else:
            pending.extend(_statements(node)[::-1])


def _statements(node: ast.AST) -> list[ast.AST]:
    blocks = ("body", "handlers", "cases", "orelse", "finalbody")
    return [child for block in blocks for child in getattr(node, block, ())]
