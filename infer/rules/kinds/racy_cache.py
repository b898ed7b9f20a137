from collections.abc import Iterator

from atomicinfer.infer.observations import STATEFUL, Pair
from atomicinfer.infer.rules.hazards import STORES, Hazard, Kind, read_first, stale_checks
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import MEMOISE, Words
from atomicinfer.tracefile.events import Op


def _is_cache(sharing: Sharing, pair: Pair) -> bool:
    """Whether it is harmless if two threads both pass a check and both store."""
    relation, act = pair.relation, pair.second
    made = sharing.evidence.uses[act].stores
    if STATEFUL in made:
        return False  # each goes on with an object of its own
    # A cache whose look-up and store are both locked was meant to compute outside the lock.
    if made - {"builtins.function"} and not (act.container and act.locks and pair.first.locks):
        return False
    is_look_up = relation.memoises or (pair.first.op == Op.GET_ITEM and not relation.compares)
    if is_look_up and not relation.stores_argument and not relation.orders:
        return True
    if relation.orders or (act.container in ("list", "sequence") and act.op == Op.INSERT):
        return False
    if act.facts.stores_constant or act.container == "set" or relation.compares:
        return not relation.claims
    return not relation.stores_argument


def double_stores(kind: Kind, sharing: Sharing) -> Iterator[Hazard]:
    """Each store after a check that two threads can both pass: a note if it fills a cache."""
    for pair in read_first(sharing):
        check, act = pair.first, pair.second
        is_decided = act.op in STORES and pair.relation.governs and not pair.relation.feeds
        if not is_decided or (check.op == Op.ITERATE and act.keyed):
            continue
        makes, is_cache = bool(sharing.evidence.uses[act].stores), _is_cache(sharing, pair)
        for rival in stale_checks(sharing, pair, (check, act)):
            hazard = Hazard(kind, "note", check, act, rival, pair, makes_objects=makes)
            if is_cache and rival.use == act:
                yield hazard
            elif not is_cache and rival.use.op in (*STORES, Op.ENSURE):
                yield hazard._replace(severity="warning", is_symptom=True)


class RacyCache(Kind):
    name, title, precedence = "racy-cache", "Racy cache", 100
    meaning = "Several threads can fill the same entry, each with an equal value."

    def hazards(self, sharing: Sharing) -> Iterator[Hazard]:
        return (each for each in double_stores(self, sharing) if each.severity == "note")

    def message(self, hazard: Hazard, words: Words) -> str:
        both = f"Two threads can both fill {words.what} in {words.who}"
        if hazard.makes_objects:
            return (
                f"{both} and keep different objects: harmless as long as those never change and "
                "nobody compares them by identity."
            )
        return f"{both}: harmless if they compute the same."

    def fix(self, hazard: Hazard, words: Words) -> str:
        return f"None is needed. To be rid of the race: {MEMOISE}"
