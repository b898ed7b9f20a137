from atomicinfer.infer.model import short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import ADDITIONS, READS_ALL, REMOVALS, Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Op


class IterationDuringMutation(Kind):
    name, title, precedence = "iteration-during-mutation", "Iteration during mutation", 50
    meaning = "A container can change while a loop runs over it."
    last_action = "takes the next item"

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        """A list shrugs off an append under its iterator; the other containers raise."""
        use = candidate.first
        if candidate.pair or use.op not in READS_ALL or use.container == "handle":
            return None
        if use.container == "list":
            return Story(Harm.STALE, (Op.REWRITE, *REMOVALS))
        return Story(Harm.EXCEPTION, (Op.REWRITE, *REMOVALS, *ADDITIONS))

    def was_observed(self, candidate: Candidate, sharing: Sharing) -> bool:
        use = candidate.first
        rounds = (sharing.evidence.pairs[p] for p in sharing.after[use] if p.second == use)
        return use.facts.is_sole_loop and any(candidate.rival.use in r.between for r in rounds)

    def message(self, candidate: Candidate, words: Words) -> str:
        use = candidate.first
        harm = "skip or repeat items" if use.container == "list" else "raise RuntimeError"
        loop = f"{words.who} iterates over {words.what}"
        loop += ", in a call that runs Python code," * (use.op == Op.SCAN)
        return f"{loop} while {words.other} can change it, so the loop can {harm}."

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        loop = f"around the loop in {words.who} and every change of {short(candidate.first.field)}"
        return words.holding(loop, "iterate over a copy made by list().")
