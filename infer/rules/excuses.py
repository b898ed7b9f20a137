"""Why a candidate may be harmless. If so, it stays in the report, as a note with the reason."""

from collections.abc import Callable
from typing import NamedTuple

from atomicinfer.infer.observations import STATEFUL, VALUE, Pair
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import STORES, Harm, Story
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.tracefile.events import Manner, Op


class Excuse(NamedTuple):
    reason: str
    holds: Callable[[Candidate, Story, Sharing], bool]


def _independent(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    return story.harm is Harm.NONE


def _same_answer(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    own, rival, pair = candidate.second, candidate.rival.use, candidate.pair
    if rival.op not in story.needs or (pair and pair.relation.is_own_id):
        return True
    # Who found the field empty, and means to fill it, loses nothing if another empties it.
    return story.harm is Harm.TWICE and rival.facts.stores_none and not own.facts.stores_constant


def _caught(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    if story.harm not in (Harm.EXCEPTION, Harm.STALE):
        return False
    if not candidate.rival.use.writes:  # it is the rival that would fail
        # A look-up that takes its failure for "no such item" is misled by an unfinished object.
        is_failure = story.harm is Harm.EXCEPTION and not candidate.first.published_at
        return is_failure and candidate.rival.use.facts.is_handled
    if candidate.pair is None:
        return candidate.first.facts.survives_resizing
    is_handled = candidate.pair.relation.is_handled or candidate.second.facts.is_handled
    return candidate.rival_pair is None and is_handled


def _keeps_turn(pair: Pair, rival: Rival, sharing: Sharing) -> bool:
    """Whether a task never gives way in a pair, or only having set a flag that the rival heeds."""
    if not rival.conflict.turns:
        return False
    tests = (each for each in sharing.before[rival.use] if each.relation.governs)
    flags = (each.first for each in tests if not each.pauses and each.first.facts.is_tested)
    heeded = {*rival.claims, *(use.field for use in flags if use.op == Op.GET)}
    return all(not heeded.isdisjoint(pause.claims) for pause in pair.pauses)


def _rechecked(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Double-checked locking: a section that shuts the writer out reads again before it acts."""
    pair, writer = candidate.pair, candidate.rival.use
    if candidate.rival_pair and not writer.writes:
        pair, writer = candidate.rival_pair, candidate.first
    if pair is None or pair.first.writes or story.harm is Harm.ANOTHERS_DATA:
        return False

    def bars_writer(locks: tuple[str, ...]) -> bool:
        return bool((set(locks) - set(pair.held)) & set(writer.locks))

    if candidate.rival_pair and pair.relation.meets:  # a hint, if all that follows is a new check
        again = (each.second for each in sharing.after[pair.first] if each.relation.governs)
        return any(
            use.field in candidate.fields and use.facts.is_checked and bars_writer(use.locks)
            for use in again
        )
    # A threshold only says when to act, if the section then swaps out whatever is there by now.
    is_trigger = pair.relation.orders and pair.second.op == Op.PUT
    return any(
        (other.relation.governs or (is_trigger and not other.relation.feeds))
        and not other.first.writes
        and (bars_writer(other.held) or _keeps_turn(other, candidate.rival, sharing))
        for other in sharing.before[pair.second]
        if other.same_location or not pair.same_location
    )


def _equal_values(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Both threads pass a check and store, and it does not matter whose value stays."""
    pair, act = candidate.pair, candidate.second
    if pair is None or story.harm is not Harm.TWICE or act.op not in STORES:
        return False
    relation, made = pair.relation, sharing.evidence.uses[act].stores
    if STATEFUL in made:
        return False  # each goes on with an object of its own
    if pair.pauses and not (act.keyed or act.facts.stores_constant):
        return False  # what is awaited comes from outside: a token, a connection, a new version
    # A cache whose look-up and store are both locked was meant to compute outside the lock.
    is_meant = act.container and act.locks and pair.first.locks
    if made - {"builtins.function", VALUE} and not is_meant:
        return False
    if relation.orders:
        return False
    is_look_up = pair.first.op == Op.GET_ITEM and not relation.compares
    if (
        act.manner == Manner.FILL
        or sharing.is_memo(pair)
        or (is_look_up and not relation.stores_argument)
    ):
        return True
    if act.container in ("list", "sequence") and act.op == Op.INSERT:
        return False
    if act.facts.stores_constant or act.container == "set" or relation.compares:
        return not relation.claims
    return not relation.stores_argument


def _signal(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    first, second, rival = candidate.first, candidate.second, candidate.rival.use
    if story.harm is Harm.ANOTHERS_DATA and first.writes and not second.writes:
        is_passed_on = second.op == Op.FIND and second.manner == Manner.CALL and not second.keyed
        is_polled = second.facts.is_checked and not is_passed_on
        return first.op != Op.REWRITE and (first.facts.stores_constant or is_polled)
    # The next state of a machine, stored by a thread that only the state before it lets run.
    is_step = second.facts.stores_constant and rival.facts.stores_constant and rival != second
    competes = any(r.use == rival and r.conflict.concurrent for r in sharing.rivals.get(second, ()))
    return story.harm is Harm.TWICE and is_step and not competes


def _meant_for_all(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """A thread reads back a value that is there for everybody, so a newer one will do."""
    pair, write, read = candidate.pair, candidate.first, candidate.second
    if pair is None or story.harm is not Harm.ANOTHERS_DATA or not write.writes or read.writes:
        return False
    if sharing.evidence.uses[read].unprepared:
        return True
    if write.container == "handle":
        return False
    own = [each.relation for each in sharing.before[write] if each.same_location]
    if any(each.feeds for each in own):  # a new total, unless it is handed out as a number
        return not (read.facts.is_returned and read.position.function == write.position.function)
    is_through_interface = candidate.rival.conflict.common and read.locks and not pair.together
    is_by_key = write.keyed and not write.facts.has_constant_key
    is_fill = any(each.governs for each in own)
    return bool(is_fill or is_by_key or write.facts.stores_clock or is_through_interface)


def _own_lock(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    return candidate.pair is None and sharing.evidence.uses[candidate.first].locks_inside


def _claimed(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """Tasks of one thread need no lock to test a flag and set it."""
    return candidate.pair is not None and _keeps_turn(candidate.pair, candidate.rival, sharing)


def _woken(candidate: Candidate, story: Story, sharing: Sharing) -> bool:
    """As in a lock that is made of futures: who gives the state up wakes the one who gets it."""
    pauses = candidate.pair.pauses if candidate.pair and candidate.rival.conflict.turns else ()
    return story.harm is not Harm.LOSS and any(pause.is_woken for pause in pauses)


EXCUSES = {
    "independent": Excuse("nothing that follows depends on what came before", _independent),
    "same-answer": Excuse("the rival's write cannot change the answer", _same_answer),
    "caught": Excuse("the failure is caught", _caught),
    "claimed": Excuse("the task first tests and sets a flag that the rival heeds", _claimed),
    "rechecked": Excuse("the answer is checked again where no rival can come", _rechecked),
    "equal-values": Excuse("both threads store equal values", _equal_values),
    "signal": Excuse("the value is a signal, stored to be polled", _signal),
    "meant-for-all": Excuse("the value is there for all threads to read", _meant_for_all),
    "own-lock": Excuse("the call takes a lock of its own", _own_lock),
    "woken": Excuse("the task waits until the one that changes it hands it over", _woken),
}


def find(candidate: Candidate, story: Story, sharing: Sharing) -> str:
    """The name of the first that holds, if any."""
    return next((name for name, e in EXCUSES.items() if e.holds(candidate, story, sharing)), "")
