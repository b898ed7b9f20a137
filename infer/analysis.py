"""From merged observations to the analysis."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from atomicinfer.infer.annotations import by_field
from atomicinfer.infer.audit import verdicts as audit
from atomicinfer.infer.checking import suppression
from atomicinfer.infer.model import (
    Access,
    Analysis,
    Finding,
    LockEdge,
    Owner,
    Position,
    Recording,
    Source,
    owner_of,
    whole,
)
from atomicinfer.infer.observations import Use
from atomicinfer.infer.paper import formation as paper_rules
from atomicinfer.infer.rules import findings as evidence_rules
from atomicinfer.infer.rules import guards, views
from atomicinfer.infer.rules.functions import Functions
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.surveying.survey import Survey

EDITION = 1  # raise it in a release whose rules find more, or `check` would fail unchanged programs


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
    wanted = {owner_of(field) or field for field in fields}  # a table is its own owner
    # Where traces disagree, one that knows the place wins.
    best = {owner.name: owner for owner in sorted(merged.owners) if owner.name in wanted}
    return sorted(best.values())


def _sources(analysis: Analysis, merged: Survey) -> tuple[Source, ...]:
    """Those that the analysis points into."""
    units = {unit.function for unit in analysis.units_of_work}
    positions = [
        *(each.position for each in analysis.accesses),
        *(each.position for each in analysis.lock_order),
        *(each.position for each in analysis.guards),
        *(each.position for each in analysis.functions if each.sets or each.name in units),
        *(place for each in analysis.witnesses for place in (each.access, each.write)),
    ]
    supposed = analysis.audit.supposed if analysis.audit else ()
    for finding in (*analysis.findings, *analysis.suspects, *supposed):
        positions += filter(None, (finding.position, finding.created_at))
        positions += (s.position for steps in (finding.steps, *finding.other_steps) for s in steps)
        positions += (position for party in finding.threads for position in party.stack)
    files = {position.file for position in positions} | {owner.file for owner in analysis.owners}
    return tuple(
        {each.path: each for each in sorted(merged.sources) if each.path in files}.values()
    )


def _is_method(name: str, classes: set[str]) -> bool:
    return owner_of(name) in classes and not name.endswith(">")


def _recording(merged: Survey, owners: list[Owner]) -> Recording:
    classes = {owner.name for owner in owners if owner.kind == "class"}
    lonely = set() if merged.scope else merged.functions - merged.run_by_several
    asked = set(merged.scope.shared if merged.scope else ()) - merged.evidence.auditing.matched
    unmet = {f"no instance of {name} outlived a call; check that name" for name in asked}
    return Recording(
        programs=tuple(sorted({program for program, *_ in merged.runs})),
        pythons=tuple(sorted({python for _, python, *_ in merged.runs})),
        runs=len({(program, *numbers) for program, _, *numbers in merged.runs}),
        processes=merged.processes,
        threads=merged.threads,
        tasks=merged.tasks,
        shared_objects=merged.evidence.shared_objects,
        problems=tuple(sorted(merged.problems)),
        caveats=tuple(sorted(merged.caveats | merged.evidence.caveats | unmet)),
        single_threaded=tuple(sorted(name for name in lonely if _is_method(name, classes))),
    )


def infer(merged: Survey, ignore: Sequence[str] = ()) -> Analysis:
    """`ignore` holds the patterns of findings to suppress."""
    rules = merged.rules
    sharing = Sharing(merged.evidence)
    findings: list[Finding] = []
    suspects: list[Finding] = []
    verdicts = None
    silenced = suppression.Suppression(sorted(merged.sources), ignore)
    if rules == "paper":
        annotations = paper_rules.form(merged.paper, sharing.guard_of, sharing.active)
    else:
        inferred = evidence_rules.infer(sharing, silenced)
        annotations, findings, suspects = inferred.annotations, inferred.findings, inferred.suspects
        if merged.scope:
            verdicts = audit.judge(merged.scope, sharing, inferred)
    non_atomic = {witness.field for witness in annotations.witnesses}
    fields = non_atomic | {field for each in annotations.atomic_sets for field in each.fields}
    constants = sharing.constants() - fields
    fields |= constants | {field for finding in findings for field in whole(finding.fields)}
    owners = _owners(merged, fields)
    sets = by_field(annotations.atomic_sets)
    functions = Functions(sharing, sets)
    found_views, lock_plan = views.infer(sharing, functions, sets, annotations.aliases)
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
        guards=tuple(guards.infer(sharing, functions)),
        functions=tuple(functions.describe()),
        witnesses=tuple(annotations.witnesses),
        lock_order=tuple(_lock_order(sharing)),
        owners=tuple(owners),
        accesses=tuple(_accesses(sharing, fields)),
        audit=verdicts,
        suspects=tuple(suspects),
        deployment=merged.deployment,
        edition=EDITION,
    )
    return suppression.apply(replace(analysis, sources=_sources(analysis, merged)), silenced)
