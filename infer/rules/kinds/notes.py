"""Races that are harmless, or not known to matter."""

from collections.abc import Iterator

from atomicinfer.infer.model import Step
from atomicinfer.infer.rules import excuses
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Hazard, Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import MEMOISE, Advice, Words, does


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


class DataRace(Kind):
    name, title, precedence = "data-race", "Unlocked access", 110
    meaning = "A single access skips the lock; in CPython it is atomic by itself."

    def notes(self, sharing: Sharing) -> Iterator[Candidate]:
        for use, rivals in sharing.rivals.items():
            guard = sharing.guards.get(use.field)
            is_bare = use.field in sharing.sets and guard not in use.locks and not use.stored.client
            for rival in rivals if is_bare else ():
                is_race = rival.races and rival.conflict.same_item and not rival.conflict.turns
                if is_race and guard in rival.use.locks:
                    yield Candidate(use, use, rival)

    def steps(self, candidate: Candidate) -> tuple[Step, ...]:
        return super().steps(candidate)[:-1]

    def message(self, candidate: Candidate, words: Words) -> str:
        access = f"{words.who} {does(candidate.first)}"
        return f"{access} without its lock, which is not known to matter."

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        unless = "unless a value that is just out of date will do"
        return words.holding(f"in {words.who}, {unless}")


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
