"""Asks each kind for its hazards, and turns those into findings, one for each cause."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

import networkx as nx

from atomicinfer.infer.annotations import Annotations, by_field
from atomicinfer.infer.model import Finding, Party, fingerprint
from atomicinfer.infer.rules import formation
from atomicinfer.infer.rules.hazards import Hazard, Sets
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Words

_SEVERITIES = ("error", "warning", "note")


def _explained(hazards: Iterable[Hazard], sharing: Sharing) -> Iterator[Hazard]:
    for hazard in hazards:
        better = (k for k in KINDS.values() if hazard.is_symptom and k.explains(hazard, sharing))
        yield hazard._replace(kind=next(better, hazard.kind))


def _rank(hazard: Hazard) -> tuple[object, ...]:
    return (
        hazard.kind.precedence,
        _SEVERITIES.index(hazard.severity),
        hazard.kind.culprit(hazard),
        hazard.first,
        hazard.second,
        hazard.rival.conflict,
        [hazard.pair] if hazard.pair else [],
        [hazard.rival_next] if hazard.rival_next else [],
    )


def _finding(hazards: list[Hazard], sharing: Sharing) -> Finding:
    best = min(hazards, key=_rank)
    kind, position = best.kind, best.kind.culprit(best)
    fields = sorted({field for hazard in hazards for field in hazard.fields})
    alike = (hazard for hazard in hazards if hazard.kind.name == kind.name)
    same = [hazard for hazard in alike if kind.culprit(hazard).function == position.function]
    functions = {hazard.kind.culprit(hazard).function for hazard in hazards}
    lock = sharing.guards[best.rival.use.field]
    words = Words(
        position.function,
        best.rival.use.position.function,
        {field for hazard in same for field in hazard.fields},
        sharing.name_near(lock, fields) if lock else None,
        functions | {hazard.rival.use.position.function for hazard in hazards},
    )
    pairs = sharing.evidence.pairs
    own = pairs[best.pair].example.party(best.second.locks) if best.pair else best.rival.own_party
    if own.thread == best.rival.party.thread:  # the examples come from different moments
        own = Party(best.rival.own_party.thread, own.stack, own.locks)
    return Finding(
        id=fingerprint(kind.name, [position.function, min(best.fields)]),
        kind=kind.name,
        severity=min((hazard.severity for hazard in hazards), key=_SEVERITIES.index),
        observed=any(hazard.kind.was_observed(hazard, sharing) for hazard in hazards),
        fields=tuple(fields),
        functions=tuple(sorted(functions)),
        message=kind.message(best, words),
        fix=kind.fix(best, words),
        position=position,
        threads=(own, best.rival.party),
        steps=kind.steps(best),
        created_at=best.rival.created_at,
    )


def _by_cause(hazards: list[Hazard], sharing: Sharing, sets: Sets) -> Iterator[Finding]:
    """A function that mishandles a set is one cause, and each kind knows others."""
    groups: nx.utils.UnionFind[Hashable] = nx.utils.UnionFind()
    for index, hazard in enumerate(hazards):
        function = hazard.kind.culprit(hazard).function
        homes = ((function, sets[field].id if field in sets else field) for field in hazard.fields)
        groups.union(index, *homes, *hazard.kind.causes(hazard, sharing))
    grouped = defaultdict(list)
    for index, hazard in enumerate(hazards):
        grouped[groups[index]].append(hazard)
    return (_finding(each, sharing) for each in grouped.values())


def infer(sharing: Sharing) -> tuple[Annotations, list[Finding]]:
    # What goes wrong with one field bears on the sets, and the sets on what else goes wrong.
    found = [hazard for kind in KINDS.values() for hazard in kind.hazards(sharing)]
    compound = {field for hazard in found if hazard.severity != "note" for field in hazard.fields}
    annotations = formation.form(sharing, compound)
    sets = by_field(annotations.atomic_sets)
    found += (hazard for kind in KINDS.values() for hazard in kind.hazards_in(sets, sharing))
    alarms = [hazard for hazard in _explained(found, sharing) if hazard.severity != "note"]
    alarming = {field for hazard in alarms for field in hazard.fields}
    notes = [hazard for hazard in found if not hazard.fields & alarming]
    findings = [*_by_cause(alarms, sharing, sets), *_by_cause(notes, sharing, sets)]
    findings += (finding for kind in KINDS.values() for finding in kind.findings(sharing))
    findings.sort(key=lambda f: (_SEVERITIES.index(f.severity), f.position, f.id))
    return annotations, findings
