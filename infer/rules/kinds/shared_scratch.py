from atomicinfer.infer.model import short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import ADDITIONS, READS_ALL, STORES, Harm, Kind, Sets, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words
from atomicinfer.tracefile.events import Op


def _harmful(candidate: Candidate, sharing: Sharing) -> tuple[Op, ...]:
    """What a rival can do to make the second access find its doing in place of the first's."""
    write, read = candidate.first, candidate.second
    if write.container == "handle":
        # A rival that never reads an answer, such as a heartbeat, takes none away.
        expects = any(each.same_location for each in sharing.after[candidate.rival.use])
        return (Op.REWRITE,) if not read.writes and expects else ()
    if write.op == Op.INSERT and write.container in ("list", "sequence"):
        if read.writes:  # push, use, pop
            tops = (each.second for each in sharing.after[write] if each.same_location)
            is_used = any(not each.writes and each.op != Op.SIZE for each in tops)
            return (Op.INSERT,) if read.facts.is_top and is_used else ()
        is_index = read.op == Op.SIZE and read.facts.is_returned
        is_near = read.position.function == write.position.function
        return (Op.INSERT,) if read.facts.is_top or (is_index and is_near) else ()
    if read.writes or read.op == Op.SIZE or write.container == "set":
        return ()
    if write.op == Op.DISCARD and not write.keyed:  # clear, fill, use
        return (
            ADDITIONS if read.op in READS_ALL and candidate.pair and candidate.pair.together else ()
        )
    is_named = write.keyed or (write.container == "mapping" and write.facts.has_constant_key)
    return STORES if write.op in STORES and (is_named or write.op == Op.PUT) else ()


class SharedScratch(Kind):
    name, title, precedence = "shared-scratch", "Shared scratch space", 5
    meaning = "A call keeps its own data in a shared place, and can read back another call's."
    is_cured_by_lock = False

    def tell(self, candidate: Candidate, sharing: Sharing, sets: Sets) -> Story | None:
        if not (candidate.is_on_one and candidate.meets_first and candidate.first.writes):
            return None
        # A counter that loses updates has that to mend first.
        updates = (each for each in sharing.before[candidate.first] if each.same_location)
        is_lossy = any(e.relation.feeds and candidate.rival.can_split(e) for e in updates)
        if is_lossy and candidate.first.op != Op.INSERT:
            return None
        harmful = _harmful(candidate, sharing)
        return Story(Harm.ANOTHERS_DATA, harmful) if harmful else None

    def message(self, candidate: Candidate, words: Words) -> str:
        if candidate.first.container == "handle":
            return (
                f"{words.who} uses {words.what} in two calls that belong together. In between, "
                f"{words.meanwhile}, and the second call gets the other {words.actor}'s data."
            )
        writer, reader = (short(u.position.function) for u in (candidate.first, candidate.second))
        purpose = "and reads it back" if writer == reader else f"for {reader} to use"
        return (
            f"{writer} keeps its own data in {words.what}, {purpose}. In between, another "
            f"{words.actor} can put its data there, and the wrong data is used."
        )

    def fix(self, candidate: Candidate, words: Words) -> str:
        if candidate.first.container == "handle":
            return (
                f"Give each {words.actor} its own {words.what}, or keep one lock across both "
                f"calls in {words.who}."
            )
        if candidate.first.locks and not candidate.second.locks and candidate.first.op == Op.PUT:
            return f"Copy {words.what} to a local variable before {words.who} gives up the lock."
        if "<locals>" in candidate.first.field and candidate.first.container:
            return (
                f"Make a new {words.what} for each call, or copy it first; a default is made once."
            )
        return (
            f"Make {words.what} local: pass it as an argument, or keep it in a ContextVar. A lock "
            "around each step would not help."
        )
