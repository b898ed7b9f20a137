"""The rules: which compound actions another thread can split.

One access, or one call of a built-in container, is atomic in CPython. So every alarm here starts
from two accesses that belong together, and looks for a rival that can come between them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from atomicinfer.infer.evidence.observations import STATEFUL, Pair, Use
from atomicinfer.infer.evidence.sharing import Rival, Sharing
from atomicinfer.infer.model import AtomicSet, FindingKind, Severity
from atomicinfer.tracefile.events import Op

_REMOVALS = (Op.REMOVE, Op.DISCARD, Op.DELETE)
_RESIZES = (Op.INSERT, Op.ENSURE, *_REMOVALS)
_NEEDS_ITEM = (Op.GET_ITEM, Op.REMOVE, Op.DELETE)
_STORES = (Op.PUT, Op.PUT_ITEM, Op.INSERT)


class Hazard(NamedTuple):
    """One thread does `first` and `second`; another can do `rival`, and `sequel`, in between."""

    kind: FindingKind
    severity: Severity
    first: Use
    second: Use
    rival: Rival
    pair: Pair | None = None
    sequel: Use | None = None

    @property
    def fields(self) -> set[str]:
        return {self.first.field, self.second.field}


class _Rechecks:
    """Double-checked locking: an early check is harmless if the action's section checks again."""

    def __init__(self, pairs: Iterable[Pair]) -> None:
        self._by_action: dict[Use, list[Pair]] = defaultdict(list)
        for pair in pairs:
            if pair.relation.governs and pair.held and not pair.first.writes:
                self._by_action[pair.second].append(pair)

    def cover(self, pair: Pair, rival: Use) -> bool:
        return any(
            (set(other.held) - set(pair.held)) & set(rival.locks)
            for other in self._by_action.get(pair.second, ())
        )


def _splitters(sharing: Sharing, pair: Pair, uses: Iterable[Use]) -> Iterator[Rival]:
    for use in uses:
        for rival in sharing.rivals.get(use, ()):
            if rival.use.writes and rival.conflict.same_item and rival.can_split(pair.held):
                yield rival


def _blame(sharing: Sharing, hazard: Hazard) -> Hazard:
    """Name the hole in the locking, where there is locking, rather than what falls through it."""
    pair, rival = hazard.pair, hazard.rival
    if pair is None or hazard.severity == "note":
        return hazard
    guard = sharing.guards.get(rival.use.field)
    if guard in pair.held and guard not in rival.use.locks:
        return hazard._replace(kind="missing-lock")
    if any(
        lock in pair.first.locks and lock in pair.second.locks for lock in rival.conflict.common
    ):
        return hazard._replace(kind="split-section")
    return hazard


def _store_severity(sharing: Sharing, pair: Pair) -> Severity:
    """How bad it is if two threads both pass a check and both store."""
    relation, act = pair.relation, pair.second
    made = sharing.evidence.uses[act].stores
    is_addition = act.container in ("list", "sequence") and act.op == Op.INSERT
    if STATEFUL in made:
        return "warning"  # each goes on with an object of its own
    if made and act.is_static and not act.container:
        return "warning"  # a singleton, made twice
    is_look_up = relation.memoises or (pair.first.op == Op.GET_ITEM and not relation.compares)
    if is_look_up and not relation.stores_argument and not relation.orders:
        return "note"
    if is_addition or relation.orders:
        return "warning"
    if act.facts.stores_constant or act.container == "set" or relation.compares:
        return "warning" if relation.claims else "note"
    return "warning" if relation.stores_argument else "note"


def _same_location(sharing: Sharing, pair: Pair) -> Iterator[Hazard]:
    check, act, relation = pair.first, pair.second, pair.relation
    depends = relation.governs or relation.selects
    # Adding something made from an item that a loop came across overwrites nothing.
    if act.op in _STORES and relation.feeds and (check.op != Op.ITERATE or act.op != Op.INSERT):
        for rival in _splitters(
            sharing, pair, (check, act) if check.keyed == act.keyed else (check,)
        ):
            yield Hazard("lost-update", "error", check, act, rival, pair)
    elif act.op in _NEEDS_ITEM and depends and not relation.is_handled:
        uses = (check, act) if check.keyed or not act.keyed else (act,)
        for rival in _splitters(sharing, pair, uses):
            if rival.use.op in _REMOVALS:
                yield Hazard("check-then-act", "error", check, act, rival, pair)
    elif act.op == Op.GET and relation.governs and act.facts.is_dereferenced:
        for rival in _splitters(sharing, pair, (check, act)):
            if (
                rival.use.facts.stores_none or rival.use.op == Op.DELETE
            ) and not relation.is_handled:
                yield Hazard("check-then-act", "warning", check, act, rival, pair)
    elif act.op in _STORES and relation.governs and not (check.op == Op.ITERATE and act.keyed):
        severity = _store_severity(sharing, pair)
        kind: FindingKind = "racy-cache" if severity == "note" else "check-then-act"
        for rival in _splitters(sharing, pair, (check, act)):
            if rival.use.op in (*_STORES, Op.ENSURE) and (severity != "note" or rival.use == act):
                yield Hazard(kind, severity, check, act, rival, pair)


def split_actions(sharing: Sharing) -> Iterator[Hazard]:
    """Lost updates and checks that go stale, on one location."""
    pairs = [
        pair
        for pair in sorted(sharing.evidence.pairs)
        if pair.same_location and (not pair.first.writes or pair.first.op == Op.ENSURE)
    ]
    rechecks = _Rechecks(pairs)
    for pair in pairs:
        for hazard in _same_location(sharing, pair):
            if not rechecks.cover(pair, hazard.rival.use):
                yield _blame(sharing, hazard)


def iterations(sharing: Sharing) -> Iterator[Hazard]:
    """A list shrugs off an append under its iterator; the other containers raise."""
    steps = {
        pair.first: pair
        for pair in sorted(sharing.evidence.pairs)
        if pair.first == pair.second and pair.first.op == Op.ITERATE and pair.same_location
    }
    for use, rivals in sharing.rivals.items():
        if use.op != Op.ITERATE:
            continue
        is_list = use.container == "list"
        for rival in rivals:
            is_harmful = rival.use.op in (_REMOVALS if is_list else _RESIZES)
            if rival.races and (is_harmful or rival.use.op == Op.REWRITE):
                severity: Severity = "warning" if is_list else "error"
                hazard = Hazard("iteration-during-mutation", severity, use, use, rival)
                yield hazard._replace(pair=steps.get(use))


def publications(sharing: Sharing) -> Iterator[Hazard]:
    for use, rivals in sharing.rivals.items():
        for rival in rivals if use.published_at else ():
            if rival.races and rival.conflict.same_item and not rival.use.writes:
                yield Hazard("half-built-publication", "error", use, use, rival)


def _rival_of(sharing: Sharing, use: Use, other: Use) -> Iterator[Rival]:
    return (r for r in sharing.rivals.get(use, ()) if r.use == other and r.conflict.same_item)


def _reads_between(sharing: Sharing, writer: Pair, reader: Pair) -> Hazard | None:
    """Whether `reader` can see one of the writer's fields new and the other old."""
    writes = {writer.first.field: writer.first, writer.second.field: writer.second}
    both_hold = set(writer.held) & set(reader.held)
    # Reading the first may order the second in this run, but not the writer's next time round.
    repeated = sharing.evidence.pairs[writer].repeated
    if not any(
        rival.conflict.concurrent or repeated
        for rival in _rival_of(sharing, reader.second, writes[reader.second.field])
    ):
        return None
    for rival in _rival_of(sharing, reader.first, writes[reader.first.field]):
        if not rival.can_split(both_hold):
            continue
        if set(rival.conflict.common) & set(reader.held) or (not writer.held and not reader.held):
            # The writer is the one that comes apart.
            mirror = next(
                r
                for r in _rival_of(sharing, rival.use, reader.first)
                if r.conflict == rival.conflict
            )
            return Hazard(
                "fields-apart",
                "warning",
                writer.first,
                writer.second,
                mirror,
                writer,
                reader.second,
            )
        other = writes[reader.second.field]
        return Hazard("fields-apart", "warning", reader.first, reader.second, rival, reader, other)
    return None


def _reads_both(pair: Pair) -> bool:
    """Whether two reads must agree with each other."""
    relation, second = pair.relation, pair.second
    if pair.first.writes or (second.writes and second.op != Op.REMOVE):
        return False
    return relation.meets or relation.selects or (relation.governs and second.op in _NEEDS_ITEM)


def related_fields(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hazard]:
    """Two fields that one function writes together and another uses together."""
    writers: dict[frozenset[str], list[Pair]] = defaultdict(list)
    readers: dict[frozenset[str], list[Pair]] = defaultdict(list)
    for pair in sorted(sharing.evidence.pairs):
        fields = frozenset((pair.first.field, pair.second.field))
        if len(fields) < 2 or not fields <= sets.keys():
            continue
        if pair.first.writes and pair.second.writes:
            if pair.together and (pair.relation.adjacent or pair.held):
                writers[fields].append(pair)
        elif _reads_both(pair):
            readers[fields].append(pair)
    rechecks = _Rechecks(sharing.evidence.pairs)
    for fields, found in writers.items():
        is_one_set = len({sets[field].id for field in fields}) == 1
        for writer in found:
            for reader in readers[fields]:
                if not reader.relation.meets and rechecks.cover(reader, writer.first):
                    continue
                # Under different locks they are related only if one vouches for the other.
                vouches = (
                    reader.relation.governs
                    and reader.second.op in _NEEDS_ITEM
                    and not reader.relation.is_handled
                    and reader.first.field == writer.first.field
                )
                if (is_one_set or vouches) and (hazard := _reads_between(sharing, writer, reader)):
                    hazard = hazard._replace(severity="error" if vouches else "warning")
                    is_locked = (
                        hazard.first.locks and hazard.second.locks and hazard.rival.conflict.common
                    )
                    yield hazard._replace(kind="split-section") if is_locked else hazard
            if is_one_set and readers[fields]:
                yield from _written_apart(sharing, writer, found)


def _written_apart(sharing: Sharing, writer: Pair, writers: list[Pair]) -> Iterator[Hazard]:
    """Two writers can leave one field from each."""
    if writer.first.op != Op.PUT or writer.second.op != Op.PUT:
        return
    for other in writers:
        if other != writer or not writer.first.facts.stores_constant:
            for rival in _rival_of(sharing, writer.first, other.first):
                if rival.can_split(writer.held) and any(
                    _rival_of(sharing, writer.second, other.second)
                ):
                    hazard = Hazard(
                        "fields-apart",
                        "warning",
                        writer.first,
                        writer.second,
                        rival,
                        writer,
                        other.second,
                    )
                    yield _blame(sharing, hazard)


def skipped_locks(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hazard]:
    """A write without the guard, in the middle of a section that changes several members."""
    for pair in sorted(sharing.evidence.pairs):
        first, second = pair.first, pair.second
        guard = sharing.guards.get(first.field)
        home = sets.get(first.field)
        if guard not in pair.held or home is None or home is not sets.get(second.field):
            continue
        if first.field != second.field and first.writes and second.writes:
            for rival in _splitters(sharing, pair, (first, second)):
                if guard not in rival.use.locks:
                    yield Hazard("missing-lock", "warning", first, second, rival, pair)


def bare_races(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hazard]:
    """A single access without the guard is harmless today, but worth knowing about."""
    for use, rivals in sharing.rivals.items():
        guard = sharing.guards[use.field]
        if use.field in sets and guard and guard not in use.locks:
            for rival in rivals:
                if rival.races and rival.conflict.same_item and guard in rival.use.locks:
                    yield Hazard("data-race", "note", use, use, rival)
