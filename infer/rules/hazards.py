"""What the kinds of finding have in common.

One access, or one call of a built-in container, is atomic in CPython. So an alarm starts from two
accesses that belong together, and looks for a rival that can come between them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from atomicinfer.infer.model import AtomicSet, Finding, Position, Severity, Step
from atomicinfer.infer.observations import Pair, Use
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.infer.rules.wording import Words, step
from atomicinfer.tracefile.events import Op

REMOVALS = (Op.REMOVE, Op.DISCARD, Op.DELETE)
NEEDS_ITEM = (Op.GET_ITEM, Op.REMOVE, Op.DELETE)
STORES = (Op.PUT, Op.PUT_ITEM, Op.INSERT)

Sets = Mapping[str, AtomicSet]


class Hazard(NamedTuple):
    """One thread does `first` and `second`; another does `rival`, and `rival_next`, between."""

    kind: "Kind"
    severity: Severity
    first: Use
    second: Use
    rival: Rival
    pair: Pair | None = None
    rival_next: Use | None = None
    makes_objects: bool = False
    """What is stored after the check is a new object each time."""
    is_symptom: bool = False
    """Another kind may explain it: a hole in the locking, rather than what falls through it."""

    @property
    def fields(self) -> set[str]:
        return {self.first.field, self.second.field}


class Kind:
    """A kind of finding. It overrides the ways in which it is found, and the words for them."""

    name: str
    title: str
    meaning: str
    precedence: int
    """Of hazards with one cause, the lowest explains it best."""

    def hazards(self, sharing: Sharing) -> Iterable[Hazard]:
        """Those that bear on how sets are formed."""
        return ()

    def hazards_in(self, sets: Sets, sharing: Sharing) -> Iterable[Hazard]:
        return ()

    def explains(self, symptom: Hazard, sharing: Sharing) -> bool:
        return False

    def findings(self, sharing: Sharing) -> Iterable[Finding]:
        """Those that come from no hazard, whole."""
        return ()

    def message(self, hazard: Hazard, words: Words) -> str:
        raise NotImplementedError

    def fix(self, hazard: Hazard, words: Words) -> str:
        raise NotImplementedError

    def steps(self, hazard: Hazard) -> tuple[Step, ...]:
        between = (step(1, use) for use in (hazard.rival.use, hazard.rival_next) if use)
        return step(0, hazard.first), *between, step(0, hazard.second)

    def culprit(self, hazard: Hazard) -> Position:
        """The line to change."""
        return (hazard.pair or hazard.first).position

    def causes(self, hazard: Hazard, sharing: Sharing) -> Iterable[Hashable]:
        """What it may share with other hazards, besides the function to change."""
        return (f for f in hazard.fields if sharing.guards[f] is None or hazard.severity == "note")

    def was_observed(self, hazard: Hazard, sharing: Sharing) -> bool:
        return hazard.pair is not None and sharing.evidence.pairs[hazard.pair].observed


def splitters(sharing: Sharing, pair: Pair, uses: Iterable[Use]) -> Iterator[Rival]:
    """The writes that conflict with these uses, and can come between the two of the pair."""
    for rival in (each for use in uses for each in sharing.rivals.get(use, ())):
        if rival.use.writes and rival.conflict.same_item and rival.can_split(pair.held):
            yield rival


def stale_checks(sharing: Sharing, pair: Pair, uses: Iterable[Use]) -> Iterator[Rival]:
    """The splitters that no second check makes harmless."""
    return (r for r in splitters(sharing, pair, uses) if not sharing.rechecks(pair, r.use))


def read_first(sharing: Sharing) -> Iterator[Pair]:
    """The pairs on one location that begin by reading it."""
    pairs = (pair for pair in sharing.evidence.pairs if pair.same_location)
    return (pair for pair in pairs if not pair.first.writes or pair.first.op == Op.ENSURE)


def by_fields(sharing: Sharing, wanted: Callable[[Pair], bool]) -> dict[frozenset[str], list[Pair]]:
    """The pairs on two fields."""
    found = defaultdict(list)
    for pair in sharing.evidence.pairs:
        if pair.first.field != pair.second.field and wanted(pair):
            found[frozenset((pair.first.field, pair.second.field))].append(pair)
    return found
