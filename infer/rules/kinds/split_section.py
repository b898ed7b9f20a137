from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.kinds.check_then_act import CheckThenAct
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words


class SplitSection(Kind):
    name, title, precedence = "split-section", "Split section", 30
    meaning = "One operation gives the lock up halfway, and takes it again."

    def explains(self, symptom: Hazard, sharing: Sharing) -> bool:
        both = set(symptom.first.locks) & set(symptom.second.locks)
        return not both.isdisjoint(symptom.rival.conflict.common)

    def message(self, hazard: Hazard, words: Words) -> str:
        if hazard.makes_objects:
            return CheckThenAct().message(hazard, words)
        return (
            f"{words.who} uses {words.what} in two separate lock sections that form one "
            f"operation, and {words.other} can run between them."
        )

    def fix(self, hazard: Hazard, words: Words) -> str:
        if hazard.makes_objects:
            return CheckThenAct().fix(hazard, words)
        join = f"Make the two sections in {words.who} one, under {words.lock}"
        return f"{join}, or check again in the second."
