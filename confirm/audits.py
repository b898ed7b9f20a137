"""Settles an audit's findings with the calls that the tests make, in two more runs of those."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from atomicinfer.confirm import hazards, promotion
from atomicinfer.confirm.runs import OutOfTime, Runner
from atomicinfer.infer.model import Analysis, Audit, Confirmation, Finding, Outcome, Proof, whole
from atomicinfer.tracer.launch import Program
from atomicinfer.tracer.trying import orders
from atomicinfer.tracer.trying.orders import Case, Key, Order, Settled, Sighted
from atomicinfer.tracer.trying.trials import line_of

_RUNS = {"error": 150, "warning": 75, "note": 25}
_SUPPOSED_RUNS = 25
_MOST_CALLS = 5  # of each party
_SURVEY_SHARE = 1 / 3  # of the budget
# For the other kinds, a field that ends otherwise is most often a cache that holds more, or less.
_ABOUT_STATE = ("lost-update", "temporary-override", "shared-scratch", "split-section")
_SET_UP = "it races only with set-up, which is to be done before threads start"


def _chosen(calls: list[Key]) -> list[Key]:
    """The first finds its state cold, and others come from as many functions and tests as can."""
    calls = list(dict.fromkeys(calls))
    for part in (slice(1, 2), slice(0, 1)):
        firsts = {key[part]: key for key in reversed(calls)}
        calls = sorted(calls, key=lambda key: firsts[key[part]] != key)
    return calls[:_MOST_CALLS]


def _calls(case: Case, sighted: Sequence[Sighted]) -> tuple[Key, ...]:
    by_party = defaultdict(list)
    for each in sighted:
        for party in (0, 1):
            if any({*map(line_of, hazard[party])} <= {*each.lines} for hazard in case.hazards):
                by_party[party].append(each.key)
    return tuple({*_chosen(by_party[0]), *_chosen(by_party[1])}) if by_party[0] else ()


class Auditing:
    def __init__(
        self, analysis: Analysis, audit: Audit, findings: Sequence[Finding], unread: set[str]
    ) -> None:
        self._audit, self._findings = audit, {each.id: each for each in findings}
        self._texts = {source.path: source.text.split("\n") for source in analysis.sources}
        self._unread = unread
        self._hazards = {each.id: self._hazards_of(each) for each in findings}
        self.settled: dict[str, Settled] = {}
        self.runs = 0

    def _hazards_of(self, finding: Finding) -> list[hazards.Hazard]:
        found = () if finding.is_set_up else hazards.of(finding, self._texts)
        return [each for each in found if len(each.parties) == 2 and not each.is_hang]

    def _cases(self) -> Iterator[Case]:
        for name, finding in self._findings.items():
            has_state = finding.severity == "error" and finding.kind in _ABOUT_STATE
            has_state &= not self._unread.issuperset(finding.fields)
            most = _RUNS[finding.severity] if finding.shared_because else _SUPPOSED_RUNS
            steps = tuple(each.parties for each in self._hazards[name])
            fields = tuple(whole(finding.fields))
            yield from [Case(name, steps, fields, has_state, most)] * bool(steps)

    def run(
        self,
        program: Program,
        folder: Path,
        budget: float,
        progress: Callable[[int, Finding], None],
        *,
        emits: bool,
    ) -> None:
        cases, deadline = tuple(self._cases()), time.monotonic() + budget
        known = [self._findings[each.id].tests for each in cases]
        tests = tuple(sorted({test for each in known for test in each})) if all(known) else ()
        order = Order(self._audit.scope.packages, cases, tests, budget * _SURVEY_SHARE, True)
        if not cases:
            return
        begun: set[str] = set()

        def hear(note: str, about: object) -> None:
            if note == orders.BEGUN and isinstance(about, str) and about not in begun:
                begun.add(about)
                progress(self.runs, self._findings[about])
            elif note == orders.SETTLED and isinstance(about, Settled):
                self.settled[about.id] = about

        with closing(Runner(program, [], folder, budget, is_audit=True)) as runner:
            self.runs += 1
            sighted = runner.run(order).notes(orders.CALL)
            cases = tuple(each._replace(calls=_calls(each, sighted)) for each in cases)
            for each in (each for each in cases if not each.calls):
                why = "no one public call of the tests' takes all its steps"
                self.settled[each.id] = Settled(each.id, "not-reached", why)
            if any(each.calls for each in cases):
                self.runs += 1
                limit = deadline - time.monotonic()
                order = order._replace(cases=cases, limit=limit, is_survey=False, emits=emits)
                if runner.run(order, hear=hear).status is None:
                    raise OutOfTime

    def updated(self, finding: Finding, stop: str, *, quotes: bool) -> Finding:
        """Only if it `quotes` does it hold values of the tests'."""
        if finding.id not in self._findings:
            return finding
        found = self.settled.get(finding.id)
        if not self._hazards[finding.id]:
            why = _SET_UP if finding.is_set_up else hazards.why_none(finding)
            return replace(finding, confirmation=Confirmation("not-tried", why), proof=None)
        if found is None:
            why = stop or "the tests did not make the same calls again"
            return replace(finding, confirmation=Confirmation("not-tried", why), proof=None)
        if found.outcome != "failed":
            outcome: Outcome = "reached" if found.outcome == "reached" else "not-reached"
            return replace(finding, confirmation=Confirmation(outcome, found.effect), proof=None)
        if finding.severity == "note":
            steps = self._hazards[finding.id][found.hazard].steps
            finding = promotion.promote(finding, steps, is_order_violation=False)
        told = Confirmation("failed", found.quoted_effect if quotes else found.effect)
        proof = Proof(found.quoted_turns if quotes else found.turns, {}, {}, (), "")
        return replace(finding, confirmation=told, proof=proof)


def judged(audit: Audit, findings: Sequence[Finding]) -> Audit:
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
