"""Whether a store keeps a rival from harming a read and the write that relies on it."""

from atomicinfer.infer.reading.results import Results
from atomicinfer.infer.replay.stores.links import Link
from atomicinfer.infer.replay.stores.steps import Hold, Place, Sent, overlap
from atomicinfer.infer.replay.threads import path
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.stores.schema import Schema
from atomicinfer.tracefile.events import Op

UNHEEDED = "unheeded"
"""The write is conditional, but the code goes on whether or not it changed a row."""


class Protection:
    def __init__(self, catalog: Catalog, results: Results, schema: Schema) -> None:
        self._catalog, self._results, self._schema = catalog, results, schema

    def _covers(self, hold: Hold, read: Sent, write: Sent) -> bool:
        """A lock on rows stops no new row, and guards no other row of its own table."""
        if hold.table != read.access.table or hold.rows is None:
            return hold.name != read.name and not hold.is_shared
        is_on_it = self._schema.is_one_row(read.access) and overlap(hold.rows, read.values)
        is_on_all = hold.rows.items() <= read.values.items()
        return write.access.op != Op.INSERT and (is_on_it or is_on_all)

    def held(self, read: Sent, write: Sent) -> tuple[str, ...]:
        """The locks that keep rivals out all the way from one to the other."""
        kept = (each for each in read.kept_until(write) if self._covers(each, read, write))
        return tuple(dict.fromkeys(each.name for each in kept))

    def _is_limit(self, link: Link) -> bool:
        return link.read.access.op == Op.SIZE and link.relation.orders

    def sought(self, link: Link, write: Sent) -> tuple[str, ...]:
        """The columns of a new row that the check looked at, unless that counted up to a limit."""
        check, change = link.read.access, write.access
        if change.op != Op.INSERT or not change.table or self._is_limit(link):
            return ()
        checked = check.condition | check.extremes | check.joins
        checked &= {*change.columns} or checked  # not a key that the database gives out
        return tuple(sorted(checked))

    def is_constrained(self, link: Link, write: Sent) -> bool:
        """Whether a unique constraint lies on such columns."""
        sought = {*self.sought(link, write)}
        return bool(sought) and any(each <= sought for each in self._schema.unique(write.name))

    def _is_caught(self, write: Sent, place: Place) -> bool:
        sites = path(self._catalog, place.call, None, place.site)[1:]
        return write.is_handled or self._results.catches_violation(sites)

    def argument(self, link: Link, write: Sent, column: str) -> str:
        """The name of the one that makes the pair harmless, if any does."""
        read, change, place = link.read, write.access, write.place or link.act
        is_count = read.access.op == Op.SIZE
        if read.watch is not None and read.watch is write.watch:
            return "watched"
        if change.table and change.op == Op.INSERT:
            # Of a table that was made elsewhere, a handler is all that shows its constraint.
            is_unknown = not self._schema.unique(read.name) and not self._is_limit(link)
            is_checked = is_unknown or self.is_constrained(link, write)
            return "constraint" * (is_checked and self._is_caught(write, place))
        is_heeded = self._results.heeds_count(self._catalog.site(place.site))
        if not change.table:
            return "conditional" * (change.op != Op.PUT and is_heeded and not is_count)
        if is_count or not read.access.excludes.isdisjoint(change.equal.keys() - change.columns):
            return ""  # it changes another row than those that it read
        if read.snapshot is not None and read.snapshot is write.snapshot:
            return "snapshot"
        if change.op == Op.DISCARD:
            return "conditional" * is_heeded
        is_swap = not change.equal.keys().isdisjoint(change.columns)
        if is_swap or (column in change.condition and not link.relation.feeds):
            # An ORM that sends the statement by itself raises if its version is not there.
            return "conditional" if is_heeded or (is_swap and link.act != place) else UNHEEDED
        return ""
