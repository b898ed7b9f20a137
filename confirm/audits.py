"""Settles an audit's findings with the calls that the tests make, in two more runs of those."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from atomicinfer.confirm import conclusions, hazards
from atomicinfer.confirm.runs import OutOfTime, Runner
from atomicinfer.infer.model import Analysis, Finding, Proof, whole
from atomicinfer.tracer.launching.launch import Program
from atomicinfer.tracer.trying.plan import (
    BEGUN,
    CALL,
    REPORT,
    AuditPlan,
    CallId,
    Case,
    Failure,
    Report,
    Sighted,
    line_of,
)

_RUNS = {"error": 150, "warning": 75, "note": 25}
_SUPPOSED_RUNS = 25
_MOST_CALLS = 5  # of each party
_SURVEY_SHARE = 1 / 3  # of the budget
# For the other kinds, a field that ends otherwise is most often a cache that holds more, or less.
_ABOUT_STATE = ("lost-update", "temporary-override", "shared-scratch", "split-section")
_MOST_RIVALS = 4
_ON_SERVER = "an audit cannot copy Redis; record threads that use a test server, and confirm that"
_NO_REQUEST = "an audit tries rows and keys only in requests, and no request of the tests came here"
_SET_UP = "it races only with set-up, which is to be done before threads start"


def _chosen(case: Case, party: int, sighted: Sequence[Sighted]) -> list[CallId]:
    """Some calls that take the party's steps.

    The first finds its state cold, and the others come from as many tests and functions as can.
    """
    taking = (each.id for each in sighted if any(each.takes(h[party]) for h in case.hazards))
    calls = list(dict.fromkeys(taking))
    first_of_function = {each.function: each for each in reversed(calls)}
    calls.sort(key=lambda each: each != first_of_function[each.function])
    first_of_test = {each.test: each for each in reversed(calls)}
    calls.sort(key=lambda each: each != first_of_test[each.test])
    return calls[:_MOST_CALLS]


def _with_calls(case: Case, sighted: Sequence[Sighted]) -> Case:
    own, rivals = (_chosen(case, party, sighted) for party in (0, 1))
    return case._replace(calls=tuple(dict.fromkeys(own + rivals)) if own else ())


def _with_requests(case: Case, sighted: Sequence[Sighted]) -> Case:
    """A rival need not have taken its step, since in another state it may."""
    lines = case.lines()
    rivals = {line_of(place) for _, steps in case.hazards for place in steps}
    others = {each.request: each for each in sighted if lines & {*each.lines}}.values()
    ranked = sorted(others, key=lambda e: (rivals.isdisjoint(e.lines), -len(lines & {*e.lines})))
    calls = tuple(_chosen(case, 0, sighted))
    return case._replace(calls=calls, rivals=tuple(ranked[:_MOST_RIVALS]))


def _why_not(finding: Finding) -> str:
    if finding.is_set_up:
        return _SET_UP
    if any(field.startswith("redis.") for field in finding.fields) and finding.store:
        return _ON_SERVER
    return _NO_REQUEST if finding.store and not finding.is_in_requests else ""


class AuditSearch:
    def __init__(self, analysis: Analysis, findings: Sequence[Finding], unread: set[str]) -> None:
        self._packages = analysis.audit.scope.packages if analysis.audit else ()
        self._findings, self._unread = {each.id: each for each in findings}, unread
        every = hazards.by_id((each for each in findings if not _why_not(each)), analysis)
        self._hazards = {
            name: [each for each in found if len(each.parties) == 2 and not each.is_hang]
            for name, found in every.items()
        }
        self._reports: dict[str, Report] = {}
        self._unseen: dict[str, str] = {}  # why a survey could not tell
        self.runs = 0

    def _case(self, finding: Finding) -> Case:
        has_state = finding.severity == "error" and finding.kind in _ABOUT_STATE
        has_state &= not self._unread.issuperset(finding.fields)
        most = _RUNS[finding.severity] if finding.shared_because else _SUPPOSED_RUNS
        steps = tuple(each.parties for each in self._hazards[finding.id])
        fields = tuple(whole(finding.fields))
        tables = tuple({each.partition(".")[0] for each in fields if finding.store})
        return Case(finding.id, steps, fields, has_state, most, tables)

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

        def hear(note: str, about: Any) -> None:
            if note == BEGUN and about not in begun:
                begun.add(about)
                progress(self.runs, self._findings[about])
            elif note == REPORT:
                self._reports[about.id] = about

        every = [self._findings[name] for name, found in self._hazards.items() if found]
        with closing(Runner(program, [], folder, budget, is_audit=True)) as runner:
            for is_for_requests in (True, False):
                findings = [each for each in every if each.is_in_requests == is_for_requests]
                cases, tests = tuple(map(self._case, findings)), hazards.tests_of(findings)
                plan = AuditPlan(self._packages, cases, tests, is_for_requests=is_for_requests)
                if cases and (cases := self._survey(runner, plan)):
                    self.runs += 1
                    limit = deadline - time.monotonic()
                    plan = plan._replace(cases=cases, limit=limit, emits=emits)
                    if runner.run(plan, hear=hear).status is None:
                        raise OutOfTime

    def _survey(self, runner: Runner, plan: AuditPlan) -> tuple[Case, ...]:
        """The cases whose steps some calls take, with those calls."""
        self.runs += 1
        run = runner.run(plan._replace(limit=runner.budget * _SURVEY_SHARE, is_survey=True))
        fill = _with_requests if plan.is_for_requests else _with_calls
        cases = [fill(each, run.notes(CALL)) for each in plan.cases]
        what = "request" if plan.is_for_requests else "public call"
        for name in (each.id for each in cases if not each.calls):
            if run.status is None:
                self._unseen[name] = "the tests had not come to it in a third of the budget"
            else:
                self._reports[name] = Report(
                    name, f"no one {what} of the tests takes all its steps"
                )
        return tuple(each for each in cases if each.calls)

    def failure(self, finding: Finding) -> Failure | None:
        report = self._reports.get(finding.id)
        return report.failure if report else None

    def conclusion(self, finding: Finding, stop: str, *, quotes: bool) -> Finding:
        """Only if it `quotes` does it hold the tests' values. `stop` says why the runs ended."""
        if not self._hazards.get(finding.id):
            return conclusions.not_tried(finding, _why_not(finding) or hazards.why_none(finding))
        if not (report := self._reports.get(finding.id)):
            why = stop or "the tests did not make the same calls again"
            return conclusions.not_tried(finding, self._unseen.get(finding.id, why))
        if not (failure := report.failure):
            return conclusions.unproved(finding, report.held, report.obstacle)
        effect, turns = failure.quoting if quotes else failure.plain
        hazard = self._hazards[finding.id][failure.hazard]
        return conclusions.failed(finding, hazard, effect, Proof(turns, {}, {}, (), ""))
