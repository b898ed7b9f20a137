from atomicinfer.infer.rules import excuses
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words, does


class ExcusedRace(Kind):
    name, title, precedence = "excused-race", "Excused race", 120
    meaning = "Another thread can come between two steps, which is harmless or not known to matter."

    def explains(self, hazard: Hazard, sharing: Sharing) -> bool:
        return bool(hazard.excuse)

    def message(self, candidate: Candidate, words: Words) -> str:
        own = f"{words.who} {does(candidate.first)}"
        if candidate.pair:
            own += f" and then {does(candidate.second)}"
        return f"{own}. {words.other} can come in between. {excuses.told(words.excuse)}"

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        unless = (
            " is needed" if words.excuse in excuses.ARGUMENTS else ", unless `confirm` fails it"
        )
        return Advice(f"None{unless}.")
