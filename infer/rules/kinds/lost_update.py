from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import ADDITIONS, READS_ALL, STORES, Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Op


class LostUpdate(Kind):
    name, title, precedence = "lost-update", "Lost update", 40
    meaning = "A value is read, changed and written back, and another thread can write in between."
    may_be_symptom = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        read, write, pair = candidate.first, candidate.second, candidate.pair
        if pair is None or candidate.rival_pair or (read.writes and read.op != Op.ENSURE):
            return None
        relation = pair.relation
        # Adding something made from an item that a loop came across overwrites nothing.
        collects = (read.op, write.op) == (Op.ITERATE, Op.INSERT)
        if pair.same_location and write.op in STORES and relation.feeds and not collects:
            return Story(Harm.LOSS) if candidate.meets_first or read.keyed == write.keyed else None
        if not candidate.meets_first:
            return None
        empties = write.op == Op.PUT or (write.op == Op.DISCARD and not write.keyed)
        is_numbering = read.op == Op.SIZE and write.op in STORES and write.op != Op.PUT
        is_handed_out = relation.memoises and not relation.governs and relation.adjacent
        if is_numbering and (relation.selects if write.keyed else is_handed_out):
            return Story(Harm.LOSS, ADDITIONS)
        if (read.op, write.op) == (Op.SCAN, Op.INSERT) and write.keyed and relation.selects:
            return Story(Harm.LOSS, ADDITIONS)  # the highest key plus one
        if read.op in READS_ALL and empties and pair.together:
            return Story(Harm.LOSS, ADDITIONS)
        return None

    def message(self, candidate: Candidate, words: Words) -> str:
        between = f"In between, {words.meanwhile}"
        is_by_size = candidate.first.op == Op.SIZE
        if is_by_size or (candidate.first.op == Op.SCAN and candidate.second.keyed):
            return (
                f"{words.who} numbers a new item by the {'size' if is_by_size else 'contents'} of "
                f"{words.what}. {between}, and two items get one number."
            )
        if candidate.first.op in READS_ALL and candidate.second.op in (Op.PUT, Op.DISCARD):
            return (
                f"{words.who} goes through {words.what} and then replaces its contents. What "
                f"{words.other} adds in between is lost."
            )
        return (
            f"{words.who} reads {words.what} and writes back a value made from what it read. "
            f"{between}, and that update is lost."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        return words.holding(f"from the read to the write {words.where}")
