"""Every way in which a rival can make an operation differ from one that ran alone.

"Associating Synchronization Constraints with Data in an Object-Oriented Language" shows that there
are few. On one location, the rival's access comes between two of the operation's own, and conflicts
with both: it is a write, or both of those are. On two locations, each party uses both, and they can
see each other in opposite orders. Nothing is excused here.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from atomicinfer.infer.model import Position
from atomicinfer.infer.observations import Conflict, Pair, Relation, Use
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.tracefile.events import Manner, Op

_UNRELATED = Relation()


class Candidate(NamedTuple):
    """One thread does `first` and `second`; another does `rival`, and `rival_next`, between."""

    first: Use
    second: Use
    rival: Rival
    pair: Pair | None = None
    """None if one access has several steps, or finishes an object that is published already."""
    meets_first: bool = True
    """The rival was seen on the location of the first, rather than only of the second."""
    rival_pair: Pair | None = None
    rival_next: Use | None = None
    inner_pause: Position | None = None

    @property
    def conflict(self) -> Conflict:
        return self.rival.conflict

    @property
    def relation(self) -> Relation:
        """What the source says of `first` and `second`."""
        return self.pair.relation if self.pair else _UNRELATED

    @property
    def is_in_store(self) -> bool:
        """It is about rows or keys, and not about memory."""
        return bool(self.first.stored.client)

    @property
    def pause(self) -> Position | None:
        """Where its task gives way in between, if it does."""
        return self.pair.pauses[0].position if self.pair and self.pair.pauses else self.inner_pause

    @property
    def fields(self) -> set[str]:
        return {self.first.field, self.second.field}

    @property
    def item(self) -> str:
        """The name of the one item that it is about, where a dict serves as a record."""
        keys = {use.facts.key * use.keyed for use in (self.first, self.second, self.rival.use)}
        is_one = self.is_on_one and len(keys) == 1 and all(keys)
        return f"{self.first.field}.{keys.pop()}" if is_one else ""

    @property
    def is_on_one(self) -> bool:
        """Two accesses to one location."""
        return self.pair is not None and self.pair.same_location


def _splitters(sharing: Sharing, pair: Pair, own: Use) -> Iterator[Rival]:
    """The distinct rivals of `own`, one of the pair's uses, that can come between the two."""
    caller = pair.caller if own is pair.first else ""
    seen = set()
    for rival in sharing.rivals.get(own, ()):
        # A helper's read begins this operation only if this operation's function called it.
        is_apart = caller and rival.own_caller and rival.own_caller != caller
        if rival.conflict.same_item and rival.can_split(pair) and not is_apart:
            conflict = rival.conflict
            whys = conflict.is_in_requests, *(root.why for root in conflict.roots)
            key = rival.use, conflict.common, conflict.turns, rival.claims, whys
            if key not in seen:
                seen.add(key)
                yield rival


def _on_one_field(sharing: Sharing, pair: Pair) -> Iterator[Candidate]:
    first, second = pair.first, pair.second
    for own in (first, second) if first != second else (first,):
        for rival in _splitters(sharing, pair, own):
            # Whoever read a cached attribute would have filled it, had it come first.
            if own.manner == Manner.FILL and not rival.use.writes:
                rival = rival._replace(use=own)
            if rival.use.writes or (first.writes and second.writes):
                yield Candidate(first, second, rival, pair, own is first)


def _on_two_fields(sharing: Sharing, pairs: list[Pair]) -> Iterator[Candidate]:
    """`pairs` are all those on the same two fields."""
    sequels: dict[Use, list[tuple[Use, Pair]]] = defaultdict(list)
    for other in pairs:
        sequels[other.first].append((other.second, other))
        sequels[other.second].append((other.first, other))
    for pair in pairs:
        later = {
            each.use for each in sharing.rivals.get(pair.second, ()) if each.conflict.same_item
        }
        for rival in _splitters(sharing, pair, pair.first) if later else ():
            for use, other in sequels.get(rival.use, ()):
                if use in later:
                    yield Candidate(pair.first, pair.second, rival, pair, True, other, use)


def _within_one_access(sharing: Sharing) -> Iterator[Candidate]:
    for use, rivals in sharing.rivals.items():
        if use.op == Op.ITERATE or use.manner == Manner.STEPS or use.published_at:
            pause = sharing.pause_within(use)
            for rival in rivals:
                if rival.races and (pause or not rival.conflict.turns):
                    yield Candidate(use, use, rival, inner_pause=pause)


def _promised(sharing: Sharing) -> Iterator[Candidate]:
    """The same on two fields, of which the first is a flag and the second anywhere."""
    for each in sorted(sharing.evidence.promises):
        pair = each.pair
        uses = (r.use for r in sharing.rivals.get(pair.second, ()) if r.can_split(pair))
        for rival in _splitters(sharing, pair, pair.first) if each.use in uses else ():
            if rival.use == each.test:
                yield Candidate(pair.first, pair.second, rival, pair, rival_next=each.use)


def find(sharing: Sharing) -> Iterator[Candidate]:
    by_fields = defaultdict(list)
    for pair in sharing.pairs:
        first, second = pair.first, pair.second
        if first.stored.client and not pair.same_location:
            continue  # it only ties columns or keys into a set
        if first.field != second.field:
            by_fields[frozenset((first.field, second.field))].append(pair)
        # To replace a container is to write all of its contents.
        elif pair.same_location or (first.container and second.op == Op.PUT):
            yield from _on_one_field(sharing, pair)
    for pairs in by_fields.values():
        yield from _on_two_fields(sharing, pairs)
    yield from _promised(sharing)
    yield from _within_one_access(sharing)
