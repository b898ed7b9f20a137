"""Finds the read of the same rows or key that a write relies on."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.observations import Relation
from atomicinfer.infer.reading.results import Dependence, Part, Results
from atomicinfer.infer.replay.stores.steps import Place, Recent, Sent, Touch, overlap
from atomicinfer.infer.replay.threads import common_call, path
from atomicinfer.infer.scanning.catalog import Catalog, Site
from atomicinfer.infer.stores.accesses import EVERY
from atomicinfer.infer.stores.schema import Schema
from atomicinfer.tracefile.events import Op

_JOINED = ("feeds", "selects", "governs", "compares", "orders", "claims", "memoises")
_UNRELATED = Dependence(Relation())
_Tie = tuple[Place, Place, Relation]
"""One way from a read to a write: the `look` and `act` of a Link, and how they are related."""


class Link(NamedTuple):
    """A read, and how a write relies on it."""

    read: Sent
    relation: Relation
    look: Place
    """Where the code gets what was read."""
    act: Place
    """Where it asks for the write."""


def _is_tied(relation: Relation) -> bool:
    return relation.feeds or relation.selects or relation.governs


def _join(read: Sent, ties: Iterable[_Tie]) -> Link | None:
    """All the ways in which the code leads from the read to the write, as one."""
    found = sorted((each for each in ties if _is_tied(each[2])), key=lambda each: not each[2].feeds)
    if not found:
        return None
    joined = {name: any(getattr(each[2], name) for each in found) for name in _JOINED}
    return Link(read, replace(Relation(), **joined), *found[0][:2])


def _gives_row(read: Sent) -> bool:
    return read.access.op == Op.GET and len(read.access.columns) > 1


class Links:
    def __init__(self, catalog: Catalog, results: Results, schema: Schema) -> None:
        self._catalog, self._results, self._schema = catalog, results, schema
        self._relate = cache(results.relate)

    def paths(self, look: Place, act: Place) -> tuple[list[Site], list[Site], bool]:
        """From the innermost function that ran both, and whether there is one."""
        common = common_call(look.call, act.call)
        first, second = (path(self._catalog, each.call, common, each.site) for each in (look, act))
        return (first, second, True) if common else (first[1:], second[1:], False)

    def depend(self, recent: Recent, look: Place, act: Place, column: str = "") -> Dependence:
        """What a framework calls in turn belongs together only in a request."""
        first, second, meet = self.paths(look, act)
        if not recent.is_request and (not meet or (len(first) > 1 and first[0] == second[0])):
            return _UNRELATED
        return self._relate(tuple(first), second[0], column, meet=meet)

    def _may_meet(self, read: Sent, write: Sent) -> bool:
        """A new row is not one that was asked for by a key which the database gives out."""
        if read.name != write.name or not overlap(read.values, write.values):
            return False
        given = {*write.access.columns} if write.access.op == Op.INSERT else set()
        groups = self._schema.unique(read.name) if given else ()
        return not any(each <= read.values.keys() and each.isdisjoint(given) for each in groups)

    def _reads(self, recent: Recent, write: Sent) -> Iterator[Sent]:
        """The latest first."""
        return (each for each in reversed(recent.reads) if self._may_meet(each, write))

    def to_whole(self, recent: Recent, write: Sent, acts: list[Place]) -> Iterator[Link]:
        """Of a key, or of a table's rows. A later check replaces an earlier, but not a count."""
        sorts = set()
        for read in self._reads(recent, write):
            if not read.place or (is_count := read.access.op == Op.SIZE) in sorts:
                continue
            ties = [(read.place, a, self.depend(recent, read.place, a).relation) for a in acts]
            if write.place and self._is_one_call(recent, read, write):
                ties.append((read.place, write.place, Relation(governs=True)))
            if link := _join(read, ties):
                sorts.add(is_count)
                yield link

    def _is_one_call(self, recent: Recent, read: Sent, write: Sent) -> bool:
        """Whether one call of a library, such as get_or_create, looks and inserts."""
        if not (read.place and write.place and write.access.op == Op.INSERT and read.access.table):
            return False
        first, second, meet = self.paths(read.place, write.place)
        is_later_round = any(e.name == read.name and e.time > read.time for e, _ in recent.writes)
        return meet and first == second[:1] and not is_later_round

    def _loaded(self, read: Sent, touch: Touch) -> bool:
        """Django makes new objects for each query, so one that is older has older values."""
        if read.stored.client != "django" or not read.place:
            return True
        site = self._catalog.site(read.place.site)
        is_new = touch.since > read.time and not self._results.is_dropped(site)
        return is_new or self._results.refreshes(site)

    def _is_used(self, column: str, read: Sent, parts: frozenset[Part]) -> bool:
        """Whether these parts of a result may be the column. A model has no indices."""
        columns, model = read.access.columns, self._schema.values.get(read.name)
        indices = {part for part in parts if isinstance(part, int)}
        if EVERY in columns:
            return column in parts or bool(indices)
        is_indexed = column in columns and columns.index(column) in indices
        is_indexed &= not (model and model < {*columns})
        return columns == (column,) or is_indexed or (column in parts and column in columns)

    def _by_result(
        self, recent: Recent, read: Sent, act: Place, column: str, *, is_constant: bool
    ) -> _Tie:
        """Through the value of the query's own call."""
        assert read.place
        relation, stored, tested = self.depend(recent, read.place, act, column)
        is_tested = relation.governs and self._is_used(column, read, tested)
        # To give a row a new key is not to use up the one that it was found by.
        is_key = column in read.access.equal and self._schema.is_one_row(read.access)
        is_renamed = is_key and not is_constant
        is_sought = column in read.access.condition and _is_tied(relation) and not is_renamed
        relation = replace(
            relation,
            feeds=relation.feeds and self._is_used(column, read, stored),
            selects=False,
            governs=is_tested or is_sought,
            orders=relation.orders and (is_tested or read.access.op == Op.SIZE),
        )
        return read.place, act, relation

    def to_column(
        self, recent: Recent, write: Sent, column: str, acts: list[Place], *, is_constant: bool
    ) -> Link | None:
        looks = [t for t in recent.looks.values() if (t.table, t.column) == (write.name, column)]
        ties = [
            (look, (look.place, act, self._by_attribute(recent, look.place, act, column)))
            for look in looks
            for act in acts
        ]
        for read in self._reads(recent, write):
            is_given = column in read.access.columns or EVERY in read.access.columns
            own = [tie for look, tie in ties if is_given and self._loaded(read, look)]
            if read.place and (is_given or column in read.access.condition):
                own += (
                    self._by_result(recent, read, a, column, is_constant=is_constant) for a in acts
                )
            if link := _join(read, own):
                return link
        rows = filter(_gives_row, self._reads(recent, write))
        if write.name in recent.inserted or any(self._loaded(r, t) for r in rows for t in looks):
            return None
        # The session held the row already, or the caller read it.
        for look, tie in reversed(ties):
            access = write.access._replace(op=Op.GET, excludes=frozenset())
            read = write._replace(access=access, place=None, time=-1, waits=())
            if link := _join(read._replace(holds=look.holds, paused=look.paused), [tie]):
                return link
        return None

    def _by_attribute(self, recent: Recent, look: Place, act: Place, column: str) -> Relation:
        if look == act and self._results.changes_value(self._catalog.site(look.site)):
            return Relation(feeds=True)
        return replace(self.depend(recent, look, act, column).relation, selects=False)

    def to_save(self, recent: Recent, write: Sent, change: Touch) -> Sent | None:
        """The read of the row that is being saved, unless the task made that row."""
        rows = filter(_gives_row, self._reads(recent, write))
        read = next((each for each in rows if self._loaded(each, change)), None)
        return read if read and read.time > recent.inserted.get(write.name, -1) else None
