"""Which parts of an outcome may prove a finding.

An alarm claims that its steps must not be split, so any difference bears it out. A note may be
about code that is meant to interleave, so it takes more.
"""

from collections.abc import Callable

from atomicinfer.confirm.hazards import Hazard
from atomicinfer.confirm.operations import Extent
from atomicinfer.confirm.schedules import Interleaving
from atomicinfer.infer.model import PROMOTED, Analysis, Finding, Step, whole
from atomicinfer.tracer.scheduling.parts import Part, Sort

_READS = ("get", "get_item", "find", "size", "scan", "iterate")


def steps_of(finding: Finding) -> list[Step]:
    """Of all its interleavings."""
    return [step for steps in (finding.steps, *finding.other_steps) for step in steps]


def unread(analysis: Analysis) -> set[str]:
    """The fields that are only ever updated, as statistics are. A wrong value there is no harm."""
    updating = (f for f in (*analysis.findings, *analysis.suppressed) if f.kind == "lost-update")
    steps = [step for each in updating for step in steps_of(each)]
    plain = {each.field for each in steps if each.access == "put"}
    plain -= {each.field for each in steps if each.access not in ("get", "put")}
    updates = {(each.field, each.position) for each in steps}
    updates |= {(each.field, each.position) for each in analysis.accesses if each.writes}
    return plain - {a.field for a in analysis.accesses if (a.field, a.position) not in updates}


def _is_alarm(finding: Finding) -> bool:
    """Rather than a note or a suspect, even one that was made to fail before."""
    return finding.severity != "note" and finding.kind not in PROMOTED


def _lines(finding: Finding) -> set[str]:
    return {f"{step.position.function}:{step.position.line}" for step in steps_of(finding)}


def _only_looks(hazard: Hazard) -> bool:
    """One party reads once, and so sees a state that the other did pass through.

    A whole container is another matter if its items are being replaced one by one.
    """
    own, rival = ([each.access for each in steps] for steps in hazard.parties)
    is_torn = rival == ["scan"] and own == ["put_item"]
    return any(len(each) == 1 and each[0] in _READS for each in (own, rival)) and not is_torn


def _is_composed(tried: Interleaving) -> bool:
    """The operation loops or only calls others, and each part of it may be whole by itself."""
    operation = tried.schedule.parties[0].operation
    return tried.repeats_steps or all(
        each.function != operation.function for each in tried.hazard.parties[0]
    )


def _spans_rounds(tried: Interleaving) -> bool:
    """Its steps lie in two rounds of a loop, between which others are meant to run."""
    first, last = tried.hazard.parties[0][0], tried.hazard.parties[0][-1]
    return tried.repeats_steps and first.function == last.function and first.line > last.line


def _is_tolerated(finding: Finding, analysis: Analysis) -> bool:
    """The code expects a race: it locks inside, catches the exception, or evicts items."""
    caught = (each for each in (*analysis.findings, *analysis.suspects) if each.excuse == "caught")
    is_caught = any({*each.fields} & {*finding.fields} for each in caught)
    evicts = any(step.access == "discard" for step in finding.steps)
    return evicts or finding.excuse == "own-lock" or is_caught


class Evidence:
    """What may prove one finding."""

    def __init__(self, finding: Finding, analysis: Analysis, unread: set[str]) -> None:
        own = set(finding.fields)
        self.is_alarm = _is_alarm(finding)
        sets = (
            each.fields for each in analysis.atomic_sets if self.is_alarm and own & {*each.fields}
        )
        self.fields = tuple(sorted({*whole(own)}.union(*sets)))
        """Its fields; for an alarm, the rest of their atomic sets too."""
        self.unread, self.is_all_unread = unread & own, unread >= own
        """Those of its own that nothing reads."""
        alarms = filter(_is_alarm, (*analysis.findings, *analysis.suppressed))
        others = (each for each in alarms if own.isdisjoint(each.fields))
        self.others_steps = {line for each in others for line in _lines(each)} - _lines(finding)
        """The lines at which an exception would be the proof of an alarm on other fields."""
        self._unread_values = {Part(Sort.FIELD, field) for field in unread}
        self._is_caught = finding.excuse == "caught"
        self._is_tolerated = _is_tolerated(finding, analysis)

    def has_values(self, tried: Interleaving) -> bool:
        """Whether values may count, and not only failures."""
        may_be_meant = not self.is_alarm and (
            self._is_tolerated or _only_looks(tried.hazard) or _is_composed(tried)
        )
        is_tight = tried.schedule.meets and tried.extent != Extent.WIDE
        return is_tight and not (may_be_meant or _spans_rounds(tried))

    def counting(self, tried: Interleaving) -> Callable[[Part], bool]:
        has_values = self.has_values(tried)

        def counts(part: Part) -> bool:
            # Only a plain value can go unread. Whatever else goes wrong is another finding's.
            if self.is_all_unread and not (part.sort == Sort.FIELD and part.path):
                return False
            if part.path is None:
                return not (self._is_caught and part.sort == Sort.RAISED)
            if part.sort == Sort.PRINTED and not (self.is_alarm and tried.control):
                return False
            return has_values and part not in self._unread_values

        return counts
