from atomicinfer.infer.observations import Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import REMOVALS, STORES, Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Manner, Op


def _restores(pair: Pair, sharing: Sharing) -> bool:
    """Whether the second write undoes the first."""
    first, second, relation = pair.first, pair.second, pair.relation
    if first.op in REMOVALS and second.container and (first.locks or not first.keyed):
        return False  # borrowed from a pool
    is_store = second.op in (*STORES, Op.DELETE)
    if second.manner == Manner.RESTORE or (relation.restores and is_store):
        return True
    if not (relation.brackets and first.writes and is_store) or sharing.is_update(second):
        return False
    if not pair.same_location:  # the exit replaces the container that the entry changed
        return True
    # The entry reads what was there, and the exit stores what is neither constant nor new.
    is_saved = any(not (e.first.writes or e.relation.governs) for e in sharing.earlier(first))
    is_new = second.facts.stores_constant or sharing.evidence.uses[second].stores
    return first.op in STORES and second.op != Op.DELETE and is_saved and not is_new


class TemporaryOverride(Kind):
    name, title, precedence = "temporary-override", "Temporary override", 4
    meaning = "Shared state is changed for a while and put back, though other threads use it too."

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        pair = candidate.pair
        if pair is None or len(candidate.fields) > 1 or not candidate.second.writes:
            return None
        if candidate.rival.use.writes:
            return Story(Harm.ANOTHERS_DATA) if _restores(pair, sharing) else None
        wider = (each for each in sharing.earlier(pair.second) if each.position == pair.position)
        return Story(Harm.STALE) if any(_restores(each, sharing) for each in wider) else None

    def message(self, candidate: Candidate, words: Words) -> str:
        changes = f"{words.who} changes {words.what} for a while, and then puts it back."
        if candidate.rival.use.writes:
            return (
                f"{changes} Meanwhile {words.meanwhile}: each then sees the other's value, and a "
                "temporary one can be put back for good."
            )
        return f"{changes} Meanwhile {words.other} can read the temporary value."

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        if candidate.first.field.partition(".")[0] in ("os", "sys", "socket"):
            leave = f"{words.what} is the whole process's, so leave it alone in {words.who}"
            return Advice(f"{leave}: pass the value to what needs it.")
        return Advice(f"Keep {words.what} in a ContextVar, or pass the value as an argument.")
