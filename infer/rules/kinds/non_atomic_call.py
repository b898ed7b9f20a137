from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does
from atomicinfer.tracefile.events import Manner


class NonAtomicCall(Kind):
    name, title, precedence = "non-atomic-call", "Non-atomic call", 55
    meaning = "A call looks like one step, but runs Python code, so that threads can switch in it."
    last_action = "goes on with that call"

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        use, rival = candidate.first, candidate.rival.use
        if candidate.pair or use.manner != Manner.STEPS or not (use.writes and rival.writes):
            return None
        return Story(Harm.EXCEPTION if use.container == "generator" else Harm.STALE)

    def message(self, candidate: Candidate, words: Words) -> str:
        if candidate.first.container == "generator":
            return (
                f"{words.who} advances the generator {words.what}. If {words.other} does so at the "
                "same time, it gets ValueError: generator already executing."
            )
        return (
            f"{words.who} {does(candidate.first)} in a call that takes several steps. In the "
            f"middle, {words.meanwhile}, which can lose a change or raise."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        return words.holding(f"around that call {words.where}")
