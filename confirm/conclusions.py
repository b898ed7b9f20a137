"""Puts what came of the trials into the findings, and those into the analysis."""

from collections.abc import Iterable, Sequence
from typing import get_args

from msgspec.structs import replace

from atomicinfer.confirm.hazards import Hazard
from atomicinfer.infer.model import (
    Analysis,
    Audit,
    Confirmation,
    Finding,
    Proof,
    Severity,
    Step,
    listed,
    short,
)


def not_tried(finding: Finding, why: str) -> Finding:
    return replace(finding, confirmation=Confirmation("not-tried", why), proof=None)


def unproved(finding: Finding, held: int, obstacle: str, *remarks: str) -> Finding:
    """`held` is how many interleavings ran, and `obstacle` the reason if none did."""
    first = f"it held in {held} interleaving{'s' * (held > 1)}" if held else obstacle
    effect = "; ".join(filter(None, (first, *remarks)))
    confirmation = Confirmation("reached" if held else "not-reached", effect)
    return replace(finding, confirmation=confirmation, proof=None)


def failed(
    finding: Finding, hazard: Hazard, effect: str, proof: Proof, *, is_order_violation: bool = False
) -> Finding:
    if finding.severity == "note":
        finding = _promoted(finding, hazard.steps, is_order_violation=is_order_violation)
    return replace(finding, confirmation=Confirmation("failed", effect), proof=proof)


def _promoted(note: Finding, steps: tuple[Step, ...], *, is_order_violation: bool) -> Finding:
    """An error with the steps that failed. It keeps its id, and the excuse that did not hold."""
    own = [each for each in steps if each.party == steps[0].party]
    rival = next(each for each in steps if each.party != steps[0].party)
    who, other = short(own[0].position.function), short(rival.position.function)
    does = " and then ".join(dict.fromkeys(each.action for each in own))
    fields = sorted({each.field for each in steps if each.field})
    if is_order_violation:
        kind = "order-violation"
        message = f"{who} {does}, and {other} {rival.action}. Only one order of the two works."
        fix = "Make the one that must come second wait for the other, with an Event or a join."
    else:
        kind = "atomicity-violation"
        message = (
            f"{who} {does}. Meanwhile {other} {rival.action}, and the outcome is one that "
            "neither order of the two gives."
        )
        lock = "an asyncio.Lock" if any(each.access == "await" for each in steps) else "one lock"
        where = listed(each.position.function for each in steps)
        fix = f"Hold {lock} across all that is done with {listed(fields)} in {where}."
    others = tuple(each for each in (note.steps, *note.other_steps) if each != steps)
    return replace(
        note,
        kind=kind,
        severity="error",
        message=message,
        fix=fix,
        position=own[0].position,
        steps=steps,
        other_steps=others,
    )


def _judged(audit: Audit, findings: Sequence[Finding]) -> Audit:
    """Each verdict says what came of the finding behind it."""
    told = {each.id: each.confirmation for each in (*findings, *audit.supposed)}
    promoted = {field: f for f in findings if f.has_failed and f.excuse for field in f.fields}
    verdicts = []
    for each in audit.verdicts:
        if note := next((promoted[field] for field in each.fields if field in promoted), None):
            each = replace(each, safety="unsafe", detail=note.message, finding=note.id, fields=())
        confirmation = told.get(each.finding or each.supposed or "")
        verdicts.append(replace(each, outcome=confirmation.outcome) if confirmation else each)
    return replace(audit, verdicts=tuple(verdicts))


def _rank(finding: Finding) -> tuple[bool, int]:
    return not finding.has_failed, get_args(Severity).index(finding.severity)


def updated(analysis: Analysis, concluded: Iterable[Finding]) -> Analysis:
    """Those that failed come first, and a suspect that failed becomes a finding."""
    by_id = {each.id: each for each in concluded}

    def update(findings: Iterable[Finding]) -> tuple[Finding, ...]:
        return tuple(by_id.get(each.id, each) for each in findings)

    suspects = update(analysis.suspects)
    shown = [*update(analysis.findings), *(each for each in suspects if each.has_failed)]
    if audit := analysis.audit:
        audit = _judged(replace(audit, supposed=update(audit.supposed)), shown)
    return replace(
        analysis,
        findings=tuple(sorted(shown, key=_rank)),
        suppressed=update(analysis.suppressed),
        suspects=tuple(each for each in suspects if not each.has_failed),
        audit=audit,
    )
