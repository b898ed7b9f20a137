"""Compound actions on one location that another thread can split.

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
NEEDS_ITEM = (Op.GET_ITEM, Op.REMOVE, Op.DELETE)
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
    makes_objects: bool = False
    """What is stored after the check is a new object each time."""

    @property
    def fields(self) -> set[str]:
        return {self.first.field, self.second.field}


class Rechecks:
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


def splitters(sharing: Sharing, pair: Pair, uses: Iterable[Use]) -> Iterator[Rival]:
    for use in uses:
        for rival in sharing.rivals.get(use, ()):
            if rival.use.writes and rival.conflict.same_item and rival.can_split(pair.held):
                yield rival


def blame(sharing: Sharing, hazard: Hazard) -> Hazard:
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
    # A cache whose look-up and store are both locked was meant to compute outside the lock.
    if made - {"builtins.function"} and not (act.container and act.locks and pair.first.locks):
        return "warning"
    is_look_up = relation.memoises or (pair.first.op == Op.GET_ITEM and not relation.compares)
    if is_look_up and not relation.stores_argument and not relation.orders:
        return "note"
    if is_addition or relation.orders:
        return "warning"
    if act.facts.stores_constant or act.container == "set" or relation.compares:
        return "warning" if relation.claims else "note"
    return "warning" if relation.stores_argument else "note"


def _lost_update(sharing: Sharing, pair: Pair) -> Iterator[Hazard]:
    """A write that uses an earlier read, or that clears what an earlier read copied."""
    read, write = pair.first, pair.second
    # Adding something made from an item that a loop came across overwrites nothing.
    if (
        write.op in _STORES
        and pair.relation.feeds
        and (read.op, write.op) != (Op.ITERATE, Op.INSERT)
    ):
        uses = (read, write) if read.keyed == write.keyed else (read,)
        for rival in splitters(sharing, pair, uses):
            yield Hazard("lost-update", "error", read, write, rival, pair)
    clears = write.op == Op.DISCARD and not write.keyed
    if read.op in (Op.SCAN, Op.ITERATE) and clears and pair.together:
        for rival in splitters(sharing, pair, (read,)):
            if rival.use.op in (Op.INSERT, Op.ENSURE):
                yield Hazard("lost-update", "error", read, write, rival, pair)


def _vanishing(sharing: Sharing, pair: Pair) -> Iterator[Hazard]:
    """An action on something that was there a moment ago, and that a rival can take away."""
    check, act, relation = pair.first, pair.second, pair.relation
    if check.writes:
        is_sure = check.op in (*_STORES, Op.ENSURE) and check.keyed and relation.adjacent
        is_sure &= act.keyed and pair.together and act.op == Op.GET_ITEM
    else:
        is_sure = relation.governs or (relation.selects and act.op in NEEDS_ITEM)
    fails = act.op in NEEDS_ITEM
    claims = act.op == Op.DISCARD and check.keyed and relation.claims
    follows = act.op == Op.GET and act.facts.is_dereferenced
    if is_sure and not relation.is_handled and (fails or claims or follows):
        uses = (check, act) if check.keyed or not act.keyed else (act,)
        for rival in splitters(sharing, pair, uses):
            if rival.use.op in _REMOVALS or (follows and rival.use.facts.stores_none):
                severity: Severity = "error" if fails else "warning"
                yield Hazard("check-then-act", severity, check, act, rival, pair)


def _double_removal(sharing: Sharing, pair: Pair) -> Iterator[Hazard]:
    """What a thread removes after it saw the contents, it probably saw there, as may another."""
    check, act = pair.first, pair.second
    saw_contents = check.op in (Op.SCAN, Op.ITERATE)
    if saw_contents and act.op == Op.REMOVE and act.keyed and not pair.relation.is_handled:
        for rival in splitters(sharing, pair, (act,)):
            if rival.use == act:
                yield Hazard("check-then-act", "warning", check, act, rival, pair)


def _double_store(sharing: Sharing, pair: Pair) -> Iterator[Hazard]:
    """A store after a check that two threads can both pass."""
    check, act = pair.first, pair.second
    if act.op not in _STORES or not pair.relation.governs or pair.relation.feeds:
        return
    if check.op == Op.ITERATE and act.keyed:
        return
    severity = _store_severity(sharing, pair)
    makes_objects = bool(sharing.evidence.uses[act].stores)
    kind: FindingKind = "racy-cache" if severity == "note" else "check-then-act"
    for rival in splitters(sharing, pair, (check, act)):
        if rival.use.op in (*_STORES, Op.ENSURE) and (severity != "note" or rival.use == act):
            yield Hazard(kind, severity, check, act, rival, pair, makes_objects=makes_objects)


_AFTER_READS = (_lost_update, _vanishing, _double_removal, _double_store)


def split_actions(sharing: Sharing) -> Iterator[Hazard]:
    """Lost updates and checks that go stale, on one location."""
    pairs = sorted(pair for pair in sharing.evidence.pairs if pair.same_location)
    rechecks = Rechecks(pairs)
    for pair in pairs:
        reads = not pair.first.writes or pair.first.op == Op.ENSURE
        for rule in _AFTER_READS if reads else (_vanishing,):
            for hazard in rule(sharing, pair):
                if not rechecks.cover(pair, hazard.rival.use):
                    yield blame(sharing, hazard)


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


def bare_races(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hazard]:
    """A single access without the guard is harmless today, but worth knowing about."""
    for use, rivals in sharing.rivals.items():
        guard = sharing.guards[use.field]
        if use.field in sets and guard and guard not in use.locks:
            for rival in rivals:
                if rival.races and rival.conflict.same_item and guard in rival.use.locks:
                    yield Hazard("data-race", "note", use, use, rival)
