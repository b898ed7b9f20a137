"""Makes uses of each write to a store, and pairs them with their reads and with each other."""

from msgspec import Struct
from msgspec.structs import replace

from atomicinfer.infer.observations import (
    Evidence,
    Facts,
    Pair,
    PairSummary,
    Pause,
    Relation,
    Use,
    add,
)
from atomicinfer.infer.reading.results import Results
from atomicinfer.infer.replay.stores.links import Link, Links
from atomicinfer.infer.replay.stores.protection import UNHEEDED, Protection
from atomicinfer.infer.replay.stores.steps import Place, Recent, Sent, Touch, overlap
from atomicinfer.infer.replay.stores.uses import Uses
from atomicinfer.infer.replay.threads import Thread
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.stores.accesses import KEY
from atomicinfer.infer.stores.schema import Schema
from atomicinfer.tracefile.events import Op


class _Found(Struct):
    """What is known of a pair so far."""

    summary: PairSummary
    entry: str
    """The function that a test called, if the row was read before that."""
    has_work: bool = False
    """The same read decides on a write to another table or key."""


class Pairs:
    def __init__(
        self, catalog: Catalog, results: Results, schema: Schema, uses: Uses, evidence: Evidence
    ) -> None:
        self._catalog, self._results, self._schema = catalog, results, schema
        self._links = Links(catalog, results, schema)
        self._protection = Protection(catalog, results, schema)
        self._uses, self._evidence = uses, evidence
        self._found: dict[Pair, _Found] = {}

    def _add(self, thread: Thread, pair: Pair, place: Place, entry: str = "") -> _Found:
        if pair not in self._found:
            summary = PairSummary(False, False, self._uses.example(thread.number, place))
            self._found[pair] = _Found(summary, entry)
        return self._found[pair]

    def _pair(self, thread: Thread, recent: Recent, link: Link, write: Sent, second: Use) -> None:
        read, place = link.read, link.read.place or link.look
        access, groups = read.access, self._schema.unique(read.name)
        stored = replace(
            read.stored,
            is_picked=bool(access.table) and not self._schema.is_one_row(access),
            # The first row by its primary key is only the oldest.
            is_extreme=any(
                frozenset([each]) not in groups or each in write.access.columns
                for each in access.extremes
            ),
            sought=self._protection.sought(link, write),
        )
        op = Op.GET if second.container == "column" and access.op == Op.FIND else access.op
        first = self._uses.make(second.field, op, read, place, stored)
        self._uses.visit(thread, first, read, place)
        if link.relation.governs:
            self._uses.act(thread, read, second, write)
        relation = replace(
            link.relation,
            protection=self._protection.argument(link, write, second.field.rpartition(".")[2]),
            is_constrained=self._protection.is_constrained(link, write),
        )
        has_paused = not thread.is_call and write.paused != read.paused
        pauses = (Pause(first.position, (), False, False),) * has_paused
        position = self._links.paths(link.look, link.act)[1][0].position
        held = self._protection.held(read, write)
        pair = Pair(first, second, position, held, True, True, relation, "", pauses)
        is_given = read.time < 0 and thread.is_call and not thread.is_request
        found = self._add(thread, pair, link.act, thread.entry * is_given)
        if relation.governs and not found.has_work:
            recent.checks.append((found, link, write))
            for other, acts in recent.writes:
                self._note_work(recent, found, link, write, other, acts)

    def _note_work(
        self, recent: Recent, found: _Found, link: Link, write: Sent, other: Sent, acts: list[Place]
    ) -> None:
        """What one call of the ORM deletes along with a row is no further work."""
        is_other = other.name != write.name and other.time > link.read.time
        is_part = other.access.op == write.access.op == Op.DISCARD and other.place == write.place
        if is_other and not is_part and not found.has_work:
            ties = (self._links.depend(recent, link.look, act).relation for act in acts)
            found.has_work = any(each.governs for each in ties)

    def _use(self, write: Sent, column: str, place: Place, *, is_constant: bool = False) -> Use:
        """With no `column`, of the key or of the table's rows."""
        field = f"{write.name}.{column}" if column else write.name
        stored = replace(write.stored, is_relative=(column or KEY) in write.access.relative)
        facts = Facts(stores_constant=is_constant)
        return self._uses.make(field, write.access.op, write, place, stored, facts)

    def _visit(self, thread: Thread, recent: Recent, use: Use, write: Sent, place: Place) -> None:
        """Columns of one row that one call changes go together, and so do its keys."""
        self._uses.visit(thread, use, write, place)
        if use.container == "rows":
            return
        for other, earlier, at in recent.changed:
            is_one_row = earlier.name == write.name and overlap(earlier.values, write.values)
            are_keys = other.container == use.container == "key"
            is_near = at.call is place.call and (is_one_row or are_keys)
            is_lock = other.field in use.locks or use.field in other.locks
            if is_near and other.field != use.field and not is_lock:
                held = tuple(dict.fromkeys(each.name for each in earlier.kept_until(write)))
                pair = Pair(other, use, use.position, held, False, True, Relation(adjacent=True))
                self._add(thread, pair, place)
                break
        recent.changed.appendleft((use, write, place))

    def _change(
        self, thread: Thread, recent: Recent, write: Sent, column: str, acts: list[Place]
    ) -> None:
        """`acts` are where the code set the attribute."""
        constants = (self._results.stores_constant(self._catalog.site(each.site)) for each in acts)
        is_constant = column in write.access.constant or any(constants)
        if acts := acts or [*filter(None, [write.place])]:
            place = write.place or acts[-1]
            use = self._use(write, column, place, is_constant=is_constant)
            self._visit(thread, recent, use, write, place)
            if link := self._links.to_column(recent, write, column, acts, is_constant=is_constant):
                self._pair(thread, recent, link, write, use)

    def _update(self, thread: Thread, recent: Recent, write: Sent, changes: list[Touch]) -> None:
        """Django's `save()` sets every column, of which the code has changed some."""
        access, values = write.access, self._schema.values.get(write.name, set())
        sets_all = len(values) > 1 and values <= {*access.columns}
        is_whole = sets_all and write.stored.client == "django"
        read = self._links.to_save(recent, write, changes[-1]) if is_whole and changes else None
        for column in access.columns:
            acts = [each.place for each in changes if each.column == column]
            if acts or not is_whole or column in access.relative:
                self._change(thread, recent, write, column, acts)
            elif read and column in values:
                place = write.place or changes[-1].place
                stored = replace(write.stored, is_written_back=True)
                use = self._uses.make(f"{write.name}.{column}", Op.PUT, write, place, stored)
                link = Link(read, Relation(), read.place or place, place)
                self._pair(thread, recent, link, write, use)

    def write(self, thread: Thread, recent: Recent, write: Sent) -> None:
        access, is_update = write.access, write.access.op == Op.PUT and write.access.table
        own = (each for each in recent.changes if each.table == write.name)
        changes = [e for e in own if e.column in access.columns or not (is_update or e.column)]
        recent.changes = [each for each in recent.changes if each not in changes]
        acts = [*(each.place for each in reversed(changes)), *filter(None, [write.place])]
        for found, link, earlier in recent.checks:
            self._note_work(recent, found, link, earlier, write, acts)
        if is_update:
            self._update(thread, recent, write, changes)
        elif acts:
            use = self._use(write, "", acts[-1])
            self._visit(thread, recent, use, write, acts[-1])
            is_atomic = access.op in (Op.ENSURE, Op.REWRITE)
            for link in () if is_atomic else self._links.to_whole(recent, write, acts):
                self._pair(thread, recent, link, write, use)
        if access.op == Op.INSERT:
            recent.inserted[write.name] = write.time
        recent.writes.append((write, acts))

    def finish(self) -> None:
        """A function that is given its row may rely on its callers in the package to lock that."""
        called = {edge.callee for edge in self._evidence.calling.edges if edge.caller}
        for pair, found in self._found.items():
            relation = replace(pair.relation, claims=pair.relation.claims or found.has_work)
            if relation.protection == UNHEEDED:
                relation = replace(relation, protection="conditional" * (not found.has_work))
            if found.entry not in called:
                add(self._evidence.pairs, replace(pair, relation=relation), found.summary)
