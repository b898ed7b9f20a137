from atomicinfer.infer.model import short
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import ADDITIONS, LISTS, READS_ALL, STORES, Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Manner, Op


def _harmful(candidate: Candidate, sharing: Sharing) -> tuple[Op, ...]:
    """What a rival can do to make the second access find its doing in place of the first's."""
    write, read = candidate.first, candidate.second
    if write.container == "handle":
        # A rival that never reads an answer, such as a heartbeat, takes none away.
        return (Op.REWRITE,) if not read.writes and sharing.later(candidate.rival.use) else ()
    if write.op == Op.INSERT and write.container in LISTS:
        if read.writes:  # push, use, pop
            is_used = any(not each.writes and each.op != Op.SIZE for each in sharing.later(write))
            return (Op.INSERT,) if read.facts.is_top and is_used else ()
        is_index = read.op == Op.SIZE and read.facts.is_returned
        is_near = read.position.function == write.position.function
        return (Op.INSERT,) if read.facts.is_top or (is_index and is_near) else ()
    if read.writes or read.op == Op.SIZE or write.container == "set":
        return ()
    is_handed_over = read.op == Op.FIND and read.manner == Manner.CALL and not read.keyed
    if write.op == Op.DISCARD and not write.keyed:  # clear, fill, use
        is_used = read.op in READS_ALL or is_handed_over
        return ADDITIONS if is_used and candidate.pair and candidate.pair.together else ()
    is_named = write.container == "mapping" and (write.facts.has_constant_key or is_handed_over)
    return STORES if write.op in STORES and (is_named or write.keyed or write.op == Op.PUT) else ()


class SharedScratch(Kind):
    name, title, precedence = "shared-scratch", "Shared scratch space", 5
    meaning = "A call keeps its own data in a shared place, and can read back another call's."

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        if not (candidate.is_on_one and candidate.meets_first and candidate.first.writes):
            return None
        # A counter that loses updates has that to mend first.
        updates = sharing.earlier(candidate.first)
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

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        write, what = candidate.first, words.what
        if write.container == "handle":
            both = f"keep one lock across both calls in {words.who}"
            return Advice(f"Give each {words.actor} its own {what}, or {both}.")
        if write.locks and not candidate.second.locks and write.op == Op.PUT:
            return Advice(f"Copy {what} to a local variable before {words.who} gives up the lock.")
        if "<locals>" in write.field and write.container:
            return Advice(f"Make a new {what} for each call, or copy it; a default is made once.")
        local = f"Make {what} local: pass it as an argument, or keep it in a ContextVar."
        return Advice(f"{local} A lock around each step would not help.")

    def advice_for_requests(self, usual: str, words: Words) -> str:
        return (
            f"Keep a request's data on the request, not in {words.what}: in an attribute of "
            "Django's request, in flask.g, in request.state, or in a ContextVar."
        )
