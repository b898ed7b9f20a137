"""Where in its module a new lock is defined, and how other modules can get at it."""

import ast

from atomicinfer.infer.reading.syntax import Definition
from atomicinfer.source.program.entities import Module
from atomicinfer.source.program.imports import origin_of


def end_of_imports(tree: ast.Module) -> int:
    """The index after the last import that comes before any definition. The lock goes there."""
    at = int(ast.get_docstring(tree) is not None)
    for index, statement in enumerate(tree.body):
        nodes = list(ast.walk(statement))
        if any(isinstance(each, Definition | ast.ClassDef) for each in nodes):
            break
        if any(isinstance(each, ast.Import | ast.ImportFrom) for each in nodes):
            at = index + 1
    return at


def _defined_by(statements: list[ast.stmt]) -> set[str]:
    found, pending = set(), list[ast.AST](statements)
    while pending:
        match node := pending.pop():
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                found.add(name)
            case ast.Name(name, ast.Store()):
                found.add(name)
            case _:
                pending += ast.iter_child_nodes(node)
    return found


def importing(module: Module, home: Module) -> ast.ImportFrom | None:
    """A statement of `module` after which a new lock of `home` can be imported.

    In an import cycle, `home` may have run only in part by then. So the statement must take a name
    that `home` defines after the lock.
    """
    body, at = home.tree.body, end_of_imports(home.tree)
    later = _defined_by(body[at:]) - _defined_by(body[:at])
    for node in module.tree.body:
        if (
            isinstance(node, ast.ImportFrom)
            and origin_of(node, module.name) == home.imported_as
            and any(each.name in later for each in node.names)
        ):
            return node
    return None


def reached_from(module: Module, home: Module, name: str) -> str | None:
    """How to write a new global of `home`, so that no import gains a cycle or must run sooner."""
    if module is home or importing(module, home):
        return name
    for node in module.tree.body:
        origin = f"{origin_of(node, module.name)}." if isinstance(node, ast.ImportFrom) else ""
        for each in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            if origin + each.name == home.imported_as:
                return f"{each.asname or each.name}.{name}"
    return None
