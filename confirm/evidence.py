"""Which parts of an outcome may prove a finding.

An alarm claims that its steps must not be split, so any difference bears it out. A note may be
about code that is meant to interleave, so it takes more.
"""

from collections.abc import Callable

from atomicinfer.confirm import outcomes
from atomicinfer.confirm.hazards import READS, Hazard
from atomicinfer.confirm.operations import Extent
from atomicinfer.confirm.schedules import Interleaving
from atomicinfer.infer.model import PROMOTED, Analysis, Finding, whole
from atomicinfer.tracer.scheduling.outcome import FIELD


def is_alarm(finding: Finding) -> bool:
    """Rather than a note or a suspect, even one that was made to fail before."""
    return finding.severity != "note" and finding.kind not in PROMOTED


def watched(finding: Finding, analysis: Analysis) -> tuple[str, ...]:
    """The finding's fields; for an alarm, the rest of their atomic sets too."""
    sets = (each.fields for each in analysis.atomic_sets if {*each.fields} & {*finding.fields})
    return tuple(sorted({*whole(finding.fields)}.union(*sets if is_alarm(finding) else ())))


def unread(analysis: Analysis) -> set[str]:
    """Figures that are only ever updated. A wrong value there changes nothing."""
    updating = (f for f in (*analysis.findings, *analysis.suppressed) if f.kind == "lost-update")
    steps = [step for f in updating for steps in (f.steps, *f.other_steps) for step in steps]
    plain = {each.field for each in steps if each.access == "put"}
    plain -= {each.field for each in steps if each.access not in ("get", "put")}
    updates = {(each.field, each.position) for each in steps}
    updates |= {(each.field, each.position) for each in analysis.accesses if each.writes}
    return plain - {a.field for a in analysis.accesses if (a.field, a.position) not in updates}


def others_steps(finding: Finding, analysis: Analysis) -> set[str]:
    """The lines at which an exception would be the proof of an alarm on other fields."""

    def lines(each: Finding) -> set[str]:
        positions = (step.position for steps in (each.steps, *each.other_steps) for step in steps)
        return {f"{position.function}:{position.line}" for position in positions}

    alarms = filter(is_alarm, (*analysis.findings, *analysis.suppressed))
    others = (each for each in alarms if {*each.fields}.isdisjoint(finding.fields))
    return {line for each in others for line in lines(each)} - lines(finding)


def is_about_event(hazard: Hazard) -> bool:
    """An Event has no value to go wrong; what it lets through has."""
    return hazard.parties[0][0].access == "clear"


def _only_looks(hazard: Hazard) -> bool:
    """One party reads once, and so sees a state that the other did pass through.

    A whole container is another matter if its items are being replaced one by one.
    """
    own, rival = ([each.access for each in steps] for steps in hazard.parties)
    is_torn = rival == ["scan"] and own == ["put_item"]
    return any(len(each) == 1 and each[0] in READS for each in (own, rival)) and not is_torn


def _is_composed(tried: Interleaving) -> bool:
    """The operation loops or only calls others, and each part of it may be whole by itself."""
    operation = tried.schedule.parties[0].operation
    return tried.repeats_steps or all(
        each.function != operation.function for each in tried.hazard.parties[0]
    )


def _is_tolerated(finding: Finding, analysis: Analysis) -> bool:
    """The code expects a race: it locks inside, catches the exception, or evicts items."""
    notes = (
        each
        for each in (*analysis.findings, *analysis.suspects)
        if {*each.fields} & {*finding.fields}
    )
    evicts = any(step.access == "discard" for step in finding.steps)
    return evicts or finding.excuse == "own-lock" or any(each.excuse == "caught" for each in notes)


def counting(
    finding: Finding, analysis: Analysis, tried: Interleaving, idle: set[str]
) -> Callable[[str], bool]:
    """Which paths of values and keys of failures count; a bare tab asks whether any value does.

    `idle` is what `unread` gives.
    """
    is_loose = not is_alarm(finding) and (
        _is_tolerated(finding, analysis) or _only_looks(tried.hazard) or _is_composed(tried)
    )
    own = tried.hazard.parties[0]
    is_loose |= (
        tried.repeats_steps and own[0].function == own[-1].function and own[0].line > own[-1].line
    )
    has_values = tried.schedule.meets and tried.extent != Extent.WIDE and not is_loose

    def counts(path: str) -> bool:
        sort = outcomes.sort_of(path)
        # Only a plain value can go unread. Whatever else goes wrong is another finding's.
        if idle.issuperset(finding.fields) and not (sort == FIELD and path.partition("\t")[2]):
            return False
        if "\t" not in path:
            return finding.excuse != "caught" or sort != outcomes.RAISED
        if sort == outcomes.PRINTED and not (is_alarm(finding) and tried.control):
            return False
        return has_values and not any(path == f"{FIELD} {field}\t" for field in idle)

    return counts
