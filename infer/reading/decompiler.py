"""Makes a rough syntax tree for a function whose source is missing, from its recorded outline.

It need not mean what the function means. It only has to have the same flow: which expressions
feed which, under which conditions, at the same positions.
"""

import ast
from collections.abc import Sequence

from atomicinfer.tracefile.notes import Code, Move, Span

_COMPARISONS: dict[str, type[ast.cmpop]] = {"order": ast.Lt, "equal": ast.Eq, "in": ast.In}
_CONSTANTS: dict[str, bool | int | None] = {"none": None, "number": 1, "flag": True}
_NOWHERE: Span = (0, 0, 0, 0)
_MAX_OPERANDS = 256


class _Builder:
    def __init__(self, code: Code) -> None:
        self._moves = code.outline
        self._spans: dict[int, Span] = {site: (a, b, c, d) for site, a, b, c, d in code.sites}
        self._nodes: dict[tuple[int, type[ast.expr]], ast.expr] = {}
        self._stack: list[ast.expr | None] = []
        self.fields = sorted({move.text for move in code.outline if move.verb == "store field"})
        self._loop_ends = {
            move.target: at for at, move in enumerate(code.outline) if 0 <= move.target <= at
        }

    def _pop(self, count: int) -> list[ast.expr]:
        popped = [self._stack.pop() for _ in range(min(count, _MAX_OPERANDS, len(self._stack)))]
        return [node for node in reversed(popped) if node is not None]

    def _top(self) -> ast.expr:
        return (self._pop(1) or [ast.Constant(None)])[0]

    def _placed(self, node: ast.expr, site: int) -> ast.expr:
        """The read and the write of `x += 1` share a site, and so a node."""
        span = self._spans.get(site, _NOWHERE)
        node.lineno, node.col_offset, node.end_lineno, node.end_col_offset = span
        return self._nodes.setdefault((site, type(node)), node) if span[2] else node

    def _location(self, noun: str, move: Move) -> ast.expr:
        node: ast.expr = ast.Name(move.text)
        if noun == "attribute":
            node = ast.Attribute(self._top(), move.text)
        elif noun == "item":
            key = self._top()
            node = ast.Subscript(self._top(), key)
        return node if noun == "local" else self._placed(node, move.site)

    def _expression(self, move: Move) -> ast.expr:
        verb, _, noun = move.verb.partition(" ")
        if verb == "load":
            return self._location(noun, move)
        operands = self._pop(move.pops)
        node: ast.expr = ast.Tuple([*operands, ast.Name("")])
        if verb == "constant":
            return ast.Constant(_CONSTANTS.get(move.text, ""))
        if verb == "call" and operands:
            node = ast.Call(operands[0], operands[1:], [])
        elif verb == "compare" and len(operands) == 2:
            node = ast.Compare(operands[0], [_COMPARISONS.get(move.text, ast.Is)()], operands[1:])
        elif verb == "not" and operands:
            node = ast.UnaryOp(ast.Not(), operands[0])
        return self._placed(node, move.site)

    def _statement(self, move: Move) -> ast.stmt | None:
        verb, _, noun = move.verb.partition(" ")
        if verb == "store":
            target = self._location(noun, move)
            return ast.Assign([target], self._top())
        if verb == "delete":
            return ast.Delete([self._location(noun, move)])
        if verb == "return":
            return ast.Return(self._top())
        if verb == "raise":
            return ast.Raise(ast.Tuple(self._pop(move.pops)), None)
        stack = self._stack
        if verb in ("copy", "swap"):
            stack[:0] = [None] * (min(move.pops, _MAX_OPERANDS) + 1 - len(stack))
            down = -min(move.pops, len(stack))
            if verb == "copy":
                stack.append(stack[down])
            else:
                stack[down], stack[-1] = stack[-1], stack[down]
        elif verb == "null":
            self._stack.append(None)
        elif not move.pushes:
            return ast.Expr(self._top() if move.pops == 1 else ast.Tuple(self._pop(move.pops)))
        else:
            node = self._expression(move)
            spare = None if verb == "load" else node  # a method's second slot
            self._stack += [node] + [spare] * (min(move.pushes, _MAX_OPERANDS) - 1)
        return None

    def _branch(self, at: int, end: int) -> tuple[ast.stmt, int]:
        """An `if`, and the move at which its two ways join again."""
        move = self._moves[at]
        test = self._top()
        is_placed = self._nodes.get((move.site, type(test))) is test
        if self._spans.get(move.site, _NOWHERE)[2] and not is_placed:
            test = self._placed(ast.UnaryOp(ast.Not(), test), move.site)
        if not at < move.target <= end:
            return ast.If(test, [ast.Break()], []), at + 1
        last = self._moves[move.target - 1]
        has_else = last.verb == "jump" and move.target < last.target <= end
        joint = last.target if has_else else move.target
        before = list(self._stack)
        body = self.block(at + 1, move.target)
        left, self._stack = self._stack, before
        orelse = self.block(move.target, joint) if has_else else []
        if last.verb == "jump" and not has_else:
            body.append(ast.Break())
        elif last.verb not in ("return", "raise") and len(left) == len(self._stack) > 0:
            first, second = left[-1], self._stack[-1]
            if first is not None and second is not None and first is not second:
                self._stack[-1] = ast.IfExp(test, first, second)
        return ast.If(test, body, orelse), joint

    def block(self, at: int, end: int) -> list[ast.stmt]:
        statements: list[ast.stmt] = [ast.Pass()]
        while at < end:
            move = self._moves[at]
            statement: ast.stmt | None = None
            if at in self._loop_ends:
                last = min(self._loop_ends.pop(at) + 1, end)
                statement, at = ast.While(ast.Constant(True), self.block(at, last), []), last
            elif move.verb == "branch":
                statement, at = self._branch(at, end)
            else:
                statement, at = None if move.verb == "jump" else self._statement(move), at + 1
            if statement is not None and move.is_handled:
                handler = ast.ExceptHandler(None, None, [ast.Pass()])
                statement = ast.Try([statement], [handler], [], [])
            statements += filter(None, [statement])
        return statements


def _function(code: Code) -> ast.FunctionDef:
    builder = _Builder(code)
    parameters = ast.arguments([], list(map(ast.arg, code.parameters)), None, [], [], None, [])
    body = [ast.Global(builder.fields), *builder.block(0, len(code.outline))]
    return ast.FunctionDef(code.name, parameters, body, [], lineno=code.line)


def module(codes: Sequence[Code]) -> ast.Module:
    return ast.Module([_function(code) for code in codes], [])
