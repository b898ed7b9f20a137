"""Holds an analysis against an accepted one.

Everything goes by names and never by lines, and nothing that is merely absent counts, so neither
moved code nor a shorter run can fail. Nor does what only newer rules find in unchanged code.
"""

from collections.abc import Iterator
from typing import NamedTuple

from atomicinfer.infer.checking.baseline import Baseline
from atomicinfer.infer.model import (
    Access,
    Analysis,
    AtomicSet,
    Breach,
    Finding,
    alarms_among,
    whole,
)

_HANGS = ("lock-order", "wait-under-lock", "interrupted-lock", "leaked-lock", "lock-across-fork")


class Comparison(NamedTuple):
    findings: list[Finding]
    breaches: list[Breach]


def _is_accepted(finding: Finding, accepted: list[Finding]) -> bool:
    """With less code, the same cause can show as another kind or in its other party."""
    if not finding.fields:  # a wait for something that has no name
        return any(each.id == finding.id for each in accepted)
    is_cycle = finding.kind in _HANGS
    related = [
        each
        for each in accepted
        if (each.kind in _HANGS) == is_cycle and set(each.fields) & set(finding.fields)
    ]
    fields = {field for each in related for field in each.fields}
    functions = {name for each in related for name in each.functions}
    functions |= {step.position.function for each in related for step in each.steps}
    return fields.issuperset(whole(finding.fields)) and functions.issuperset(finding.functions)


def _unguarded(analysis: Analysis, sets: dict[str, AtomicSet]) -> Iterator[Access]:
    for access in analysis.accesses:
        guard = sets[access.field].guarded_by if access.field in sets else ()
        if guard and set(guard).isdisjoint(access.locks):
            yield access


def _breaches(analysis: Analysis, accepted: Analysis) -> Iterator[Breach]:
    # A statement can be safe without its set's guard, so in a store only findings count.
    stores = {each.name for each in accepted.owners if each.kind == "store"}
    sets = {
        f: each for each in accepted.atomic_sets if each.owner not in stores for f in each.fields
    }
    known = {(a.field, a.position.function, a.writes) for a in _unguarded(accepted, sets)}
    silenced = {
        (field, step.position.function)
        for finding in analysis.suppressed
        for field in finding.fields
        for step in finding.steps
    }
    for access in _unguarded(analysis, sets):
        place = access.field, access.position.function
        if access.contended and (*place, access.writes) not in known and place not in silenced:
            yield Breach(access.position, access.field, sets[access.field], lacks_guard=True)
    # Under the evidence rules an interleaving that matters is a finding already.
    for witness in analysis.witnesses if analysis.rules == "paper" else ():
        if witness.field in sets:
            yield Breach(witness.access, witness.field, sets[witness.field], lacks_guard=False)


def _new_alarms(analysis: Analysis, accepted: Analysis) -> list[Finding]:
    alarms = alarms_among((*accepted.findings, *accepted.suppressed))
    return [each for each in alarms_among(analysis.findings) if not _is_accepted(each, alarms)]


def overlooked(analysis: Analysis, accepted: Analysis) -> list[Finding]:
    """The alarms that were there to find when older rules made the accepted analysis."""
    return list(filter(Baseline(accepted, analysis).had_finding, _new_alarms(analysis, accepted)))


def compare(analysis: Analysis, accepted: Analysis) -> Comparison:
    baseline = Baseline(accepted, analysis)
    return Comparison(
        [each for each in _new_alarms(analysis, accepted) if not baseline.had_finding(each)],
        sorted({each for each in _breaches(analysis, accepted) if not baseline.had_breach(each)}),
    )
