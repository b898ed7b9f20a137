"""Advice on rows and keys, in the words of the client that the code uses.

It never names a thread's lock: that does not hold between the processes of a service.
"""

from atomicinfer.infer.model import attribute_of
from atomicinfer.infer.observations import Use

_SQL = "sql"
_RELATIVE = {
    "django": 'update({0}=F("{0}") + n)',
    "sqlalchemy": "update(Model).values({0}=Model.{0} + n)",
    _SQL: "SET {0} = {0} + n",
}
_LOCKING = {
    "django": "read {} with select_for_update(), in the same transaction.atomic() as the write",
    "sqlalchemy": "read {} with with_for_update(), in the same transaction as the write",
    _SQL: "read {} with SELECT ... FOR UPDATE, in the same transaction as the write",
}
_IMMEDIATE = {
    "django": 'put both in transaction.atomic(), with the option "transaction_mode": "IMMEDIATE"',
    _SQL: "send BEGIN IMMEDIATE before the read",
}
_CONDITIONAL = {
    "django": "filter({0}=...).update(...), and go on only if that returns 1",
    "sqlalchemy": "update(Model).where(Model.{0} == ...), and go on only if its rowcount is 1",
    _SQL: "UPDATE ... WHERE {0} ..., and go on only if its rowcount is 1",
}
_CONSTRAINTS = {"django": "a UniqueConstraint", "sqlalchemy": "a UniqueConstraint"}
_CATCHING = {
    "django": "Use get_or_create(), or catch the IntegrityError outside a transaction.atomic().",
    "sqlalchemy": "Catch the IntegrityError at the flush, or insert with on_conflict_do_nothing().",
    _SQL: "Catch the IntegrityError, or insert with ON CONFLICT DO NOTHING.",
}
WATCHING = "WATCH the key before the read, write in MULTI and retry; or do both in one Lua script"


def _pick(table: dict[str, str], use: Use) -> str:
    return table.get(use.stored.client) or table[_SQL]


def is_cache(use: Use) -> bool:
    """Django's, which has no transactions or scripts."""
    return use.container == "key" and use.stored.client == "django"


def relative(use: Use) -> str:
    if use.container == "key":
        return "cache.incr()" if is_cache(use) else "INCRBY, HINCRBY or RPUSH"
    return _pick(_RELATIVE, use).format(attribute_of(use.field))


def locking(use: Use, what: str = "the row") -> str:
    """What keeps rivals out from a read to its write."""
    if use.container == "key":
        return "hold a lock that cache.add() takes" if is_cache(use) else WATCHING
    if use.stored.store == "SQLite":
        return f"{_pick(_IMMEDIATE, use)}, as SQLite has no row locks"
    return _pick(_LOCKING, use).format(what)


def serialising(use: Use) -> str:
    """Likewise, if rows that are not there yet, or that the write leaves alone, bear on it."""
    text = locking(use, "a row that all rivals share, such as the parent,")
    is_fine = use.container == "key" or use.stored.store == "SQLite"
    return text + "; or use SERIALIZABLE, and retry" * (not is_fine)


def conditional(use: Use) -> str:
    return _pick(_CONDITIONAL, use).format(attribute_of(use.field))


def constraint(use: Use) -> str:
    return _CONSTRAINTS.get(use.stored.client, "a UNIQUE constraint")


def catching(use: Use) -> str:
    return _pick(_CATCHING, use)
