from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import REMOVALS, STORES, Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Op


class IntermediateState(Kind):
    name, title, precedence = "intermediate-state", "Intermediate state", 65
    meaning = "Something is taken away and then put back, and another thread can look in between."
    may_be_symptom = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        gone, back, read = candidate.first, candidate.second, candidate.rival.use
        pair = candidate.pair
        if not (pair and pair.same_location and pair.together and candidate.meets_first):
            return None
        if read.writes or back.op not in STORES or gone.keyed != back.keyed:
            return None
        # A reader that checks first has a story of its own, in which this is the rival.
        if sharing.is_decided(read):
            return None
        if gone.op == Op.DELETE or (gone.op in REMOVALS and gone.keyed):
            return Story(Harm.EXCEPTION, (Op.GET, Op.GET_ITEM))
        if gone.op == Op.PUT and gone.facts.stores_none and not back.facts.stores_none:
            return Story(Harm.EXCEPTION) if read.facts.is_dereferenced else None
        if gone.op == Op.DISCARD and pair.relation.adjacent:  # cleared, and filled again at once
            return Story(Harm.EXCEPTION if read.op == Op.GET_ITEM else Harm.STALE)
        return None

    def message(self, candidate: Candidate, words: Words) -> str:
        return (
            f"{words.who} empties {words.what} and then fills it again, and {words.other} can read "
            "it in between."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        whole = f"Build the new value first, and store it in one assignment in {words.who}."
        return Advice(f"{whole} Or: {words.hold} across both steps, and in {words.other}.")
