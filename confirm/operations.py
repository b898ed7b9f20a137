"""Chooses the operations of a trial, from the stacks at which a survey saw the steps.

An operation is the smallest call that holds both of a party's steps. A loop's rounds are units of
work, so there it is one round; and in a module's body it is just the statements with the steps.
"""

import ast
import warnings
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import NamedTuple

from atomicinfer.confirm.hazards import Hazard
from atomicinfer.tracer.scheduling.plan import INSIDE, Frame, Operation, Place, Visit

Stack = tuple[Frame, ...]
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class Extent(IntEnum):
    USUAL = 0
    NARROW = 1  # just the statements, for a call that cannot run alone
    WIDE = 2  # the whole call into the package; it may be meant to interleave, but not to raise


class Choice(NamedTuple):
    operations: tuple[Operation, ...]
    extent: Extent


@cache
def _tree(file: str) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(Path(file).read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError):
        return None


def _span(node: ast.AST) -> range:
    return range(getattr(node, "lineno", 0), getattr(node, "end_lineno", -1) + 1)


def _blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    for name in ("body", "orelse", "finalbody"):
        yield getattr(node, name, [])
    for part in (*getattr(node, "handlers", ()), *getattr(node, "cases", ())):
        yield part.body


def _around(frame: Frame, lines: tuple[int, int]) -> list[list[ast.stmt]]:
    """Within the frame's function, the runs of statements that hold both lines, outermost first."""
    node: ast.AST | None = _tree(frame.file)
    path: list[list[ast.stmt]] = []
    low, high = sorted(lines)
    while node:
        runs = (
            [each for each in block if each.lineno <= high and _span(each).stop > low]
            for block in _blocks(node)
        )
        run = next((r for r in runs if r and low in _span(r[0]) and high in _span(r[-1])), [])
        node = run[0] if len(run) == 1 else None
        path = [] if isinstance(node, _SCOPES) else [*path, run] if run else path
    return path


def _lines(frame: Frame, run: Sequence[ast.stmt], *, is_round: bool = False) -> Operation:
    last = _span(run[-1]).stop - 1
    return Operation(frame.function, frame.defined_at, run[0].lineno, last, is_round)


def _round(frame: Frame, node: ast.stmt, lines: tuple[int, int]) -> Operation | None:
    """One round of the statement, if it is a loop and both lines lie in one round of it."""
    if not isinstance(node, ast.For | ast.AsyncFor | ast.While) or lines[0] > lines[1]:
        return None
    if lines[1] >= _span(node.body[-1]).stop or node.body[0].lineno == node.lineno:
        return None
    if lines[0] >= node.body[0].lineno:
        return _lines(frame, node.body, is_round=True)
    return _lines(frame, [node], is_round=True) if isinstance(node, ast.While) else None


def _extents(first: Stack, second: Stack) -> dict[Extent, Operation]:
    """From the stacks at a party's first and last step."""
    depth = 0  # of the innermost frame that the two share
    for one, other in zip(first, second, strict=False):
        depth += one[:2] == other[:2]
        if one != other:
            break
    while depth > 1 and first[depth - 1].function.endswith("<genexpr>"):
        depth -= 1
    if not depth:
        return {}
    frame = first[depth - 1]
    lines = frame.line, second[depth - 1].line
    path = [] if frame.function.endswith("<lambda>") else _around(frame, lines)
    call = Operation(frame.function, frame.defined_at)
    narrow = _lines(frame, path[-1]) if path else call
    rounds = (_round(frame, run[0], lines) for run in reversed(path) if len(run) == 1)
    # Both steps lie under one `with`, as those of a context manager's entry and exit do.
    is_with = path and isinstance(path[-1][0], ast.With | ast.AsyncWith)
    is_block = is_with and lines[0] == lines[1] and first != second
    is_body = frame.function.endswith("<module>")
    usual = narrow if is_block else next(filter(None, rounds), narrow if is_body else call)
    package = frame.function.partition(".")[0]
    callers = (each for each in first[:depth] if each.function.partition(".")[0] == package)
    entry = next((each for each in callers if not each.function.endswith("<module>")), None)
    wide = Operation(entry.function, entry.defined_at) if entry else usual
    return {Extent.USUAL: usual, Extent.NARROW: narrow, Extent.WIDE: wide}


def _stacks(own: Sequence[int], visits: Sequence[Visit]) -> list[tuple[Stack, Stack]]:
    """At a party's first and last step, or twice at the one that was seen.

    Two such pairs are worth trying: the earliest, and the least deep.
    """
    latest: dict[str, Stack] = {}
    pairs, alone = [], []
    for visit in (each for each in visits if each.place in own and each.stack):
        if visit.place == own[-1] and (len(own) == 1 or visit.party in latest):
            pairs.append((visit.stack if len(own) == 1 else latest[visit.party], visit.stack))
        if visit.place == own[0]:
            latest[visit.party] = visit.stack
        alone.append((visit.stack, visit.stack))
    found = pairs or alone
    return [found[0], min(found, key=lambda each: len(each[1]))] if found else []


def _passes_through(stack: Stack, operation: Operation) -> bool:
    return any(
        each[:2] == operation[:2]
        and (not operation.first or operation.first <= each.line <= operation.last)
        for each in stack
    )


def _choices(hazard: Hazard, stacks: Sequence[tuple[Stack, Stack]]) -> Iterator[Choice]:
    extents = [_extents(*each) or _extents(each[0], each[0]) for each in stacks]
    for found, own, (stack, _) in zip(extents, hazard.parties, stacks, strict=True):
        # A rival that runs the same code runs the same operation.
        if len(own) == 1 and not hazard.is_hang:
            found |= {size: e for size, e in extents[0].items() if _passes_through(stack, e)}
    for extent in Extent:
        yield Choice(tuple(each[extent] for each in extents), extent)
    # Some bugs need the rival to come many times.
    body = next((each for each in stacks[1][0] if not each.function.endswith("<module>")), None)
    if body and not hazard.is_hang:
        yield Choice((extents[0][Extent.USUAL], Operation(*body[:2])), Extent.WIDE)


def choose(hazard: Hazard, places: Sequence[Place], visits: Sequence[Visit]) -> list[Choice]:
    """Empty if some party's steps were not seen."""
    steps = ([places.index(e) for e in own if e.access != INSIDE] for own in hazard.parties)
    every = zip(*(_stacks(own, visits) for own in steps), strict=False)
    found = (choice for stacks in every for choice in _choices(hazard, stacks))
    distinct: dict[tuple[Operation, ...], Choice] = {}
    for choice in sorted(found, key=lambda each: each.extent):
        distinct.setdefault(choice.operations, choice)
    return list(distinct.values())
