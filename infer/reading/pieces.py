"""Parses a source file piece by piece. Most of a program is never asked about."""

import ast
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from atomicinfer.infer.reading import syntax
from atomicinfer.infer.reading.extents import Extent, extents
from atomicinfer.infer.reading.flow import Body, Flow, Term
from atomicinfer.tracefile.notes import Span

# The instruction that tests or iterates may carry the position of its whole statement.
_HEADS: dict[type[ast.AST], str] = {ast.For: "iter"}
_HEADS |= dict.fromkeys((ast.If, ast.IfExp, ast.While, ast.Assert), "test")
_REPEATED: dict[type[ast.AST], tuple[str, ...]] = {
    **dict.fromkeys((ast.For, ast.AsyncFor, ast.While), ("body",)),
    **dict.fromkeys((ast.ListComp, ast.SetComp, ast.GeneratorExp), ("elt",)),
    ast.DictComp: ("key", "value"),
}


class Found(NamedTuple):
    """The expression at a site, and the flow of the function that it is in."""

    flow: Flow
    term: Term
    node: ast.AST
    is_predicate: bool
    """It is in a lambda that is given to `wait_for`."""


_Node = tuple[ast.AST, Body, bool]
"""With the body that it is in, and whether a loop of that repeats it."""


class Piece:
    """A syntax tree whose nodes are found by their spans."""

    def __init__(self, tree: ast.Module) -> None:
        self.tree = tree
        self._by_end: dict[tuple[int, int], list[_Node]] = {}
        self._flows: dict[Body, Flow] = {}
        self._predicates: set[ast.AST] = set()
        todo: list[_Node] = [(tree, tree, False)]
        while todo:
            node, body, in_loop = entry = todo.pop()
            if isinstance(node, (ast.expr, ast.stmt)):
                end = node.end_lineno or 0, node.end_col_offset or 0
                self._by_end.setdefault(end, []).append(entry)
                if isinstance(node, (ast.Name, ast.Constant)):
                    continue
                if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "wait_for":
                    self._predicates.update(node.args[:1])
                if isinstance(node, Body):
                    body, in_loop = node, False
            repeated = _REPEATED.get(type(node), ())
            for name in node._fields:
                value = getattr(node, name, None)
                for child in value if type(value) is list else (value,):
                    if isinstance(child, ast.AST) and child._fields:
                        todo.append((child, body, in_loop or name in repeated))

    def nodes(self, span: Span) -> list[_Node]:
        """Those that the span may stand for, the innermost first."""
        ending = self._by_end.get(span[2:], [])
        exact = [each for each in ending if _start(each[0]) == span[:2]]
        # A method call that spans lines is placed at the method's name.
        chained = (each for each in ending if isinstance(each[0], ast.Attribute | ast.Call))
        return (exact or list(chained))[::-1]

    def flow(self, body: Body) -> Flow:
        if body not in self._flows:
            self._flows[body] = Flow(body)
        return self._flows[body]

    def find(self, span: Span) -> Found | None:
        for node, body, _ in self.nodes(span):
            flow = self.flow(body)
            head = getattr(node, _HEADS[type(node)]) if type(node) in _HEADS else node
            head = node.items[-1].context_expr if isinstance(node, ast.AsyncWith) else head
            if head in flow.terms:
                return Found(flow, flow.terms[head], head, body in self._predicates)
        return None


def _start(node: ast.AST) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


class Pieces:
    """Each outermost function of a text is a piece, and so is what is left around them."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._parsed: dict[Extent | None, Piece | None] = {}
        self._holds: dict[str, bool] = {}

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.split("\n")

    @cached_property
    def _functions(self) -> list[tuple[Extent, ...]]:
        """For each line, those that it is in, from the outside."""
        found: list[tuple[Extent, ...]] = [()] * (len(self._lines) + 1)
        for each in extents(self._text):
            if each.is_function:
                count = each.last + 1 - each.first
                found[each.first : each.last + 1] = [(*found[each.first], each)] * count
        return found

    @cached_property
    def tree(self) -> ast.Module | None:
        with suppress(*syntax.UNPARSABLE):
            return syntax.parse(self._text)
        return None

    def prepare(self, line: int, *, is_body: bool) -> None:
        """Works out what is usually asked of the code that begins at the line."""
        if self.tree and not is_body and (piece := self.at(line)):
            for _, node in syntax.definitions(piece.tree):
                if isinstance(node, syntax.Definition) and syntax.first_line(node) == line:
                    piece.flow(node)

    def _around(self, line: int) -> tuple[Extent, ...]:
        return self._functions[line] if 0 < line <= len(self._lines) else ()

    def may_hold(self, line: int, word: str) -> bool:
        """Whether the innermost function at the line may have the word in it."""
        if word not in self._holds:
            self._holds[word] = word in self._text
        if not self._holds[word] or not (around := self._around(line)):
            return self._holds[word]
        return word in "\n".join(self._lines[around[-1].first - 1 : around[-1].last])

    def at(self, line: int) -> Piece | None:
        """The largest piece around the line that this Python can parse."""
        for extent in self._around(line) or (None,):
            if extent not in self._parsed:
                self._parsed[extent] = None
                with suppress(*syntax.UNPARSABLE):
                    text = self._alone(extent) if extent else self._without_functions()
                    self._parsed[extent] = Piece(syntax.parse(text))
            if piece := self._parsed[extent]:
                return piece
        return None

    def _alone(self, extent: Extent) -> str:
        """It keeps its lines and columns."""
        text = "\n".join(self._lines[extent.first - 1 : extent.last])
        return "if 1:" * (text[0] in " \t") + "\n" * (extent.first - 1) + text

    def _without_functions(self) -> str:
        lines = self._lines.copy()
        for each in {around[0] for around in self._functions if around}:
            header = lines[each.header - 1]
            stub = header.removesuffix(header.lstrip()) + "def _(): 0"
            lines[each.first - 1 : each.last] = [stub, *[""] * (each.last - each.first)]
        return "\n".join(lines)
