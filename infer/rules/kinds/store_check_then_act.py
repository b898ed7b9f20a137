from collections.abc import Hashable, Iterable
from enum import Enum

from atomicinfer.infer.model import listed
from atomicinfer.infer.rules import remedies
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does
from atomicinfer.tracefile.events import Op


class _Result(Enum):
    """Of two who pass the check."""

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
        if (
            not result
            or is_blind
            or (rival.op == Op.DISCARD) != (candidate.second.op == Op.DISCARD)
        ):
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
            claim = "cache.add()" if remedies.is_cache(act) else "SET with nx=True"
            single = {Op.PUT: claim, Op.INSERT: "SADD", Op.DISCARD: "GETDEL or a pop"}[Op(act.op)]
            if result is _Result.LIMIT or (remedies.is_cache(act) and act.op != Op.PUT):
                return Advice(f"In {words.who}, {remedies.locking(act)}.")
            return Advice(f"Use {single}, and go by what that returns. Or {remedies.locking(act)}.")
        if result is _Result.VIOLATION:
            return Advice(remedies.catching(act))
        if result in (_Result.DUPLICATE, _Result.NUMBER):
            sought = candidate.first.stored.sought
            columns = listed(sought) if sought else "the columns that the query looks at"
            return Advice(
                f"Add {remedies.constraint(act)} on {columns}, and handle its violation. "
                f"Or {remedies.serialising(act)}."
            )
        if act.op == Op.INSERT or candidate.first.op == Op.SIZE:
            return Advice(f"In {words.who}, {remedies.serialising(act)}.")
        if act.op == Op.DISCARD:
            only = "Go on only if the DELETE removed the row, or use DELETE ... RETURNING."
            return Advice(f"{only} Or {remedies.locking(act)}.")
        return Advice(
            f"Check in the write: {remedies.conditional(act)}. Or {remedies.locking(act)}."
        )
