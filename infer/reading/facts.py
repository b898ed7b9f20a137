"""What the source says of one access."""

import ast

from atomicinfer.infer.observations import Facts
from atomicinfer.infer.reading import syntax
from atomicinfer.infer.reading.flow import PARAMETER, Flow, Term, is_constant
from atomicinfer.infer.reading.pieces import Found

_ANYTHING = ("Exception", "BaseException")
_FAILED_LOOK_UPS = {"KeyError", "IndexError", "LookupError", "ValueError", "StopIteration"}
_FAILED_LOOK_UPS |= {"AttributeError", "TypeError", "NameError", "ZeroDivisionError", *_ANYTHING}


def facts_of(found: Found | None) -> Facts:
    if found is None:
        return Facts()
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
        stores_argument=stores_argument(found),
        keeps_stored=_keeps_stored(flow, term),
        is_checked=is_compared or bool(term.bit & flow.tested),
        is_returned=bool(term.bit & flow.returned.data),
        is_demanded=bool(term.bit & flow.demanded),
        is_handled=is_handled([found]),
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


def is_handled(path: list[Found]) -> bool:
    """Whether a failure of the last is caught there, or in the calls that lead to it."""
    caught = {name for each in path for name in each.term.caught}
    may_be_empty = syntax.last_name(getattr(path[-1].node, "func", None)) in ("get", "get_nowait")
    return not _FAILED_LOOK_UPS.isdisjoint(caught) or (may_be_empty and "Empty" in caught)


def stores_argument(store: Found) -> bool:
    """Other than as a part of its own key, for then two callers store the same."""
    stored, bits = store.term.stored_node, store.term.key * isinstance(store.node, ast.Subscript)
    key = [node for node, term in store.flow.terms.items() if term.bit & bits]
    is_plain = all(isinstance(each, ast.Name | ast.Tuple) for each in key)
    parts = (store.flow.terms.get(each) for each in getattr(stored, "elts", [stored]))
    is_given = any(each and each.copies & PARAMETER for each in parts)
    is_key = is_plain and isinstance(stored, ast.Name) and stored.id in map(syntax.last_name, key)
    return is_given and not is_key and not isinstance(stored, ast.Attribute)
