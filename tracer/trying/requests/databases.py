"""Gives a contained copy of the process a copy of its SQLite databases.

One in memory comes with the fork. One in a file is loaded into SQLite's `memdb`, where several
connections can share it, and connections to the file are led there.
"""

import gc
import sys
from collections.abc import Collection
from contextlib import closing, suppress
from os import PathLike, fsdecode
from os.path import isfile, realpath
from typing import Any

from atomicinfer.tracer.scheduling.parts import Part, Sort

_MOST_FILES = 4
_JOURNAL_MODE = slice(18, 20)  # in the header; memdb cannot open one that asks for WAL


def _file(database: object) -> str:
    name = fsdecode(database) if isinstance(database, str | bytes | PathLike) else ""
    is_in_memory = not name or ":memory:" in name or "mode=memory" in name
    return "" if is_in_memory else realpath(name.removeprefix("file:").partition("?")[0])


def _instances(module: str, name: str) -> list[Any]:
    cls = getattr(sys.modules.get(module), name, None)
    return [each for each in gc.get_objects() if issubclass(type(each), cls)] if cls else []


def _revive(connection: Any) -> None:
    """The thread of an aiosqlite connection did not come with the fork."""
    core: Any = sys.modules["aiosqlite.core"]
    connection._tx = type(connection._tx)()
    if worker := getattr(core, "_connection_worker_thread", None):
        core.Thread(target=worker, args=(connection._tx,), daemon=True).start()
    else:
        core.Thread(target=connection.run, daemon=True).start()


class Databases:
    def __init__(self) -> None:
        self._files: list[str] = []
        self._opened: dict[int, str] = {}  # the file of each connection, by its address
        self._images: dict[str, bytearray] = {}
        self._connections: list[Any] = []
        self._threaded: list[Any] = []  # aiosqlite's connections
        self._wrappers: list[Any] = []  # Django's
        self._copies: list[Any] = []  # a connection to each database of a trial
        self._changes: list[tuple[Any, int]] = []  # those in memory, and their counts at the start
        sys.addaudithook(self._hear)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "sqlite3.connect":
            file = _file(arguments[0])
            self._files = [*(each for each in self._files[-_MOST_FILES:] if each != file), file]
        elif event == "sqlite3.connect/handle":
            self._opened[id(arguments[0])] = self._files[-1]

    def look(self) -> None:
        """Before the copies are made. This only reads."""
        self._connections, self._images = _instances("sqlite3", "Connection"), {}
        self._threaded = [e for e in _instances("aiosqlite.core", "Connection") if e._connection]
        sqlite3: Any = sys.modules.get("sqlite3")
        for file in filter(isfile, list(self._files)):
            with suppress(sqlite3.Error), closing(sqlite3.connect(file, timeout=0)) as source:
                image = self._images[file] = bytearray(source.serialize())
                image[_JOURNAL_MODE] = b"\1\1"
        if django := sys.modules.get("django.db"):
            self._wrappers = list(django.connections.all())

    def _address(self, file: str) -> str:
        return f"file:/copy{list(self._images).index(file)}?vfs=memdb"

    def copy(self) -> None:
        """In a contained copy of the process."""
        sqlite3: Any = sys.modules.get("sqlite3")
        if not sqlite3:
            return
        connect = sqlite3.connect

        def redirect(database: object, *arguments: object, **named: object) -> Any:
            if (file := _file(database)) in self._images:
                return connect(self._address(file), *arguments, **named | {"uri": True})
            return connect(database, *arguments, **named)

        for file, image in self._images.items():
            loaded = connect(":memory:")
            loaded.deserialize(image)
            self._copies.append(connect(self._address(file), uri=True))
            loaded.backup(self._copies[-1])
        sqlite3.connect = sqlite3.dbapi2.connect = redirect
        for each in self._connections:
            with suppress(sqlite3.Error):  # it is closed, or another thread's
                if (file := self._opened.get(id(each), "")) in self._images:
                    factory, level = each.row_factory, each.isolation_level
                    options = {"uri": True, "check_same_thread": False, "isolation_level": level}
                    sqlite3.Connection.__init__(each, self._address(file), **options)
                    each.row_factory = factory
                elif not file:
                    self._copies.append(each)
                    self._changes += [(each, each.total_changes)] * (not each.in_transaction)
        for each in self._threaded:
            _revive(each)

    def share(self) -> None:
        """Django's connections are a thread's own, and the test's data is in its transaction."""
        for each in self._wrappers:
            each.inc_thread_sharing()
            sys.modules["django.db"].connections[each.alias] = each

    def has_unsaved_changes(self) -> bool:
        """On a connection that both requests use, where the other would see them too early."""
        return any(each.in_transaction and each.total_changes != n for each, n in self._changes)

    def is_locked(self) -> bool:
        """Whether a request keeps others from writing to a database that is a file."""
        sqlite3: Any = sys.modules.get("sqlite3")
        for file in self._images:
            with closing(sqlite3.connect(file, timeout=0)) as connection:
                try:
                    connection.execute("BEGIN EXCLUSIVE")
                except sqlite3.OperationalError:
                    return True
        return False

    def rows(self, tables: Collection[str]) -> dict[Part, str]:
        """The size of each table and the sorted values of its columns, except for an integer key,
        which depends on the order in which the rows came."""
        found = {}
        for connection in self._copies:
            for table in tables:
                with suppress(sys.modules["sqlite3"].Error):
                    cursor, quoted = connection.cursor(), '"{}"'.format(table.replace('"', '""'))
                    cursor.row_factory = None
                    described = cursor.execute(f"PRAGMA table_info({quoted})").fetchall()
                    keys = [each for each in described if each[5]]
                    serial = keys[:1] if len(keys) == 1 and "INT" in keys[0][2].upper() else []
                    rows = cursor.execute(f"SELECT * FROM {quoted}").fetchall()
                    found[Part(Sort.ROWS, table)] = str(len(rows))
                    for at, name, *_ in (each for each in described if each not in serial):
                        column = ", ".join(sorted(repr(row[at]) for row in rows))
                        found[Part(Sort.FIELD, f"{table}.{name}")] = column
        return found
