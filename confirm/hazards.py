"""The steps of a finding, as places that a run can look for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from atomicinfer.infer.model import Analysis, Finding, Step
from atomicinfer.tracer.scheduling.plan import Place

_NEVER_FORCED = ("wrong-thread", "interrupted-lock", "leaked-lock", "lock-across-fork", "hang")
_NO_EVENTS = ("await", "switch", "provide")
_WAITS = ("request", "block", "provide")


class Hazard(NamedTuple):
    """One of a finding's interleavings."""

    parties: tuple[tuple[Place, ...], ...]
    """The steps of each; the first party is the one that is interrupted."""
    is_hang: bool
    steps: tuple[Step, ...]

    @property
    def places(self) -> tuple[Place, ...]:
        return tuple(dict.fromkeys(place for own in self.parties for place in own))

    @property
    def is_about_event(self) -> bool:
        """An Event has no value to go wrong; what it lets through has."""
        return self.parties[0][0].access == "clear"


def _hazard(steps: Sequence[Step], texts: Mapping[str, list[str]]) -> Hazard:
    parties: dict[int, list[Place]] = {step.party: [] for step in steps}
    for step in (each for each in steps if each.access not in _NO_EVENTS):
        where = step.position
        text = "".join(texts.get(where.file, [])[where.line - 1 : where.line]).strip()
        parties[step.party].append(Place(where.function, where.line, text, step.access, step.field))
    is_hang = all(step.access in _WAITS for step in steps)
    return Hazard(tuple(map(tuple, parties.values())), is_hang, tuple(steps))


def _is_protected(finding: Finding) -> bool:
    """What protects rows on one database may be missing on the one that the tests use."""
    return bool(finding.store and finding.excuse)


def _of(finding: Finding, texts: Mapping[str, list[str]]) -> list[Hazard]:
    if finding.kind in _NEVER_FORCED or _is_protected(finding):
        return []
    every = (finding.steps, *finding.other_steps)
    found = (_hazard(steps, texts) for steps in every if all(each.access for each in steps))
    return list({h.parties: h for h in found if len(h.parties) > 1 and all(h.parties)}.values())


def by_id(findings: Iterable[Finding], analysis: Analysis) -> dict[str, list[Hazard]]:
    """Of each finding, those that can be tried."""
    texts = {source.path: source.text.split("\n") for source in analysis.sources}
    return {each.id: _of(each, texts) for each in findings}


def tests_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Those that reach any of them. If that is not known of one, none: then all tests run."""
    known = [each.tests for each in findings]
    return tuple(sorted({test for each in known for test in each})) if all(known) else ()


def why_none(finding: Finding) -> str:
    if _is_protected(finding):
        return "notes on rows and keys are not tried"
    if finding.kind not in _NEVER_FORCED and not any(step.access for step in finding.steps):
        return "an older release wrote this analysis; analyze again"
    return "it has no interleaving that can be forced"
