from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import MEMOISE, Advice, Words


class RacyCache(Kind):
    name, title, precedence = "racy-cache", "Racy cache", 100
    meaning = "Several threads can fill the same entry, each with what seems an equal value."

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        candidate = hazard.candidate
        is_same = candidate.rival.use == candidate.second
        return hazard.excuse == "equal-values" and is_same

    def message(self, candidate: Candidate, words: Words) -> str:
        result = " and keep different objects" * words.makes_objects
        return (
            f"Two {words.actor}s can both fill {words.what} in {words.who}{result}. That is not "
            "known to matter."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        return Advice(f"If it does, or to be rid of the race: {MEMOISE}")
