"""Reads off the source where a function waits, for what, and whether it checks again."""

import ast
from collections.abc import Iterator
from itertools import pairwise

from atomicinfer.infer.model import Position
from atomicinfer.infer.observations import Wait
from atomicinfer.infer.reading.syntax import last_name

_OPPOSITES: dict[type[ast.cmpop], type[ast.cmpop]] = {
    ast.Eq: ast.NotEq,
    ast.Lt: ast.GtE,
    ast.Gt: ast.LtE,
    ast.Is: ast.IsNot,
    ast.In: ast.NotIn,
}
_OPPOSITES |= {opposite: op for op, opposite in _OPPOSITES.items()}
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_LEAVES = (ast.Break, ast.Return)

_Path = tuple[ast.AST, ...]
"""A node and those around it, from the innermost outwards."""


def negated(test: ast.expr) -> ast.expr:
    match test:
        case ast.UnaryOp(op=ast.Not()):
            return test.operand
        case ast.Compare(ops=[op]):
            return ast.Compare(test.left, [_OPPOSITES[type(op)]()], test.comparators)
        case ast.BoolOp():
            other = ast.Or() if isinstance(test.op, ast.And) else ast.And()
            return ast.BoolOp(other, [negated(value) for value in test.values])
    return ast.UnaryOp(ast.Not(), test)


def _waits(around: _Path) -> Iterator[tuple[ast.Call, ast.Attribute, _Path]]:
    """Each call of `wait` or `wait_for` inside `around[0]`, with its callee and its path."""
    for child in ast.iter_child_nodes(around[0]):
        match child:
            case ast.Call(func=ast.Attribute(attr="wait" | "wait_for") as method):
                yield child, method, (child, *around)
        if not isinstance(child, _FUNCTIONS):
            yield from _waits((child, *around))


def _loop(around: _Path) -> ast.While | None:
    return next((each for each in around if isinstance(each, ast.While)), None)


def _loops_on_test(around: _Path) -> bool:
    """Whether the innermost `while` is the wait's own. One that is endless, or that takes the lock
    anew each time round, loops over jobs instead."""
    loop = _loop(around)
    if loop is None or isinstance(loop.test, ast.Constant):
        return False
    return not any(isinstance(n, ast.With | ast.AsyncWith) for n in around[: around.index(loop)])


def _following(around: _Path) -> Iterator[ast.AST]:
    """The statements that run after the wait, up to the end of its loop or function."""
    for inner, outer in pairwise(around):
        for _, block in ast.iter_fields(outer):
            if isinstance(block, list) and inner in block and isinstance(inner, ast.stmt):
                yield from block[block.index(inner) + 1 :]
        if isinstance(outer, ast.While | ast.For):
            return


def _awaited(around: _Path) -> tuple[ast.expr, ast.expr] | None:
    """The test nearest to the wait, and the condition that it amounts to."""
    for inner, outer in pairwise(around):
        if isinstance(outer, ast.If) and inner is not outer.test:
            if not _loops_on_test(around):
                return outer.test, negated(outer.test) if inner in outer.body else outer.test
        elif isinstance(outer, ast.While):
            if not isinstance(outer.test, ast.Constant):
                return outer.test, negated(outer.test)
            tests = (each for each in ast.walk(outer) if isinstance(each, ast.If))
            exits = (each for each in tests if isinstance(each.body[-1], _LEAVES))
            return next(((each.test, each.test) for each in exits), None)
    return None


def _is_blind(call: ast.Call, around: _Path) -> bool:
    """Whether it is the first thing done under the lock, so that it misses an earlier notify."""
    statements = [each for each in around if isinstance(each, ast.stmt)]
    for inner, outer in pairwise(statements):
        if call.args or call.keywords or getattr(outer, "body", [None])[0] is not inner:
            return False
        if isinstance(outer, ast.With | ast.AsyncWith):
            return True
        if not (isinstance(outer, ast.While) and isinstance(outer.test, ast.Constant)):
            return False
    return False


def _is_used(around: _Path) -> bool:
    """Whether the code looks at what the wait returns."""
    return not isinstance(around[1 + isinstance(around[1], ast.Await)], ast.Expr)


def _is_rechecked(call: ast.Call, around: _Path) -> bool:
    following = list(_following(around))
    if _loops_on_test(around) or (_loop(around) and not following):
        return True
    checks = (ast.If, ast.IfExp, ast.While, ast.Try, ast.Continue)
    if any(isinstance(node, checks) for statement in following for node in ast.walk(statement)):
        return True
    is_timed = bool(call.args or call.keywords)
    # A nap, or a wait that may time out and leaves it to the caller to find out which.
    return is_timed and not (following and any(isinstance(each, ast.If) for each in around))


def _predicate(call: ast.Call) -> tuple[ast.expr, ast.expr] | None:
    """What `wait_for` is given, and the condition that it amounts to."""
    given = [*call.args, *(each.value for each in call.keywords if each.arg == "predicate")]
    if not given:
        return None
    test = given[0]
    return test, test.body if isinstance(test, ast.Lambda) else ast.Call(test, [], [])


def conditions(function: ast.AST, start: Position) -> Iterator[Wait]:
    """Those of the function that begins at `start`, whether or not they were reached."""
    for call, method, around in _waits((function,)):
        if method.attr == "wait_for":
            found, is_rechecked = _predicate(call), True
            if not found:
                continue
        elif _is_blind(call, around):
            found, is_rechecked = None, _is_used(around)
        else:
            found, is_rechecked = _awaited(around), _is_used(around) or _is_rechecked(call, around)
        lines = (found[0].lineno, found[0].end_lineno or 0) if found else (call.lineno, call.lineno)
        condition = ast.unparse(found[1]) if found else ""
        position = Position(start.file, call.lineno, start.function)
        yield Wait(position, last_name(method.value), condition, lines, is_rechecked)
