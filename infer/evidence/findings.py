"""Turns hazards into findings, one for each cause."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping

import networkx as nx

from atomicinfer.infer.evidence import wording
from atomicinfer.infer.evidence.hazards import Hazard
from atomicinfer.infer.evidence.observations import Cycle
from atomicinfer.infer.evidence.sharing import Sharing
from atomicinfer.infer.model import AtomicSet, Finding, FindingKind, Party, Position, owner_of

_SEVERITIES = ("error", "warning", "note")
# Of hazards with one cause, the kind that explains it best comes first.
_KINDS: tuple[FindingKind, ...] = (
    "missing-lock",
    "half-built-publication",
    "split-section",
    "lost-update",
    "iteration-during-mutation",
    "check-then-act",
    "fields-apart",
    "racy-cache",
    "data-race",
)


def _culprit(hazard: Hazard) -> Position:
    """The line to change."""
    if hazard.kind == "missing-lock":
        return hazard.rival.use.position
    return hazard.pair.position if hazard.pair else hazard.first.position


def _fingerprint(kind: str, names: Iterable[str]) -> str:
    digest = hashlib.sha256("\n".join(sorted(set(names))).encode()).hexdigest()
    return f"{kind}-{digest[:10]}"


def _causes(hazard: Hazard, sharing: Sharing, sets: Mapping[str, AtomicSet]) -> Iterator[Hashable]:
    """A function that mishandles a set is one cause; so is a field that lacks a lock."""
    function = _culprit(hazard).function
    for field in hazard.fields:
        if hazard.kind == "half-built-publication":
            yield hazard.first.published_at
        elif sharing.guards[field] is None or hazard.severity == "note":
            yield field
        yield function, sets[field].id if field in sets else field


def _rank(hazard: Hazard) -> tuple[object, ...]:
    return (
        _KINDS.index(hazard.kind),
        _SEVERITIES.index(hazard.severity),
        _culprit(hazard),
        hazard.first,
        hazard.second,
        hazard.rival.conflict,
        [hazard.pair] if hazard.pair else [],
        [hazard.sequel] if hazard.sequel else [],
    )


def _was_observed(hazard: Hazard, sharing: Sharing) -> bool:
    if hazard.kind == "half-built-publication":
        return sharing.evidence.conflicts[hazard.rival.conflict].premature
    return hazard.pair is not None and sharing.evidence.pairs[hazard.pair].observed


def _finding(hazards: list[Hazard], sharing: Sharing) -> Finding:
    best = min(hazards, key=_rank)
    position = _culprit(best)
    fields = sorted({field for hazard in hazards for field in hazard.fields})
    same = [h for h in hazards if h.kind == best.kind and _culprit(h).function == position.function]
    functions = {_culprit(hazard).function for hazard in hazards}
    rivals = {hazard.rival.use.position.function for hazard in hazards}
    pairs = sharing.evidence.pairs
    lock = sharing.guards[best.rival.use.field]
    guard = sharing.name_near(lock, fields) if lock else None
    own = pairs[best.pair].example.party(best.second.locks) if best.pair else best.rival.own_party
    if own.thread == best.rival.party.thread:  # the examples come from different moments
        own = Party(best.rival.own_party.thread, own.stack, own.locks)
    return Finding(
        id=_fingerprint(best.kind, [position.function, min(best.fields)]),
        kind=best.kind,
        severity=min((hazard.severity for hazard in hazards), key=_SEVERITIES.index),
        observed=any(_was_observed(hazard, sharing) for hazard in hazards),
        fields=tuple(fields),
        functions=tuple(sorted(functions)),
        message=wording.message(best, position.function, {f for h in same for f in h.fields}),
        fix=wording.fix(best, position.function, guard, functions | rivals),
        position=position,
        threads=(own, best.rival.party),
        steps=wording.steps(best),
        created_at=best.rival.created_at,
    )


def _by_cause(
    hazards: list[Hazard], sharing: Sharing, sets: Mapping[str, AtomicSet]
) -> Iterator[Finding]:
    groups: nx.utils.UnionFind[Hashable] = nx.utils.UnionFind()
    causes = [list(_causes(hazard, sharing, sets)) for hazard in hazards]
    for each in causes:
        groups.union(*each)
    grouped = defaultdict(list)
    for hazard, each in zip(hazards, causes, strict=True):
        grouped[groups[each[0]]].append(hazard)
    return (_finding(each, sharing) for each in grouped.values())


def _deadlocks(sharing: Sharing) -> Iterator[Finding]:
    by_locks: dict[frozenset[str], list[Cycle]] = defaultdict(list)
    for cycle in sharing.evidence.cycles:
        by_locks[frozenset(nesting.held for nesting in cycle.nestings)].append(cycle)
    for locks, cycles in by_locks.items():
        if any(other < locks and len(other) > 1 for other in by_locks):
            continue  # mending the shorter cycle comes first
        cycle = min(cycles, key=lambda each: (not each.observed, len(each.nestings), each))
        names = {name for lock in locks for name in sharing.all_names(lock)}
        classes = {
            owner_of(place.function)
            for n in cycle.nestings
            for place in (n.held_at, n.example.stack[0])
        }
        yield Finding(
            id=_fingerprint("lock-order", locks),
            kind="lock-order",
            severity="error",
            observed=cycle.observed,
            fields=tuple(sorted(locks | {name for name in names if owner_of(name) in classes})),
            functions=tuple(
                sorted({n.example.stack[0].function for c in cycles for n in c.nestings})
            ),
            message=wording.cycle_message(cycle),
            fix=wording.cycle_fix(cycle),
            position=cycle.nestings[0].example.stack[0],
            threads=tuple(nesting.example.party(nesting.locks) for nesting in cycle.nestings),
            steps=wording.cycle_steps(cycle),
            created_at=next(iter(cycle.created_at), None),
        )


def _unchecked_waits(sharing: Sharing) -> Iterator[Finding]:
    """A helper that is called in a loop under a lock is taken to be re-checked by that loop."""
    looped = {edge.callee for edge in sharing.evidence.calling.edges if edge.in_loop and edge.locks}
    for wait in sharing.waits():
        function = wait.position.function
        if wait.is_rechecked or function in looped:
            continue
        fields = sharing.fields_tested(wait)
        tests = [
            u for f in sorted(fields) for u in sharing.uses[f] if u.position.function == function
        ]
        rivals = (each for use in tests for each in sharing.rivals.get(use, ()))
        rival = next((each for each in rivals if each.use.writes), None)
        locks = {name for name in sharing.lock_fields if name.endswith(wait.receiver)}
        held = rival.own_party.locks if rival else ()
        waiter = Party(
            rival.own_party.thread if rival else "a waiting thread", (wait.position,), held
        )
        yield Finding(
            id=_fingerprint("unchecked-wait", [function, wait.receiver, wait.condition]),
            kind="unchecked-wait",
            severity="warning",
            observed=False,
            fields=tuple(sorted(fields or locks)),
            functions=(function,),
            message=wording.wait_message(wait),
            fix=wording.wait_fix(wait),
            position=wait.position,
            threads=(waiter, rival.party) if rival else (waiter,),
            steps=wording.wait_steps(wait, held, rival.use if rival else None),
            created_at=rival.created_at if rival else None,
        )


def collect(
    hazards: list[Hazard], sharing: Sharing, sets: Mapping[str, AtomicSet]
) -> list[Finding]:
    alarms = [hazard for hazard in hazards if hazard.severity != "note"]
    alarming = {field for hazard in alarms for field in hazard.fields}
    notes = [hazard for hazard in hazards if not hazard.fields & alarming]
    findings = [
        *_by_cause(alarms, sharing, sets),
        *_by_cause(notes, sharing, sets),
        *_deadlocks(sharing),
        *_unchecked_waits(sharing),
    ]
    return sorted(findings, key=lambda f: (_SEVERITIES.index(f.severity), f.position, f.id))
