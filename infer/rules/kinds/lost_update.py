from collections.abc import Iterator

from atomicinfer.infer.rules.hazards import STORES, Hazard, Kind, read_first, stale_checks
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words
from atomicinfer.tracefile.events import Op


class LostUpdate(Kind):
    name, title, precedence = "lost-update", "Lost update", 40
    meaning = "A value is read, changed and written back, and another thread can write in between."

    def hazards(self, sharing: Sharing) -> Iterator[Hazard]:
        """A write that uses an earlier read, or that clears what an earlier read copied."""
        for pair in read_first(sharing):
            read, write, rivals = pair.first, pair.second, []
            # Adding something made from an item that a loop came across overwrites nothing.
            collects = (read.op, write.op) == (Op.ITERATE, Op.INSERT)
            clears = write.op == Op.DISCARD and not write.keyed
            if write.op in STORES and pair.relation.feeds and not collects:
                uses = (read, write) if read.keyed == write.keyed else (read,)
                rivals = list(stale_checks(sharing, pair, uses))
            elif read.op in (Op.SCAN, Op.ITERATE) and clears and pair.together:
                found = stale_checks(sharing, pair, (read,))
                rivals = [each for each in found if each.use.op in (Op.INSERT, Op.ENSURE)]
            for rival in rivals:
                yield Hazard(self, "error", read, write, rival, pair, is_symptom=True)

    def message(self, hazard: Hazard, words: Words) -> str:
        return (
            f"{words.who} reads {words.what} and writes back a value made from what it read. "
            f"In between, {words.meanwhile}, and that update is lost."
        )

    def fix(self, hazard: Hazard, words: Words) -> str:
        return f"{words.hold} from the read to the write {words.where}."
