"""Writes the planned `with` blocks, and the new locks, into the text of a module."""

import ast
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

import libcst as cst

from atomicinfer.source.annotate.locks.lock import Lock, table_of
from atomicinfer.source.annotate.locks.placing import end_of_imports, importing
from atomicinfer.source.annotate.locks.planning import Plan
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


_Statement = cst.SimpleStatementLine | cst.BaseCompoundStatement
_Addition = tuple[int, _Statement]
"""A statement, to go after those of the module's body that begin on this line or before."""


def rewrite(plan: Plan, module: Module, text: str) -> str:
    blocks = [(s, p.lock) for p in plan.parts for s in p.sections if s.function.module is module]
    made = [each for each in plan.new_locks if each.module is module]
    if not blocks and not made:
        return text
    used = {lock.text: lock for _, lock in blocks if lock.is_new and lock.module is not module}
    added = [*_imports_of(module, used.values()), *_definitions(module, made)]
    return _Locking(blocks, added).apply(text, module.path).code


def _imports_of(module: Module, locks: Iterable[Lock]) -> Iterator[_Addition]:
    """For other modules' locks, unless those are written after their module's name."""
    for lock in locks:
        if node := importing(module, lock.module):
            origin = lock.module.imported_as
            if origin.endswith(f".{node.module}"):
                origin = f"{'.' * node.level}{node.module}"
            yield node.lineno, cst.parse_statement(f"from {origin} import {lock.text}")


def _line_for_import(top: Sequence[ast.stmt], library: str) -> int:
    """Among the plain imports of the standard library, in their order."""
    line = 0
    for node in top:
        match node:
            case ast.Expr(ast.Constant(str())) if node is top[0]:
                line = node.lineno
            case ast.ImportFrom("__future__"):
                line = node.lineno
            case ast.Import([first, *_]) if first.name.partition(".")[0] in sys.stdlib_module_names:
                line = node.lineno if first.name < library else line
    return line


def _definitions(module: Module, locks: Sequence[Lock]) -> Iterator[_Addition]:
    """The statements that make each lock, and before them the imports that they need."""
    top = module.tree.body[: end_of_imports(module.tree)]
    plain = {a.name for n in top if isinstance(n, ast.Import) for a in n.names if not a.asname}
    names = (each for each in ast.walk(module.tree) if isinstance(each, ast.Name))
    stored = {each.id for each in names if isinstance(each.ctx, ast.Store)}
    imports: dict[str, str] = {}

    def spelled(library: str) -> str:
        if library in stored or module.imports.names.get(library, library) != library:
            imports[library] = f"import {library} as {library}_"
            return f"{library}_"
        if library not in plain:
            imports[library] = f"import {library}"
        return library

    sources = [_source(each, spelled) for each in sorted(locks, key=lambda e: e.is_per_instance)]
    for library, statement in sorted(imports.items()):
        yield _line_for_import(top, library), cst.parse_statement(statement)
    for source in sources:
        first, *rest = cst.parse_module(source).body
        for each in first.with_changes(leading_lines=[cst.EmptyLine()]), *rest:
            yield top[-1].lineno if top else 0, each


def _source(lock: Lock, spelled: Callable[[str], str]) -> str:
    """`spelled` gives the name that a library has in the module."""
    words = {"name": lock.text, "table": table_of(lock.text)}
    if lock.is_for_tasks:
        made, forks = f"{spelled('asyncio')}.Lock()", ""
    else:
        made = f"{spelled('threading')}.RLock()"
        forks = (_FORK_FOR_EACH if lock.owner else _FORK).format(os=spelled("os"), **words)
    if lock.is_per_instance:
        return _FOR_EACH.format(made=made, forks=forks, weakref=spelled("weakref"), **words)
    return f"{lock.text} = {made}\n{forks}"


class _Locking(Transformer):
    def __init__(self, blocks: Sequence[tuple[Section, Lock]], added: Sequence[_Addition]) -> None:
        super().__init__()
        # The inner first; of two around the same lines, the earlier part's is the outer.
        self._blocks = sorted(blocks, key=lambda each: -len(each[0].lines))[::-1]
        self._added = added

    def leave_Module(self, original_node: cst.Module, updated_node: cst.Module) -> cst.Module:
        old = zip(map(self.line, original_node.body), updated_node.body, strict=True)
        body = [each for _, each in sorted([*old, *self._added], key=lambda each: each[0])]
        functions = [each for _, each in self._added if isinstance(each, cst.FunctionDef)]
        for at in range(1, len(body)):
            if body[at - 1] in functions and not body[at].leading_lines:
                body[at] = body[at].with_changes(leading_lines=[cst.EmptyLine()] * 2)
        return updated_node.with_changes(body=body)

    def _lock(
        self, lines: list[int], statements: list[cst.BaseStatement], *, is_inline: bool
    ) -> list[cst.BaseStatement]:
        """The statements of one block, which begin on `lines`, with its sections wrapped."""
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
        line = cst.SimpleStatementLine(
            updated_node.body, trailing_whitespace=updated_node.trailing_whitespace
        )
        body = self._lock([self.line(original_node.body[0])], [line], is_inline=True)
        return updated_node if body[0] is line else cst.IndentedBlock(body)
