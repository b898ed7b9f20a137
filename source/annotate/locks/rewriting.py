"""Writes the planned `with` blocks, and the new locks, into the text of a module."""

import ast
import sys
from collections.abc import Sequence

import libcst as cst

from atomicinfer.infer.reading.syntax import Definition
from atomicinfer.source.annotate.locks.choices import Lock, importing, table_of
from atomicinfer.source.annotate.locks.safety import Part
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.transforming import Transformer
from atomicinfer.source.program.entities import Module

_FORK = """\
if hasattr({os}, "register_at_fork"):  # a child must not find it taken
    {os}.register_at_fork(
        before={name}.acquire,
        after_in_parent={name}.release,
        after_in_child={name}.release,
    )
"""
_FORK_FOR_EACH = """\
if hasattr({os}, "register_at_fork"):  # a child must not find them taken
    {os}.register_at_fork(after_in_child={table}.clear)
"""
_FOR_EACH = '''\
{table} = {{}}
{forks}

def {name}(instance):
    """Its own lock. That is kept outside it, so it can be copied and pickled as before."""
    lock = {table}.get(id(instance))
    if lock is None:
        lock = {table}.setdefault(id(instance), {made})
        {weakref}.finalize(instance, {table}.pop, id(instance), None).atexit = False
    return lock
'''


def rewrite(parts: Sequence[Part], module: Module, text: str) -> str:
    blocks = [
        (s, part.lock) for part in parts for s in part.sections if s.function.module is module
    ]
    own = {part.lock.text: part.lock for part in parts if part.lock.module is module}
    made = [each for each in own.values() if each.is_new]
    if not blocks and not made:
        return text
    imports, sources = _definitions(module, made)
    borrowed: dict[int, list[str]] = {}
    for lock in {lock.text: lock for _, lock in blocks if lock.is_new}.values():
        if lock.module is not module and (node := importing(module, lock.module)):
            origin = lock.module.imported_as
            if origin.endswith(f".{node.module}"):
                origin = f"{'.' * node.level}{node.module}"
            borrowed.setdefault(node.lineno, []).append(f"from {origin} import {lock.text}")
    tree = _Locking(blocks, borrowed).apply(text, module.path)
    body = list(tree.body)
    at = _end_of_imports(module.tree)
    definitions: list[cst.SimpleStatementLine | cst.BaseCompoundStatement] = []
    for source in sources:
        first, *rest = cst.parse_module(source).body
        definitions += first.with_changes(leading_lines=[cst.EmptyLine()]), *rest
    if any(each.owner for each in made) and at < len(module.tree.body):
        following = len({each.lineno for each in module.tree.body[:at]}) + sum(
            map(len, borrowed.values())
        )
        if following < len(body) and not body[following].leading_lines:
            body[following] = body[following].with_changes(leading_lines=[cst.EmptyLine()] * 2)
    added = [(_place_of(module.tree, each, at), cst.parse_statement(each)) for each in imports]
    added += [(at, each) for each in definitions]
    # Statements that share a line are one to libcst, and a borrowed lock has added some.
    starts = sorted({each.lineno for each in module.tree.body[:at]})
    for index, statement in sorted(added, key=lambda each: each[0])[::-1]:
        last = module.tree.body[index - 1].lineno if index else 0
        before = [line for line in starts if line <= last]
        body.insert(len(before) + sum(len(borrowed.get(line, ())) for line in before), statement)
    return tree.with_changes(body=body).code


def _end_of_imports(tree: ast.Module) -> int:
    """The index after the last import that comes before any definition."""
    at = int(ast.get_docstring(tree) is not None)
    for index, statement in enumerate(tree.body):
        nodes = list(ast.walk(statement))
        if any(isinstance(each, Definition | ast.ClassDef) for each in nodes):
            break
        if any(isinstance(each, ast.Import | ast.ImportFrom) for each in nodes):
            at = index + 1
    return at


def _place_of(tree: ast.Module, statement: str, end: int) -> int:
    """Among the plain imports of the standard library, in their order."""
    at = int(ast.get_docstring(tree) is not None)
    for index, node in enumerate(tree.body[:end]):
        match node:
            case ast.ImportFrom("__future__"):
                at = index + 1
            case ast.Import([first, *_]) if first.name.partition(".")[0] in sys.stdlib_module_names:
                at = index + 1 if first.name < statement.split()[1] else at
    return at


def _definitions(module: Module, locks: Sequence[Lock]) -> tuple[list[str], list[str]]:
    """The imports to add, and the source that makes each lock."""
    top = module.tree.body[: _end_of_imports(module.tree)]
    plain = {a.name for n in top if isinstance(n, ast.Import) for a in n.names if not a.asname}
    names = (each for each in ast.walk(module.tree) if isinstance(each, ast.Name))
    stored = {each.id for each in names if isinstance(each.ctx, ast.Store)}
    imports, sources = set(), []

    def spelled(library: str) -> str:
        is_taken = library in stored or module.imports.names.get(library, library) != library
        if is_taken or library not in plain:
            imports.add(f"import {library}" + f" as {library}_" * is_taken)
        return library + "_" * is_taken

    for lock in sorted(locks, key=lambda each: each.owner is not None):
        made = (
            f"{spelled('asyncio')}.Lock()"
            if lock.is_for_tasks
            else f"{spelled('threading')}.RLock()"
        )
        words = {"name": lock.text, "table": table_of(lock.text), "made": made}
        forks = ""
        if not lock.is_for_tasks:
            forks = (_FORK_FOR_EACH if lock.owner else _FORK).format(os=spelled("os"), **words)
        template = _FOR_EACH if lock.owner else "{name} = {made}\n{forks}"
        sources.append(
            template.format(forks=forks, weakref=lock.owner and spelled("weakref"), **words)
        )
    return sorted(imports), sources


class _Locking(Transformer):
    def __init__(
        self,
        blocks: Sequence[tuple[Section, Lock]],
        imports: dict[int, list[str]],
    ) -> None:
        super().__init__()
        # The inner first; of two around the same lines, the earlier part's is the outer.
        self._blocks = sorted(blocks, key=lambda each: -len(each[0].lines))[::-1]
        self._imports = imports

    def _lock(
        self, lines: list[int], statements: list[cst.BaseStatement], *, is_inline: bool
    ) -> list[cst.BaseStatement]:
        for block in list(self._blocks):
            section, lock = block
            inside = [at for at, line in enumerate(lines) if line in section.lines]
            # `if a: b` has a statement and a block on one line; only a simple one is the block's.
            is_other = is_inline and hasattr(section.statements[0], "body")
            if not inside or lines[inside[0]] != section.statements[0].lineno or is_other:
                continue
            self._blocks.remove(block)
            first, *rest = statements[inside[0] : inside[-1] + 1]
            header = f"{'async ' * lock.is_for_tasks}with {lock.spelled_in(section.function)}: pass"
            body = cst.IndentedBlock([first.with_changes(leading_lines=()), *rest])
            locked = cst.parse_statement(header).with_changes(
                body=body, leading_lines=getattr(first, "leading_lines", ())
            )
            statements[inside[0] : inside[-1] + 1] = [locked]
            del lines[inside[0] + 1 : inside[-1] + 1]
        return statements

    def leave_IndentedBlock(
        self, original_node: cst.IndentedBlock, updated_node: cst.IndentedBlock
    ) -> cst.IndentedBlock:
        lines = [self.line(each) for each in original_node.body]
        body = self._lock(lines, list(updated_node.body), is_inline=False)
        return updated_node.with_changes(body=body)

    def leave_SimpleStatementSuite(
        self, original_node: cst.SimpleStatementSuite, updated_node: cst.SimpleStatementSuite
    ) -> cst.BaseSuite:
        line = _as_line(updated_node)
        body = self._lock([self.line(original_node.body[0])], [line], is_inline=True)
        return updated_node if body[0] is line else cst.IndentedBlock(body)

    def leave_SimpleStatementLine(
        self, original_node: cst.SimpleStatementLine, updated_node: cst.SimpleStatementLine
    ) -> cst.BaseStatement | cst.FlattenSentinel[cst.BaseStatement]:
        added = map(cst.parse_statement, self._imports.get(self.line(original_node), ()))
        return cst.FlattenSentinel([updated_node, *added])


def _as_line(suite: cst.SimpleStatementSuite) -> cst.SimpleStatementLine:
    return cst.SimpleStatementLine(suite.body, trailing_whitespace=suite.trailing_whitespace)
