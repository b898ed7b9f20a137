"""From candidates to findings: a story for each, an excuse or a grade, and one finding a cause."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer import graphs
from atomicinfer.infer.annotations import Annotations, by_field
from atomicinfer.infer.checking.suppression import Suppression
from atomicinfer.infer.model import Finding, Step, fingerprint, listed, whole
from atomicinfer.infer.observations import Relation
from atomicinfer.infer.rules import audit, candidates, doubts, excuses, formation, suspects
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import NEEDS_ITEM, Harm, Hazard, Story
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.infer.rules.locking import Locking
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Manner

_SEVERITIES = ("error", "warning", "note")
_MOST_OTHERS, _MOST_SUSPECTS = 3, 50
_HARMS = list(Harm)
_NO_STORY = Story(Harm.NONE)
_Placed = tuple[tuple[object, ...], Finding]
"""With its place in the list."""


def _judge(candidate: Candidate, sharing: Sharing) -> Hazard:
    is_stored = bool(candidate.first.stored.client)
    kinds = (each for each in KINDS.values() if each.is_for_stores == is_stored)
    told = ((kind, story) for kind in kinds if (story := kind.tell(candidate, sharing)))
    kind, story = next(told, (KINDS["excused-race"], _NO_STORY))
    hazard = Hazard(kind, story, candidate, excuses.find(candidate, story, sharing))
    if is_stored:
        kind = KINDS["excused-race"] if hazard.excuse else kind
    elif hazard.excuse or kind.may_be_symptom:
        kind = next((each for each in KINDS.values() if each.explains(hazard, sharing)), kind)
    return hazard._replace(kind=kind)


def _rank(hazard: Hazard) -> tuple[object, ...]:
    """The one that speaks for a cause comes first."""
    kind, story, candidate, _, doubt = hazard
    return (
        doubt is not None,
        bool(candidate.rival.conflict.roots),  # real threads say more than an audit
        kind.precedence,
        not candidate.rival.conflict.is_in_requests,
        _HARMS.index(story.harm),
        bool(candidate.pair and candidate.pair.held),  # the party without a lock is the one to mend
        not candidate.first.writes,
        candidate.first.op not in NEEDS_ITEM,  # a step that can raise shows the harm best
        kind.culprit(candidate),
        candidate.first,
        candidate.second,
        candidate.rival.conflict,
        *([each] if each else [] for each in (candidate.pair, candidate.rival_pair)),
    )


def _lines(candidate: Candidate) -> Hashable:
    """The same lines are one cause, on however many classes or containers they run."""
    uses = candidate.first, candidate.second
    return tuple((use.position, use.column, use.op) for use in uses)


def _needs_free_threading(candidate: Candidate) -> bool:
    is_plain = candidate.first.manner == candidate.second.manner == Manner.PLAIN
    relation = candidate.pair.relation if candidate.pair else Relation()
    return is_plain and relation.is_uninterrupted and not relation.precedes_work


def _across_await(advice: Advice, words: Words, *, is_mixed: bool, is_nested: bool) -> str:
    if is_mixed:
        return (
            f"Await first, and then use {words.what} with no await in between, under "
            f"{words.lock}, in the threads too. Never hold a thread's lock across an await."
        )
    once = " Take it only in the outermost of these: it is not re-entrant." * is_nested
    return f"{advice.text}{once} Or leave no await between the two steps."


def _in_service(kind: str, fix: str, words: Words) -> str:
    if kind == "shared-scratch":
        return (
            f"Keep a request's data on the request, not in {words.what}: in an attribute of "
            "Django's request, in flask.g, in request.state, or in a ContextVar."
        )
    return (
        f"Each process of a service has its own {words.what}, so if they must agree, keep it in "
        f"the database or in Redis. For one process: {fix[0].lower()}{fix[1:]}"
    )


class _Teller:
    def __init__(self, sharing: Sharing) -> None:
        self._sharing = sharing
        self._locking = Locking(sharing)
        self.causes: dict[str, list[Hazard]] = {}

    def _words(self, best: Hazard, group: list[Hazard], fields: list[str]) -> tuple[str, str]:
        (kind, _, candidate, excuse, _), sharing = best, self._sharing
        function, rival = kind.culprit(candidate).function, candidate.rival
        alike = (each.candidate for each in group if each.kind is kind)
        here = (each for each in alike if kind.culprit(each).function == function)
        same = {each.item or field for each in here for field in each.fields}
        others = {each.kind.culprit(each.candidate).function for each in group}
        others |= {each.candidate.rival.use.position.function for each in group}
        # Locks of one name that are not one lock, as with a lock for each key, guard nothing.
        differ = candidate.first.locks and rival.use.locks and not rival.conflict.common
        lock = sharing.guards.get(rival.use.field)
        if differ and lock in candidate.first.locks and lock in rival.use.locks:
            lock = None
        turns, is_awaited = rival.conflict.turns, lock in sharing.evidence.awaited_locks
        # A thread's lock must not be held across an await, and an asyncio.Lock stops no thread.
        awaits = turns == "await" or (not turns and any(each.candidate.pause for each in group))
        is_mixed = any(not each.candidate.rival.conflict.turns for each in group)
        if lock and is_awaited != (turns == "await" and not is_mixed) and (awaits or is_awaited):
            lock = lock if is_mixed and not is_awaited else None
        actor = "task" if turns or rival.party.is_task else "thread"
        actor = "caller" if kind.is_for_stores and rival.conflict.roots else actor
        actor = "request" if rival.conflict.is_in_requests else actor
        words = Words(function, rival.use.position.function, same, others, actor)
        if excuse:
            words.reason, words.is_harmless = excuses.told(excuse), excuse in excuses.ARGUMENTS
        words.makes_objects = bool(sharing.evidence.uses[candidate.second].stores)
        words.is_sole_story = all(each.kind is kind for each in group)
        is_nested = not lock and not excuse and self._locking.are_nested(others)
        if lock:
            words.use_lock(sharing.name_near(lock, fields))
        elif awaits and not is_mixed:
            words.add_lock("an asyncio.Lock")
        else:
            words.add_lock("an RLock" if is_nested else "a lock")
        message, advice = kind.message(candidate, words), kind.advice(candidate, words)
        if differ and not excuse and not turns and not kind.is_for_stores:
            names = {*candidate.first.locks, *rival.use.locks}
            message += f" The threads hold different locks, from {listed(names)}."
        if advice.is_lock and not lock and any(each.kind is not kind for each in group):
            advice = words.holding(
                f"across all that is done with {listed(whole(fields))} {words.where}"
            )
        fix = advice.text
        if advice.is_lock and awaits and not excuse:
            fix = _across_await(advice, words, is_mixed=is_mixed, is_nested=is_nested)
        if advice.is_lock and lock:
            fix = self._locking.obstacle(function, lock, words.lock) or fix
        if rival.conflict.is_in_requests and not (excuse or kind.is_for_stores):
            fix = _in_service(kind.name, fix, words)
        if best.doubt:
            return f"{message} {best.doubt.reason}", best.doubt.fix or fix
        return message, fix

    def _finding(self, graded: list[Hazard]) -> _Placed:
        best, *_ = graded = sorted(graded, key=_rank)
        kind, _, candidate, excuse, _ = best
        group = [each for each in graded if bool(each.doubt) == bool(best.doubt)]
        fields = sorted({field for each in group for field in each.kind.fields(each.candidate)})
        position = kind.culprit(candidate)
        message, fix = self._words(best, group, fields)
        message += "" if excuse else audit.race(candidate, self._sharing)
        store = candidate.second.stored.store
        message += f" This assumes {store}." * (candidate.second.container in ("rows", "column"))
        names = [position.function, min(candidate.fields), *candidate.first.stored.sought]
        names += [excuse] if kind.name == "excused-race" else []
        own = [
            h.candidate for h in group if h.kind is kind and not h.candidate.rival.conflict.roots
        ]
        finding = Finding(
            id=fingerprint(kind.name, names),
            kind=kind.name,
            severity=min((each.severity for each in graded), key=_SEVERITIES.index),
            observed=any(kind.was_observed(each, self._sharing) for each in own),
            fields=tuple(fields),
            functions=tuple(sorted({each.kind.culprit(each.candidate).function for each in group})),
            message=message,
            fix=fix,
            position=(best.doubt and best.doubt.position) or position,
            threads=(candidate.rival.own_party, candidate.rival.party),
            steps=kind.steps(candidate),
            created_at=candidate.rival.created_at,
            needs_free_threading=all(_needs_free_threading(each.candidate) for each in group),
            excuse=excuse or None,
            other_steps=tuple(each.kind.steps(each.candidate) for each in group),
            is_set_up=bool(best.doubt and best.doubt.set_up_by),
            shared_because=audit.reason(candidate, self._sharing),
            store=store,
            is_in_requests=candidate.rival.conflict.is_in_requests,
        )
        harm = min(_HARMS.index(each.story.harm) for each in group)
        self.causes[finding.id] = graded
        return _place(finding, harm, is_doubted=bool(best.doubt)), finding

    def alarms(self, hazards: list[Hazard], silenced: Suppression) -> Iterator[_Placed]:
        """One for each cause. Only what one change mends is merged."""
        groups: list[tuple[Hashable, ...]] = []
        causes = [list(each.kind.causes(each.candidate, self._sharing)) for each in hazards]
        narrow = {own[0] for own in causes if len(own) == 1}
        narrow |= {each.candidate.first.field for each in hazards if each.candidate.item}
        # A hazard with two causes goes with a mistake on one of them, but joins no two mistakes.
        kept = [at for at, own in enumerate(causes) if len(own) == 1 or not narrow >= {*own}]
        for index in kept:
            kind, _, candidate, *_ = hazards[index]
            known = [each for each in causes[index] if each in narrow]
            groups.append((index, _lines(candidate), *(known or causes[index])))
            # One mistake with one set in one function is one cause, but silencing a part of it
            # must not hide the rest.
            position, sets = kind.culprit(candidate), self._sharing.sets
            lines = position, candidate.first.position, candidate.second.position
            is_symptom = 0 < len(known) < len(causes[index])
            if not (is_symptom or silenced.covers(kind.name, kind.fields(candidate), lines)):
                homes = (sets[field].id for field in candidate.fields if field in sets)
                groups.append((index, *((kind.name, position.function, each) for each in homes)))
        grouped = defaultdict(list)
        cause_of = {each: at for at, own in enumerate(graphs.components(groups)) for each in own}
        for index in kept:
            doubt = doubts.find(hazards[index].candidate, self._sharing)
            grouped[cause_of[index]].append(hazards[index]._replace(doubt=doubt))
        return map(self._finding, grouped.values())

    def notes(self, hazards: list[Hazard]) -> Iterator[_Placed]:
        """One for each field and reason. A racy cache says all there is to say of its field."""
        grouped = defaultdict(list)
        caches = {f for h in hazards if h.kind.name == "racy-cache" for f in h.candidate.fields}
        for hazard in hazards:
            if hazard.kind.name == "excused-race" and hazard.candidate.fields <= caches:
                continue
            key = hazard.kind.name, hazard.excuse, min(hazard.candidate.fields)
            grouped[key].append(hazard)
        return map(self._finding, grouped.values())


def _place(finding: Finding, harm: int, *, is_doubted: bool) -> tuple[object, ...]:
    severity = _SEVERITIES.index(finding.severity)
    return severity, is_doubted, finding.needs_free_threading, harm, finding.position, finding.id


def _placed(hang: Finding) -> _Placed:
    is_doubted = hang.severity == "warning" and not hang.observed
    return _place(hang, _HARMS.index(Harm.EXCEPTION), is_doubted=is_doubted), hang


def _for_confirming(finding: Finding, tests: Mapping[str, set[tuple[str, bool]]]) -> Finding:
    """With a few other interleavings, each in other lines, and the tests that may show any."""
    distinct: dict[object, tuple[Step, ...]] = {}
    for steps in (finding.steps, *finding.other_steps):
        distinct.setdefault(tuple((each.position, each.access) for each in steps), steps)
    chosen, reaching = list(distinct.values())[: 1 + _MOST_OTHERS], set()
    for steps in chosen:
        known = [tests[name] for each in steps if (name := each.position.function) in tests]
        threaded = {test for each in known for test, is_other in each if is_other}
        reaching |= threaded.intersection(*({test for test, _ in each} for each in known))
    return replace(finding, other_steps=tuple(chosen[1:]), tests=tuple(sorted(reaching)))


class Inferred(NamedTuple):
    annotations: Annotations
    findings: list[Finding]
    supposed: list[Finding]
    """The alarms that only an audit's supposing gives."""
    suspects: list[Finding]
    causes: Mapping[str, list[Hazard]]
    """The hazards of each, by its id; the most telling first."""


def infer(sharing: Sharing, silenced: Suppression) -> Inferred:
    # What goes wrong with one field bears on the sets, and the sets on what else goes wrong.
    hazards = [_judge(candidate, sharing) for candidate in candidates.find(sharing)]
    hazards = [
        h for h in hazards if h.story is not _NO_STORY or not h.candidate.first.stored.client
    ]
    compound = {field for each in hazards if not each.excuse for field in each.candidate.fields}
    annotations = formation.form(sharing, compound)
    sharing.sets = sets = by_field(annotations.atomic_sets)
    for at, (_, story, candidate, *_) in enumerate(hazards):
        if story is _NO_STORY and candidate.rival_pair and candidate.fields <= sets.keys():
            hazards[at] = _judge(candidate, sharing)

    supposed = [each for each in hazards if not each.excuse and audit.is_supposed(each.candidate)]
    alarms = [each for each in hazards if not (each.excuse or audit.is_supposed(each.candidate))]
    alarming = {field for hazard in alarms for field in hazard.candidate.fields}
    hazards += (Hazard(k, _NO_STORY, each) for k in KINDS.values() for each in k.notes(sharing))
    hazards = [each for each in hazards if not audit.is_supposed(each.candidate)]
    teller = _Teller(sharing)
    placed = [
        *teller.alarms(alarms, silenced),
        *teller.notes([each for each in hazards if alarming.isdisjoint(each.candidate.fields)]),
        *(_placed(each) for kind in KINDS.values() for each in kind.findings(sharing)),
    ]
    tests = defaultdict(set)
    for function, test, is_other in sharing.evidence.calling.tests:
        tests[function].add((test, is_other))
    placed.sort(key=lambda each: each[0])
    unsafe = sorted(teller.alarms(supposed, silenced), key=lambda each: each[0])
    findings = [_for_confirming(finding, tests) for _, finding in placed]
    # An alarm hides the notes on its field, but one of those may be the real bug.
    hidden = [h for h in hazards if h.excuse and not alarming.isdisjoint(h.candidate.fields)]
    ids = {each.id for each in findings}
    doubtful = [
        *suspects.unordered(sharing, alarming),
        *suspects.closings(sharing),
        *(each for _, each in teller.notes(hidden)),
    ]
    real = [each for each in doubtful if not each.shared_because and each.id not in ids]
    worth = [_for_confirming(each, tests) for each in real[:_MOST_SUSPECTS]]
    if_shared = [_for_confirming(each, tests) for _, each in unsafe]
    return Inferred(annotations, findings, if_shared, worth, teller.causes)
