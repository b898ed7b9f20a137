"""What the source does with the result of a query, and how it makes a key."""

import ast
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.model import short
from atomicinfer.infer.observations import Relation
from atomicinfer.infer.reading.flow import REMARKS, Flow, Term, Value, is_constant
from atomicinfer.infer.reading.pieces import Found
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.reading.syntax import last_name
from atomicinfer.infer.scanning.catalog import Site

_OF_STORES = {"save", "add", "delete", "update", "commit", "flush", "refresh", "rollback", "close"}
_OF_STORES |= {"execute", "refresh_from_db", "full_clean", "expire", "multi", "watch", "asave"}
_NO_WORK = _OF_STORES | REMARKS | {"print", "success", "flash", "abort", "setattr", "sleep"}
_CHANGES = {"append", "extend", "insert", "add", "update", "remove", "pop", "setdefault", "discard"}
_DEFAULTING = ("get", "pop", "getattr")
_COUNTS = ("rowcount", "statusmessage", "total_changes")
_VIOLATIONS = ("IntegrityError", "Violation", "DatabaseError", "DBAPIError", "SQLAlchemyError")
_MOST_STEPS = 4  # from a variable to what was assigned to it
_LONGEST_KEY = 60

Part = int | str
"""Of a row: an index, or the name of a column."""


class Dependence(NamedTuple):
    relation: Relation
    stored: frozenset[Part] = frozenset()
    """The parts of the result that go into the write."""
    tested: frozenset[Part] = frozenset()
    """Those that decide on it."""


def _call(found: Found) -> Found:
    """The call itself, if the site is that of its `await`."""
    if isinstance(found.node, ast.Await) and found.node.value in found.flow.terms:
        node = found.node.value
        return found._replace(node=node, term=found.flow.terms[node])
    return found


def _parts(found: Found, used: int) -> Iterator[Part]:
    """Those of its result that are among the `used` expressions."""
    for node, term in found.flow.terms.items():
        if term.bit & used and term.sources & found.term.bit:
            if term.part is not None:
                yield term.part
            elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
                yield from (e for e in [node.slice.value] if isinstance(e, int | str))
            elif isinstance(node, ast.Attribute):
                yield node.attr


def _receiver(found: Found) -> int:
    owner = getattr(getattr(found.node, "func", found.node), "value", None)
    return found.flow.terms[owner].sources if owner in found.flow.terms else 0


def _stored(act: Found, column: str) -> tuple[ast.AST | None, Value]:
    """What it gives the column. A call may name that, as in `update(total=...)`."""
    if not isinstance(act.node, ast.Call):
        return act.term.stored_node, act.term.stored
    for node in ast.walk(act.node):
        if isinstance(node, ast.keyword) and node.arg in (column, column.removesuffix("_id")):
            term = act.flow.terms.get(node.value)
            plain = term.copies * isinstance(node.value, ast.Name) | term.bit if term else 0
            return node.value, Value(term.sources if term else 0, plain)
    return None, act.term.stored.computed()


def _is_kept(source: Found, value: ast.AST | None, given: Value) -> bool:
    """As in `row.name = form.get("name", row.name)`: the old value is only a default."""
    is_default = isinstance(value, ast.Call) and last_name(value.func) in _DEFAULTING
    is_default &= getattr(value, "args", [])[-1:] == [source.node]
    return is_default or (
        isinstance(source.node, ast.Attribute) and bool(source.term.bit & given.plain)
    )


def _is_dropped(flow: Flow, node: ast.AST) -> bool:
    awaits = (t for n, t in flow.terms.items() if isinstance(n, ast.Await) and n.value is node)
    return any(term.is_dropped for term in (flow.terms[node], *awaits))


def _does_work(source: Found, act: Term) -> bool:
    """Whether the result also decides on a call that is made for its effect, such as a mail."""
    return any(
        isinstance(node, ast.Call)
        and term is not act
        and term.control & source.term.bit
        and not term.control & ~act.control
        and last_name(node.func) not in _NO_WORK
        and _is_dropped(source.flow, node)
        for node, term in source.flow.terms.items()
    )


class Results:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def _path(self, sites: Sequence[Site]) -> list[Found]:
        return [_call(found) for site in sites if (found := self._reading.find(site))]

    def relate(self, first: Sequence[Site], second: Site, column: str, *, meet: bool) -> Dependence:
        """As `Reading.relate`. Unless they `meet` in one function, only an exception ties them."""
        earlier, later = self._path(first), self._path([second])
        if len(earlier) < len(first):
            return Dependence(Relation())
        stored: set[Part] = set()
        tested: set[Part] = set()
        deciding: list[tuple[Found, int]] = []
        # Going outwards through the calls: is the result still part of what each one returns, and
        # does it at least decide that?
        is_returned = is_deciding = True
        raises = False
        for found in reversed(earlier[meet:]):
            flow, bit = found.flow, found.term.bit
            raises |= is_deciding and bool(bit & flow.raised)
            deciding.append((found, (flow.raised | flow.returned.influence) * is_deciding))
            stored.update(_parts(found, flow.returned.data * is_returned))
            is_returned &= bool(bit & flow.returned.data)
            is_deciding &= bool(bit & flow.returned.influence)
        relation = Relation(governs=raises)
        if meet and later and later[0].flow is earlier[0].flow:
            source, act, bit = earlier[0], later[0], earlier[0].term.bit
            conditions = (act.term.control | act.term.stored.choice) * is_deciding
            value, given = _stored(act, column)
            is_stored = is_returned and bool(bit & given.data)
            deciding.append((source, conditions))
            stored = stored | {*_parts(source, given.data)} if is_stored else set()
            relation = Relation(
                feeds=is_stored and not _is_kept(source, value, given),
                selects=is_returned and bool(bit & _receiver(act)),
                governs=raises or bool(bit & conditions),
                claims=is_deciding and _does_work(source, act.term),
                memoises=is_returned and bool(bit & source.flow.returned.data),
            )
        comparisons = [
            each
            for found, used in deciding * relation.governs
            for each in found.flow.comparisons
            if each.bit & used and each.operands & found.term.bit
        ]
        tested.update(part for each in deciding * relation.governs for part in _parts(*each))
        relation = replace(
            relation,
            compares=bool(comparisons),
            orders=any(each.orders for each in comparisons),
        )
        return Dependence(relation, frozenset(stored), frozenset(tested))

    def catches_violation(self, sites: Sequence[Site]) -> bool:
        """Whether the breach of a constraint at the last of these calls is caught in any."""
        caught = {name for found in self._path(sites) for name in found.term.caught}
        return any(name.endswith(_VIOLATIONS) or name in ("Exception", "Error") for name in caught)

    def heeds_count(self, site: Site) -> bool:
        """Whether the code looks at how many rows its statement changed."""
        for found in self._path([site]):
            counts = (last_name(node) in _COUNTS for node in found.flow.terms)
            is_call = isinstance(found.node, ast.Call)
            return (is_call and not _is_dropped(found.flow, found.node)) or any(counts)
        return False

    def changes_value(self, site: Site) -> bool:
        """Whether the list or dict that is read there is changed in place."""
        return any(
            last_name(node) in _CHANGES
            or isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)
            for found in self._path([site])
            for node in found.flow.terms
            if isinstance(node, ast.Attribute | ast.Subscript) and node.value is found.node
        )

    def is_dropped(self, site: Site) -> bool:
        return any(_is_dropped(found.flow, found.node) for found in self._path([site]))

    def refreshes(self, site: Site) -> bool:
        """Whether its query fills an object that is there already."""
        nodes = [found.node for found in self._path([site])]
        return any("refresh" in last_name(getattr(each, "func", None)) for each in nodes)

    def stores_constant(self, site: Site) -> bool:
        return any(is_constant(found.term.stored_node) for found in self._path([site]))

    def key(self, site: Site, index: int) -> str:
        """The code that makes a call's key, as a template such as `points:{player}`."""
        node: ast.AST | None = None
        for found in self._path([site]):
            call = found.node
            given = [*getattr(call, "args", ()), *(k.value for k in getattr(call, "keywords", ()))]
            given = [call.slice] if isinstance(call, ast.Subscript) else given
            if given and isinstance(given[0], ast.List | ast.Tuple):
                given = given[0].elts
            node = _origin(found, given[index]) if index < len(given) else None
        if isinstance(node, ast.Constant | ast.JoinedStr):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            return "".join(map(_spelled, parts))[:_LONGEST_KEY]
        code = ast.unparse(node)[:_LONGEST_KEY] if node else "key"
        return f"{{{code}}} in {short(site.position.function)}"


def _spelled(part: ast.AST) -> str:
    if isinstance(part, ast.FormattedValue):
        return f"{{{ast.unparse(part.value)}}}"
    value = getattr(part, "value", "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _origin(found: Found, node: ast.AST) -> ast.AST:
    """What a variable was last assigned."""
    for _ in range(_MOST_STEPS):
        values = [
            term.stored_node
            for target, term in found.flow.terms.items()
            if isinstance(target, ast.Name) and isinstance(node, ast.Name) and target.id == node.id
            if term.stored_node and term.bit < found.term.bit
        ]
        node = values[-1] if values else node
    return node
