"""The transactions of a task, and the locks that it holds in stores.

What each protects was checked on real servers; see tests/services/test_on_servers.py.
"""

from atomicinfer.infer.model import Deployment
from atomicinfer.infer.replay.stores.steps import Hold, Values
from atomicinfer.infer.stores.accesses import KEY, Access, Meaning
from atomicinfer.tracefile.events import Op
from atomicinfer.tracefile.notes import Statement

_MAX_HOLDS = 16
_NAMES = {"postgresql": "PostgreSQL", "mysql": "MySQL", "sqlite": "SQLite", "redis": "Redis"}
_ORMS = ("django", "sqlalchemy")
_WHOLE = "the database's write lock"
_SERIALIZABLE, _REPEATABLE = "SERIALIZABLE", "REPEATABLE READ"


def _hold(name: str, table: str = "", rows: Values | None = None) -> Hold:
    return Hold(name, name, object(), table, rows)


def _on_rows(table: str, rows: Values) -> Hold:
    return _hold(f"the row lock of {table}", table, rows)


def _on_table(table: str) -> Hold:
    return _hold(f"the lock of {table}" if table else "an advisory lock")


class Transaction:
    def __init__(self, isolation: str) -> None:
        self.isolation = isolation
        self.depth = 1
        self.holds: list[Hold] = []

    def take(self, hold: Hold) -> None:
        alike = (each for each in self.holds if (each.lock, each.rows) == (hold.lock, hold.rows))
        if all(each.is_shared and not hold.is_shared for each in alike):
            self.holds = [*self.holds[1 - _MAX_HOLDS :], hold]


class Assumptions:
    def __init__(self, deployment: Deployment, *, audits: bool) -> None:
        self._deployment, self._audits = deployment, audits

    def database(self, statement: Statement) -> str:
        """An ORM that is tested on SQLite is most often deployed on PostgreSQL."""
        if statement.database == "redis":
            return statement.database
        stands_in = self._audits and statement.client in _ORMS and statement.database == "sqlite"
        return self._deployment.database or ("postgresql" if stands_in else statement.database)

    def isolation(self, statement: Statement, transaction: Transaction | None) -> str:
        """What the code asks for comes first. Django tells MySQL to use READ COMMITTED."""
        given = (self._deployment.isolation or "").upper().replace("-", " ")
        is_mysql = self.database(statement) == "mysql" and statement.client != "django"
        usual = _REPEATABLE if is_mysql else "READ COMMITTED"
        return (transaction and transaction.isolation) or statement.isolation or given or usual

    def in_words(self, statement: Statement, transaction: Transaction | None) -> str:
        name = _NAMES.get(database := self.database(statement), database)
        has_levels = database not in ("sqlite", "redis")
        return f"{name} at {self.isolation(statement, transaction)}" if has_levels else name


class StoreLocks:
    """Of one task. A transaction that another task began, as a test does, is not its own."""

    def __init__(self, assumptions: Assumptions, every: dict[int, Transaction]) -> None:
        """`every` has each connection's transaction, whichever task began it."""
        self._assumptions, self._every = assumptions, every
        self._own: dict[int, Transaction] = {}
        self._lasting: dict[object, Hold] = {}
        self.watches: dict[int, tuple[int, object]] = {}
        """By key: the pipeline, and what tells this WATCH from the next."""

    def transaction(self, connection: int) -> Transaction | None:
        found = self._own.get(connection)
        return found if found and found.depth else None

    def holds(self) -> tuple[Hold, ...]:
        self._own = {at: each for at, each in self._own.items() if each.depth}
        return (*self._lasting.values(), *(h for each in self._own.values() for h in each.holds))

    def _begin(self, statement: Statement, connection: int, level: str) -> Transaction:
        self._own[connection] = self._every[connection] = found = Transaction(level)
        # SQLAlchemy leaves BEGIN to sqlite3, which sends it only at the first write.
        if self._assumptions.database(statement) == "sqlite" and not statement.begins:
            found.take(_hold(_WHOLE))
        return found

    def control(self, statement: Statement, meaning: Meaning, connection: int) -> None:
        """What comes before its accesses, or in their place."""
        verb, own = meaning.verb, self.transaction(connection)
        if statement.database == "redis":
            if verb == "unwatch":
                self.watches = {k: w for k, w in self.watches.items() if w[0] != connection}
            return
        if not own and (verb in ("begin", "savepoint") or statement.begins):
            own = self._begin(statement, connection, "")
        elif own and verb in ("savepoint", "release"):
            own.depth += 1 if verb == "savepoint" else -1
        if verb == "commit" or (own and not own.depth):
            for each in filter(None, (own, self._every.pop(connection, None))):
                each.depth = 0
        elif own and verb in ("begin", "isolate"):
            own.isolation = meaning.about or own.isolation
            if verb == "begin" and self._assumptions.database(statement) == "sqlite":
                own.take(_hold(_WHOLE))
        elif own and verb == "lock":
            own.take(_on_table(meaning.about))
        elif verb == "hold":
            self._lasting[connection] = _on_table("")
        elif verb == "unlock":
            self._lasting.pop(connection, None)

    def use_key(
        self, verb: str, access: Access, name: str, values: Values, connection: int
    ) -> None:
        """Whoever sets a key that was not there holds it as a lock, until that removes it."""
        key = values.get(KEY, 0)
        if verb == "watch":
            self.watches.setdefault(key, (connection, object()))
        elif verb == "hold":
            self._lasting = dict(list(self._lasting.items())[1 - _MAX_HOLDS :])
            self._lasting[key] = _hold(name)
        elif access.op in (Op.DISCARD, Op.REWRITE):
            self._lasting.pop(key, None)

    def use_rows(
        self, statement: Statement, access: Access, values: Values, connection: int
    ) -> tuple[tuple[Hold, ...], tuple[Hold, ...], object]:
        """The holds during the access, the locks that it waits for, and its snapshot."""
        own, database = self.transaction(connection), self._assumptions.database(statement)
        level = self._assumptions.isolation(statement, own) if own and database != "sqlite" else ""
        waits = [_on_table(access.table)] * access.writes
        if database == "sqlite":
            waits = [_hold(_WHOLE)] * access.writes
        elif access.locks or access.op in (Op.PUT, Op.DISCARD):
            waits.append(_on_rows(access.table, values)._replace(is_shared=access.locks == "share"))
        if own and level == _SERIALIZABLE:
            own.take(_hold(_SERIALIZABLE))
        # A write shows the locks that were taken for it, rather than by it.
        before = self.holds()
        if own and waits and (waits[-1].table or database == "sqlite"):
            own.take(waits[-1])
        holds = before if access.writes else self.holds()
        has_snapshot = database == "postgresql" and level in (_REPEATABLE, _SERIALIZABLE)
        if own and has_snapshot and level == _REPEATABLE:
            # The snapshot is older than any wait for another table's row, or an advisory lock.
            fresh = _on_rows(access.table, {}).lock, _on_table(access.table).lock
            holds = tuple(each for each in holds if each.lock in fresh or each not in own.holds)
        return holds, tuple(waits), own if has_snapshot else None
