"""Pairs each write to a store with the read of the same rows or key that it relies on."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.catalog import Catalog, Site
from atomicinfer.infer.observations import Evidence, Pair, PairSummary, Pause, Relation, Use, add
from atomicinfer.infer.reading.results import Dependence, Part, Results
from atomicinfer.infer.replay.stores.steps import Hold, Place, Recent, Sent, Touch, overlap
from atomicinfer.infer.replay.stores.uses import Uses
from atomicinfer.infer.replay.threads import Thread, common_call, path
from atomicinfer.infer.stores.accesses import EVERY, KEY
from atomicinfer.infer.stores.schema import Schema
from atomicinfer.tracefile.events import Op

_TIES = ("feeds", "selects", "governs")
_JOINED = (*_TIES, "compares", "orders", "claims", "memoises")


class _Link(NamedTuple):
    """How a write relies on a read."""

    read: Sent
    relation: Relation
    look: Place
    """Where the code gets what was read."""
    act: Place
    """Where it asks for the write."""


class _Found:
    def __init__(self, summary: PairSummary, entry: str) -> None:
        self.summary = summary
        self.entry = entry
        """The function that a test called, if the row was read before that."""
        self.has_work = False
        """The same read decides on a write to another table or key."""


def _is_tied(relation: Relation) -> bool:
    return relation.feeds or relation.selects or relation.governs


def _is_used(column: str, read: Sent, parts: frozenset[Part]) -> bool:
    """Whether these parts of a result may be the column. One that has a single column is that."""
    columns = read.access.columns
    if columns == (column,):
        return True
    indices = {part for part in parts if isinstance(part, int)}
    is_indexed = (
        bool(indices)
        if EVERY in columns
        else column in columns and columns.index(column) in indices
    )
    return is_indexed or (column in parts and (column in columns or EVERY in columns))


def _covers(hold: Hold, read: Sent, write: Sent) -> bool:
    """A lock on rows stops no new row, and none of its table but those that it was taken on."""
    if hold.table != read.access.table or hold.rows is None:
        return hold.name != read.name
    is_on_them = overlap(hold.rows, read.values) and not (
        read.access.excludes or read.access.op == Op.SIZE
    )
    return write.access.op != Op.INSERT and (is_on_them or hold.rows.items() <= read.values.items())


class Pairs:
    def __init__(
        self, catalog: Catalog, results: Results, schema: Schema, uses: Uses, evidence: Evidence
    ) -> None:
        self._catalog, self._results, self._schema = catalog, results, schema
        self._uses, self._evidence = uses, evidence
        self._dependences: dict[object, Dependence] = {}
        self._found: dict[Pair, _Found] = {}

    def _paths(self, look: Place, act: Place) -> tuple[list[Site], list[Site], bool]:
        common = common_call(look.call, act.call)
        first, second = (path(self._catalog, each.call, common, each.site) for each in (look, act))
        return (first, second, True) if common else (first[1:], second[1:], False)

    def _depend(self, look: Place, act: Place) -> Dependence:
        first, second, meet = self._paths(look, act)
        key = tuple(first), second[0], meet
        if key not in self._dependences:
            self._dependences[key] = self._results.relate(first, second, meet=meet)
        return self._dependences[key]

    def _link(self, read: Sent, ties: Iterable[tuple[Place, Place, Relation]]) -> _Link | None:
        """All the ways in which the code leads from the read to the write, as one."""
        found = sorted((t for t in ties if _is_tied(t[2])), key=lambda each: not each[2].feeds)
        if not found:
            return None
        joined = {name: any(getattr(each[2], name) for each in found) for name in _JOINED}
        return _Link(read, replace(Relation(), **joined), *found[0][:2])

    def _is_one_row(self, read: Sent) -> bool:
        return any(group <= read.access.equal.keys() for group in self._schema.unique(read.name))

    def _may_meet(self, read: Sent, write: Sent) -> bool:
        """A new row is not one that was asked for by a key which the database gives out."""
        if read.name != write.name or not overlap(read.values, write.values):
            return False
        groups = self._schema.unique(read.name) if write.access.op == Op.INSERT else ()
        given = {*write.access.columns}
        return not (given and any(g <= read.values.keys() and g.isdisjoint(given) for g in groups))

    def _reads(self, recent: Recent, write: Sent) -> Iterator[Sent]:
        """The latest first."""
        return (each for each in reversed(recent.reads) if self._may_meet(each, write))

    def _on_whole(self, recent: Recent, write: Sent, acts: list[Place]) -> Iterator[_Link]:
        """Of a key, or of a table's rows. A later check replaces an earlier, but not a count."""
        sorts = set()
        for read in self._reads(recent, write):
            if not read.place or (is_count := read.access.op == Op.SIZE) in sorts:
                continue
            ties = [(read.place, act, self._depend(read.place, act).relation) for act in acts]
            if write.place and write.access.op == Op.INSERT and read.access.table:
                first, second, meet = self._paths(read.place, write.place)
                # One call of a library, such as get_or_create, looks and inserts.
                if meet and first == second[:1] and not self._is_repeat(recent, read):
                    ties.append((read.place, write.place, Relation(governs=True)))
            if link := self._link(read, ties):
                sorts.add(is_count)
                yield link

    def _is_repeat(self, recent: Recent, read: Sent) -> bool:
        """Whether that call has written to the table since, so that this is its next round."""
        return any(each.name == read.name and each.time > read.time for each, _ in recent.writes)

    def _on_column(
        self, recent: Recent, write: Sent, column: str, changes: list[Touch]
    ) -> _Link | None:
        acts = [each.place for each in changes] or [*filter(None, [write.place])]
        looks = [t for t in recent.looks.values() if (t.table, t.column) == (write.name, column)]
        ties = [(t.place, act, self._depend(t.place, act).relation) for t in looks for act in acts]
        ties += [(p, p, Relation(feeds=True)) for p in acts if self._changes_value(p, looks)]
        for read in self._reads(recent, write):
            is_given = column in read.access.columns or EVERY in read.access.columns
            is_condition = column in read.access.condition
            own = list(ties) if is_given else []
            for act in acts if read.place and (is_given or is_condition) else ():
                relation, stored, tested = self._depend(read.place or act, act)
                governs = relation.governs and _is_used(column, read, tested)
                relation = replace(
                    relation,
                    feeds=relation.feeds and _is_used(column, read, stored),
                    selects=False,
                    governs=governs or (is_condition and _is_tied(relation)),
                    orders=relation.orders and (governs or read.access.op == Op.SIZE),
                )
                own.append((read.place or act, act, relation))
            if link := self._link(read, own):
                return link
        if write.name in recent.inserted or any(map(_gives_row, self._reads(recent, write))):
            return None
        # The session held the row already, or the caller read it.
        found = self._link(write, ties)
        look = next((each for each in looks if found and each.place == found.look), None)
        if not found or not look:
            return None
        access = write.access._replace(op=Op.GET, excludes=False)
        read = write._replace(access=access, place=None, time=-1, holds=look.holds, waits=())
        return found._replace(read=read._replace(paused=look.paused))

    def _changes_value(self, place: Place, looks: list[Touch]) -> bool:
        return any(each.place == place for each in looks) and self._results.changes_value(
            self._catalog.site(place.site)
        )

    def _protection(self, link: _Link, write: Sent, column: str) -> tuple[str, bool]:
        """The argument that makes it harmless, if any; and whether a constraint checks again."""
        read, change, place = link.read, write.access, write.place or link.act
        if read.watch is not None and read.watch is write.watch:
            return "watched", False
        if not change.table:
            heeds = self._results.heeds_count(self._catalog.site(place.site))
            is_told = change.op in (Op.DISCARD, Op.INSERT) and read.access.op != Op.SIZE
            return "conditional" * (is_told and heeds), False
        if change.op == Op.INSERT:
            checked, groups = (
                read.access.condition | read.access.extremes,
                self._schema.unique(read.name),
            )
            is_limit = read.access.op == Op.SIZE and link.relation.orders
            # The first row by a key that the database gives out is only the oldest.
            own = (
                g for g in groups if g <= checked and (not change.columns or g <= {*change.columns})
            )
            is_constrained = not is_limit and any(own)
            sites = path(self._catalog, place.call, None, place.site)
            is_handled = write.is_handled or self._results.catches_violation(sites[1:])
            # Of a table that was made elsewhere, a handler is all that shows its constraint.
            is_safe = is_handled and (is_constrained or not (groups or is_limit))
            return "constraint" * is_safe, is_constrained
        is_same_row = read.access.op != Op.SIZE and not read.access.excludes
        if is_same_row and read.snapshot is not None and read.snapshot is write.snapshot:
            return "snapshot", False
        is_swap = not change.equal.keys().isdisjoint(change.columns)
        is_rechecked = column in change.condition and not link.relation.feeds
        if is_same_row and (is_swap or is_rechecked or change.op == Op.DISCARD):
            # An ORM that sends the statement by itself raises if its version is not there.
            is_heeded = (is_swap and link.act != place) or self._results.heeds_count(
                self._catalog.site(place.site)
            )
            return "conditional" if is_heeded else "unheeded" * (change.op == Op.PUT), False
        return "", False

    def _note(self, thread: Thread, recent: Recent, link: _Link, write: Sent, second: Use) -> None:
        read, field = link.read, second.field
        place = read.place or link.look
        op = (
            Op.GET if second.container == "column" and read.access.op == Op.FIND else read.access.op
        )
        is_picked = bool(read.access.table) and not self._is_one_row(read)
        first = self._uses.make(field, op, read, place, replace(read.stored, is_picked=is_picked))
        self._uses.visit(thread, first, read, place)
        if link.relation.governs:
            self._uses.act(thread, read, second, write)
        sections = [each.section for each in write.holds]
        held = (h.name for h in read.holds if h.section in sections and _covers(h, read, write))
        protection, is_constrained = self._protection(link, write, field.rpartition(".")[2])
        relation = replace(link.relation, protection=protection, is_constrained=is_constrained)
        has_paused = not thread.is_call and write.paused != read.paused
        pauses = (Pause(first.position, (), False, False),) * has_paused
        position = self._paths(link.look, link.act)[1][0].position
        pair = Pair(
            first, second, position, tuple(dict.fromkeys(held)), True, True, relation, "", pauses
        )
        if pair not in self._found:
            summary = PairSummary(False, False, self._uses.example(thread.number, link.act))
            is_given = read.time < 0 and thread.is_call and not thread.is_request
            self._found[pair] = _Found(summary, thread.entry * is_given)
        recent.checks.append((self._found[pair], link, write))
        for other, acts in recent.writes:
            self._note_work(self._found[pair], link, write, other, acts)

    def _note_work(
        self, found: _Found, link: _Link, write: Sent, other: Sent, acts: list[Place]
    ) -> None:
        """What one call of the ORM deletes along with a row is no further work."""
        is_other = other.name != write.name and other.time > link.read.time
        is_part = other.access.op == write.access.op == Op.DISCARD and other.place == write.place
        if is_other and not is_part and not found.has_work:
            found.has_work = any(self._depend(link.look, act).relation.governs for act in acts)

    def _write(
        self,
        thread: Thread,
        recent: Recent,
        field: str,
        write: Sent,
        place: Place,
        *,
        is_constant: bool = False,
    ) -> Use:
        column = field.rpartition(".")[2] if write.access.table else KEY
        stored = replace(write.stored, is_relative=column in write.access.relative)
        use = self._uses.make(field, write.access.op, write, place, stored, is_constant=is_constant)
        self._uses.visit(thread, use, write, place)
        if use.container != "rows":
            self._tie(thread, recent, use, write, place)
        return use

    def _tie(self, thread: Thread, recent: Recent, use: Use, write: Sent, place: Place) -> None:
        """Columns of one row that one call changes go together, and so do its keys."""
        for other, earlier, at in recent.changed:
            is_near = earlier.name == write.name and overlap(earlier.values, write.values)
            if other.field == use.field or not (
                is_near or other.container == use.container == "key"
            ):
                continue
            if (
                at.call is place.call
                and other.field not in use.locks
                and use.field not in other.locks
            ):
                sections = [each.section for each in write.holds]
                held = tuple(dict.fromkeys(h.name for h in earlier.holds if h.section in sections))
                pair = Pair(other, use, use.position, held, False, True, Relation(adjacent=True))
                if pair not in self._found:
                    summary = PairSummary(False, False, self._uses.example(thread.number, place))
                    self._found[pair] = _Found(summary, "")
        recent.changed.append((use, write, place))

    def _write_back(
        self, thread: Thread, recent: Recent, write: Sent, column: str, place: Place
    ) -> None:
        read = next(filter(_gives_row, self._reads(recent, write)), None)
        if read and write.name not in recent.inserted:
            stored = replace(write.stored, is_written_back=True)
            use = self._uses.make(f"{write.name}.{column}", Op.PUT, write, place, stored)
            self._note(
                thread, recent, _Link(read, Relation(), read.place or place, place), write, use
            )

    def _update(self, thread: Thread, recent: Recent, write: Sent, changes: list[Touch]) -> None:
        """Django's `save()` sets every column, of which the code has changed some."""
        access, values = write.access, self._schema.values.get(write.name)
        is_whole = write.stored.client == "django" and bool(values and values <= {*access.columns})
        is_whole &= len(access.columns) > 1
        for column in access.columns:
            own = [each for each in changes if each.column == column]
            place = write.place or next((each.place for each in reversed(own)), None)
            if place and (own or not is_whole or column in access.relative):
                sites = [self._catalog.site(each.place.site) for each in own]
                is_constant = column in access.constant or any(
                    map(self._results.stores_constant, sites)
                )
                use = self._write(
                    thread, recent, f"{write.name}.{column}", write, place, is_constant=is_constant
                )
                if link := self._on_column(recent, write, column, own):
                    self._note(thread, recent, link, write, use)
            elif place and changes and values and column in values:
                self._write_back(thread, recent, write, column, place)

    def write(self, thread: Thread, recent: Recent, write: Sent) -> None:
        access, is_update = write.access, write.access.op == Op.PUT and write.access.table
        changes = [
            each
            for each in recent.changes
            if each.table == write.name
            and (each.column in access.columns or not (is_update or each.column))
        ]
        recent.changes = [each for each in recent.changes if each not in changes]
        acts = [*(each.place for each in reversed(changes)), *filter(None, [write.place])]
        for check in list(recent.checks):
            self._note_work(*check, write, acts)
        if is_update:
            self._update(thread, recent, write, changes)
        elif acts:
            use = self._write(thread, recent, write.name, write, acts[-1])
            is_atomic = access.op in (Op.ENSURE, Op.REWRITE)
            for link in [] if is_atomic else list(self._on_whole(recent, write, acts)):
                self._note(thread, recent, link, write, use)
        if access.op == Op.INSERT:
            recent.inserted.add(write.name)
        recent.writes.append((write, acts))

    def finish(self) -> None:
        """A function that is given its row may rely on its callers in the package to lock that."""
        called = {edge.callee for edge in self._evidence.calling.edges if edge.caller}
        for pair, found in self._found.items():
            relation = replace(pair.relation, claims=pair.relation.claims or found.has_work)
            if relation.protection == "unheeded":  # it changes no row, but the rest is done twice
                relation = replace(relation, protection="conditional" * (not relation.claims))
            if found.entry not in called:
                add(self._evidence.pairs, replace(pair, relation=relation), found.summary)


def _gives_row(read: Sent) -> bool:
    return read.access.op == Op.GET and len(read.access.columns) > 1
