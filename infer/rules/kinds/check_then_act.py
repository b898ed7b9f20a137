from collections.abc import Iterator

from atomicinfer.infer.model import Severity
from atomicinfer.infer.observations import Pair
from atomicinfer.infer.rules import hazards
from atomicinfer.infer.rules.hazards import NEEDS_ITEM, Hazard, Kind, stale_checks
from atomicinfer.infer.rules.kinds.racy_cache import double_stores
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.infer.rules.wording import MEMOISE, Words, does
from atomicinfer.tracefile.events import Op


def _vanishing(sharing: Sharing, pair: Pair) -> Iterator[tuple[Severity, Rival]]:
    """An action on something that was there a moment ago, and that a rival can take away."""
    check, act, relation = pair.first, pair.second, pair.relation
    if check.writes:
        is_sure = check.op in (*hazards.STORES, Op.ENSURE) and check.keyed and relation.adjacent
        is_sure &= act.keyed and pair.together and act.op == Op.GET_ITEM
    else:
        is_sure = relation.governs or (relation.selects and act.op in NEEDS_ITEM)
    fails = act.op in NEEDS_ITEM
    claims = act.op == Op.DISCARD and check.keyed and relation.claims
    follows = act.op == Op.GET and act.facts.is_dereferenced
    if is_sure and (fails or claims or follows):
        uses = (check, act) if check.keyed or not act.keyed else (act,)
        for rival in stale_checks(sharing, pair, uses):
            if rival.use.op in hazards.REMOVALS or (follows and rival.use.facts.stores_none):
                yield "error" if fails else "warning", rival
    # What a thread removes after it saw the contents, it probably saw there, as may another.
    if check.op in (Op.SCAN, Op.ITERATE) and act.op == Op.REMOVE and act.keyed:
        yield from (("warning", r) for r in stale_checks(sharing, pair, (act,)) if r.use == act)


class CheckThenAct(Kind):
    name, title, precedence = "check-then-act", "Check then act", 60
    meaning = "An action relies on a check that another thread can make untrue first."

    def hazards(self, sharing: Sharing) -> Iterator[Hazard]:
        yield from (each for each in double_stores(self, sharing) if each.severity != "note")
        for pair in sharing.evidence.pairs:
            if pair.same_location and not pair.relation.is_handled:
                for grade, rival in _vanishing(sharing, pair):
                    yield Hazard(self, grade, pair.first, pair.second, rival, pair, is_symptom=True)

    def message(self, hazard: Hazard, words: Words) -> str:
        if hazard.makes_objects:
            return (
                f"Two threads can both find {words.what} unfilled in {words.who} and both fill "
                "it, and then keep different objects."
            )
        return (
            f"{words.who} {does(hazard.first)} and acts on the answer. Before it "
            f"{does(hazard.second)}, {words.meanwhile}."
        )

    def fix(self, hazard: Hazard, words: Words) -> str:
        both = f"{words.hold} across both the check and the"
        if hazard.makes_objects:
            return f"{both} store {words.where}. Or: {MEMOISE}"
        call = "setdefault" if hazard.second.op == Op.INSERT else "get or pop with a default"
        single = f" Or do both in one call: {call}." if hazard.second.container == "mapping" else ""
        return f"{both} action {words.where}.{single}"
