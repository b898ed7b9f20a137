"""What the source says of two accesses: how the later one depends on the earlier."""

import ast
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from atomicinfer.infer.observations import Relation
from atomicinfer.infer.reading.facts import is_handled, stores_argument
from atomicinfer.infer.reading.flow import PARAMETER, Flow, Term
from atomicinfer.infer.reading.pieces import Found
from atomicinfer.infer.scanning.catalog import Site

Find = Callable[[Site], Found | None]


def relate(find: Find, first: Sequence[Site], second: Sequence[Site], is_changed: bool) -> Relation:
    """See `Reading.relate`."""
    # The manager is made, entered and left on one line, as far as positions go.
    is_one_line = first[0].position == second[0].position
    brackets = _passes(second, "exit__") and (is_one_line or _passes(first, "enter__"))
    is_direct = len(first) == len(second) == 1
    if not is_direct:
        first, second = _inlined(find, first), _inlined(find, second)
    start, end = find(first[0]), find(second[0])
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
        found = find(site)
        if not found or not found.term.bit & found.flow.returned.influence:
            return plain
        earlier.append(found)
    later = [found for site in second if (found := find(site))]
    is_known = len(later) == len(second)
    return _dependence(earlier, later, plain, is_changed) if is_known else plain


def _inlined(find: Find, path: Sequence[Site]) -> list[Site]:
    """A generator expression is part of the flow that it is written in, and not a callee."""
    kept = list(path[:1])
    for site in path[1:]:
        if site.position.function.endswith("<genexpr>"):
            outer, inner = find(kept[-1]), find(site)
            if outer and inner and outer.flow is inner.flow:
                kept.pop()
        kept.append(site)
    return kept


def _passes(path: Sequence[Site], ending: str) -> bool:
    """Whether the calls go through a function whose name has this ending."""
    return len(path) > 1 and any(site.position.function.endswith(ending) for site in path[1:])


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
    """Adds to `plain` how the later access depends on the earlier."""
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
        stores_argument=bool(act.stored.plain & PARAMETER) and stores_argument(later[-1]),
        is_handled=is_handled(later),
        restores=is_stored and (is_cleanup or (is_changed and is_copy)),
        is_own_id=any(each.operands & flow.identities for each in comparisons),
    )
