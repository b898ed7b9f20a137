from collections.abc import Hashable, Iterable

from atomicinfer.infer.model import Step, short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story, giving_way
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does, step


class HalfBuiltPublication(Kind):
    name, title, precedence = "half-built-publication", "Half-built publication", 20
    meaning = "Other threads can reach an object before it is finished."

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        rival = candidate.rival
        is_early = (
            candidate.first.published_at and rival.conflict.same_item and not rival.use.writes
        )
        if not is_early or candidate.pair:
            return None
        # What is made from the old value, such as a filtered copy, is whole when it is stored.
        write = candidate.first
        stores = (
            u for u in sharing.uses.get(write.published_in, ()) if u.position in write.published_at
        )
        is_update = any(pair.relation.feeds for use in stores for pair in sharing.before[use])
        return None if is_update and write.container else Story(Harm.EXCEPTION)

    def fields(self, candidate: Candidate) -> set[str]:
        return candidate.fields | ({candidate.first.published_in} - {""})

    def causes(self, candidate: Candidate, sharing: Sharing) -> Iterable[Hashable]:
        write = candidate.first
        return write.published_at, write.published_in or write.published_at

    def was_observed(self, candidate: Candidate, sharing: Sharing) -> bool:
        return sharing.evidence.conflicts[candidate.conflict].premature

    def steps(self, candidate: Candidate) -> tuple[Step, ...]:
        write = candidate.first
        where = f" in {short(write.published_in)}" * bool(write.published_in)
        opening = Step(
            0, f"makes the new object visible{where}", write.published_at[0], write.locks, "any"
        )
        early, late = step(1, candidate.rival.use, " too early"), step(0, write, " at last")
        return opening, *giving_way(candidate), early, late

    def message(self, candidate: Candidate, words: Words) -> str:
        return (
            f"A new object is visible to other {words.actor}s before {words.who} "
            f"{does(candidate.first)}, so {words.other} can use it half built."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        line = candidate.first.published_at[0]
        where = f"{line.file.rpartition('/')[2]}:{line.line}"
        return Advice(f"Finish building the object before {where} makes it visible.")
