"""For each client of a store, the functions that send something, and how to read what that is.

An ORM is followed above its driver. There it still tells what it means to lock, where SQLite's
dialect drops that, and which transactions are the program's own.
"""

from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from atomicinfer.tracer.protocol import When

_NEAR, _FAR = 12, 40  # frames between an ORM's statement and its compiler, or its caller
_HEAD = 40  # characters within which a statement names its first table
_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLAC")
# Django's own tables, whose statements no code of a service chooses.
_BOOKKEEPING = ("django_session", "django_content_type", "django_migrations")
_CACHE_COMMANDS = {"has_key": "EXISTS", "add": "SETNX", "incr": "INCR", "delete": "DEL"}
REDIS = "redis"


class Sending(NamedTuple):
    """See Statement, in tracefile/notes.py."""

    client: str
    database: str
    connection: object
    text: Any
    parameters: Any = ()
    begins: bool = False
    isolation: str = ""
    is_handled: bool = False


Variables = dict[str, Any]
Reader = Callable[[FrameType, Variables, Any], Iterator[Sending]]
"""It gets a function's frame, its variables and its result."""


def _outwards(frame: FrameType | None, count: int) -> Iterator[FrameType]:
    while frame and count:
        yield frame
        frame, count = frame.f_back, count - 1


def _level(level: object) -> str:
    return str(getattr(level, "name", level) or "").replace("_", " ").upper()


def _locking(sql: str) -> str:
    return sql if " FOR " in sql else f"{sql} FOR UPDATE"


def _django(frame: FrameType, given: Variables, _: object) -> Iterator[Sending]:
    wrapper, sql = given["self"].db, given["sql"]
    verb = sql[:6].upper() if isinstance(sql, str) else ""
    if verb.startswith(("BEGIN", "SAVEPO", "RELEAS", "ROLLBA")):
        return  # these are of `atomic`
    if verb and any(table in sql[:_HEAD] for table in _BOOKKEEPING):
        return
    if verb == "SELECT" and wrapper.in_atomic_block:
        near = (f for f in _outwards(frame, _NEAR) if f.f_code.co_name == "execute_sql")
        compiler = next(near, None)
        if compiler and compiler.f_locals["self"].query.select_for_update:
            sql = _locking(sql)
    callers = _outwards(frame, _FAR * (verb == "INSERT"))
    is_handled = any(
        "IntegrityError" in each.f_code.co_names
        and each.f_globals["__name__"].startswith("django.")
        for each in callers
    )
    level = wrapper.settings_dict["OPTIONS"].get("isolation_level")
    level = getattr(wrapper, "isolation_level", level) if level else None
    level = _level(level) if wrapper.vendor != "sqlite" else ""
    parameters = given.get("params")
    yield Sending("django", wrapper.vendor, wrapper, sql, parameters, False, level, is_handled)


def _atomic(frame: FrameType, given: Variables, _: object) -> Iterator[Sending]:
    wrapper = frame.f_globals["get_connection"](given["self"].using)
    text = "SAVEPOINT" if frame.f_code.co_name == "__enter__" else "RELEASE"
    yield Sending("django", wrapper.vendor, wrapper, text)


def _django_cache(frame: FrameType, given: Variables, _: object) -> Iterator[Sending]:
    """In tests, a cache in memory stands for one that processes share."""
    name = frame.f_code.co_name
    if not frame.f_back or frame.f_back.f_code.co_name != "get_or_set":
        yield Sending("django", REDIS, None, _CACHE_COMMANDS.get(name, name), (given["key"],))


def _sqlalchemy(frame: FrameType, given: Variables, _: object) -> Iterator[Sending]:
    dialect, context, sql = given["self"], given["context"], given["statement"]
    if context is None:
        return
    connection = context.root_connection
    query = getattr(context.compiled, "statement", None)
    if getattr(query, "_for_update_arg", None) is not None:
        sql = _locking(sql)
    level = connection._execution_options.get("isolation_level")
    level = _level(level or getattr(dialect, "_on_connect_isolation_level", ""))
    begins = level != "AUTOCOMMIT"
    level *= begins and dialect.name != "sqlite"
    parameters = given.get("parameters") if frame.f_code.co_name == "do_execute" else ()
    yield Sending("sqlalchemy", dialect.name, connection, sql, parameters, begins, level)


def _sqlalchemy_commit(_: FrameType, given: Variables, __: object) -> Iterator[Sending]:
    yield Sending("sqlalchemy", given["self"].dialect.name, given["self"], "COMMIT")


def _session_close(_: FrameType, given: Variables, __: object) -> Iterator[Sending]:
    """A session that has joined a test's transaction commits nothing."""
    transaction = given["self"]
    for connection, *_rest in transaction._connections.values() if not transaction._parent else ():
        yield Sending("sqlalchemy", connection.dialect.name, connection, "COMMIT")


def _session_stage(_: FrameType, given: Variables, __: object) -> Iterator[Sending]:
    table = getattr(given["state"].mapper.local_table, "name", "")
    yield Sending("sqlalchemy", "", None, f"STAGE {table}")


def sqlite(receiver: Any, name: str, arguments: tuple[Any, ...]) -> Iterator[Sending]:
    """`receiver` is a connection or a cursor, and `name` its method."""
    connection = getattr(receiver, "connection", receiver)
    ends = name in ("commit", "rollback", "__exit__")
    if ends or name == "executescript":
        yield Sending("sqlite3", "sqlite", connection, "COMMIT")
    if ends or not arguments or not isinstance(sql := arguments[0], str):
        return
    try:
        mode = getattr(connection, "autocommit", None)
    except connection.ProgrammingError:  # only its own thread may ask, and aiosqlite's is another
        mode = None
    is_legacy = type(mode) is not bool and connection.isolation_level is not None
    is_write = name != "executescript" and sql.lstrip()[:6].upper() in _WRITES
    if mode is False or (is_legacy and is_write):
        yield Sending("sqlite3", "sqlite", connection, "BEGIN")
    is_single = name != "executemany" and len(arguments) > 1
    yield Sending("sqlite3", "sqlite", connection, sql, arguments[1] if is_single else ())


def _aiosqlite(_: FrameType, given: Variables, __: object) -> Iterator[Sending]:
    """It is about to leave a call to its thread."""
    name = getattr(given["fn"], "__name__", "")
    if "execute" in name or name in ("commit", "rollback"):
        yield from sqlite(given["self"]._connection, name, given["args"])


def _psycopg(_: FrameType, given: Variables, converted: Any) -> Iterator[Sending]:
    parameters, order = given["params"], converted._order
    if order and type(parameters) is dict:
        parameters = [parameters.get(name) for name in order]
    yield Sending("psycopg", "postgresql", given["self"]._conn, converted.query, parameters)


def _psycopg_command(_: FrameType, given: Variables, __: object) -> Iterator[Sending]:
    yield Sending("psycopg", "postgresql", given["self"], given["command"])


def _asyncpg(frame: FrameType, given: Variables, _: object) -> Iterator[Sending]:
    own, name = given["self"], frame.f_code.co_name
    if name == "__bind_execute":
        yield Sending("asyncpg", "postgresql", own._connection, own._query, given["args"])
    elif name != "execute" or not given["args"]:  # with arguments it goes on to `_execute`
        parameters = given["args"] if name == "_execute" else ()
        yield Sending("asyncpg", "postgresql", own, given["query"], parameters)


def _redis(frame: FrameType, given: Variables, _: object) -> Iterator[Sending]:
    name = frame.f_code.co_name
    command, *arguments = ("UNWATCH",) if name == "reset" else given["args"]
    yield Sending(REDIS, REDIS, given["self"], command, arguments, name.startswith("pipeline"))


def _each(names: str, reader: Reader, when: When = When.START) -> dict[str, tuple[When, Reader]]:
    return dict.fromkeys(names.split(), (when, reader))


_REDIS = _each(
    "Redis.execute_command Pipeline.immediate_execute_command Pipeline.pipeline_execute_command "
    "Pipeline.reset RedisCluster.execute_command",
    _redis,
)
_DIALECT = _each("do_execute do_executemany do_execute_no_params", _sqlalchemy)
_FUNCTIONS = {
    "django.db.backends.utils": _each("CursorWrapper._execute CursorWrapper._executemany", _django),
    "django.db.transaction": _each("Atomic.__enter__ Atomic.__exit__", _atomic),
    "django.core.cache.backends.locmem": _each(
        " ".join(f"LocMemCache.{name}" for name in ("get", "set", *_CACHE_COMMANDS)), _django_cache
    ),
    "sqlalchemy.engine.base": _each(
        "Connection._commit_impl Connection._rollback_impl", _sqlalchemy_commit
    ),
    "sqlalchemy.orm.session": _each("SessionTransaction.close", _session_close)
    | _each("Session._save_impl Session._delete_impl", _session_stage),
    "aiosqlite.core": _each("Connection._execute", _aiosqlite),
    **{
        f"psycopg.{module}": _each("BaseCursor._convert_query", _psycopg, When.RETURN)
        for module in ("_cursor_base", "cursor")
    },
    **{
        f"psycopg.{module}": _each("BaseConnection._exec_command", _psycopg_command)
        for module in ("_connection_base", "connection")
    },
    "asyncpg.connection": _each(
        "Connection.execute Connection._execute Connection._executemany", _asyncpg
    ),
    "asyncpg.prepared_stmt": _each("PreparedStatement.__bind_execute", _asyncpg),
    **{
        f"{package}{part}.{module}": _REDIS
        for package in (REDIS, "valkey")
        for part in ("", ".asyncio")
        for module in ("client", "cluster")
    },
}


def find(module: str, qualname: str) -> tuple[When, Reader] | None:
    if module in _FUNCTIONS:
        return _FUNCTIONS[module].get(qualname)
    is_dialect = module.startswith(("sqlalchemy.engine.default", "sqlalchemy.dialects."))
    return _DIALECT.get(qualname.rpartition(".")[2]) if is_dialect else None
