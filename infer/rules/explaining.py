"""Writes the finding for the hazards of one cause: its grade, its message and its fix."""

from typing import NamedTuple, get_args

from atomicinfer.infer.model import Finding, Severity, fingerprint, listed, short, whole
from atomicinfer.infer.rules import audit
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import NEEDS_ITEM, Harm, Hazard
from atomicinfer.infer.rules.locking import Locking
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words
from atomicinfer.tracefile.events import Manner

SEVERITIES = get_args(Severity)


class Explained(NamedTuple):
    finding: Finding
    gist: str
    """Its message, without what an audit adds on which calls race."""
    hazards: tuple[Hazard, ...] = ()
    """The most telling first. A hang has none."""
    harm: Harm = Harm.EXCEPTION
    is_doubted: bool = False


def _rank(hazard: Hazard) -> tuple[object, ...]:
    """The one that speaks for a cause comes first."""
    kind, story, candidate, _, doubt = hazard
    return (
        doubt is not None,
        bool(candidate.conflict.roots),  # real threads say more than an audit
        kind.precedence,
        not candidate.conflict.is_in_requests,
        story.harm,
        bool(candidate.pair and candidate.pair.held),  # the party without a lock is the one to mend
        not candidate.first.writes,
        candidate.first.op not in NEEDS_ITEM,  # a step that can raise shows the harm best
        hazard.culprit,
        candidate.first,
        candidate.second,
        candidate.conflict,
        *([each] if each else [] for each in (candidate.pair, candidate.rival_pair)),
    )


def _needs_free_threading(candidate: Candidate) -> bool:
    is_plain = candidate.first.manner == candidate.second.manner == Manner.PLAIN
    return is_plain and candidate.relation.is_uninterrupted and not candidate.relation.precedes_work


def _actor(candidate: Candidate) -> str:
    if candidate.conflict.is_in_requests:
        return "request"
    if candidate.is_in_store and candidate.conflict.roots:
        return "caller"
    return "task" if candidate.conflict.turns or candidate.rival.party.is_task else "thread"


def _holds_other_locks(candidate: Candidate) -> bool:
    """Both parties hold a lock, but not the same one."""
    is_locked = candidate.first.locks and candidate.rival.use.locks
    return bool(is_locked and not candidate.conflict.common)


class _Writer:
    """Words a cause. `group` holds its hazards, and the first of those speaks for them all."""

    def __init__(
        self, group: list[Hazard], fields: list[str], sharing: Sharing, locking: Locking
    ) -> None:
        self._group, self._fields, self._sharing, self._locking = group, fields, sharing, locking
        self._best, self._candidate = group[0], group[0].candidate
        is_of_one_loop = all(each.candidate.conflict.turns for each in group)
        self._is_async = is_of_one_loop and self._candidate.conflict.turns == "await"
        self._guard = self._usable_guard()
        self._users = {each.culprit.function for each in group}
        self._users |= {each.candidate.rival.use.position.function for each in group}
        is_new_lock = not (self._guard or self._best.excuse)
        self._must_reenter = is_new_lock and locking.are_nested(self._users)
        self._words = self._phrases()

    def _usable_guard(self) -> str | None:
        """The field's guard, if holding it would help."""
        first, rival = self._candidate.first, self._candidate.rival.use
        guard = self._sharing.guards.get(rival.field)
        # Locks of one name that are not one lock, as with a lock for each key, guard nothing.
        if _holds_other_locks(self._candidate) and guard in first.locks and guard in rival.locks:
            return None
        # A thread's lock must not be held across an await, and an asyncio.Lock stops no thread.
        return guard if (guard in self._sharing.evidence.awaited_locks) == self._is_async else None

    def _phrases(self) -> Words:
        candidate, function = self._candidate, self._best.culprit.function
        alike = [each for each in self._group if each.kind is self._best.kind]
        here = (each.candidate for each in alike if each.culprit.function == function)
        where = f"in {short(function)}"
        if self._guard:
            lock = short(self._sharing.name_near(self._guard, self._fields))
            hold = f"Hold {lock}"
        else:
            sort = "an RLock" if self._must_reenter else "a lock"
            sort = "an asyncio.Lock" if self._is_async else sort
            lock, hold = "one lock", f"Add {sort}, and hold it"
            if rest := self._users - {function}:
                where += f", and in {listed(rest)}"
        return Words(
            actor=_actor(candidate),
            who=short(function),
            other=short(candidate.rival.use.position.function),
            what=listed(each.item or field for each in here for field in each.fields),
            lock=lock,
            hold=hold,
            where=where,
            excuse=self._best.excuse,
            makes_objects=bool(self._sharing.evidence.uses[candidate.second].stores),
            is_sole_story=len(alike) == len(self._group),
        )

    def message(self) -> str:
        kind, _, candidate, excuse, doubt = self._best
        message = kind.message(candidate, self._words)
        is_of_threads = not (candidate.conflict.turns or candidate.is_in_store)
        if is_of_threads and not excuse and _holds_other_locks(candidate):
            names = listed({*candidate.first.locks, *candidate.rival.use.locks})
            message += f" The threads hold different locks, from {names}."
        return f"{message} {doubt.reason}" if doubt else message

    def fix(self) -> str:
        kind, _, candidate, excuse, doubt = self._best
        if doubt and doubt.fix:
            return doubt.fix
        fix, is_lock = kind.advice(candidate, self._words)
        if is_lock:
            fix = self._fit_lock(fix)
        if candidate.conflict.is_in_requests and not (excuse or candidate.is_in_store):
            return kind.advice_for_requests(fix, self._words)
        return fix

    def _fit_lock(self, fix: str) -> str:
        """Advice to hold a lock must cover the whole cause, and must not bring a hang."""
        words, function = self._words, self._best.culprit.function
        if self._guard and (other := self._locking.obstacle(function, self._guard, words.lock)):
            return other
        if not self._guard and not words.is_sole_story:
            all_fields = listed(whole(self._fields))
            fix = words.holding(f"across all that is done with {all_fields} {words.where}").text
        if self._is_async:
            once = " Take it only in the outermost of these: it is not re-entrant."
            return f"{fix}{once * self._must_reenter} Or leave no await between the two steps."
        turns = self._candidate.conflict.turns
        if turns == "await" or (not turns and any(each.candidate.pause for each in self._group)):
            return (
                f"Await first, and then use {words.what} with no await in between, under "
                f"{words.lock}, in the threads too. Never hold a thread's lock across an await."
            )
        return fix


def explain(hazards: list[Hazard], sharing: Sharing, locking: Locking) -> Explained:
    """Hazards with a doubt stay out of it, unless all have one."""
    best, *_ = hazards = sorted(hazards, key=_rank)
    kind, _, candidate, excuse, doubt = best
    group = [each for each in hazards if bool(each.doubt) == bool(doubt)]
    fields = sorted({field for each in group for field in each.kind.fields(each.candidate)})
    writer = _Writer(group, fields, sharing, locking)
    gist, store = writer.message(), candidate.second.stored.store
    message = gist if excuse else gist + audit.race(candidate, sharing)
    if candidate.second.container in ("rows", "column"):
        message += f" This assumes {store}."
    names = [best.culprit.function, min(candidate.fields), *candidate.first.stored.sought]
    names += [excuse] if kind.name == "excused-race" else []
    real = (h.candidate for h in group if h.kind is kind and not h.candidate.conflict.roots)
    finding = Finding(
        id=fingerprint(kind.name, names),
        kind=kind.name,
        severity=min((each.severity for each in hazards), key=SEVERITIES.index),
        observed=any(kind.was_observed(each, sharing) for each in real),
        fields=tuple(fields),
        functions=tuple(sorted({each.culprit.function for each in group})),
        message=message,
        fix=writer.fix(),
        position=(doubt and doubt.position) or best.culprit,
        threads=(candidate.rival.own_party, candidate.rival.party),
        steps=kind.steps(candidate),
        created_at=candidate.rival.created_at,
        needs_free_threading=all(_needs_free_threading(each.candidate) for each in group),
        excuse=excuse or None,
        other_steps=tuple(each.kind.steps(each.candidate) for each in group),
        is_set_up=bool(doubt and doubt.set_up_by),
        shared_because=audit.reason(candidate, sharing),
        store=store,
        is_in_requests=candidate.conflict.is_in_requests,
    )
    harm = min(each.story.harm for each in group)
    return Explained(finding, gist, tuple(hazards), harm, bool(doubt))
