"""Answers questions about accesses from the flow of the source that they ran in."""

import ast
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.catalog import Site
from atomicinfer.infer.model import Position
from atomicinfer.infer.observations import Facts, Relation, Wait
from atomicinfer.infer.reading import decompiler, syntax, waits
from atomicinfer.infer.reading.flow import PARAMETER, Body, Flow, Term, is_constant
from atomicinfer.tracefile.notes import Code

# The instruction that tests or iterates may carry the position of its whole statement.
_HEADS: dict[type[ast.AST], str] = {ast.For: "iter"}
_HEADS |= dict.fromkeys((ast.If, ast.IfExp, ast.While, ast.Assert), "test")
_REPEATED: dict[type[ast.AST], tuple[str, ...]] = {
    **dict.fromkeys((ast.For, ast.AsyncFor, ast.While), ("body",)),
    **dict.fromkeys((ast.ListComp, ast.SetComp, ast.GeneratorExp), ("elt",)),
    ast.DictComp: ("key", "value"),
}
_ANYTHING = ("Exception", "BaseException")
_FAILED_LOOK_UPS = {"KeyError", "IndexError", "LookupError", "ValueError", "StopIteration"}
_FAILED_LOOK_UPS |= {"AttributeError", "TypeError", "NameError", "ZeroDivisionError", *_ANYTHING}


class _Found(NamedTuple):
    flow: Flow
    term: Term
    node: ast.AST
    is_awaited: bool


_Node = tuple[ast.AST, Body, bool]
"""With the body that it is in, and whether a loop of that repeats it."""


class _File:
    """Most functions are never asked about, so each is looked into only when it is."""

    def __init__(self, tree: ast.Module) -> None:
        self._tree = tree
        self._by_end: dict[tuple[int, int], list[_Node]] = {}
        self._flows: dict[Body, Flow] = {}
        self._predicates: set[ast.AST] = set()
        definitions = list(syntax.definitions(tree))
        self.functions = {syntax.first_line(node): node for _, node in definitions}
        outermost = (n for name, n in definitions if "<" not in name and isinstance(n, Body))
        self._units = sorted(filter(_has_extent, outermost), key=_start)
        self._apart: set[ast.AST] = set(self._units)
        self._unread = {tree, *self._apart}

    def _read(self, unit: Body) -> None:
        self._unread.remove(unit)
        todo: list[_Node] = [(unit, unit, False)]
        while todo:
            node, body, in_loop = entry = todo.pop()
            if isinstance(node, ast.expr | ast.stmt):
                end = node.end_lineno or 0, node.end_col_offset or 0
                self._by_end.setdefault(end, []).append(entry)
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "wait_for":
                self._predicates.update(node.args[:1])
            if isinstance(node, Body):
                body, in_loop = node, False
            repeated = _REPEATED.get(type(node), ())
            for name in node._fields:
                value = getattr(node, name, None)
                for child in value if type(value) is list else (value,):
                    if isinstance(child, ast.AST) and child._fields and child not in self._apart:
                        todo.append((child, body, in_loop or name in repeated))

    def nodes(self, site: Site) -> list[_Node]:
        """Those that the site may stand for, the innermost first."""
        line, column, *end = site.span
        at = bisect_right(self._units, (line, column), key=_start) - 1
        is_inside = at >= 0 and line <= (self._units[at].end_lineno or 0)
        unit = self._units[at] if is_inside else self._tree
        if unit in self._unread:
            self._read(unit)
        ending = self._by_end.get((end[0], end[1]), [])
        exact = [each for each in ending if _start(each[0]) == (line, column)]
        # A method call that spans lines is placed at the method's name.
        chained = [each for each in ending if isinstance(each[0], ast.Attribute | ast.Call)]
        return (exact or chained)[::-1]

    def find(self, site: Site) -> _Found | None:
        for node, body, _ in self.nodes(site):
            if body not in self._flows:
                self._flows[body] = Flow(body)
            flow = self._flows[body]
            head = getattr(node, _HEADS[type(node)]) if type(node) in _HEADS else node
            if head in flow.terms:
                return _Found(flow, flow.terms[head], head, body in self._predicates)
        return None


def _has_extent(node: Body) -> bool:
    """One that was read off bytecode has none."""
    return bool(getattr(node, "end_lineno", None))


def _start(node: ast.AST) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


class Reading:
    def __init__(self, sources: Mapping[str, str], codes: Mapping[str, Sequence[Code]]) -> None:
        """Both are by file. The outlines in `codes` serve where there is no source."""
        self._sources = sources
        self._codes = codes
        self._trees: dict[str, ast.Module | None] = {}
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

    def tree(self, path: str) -> ast.Module | None:
        if path not in self._trees:
            try:
                self._trees[path] = self._tree(path)
            except syntax.UNPARSABLE:
                self._trees[path] = None
        return self._trees[path]

    def _file(self, path: str) -> _File | None:
        if path not in self._files:
            tree = self.tree(path)
            self._files[path] = _File(tree) if tree else None
        return self._files[path]

    def _find(self, site: Site) -> _Found | None:
        try:
            return self._found[site]
        except KeyError:
            file = self._file(site.position.file)
        try:
            found = file.find(site) if file else None
        except RecursionError:
            found = None
        self._found[site] = found
        return found

    def facts(self, site: Site) -> Facts:
        found = self._find(site)
        return _facts(found) if found else Facts()

    def share_block(self, first: Site, second: Site) -> tuple[bool, bool]:
        """Whether the second runs under all the conditions of the first, and if there are any."""
        earlier, later = self._find(first), self._find(second)
        if not earlier or not later or earlier.flow is not later.flow:
            return True, False
        return not earlier.term.control & ~later.term.control, bool(earlier.term.control)

    def waits(self, start: Position) -> list[Wait]:
        file = self._file(start.file) if ".wait" in self._sources.get(start.file, "") else None
        function = file.functions.get(start.line) if file else None
        if not isinstance(function, syntax.Definition) or not start.function.endswith(
            function.name
        ):
            return []
        try:
            return list(waits.conditions(function, start))
        except RecursionError:
            return []

    def releases(self, site: Site) -> bool:
        """Whether the function that takes a lock there means to give it up, as far as is known."""
        file = self._file(site.position.file)
        bodies = [body for _, body, _ in file.nodes(site)] if file else []
        return any(name.startswith("release") for name in syntax.calls(bodies[:1]))

    def in_loop(self, site: Site) -> bool:
        file = self._file(site.position.file) if site.span[2] else None
        return any(in_loop for _, _, in_loop in file.nodes(site)[:1]) if file else False

    def loop_covers(self, site: Site, pause: Site) -> bool:
        """Whether the loop that takes its items at `site` can be under way at `pause`."""
        found = self._find(site)
        loop = found and (found.term.loop or found.node)
        if not isinstance(loop, ast.For | syntax.Comprehension):
            return True
        yields = any(isinstance(each, ast.Yield | ast.GeneratorExp) for each in ast.walk(loop))
        is_inside = loop.lineno <= pause.position.line <= (loop.end_lineno or 0)
        return yields or (is_inside and pause.position.file == site.position.file)

    def _inlined(self, path: Sequence[Site]) -> list[Site]:
        """A generator expression is part of the flow that it is written in, and not a callee."""
        kept = list(path[:1])
        for site in path[1:]:
            if site.position.function.endswith("<genexpr>"):
                outer, inner = self._find(kept[-1]), self._find(site)
                if outer and inner and outer.flow is inner.flow:
                    kept.pop()
            kept.append(site)
        return kept

    def relate(self, first: Sequence[Site], second: Sequence[Site], is_changed: bool) -> Relation:
        """How two accesses depend on each other.

        Each comes as the calls that lead to it from the function that both ran in, and itself.
        `is_changed` says that the thread wrote to the location of the first in between.
        """
        brackets = _passes(first, "enter__") and _passes(second, "exit__")
        is_direct = len(first) == len(second) == 1
        first, second = self._inlined(first), self._inlined(second)
        start, end = self._find(first[0]), self._find(second[0])
        if not start or not end or start.flow is not end.flow:
            return Relation(brackets=brackets)
        plain = Relation(
            adjacent=_are_adjacent(start.flow, start.term, end.term),
            brackets=brackets,
            is_uninterrupted=is_direct and start.term.switches[0] == end.term.switches[1],
        )
        # What a callee read matters only if it shapes what the callee returns.
        earlier = [start]
        for site in first[1:]:
            found = self._find(site)
            if not found or not found.term.bit & found.flow.returned.influence:
                return plain
            earlier.append(found)
        later = [found for site in second if (found := self._find(site))]
        return (
            _dependence(earlier, later, plain, is_changed) if len(later) == len(second) else plain
        )


def _passes(path: Sequence[Site], ending: str) -> bool:
    return any(site.position.function.endswith(ending) for site in path[1:])


def _facts(found: _Found) -> Facts:
    flow, term, node, is_predicate = found
    stored = term.stored_node
    literal = stored.value if isinstance(stored, ast.Constant) else ...
    called = syntax.last_name(node.func) if isinstance(node, ast.Call) else ""
    keys = [node.slice] if isinstance(node, ast.Subscript) else getattr(node, "args", [])[:1]
    keys = [*filter(None, getattr(keys[0], "keys", keys))] if keys else []
    is_last = isinstance(node, ast.Subscript) and ast.unparse(node.slice) == "-1"
    is_compared = any(term.bit & comparison.operands for comparison in flow.comparisons)
    return Facts(
        is_tested=bool(term.bit & (flow.tested | flow.returned.plain)),
        is_awaited=is_predicate or bool(term.bit & flow.awaited),
        is_dereferenced=term.is_dereferenced,
        stores_constant=is_constant(stored),
        stores_flag=is_constant(stored) and type(literal) not in (int, float),
        stores_none=literal is None,
        stores_clock=bool(term.stored.plain & flow.clocks),
        stores_key=bool(stored and keys and ast.dump(stored) == ast.dump(keys[0])) and not called,
        is_checked=is_compared or bool(term.bit & flow.tested),
        is_returned=bool(term.bit & flow.returned.data),
        is_demanded=bool(term.bit & flow.demanded),
        is_handled=_is_handled(term),
        survives_resizing=not {"RuntimeError", *_ANYTHING}.isdisjoint(term.caught),
        has_constant_key=all(map(is_constant, keys)),
        is_top=is_last or (called == "pop" and not keys and term.is_dropped),
        is_sole_loop=not term.in_loop and called != "next",
        is_on_new=bool(term.receiver & flow.creations),
        seeming_lock=term.seeming_lock,
        is_by_thread=bool((term.key | term.sought) & flow.identities),
    )


def _is_handled(term: Term) -> bool:
    return not _FAILED_LOOK_UPS.isdisjoint(term.caught)


def _are_adjacent(flow: Flow, first: Term, second: Term) -> bool:
    """Bits are given out in the order of the source."""
    between = second.bit - (first.bit << 1)
    if between < 0:
        return any(joint & first.bit and joint & second.bit for joint in flow.joints)
    shares_source = first.stored.data & second.stored.data
    return bool(shares_source) or not any(nodes & between == nodes for nodes in flow.work)


def _is_returned(path: list[_Found]) -> bool:
    return all(each.term.bit & each.flow.returned.data for each in path[1:])


def _dependence(
    earlier: list[_Found], later: list[_Found], plain: Relation, is_changed: bool
) -> Relation:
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
        # An entry that has expired is as good as missing.
        comparison._replace(orders=False) if comparison.operands & each.flow.clocks else comparison
        for depth, each in enumerate(earlier)
        for comparison in each.flow.comparisons
        if each.term.bit & comparison.operands
        and comparison.bit & (each.flow.returned.influence if depth else conditions)
    ]
    is_cleanup = act.cleanup is not None and act.cleanup is not earlier[0].term.cleanup
    return replace(
        plain,
        feeds=is_stored and not is_copy,
        selects=carried and names_item and bool(source & act.key),
        governs=bool(source & conditions) or (is_stored and is_copy),
        meets=in_one_statement and carried and _is_returned(later),
        compares=bool(comparisons),
        orders=any(comparison.orders for comparison in comparisons),
        claims=any(control & source and not nodes & act.bit for control, nodes in flow.effects),
        memoises=carried and bool(source & flow.returned.data),
        stores_argument=bool(act.stored.plain & PARAMETER) and _stores_argument(later[-1].term),
        is_handled=any(_is_handled(each.term) for each in later),
        restores=is_stored and (is_cleanup or (is_changed and is_copy)),
        is_own_id=any(each.operands & flow.identities for each in comparisons),
    )


def _stores_argument(term: Term) -> bool:
    return isinstance(term.stored_node, ast.Name) and bool(term.stored.plain & PARAMETER)
