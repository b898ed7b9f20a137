"""Answers questions about accesses from the flow of the source that they ran in."""

import ast
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from atomicinfer.infer.catalog import Spot
from atomicinfer.infer.evidence import outline, waits
from atomicinfer.infer.evidence.flow import PARAMETER, Body, Flow, Place, is_constant
from atomicinfer.infer.evidence.observations import Facts, Relation, Wait
from atomicinfer.infer.model import Position
from atomicinfer.tracefile.notes import Code

# The instruction that tests or iterates may carry the position of its whole statement.
_HEADS = {ast.If: "test", ast.While: "test", ast.Assert: "test", ast.For: "iter"}


class _Found(NamedTuple):
    flow: Flow
    place: Place
    is_awaited: bool


class _File:
    def __init__(self, tree: ast.Module) -> None:
        self._by_end: dict[tuple[int, int], list[tuple[ast.AST, Body]]] = {}
        self._flows: dict[Body, Flow] = {}
        self._predicates: set[ast.AST] = set()
        self.functions: dict[int, ast.FunctionDef] = {}  # by first line, decorators included
        todo: list[tuple[ast.AST, Body]] = [(tree, tree)]
        while todo:
            node, body = todo.pop()
            if isinstance(node, ast.expr | ast.stmt):
                end = node.end_lineno or 0, node.end_col_offset or 0
                self._by_end.setdefault(end, []).append((node, body))
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "wait_for":
                self._predicates.update(node.args[:1])
            if isinstance(node, ast.FunctionDef):
                first = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                self.functions[first] = node
            inner = node if isinstance(node, Body) else body
            todo.extend((child, inner) for child in ast.iter_child_nodes(node))

    def find(self, spot: Spot) -> _Found | None:
        line, column, *end = spot.span
        ending = self._by_end.get((end[0], end[1]), [])
        exact = [each for each in ending if _start(each[0]) == (line, column)]
        # A method call that spans lines is placed at the method's name.
        chained = [each for each in ending if isinstance(each[0], ast.Attribute | ast.Call)]
        for node, body in reversed(exact or chained):
            if body not in self._flows:
                self._flows[body] = Flow(body)
            flow = self._flows[body]
            head = getattr(node, _HEADS[type(node)]) if type(node) in _HEADS else node
            if head in flow.places:
                return _Found(flow, flow.places[head], body in self._predicates)
        return None


def _start(node: ast.AST) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


class Reading:
    def __init__(self, sources: Mapping[str, str], codes: Mapping[str, Sequence[Code]]) -> None:
        """Both are by file. The outlines in `codes` serve where there is no source."""
        self._sources = sources
        self._codes = codes
        self._files: dict[str, _File | None] = {}
        self._found: dict[Spot, _Found | None] = {}

    def _file(self, path: str) -> _File | None:
        if path not in self._files:
            try:
                with warnings.catch_warnings(action="ignore"):
                    text, codes = self._sources.get(path), self._codes.get(path, ())
                    tree = outline.module(codes) if text is None else ast.parse(text)
                self._files[path] = _File(tree)
            except (SyntaxError, ValueError, RecursionError, MemoryError):
                self._files[path] = None
        return self._files[path]

    def _find(self, spot: Spot) -> _Found | None:
        if spot not in self._found:
            file = self._file(spot.position.file)
            try:
                self._found[spot] = file.find(spot) if file else None
            except RecursionError:
                self._found[spot] = None
        return self._found[spot]

    def facts(self, spot: Spot) -> Facts:
        found = self._find(spot)
        if not found:
            return Facts()
        flow, place, is_predicate = found
        stored = place.stored_node
        literal = stored.value if isinstance(stored, ast.Constant) else ...
        return Facts(
            is_tested=bool(place.bit & (flow.tested | flow.returned.plain)),
            is_awaited=is_predicate or bool(place.bit & flow.awaited),
            is_dereferenced=place.is_dereferenced,
            stores_constant=is_constant(stored),
            stores_flag=is_constant(stored) and type(literal) not in (int, float),
            stores_none=literal is None,
        )

    def waits(self, place: Position) -> list[Wait]:
        """Those of the function that begins at `place`, whether or not they were reached."""
        file = self._file(place.file) if ".wait" in self._sources.get(place.file, "") else None
        function = file.functions.get(place.line) if file else None
        if function is None or not place.function.endswith(function.name):
            return []
        try:
            sites = list(waits.find(function))
        except RecursionError:
            return []
        return [Wait(Position(place.file, s.line, place.function), *s[1:]) for s in sites]

    def in_loop(self, spot: Spot) -> bool:
        found = self._find(spot)
        return bool(found and found.place.in_loop)

    def relate(self, first: Sequence[Spot], second: Sequence[Spot]) -> Relation:
        """How two accesses depend on each other.

        Each comes as the calls that lead to it from the function that both ran in, and itself.
        """
        earlier = [found for spot in first if (found := self._find(spot))]
        later = [found for spot in second if (found := self._find(spot))]
        if len(earlier) < len(first) or len(later) < len(second):
            return Relation()
        if earlier[0].flow is not later[0].flow:
            return Relation()
        adjacent = _are_adjacent(earlier[0].flow, earlier[0].place, later[0].place)
        # What a callee read matters only if it shapes what the callee returns.
        if not all(each.place.bit & each.flow.returned.influence for each in earlier[1:]):
            return Relation(adjacent=adjacent)
        return _dependence(earlier, later, adjacent)


def _are_adjacent(flow: Flow, first: Place, second: Place) -> bool:
    """Bits are given out in the order of the source."""
    between = second.bit - (first.bit << 1)
    if between < 0:
        return any(joint & first.bit and joint & second.bit for joint in flow.joints)
    shares_source = first.stored.data & second.stored.data
    return bool(shares_source) or not any(nodes & between == nodes for nodes in flow.work)


def _is_returned(path: list[_Found]) -> bool:
    return all(each.place.bit & each.flow.returned.data for each in path[1:])


def _dependence(earlier: list[_Found], later: list[_Found], adjacent: bool) -> Relation:
    flow, source, act = earlier[0].flow, earlier[0].place.bit, later[0].place
    carried = _is_returned(earlier)
    copied = all(each.place.bit & each.flow.returned.plain for each in earlier[1:])
    passed = carried and all(each.place.stored.data & PARAMETER for each in later[1:])
    is_stored = passed and bool(source & act.stored.data)
    copied &= not isinstance(act.stored_node, ast.UnaryOp | ast.Compare)
    is_copy = copied and all(
        each.place.stored.plain & (PARAMETER if depth else source)
        for depth, each in enumerate(later)
    )
    names_item = all(each.place.key & PARAMETER for each in later[1:])
    in_one_statement = any(joint & source and joint & act.bit for joint in flow.joints)
    # Choosing what to assign is as good as choosing whether to; choosing what to pass is not.
    conditions = act.control | (0 if act.key else act.stored.choice)
    comparisons = [
        comparison
        for depth, each in enumerate(earlier)
        for comparison in each.flow.comparisons
        if each.place.bit & comparison.operands
        and comparison.bit & (each.flow.returned.influence if depth else conditions)
    ]
    return Relation(
        feeds=is_stored and not is_copy,
        selects=carried and names_item and bool(source & act.key),
        governs=bool(source & conditions) or (is_stored and is_copy),
        meets=in_one_statement and carried and _is_returned(later),
        compares=bool(comparisons),
        orders=any(comparison.orders for comparison in comparisons),
        claims=any(control & source and not nodes & act.bit for control, nodes in flow.effects),
        memoises=carried and bool(source & flow.returned.data),
        stores_argument=bool(act.stored.plain & PARAMETER) and _stores_argument(later[-1].place),
        is_handled=any(each.place.is_handled for each in later),
        adjacent=adjacent,
    )


def _stores_argument(place: Place) -> bool:
    return isinstance(place.stored_node, ast.Name) and bool(place.stored.plain & PARAMETER)
