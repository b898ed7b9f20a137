from collections.abc import Iterator

from atomicinfer.infer.model import Step
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does


class DataRace(Kind):
    name, title, precedence = "data-race", "Unlocked access", 110
    meaning = "A single access skips the lock; in CPython it is atomic by itself."

    def notes(self, sharing: Sharing) -> Iterator[Candidate]:
        for use, rivals in sharing.rivals.items():
            guard = sharing.guards.get(use.field)
            is_bare = use.field in sharing.sets and guard not in use.locks and not use.stored.client
            for rival in rivals if is_bare else ():
                is_race = rival.races and rival.conflict.same_item and not rival.conflict.turns
                if is_race and guard in rival.use.locks:
                    yield Candidate(use, use, rival)

    def steps(self, candidate: Candidate) -> tuple[Step, ...]:
        return super().steps(candidate)[:-1]

    def message(self, candidate: Candidate, words: Words) -> str:
        access = f"{words.who} {does(candidate.first)}"
        return f"{access} without its lock, which is not known to matter."

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        unless = "unless a value that is just out of date will do"
        return words.holding(f"in {words.who}, {unless}")
