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


def _calls(
    node: ast.AST, around: tuple[ast.AST, ...]
) -> Iterator[tuple[ast.Call, str, tuple[ast.AST, ...]]]:
    """Each wait, its method's name, and the nodes around it from the innermost outwards."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Call) and getattr(child.func, "attr", "") in ("wait", "wait_for"):
            yield child, getattr(child.func, "attr", ""), (child, *around)
        if not isinstance(child, _FUNCTIONS):
            yield from _calls(child, (child, *around))


def _following(around: tuple[ast.AST, ...]) -> Iterator[ast.AST]:
    """The statements that run after the wait, up to the end of its loop or function."""
    for inner, outer in pairwise(around):
        for _, block in ast.iter_fields(outer):
            if isinstance(block, list) and inner in block and isinstance(inner, ast.stmt):
                yield from block[block.index(inner) + 1 :]
        if isinstance(outer, ast.While | ast.For):
            return


def _awaited(around: tuple[ast.AST, ...]) -> tuple[ast.expr, ast.expr] | None:
    """The test nearest to the wait, and the condition that it amounts to."""
    for inner, outer in pairwise(around):
        if isinstance(outer, ast.If) and inner is not outer.test:
            loop = next((each for each in around if isinstance(each, ast.While)), None)
            if loop is None or isinstance(loop.test, ast.Constant) or _holds_lock(around, loop):
                return outer.test, negated(outer.test) if inner in outer.body else outer.test
        elif isinstance(outer, ast.While):
            if not isinstance(outer.test, ast.Constant):
                return outer.test, negated(outer.test)
            exits = (
                n
                for n in ast.walk(outer)
                if isinstance(n, ast.If) and isinstance(n.body[-1], _LEAVES)
            )
            return next(((each.test, each.test) for each in exits), None)
    return None


def _holds_lock(around: tuple[ast.AST, ...], loop: ast.While) -> bool:
    """Whether the lock is taken inside the loop, which then loops over jobs and not over waits."""
    return any(isinstance(each, ast.With | ast.AsyncWith) for each in around[: around.index(loop)])


def _is_blind(call: ast.Call, around: tuple[ast.AST, ...]) -> bool:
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


def _is_rechecked(call: ast.Call, around: tuple[ast.AST, ...]) -> bool:
    if not isinstance(around[1 + isinstance(around[1], ast.Await)], ast.Expr):
        return True  # its answer is used
    if _is_blind(call, around):
        return False
    loop = next((each for each in around if isinstance(each, ast.While)), None)
    following = list(_following(around))
    if loop and (
        not following or not (isinstance(loop.test, ast.Constant) or _holds_lock(around, loop))
    ):
        return True
    checks = (ast.If, ast.IfExp, ast.While, ast.Try, ast.Continue)
    if any(isinstance(node, checks) for statement in following for node in ast.walk(statement)):
        return True
    is_timed = bool(call.args or call.keywords)
    # A nap, or a wait that may time out and leaves it to the caller to find out which.
    return is_timed and not (following and any(isinstance(each, ast.If) for each in around))


def conditions(function: ast.AST, start: Position) -> Iterator[Wait]:
    """Those of the function that begins at `start`, whether or not they were reached."""
    for call, method, around in _calls(function, (function,)):
        name = last_name(getattr(call.func, "value", None))
        if method == "wait":
            found = None if _is_blind(call, around) else _awaited(around)
        elif given := [
            *call.args,
            *(keyword.value for keyword in call.keywords if keyword.arg == "predicate"),
        ]:
            predicate = given[0]
            found = (
                predicate,
                predicate.body
                if isinstance(predicate, ast.Lambda)
                else ast.Call(predicate, [], []),
            )
        else:
            continue
        lines = (found[0].lineno, found[0].end_lineno or 0) if found else (call.lineno, call.lineno)
        condition = ast.unparse(found[1]) if found else ""
        position = Position(start.file, call.lineno, start.function)
        yield Wait(
            position, name, condition, lines, method != "wait" or _is_rechecked(call, around)
        )
