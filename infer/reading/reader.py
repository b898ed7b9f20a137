"""Answers questions about accesses from the flow of the source that they ran in."""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from atomicinfer.infer.catalog import Site
from atomicinfer.infer.model import Position
from atomicinfer.infer.observations import Facts, Relation, Wait
from atomicinfer.infer.reading import decompiler, syntax, waits
from atomicinfer.infer.reading.flow import PARAMETER, Body, Flow, Term, is_constant
from atomicinfer.tracefile.notes import Code

# The instruction that tests or iterates may carry the position of its whole statement.
_HEADS = {ast.If: "test", ast.While: "test", ast.Assert: "test", ast.For: "iter"}


class _Found(NamedTuple):
    flow: Flow
    term: Term
    is_awaited: bool


class _File:
    def __init__(self, tree: ast.Module) -> None:
        self._by_end: dict[tuple[int, int], list[tuple[ast.AST, Body]]] = {}
        self._flows: dict[Body, Flow] = {}
        self._predicates: set[ast.AST] = set()
        self.functions = {syntax.first_line(node): node for _, node in syntax.definitions(tree)}
        todo: list[tuple[ast.AST, Body]] = [(tree, tree)]
        while todo:
            node, body = todo.pop()
            if isinstance(node, ast.expr | ast.stmt):
                end = node.end_lineno or 0, node.end_col_offset or 0
                self._by_end.setdefault(end, []).append((node, body))
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "wait_for":
                self._predicates.update(node.args[:1])
            inner = node if isinstance(node, Body) else body
            todo.extend((child, inner) for child in ast.iter_child_nodes(node))

    def find(self, site: Site) -> _Found | None:
        line, column, *end = site.span
        ending = self._by_end.get((end[0], end[1]), [])
        exact = [each for each in ending if _start(each[0]) == (line, column)]
        # A method call that spans lines is placed at the method's name.
        chained = [each for each in ending if isinstance(each[0], ast.Attribute | ast.Call)]
        for node, body in reversed(exact or chained):
            if body not in self._flows:
                self._flows[body] = Flow(body)
            flow = self._flows[body]
            head = getattr(node, _HEADS[type(node)]) if type(node) in _HEADS else node
            if head in flow.terms:
                return _Found(flow, flow.terms[head], body in self._predicates)
        return None


def _start(node: ast.AST) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


class Reading:
    def __init__(self, sources: Mapping[str, str], codes: Mapping[str, Sequence[Code]]) -> None:
        """Both are by file. The outlines in `codes` serve where there is no source."""
        self._sources = sources
        self._codes = codes
        self._files: dict[str, _File | None] = {}
        self._found: dict[Site, _Found | None] = {}
        self.too_new: dict[str, bool] = {}
        """The files that this Python cannot parse, and whether outlines made up for that."""

    def _tree(self, path: str) -> ast.Module:
        """For syntax too new: the functions that parse by themselves, and the others' outlines."""
        text, codes = self._sources.get(path), self._codes.get(path, ())
        if text is None:
            return decompiler.module(codes)
        with suppress(*syntax.UNPARSABLE):
            return syntax.parse(text)
        lines, parsed, rest = text.split("\n"), list[ast.stmt](), list[Code]()
        for code in sorted(codes, key=lambda each: each.line):
            if parsed and code.line <= (parsed[-1].end_lineno or 0):
                continue
            is_function = not code.is_body and not code.name.endswith(">")
            tree = syntax.parse_definition(lines, code.line) if is_function else None
            parsed += tree.body if tree else ()
            rest += () if tree else (code,)
        self.too_new[path] = all(code.outline for code in rest)
        return ast.Module([*parsed, *decompiler.module(rest).body], [])

    def _file(self, path: str) -> _File | None:
        if path not in self._files:
            try:
                self._files[path] = _File(self._tree(path))
            except syntax.UNPARSABLE:
                self._files[path] = None
        return self._files[path]

    def _find(self, site: Site) -> _Found | None:
        if site not in self._found:
            file = self._file(site.position.file)
            try:
                self._found[site] = file.find(site) if file else None
            except RecursionError:
                self._found[site] = None
        return self._found[site]

    def facts(self, site: Site) -> Facts:
        found = self._find(site)
        if not found:
            return Facts()
        flow, term, is_predicate = found
        stored = term.stored_node
        literal = stored.value if isinstance(stored, ast.Constant) else ...
        return Facts(
            is_tested=bool(term.bit & (flow.tested | flow.returned.plain)),
            is_awaited=is_predicate or bool(term.bit & flow.awaited),
            is_dereferenced=term.is_dereferenced,
            stores_constant=is_constant(stored),
            stores_flag=is_constant(stored) and type(literal) not in (int, float),
            stores_none=literal is None,
        )

    def waits(self, start: Position) -> list[Wait]:
        file = self._file(start.file) if ".wait" in self._sources.get(start.file, "") else None
        function = file.functions.get(start.line) if file else None
        if not isinstance(function, ast.FunctionDef) or not start.function.endswith(function.name):
            return []
        try:
            return list(waits.conditions(function, start))
        except RecursionError:
            return []

    def in_loop(self, site: Site) -> bool:
        found = self._find(site)
        return bool(found and found.term.in_loop)

    def relate(self, first: Sequence[Site], second: Sequence[Site]) -> Relation:
        """How two accesses depend on each other.

        Each comes as the calls that lead to it from the function that both ran in, and itself.
        """
        earlier = [found for site in first if (found := self._find(site))]
        later = [found for site in second if (found := self._find(site))]
        if len(earlier) < len(first) or len(later) < len(second):
            return Relation()
        if earlier[0].flow is not later[0].flow:
            return Relation()
        adjacent = _are_adjacent(earlier[0].flow, earlier[0].term, later[0].term)
        # What a callee read matters only if it shapes what the callee returns.
        if not all(each.term.bit & each.flow.returned.influence for each in earlier[1:]):
            return Relation(adjacent=adjacent)
        return _dependence(earlier, later, adjacent)


def _are_adjacent(flow: Flow, first: Term, second: Term) -> bool:
    """Bits are given out in the order of the source."""
    between = second.bit - (first.bit << 1)
    if between < 0:
        return any(joint & first.bit and joint & second.bit for joint in flow.joints)
    shares_source = first.stored.data & second.stored.data
    return bool(shares_source) or not any(nodes & between == nodes for nodes in flow.work)


def _is_returned(path: list[_Found]) -> bool:
    return all(each.term.bit & each.flow.returned.data for each in path[1:])


def _dependence(earlier: list[_Found], later: list[_Found], adjacent: bool) -> Relation:
    flow, source, act = earlier[0].flow, earlier[0].term.bit, later[0].term
    carried = _is_returned(earlier)
    copied = all(each.term.bit & each.flow.returned.plain for each in earlier[1:])
    passed = carried and all(each.term.stored.data & PARAMETER for each in later[1:])
    is_stored = passed and bool(source & act.stored.data)
    copied &= not isinstance(act.stored_node, ast.UnaryOp | ast.Compare)
    is_copy = copied and all(
        each.term.stored.plain & (PARAMETER if depth else source)
        for depth, each in enumerate(later)
    )
    names_item = all(each.term.key & PARAMETER for each in later[1:])
    in_one_statement = any(joint & source and joint & act.bit for joint in flow.joints)
    # Choosing what to assign is as good as choosing whether to; choosing what to pass is not.
    conditions = act.control | (0 if act.key else act.stored.choice)
    comparisons = [
        comparison
        for depth, each in enumerate(earlier)
        for comparison in each.flow.comparisons
        if each.term.bit & comparison.operands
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
        stores_argument=bool(act.stored.plain & PARAMETER) and _stores_argument(later[-1].term),
        is_handled=any(each.term.is_handled for each in later),
        adjacent=adjacent,
    )


def _stores_argument(term: Term) -> bool:
    return isinstance(term.stored_node, ast.Name) and bool(term.stored.plain & PARAMETER)
