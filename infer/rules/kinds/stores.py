"""Races on rows and keys, with advice in the words of the client that the code uses.

That never names a thread's lock, which does not hold between the processes of a service.
"""

from collections.abc import Hashable, Iterable
from enum import Enum

from atomicinfer.infer.model import attribute_of, listed, short
from atomicinfer.infer.observations import Use
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does
from atomicinfer.tracefile.events import Op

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
_CONSTRAINTS = {
    "django": "a UniqueConstraint",
    "sqlalchemy": "a UniqueConstraint",
    _SQL: "a UNIQUE constraint",
}
_CATCHING = {
    "django": "Use get_or_create(), or catch the IntegrityError outside a transaction.atomic().",
    "sqlalchemy": "Catch the IntegrityError at the flush, or insert with on_conflict_do_nothing().",
    _SQL: "Catch the IntegrityError, or insert with ON CONFLICT DO NOTHING.",
}
_WATCHING = "WATCH the key before the read, write in MULTI and retry; or do both in one Lua script"


def _pick(table: dict[str, str], use: Use, what: str = "") -> str:
    """The words for the use's client, about `what` or else about its column."""
    return (table.get(use.stored.client) or table[_SQL]).format(what or attribute_of(use.field))


def _is_cache(use: Use) -> bool:
    """Django's, which has no transactions or scripts."""
    return use.container == "key" and use.stored.client == "django"


def _locking(use: Use, what: str = "the row") -> str:
    """What keeps rivals out from a read to its write."""
    if use.container == "key":
        return "hold a lock that cache.add() takes" if _is_cache(use) else _WATCHING
    if use.stored.store == "SQLite":
        return f"{_pick(_IMMEDIATE, use)}, as SQLite has no row locks"
    return _pick(_LOCKING, use, what)


def _serialising(use: Use) -> str:
    """Likewise, if rows that are not there yet, or that the write leaves alone, bear on it."""
    text = _locking(use, "a row that all rivals share, such as the parent,")
    is_fine = use.container == "key" or use.stored.store == "SQLite"
    return text + "; or use SERIALIZABLE, and retry" * (not is_fine)


class StoreLostUpdate(Kind):
    name, title, precedence = "store-lost-update", "Lost update in a store", 41
    meaning = "A column or key is read, changed and written back, and a rival can write in between."
    is_for_stores = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        write = candidate.second
        is_update = write.op == Op.PUT and not write.stored.is_relative
        return Story(Harm.LOSS) if candidate.relation.feeds and is_update else None

    def message(self, candidate: Candidate, words: Words) -> str:
        return (
            f"{words.who} reads {words.what} and writes back a value made from what it read. "
            f"In between, {words.meanwhile}, and that update is lost."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        write, locking = candidate.second, _locking(candidate.second)
        if candidate.relation.governs and write.container == "column":
            return Advice(f"The write depends on a check too, so {locking}.")
        in_redis = "cache.incr()" if _is_cache(write) else "INCRBY, HINCRBY or RPUSH"
        change = in_redis if write.container == "key" else _pick(_RELATIVE, write)
        return Advice(f"Let the store make the change, with {change}. Or {locking}.")


class _Result(Enum):
    """What comes of it if two parties both pass the check."""

    VIOLATION = "the second insert fails on the unique constraint, and nothing catches that"
    NUMBER = "two rows get one number"
    LIMIT = "together they go past what the check allows"
    DUPLICATE = "both add their row, as no unique constraint forbids that"
    TAKEN = "both take what they found for their own"
    TWICE = "both go on as if they were the only one"


def _result(candidate: Candidate) -> _Result | None:
    check, act, relation = candidate.first, candidate.second, candidate.relation
    is_count = check.op == Op.SIZE
    if act.op == Op.INSERT and act.container == "rows":
        if relation.is_constrained:
            return _Result.VIOLATION
        if relation.governs and relation.orders:
            return _Result.LIMIT
        is_numbered = is_count or check.stored.is_extreme
        return _Result.DUPLICATE if relation.governs else _Result.NUMBER if is_numbered else None
    if relation.governs and (is_count or (relation.orders and act.stored.is_relative)):
        return _Result.LIMIT if act.op != Op.DISCARD or act.container == "rows" else None
    if act.op == Op.DISCARD:  # to remove a thing twice is no harm in itself
        is_popped = relation.memoises and (check.stored.is_picked or act.container == "key")
        return _Result.TAKEN if is_popped or (relation.claims and relation.governs) else None
    if act.op == Op.INSERT and relation.orders:
        return _Result.LIMIT
    return _Result.TWICE if relation.governs else None


class StoreCheckThenAct(Kind):
    name, title, precedence = "store-check-then-act", "Check then act in a store", 61
    meaning = "A write relies on a query whose answer a rival can change first."
    is_for_stores = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        result, rival = _result(candidate), candidate.rival.use
        # A rival that checks nothing could as well have come afterwards, unless it is overwritten.
        is_blind = not sharing.earlier(rival) and candidate.second.op != Op.PUT
        is_alike = (rival.op == Op.DISCARD) == (candidate.second.op == Op.DISCARD)
        if not result or is_blind or not is_alike:
            return None
        is_sure = result in (_Result.NUMBER, _Result.LIMIT, _Result.DUPLICATE)
        return Story(Harm.BREACH if is_sure else Harm.TWICE)

    def causes(self, candidate: Candidate, sharing: Sharing) -> Iterable[Hashable]:
        """One constraint mends every check that it would repeat."""
        check = candidate.first
        if _result(candidate) is _Result.DUPLICATE and check.stored.sought:
            return [(check.field, check.stored.sought)]
        return super().causes(candidate, sharing)

    def message(self, candidate: Candidate, words: Words) -> str:
        result = _result(candidate)
        assert result
        return (
            f"{words.who} {does(candidate.first)} and acts on the answer. Before it "
            f"{does(candidate.second)}, {words.meanwhile}, and {result.value}."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        act, result = candidate.second, _result(candidate)
        if act.container == "key":
            claim = "cache.add()" if _is_cache(act) else "SET with nx=True"
            single = {Op.PUT: claim, Op.INSERT: "SADD", Op.DISCARD: "GETDEL or a pop"}[Op(act.op)]
            if result is _Result.LIMIT or (_is_cache(act) and act.op != Op.PUT):
                return Advice(f"In {words.who}, {_locking(act)}.")
            return Advice(f"Use {single}, and go by what that returns. Or {_locking(act)}.")
        if result is _Result.VIOLATION:
            return Advice(_pick(_CATCHING, act))
        if result in (_Result.DUPLICATE, _Result.NUMBER):
            sought = candidate.first.stored.sought
            columns = listed(sought) if sought else "the columns that the query looks at"
            return Advice(
                f"Add {_pick(_CONSTRAINTS, act)} on {columns}, and handle its violation. "
                f"Or {_serialising(act)}."
            )
        if act.op == Op.INSERT or candidate.first.op == Op.SIZE:
            return Advice(f"In {words.who}, {_serialising(act)}.")
        if act.op == Op.DISCARD:
            only = "Go on only if the DELETE removed the row, or use DELETE ... RETURNING."
            return Advice(f"{only} Or {_locking(act)}.")
        return Advice(f"Check in the write: {_pick(_CONDITIONAL, act)}. Or {_locking(act)}.")


class WholeRowSave(Kind):
    name, title, precedence = "whole-row-save", "Whole-row save", 65
    meaning = "A save writes every column, and so can undo a change to one that it left alone."
    is_for_stores = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        return Story(Harm.STALE) if candidate.second.stored.is_written_back else None

    def message(self, candidate: Candidate, words: Words) -> str:
        return (
            f"{words.who} saves a whole row, and so writes back columns that it only read. If "
            f"{words.other} changes {short(candidate.rival.use.field)} in between, that is undone."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        locking = _locking(candidate.second)
        return Advice(f"Save only what has changed, with save(update_fields=[...]). Or {locking}.")
