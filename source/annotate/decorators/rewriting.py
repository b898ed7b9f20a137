"""Adds the planned decorators, and their import, to the text of a module."""

import ast
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import libcst as cst

from atomicinfer.source.annotate.transforming import Transformer
from atomicinfer.source.program.entities import ALL, Class, Function, Module
from atomicinfer.source.program.imports import RUNTIME
from atomicinfer.source.program.names import Program

_Decorator = tuple[str, tuple[str, ...], str]
"""Its name in the runtime, its string arguments, and any further argument."""


def rewrite(program: Program, module: Module, text: str) -> str:
    planned = {c.node.lineno: list(_of_class(c)) for c in program.classes if c.module is module}
    planned |= {
        each.node.lineno: list(_of_function(each))
        for each in program.functions
        if each.module is module
    }
    needed = sorted({name for decorators in planned.values() for name, *_ in decorators})
    if not needed:
        return text
    spelling, missing = _spell(module.tree, needed)
    lines = {
        line: [_render(spelling[name], words, rest, text) for name, words, rest in decorators]
        for line, decorators in planned.items()
    }
    tree = _Decorating(lines).apply(text, module.path)
    return (_with_import(tree, missing) if missing else tree).code


def _of_class(owner: Class) -> Iterator[_Decorator]:
    for each in owner.declared_sets:
        if not each.line:
            yield "atomic_set", tuple(map(owner.as_written, each.fields)), ""
    for alias in owner.declared_aliases:
        if not alias.line:
            field = owner.as_written(alias.field)
            yield "alias", (field, *alias.targets), ", elements=True" * alias.elements


def _of_function(function: Function) -> Iterator[_Decorator]:
    wanted: dict[str, set[str]] = defaultdict(set)
    for unit in function.units:
        if not unit.line:
            wanted[unit.parameter].update(unit.names)
    for parameter in filter(wanted.__contains__, function.parameters):
        names = () if ALL in wanted[parameter] else tuple(sorted(wanted[parameter]))
        if parameter != function.receiver:
            yield "unit_for", (parameter, *names), ""
        else:
            yield "unit_of_work", names, ""


def _render(name: str, words: Sequence[str], rest: str, text: str) -> str:
    # A name from another file may not fit this file's encoding.
    spelled = (w if set(w) <= set(text) else ascii(w)[1:-1] for w in words if w != ALL)
    arguments = ", ".join(f'"{word}"' for word in spelled)
    return f"{name}({arguments}{rest})" if arguments else name


def _spell(tree: ast.Module, needed: list[str]) -> tuple[dict[str, str], list[str]]:
    """What to call each decorator in this module, and the clauses of the import that it needs."""
    bound: Counter[str] = Counter()
    mentioned = set()
    for node in ast.walk(tree):
        match node:
            case ast.Name(name, ast.Load()):
                mentioned.add(name)
            case ast.alias(name, asname):
                bound[asname or name.partition(".")[0]] += 1
            case ast.Name(name) | ast.arg(name):
                bound[name] += 1
            case _:
                bound[str(getattr(node, "name", ""))] += 1
    imported: dict[str, str] = {}
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module == RUNTIME:
            imported |= {each.name: each.asname or each.name for each in node.names}
        elif not isinstance(node, ast.Import | ast.ImportFrom | ast.Expr):
            break  # a later import may come after the first use
    spelling, missing = {}, []
    for name in needed:
        local = imported.get(name, name)
        if name not in imported or bound[local] > 1:
            local = name
            while local in bound or local in mentioned:
                local += "_"
            missing.append(name if local == name else f"{name} as {local}")
        spelling[name] = local
    return spelling, missing


class _Decorating(Transformer):
    def __init__(self, lines: dict[int, list[str]]) -> None:
        super().__init__()
        self.lines = lines

    def _new(self, original: cst.ClassDef | cst.FunctionDef) -> list[cst.Decorator]:
        planned = self.lines.get(self.line(original), ())
        return [cst.Decorator(cst.parse_expression(each)) for each in planned]

    def leave_ClassDef(
        self, original_node: cst.ClassDef, updated_node: cst.ClassDef
    ) -> cst.ClassDef:
        # Outermost, since `dataclass(slots=True)` makes a new class.
        decorators = [*self._new(original_node), *updated_node.decorators]
        return updated_node.with_changes(decorators=decorators)

    def leave_FunctionDef(
        self, original_node: cst.FunctionDef, updated_node: cst.FunctionDef
    ) -> cst.FunctionDef:
        # Innermost, since `property` and `staticmethod` do not return functions.
        decorators = [*updated_node.decorators, *self._new(original_node)]
        return updated_node.with_changes(decorators=decorators)


def _with_import(tree: cst.Module, clauses: list[str]) -> cst.Module:
    """After the docstring and the imports at the top."""
    at = int(tree.get_docstring() is not None)
    while at < len(tree.body) and _starts_with_import(tree.body[at]):
        at += 1
    statement = cst.parse_statement(f"from {RUNTIME} import {', '.join(clauses)}")
    before, after = list(tree.body[:at]), list(tree.body[at:])
    if before:
        statement = statement.with_changes(leading_lines=[cst.EmptyLine()])
    elif after:
        after[0] = after[0].with_changes(leading_lines=[cst.EmptyLine(), cst.EmptyLine()])
    return tree.with_changes(body=[*before, statement, *after])


def _starts_with_import(statement: cst.BaseStatement) -> bool:
    return isinstance(statement, cst.SimpleStatementLine) and isinstance(
        statement.body[0], cst.Import | cst.ImportFrom
    )
