from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words, does


class ExcusedRace(Kind):
    name, title, precedence = "excused-race", "Excused race", 120
    meaning = (
        "Another thread can come between two steps, but there is a reason why that is harmless."
    )
    is_cured_by_lock = False

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        return bool(hazard.excuse)

    def message(self, candidate: Candidate, words: Words) -> str:
        own = f"{words.who} {does(candidate.first)}"
        if candidate.pair:
            own += f" and then {does(candidate.second)}"
        return f"{own}. {words.other} can come in between, but {words.reason}."

    def fix(self, candidate: Candidate, words: Words) -> str:
        return "None is needed, if that reason holds."
