"""From merged observations to the analysis."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from atomicinfer.infer import guards, suppression, views
from atomicinfer.infer.annotations import Annotations, by_field
from atomicinfer.infer.evidence import rules as evidence_rules
from atomicinfer.infer.evidence.observations import Use
from atomicinfer.infer.evidence.sharing import Sharing
from atomicinfer.infer.functions import Functions
from atomicinfer.infer.model import (
    Access,
    Analysis,
    Finding,
    LockEdge,
    Owner,
    Position,
    Recording,
    owner_of,
)
from atomicinfer.infer.paper import formation as paper_rules
from atomicinfer.infer.survey import Survey


def _accesses(sharing: Sharing, fields: set[str]) -> list[Access]:
    lines: dict[tuple[str, Position, bool], list[Use]] = defaultdict(list)
    for field in fields:
        for use in sharing.uses.get(field, ()):
            lines[field, use.position, use.writes].append(use)
    # A line that runs both in setting up and under contention is judged by the latter.
    lines = {line: [u for u in uses if u in sharing.rivals] or uses for line, uses in lines.items()}
    return sorted(
        Access(
            *line,
            locks=tuple(
                sorted(
                    sharing.name_near(lock, [line[0]])
                    for lock in set.intersection(*(set(use.locks) for use in uses))
                )
            ),
            contended=any(use in sharing.rivals for use in uses),
            count=sum(sharing.evidence.uses[use].count for use in uses),
        )
        for line, uses in lines.items()
    )


def _lock_order(sharing: Sharing) -> list[LockEdge]:
    evidence = sharing.evidence
    on_cycles = {(n.held, n.taken) for cycle in evidence.cycles for n in cycle.nestings}
    return sorted(LockEdge(*edge, edge[:2] in on_cycles) for edge in evidence.lock_order)


def _owners(merged: Survey, fields: set[str]) -> list[Owner]:
    wanted = set(map(owner_of, fields))
    # Where traces disagree, one that knows the place wins.
    best = {owner.name: owner for owner in sorted(merged.owners) if owner.name in wanted}
    return sorted(best.values())


def _positions(annotations: Annotations, findings: list[Finding]) -> Iterator[Position]:
    for witness in annotations.witnesses:
        yield from (witness.access, witness.write)
    for finding in findings:
        yield from (step.position for step in finding.steps)
        yield from (position for party in finding.threads for position in party.stack)
        yield from filter(None, (finding.position, finding.created_at))


def _recording(merged: Survey, owners: list[Owner]) -> Recording:
    classes = {owner.name for owner in owners if owner.kind == "class"}
    lonely = merged.functions - merged.run_by_several
    return Recording(
        programs=tuple(sorted({program for program, *_ in merged.runs})),
        pythons=tuple(sorted({python for _, python, *_ in merged.runs})),
        runs=len(merged.runs),
        processes=merged.processes,
        threads=merged.threads,
        shared_objects=merged.evidence.shared_objects,
        problems=tuple(sorted(merged.problems)),
        single_threaded=tuple(sorted(name for name in lonely if owner_of(name) in classes)),
    )


def infer(merged: Survey, ignore: Sequence[str] = ()) -> Analysis:
    """`ignore` holds the patterns of findings to suppress."""
    rules = merged.rules
    sharing = Sharing(merged.evidence)
    findings: list[Finding] = []
    if rules == "paper":
        annotations = paper_rules.form(merged.paper, sharing.guard_of, sharing.changes)
    else:
        annotations, findings = evidence_rules.apply(sharing)
    non_atomic = {witness.field for witness in annotations.witnesses}
    fields = non_atomic | {field for each in annotations.atomic_sets for field in each.fields}
    constants = sharing.constants() - fields
    fields |= constants | {field for finding in findings for field in finding.fields}
    accesses, owners, lock_order = (
        _accesses(sharing, fields),
        _owners(merged, fields),
        _lock_order(sharing),
    )
    sets = by_field(annotations.atomic_sets)
    functions = Functions(sharing, sets)
    found_views, lock_plan = views.infer(sharing, functions, sets, annotations.aliases)
    found_guards = guards.infer(sharing, functions)
    files = {position.file for position in _positions(annotations, findings)}
    files |= {each.position.file for each in accesses} | {each.position.file for each in lock_order}
    files |= {owner.file for owner in owners} | {guard.position.file for guard in found_guards}
    files |= {
        functions.places[u.function].file
        for u in annotations.units_of_work
        if u.function in functions.places
    }
    sources = {source.path: source for source in sorted(merged.sources) if source.path in files}
    analysis = Analysis(
        rules=rules,
        complete=not merged.problems,
        events=merged.events,
        recording=_recording(merged, owners),
        atomic_sets=tuple(annotations.atomic_sets),
        aliases=tuple(annotations.aliases),
        units_of_work=tuple(annotations.units_of_work),
        non_atomic=tuple(sorted(non_atomic)),
        constants=tuple(sorted(constants)),
        findings=tuple(findings),
        views=tuple(found_views),
        lock_plan=tuple(lock_plan),
        guards=tuple(found_guards),
        functions=tuple(functions.describe()),
        witnesses=tuple(annotations.witnesses),
        lock_order=tuple(lock_order),
        owners=tuple(owners),
        accesses=tuple(accesses),
        sources=tuple(sources.values()),
    )
    return suppression.apply(analysis, ignore)
