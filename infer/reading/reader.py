"""Answers questions about accesses from the flow of the source that they ran in."""

import ast
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache

from msgspec.structs import replace

from atomicinfer.infer.model import Position
from atomicinfer.infer.observations import Facts, Relation, Wait
from atomicinfer.infer.reading import decompiler, syntax, waits
from atomicinfer.infer.reading.flow import PARAMETER, Flow, Term, is_constant
from atomicinfer.infer.reading.pieces import Found, Piece, Pieces
from atomicinfer.infer.scanning.catalog import Site
from atomicinfer.tracefile.notes import Code

_ANYTHING = ("Exception", "BaseException")
_FAILED_LOOK_UPS = {"KeyError", "IndexError", "LookupError", "ValueError", "StopIteration"}
_FAILED_LOOK_UPS |= {"AttributeError", "TypeError", "NameError", "ZeroDivisionError", *_ANYTHING}


class Reading:
    def __init__(
        self,
        sources: Mapping[str, str],
        codes: Mapping[str, Sequence[Code]],
        cut: Callable[[str], Pieces],
    ) -> None:
        """Both are by file. The outlines in `codes` serve where there is no source.

        `cut` gives a text's pieces, which other traces may have parsed already.
        """
        self._sources = sources
        self._codes = codes
        self._pieces = {path: cut(text) for path, text in sources.items()}
        # Replay asks these again and again.
        self.find, self.facts = cache(self._find), cache(self._facts)
        self.in_loop, self._relations = cache(self._in_loop), cache(self._relate)
        self._whole = cache(lambda *key: Piece(tree) if (tree := self.tree(*key)) else None)
        self.too_new: dict[str, bool] = {}
        """The files that this Python cannot parse, and whether outlines made up for that."""

    def tree(self, path: str, function: str = "") -> ast.Module | None:
        """Of the whole file or, failing that, of its outlines, or those of one function."""
        codes = self._codes.get(path, ())
        codes = [each for each in codes if function.endswith(each.name)] if function else codes
        if path in self._sources:
            if tree := self._pieces[path].tree:
                return tree
            self.too_new[path] = all(code.outline for code in codes)
        with suppress(*syntax.UNPARSABLE):
            return decompiler.module(codes)
        return None

    def _piece(self, position: Position) -> Piece | None:
        path = position.file
        if path in self._pieces and (piece := self._pieces[path].at(position.line)):
            return piece
        # All that `exec` makes has one path, so its spans are its function's alone.
        return self._whole(path, position.function if path.startswith("<") else "")

    def _may_hold(self, position: Position, *words: str) -> bool:
        pieces = self._pieces.get(position.file)
        return pieces is None or any(pieces.may_hold(position.line, word) for word in words)

    def _find(self, site: Site) -> Found | None:
        piece = self._piece(site.position)
        with suppress(RecursionError):
            return piece.find(site.span) if piece else None
        return None

    def _facts(self, site: Site) -> Facts:
        return _facts_of(found) if (found := self.find(site)) else Facts()

    def is_awaited(self, site: Site) -> bool:
        return self._may_hold(site.position, "wait", "sleep") and self.facts(site).is_awaited

    def polls_under(self, site: Site, taken_at: Site) -> bool:
        """Whether a loop around `site` sleeps, and all the while keeps a lock from outside it."""
        found = self.find(site)
        for loop, called in found.flow.polls if found else ():
            lines = range(loop.lineno, (loop.end_lineno or 0) + 1)
            if site.position.line in lines:
                is_inside = taken_at.position.file == site.position.file
                is_inside &= taken_at.position.line in lines
                return not is_inside and {"wait", "release"}.isdisjoint(called)
        return False

    def share_block(self, first: Site, second: Site) -> tuple[bool, bool]:
        """Whether the second runs under all the conditions of the first, and if there are any."""
        earlier, later = self.find(first), self.find(second)
        if not earlier or not later or earlier.flow is not later.flow:
            return True, False
        return not earlier.term.control & ~later.term.control, bool(earlier.term.control)

    def waits(self, start: Position) -> list[Wait]:
        may_wait = start.file in self._sources and self._may_hold(start, ".wait")
        if not may_wait or not (piece := self._piece(start)):
            return []
        for _, node in syntax.definitions(piece.tree):
            is_it = syntax.first_line(node) == start.line and start.function.endswith(node.name)
            if is_it and isinstance(node, syntax.Definition):
                with suppress(RecursionError):
                    return list(waits.conditions(node, start))
        return []

    def releases(self, site: Site) -> bool:
        """Whether the function that takes a lock there means to give it up, as far as is known."""
        piece = self._piece(site.position)
        bodies = [body for _, body, _ in piece.nodes(site.span)] if piece else []
        return any(name.startswith("release") for name in syntax.calls(bodies[:1]))

    def _in_loop(self, site: Site) -> bool:
        may_loop = site.span[2] and self._may_hold(site.position, "for", "while")
        piece = self._piece(site.position) if may_loop else None
        nodes = piece.nodes(site.span) if piece else []
        return any(in_loop for _, _, in_loop in nodes[:1])

    def loop_covers(self, site: Site, pause: Site) -> bool:
        """Whether the loop that takes its items at `site` can be under way at `pause`."""
        found = self.find(site)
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
                outer, inner = self.find(kept[-1]), self.find(site)
                if outer and inner and outer.flow is inner.flow:
                    kept.pop()
            kept.append(site)
        return kept

    def relate(self, first: Sequence[Site], second: Sequence[Site], is_changed: bool) -> Relation:
        """How two accesses depend on each other.

        Each comes as the calls that lead to it from the function that both ran in, and itself.
        `is_changed` says that the thread wrote to the location of the first in between.
        """
        return self._relations(tuple(first), tuple(second), is_changed)

    def _relate(self, first: Sequence[Site], second: Sequence[Site], is_changed: bool) -> Relation:
        # The manager is made, entered and left on one line, as far as positions go.
        is_one_line = first[0].position == second[0].position
        brackets = _passes(second, "exit__") and (is_one_line or _passes(first, "enter__"))
        is_direct = len(first) == len(second) == 1
        if not is_direct:
            first, second = self._inlined(first), self._inlined(second)
        start, end = self.find(first[0]), self.find(second[0])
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
            found = self.find(site)
            if not found or not found.term.bit & found.flow.returned.influence:
                return plain
            earlier.append(found)
        later = [found for site in second if (found := self.find(site))]
        is_known = len(later) == len(second)
        return _dependence(earlier, later, plain, is_changed) if is_known else plain


def _passes(path: Sequence[Site], ending: str) -> bool:
    """Whether the calls go through a function whose name has this ending."""
    return len(path) > 1 and any(site.position.function.endswith(ending) for site in path[1:])


def _facts_of(found: Found) -> Facts:
    flow, term, node, is_predicate = found
    stored = term.stored_node
    literal = stored.value if isinstance(stored, ast.Constant) else ...
    called = syntax.last_name(node.func) if isinstance(node, ast.Call) else ""
    keys = [node.slice] if isinstance(node, ast.Subscript) else getattr(node, "args", [])[:1]
    keys = [*filter(None, getattr(keys[0], "keys", keys))] if keys else []
    key = keys[0].value if len(keys) == 1 and isinstance(keys[0], ast.Constant) else None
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
        stores_argument=_stores_argument(found),
        keeps_stored=_keeps_stored(flow, term),
        is_checked=is_compared or bool(term.bit & flow.tested),
        is_returned=bool(term.bit & flow.returned.data),
        is_demanded=bool(term.bit & flow.demanded),
        is_handled=_is_handled([found]),
        survives_resizing=not {"RuntimeError", *_ANYTHING}.isdisjoint(term.caught),
        has_constant_key=all(map(is_constant, keys)),
        key=key if isinstance(key, str) and key.isidentifier() else "",
        is_top=is_last or (called == "pop" and not keys and term.is_dropped),
        is_sole_loop=not term.in_loop and called != "next",
        is_on_new=bool(term.copies & flow.creations),
        seeming_lock=term.seeming_lock,
        is_by_thread=bool((term.key | term.sought) & flow.identities),
    )


def _keeps_stored(flow: Flow, store: Term) -> bool:
    """What it stores was made anyway, and is used anyway, with nothing newer in its place."""
    own = flow.terms.get(store.stored_node) if store.stored_node else None
    size = own.copies.bit_length() if own else 0
    if size < 2:
        return False
    terms = list(flow.terms.values())  # in the order of their bits, the first being 2
    conditions = store.control & ~terms[size - 2].control
    later = (each for each in terms if each.bit > store.bit and each.copies.bit_length() == size)
    return any(store.is_dropped or conditions & ~each.control for each in later if each is not own)


def _is_handled(path: list[Found]) -> bool:
    """Whether a failure of the last is caught there, or in the calls that lead to it."""
    caught = {name for each in path for name in each.term.caught}
    may_be_empty = syntax.last_name(getattr(path[-1].node, "func", None)) in ("get", "get_nowait")
    return not _FAILED_LOOK_UPS.isdisjoint(caught) or (may_be_empty and "Empty" in caught)


def _are_adjacent(flow: Flow, first: Term, second: Term) -> bool:
    """Bits are given out in the order of the source."""
    between = second.bit - (first.bit << 1)
    if between < 0:
        return any(used & first.bit and used & second.bit for used in flow.statements)
    shares_source = first.stored.data & second.stored.data
    return bool(shares_source) or not any(nodes & between == nodes for nodes in flow.work)


def _is_returned(path: list[Found]) -> bool:
    return all(each.term.bit & each.flow.returned.data for each in path[1:])


def _dependence(
    earlier: list[Found], later: list[Found], plain: Relation, is_changed: bool
) -> Relation:
    """Adds to `plain` how the later access depends on the earlier. See `Reading.relate`."""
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
    in_one_statement = any(used & source and used & act.bit for used in flow.statements)
    # Choosing what to assign is as good as choosing whether to; choosing what to pass is not.
    conditions = act.control | (0 if act.key else act.stored.choice)
    comparisons = [
        # An entry that has expired is as good as missing.
        replace(comparison, orders=False) if comparison.operands & each.flow.clocks else comparison
        for depth, each in enumerate(earlier)
        for comparison in each.flow.comparisons
        if each.term.bit & comparison.operands
        and comparison.bit & (each.flow.returned.influence if depth else conditions)
    ]
    work = [nodes for control, nodes in flow.effects if control & source and not nodes & act.bit]
    is_cleanup = act.cleanup is not None and act.cleanup is not earlier[0].term.cleanup
    return replace(
        plain,
        feeds=is_stored and not is_copy,
        selects=carried and names_item and bool(source & act.key),
        governs=bool(source & conditions) or (is_stored and is_copy),
        meets=in_one_statement and carried and _is_returned(later),
        compares=bool(comparisons),
        orders=any(comparison.orders for comparison in comparisons),
        claims=bool(work),
        precedes_work=any(nodes > act.bit for nodes in work),
        memoises=carried and bool(source & flow.returned.data),
        stores_argument=bool(act.stored.plain & PARAMETER) and _stores_argument(later[-1]),
        is_handled=_is_handled(later),
        restores=is_stored and (is_cleanup or (is_changed and is_copy)),
        is_own_id=any(each.operands & flow.identities for each in comparisons),
    )


def _stores_argument(store: Found) -> bool:
    """Other than as a part of its own key, for then two callers store the same."""
    stored, bits = store.term.stored_node, store.term.key * isinstance(store.node, ast.Subscript)
    key = [node for node, term in store.flow.terms.items() if term.bit & bits]
    is_plain = all(isinstance(each, ast.Name | ast.Tuple) for each in key)
    parts = (store.flow.terms.get(each) for each in getattr(stored, "elts", [stored]))
    is_given = any(each and each.copies & PARAMETER for each in parts)
    is_key = is_plain and isinstance(stored, ast.Name) and stored.id in map(syntax.last_name, key)
    return is_given and not is_key and not isinstance(stored, ast.Attribute)
