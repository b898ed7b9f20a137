"""Turns what a client sends into a statement without values, and the hashes of its operands."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from types import CodeType, FrameType
from typing import Any

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer import _probe
from atomicinfer.tracer.describing import classes
from atomicinfer.tracer.describing.services import clients, models
from atomicinfer.tracer.describing.services.clients import REDIS, Reader, Sending
from atomicinfer.tracer.describing.services.scrubbing import Scrubbed, scrub
from atomicinfer.tracer.protocol import Watch, When

Query = tuple[int, ...]
"""As `emit_queries` in the probe takes it."""

_MOST_OPERANDS = 128
_MOST_TEXTS = 4096  # remembered with their scrubbing; one with literals may never come again
_LONGEST = 20_000  # characters; a longer statement inserts many rows at once
_ORMS = ("django.db.", "sqlalchemy.")
_DRIVERS = ("aiosqlite", "psycopg", "asyncpg")
# The drivers that are followed only under an ORM, and their functions that reach a database.
_UNFOLLOWED = {"psycopg2", "pg8000", "pymysql", "MySQLdb", "mysql", "aiomysql", "asyncmy"}
_UNFOLLOWED |= {"pymongo", "oracledb", "pymemcache", "cassandra"}
_CONNECTS = ("connect", "Connect", "get_database", "_connect")
_PRINTABLE = ("uuid", "decimal", "datetime")
_ON_ROWS = ("SELECT", "INSERT", "UPDATE")
_SCRIPTS = ("EVAL", "FCALL")
_OPTIONS = {"SET": 2, "ZADD": 1}  # the first argument that may be one


def _hash(value: Any) -> int:
    """Alike for 7, "7" and b"7", since clients convert. 0 if it would run the program's code."""
    cls = type(value)
    if cls is bytes:
        return hash(value.decode("utf-8", "replace"))
    if issubclass(cls, str):
        return hash(str.__str__(value))
    if issubclass(cls, int):
        return hash(int.__format__(value, "d")) if int.bit_length(value) < 128 else 0
    return hash(str(value)) if classes.module(cls) in _PRINTABLE else 0


def _operands(statement: Scrubbed, parameters: Any) -> Iterator[int]:
    is_sequence = type(parameters) in (list, tuple)
    for slot in statement.slots[:_MOST_OPERANDS]:
        if isinstance(slot, tuple):
            yield hash(slot[0])
        elif isinstance(slot, str):
            yield _hash(dict.get(parameters, slot)) if isinstance(parameters, dict) else 0
        else:
            yield _hash(parameters[slot]) if is_sequence and 0 <= slot < len(parameters) else 0


def _is_under_orm(frame: FrameType | None, drivers: Iterable[str]) -> bool:
    module = ""
    while frame:
        module = str(dict.get(frame.f_globals, "__name__"))
        if module.partition(".")[0] not in drivers:
            break
        frame = frame.f_back
    return module.startswith(_ORMS)


def _text(value: object) -> str:
    if isinstance(value, bytes | bytearray):
        return bytes(value).decode("utf-8", "replace")
    return str.__str__(value) if isinstance(value, str) else ""


class Stores:
    def __init__(self, note: Callable[..., None], caution: Callable[[str], object]) -> None:
        self._note, self._caution = note, caution
        self._readers: dict[CodeType, Reader] = {}
        self._unfollowed: dict[CodeType, str] = {}
        self._scrubbed: dict[tuple[str, str], list[Scrubbed]] = {}
        self._ids: dict[tuple[object, ...], int] = {}
        self._numbers = count(1)
        self._models: set[int] = set()

    def watches(self, module: str, code: CodeType) -> tuple[Watch, ...]:
        package = module.partition(".")[0]
        if package in _UNFOLLOWED and code.co_name in _CONNECTS:
            self._unfollowed[code] = package
            return (Watch(When.START, Op.QUERY),)
        if found := clients.find(module, code.co_qualname):
            self._readers[code] = found[1]
            return (Watch(found[0], Op.QUERY),)
        return ()

    def of_client(self, frame: FrameType, result: object) -> list[Query]:
        code, package = frame.f_code, frame.f_globals["__name__"].partition(".")[0]
        if code not in self._readers:
            if code in self._unfollowed and not _is_under_orm(frame, {*_UNFOLLOWED, "asyncio"}):
                self._caution(f"the queries of {package} went unchecked, as it is not followed")
            return []
        if package in _DRIVERS and _is_under_orm(frame, _DRIVERS):
            return []
        return self._queries(self._readers[code](frame, frame.f_locals, result), package)

    def of_sqlite(
        self, caller: FrameType | None, receiver: object, name: str, arguments: tuple[Any, ...]
    ) -> list[Query]:
        module = str(dict.get(caller.f_globals, "__name__")) if caller else ""
        if module.startswith((*_ORMS, "aiosqlite")):
            return []
        return self._queries(clients.sqlite(receiver, name, arguments), "")

    def _queries(self, sendings: Iterator[Sending], package: str) -> list[Query]:
        try:
            return [query for each in sendings for query in self._encode(each)]
        except Exception as error:
            # Another release may lack what we read. A closed connection fails by itself.
            if package and isinstance(error, AttributeError | LookupError | TypeError):
                self._caution(f"some queries of this release of {package} could not be read")
            elif not classes.module(type(error)).startswith("sqlite3"):
                raise
            return []

    def _encode(self, sending: Sending) -> Iterator[Query]:
        text, connection = _text(sending.text), id(sending.connection)
        if sending.database == REDIS:
            text, arguments = self._command(text.upper(), sending.parameters)
            hashes: Iterator[int] = map(_hash, arguments[:_MOST_OPERANDS])
            yield self._number(sending, text), text != "UNWATCH", connection, *hashes
        elif not sending.database:
            yield self._number(sending, text), False, connection
        else:
            for each in self._scrub(text, sending.database):
                hashes = _operands(each, sending.parameters)
                yield self._number(sending, each.text), each.is_access, connection, *hashes

    def _command(self, name: str, arguments: list[Any]) -> tuple[str, list[Any]]:
        """A script's operands are its keys. Only words that Redis defines are kept."""
        if name.startswith(_SCRIPTS):
            size = _text(arguments[1]) or arguments[1]
            return "EVAL", arguments[2 : 2 + int(size)] if str(size).isdigit() else []
        options = (_text(each).upper() for each in arguments[_OPTIONS.get(name, len(arguments)) :])
        return name.partition(" ")[0] + " NX" * ("NX" in options), arguments

    def _scrub(self, text: str, database: str) -> list[Scrubbed]:
        if len(text) > _LONGEST and text.lstrip()[:6].upper() == "INSERT":
            return []
        if (found := self._scrubbed.get((text, database))) is None:
            if len(self._scrubbed) >= _MOST_TEXTS:
                self._scrubbed.clear()
            found = self._scrubbed[text, database] = scrub(text, database)
        return found

    def _number(self, sending: Sending, text: str) -> int:
        client = sending.client
        key = client, sending.database, text, sending.begins, sending.isolation, sending.is_handled
        if key not in self._ids:
            names = "client", "database", "text", "begins", "isolation", "is_handled"
            number = next(self._numbers)
            self._note("statement", dict(zip(names, key, strict=True), id=number), inherited=False)
            self._ids[key] = number
            if client in ("django", "sqlalchemy") and text.startswith(_ON_ROWS):
                self._note_models(client, text)
        return self._ids[key]

    def _note_models(self, client: str, text: str) -> None:
        for cls, table, known in models.classes(client):
            if id(cls) not in self._models and table in text:
                self._models.add(id(cls))
                fields = models.describe(client, known)._asdict()
                self._note("model", fields | {"id": _probe.class_id(cls)}, inherited=False)

    def forget_classes(self) -> None:
        """A forked child numbers them anew."""
        self._models.clear()
        self._ids.clear()
