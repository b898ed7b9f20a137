"""Reads off the source what a function waits for, and whether it checks again on waking."""

import ast
import builtins
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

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


class WaitSite(NamedTuple):
    """A call of `wait` or `wait_for`, on what may be a Condition."""

    line: int
    receiver: str
    """The last name of what it is called on."""
    condition: str
    """What must hold for the function to go on; empty if the source does not say."""
    lines: tuple[int, int]
    """The first and last line of that condition."""
    is_rechecked: bool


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


def declaration(condition: str) -> str:
    """The guard that can replace a wait, if its condition needs nothing but `self`."""
    try:
        tree = ast.parse(condition, mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        return ""
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    others = {name for name in names if not name[0].isupper() and not hasattr(builtins, name)}
    return f"@guarded(lambda self: {condition})" if others == {"self"} else ""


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
    return any(isinstance(each, ast.With) for each in around[: around.index(loop)])


def _is_rechecked(call: ast.Call, around: tuple[ast.AST, ...]) -> bool:
    if not isinstance(around[1], ast.Expr):
        return True  # its answer is used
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
    return is_timed and not any(isinstance(each, ast.If) for each in around)  # a nap


def find(function: ast.AST) -> Iterator[WaitSite]:
    for call, method, around in _calls(function, (function,)):
        receiver = getattr(call.func, "value", None)
        name = getattr(receiver, "attr", "") or getattr(receiver, "id", "")
        if method == "wait":
            found = _awaited(around)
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
        yield WaitSite(
            call.lineno, name, condition, lines, method != "wait" or _is_rechecked(call, around)
        )
