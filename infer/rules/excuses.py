"""Why a candidate is a note and no alarm.

An *argument* shows that it is harmless. A *guess* only makes that likely, and is left to `confirm`.
"""

from collections.abc import Callable

from atomicinfer.infer.observations import STATEFUL, VALUE, Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import STORES, Harm, Story
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.tracefile.events import Manner, Op

Excuse = tuple[str, Callable[[Candidate, Story, Sharing], bool]]
"""Its reason, and when it holds."""


def _same_answer(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """The harm takes another sort of write. No rival stores this thread's own identity, either."""
    is_own_id = candidate.pair is not None and candidate.pair.relation.is_own_id
    return candidate.rival.use.op not in story.needs or is_own_id


def _caught(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """The access that would fail is in a `try` for that failure."""
    rival, pair = candidate.rival.use, candidate.pair
    if story.harm not in (Harm.EXCEPTION, Harm.STALE) or candidate.rival_next:
        return False
    if not rival.writes:  # an unfinished object misleads a look-up that takes failure for absence
        is_failure = story.harm is Harm.EXCEPTION and not candidate.first.published_at
        return is_failure and rival.facts.is_handled
    if pair is None:
        return candidate.first.facts.survives_resizing
    return pair.relation.is_handled or candidate.second.facts.is_handled


def _keeps_turn(pair: Pair, rival: Rival, sharing: Sharing) -> bool:
    """Whether a task never gives way in a pair, or only having set a flag that the rival heeds."""
    tests = (each for each in sharing.before[rival.use] if each.relation.governs)
    flags = (each.first for each in tests if not each.pauses and each.first.facts.is_tested)
    heeded = {*rival.claims, *(use.field for use in flags if use.op == Op.GET)}
    return bool(rival.conflict.turns) and all(heeded & {*pause.claims} for pause in pair.pauses)


def _claimed(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Tasks of one thread need no lock to test a flag and set it."""
    return candidate.pair is not None and _keeps_turn(candidate.pair, candidate.rival, sharing)


def _rechecked(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Double-checked locking: the first check is a hint, and one that no rival can split decides.

    That does not help a loser who goes on with the object that it made.
    """
    pair, writer = candidate.pair, candidate.rival.use
    if candidate.rival_pair and not writer.writes:
        pair, writer = candidate.rival_pair, candidate.first
    if pair is None or pair.first.writes or story.harm is Harm.ANOTHERS_DATA:
        return False
    barring = set(writer.locks) - set(pair.held)
    if pair.second.facts.keeps_stored and STATEFUL in sharing.evidence.uses[pair.second].stores:
        return False
    if candidate.rival_pair and pair.relation.meets:  # the hint is on two fields
        again = (each.second for each in sharing.after[pair.first] if each.relation.governs)
        checks = (use for use in again if use.field in candidate.fields and use.facts.is_checked)
        return any(barring & {*use.locks} for use in checks)
    # A threshold only says when to act, if the section then swaps out whatever is there by now.
    is_trigger = pair.relation.orders and pair.second.op == Op.PUT
    return any(
        (other.relation.governs or (is_trigger and not other.relation.feeds))
        and not other.first.writes
        and (barring & {*other.held} or _keeps_turn(other, candidate.rival, sharing))
        for other in sharing.before[pair.second]
        if other.same_location or not pair.same_location
    )


def _no_story(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    return story.harm is Harm.NONE


def _equal_values(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Two threads fill one place, and none of the four things shows that make that matter."""
    pair, act = candidate.pair, candidate.second
    if pair is None or story.harm is not Harm.TWICE or act.op not in STORES:
        return False
    relation, made = pair.relation, sharing.evidence.uses[act].stores
    # A cache whose look-up and store are both locked was meant to compute outside the lock.
    is_meant = bool(act.container and act.locks and pair.first.locks)
    has_identity = STATEFUL in made or bool(made - {"builtins.function", VALUE} and not is_meant)
    is_mark = act.facts.stores_constant or act.container == "set"
    guards_work = relation.claims and (is_mark or (relation.compares and not relation.memoises))
    is_appended = act.op == Op.INSERT and act.container in ("list", "sequence")
    is_given = relation.stores_argument and not (is_mark or relation.compares)
    is_set = not (act.container or is_mark or sharing.is_decided(candidate.rival.use))  # no fill
    is_callers = relation.orders or is_given or is_set or (is_appended and not relation.memoises)
    is_fetched = bool(pair.pauses) and not (act.keyed or is_mark)  # a token, a connection
    is_fill = act.manner == Manner.FILL  # to the program it is a read
    return not (has_identity or is_fetched or ((guards_work or is_callers) and not is_fill))


def _signal(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """What is read back is a state: it is tested or awaited, or both parties store constants."""
    own, read, rival = candidate.first, candidate.second, candidate.rival.use
    is_flag = read.facts.is_awaited or (read.facts.is_checked and read.facts.is_tested)
    is_state = own.facts.stores_constant and rival.facts.stores_constant and own.op != Op.REWRITE
    is_read_back = story.harm is Harm.ANOTHERS_DATA and own.writes and not read.writes
    return is_read_back and (is_state or (is_flag and read.manner != Manner.CALL))


def _next_state(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """The rival stores another constant, and only ever came after this store."""
    own, rival = candidate.second, candidate.rival.use
    competes = any(r.use == rival and r.conflict.concurrent for r in sharing.rivals.get(own, ()))
    is_step = own.facts.stores_constant and rival.facts.stores_constant and rival != own
    return story.harm is Harm.TWICE and is_step and not competes


def _meant_for_all(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """A thread reads back what is no data of its own call, so a newer value will do."""
    pair, write, read = candidate.pair, candidate.first, candidate.second
    if pair is None or story.harm is not Harm.ANOTHERS_DATA or not write.writes or read.writes:
        return False
    is_public = sharing.evidence.uses[read].unprepared  # it is read without being stored, too
    if is_public or write.container == "handle":
        return is_public
    if sharing.is_update(write):  # a new total, unless it is handed out as a number
        return not (read.facts.is_returned and read.position.function == write.position.function)
    is_filled = any(each.relation.governs for each in sharing.before[write])
    is_entry = is_filled or (write.keyed and not write.facts.has_constant_key)
    is_through_interface = candidate.rival.conflict.common and read.locks and not pair.together
    return bool(is_entry or is_through_interface or write.facts.stores_clock)


def _own_lock(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    return candidate.pair is None and sharing.evidence.uses[candidate.first].locks_inside


def _woken(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """As in a lock that is made of futures: who gives the state up wakes the one who gets it."""
    pauses = candidate.pair.pauses if candidate.pair and candidate.rival.conflict.turns else ()
    return story.harm is not Harm.LOSS and any(pause.is_woken for pause in pauses)


def _protected(name: str, reason: str) -> dict[str, Excuse]:
    """Replay knows what protects rows and keys."""

    def holds(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
        return candidate.pair is not None and candidate.pair.relation.protection == name

    return {name: (reason, holds)}


def _equal_in_store(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """A cache is filled, or a mark that nothing else hangs on is set again."""
    pair, act, rival = candidate.pair, candidate.second, candidate.rival.use
    if pair is None or story.harm is not Harm.TWICE or pair.relation.is_constrained:
        return False
    relation = pair.relation
    if act.container == "key":
        return act.op == Op.PUT and relation.memoises and not act.stored.is_relative
    is_contest = rival.position != act.position and sharing.is_decided(rival)
    is_own = not (act.facts.stores_constant or relation.compares)
    is_own |= pair.first.stored.is_picked and relation.memoises  # it hands out the row it marks
    return act.op == Op.PUT and not (
        relation.claims or is_own or is_contest or act.stored.is_relative
    )


OF_STORES: dict[str, Excuse] = {
    **_protected(
        "conditional", "the write checks again, and changes nothing if a rival came first"
    ),
    **_protected("constraint", "a unique constraint checks again, and its violation is caught"),
    **_protected("snapshot", "at this isolation level, the second of two updates of a row fails"),
    **_protected("watched", "WATCH makes the write fail if a rival came first"),
}
ARGUMENTS: dict[str, Excuse] = {
    **OF_STORES,
    "same-answer": ("the rival's write cannot change the answer", _same_answer),
    "caught": ("the failure is caught", _caught),
    "claimed": ("the task first tests and sets a flag that the rival heeds", _claimed),
    "rechecked": ("the answer is checked again where no rival can come", _rechecked),
}
EXCUSES: dict[str, Excuse] = {
    "no-story": ("no rule sees what could go wrong", _no_story),
    **ARGUMENTS,
    "equal-values": ("both seem to store equal values", _equal_values),
    "signal": ("the value seems to be a signal", _signal),
    "next-state": ("the rival seems to run only once this step is done", _next_state),
    "meant-for-all": ("the value seems to be there for all to read", _meant_for_all),
    "own-lock": ("the call takes a lock of its own", _own_lock),
    "woken": ("the task waits until the one that changes it hands it over", _woken),
}


def find(candidate: Candidate, story: Story, sharing: Sharing) -> str:
    """The name of the first that holds, if any."""
    is_stored = candidate.first.stored.client
    excuses = OF_STORES | {"equal-values": ("", _equal_in_store)} if is_stored else EXCUSES
    return next((n for n, (_, holds) in excuses.items() if holds(candidate, story, sharing)), "")


def told(name: str) -> str:
    verdict = "harmless" if name in ARGUMENTS else "not known to matter"
    return f"That is {verdict}: {EXCUSES[name][0]}."
