from collections.abc import Hashable, Iterable, Iterator

from atomicinfer.infer.model import Step
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words, does, step


class HalfBuiltPublication(Kind):
    name, title, precedence = "half-built-publication", "Half-built publication", 20
    meaning = "Other threads can reach an object before it is finished."

    def hazards(self, sharing: Sharing) -> Iterator[Hazard]:
        for use, rivals in sharing.rivals.items():
            for rival in rivals if use.published_at else ():
                if rival.races and rival.conflict.same_item and not rival.use.writes:
                    yield Hazard(self, "error", use, use, rival)

    def causes(self, hazard: Hazard, sharing: Sharing) -> Iterable[Hashable]:
        return [hazard.first.published_at]

    def was_observed(self, hazard: Hazard, sharing: Sharing) -> bool:
        return sharing.evidence.conflicts[hazard.rival.conflict].premature

    def steps(self, hazard: Hazard) -> tuple[Step, ...]:
        write = hazard.first
        opening = Step(0, "makes the new object visible", write.published_at[0], write.locks)
        return opening, step(1, hazard.rival.use, " too early"), step(0, write, " at last")

    def message(self, hazard: Hazard, words: Words) -> str:
        return (
            f"A new object is visible to other threads before {words.who} {does(hazard.first)}, "
            f"so {words.other} can use it half built."
        )

    def fix(self, hazard: Hazard, words: Words) -> str:
        line = hazard.first.published_at[0]
        where = f"{line.file.rpartition('/')[2]}:{line.line}"
        return f"Finish building the object before {where} makes it visible."
