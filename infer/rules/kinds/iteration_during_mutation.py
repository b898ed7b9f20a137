from collections.abc import Iterator

from msgspec.structs import replace

from atomicinfer.infer.model import Severity, Step
from atomicinfer.infer.rules.hazards import REMOVALS, Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words, short
from atomicinfer.tracefile.events import Op


class IterationDuringMutation(Kind):
    name, title, precedence = "iteration-during-mutation", "Iteration during mutation", 50
    meaning = "A container can change while a loop runs over it."

    def hazards(self, sharing: Sharing) -> Iterator[Hazard]:
        """A list shrugs off an append under its iterator; the other containers raise."""
        repeats = (p for p in sharing.evidence.pairs if p.first == p.second and p.same_location)
        rounds = {pair.first: pair for pair in sorted(repeats)}
        for use, rivals in sharing.rivals.items():
            is_list = use.container == "list"
            harmful = (Op.REWRITE, *REMOVALS, *(() if is_list else (Op.INSERT, Op.ENSURE)))
            severity: Severity = "warning" if is_list else "error"
            for rival in rivals if use.op == Op.ITERATE else ():
                if rival.races and rival.use.op in harmful:
                    yield Hazard(self, severity, use, use, rival, rounds.get(use))

    def steps(self, hazard: Hazard) -> tuple[Step, ...]:
        *before, last = super().steps(hazard)
        return *before, replace(last, action="takes the next item")

    def message(self, hazard: Hazard, words: Words) -> str:
        harm = "skip or repeat items" if hazard.first.container == "list" else "raise RuntimeError"
        loop = f"{words.who} iterates over {words.what}"
        return f"{loop} while {words.other} can change it, so the loop can {harm}."

    def fix(self, hazard: Hazard, words: Words) -> str:
        return (
            f"{words.hold} around the loop in {words.who} and every change of "
            f"{short(hazard.first.field)}. Or iterate over a copy made by list()."
        )
