"""Compound actions on two fields, which another thread can catch disagreeing."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from atomicinfer.infer.evidence.hazards import NEEDS_ITEM, Hazard, Rechecks, blame, splitters
from atomicinfer.infer.evidence.observations import Pair, Use
from atomicinfer.infer.evidence.sharing import Rival, Sharing
from atomicinfer.infer.model import AtomicSet
from atomicinfer.tracefile.events import Op


def _by_fields(
    sharing: Sharing, wanted: Callable[[Pair], bool]
) -> dict[frozenset[str], list[Pair]]:
    found = defaultdict(list)
    for pair in sharing.evidence.pairs:
        if pair.first.field != pair.second.field and wanted(pair):
            found[frozenset((pair.first.field, pair.second.field))].append(pair)
    return found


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


def _torn_read(sharing: Sharing, writer: Pair, reader: Pair) -> Hazard | None:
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
            split, between, sequel = writer, rival, reader.second
        else:
            split, between, sequel = reader, rival.mirror(first_write), second_write
        is_locked = split.first.locks and split.second.locks and rival.conflict.common
        return Hazard(
            "split-section" if is_locked else "fields-apart",
            "warning",
            split.first,
            split.second,
            between,
            split,
            sequel,
        )
    return None


def _mixed_writes(sharing: Sharing, writer: Pair, other: Pair) -> Iterator[Hazard]:
    """Two writers can leave one field from each."""
    first, second = writer.first, writer.second
    if (first.op, second.op) != (Op.PUT, Op.PUT) or (
        other == writer and first.facts.stores_constant
    ):
        return
    for rival in _rivals(sharing, first, other.first):
        if rival.can_split(writer.held) and any(_rivals(sharing, second, other.second)):
            hazard = Hazard("fields-apart", "warning", first, second, rival, writer, other.second)
            yield blame(sharing, hazard)


def _whole_changes(writers: list[Pair]) -> list[Pair]:
    """A section that writes both fields is a change of its own, not half of one with the next."""
    complete = {use for pair in writers if pair.held for use in (pair.first, pair.second)}
    return [p for p in writers if p.held or complete.isdisjoint((p.first, p.second))]


def related_fields(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hazard]:
    """Two fields that one function writes together and another uses together."""
    readers = _by_fields(sharing, _reads_both)
    rechecks = Rechecks(sharing.evidence.pairs)
    for fields, found in _by_fields(sharing, _writes_both).items():
        if not fields <= sets.keys() or fields not in readers:
            continue
        is_one_set = len({sets[field].id for field in fields}) == 1
        writers = _whole_changes(found)
        for writer in writers:
            for reader in readers[fields]:
                relation = reader.relation
                if not relation.meets and rechecks.cover(reader, writer.first):
                    continue
                # Under different locks they are related only if one vouches for the other.
                vouches = relation.governs and reader.second.op in NEEDS_ITEM
                vouches &= reader.first.field == writer.first.field and not relation.is_handled
                if (is_one_set or vouches) and (hazard := _torn_read(sharing, writer, reader)):
                    yield hazard._replace(severity="error") if vouches else hazard
            for other in writers if is_one_set else ():
                yield from _mixed_writes(sharing, writer, other)


def early_flags(sharing: Sharing) -> Iterator[Hazard]:
    """A flag that is set before the field that readers take it to vouch for."""
    updates = {pair.second for pair in sharing.evidence.pairs if pair.relation.feeds}
    readers = _by_fields(sharing, lambda p: p.relation.governs and p.second.op == Op.GET)
    for fields, writers in _by_fields(sharing, _writes_both).items():
        for writer in writers:
            flag, data = writer.first, writer.second
            if not flag.facts.stores_flag or data.op != Op.PUT or data in updates:
                continue
            for reader in readers.get(fields, ()):
                is_trusting = reader.first.field == flag.field and reader.first.facts.is_tested
                is_trusting &= not reader.second.facts.is_tested
                if is_trusting and any(r.races for r in _rivals(sharing, reader.second, data)):
                    yield from filter(None, [_torn_read(sharing, writer, reader)])


def skipped_locks(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hazard]:
    """A write without the guard, in the middle of a section that changes several members."""
    for pairs in _by_fields(sharing, lambda p: p.first.writes and p.second.writes).values():
        for pair in pairs:
            first, second = pair.first, pair.second
            guard, home = sharing.guards.get(first.field), sets.get(first.field)
            if guard in pair.held and home is not None and home is sets.get(second.field):
                for rival in splitters(sharing, pair, (first, second)):
                    if guard not in rival.use.locks:
                        yield Hazard("missing-lock", "warning", first, second, rival, pair)
