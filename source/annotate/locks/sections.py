"""Chooses the statements of a function that go under a `with`."""

import ast
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from atomicinfer.infer.reading.syntax import Definition, first_line
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.bodies import Call
from atomicinfer.source.program.entities import Function


class Section(NamedTuple):
    """Statements that follow each other in one block."""

    function: Function
    statements: tuple[ast.stmt, ...]

    @property
    def lines(self) -> range:
        return range(_lines(self.statements[0]).start, _lines(self.statements[-1]).stop)

    def overlap(self, other: "Section") -> int:
        """The number of lines that they share."""
        return len({*self.lines} & {*other.lines}) if self.function is other.function else 0

    def calls(self, recorded: Recorded) -> list[Call]:
        lines = self.lines
        return [each for each in recorded.bodies[self.function].calls if each.node.lineno in lines]

    def reached(self, recorded: Recorded) -> set[Function]:
        """The functions that may run inside it."""
        return recorded.reached(self.function, self.calls(recorded))


def _lines(node: ast.stmt) -> range:
    start = first_line(node) if isinstance(node, Definition | ast.ClassDef) else node.lineno
    return range(start, (node.end_lineno or start) + 1)


def _blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    """Those of a compound statement. An `elif` is no block: no `with` can go around it."""
    if isinstance(node, Definition | ast.ClassDef | ast.expr):
        return
    for name in ("body", "orelse", "finalbody"):
        if block := getattr(node, name, None):
            is_elif = name == "orelse" and block[0].col_offset == getattr(node, "col_offset", -1)
            yield from _blocks(block[0]) if is_elif else [block]
    for clause in (*getattr(node, "handlers", ()), *getattr(node, "cases", ())):
        yield from _blocks(clause)


def _has(node: ast.stmt, lines: Collection[int]) -> bool:
    return any(line in _lines(node) for line in lines)


def _in_header(node: ast.stmt, lines: Collection[int]) -> bool:
    """Outside its blocks, or on a line that a block shares with a header."""
    inner = {
        line
        for block in _blocks(node)
        for each in block
        for line in _lines(each)
        if line != node.lineno
    }
    return any(line in _lines(node) and line not in inner for line in lines)


def _is_an_exit(node: ast.stmt, uses: Collection[int]) -> bool:
    """Nothing after it runs once one of its uses has."""
    used = (block for block in _blocks(node) if any(_has(each, uses) for each in block))
    return (
        isinstance(node, ast.If)
        and not _in_header(node, uses)
        and all(isinstance(block[-1], ast.Return | ast.Raise) for block in used)
    )


def end_of_work(function: Function, line: int) -> int:
    """If a constant is stored on this line, the last line of the calls that follow in its block."""
    blocks = (each for node in function.nodes for each in _blocks(node))
    for block in (function.node.body, *blocks):
        for at, each in enumerate(block):
            if each.lineno == line and isinstance(getattr(each, "value", None), ast.Constant):
                work = [
                    s for s in block[at + 1 :] if any(isinstance(n, ast.Call) for n in ast.walk(s))
                ]
                return work[-1].end_lineno or 0 if work else 0
    return 0


def choose(function: Function, uses: Collection[int], obstacles: Collection[int]) -> list[Section]:
    """Uses that may belong together, as deep in the function as that allows.

    A span is cut at each obstacle, and a use on the line of one stays outside. Updates such as
    `+=` are whole in themselves, so nothing that lies between two of them is locked.
    """

    def inside(node: ast.stmt) -> Iterator[Section]:
        for block in _blocks(node):
            yield from among(block)

    def span(run: Sequence[ast.stmt]) -> Iterator[Section]:
        used = [each for each in run if _has(each, uses)]
        while len(used) > 1 and _is_an_exit(used[0], uses):
            yield from inside(used.pop(0))
        if not used:
            return
        if len(used) > 1 and all(isinstance(each, ast.AugAssign) for each in used):
            together = (tuple(each) for is_used, each in groupby(run, used.__contains__) if is_used)
            yield from (Section(function, each) for each in together)
            return
        blocks = [each for each in _blocks(used[0]) if any(_has(s, uses) for s in each)]
        is_one_way = len(blocks) == 1 or isinstance(used[0], ast.If | ast.Match)
        # A new lock goes around the program's own, so that it is always taken first.
        is_whole = isinstance(used[0], ast.With | ast.AsyncWith) or _in_header(used[0], uses)
        if len(used) == 1 and is_one_way and not is_whole:
            yield from inside(used[0])
        else:
            lines = range(_lines(used[0]).start, _lines(used[-1]).stop)
            yield Section(function, tuple(each for each in run if _has(each, lines)))

    def among(block: Sequence[ast.stmt]) -> Iterator[Section]:
        run: list[ast.stmt] = []
        for each in block:
            if _has(each, obstacles):
                yield from span(run)
                yield from inside(each)
                run = []
            else:
                run.append(each)
        yield from span(run)

    # On a line with an obstacle nothing can be locked, so each line is wholly in or out.
    return list(among(function.node.body))
