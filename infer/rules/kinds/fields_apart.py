from collections.abc import Hashable, Iterable

from atomicinfer.infer.observations import Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import NEEDS_ITEM, Harm, Kind, Sets, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words
from atomicinfer.tracefile.events import Manner, Op


def _is_one_change(pair: Pair, sharing: Sharing) -> bool:
    """Whether two writes belong together."""
    first, second = pair.first, pair.second
    if not (first.writes and second.writes and pair.together):
        return False
    if Manner.FILL in (first.manner, second.manner):
        return False  # to the program it is a read, and any other reader would fill it too
    # A section that writes both fields is a change of its own, not half of one with the next.
    is_half = not sharing.written_with.isdisjoint([(first, second.field), (second, first.field)])
    return bool(pair.held) or (pair.relation.adjacent and not is_half)


def _must_agree(pair: Pair) -> bool:
    """Whether two reads do."""
    relation, second = pair.relation, pair.second
    if pair.first.writes or (second.writes and second.op != Op.REMOVE):
        return False
    return relation.meets or relation.selects or (relation.governs and second.op in NEEDS_ITEM)


def _is_early_flag(writer: Pair, reader: Pair, sharing: Sharing) -> bool:
    """A flag that is set before the field that readers take it to vouch for."""
    flag, data, test, use = writer.first, writer.second, reader.first, reader.second
    return (
        flag.facts.stores_flag
        and (data.op, use.op) == (Op.PUT, Op.GET)
        and reader.relation.governs
        and (test.field == flag.field and test.facts.is_tested and not use.facts.is_tested)
        and not any(each.relation.feeds for each in sharing.before[data])
        and any(each.use == data and each.races for each in sharing.rivals.get(use, ()))
    )


def _torn_read(writer: Pair, reader: Pair, sharing: Sharing, sets: Sets) -> Story | None:
    """The reader can see one of the writer's fields new and the other old."""
    if reader.first.writes or not _is_one_change(writer, sharing):
        return None
    # Reading the first may order the second in this run, but not the writer's next time round.
    later = (r for r in sharing.rivals[reader.second] if r.use in (writer.first, writer.second))
    if not (sharing.evidence.pairs[writer].repeated or any(r.conflict.concurrent for r in later)):
        return None
    if _is_early_flag(writer, reader, sharing):
        return Story(Harm.STALE)
    if not sets or not _must_agree(reader):
        return None
    # Under different locks they are related only if one vouches for the other.
    vouches = reader.relation.governs and reader.second.op in NEEDS_ITEM
    if vouches and reader.first.field == writer.first.field and not reader.relation.is_handled:
        return Story(Harm.EXCEPTION)
    return Story(Harm.STALE) if sets[writer.first.field] is sets[writer.second.field] else None


def _mixed_writes(own: Pair, other: Pair, sharing: Sharing, sets: Sets) -> Story | None:
    """Two writers can leave one field from each, which some reader needs to agree."""
    first, second = own.first, own.second
    is_plain = first.op == second.op == Op.PUT and other.first.field == first.field
    if not (is_plain and sets and sets[first.field] is sets[second.field]):
        return None
    if other == own and first.facts.stores_constant:
        return None
    readers = (
        pair
        for use in sharing.uses[first.field]
        for pair in (*sharing.after[use], *sharing.before[use])
    )
    is_read = any(
        second.field in (p.first.field, p.second.field) and _must_agree(p) for p in readers
    )
    is_whole = _is_one_change(own, sharing) and _is_one_change(other, sharing)
    return Story(Harm.STALE) if is_whole and is_read else None


class FieldsApart(Kind):
    name, title, precedence = "fields-apart", "Related fields apart", 70
    meaning = (
        "Fields that must agree are read or written one at a time, and can be seen to disagree."
    )
    may_be_symptom = True

    def tell(self, candidate: Candidate, sharing: Sharing, sets: Sets) -> Story | None:
        own, other = candidate.pair, candidate.rival_pair
        if own is None or other is None:
            return None
        if own.first.writes and other.first.writes:
            return _mixed_writes(own, other, sharing, sets)
        writer, reader = (own, other) if own.first.writes else (other, own)
        return _torn_read(writer, reader, sharing, sets)

    def causes(self, candidate: Candidate, sharing: Sharing, sets: Sets) -> Iterable[Hashable]:
        """Seen from either side, it is the party without the lock."""
        own, other = candidate.pair, candidate.rival_pair
        if own and other and own.held and not other.held:
            candidate = candidate._replace(pair=other)
        return super().causes(candidate, sharing, sets)

    def message(self, candidate: Candidate, words: Words) -> str:
        does, can = ("changes", "run") if candidate.first.writes else ("reads", "change them")
        apart = f"{words.who} {does} {words.what} one after the other"
        return f"{apart}, and {words.other} can {can} in between."

    def fix(self, candidate: Candidate, words: Words) -> str:
        return f"{words.hold} across both accesses {words.where}."
