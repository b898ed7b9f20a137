"""From candidates to findings: a story for each, an excuse or a grade, and one finding a cause."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.annotations import Annotations, by_field
from atomicinfer.infer.checking.suppression import Suppression
from atomicinfer.infer.model import Finding, Step
from atomicinfer.infer.rules import audit, candidates, causes, excuses, formation, suspects
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.explaining import SEVERITIES, Explained, explain
from atomicinfer.infer.rules.hazards import Harm, Hazard, Kind, Story
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.infer.rules.locking import Locking
from atomicinfer.infer.rules.sharing import Sharing

_MOST_OTHERS, _MOST_SUSPECTS = 3, 50
_NO_STORY = Story(Harm.NONE)
_TELLERS = [each for each in KINDS.values() if type(each).tell is not Kind.tell]
"""The kinds that candidates are offered to, in order."""


class Inferred(NamedTuple):
    annotations: Annotations
    explained: list[Explained]
    """The findings, the most severe first."""
    supposed: list[Explained]
    """The alarms that there would be, if the objects that an audit supposes shared were so."""
    suspects: list[Finding]

    @property
    def findings(self) -> list[Finding]:
        return [each.finding for each in self.explained]


def _judge(candidate: Candidate, sharing: Sharing) -> Hazard:
    is_in_store, excused = candidate.is_in_store, KINDS["excused-race"]
    kinds = (each for each in _TELLERS if each.is_for_stores == is_in_store)
    told = ((kind, story) for kind in kinds if (story := kind.tell(candidate, sharing)))
    kind, story = next(told, (excused, _NO_STORY))
    hazard = Hazard(kind, story, candidate, excuses.find(candidate, story, sharing))
    if is_in_store:
        kind = excused if hazard.excuse else kind
    elif hazard.excuse or kind.may_be_symptom:
        kind = next((each for each in KINDS.values() if each.explains(hazard, sharing)), kind)
    return hazard._replace(kind=kind)


def _hazards_and_sets(sharing: Sharing) -> tuple[list[Hazard], Annotations]:
    """What goes wrong with one field bears on the sets, and the sets on what else goes wrong."""
    judged = (_judge(candidate, sharing) for candidate in candidates.find(sharing))
    hazards = [h for h in judged if h.story is not _NO_STORY or not h.candidate.is_in_store]
    compound = {field for each in hazards if not each.excuse for field in each.candidate.fields}
    annotations = formation.form(sharing, compound)
    sharing.sets = by_field(annotations.atomic_sets)
    for at, (_, story, candidate, *_) in enumerate(hazards):
        if story is _NO_STORY and candidate.rival_pair and candidate.fields <= sharing.sets.keys():
            hazards[at] = _judge(candidate, sharing)
    return hazards, annotations


def _without_hazards(sharing: Sharing) -> Iterable[Explained]:
    """The hangs and the like. One that is only a warning, and did not happen, is in doubt."""
    for each in (each for kind in KINDS.values() for each in kind.findings(sharing)):
        is_doubted = each.severity == "warning" and not each.observed
        yield Explained(each, each.message, is_doubted=is_doubted)


def _urgency(each: Explained) -> tuple[object, ...]:
    finding = each.finding
    grade = SEVERITIES.index(finding.severity), each.is_doubted, finding.needs_free_threading
    return *grade, each.harm, finding.position, finding.id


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


def infer(sharing: Sharing, silenced: Suppression) -> Inferred:
    hazards, annotations = _hazards_and_sets(sharing)
    supposed = [each for each in hazards if not each.excuse and audit.is_supposed(each.candidate)]
    hazards += (Hazard(k, _NO_STORY, each) for k in KINDS.values() for each in k.notes(sharing))
    hazards = [each for each in hazards if not audit.is_supposed(each.candidate)]
    alarms = [each for each in hazards if each.severity != "note"]
    alarming = {field for each in alarms for field in each.candidate.fields}
    notes = [each for each in hazards if alarming.isdisjoint(each.candidate.fields)]
    # An alarm hides the notes on its field, but one of those may be the real bug.
    hidden = [h for h in hazards if h.excuse and not alarming.isdisjoint(h.candidate.fields)]

    locking, tests = Locking(sharing), defaultdict(set)
    for function, test, is_other in sharing.evidence.calling.tests:
        tests[function].add((test, is_other))

    def in_order(groups: Iterable[list[Hazard]], *others: Explained) -> list[Explained]:
        found = sorted([*(explain(g, sharing, locking) for g in groups), *others], key=_urgency)
        return [each._replace(finding=_for_confirming(each.finding, tests)) for each in found]

    groups = *causes.of_alarms(alarms, sharing, silenced), *causes.of_notes(notes)
    found = in_order(groups, *_without_hazards(sharing))
    ids = {each.finding.id for each in found}
    doubtful = [
        *suspects.unordered(sharing, alarming),
        *suspects.closings(sharing),
        *(explain(each, sharing, locking).finding for each in causes.of_notes(hidden)),
    ]
    real = [each for each in doubtful if not each.shared_because and each.id not in ids]
    worth = [_for_confirming(each, tests) for each in real[:_MOST_SUSPECTS]]
    if_shared = in_order(causes.of_alarms(supposed, sharing, silenced))
    return Inferred(annotations, found, if_shared, worth)
