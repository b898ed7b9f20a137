from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import MEMOISE, Words


class RacyCache(Kind):
    name, title, precedence = "racy-cache", "Racy cache", 100
    meaning = "Several threads can fill the same entry, each with an equal value."
    is_cured_by_lock = False

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        candidate = hazard.candidate
        is_same = candidate.rival.use == candidate.second
        return hazard.excuse == "equal-values" and is_same

    def message(self, candidate: Candidate, words: Words) -> str:
        both = f"Two {words.actor}s can both fill {words.what} in {words.who}"
        if words.makes_objects:
            return (
                f"{both} and keep different objects: harmless as long as those never change and "
                "nobody compares them by identity."
            )
        return f"{both}: harmless if they compute the same."

    def fix(self, candidate: Candidate, words: Words) -> str:
        return f"None is needed. To be rid of the race: {MEMOISE}"
