from collections.abc import Hashable, Iterable

from atomicinfer.infer.observations import Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import NEEDS_ITEM, Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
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


def _is_one_set(pair: Pair, sharing: Sharing) -> bool:
    return sharing.sets[pair.first.field] is sharing.sets[pair.second.field]


def _must_agree(pair: Pair) -> bool:
    """Whether two reads do."""
    relation, second = pair.relation, pair.second
    if pair.first.writes or (second.writes and second.op != Op.REMOVE):
        return False
    return relation.meets or relation.selects or (relation.governs and second.op in NEEDS_ITEM)


def _torn_read(writer: Pair, reader: Pair, sharing: Sharing) -> Story | None:
    """The reader can see one of the writer's fields new and the other old."""
    if not (_must_agree(reader) and _is_one_change(writer, sharing)):
        return None
    # Reading the first may order the second in this run, but not the writer's next time round.
    later = (r for r in sharing.rivals[reader.second] if r.use in (writer.first, writer.second))
    if not (sharing.evidence.pairs[writer].repeated or any(r.conflict.concurrent for r in later)):
        return None
    # Under different locks they are related only if one vouches for the other.
    vouches = reader.relation.governs and reader.second.op in NEEDS_ITEM
    if vouches and reader.first.field == writer.first.field and not reader.relation.is_handled:
        return Story(Harm.EXCEPTION)
    return Story(Harm.STALE) if _is_one_set(writer, sharing) else None


def _mixed_writes(own: Pair, other: Pair, sharing: Sharing) -> Story | None:
    """Two writers can leave one field from each, which some reader needs to agree."""
    first, second = own.first, own.second
    is_plain = first.op == second.op == Op.PUT and other.first.field == first.field
    if not (is_plain and _is_one_set(own, sharing)):
        return None
    if other == own and first.facts.stores_constant:
        return None
    uses, both = sharing.uses[first.field], {first.field, second.field}
    readers = (pair for use in uses for pair in (*sharing.after[use], *sharing.before[use]))
    is_read = any({p.first.field, p.second.field} == both and _must_agree(p) for p in readers)
    is_whole = _is_one_change(own, sharing) and _is_one_change(other, sharing)
    return Story(Harm.STALE) if is_whole and is_read else None


class FieldsApart(Kind):
    name, title, precedence = "fields-apart", "Related fields apart", 70
    meaning = "Fields that must agree are used one at a time, and can be seen to disagree."
    may_be_symptom = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        own, other = candidate.pair, candidate.rival_pair
        if own is None or other is None or not sharing.sets:
            return None
        if own.first.writes and other.first.writes:
            return _mixed_writes(own, other, sharing)
        writer, reader = (own, other) if own.first.writes else (other, own)
        return _torn_read(writer, reader, sharing)

    def causes(self, candidate: Candidate, sharing: Sharing) -> Iterable[Hashable]:
        """Seen from either side, it is the party without the lock."""
        own, other = candidate.pair, candidate.rival_pair
        if own and other and own.held and not other.held:
            candidate = candidate._replace(pair=other)
        return super().causes(candidate, sharing)

    def message(self, candidate: Candidate, words: Words) -> str:
        does, can = ("changes", "run") if candidate.first.writes else ("reads", "change them")
        apart = f"{words.who} {does} {words.what} one after the other"
        return f"{apart}, and {words.other} can {can} in between."

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        return words.holding(f"across both accesses {words.where}")
