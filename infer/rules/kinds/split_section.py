from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.kinds.check_then_act import CheckThenAct
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words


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
