from atomicinfer.infer.observations import Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import REMOVALS, STORES, Harm, Kind, Sets, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words
from atomicinfer.tracefile.events import Manner, Op


def _restores(pair: Pair, sharing: Sharing) -> bool:
    first, second = pair.first, pair.second
    if not pair.same_location or second.op not in (*STORES, Op.DELETE):
        return False
    if first.op in REMOVALS and (first.locks or not first.keyed):  # borrowed from a pool
        return False
    if pair.relation.restores or second.manner == Manner.RESTORE:
        return True
    # A context manager that reads, writes, and at its exit writes what is no constant or update.
    earlier = (each for each in sharing.before[second] if each.same_location)
    is_update = any(each.relation.feeds for each in earlier)
    is_saved = any(
        each.same_location and not each.first.writes and not each.relation.governs
        for each in sharing.before[first]
    )
    is_bracket = pair.relation.brackets and first.op in STORES and second.op != Op.DELETE
    is_new = second.facts.stores_constant or sharing.evidence.uses[second].stores
    return is_bracket and is_saved and not is_update and not is_new


class TemporaryOverride(Kind):
    name, title, precedence = "temporary-override", "Temporary override", 7
    meaning = "Shared state is changed for a while and put back, though other threads use it too."
    is_cured_by_lock = False

    def tell(self, candidate: Candidate, sharing: Sharing, sets: Sets) -> Story | None:
        pair = candidate.pair
        if pair is None or not pair.same_location or not candidate.second.writes:
            return None
        if candidate.rival.use.writes:
            return Story(Harm.ANOTHERS_DATA) if _restores(pair, sharing) else None
        wider = (each for each in sharing.before[pair.second] if each.position == pair.position)
        return Story(Harm.STALE) if any(_restores(each, sharing) for each in wider) else None

    def message(self, candidate: Candidate, words: Words) -> str:
        changes = f"{words.who} changes {words.what} for a while, and then puts it back."
        if candidate.rival.use.writes:
            return (
                f"{changes} Meanwhile {words.meanwhile}: each then sees the other's value, and a "
                "temporary one can be put back for good."
            )
        return f"{changes} Meanwhile {words.other} can read the temporary value."

    def fix(self, candidate: Candidate, words: Words) -> str:
        if candidate.first.field.partition(".")[0] in ("os", "sys", "socket"):
            return (
                f"{words.what} is the whole process's, so leave it alone in {words.who}: pass the "
                "value to what needs it."
            )
        return f"Keep {words.what} in a ContextVar, or pass the value as an argument."
