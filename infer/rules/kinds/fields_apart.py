from collections.abc import Iterator

from atomicinfer.infer.observations import Pair, Use
from atomicinfer.infer.rules.hazards import NEEDS_ITEM, Hazard, Kind, Sets, by_fields
from atomicinfer.infer.rules.kinds.split_section import SplitSection
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.infer.rules.wording import Words
from atomicinfer.tracefile.events import Op


def _writes_both(pair: Pair) -> bool:
    is_close = pair.relation.adjacent or bool(pair.held)
    return pair.first.writes and pair.second.writes and pair.together and is_close


def _reads_both(pair: Pair) -> bool:
    """Whether two reads must agree with each other."""
    relation, second = pair.relation, pair.second
    if pair.first.writes or (second.writes and second.op != Op.REMOVE):
        return False
    return relation.meets or relation.selects or (relation.governs and second.op in NEEDS_ITEM)


def _rivals(sharing: Sharing, use: Use, other: Use) -> Iterator[Rival]:
    return (r for r in sharing.rivals.get(use, ()) if r.use == other and r.conflict.same_item)


def _torn_read(kind: Kind, sharing: Sharing, writer: Pair, reader: Pair) -> Hazard | None:
    """Whether `reader` can see one of the writer's fields new and the other old."""
    writes = {writer.first.field: writer.first, writer.second.field: writer.second}
    first_write, second_write = writes[reader.first.field], writes[reader.second.field]
    # Reading the first may order the second in this run, but not the writer's next time round.
    repeated = sharing.evidence.pairs[writer].repeated
    later = _rivals(sharing, reader.second, second_write)
    if not any(rival.conflict.concurrent or repeated for rival in later):
        return None
    for rival in _rivals(sharing, first_write, reader.first):
        if not rival.can_split(set(writer.held) & set(reader.held)):
            continue
        if set(rival.conflict.common) & set(reader.held) or not (writer.held or reader.held):
            split, between, rival_next = writer, rival, reader.second
        else:
            split, between, rival_next = reader, rival.mirror(first_write), second_write
        is_locked = split.first.locks and split.second.locks and rival.conflict.common
        kind = SplitSection() if is_locked else kind
        return Hazard(kind, "warning", split.first, split.second, between, split, rival_next)
    return None


def _mixed_writes(kind: Kind, sharing: Sharing, writer: Pair, other: Pair) -> Iterator[Hazard]:
    """Two writers can leave one field from each."""
    first, second = writer.first, writer.second
    if first.op == second.op == Op.PUT and not (other == writer and first.facts.stores_constant):
        for rival in _rivals(sharing, first, other.first):
            if rival.can_split(writer.held) and any(_rivals(sharing, second, other.second)):
                hazard = Hazard(kind, "warning", first, second, rival, writer, other.second)
                yield hazard._replace(is_symptom=True)


def _whole_changes(writers: list[Pair]) -> list[Pair]:
    """A section that writes both fields is a change of its own, not half of one with the next."""
    complete = {use for pair in writers if pair.held for use in (pair.first, pair.second)}
    return [p for p in writers if p.held or complete.isdisjoint((p.first, p.second))]


class FieldsApart(Kind):
    name, title, precedence = "fields-apart", "Related fields apart", 70
    meaning = (
        "Fields that must agree are read or written one at a time, and can be seen to disagree."
    )

    def hazards(self, sharing: Sharing) -> Iterator[Hazard]:
        """A flag that is set before the field that readers take it to vouch for."""
        updates = {pair.second for pair in sharing.evidence.pairs if pair.relation.feeds}
        readers = by_fields(sharing, lambda p: p.relation.governs and p.second.op == Op.GET)
        for fields, writers in by_fields(sharing, _writes_both).items():
            for writer in writers:
                flag, data = writer.first, writer.second
                if not flag.facts.stores_flag or data.op != Op.PUT or data in updates:
                    continue
                for reader in readers.get(fields, ()):
                    is_trusting = reader.first.field == flag.field and reader.first.facts.is_tested
                    is_trusting &= not reader.second.facts.is_tested
                    if is_trusting and any(r.races for r in _rivals(sharing, reader.second, data)):
                        yield from filter(None, [_torn_read(self, sharing, writer, reader)])

    def hazards_in(self, sets: Sets, sharing: Sharing) -> Iterator[Hazard]:
        """Two fields that one function writes together and another uses together."""
        readers = by_fields(sharing, _reads_both)
        for fields, found in by_fields(sharing, _writes_both).items():
            if not fields <= sets.keys() or fields not in readers:
                continue
            is_one_set = len({sets[field].id for field in fields}) == 1
            writers = _whole_changes(found)
            for writer in writers:
                for reader in readers[fields]:
                    relation = reader.relation
                    if not relation.meets and sharing.rechecks(reader, writer.first):
                        continue
                    # Under different locks they are related only if one vouches for the other.
                    vouches = relation.governs and reader.second.op in NEEDS_ITEM
                    vouches &= reader.first.field == writer.first.field and not relation.is_handled
                    hazard = (is_one_set or vouches) and _torn_read(self, sharing, writer, reader)
                    if hazard:
                        yield hazard._replace(severity="error") if vouches else hazard
                for other in writers if is_one_set else ():
                    yield from _mixed_writes(self, sharing, writer, other)

    def message(self, hazard: Hazard, words: Words) -> str:
        does, can = ("changes", "run") if hazard.first.writes else ("reads", "change them")
        apart = f"{words.who} {does} {words.what} one after the other"
        return f"{apart}, and {words.other} can {can} in between."

    def fix(self, hazard: Hazard, words: Words) -> str:
        return f"{words.hold} across both accesses {words.where}."
