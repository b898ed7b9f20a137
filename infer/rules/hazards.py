"""A hazard is a candidate with a story of harm, which a kind of finding tells."""

from collections.abc import Collection, Hashable, Iterable
from enum import IntEnum, auto
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Position, Severity, Step, owner_of, short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.doubts import Doubt
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, step
from atomicinfer.tracefile.events import Manner, Op

REMOVALS = (Op.REMOVE, Op.DISCARD, Op.DELETE)
NEEDS_ITEM = (Op.GET_ITEM, Op.REMOVE, Op.DELETE)
STORES = (Op.PUT, Op.PUT_ITEM, Op.INSERT)
ADDITIONS = (Op.INSERT, Op.ENSURE)
READS_ALL = (Op.SCAN, Op.ITERATE)
LISTS = ("list", "sequence")


class Harm(IntEnum):
    """The worst first."""

    ANOTHERS_DATA = auto()  # one caller gets another's data
    EXCEPTION = auto()  # something raises or hangs
    LOSS = auto()  # a change vanishes
    BREACH = auto()  # a store comes to hold what a check forbids
    TWICE = auto()  # what was to happen once happens twice
    STALE = auto()  # a thread acts on a state that is not, or no longer, true
    NONE = auto()


class Story(NamedTuple):
    harm: Harm
    needs: Collection[int] = tuple(Op)
    """What the rival must do for that to come about."""


class Hazard(NamedTuple):
    kind: "Kind"
    story: Story
    candidate: Candidate
    excuse: str = ""
    """The name of the one that holds, if any."""
    doubt: Doubt | None = None

    @property
    def severity(self) -> Severity:
        if self.excuse or self.story.harm is Harm.NONE:
            return "note"
        return "warning" if self.doubt or self.story.harm >= Harm.TWICE else "error"

    @property
    def culprit(self) -> Position:
        return self.kind.culprit(self.candidate)


def giving_way(candidate: Candidate) -> list[Step]:
    """The step at which a task lets the rival in, if both run in one thread."""
    way, pair = candidate.conflict.turns, candidate.pair
    if not way or not candidate.pause:
        return []
    action = "awaits" if way == "await" else "switches away"
    own = Step(0, action, candidate.pause, pair.held if pair else candidate.first.locks, way)
    if pair and pair.pauses[0].is_handed_on:
        action = f"leaves that item to {short(candidate.second.position.function)}"
        own = replace(own, action=action, field=candidate.first.field)
    return [own]


class Kind:
    """A kind of finding. It overrides the ways in which it is found, and the words for them."""

    name: str
    title: str
    meaning: str
    precedence: int
    """The lowest tells a candidate's story, and speaks for hazards with one cause."""
    may_be_symptom = False
    """Another kind, such as a missing lock, may explain its hazards better, and take them over."""
    is_for_stores = False
    """It tells of rows and keys, and not of memory."""
    last_action = ""
    """The words for its last step, if those for the access would mislead."""

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        """What harm the candidate would do, if it is of this kind."""
        return None

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        """Whether it takes over a symptom, or a hazard that is excused."""
        return False

    def notes(self, sharing: Sharing) -> Iterable[Candidate]:
        """What is worth knowing, though it is no candidate."""
        return ()

    def findings(self, sharing: Sharing) -> Iterable[Finding]:
        """Those that come from no hazard, whole."""
        return ()

    def message(self, candidate: Candidate, words: Words) -> str:
        raise NotImplementedError

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        raise NotImplementedError

    def advice_for_requests(self, usual: str, words: Words) -> str:
        """What becomes of the advice on memory if the parties are requests to a web service."""
        return (
            f"Each process of a service has its own {words.what}, so if they must agree, keep it "
            f"in the database or in Redis. For one process: {usual[0].lower()}{usual[1:]}"
        )

    def steps(self, candidate: Candidate) -> tuple[Step, ...]:
        uses = [use for use in (candidate.rival.use, candidate.rival_next) if use]
        if candidate.rival_pair and candidate.rival_pair.first != uses[0]:
            uses.reverse()
        last = step(0, candidate.second)
        if candidate.pair is None or candidate.second.manner == Manner.FILL:  # all in one call
            last = replace(last, access="inside", action=self.last_action or last.action)
        return step(0, candidate.first), *giving_way(candidate), *(step(1, u) for u in uses), last

    def culprit(self, candidate: Candidate) -> Position:
        """The line to change."""
        return (candidate.pair or candidate.first).position

    def fields(self, candidate: Candidate) -> set[str]:
        return candidate.fields | ({candidate.item} - {""})

    def causes(self, candidate: Candidate, sharing: Sharing) -> Iterable[Hashable]:
        """What one change mends: a field without a guard, or its misuse here."""
        function, write = self.culprit(candidate).function, candidate.second
        if candidate.is_in_store:  # or what one function does to one table or key
            table = owner_of(write.field) if write.container == "column" else write.field
            return [(function, table)]
        fields = dict.fromkeys((candidate.first.field, candidate.second.field))
        return ((function, f) if sharing.guards.get(f) else candidate.item or f for f in fields)

    def was_observed(self, candidate: Candidate, sharing: Sharing) -> bool:
        pair = candidate.pair
        seen = pair and sharing.evidence.pairs.get(pair)
        return bool(seen and candidate.rival.use in seen.between)
