"""Why a candidate is a note and no alarm.

An *argument* shows that it is harmless. A *guess* only makes that likely, and is left to `confirm`.
"""

from collections.abc import Callable

from atomicinfer.infer.observations import STATEFUL, VALUE, Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import LISTS, STORES, Harm, Story
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.tracefile.events import Manner, Op

_Rule = Callable[[Candidate, Story, Sharing], bool]

OF_STORES = {
    "conditional": "the write checks again, and changes nothing if a rival came first",
    "constraint": "a unique constraint checks again, and its violation is caught",
    "snapshot": "at this isolation level, the second of two updates of a row fails",
    "watched": "WATCH makes the write fail if a rival came first",
}
"""The arguments for rows and keys. Replay knows which of them holds."""
EXCUSES = dict(OF_STORES)
"""The reason for each, by its name."""
ARGUMENTS = set(OF_STORES)
_RULES: dict[str, _Rule] = {}


def _excuse(name: str, reason: str, *, is_argument: bool = False) -> Callable[[_Rule], _Rule]:
    """Marks the rule that says when an excuse holds. They are tried in the order of this file."""
    EXCUSES[name] = reason
    if is_argument:
        ARGUMENTS.add(name)
    return lambda rule: _RULES.setdefault(name, rule)


@_excuse("no-story", "no rule sees what could go wrong")
def _no_story(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    return story.harm is Harm.NONE


@_excuse("same-answer", "the rival's write cannot change the answer", is_argument=True)
def _same_answer(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """The harm takes another sort of write. No rival stores this thread's own identity, either."""
    return candidate.rival.use.op not in story.needs or candidate.relation.is_own_id


@_excuse("caught", "the failure is caught", is_argument=True)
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


@_excuse("claimed", "the task first tests and sets a flag that the rival heeds", is_argument=True)
def _claimed(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Tasks of one thread need no lock to test a flag and set it."""
    return candidate.pair is not None and _keeps_turn(candidate.pair, candidate.rival, sharing)


@_excuse("rechecked", "the answer is checked again where no rival can come", is_argument=True)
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


@_excuse("equal-values", "both seem to store equal values")
def _equal_values(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Two threads fill one place. That matters only if the value has an identity, is fetched by
    an `await`, stands for other work that is to run once, or is the caller's own."""
    pair, act = candidate.pair, candidate.second
    if pair is None or story.harm is not Harm.TWICE or act.op not in STORES:
        return False
    relation, made = pair.relation, sharing.evidence.uses[act].stores
    # A cache whose look-up and store are both locked was meant to compute outside the lock.
    is_meant = bool(act.container and act.locks and pair.first.locks)
    has_identity = STATEFUL in made or bool(made - {"builtins.function", VALUE} and not is_meant)
    is_mark = act.facts.stores_constant or act.container == "set"
    guards_work = relation.claims and (is_mark or (relation.compares and not relation.memoises))
    is_appended = act.op == Op.INSERT and act.container in LISTS and not relation.memoises
    is_given = relation.stores_argument and not (is_mark or relation.compares)
    is_setter = not (act.container or is_mark or sharing.is_decided(candidate.rival.use))
    is_callers = relation.orders or is_given or is_setter or is_appended
    is_fetched = bool(pair.pauses) and not (act.keyed or is_mark)  # a token, a connection
    is_fill = act.manner == Manner.FILL  # to the program it is a read
    return not (has_identity or is_fetched or ((guards_work or is_callers) and not is_fill))


@_excuse("signal", "the value seems to be a signal")
def _signal(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """What is read back is a state: it is tested or awaited, or both parties store constants."""
    own, read, rival = candidate.first, candidate.second, candidate.rival.use
    is_flag = read.facts.is_awaited or (read.facts.is_checked and read.facts.is_tested)
    is_state = own.facts.stores_constant and rival.facts.stores_constant and own.op != Op.REWRITE
    is_read_back = story.harm is Harm.ANOTHERS_DATA and own.writes and not read.writes
    return is_read_back and (is_state or (is_flag and read.manner != Manner.CALL))


@_excuse("next-state", "the rival seems to run only once this step is done")
def _next_state(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """The rival stores another constant, and only ever came after this store."""
    own, rival = candidate.second, candidate.rival.use
    competes = any(r.use == rival and r.conflict.concurrent for r in sharing.rivals.get(own, ()))
    is_step = own.facts.stores_constant and rival.facts.stores_constant and rival != own
    return story.harm is Harm.TWICE and is_step and not competes


@_excuse("meant-for-all", "the value seems to be there for all to read")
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
    is_through_interface = candidate.conflict.common and read.locks and not pair.together
    return bool(is_entry or is_through_interface or write.facts.stores_clock)


@_excuse("own-lock", "the call takes a lock of its own")
def _own_lock(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    return candidate.pair is None and sharing.evidence.uses[candidate.first].locks_inside


@_excuse("woken", "the task waits until the one that changes it hands it over")
def _woken(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """As in a lock that is made of futures: who gives the state up wakes the one who gets it."""
    pauses = candidate.pair.pauses if candidate.pair and candidate.conflict.turns else ()
    return story.harm is not Harm.LOSS and any(pause.is_woken for pause in pauses)


def _equal_in_store(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """A cache is filled, or a mark that nothing else hangs on is set again."""
    relation, act, rival = candidate.relation, candidate.second, candidate.rival.use
    is_overwrite = act.op == Op.PUT and not act.stored.is_relative
    if story.harm is not Harm.TWICE or not is_overwrite:
        return False
    if act.container == "key":
        return relation.memoises
    is_contest = rival.position != act.position and sharing.is_decided(rival)
    is_own = not (act.facts.stores_constant or relation.compares)
    is_own |= candidate.first.stored.is_picked and relation.memoises  # it hands out the marked row
    return not (relation.claims or is_own or is_contest)


def find(candidate: Candidate, story: Story, sharing: Sharing) -> str:
    """The name of the first that holds, if any."""
    if not candidate.is_in_store:
        return next((name for name, rule in _RULES.items() if rule(candidate, story, sharing)), "")
    if candidate.relation.protection in OF_STORES:
        return candidate.relation.protection
    return "equal-values" if _equal_in_store(candidate, story, sharing) else ""


def told(name: str) -> str:
    verdict = "harmless" if name in ARGUMENTS else "not known to matter"
    return f"That is {verdict}: {EXCUSES[name]}."
