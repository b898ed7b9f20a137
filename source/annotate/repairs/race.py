"""One interleaving of an alarm, and the questions that the repairs ask of its source."""

import ast
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from atomicinfer.infer.model import Step, attribute_of
from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Function

# One call copies these, or finds or adds an item, with no thread switch inside.
_BUILT_IN = {"dict", "list", "set", "deque", "defaultdict", "OrderedDict", "Counter"}
_DISPLAYS = (ast.Dict, ast.List, ast.Set, ast.DictComp, ast.ListComp, ast.SetComp)


class Race(NamedTuple):
    recorded: Recorded
    function: Function
    """In which the interrupted party takes its first step."""
    own: Sequence[Step]
    """The steps of the interrupted party."""
    rival: Sequence[Step]
    is_among_tasks: bool

    @property
    def text(self) -> str:
        return self.recorded.texts[self.function.module.path]

    def source(self, node: ast.AST) -> str:
        return ast.get_source_segment(self.text, node) or ""

    def before(self, node: ast.expr | ast.stmt) -> bytes:
        """What precedes it on its line, without the white space around that."""
        return self.text.split("\n")[node.lineno - 1].encode()[: node.col_offset].strip()

    def statement(self, step: Step) -> ast.stmt | None:
        """The one that begins on a step's line, if no other does.

        An `elif` does not count: nothing can be put before it, or in its place.
        """
        found = [
            each
            for each in self.function.nodes
            if isinstance(each, ast.stmt) and each.lineno == step.position.line
        ]
        if len(found) != 1 or step.position.function != self.function.name:
            return None
        is_elif = isinstance(found[0], ast.If) and self.source(found[0]).startswith("elif")
        return None if is_elif else found[0]

    def following(self, statement: ast.stmt) -> list[ast.stmt]:
        """The rest of its block."""
        parts = (part for node in self.function.nodes for _, part in ast.iter_fields(node))
        block = next(each for each in parts if isinstance(each, list) and statement in each)
        return block[block.index(statement) + 1 :]

    def reached_by(self, statements: Iterable[ast.stmt]) -> set[Function]:
        """The program's functions that the calls in them lead to."""
        nodes, calls = set(walk(statements)), self.recorded.bodies[self.function].calls
        return self.recorded.reached(self.function, [each for each in calls if each.node in nodes])

    def is_item(self, node: ast.AST, table: ast.expr, key: ast.expr) -> bool:
        """Whether it is written `table[key]`."""
        return (
            isinstance(node, ast.Subscript)
            and self.source(node.value) == self.source(table)
            and self.source(node.slice) == self.source(key)
        )

    def has_atomic_methods(self, container: ast.expr) -> bool:
        """Between threads only built-in containers do. No other task runs within any call."""
        if self.is_among_tasks:
            return True
        owner = self.function.owner
        if owner and dotted(container) == self.function.receiver:
            is_plain = not (owner.method("__iter__") or owner.method("setdefault"))
            return is_plain and bool(owner.outside_bases & _BUILT_IN)
        name = last_name(container)
        values = [value for target, value in self._assignments() if last_name(target) == name]
        return bool(values) and all(
            last_name(e.func) in _BUILT_IN if isinstance(e, ast.Call) else isinstance(e, _DISPLAYS)
            for e in values
        )

    def may_hold_none(self, table: ast.expr) -> bool:
        """Whether the source puts None into it, or into another of that name."""
        stored: list[ast.expr] = []
        for target, value in self._assignments():
            if isinstance(target, ast.Subscript) and last_name(target.value) == last_name(table):
                stored.append(value)
            elif last_name(target) == last_name(table):
                stored += (each for each in ast.walk(value) if isinstance(each, ast.expr))
        return any(isinstance(each, ast.Constant) and each.value is None for each in stored)

    def _assignments(self) -> Iterator[tuple[ast.expr, ast.expr]]:
        """Each target in the program, with its value."""
        for node in walk(each.tree for each in self.recorded.program.modules):
            match node:
                case ast.Assign(targets, value):
                    yield from ((each, value) for each in targets)
                case ast.AnnAssign(target, _, ast.expr() as value):
                    yield target, value


def walk(roots: Iterable[ast.AST]) -> list[ast.AST]:
    return [node for each in roots for node in ast.walk(each)]


def is_field(node: ast.AST, field: str, function: Function) -> bool:
    """Whether a variable or attribute in the function has the field's name."""
    return bool(dotted(node)) and function.mangle(last_name(node)) == attribute_of(field)


def mentions(field: str, function: Function) -> list[ast.Name | ast.Attribute]:
    named = (each for each in function.nodes if isinstance(each, ast.Name | ast.Attribute))
    return [each for each in named if is_field(each, field, function)]
