"""Writes the planned `with` blocks, and the new locks, into the text of a module."""

import ast
import sys
from collections.abc import Sequence

import libcst as cst
from libcst.metadata import MetadataWrapper, PositionProvider

from atomicinfer.infer.reading.syntax import Definition
from atomicinfer.source.annotate.locks.choices import Lock, importing
from atomicinfer.source.annotate.locks.safety import Part
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.rewriting import unreadable
from atomicinfer.source.program.entities import Module


def rewrite(parts: Sequence[Part], module: Module, text: str) -> str:
    blocks = [
        (s, part.lock) for part in parts for s in part.sections if s.function.module is module
    ]
    made = [part.lock for part in parts if part.lock.is_new and part.lock.module is module]
    if not blocks and not made:
        return text
    imports, makers = _makers(module, made)
    inits = {
        method.node.lineno: [
            f"{method.receiver}.{e.text} = {makers[e]}" for e in made if e.owner is lock.owner
        ]
        for lock in made
        for method in (lock.owner.methods if lock.owner else ())
        if method.node.name == "__init__"
    }
    borrowed: dict[int, list[str]] = {}
    for lock in dict.fromkeys(lock for _, lock in blocks if lock.is_new and not lock.owner):
        if lock.module is not module and (node := importing(module, lock.module)):
            origin = lock.module.imported_as
            if isinstance(node, ast.ImportFrom) and origin.endswith(f".{node.module}"):
                origin = f"{'.' * node.level}{node.module}"
            borrowed.setdefault(node.lineno, []).append(f"from {origin} import {lock.text}")
    try:
        tree = MetadataWrapper(cst.parse_module(text)).visit(_Locking(blocks, inits, borrowed))
    except (cst.ParserSyntaxError, RecursionError) as error:
        raise unreadable(module, error) from None
    body = list(tree.body)
    at = _end_of_imports(module.tree)
    definitions = [cst.parse_statement(f"{e.text} = {makers[e]}") for e in made if not e.owner]
    if definitions:
        definitions[0] = definitions[0].with_changes(leading_lines=[cst.EmptyLine()])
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


def _makers(module: Module, locks: Sequence[Lock]) -> tuple[list[str], dict[Lock, str]]:
    """The imports to add, and the call that makes each lock."""
    top = module.tree.body[: _end_of_imports(module.tree)]
    plain = {a.name for n in top if isinstance(n, ast.Import) for a in n.names if not a.asname}
    names = (each for each in ast.walk(module.tree) if isinstance(each, ast.Name))
    stored = {each.id for each in names if isinstance(each.ctx, ast.Store)}
    imports, makers = set(), {}
    for lock in locks:
        library, kind = ("asyncio", "Lock") if lock.is_for_tasks else ("threading", "RLock")
        is_taken = library in stored or module.imports.names.get(library, library) != library
        if is_taken:
            imports.add(f"import {library} as {library}_")
        elif library not in plain:
            imports.add(f"import {library}")
        makers[lock] = f"{library}{'_' * is_taken}.{kind}()"
    return sorted(imports), makers


class _Locking(cst.CSTTransformer):
    METADATA_DEPENDENCIES = (PositionProvider,)

    def __init__(
        self,
        blocks: Sequence[tuple[Section, Lock]],
        inits: dict[int, list[str]],
        imports: dict[int, list[str]],
    ) -> None:
        super().__init__()
        # The inner first; of two around the same lines, the earlier part's is the outer.
        self._blocks = sorted(blocks, key=lambda each: -len(each[0].lines))[::-1]
        self._inits, self._imports = inits, imports

    def _line(self, node: cst.CSTNode) -> int:
        return self.get_metadata(PositionProvider, node).start.line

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
        lines = [self._line(each) for each in original_node.body]
        body = self._lock(lines, list(updated_node.body), is_inline=False)
        return updated_node.with_changes(body=body)

    def leave_SimpleStatementSuite(
        self, original_node: cst.SimpleStatementSuite, updated_node: cst.SimpleStatementSuite
    ) -> cst.BaseSuite:
        line = _as_line(updated_node)
        body = self._lock([self._line(original_node.body[0])], [line], is_inline=True)
        return updated_node if body[0] is line else cst.IndentedBlock(body)

    def leave_FunctionDef(
        self, original_node: cst.FunctionDef, updated_node: cst.FunctionDef
    ) -> cst.FunctionDef:
        added = list(map(cst.parse_statement, self._inits.get(self._line(original_node), ())))
        if not added:
            return updated_node
        block = updated_node.body
        if isinstance(block, cst.SimpleStatementSuite):
            block = cst.IndentedBlock([_as_line(block)])
        at = int(updated_node.get_docstring() is not None)
        body = [*block.body[:at], *added, *block.body[at:]]
        return updated_node.with_changes(body=block.with_changes(body=body))

    def leave_SimpleStatementLine(
        self, original_node: cst.SimpleStatementLine, updated_node: cst.SimpleStatementLine
    ) -> cst.BaseStatement | cst.FlattenSentinel[cst.BaseStatement]:
        added = map(cst.parse_statement, self._imports.get(self._line(original_node), ()))
        return cst.FlattenSentinel([updated_node, *added])


def _as_line(suite: cst.SimpleStatementSuite) -> cst.SimpleStatementLine:
    return cst.SimpleStatementLine(suite.body, trailing_whitespace=suite.trailing_whitespace)
