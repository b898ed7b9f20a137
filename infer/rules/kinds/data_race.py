from collections.abc import Iterator

from atomicinfer.infer.model import Step
from atomicinfer.infer.rules.hazards import Hazard, Kind, Sets
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words, does


class DataRace(Kind):
    name, title, precedence = "data-race", "Unlocked access", 110
    meaning = "A single access skips the lock; in CPython it is atomic by itself."

    def hazards_in(self, sets: Sets, sharing: Sharing) -> Iterator[Hazard]:
        for use, rivals in sharing.rivals.items():
            guard = sharing.guards[use.field]
            for rival in rivals if use.field in sets and guard not in use.locks else ():
                if rival.races and rival.conflict.same_item and guard in rival.use.locks:
                    yield Hazard(self, "note", use, use, rival)

    def steps(self, hazard: Hazard) -> tuple[Step, ...]:
        return super().steps(hazard)[:-1]

    def message(self, hazard: Hazard, words: Words) -> str:
        access = f"{words.who} {does(hazard.first)}"
        return f"{access} without its lock, but nothing seen depends on that."

    def fix(self, hazard: Hazard, words: Words) -> str:
        return f"{words.hold} in {words.who}, unless a value that is just out of date will do."
