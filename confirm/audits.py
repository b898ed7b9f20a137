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
from atomicinfer.tracer.launching.launch import Program
from atomicinfer.tracer.trying import orders
from atomicinfer.tracer.trying.orders import Case, Key, Order, Settled, Sighted
from atomicinfer.tracer.trying.trials import line_of

_RUNS = {"error": 150, "warning": 75, "note": 25}
_SUPPOSED_RUNS = 25
_MOST_CALLS = 5  # of each party
_SURVEY_SHARE = 1 / 3  # of the budget
# For the other kinds, a field that ends otherwise is most often a cache that holds more, or less.
_ABOUT_STATE = ("lost-update", "temporary-override", "shared-scratch", "split-section")
_MOST_RIVALS = 4
_ON_SERVER = "an audit cannot copy Redis; record threads that use a test server, and confirm that"
_NO_REQUEST = (
    "an audit tries rows and keys only in requests, and no request of the tests' came here"
)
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


def _with_requests(case: Case, sighted: Sequence[Sighted]) -> Case:
    """A rival need not have taken its step, since in another state it may."""
    own = [
        each
        for each in sighted
        if any({*map(line_of, steps)} <= {*each.lines} for steps, _ in case.hazards)
    ]
    lines = {line_of(place) for hazard in case.hazards for steps in hazard for place in steps}
    rivals = {line_of(place) for _, steps in case.hazards for place in steps}
    others = {each.request: each for each in sighted if lines & {*each.lines}}.values()
    ranked = sorted(others, key=lambda e: (rivals.isdisjoint(e.lines), -len(lines & {*e.lines})))
    calls = tuple(_chosen([each.key for each in own]))
    return case._replace(calls=calls, rivals=tuple(ranked[:_MOST_RIVALS]))


def _why_not(finding: Finding) -> str:
    if finding.is_set_up:
        return _SET_UP
    if any(field.startswith("redis.") for field in finding.fields) and finding.store:
        return _ON_SERVER
    return _NO_REQUEST if finding.store and not finding.is_in_requests else ""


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
        found = () if _why_not(finding) else hazards.of(finding, self._texts)
        return [each for each in found if len(each.parties) == 2 and not each.is_hang]

    def _cases(self) -> Iterator[Case]:
        for name, finding in self._findings.items():
            has_state = finding.severity == "error" and finding.kind in _ABOUT_STATE
            has_state &= not self._unread.issuperset(finding.fields)
            most = _RUNS[finding.severity] if finding.shared_because else _SUPPOSED_RUNS
            steps = tuple(each.parties for each in self._hazards[name])
            fields = tuple(whole(finding.fields))
            tables = tuple({each.partition(".")[0] for each in fields if finding.store})
            yield from [Case(name, steps, fields, has_state, most, tables=tables)] * bool(steps)

    def run(
        self,
        program: Program,
        folder: Path,
        budget: float,
        progress: Callable[[int, Finding], None],
        *,
        emits: bool,
    ) -> None:
        deadline, begun = time.monotonic() + budget, set[str]()

        def hear(note: str, about: object) -> None:
            if note == orders.BEGUN and isinstance(about, str) and about not in begun:
                begun.add(about)
                progress(self.runs, self._findings[about])
            elif note == orders.SETTLED and isinstance(about, Settled):
                self.settled[about.id] = about

        every = list(self._cases())
        with closing(Runner(program, [], folder, budget, is_audit=True)) as runner:
            for is_for_requests in (True, False):
                cases = [e for e in every if self._findings[e.id].is_in_requests == is_for_requests]
                known = [self._findings[each.id].tests for each in cases]
                tests = sorted({test for each in known for test in each}) if all(known) else ()
                order = Order(self._audit.scope.packages, tuple(cases), tuple(tests), emits=emits)
                if cases:
                    self._run(
                        runner, order._replace(is_for_requests=is_for_requests), deadline, hear
                    )

    def _run(
        self, runner: Runner, order: Order, deadline: float, hear: Callable[[str, object], None]
    ) -> None:
        self.runs += 1
        survey = order._replace(limit=runner.budget * _SURVEY_SHARE, is_survey=True, emits=False)
        sighted = runner.run(survey).notes(orders.CALL)
        cases = tuple(
            _with_requests(each, sighted)
            if order.is_for_requests
            else each._replace(calls=_calls(each, sighted))
            for each in order.cases
        )
        for each in (each for each in cases if not each.calls):
            what = "request" if order.is_for_requests else "public call"
            why = f"no one {what} of the tests' takes all its steps"
            self.settled[each.id] = Settled(each.id, "not-reached", why)
        if any(each.calls for each in cases):
            self.runs += 1
            order = order._replace(cases=cases, limit=deadline - time.monotonic())
            if runner.run(order, hear=hear).status is None:
                raise OutOfTime

    def updated(self, finding: Finding, stop: str, *, quotes: bool) -> Finding:
        """Only if it `quotes` does it hold values of the tests'."""
        if finding.id not in self._findings:
            return finding
        found = self.settled.get(finding.id)
        if not self._hazards[finding.id]:
            why = _why_not(finding) or hazards.why_none(finding)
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
