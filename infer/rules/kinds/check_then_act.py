from atomicinfer.infer.model import short
from atomicinfer.infer.observations import Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import (
    NEEDS_ITEM,
    READS_ALL,
    REMOVALS,
    STORES,
    Harm,
    Kind,
    Story,
)
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import MEMOISE, Advice, Words, does
from atomicinfer.tracefile.events import Manner, Op


def _vanishing(candidate: Candidate, pair: Pair) -> Story | None:
    """An action on something that was there a moment ago, and that a rival can take away."""
    check, act, relation = pair.first, pair.second, pair.relation
    # A rival's item is another one, unless both pick theirs from the contents in the same way.
    picks_alike = relation.selects and candidate.rival.use == act
    if candidate.meets_first and act.keyed and not check.keyed and not picks_alike:
        return None
    if check.writes:
        is_close = relation.adjacent and pair.together and act.op == Op.GET_ITEM
        is_awaited = candidate.conflict.turns and candidate.rival.use != act
        is_sure = check.op in (*STORES, Op.ENSURE) and check.keyed and act.keyed
        is_sure &= bool(is_close or is_awaited)
    else:
        is_sure = relation.governs or (relation.selects and act.op in NEEDS_ITEM)
    is_demanded = act.facts.is_demanded and act.op in (*READS_ALL, Op.SIZE) and check.op == Op.SIZE
    if is_sure and (act.op in NEEDS_ITEM or is_demanded) and act.container != "handle":
        # That a callback needs the very item which its maker stored is a guess.
        is_guess = any(pause.is_handed_on for pause in pair.pauses)
        return Story(Harm.STALE if is_guess else Harm.EXCEPTION, REMOVALS)
    if is_sure and act.op == Op.DISCARD and check.keyed and relation.claims:
        return Story(Harm.TWICE, REMOVALS)
    if is_sure and act.op == Op.GET and act.facts.is_dereferenced:
        return Story(Harm.STALE, (Op.PUT,) if candidate.rival.use.facts.stores_none else REMOVALS)
    # What a thread removes after it saw the contents, it probably saw there, as may another.
    if check.op in READS_ALL and act.op == Op.REMOVE and act.keyed and candidate.rival.use == act:
        return Story(Harm.STALE)
    return None


def _is_claim(candidate: Candidate) -> bool:
    """The store only marks that other work, which the check decides on too, is taken care of."""
    act = candidate.second
    is_mark = act.op in STORES and (act.facts.stores_constant or act.container == "set")
    return is_mark and candidate.relation.claims


class CheckThenAct(Kind):
    name, title, precedence = "check-then-act", "Check then act", 60
    meaning = "An action relies on a check that another thread can make untrue first."
    may_be_symptom = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        check, act, pair = candidate.first, candidate.second, candidate.pair
        if pair is None or not pair.same_location or not candidate.rival.use.writes:
            return None
        is_decided = pair.relation.governs or (act.manner == Manner.FILL and check.op == Op.GET)
        is_check = check.op == Op.ENSURE or not (
            check.writes or (check.op == Op.ITERATE and act.keyed)
        )
        # Of two who offer an object to `setdefault`, the loser must take the winner's.
        stores = act.op in STORES or (act.op == Op.ENSURE and act.facts.keeps_stored)
        if stores and is_decided and is_check and not pair.relation.feeds:
            # Who found the field empty, and means to fill it, loses nothing if another empties it.
            is_reset = candidate.rival.use.facts.stores_none and not act.facts.stores_constant
            return Story(Harm.TWICE, () if is_reset else (*STORES, Op.ENSURE))
        return _vanishing(candidate, pair)

    def message(self, candidate: Candidate, words: Words) -> str:
        if words.makes_objects:
            return (
                f"Two {words.actor}s can both find {words.what} unfilled in {words.who} and both "
                "fill it, and then keep different objects."
            )
        if _is_claim(candidate):
            mark = f"{words.who} checks {words.what} and sets it"
            twice = f"Two {words.actor}s can both pass the check, and do that work twice"
            if candidate.relation.precedes_work:
                early = "or one can find it set, and go on before the work is done"
                return f"{mark} before the work that it stands for. {twice}; {early}."
            return f"{mark} after the work that it stands for. {twice}."
        if candidate.first.writes:
            writer = short(candidate.first.position.function)
            return (
                f"{writer} {does(candidate.first)}, and {words.who} relies on that item being "
                f"there. In between, {words.meanwhile}."
            )
        return (
            f"{words.who} {does(candidate.first)} and acts on the answer. Before it "
            f"{does(candidate.second)}, {words.meanwhile}."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        act = candidate.second
        if act.manner == Manner.FILL:
            return Advice(f"Fill {words.what} before threads share the object, or {MEMOISE}")
        if act.container == "queue":
            return Advice(f"Drop the check in {words.who}: call get_nowait, and catch queue.Empty.")
        if candidate.first.writes and candidate.pause:
            return Advice(f"Keep the item in a variable, or allow for its absence in {words.who}.")
        if words.makes_objects and act.facts.keeps_stored and (act.locks or act.op == Op.ENSURE):
            return Advice(
                f"Go on in {words.who} with the object that {words.what} has, not its own."
            )
        if words.makes_objects:
            first = "store with setdefault, and go on with what that returns."
            other = first if act.container == "mapping" else MEMOISE
            return words.holding(f"across both the check and the store {words.where}", other)
        if _is_claim(candidate):
            return words.holding(f"across the check and the work that it guards {words.where}")
        call = "setdefault" if act.op == Op.INSERT else "get or pop with a default"
        is_single = act.container == "mapping" and act.keyed and candidate.first.keyed
        single = f"do both in one call: {call}." * is_single
        single = "read it once, into a local variable." if act.op == Op.GET else single
        return words.holding(f"across both the check and the action {words.where}", single)
