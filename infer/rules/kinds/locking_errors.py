"""Mistakes in the use of a lock. Each explains the races of other kinds that it lets happen."""

from collections.abc import Hashable, Iterable

from atomicinfer.infer.model import Position, short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.kinds.check_then_act import CheckThenAct
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does


class MissingLock(Kind):
    name, title, precedence = "missing-lock", "Missing lock", 10
    meaning = "A function skips the lock that its siblings rely on."

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        pair, rival = hazard.candidate.pair, hazard.candidate.rival.use
        guard = sharing.guards.get(rival.field)
        is_skipped = pair is not None and guard in pair.held and guard not in rival.locks
        return is_skipped and rival.writes and not hazard.excuse

    def culprit(self, candidate: Candidate) -> Position:
        return candidate.rival.use.position

    def causes(self, candidate: Candidate, sharing: Sharing) -> Iterable[Hashable]:
        """One `with` mends all that a function does without the same lock."""
        lock = self.culprit(candidate).function, sharing.guards[candidate.rival.use.field]
        return lock, *super().causes(candidate, sharing)

    def message(self, candidate: Candidate, words: Words) -> str:
        assert candidate.pair
        return (
            f"{words.who} {does(candidate.rival.use)} without {words.lock}, in the middle of "
            f"what {short(candidate.pair.position.function)} does under it."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        return words.holding(f"in {words.who}")


class SplitSection(Kind):
    name, title, precedence = "split-section", "Split section", 30
    meaning = "One operation gives the lock up halfway, and takes it again."

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        candidate = hazard.candidate
        both = set(candidate.first.locks) & set(candidate.second.locks)
        return not hazard.excuse and not both.isdisjoint(candidate.conflict.common)

    def message(self, candidate: Candidate, words: Words) -> str:
        if words.makes_objects and candidate.is_on_one:
            return CheckThenAct().message(candidate, words)
        return (
            f"{words.who} uses {words.what} in two separate lock sections that form one "
            f"operation, and {words.other} can run between them."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        if words.makes_objects and candidate.is_on_one:
            return CheckThenAct().advice(candidate, words)
        join = f"Make the two sections in {words.who} one, under {words.lock}"
        return Advice(f"{join}, or check again in the second.", is_lock=True)
