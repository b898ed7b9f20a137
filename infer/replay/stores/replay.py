"""Takes the events of stores, and of the objects that stand for their rows."""

from functools import cache, partial

from atomicinfer.infer.model import Deployment
from atomicinfer.infer.observations import Evidence, Stored
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.reading.results import Results
from atomicinfer.infer.replay.stores.locks import Assumptions, StoreLocks, Transaction
from atomicinfer.infer.replay.stores.pairs import Pairs
from atomicinfer.infer.replay.stores.steps import MAX_RECENT, Hold, Place, Recent, Sent, Touch
from atomicinfer.infer.replay.stores.uses import Uses
from atomicinfer.infer.replay.threads import Thread
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.stores import commands, sql
from atomicinfer.infer.stores.accesses import KEY, Access, Meaning, Unreadable
from atomicinfer.infer.stores.schema import Schema
from atomicinfer.tracefile.events import Op
from atomicinfer.tracefile.notes import Statement

_MAX_KEYS = 1 << 16  # whose names are remembered; likewise one task's objects
_MAX_UNREAD = 5  # statements that the summary names
_CHANGES_SCHEMA = ("CREATE", "ALTER", "DROP")


def _column(catalog: Catalog, cls: int, name: int) -> tuple[str, str] | None:
    """The table and column that a model's attribute stands for."""
    text = catalog.tables.names.get(name, "")
    for each in catalog.lineage(cls):
        if (model := catalog.tables.models.get(each.id)) and text in model.columns:
            return model.table.lower(), model.columns[text].lower()
    return None


class Stores:
    def __init__(
        self,
        catalog: Catalog,
        reading: Reading,
        deployment: Deployment,
        roles: bytearray | None,
        evidence: Evidence,
    ) -> None:
        """In an audit, `roles` tells the sites of the package."""
        self._catalog, self._roles, self._evidence = catalog, roles, evidence
        self._assumptions = Assumptions(deployment, audits=roles is not None)
        self._results = results = Results(reading)
        self._schema = Schema(catalog.tables.models.values())
        self._uses = Uses(catalog, evidence)
        self._pairs = Pairs(catalog, self._results, self._schema, self._uses, evidence)
        self._transactions: dict[int, Transaction] = {}
        self._column = cache(partial(_column, catalog))
        self._changes_value = cache(lambda site: results.changes_value(catalog.site(site)))
        self._key_names: dict[int, str] = {}
        self._site_names: dict[tuple[int, int], str] = {}
        self._unread: set[str] = set()
        self.operands: list[int] = []

    def _task(self, thread: Thread) -> tuple[Recent, StoreLocks]:
        if thread.stores is None:
            locks = StoreLocks(self._assumptions, self._transactions)
            thread.stores = Recent(is_request=thread.is_request), locks
        own: tuple[Recent, StoreLocks] = thread.stores
        return own

    def _counts(self, thread: Thread) -> bool:
        return self._roles is None or (thread.is_call and thread.importing is None)

    def _place(self, thread: Thread, site: int) -> Place | None:
        is_own = site and thread.call is not None and (self._roles is None or self._roles[site])
        return Place(thread.call, site) if is_own else None

    def _own_locks(self, thread: Thread, site: int) -> tuple[Hold, ...]:
        """A service has several processes, which a thread's lock does not keep apart.

        A lock that was taken at the site itself is the driver's.
        """
        sections = [] if thread.held is None or thread.is_request else thread.held.sections()
        return tuple(Hold(each.lock, each.name, each) for each in sections if each.site != site)

    def attribute(
        self, thread: Thread, op: int, site: int, number: int, cls: int, name: int, time: int
    ) -> None:
        """Of an instance of a model."""
        column = self._column(cls, name)
        if not (column and self._counts(thread) and (place := self._place(thread, site))):
            return
        recent, locks = self._task(thread)
        if len(recent.objects) > _MAX_KEYS:
            recent.objects.clear()
        holds = *self._own_locks(thread, site), *locks.holds()
        since = recent.objects.setdefault(number, time)
        touch = Touch(*column, place, holds, _paused(thread), since)
        if op == Op.GET:
            recent.looks.pop((*column, site), None)
            recent.looks[*column, site] = touch
            if len(recent.looks) > 4 * MAX_RECENT:
                del recent.looks[next(iter(recent.looks))]
        if op != Op.GET or self._changes_value(site):
            recent.note_change(touch)

    def _meaning(self, statement: Statement, operands: int) -> Meaning:
        try:
            if statement.database == "redis":
                return commands.read(statement.text, operands)
            return sql.read(statement.text, statement.database)
        except Unreadable as error:
            if len(self._unread) < _MAX_UNREAD:
                self._unread.add(str(error))
                self._evidence.caveats.add(f"{error} went unchecked, as it cannot be followed")
            return Meaning()

    def _key_name(self, statement: Statement, key: int, site: int, index: int) -> str:
        """Two pieces of code that have made the same key are taken to make the same keys."""
        name = self._key_names.get(key) or self._site_names.get((site, index))
        if name is None:
            code = self._results.key(self._catalog.site(site), index).replace(".", "_")
            name = f"{'redis' if statement.client == 'redis' else 'cache'}.{code}"
        if len(self._key_names) >= _MAX_KEYS:
            self._key_names.clear()
        self._site_names.setdefault((site, index), name)
        return self._key_names.setdefault(key, name) if key else name

    def query(self, thread: Thread, site: int, number: int, time: int) -> None:
        (connection, *operands), self.operands = self.operands or [0], []
        statement = self._catalog.tables.statements.get(number)
        if statement and statement.text.upper().startswith(_CHANGES_SCHEMA):
            self._schema.change(statement)
        elif statement and self._counts(thread):
            meaning, place = self._meaning(statement, len(operands)), self._place(thread, site)
            recent, locks = self._task(thread)
            locks.control(statement, meaning, connection)
            if meaning.verb == "stage" and place:
                recent.note_change(Touch(meaning.about, "", place))
            for access in meaning.accesses if place or statement.database != "redis" else ():
                sent = self._send(
                    thread, statement, access, meaning.verb, connection, operands, place, time
                )
                if access.writes:
                    self._pairs.write(thread, recent, sent)
                elif meaning.verb != "watch":
                    recent.reads.append(sent)
                    self._uses.check(thread, sent)

    def _send(
        self,
        thread: Thread,
        statement: Statement,
        access: Access,
        verb: str,
        connection: int,
        operands: list[int],
        place: Place | None,
        time: int,
    ) -> Sent:
        locks, name, site = self._task(thread)[1], access.table, place.site if place else 0
        known = {column: operands[at] for column, at in access.equal.items() if at < len(operands)}
        values = {column: value for column, value in known.items() if value}
        waits: tuple[Hold, ...] = ()
        snapshot = watch = None
        if name:
            holds, waits, snapshot = locks.use_rows(statement, access, values, connection)
        else:
            key = values.get(KEY, 0)
            name = self._key_name(statement, key, site, access.equal[KEY])
            holds = locks.holds()
            pipeline, watch = locks.watches.get(key, (0, None))
            # WATCH fails a transaction, and not a command that is sent by itself.
            if access.writes and not (statement.begins and pipeline == connection):
                watch = None
            locks.use_key(verb, access, name, values, connection)
        store = self._assumptions.in_words(statement, locks.transaction(connection))
        stored, holds = Stored(statement.client, store), (*self._own_locks(thread, site), *holds)
        return Sent(
            access,
            name,
            values,
            place,
            time,
            stored,
            holds,
            waits,
            snapshot,
            watch,
            _paused(thread),
            statement.is_handled,
        )

    def finish(self) -> None:
        self._pairs.finish()


def _paused(thread: Thread) -> int:
    return 0 if thread.turns is None else thread.turns.paused
