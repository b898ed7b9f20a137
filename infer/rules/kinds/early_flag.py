from collections.abc import Hashable, Iterable

from atomicinfer.infer.model import short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does
from atomicinfer.tracefile.events import Op


class EarlyFlag(Kind):
    name, title, precedence = "early-flag", "Flag before its work", 25
    meaning = "A flag or first field is stored before the work that other threads take it to mean."

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        pair, use = candidate.pair, candidate.rival_next
        if pair is None or use is None or candidate.rival_pair:
            return None
        # An old total is only out of date. Who checks the result may allow for its absence.
        is_checked = use.facts.is_checked and use.op in (Op.GET, Op.SIZE)
        is_wary = is_checked and (sharing.later(use) or not pair.relation.claims)
        if is_wary or sharing.is_update(candidate.second):
            return None
        return Story(Harm.EXCEPTION if pair.relation.claims and not is_checked else Harm.STALE)

    def causes(self, candidate: Candidate, sharing: Sharing) -> Iterable[Hashable]:
        return super().causes(candidate._replace(second=candidate.first), sharing)

    def message(self, candidate: Candidate, words: Words) -> str:
        flag, work, use = candidate.first, candidate.second, candidate.rival_next or candidate.first
        worker, user = short(work.position.function), short(use.position.function)
        return (
            f"{words.who} sets {short(flag.field)} before {worker} {does(work)}. Another "
            f"{words.actor} can find it set and go on, so that {user} {does(use)} too early."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        last = f"Set {short(candidate.first.field)} last in {words.who}, when the work is done."
        once = f" If that must run only once: {words.hold} across the check and the work."
        return Advice(last + once * candidate.relation.claims)
