from collections.abc import Iterator

from atomicinfer.infer.model import Position
from atomicinfer.infer.rules.hazards import Hazard, Kind, Sets, by_fields, splitters
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words, does, listed, short


class MissingLock(Kind):
    name, title, precedence = "missing-lock", "Missing lock", 10
    meaning = "A function skips the lock that its siblings rely on."

    def hazards_in(self, sets: Sets, sharing: Sharing) -> Iterator[Hazard]:
        """A write without the guard, in the middle of a section that changes several members."""
        writers = by_fields(sharing, lambda pair: pair.first.writes and pair.second.writes)
        for pair in (pair for pairs in writers.values() for pair in pairs):
            first, second = pair.first, pair.second
            guard, home = sharing.guards.get(first.field), sets.get(first.field)
            if guard in pair.held and home is not None and home is sets.get(second.field):
                for rival in splitters(sharing, pair, (first, second)):
                    if guard not in rival.use.locks:
                        yield Hazard(self, "warning", first, second, rival, pair)

    def explains(self, symptom: Hazard, sharing: Sharing) -> bool:
        pair, rival = symptom.pair, symptom.rival.use
        guard = sharing.guards.get(rival.field)
        return pair is not None and guard in pair.held and guard not in rival.locks

    def culprit(self, hazard: Hazard) -> Position:
        return hazard.rival.use.position

    def message(self, hazard: Hazard, words: Words) -> str:
        assert hazard.pair
        return (
            f"{words.who} {does(hazard.rival.use)} without {listed(hazard.pair.held)}, in the "
            f"middle of what {short(hazard.pair.position.function)} does under it."
        )

    def fix(self, hazard: Hazard, words: Words) -> str:
        return f"{words.hold} in {words.who}."
