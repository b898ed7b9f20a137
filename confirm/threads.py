"""Settles the findings of real threads: a survey and a census that they share, then trials."""

import time
from collections.abc import Sequence

from atomicinfer.confirm import conclusions, hazards, operations, outcomes, proofs
from atomicinfer.confirm.hazards import Hazard
from atomicinfer.confirm.operations import Extent
from atomicinfer.confirm.outcomes import Outcome
from atomicinfer.confirm.runs import Runner
from atomicinfer.confirm.schedules import Census, Interleaving
from atomicinfer.confirm.trials import Trials, Usual
from atomicinfer.infer.model import Analysis, Finding, short
from atomicinfer.tracer.scheduling.plan import INSIDE, QUANTUM, Note, Plan, Visit

_SHORT_QUANTUM = 23  # for the steps of an alarm that only threads which take turns come to
_LEAST_LIMIT, _SLOWDOWN = 6.0, 5  # after which a run is taken to hang
# Of the budget: a first run that is idle for so long, or takes so long, leaves no room for trials.
_IDLE_SHARE, _LONGEST_SHARE = 1 / 30, 1 / 5
_LEAST_IDLE = 2.0
_MOST_TESTS = 2
_NOTES_SHARE = 1 / 5  # of the budget, after which no further note or suspect is begun
_LATER = {Extent.USUAL: 0, Extent.WIDE: 2, Extent.NARROW: 3}  # added to an interleaving's rank


class NeverEnds(Exception):
    """The program does not end by itself; it says how long that was waited for."""


class _Baseline:
    """What runs of some tests, with nobody held, show of the steps of some findings."""

    def __init__(self, found: Sequence[Hazard], plan: Plan, runner: Runner) -> None:
        self._runner = runner
        longest = max(runner.budget * _LONGEST_SHARE, _LEAST_LIMIT)
        idle = max(runner.budget * _IDLE_SHARE, _LEAST_IDLE)
        self.survey = runner.run(plan._replace(limit=longest), idle=idle)
        self._plan = plan._replace(limit=round(_LEAST_LIMIT + _SLOWDOWN * self.survey.seconds))
        self._visits = self.survey.notes(Note.VISIT)
        self.choices = {each: operations.choose(each, plan.places, self._visits) for each in found}
        self._census: tuple[Census, Outcome] | None = None

    def _take_census(self) -> tuple[Census, Outcome]:
        if not self._census:
            every = (each for choices in self.choices.values() for each in choices)
            wanted = {operation for each in every for operation in each.operations}
            plan = self._plan._replace(operations=tuple(sorted(wanted)))
            run = self._runner.run(plan)
            if outcomes.of(run).failures != outcomes.of(self.survey).failures:
                self._runner.stop_forking()  # it may clear up after its last run as it starts
                run = self._runner.run(plan)
            self._census = Census(plan.places, run.notes(Note.INSTANCE)), outcomes.of(run)
        return self._census

    def _indices(self, found: Sequence[Hazard]) -> set[int]:
        return {self._plan.places.index(place) for each in found for place in each.places}

    def interleavings(self, found: Sequence[Hazard]) -> list[Interleaving]:
        """The most promising first."""
        census, _ = self._take_census()
        ranked = (
            (each.rank + at + _LATER[choice.extent], each)
            for at, hazard in enumerate(found)
            for choice in self.choices[hazard]
            for each in census.interleavings(hazard, choice)
        )
        return [each for _, each in sorted(ranked, key=lambda pair: pair[0])]

    def usual(self, found: Sequence[Hazard]) -> Usual:
        own = self._indices(found)
        files = [frame.file for each in self._visits if each.place in own for frame in each.stack]
        return Usual(self._plan, self._take_census()[1], files)

    def best_tests(self, found: Sequence[Hazard]) -> tuple[str, ...]:
        """A few in which several threads or tasks took the steps, if that leaves many out."""
        seen: dict[str, list[Visit]] = {}
        visits: list[Visit] = []
        places = self._indices(found)
        for note, about in self.survey.log:
            if note == Note.TEST_BEGINS:
                visits = seen.setdefault(about, [])
            elif note == Note.VISIT and about.place in places:
                visits.append(about)
        if len(seen) <= 2 * _MOST_TESTS and self.survey.status is not None:
            return ()
        steps_taken = {
            test: len({each.place for each in own})
            for test, own in seen.items()
            if len({each.party for each in own}) > 1
            and any(operations.choose(each, self._plan.places, own) for each in found)
        }
        best = sorted(steps_taken, key=steps_taken.__getitem__, reverse=True)
        return tuple(sorted(best[:_MOST_TESTS]))

    def obstacle(self, hazard: Hazard) -> str:
        """Why it has no interleavings, if it has none."""
        status = self.survey.status
        ending = f", and the program exits with {status} by itself" if status else ""
        for place in (each for each in hazard.places if each.access != INSIDE):
            at = self._plan.places.index(place)
            if at not in self.survey.notes(Note.FOUND):
                return f"{short(place.function)} did not run{ending}"
            if all(each.place != at for each in self._visits):
                return f"no thread came to its step in {short(place.function)}{ending}"
        return "no thread or task took its steps in one operation that could be interrupted"


class ThreadSearch:
    def __init__(
        self, analysis: Analysis, findings: Sequence[Finding], runner: Runner, unread: set[str]
    ) -> None:
        self._analysis, self._findings = analysis, findings
        self._runner, self._unread = runner, unread
        self._hazards = hazards.by_id(findings, analysis)
        self._spent_on_notes = 0.0
        self._baselines: dict[tuple[tuple[str, ...], int], _Baseline] = {}
        self._trials: dict[str, Trials] = {}
        self._settled: dict[str, Finding] = {}

    def _baseline(self, finding: Finding, tests: tuple[str, ...], quantum: int) -> _Baseline:
        """It serves all the findings that are still to come, whichever tests they need."""
        if (tests, quantum) not in self._baselines:
            later = self._findings[self._findings.index(finding) :]
            found = [hazard for each in later for hazard in self._hazards[each.id]]
            places = tuple(dict.fromkeys(place for each in found for place in each.places))
            plan = Plan(places, tests, quantum)
            self._baselines[tests, quantum] = _Baseline(found, plan, self._runner)
        return self._baselines[tests, quantum]

    def _search(self, finding: Finding) -> Finding:
        found, is_note, obstacle = self._hazards[finding.id], finding.severity == "note", ""
        alike = (each for each in self._findings if (each.severity == "note") == is_note)
        tests = hazards.tests_of(each for each in alike if self._hazards[each.id])
        for quantum in (QUANTUM,) if is_note else (QUANTUM, _SHORT_QUANTUM):
            baseline = self._baseline(finding, tests, quantum)
            obstacle = obstacle or baseline.obstacle(found[0])
            if best := baseline.best_tests(found):
                baseline = self._baseline(finding, best, quantum)
            survey = baseline.survey
            if survey.status is None and quantum == QUANTUM:
                cause = f"{self._runner.name} had not ended after {survey.seconds:.0f} s"
                if is_note:
                    return conclusions.not_tried(finding, cause)
                raise NeverEnds(cause)
            if survey.status is None or not any(baseline.choices[each] for each in found):
                continue
            self._runner.prepare_repeats()
            if interleavings := baseline.interleavings(found):
                usual = baseline.usual(found)
                trials = Trials(finding, self._analysis, self._unread, self._runner, usual)
                self._trials[finding.id] = trials
                trials.search(interleavings)
                return trials.conclusion()
        return conclusions.unproved(finding, 0, obstacle)

    def _search_note(self, note: Finding) -> Finding:
        """It is worth the time, and a proof, only if it may show something new."""
        failed = [each for each in self._settled.values() if each.has_failed]
        if note.fields and {field for each in failed for field in each.fields} >= {*note.fields}:
            return conclusions.not_tried(note, "another finding on its fields was made to fail")
        if self._spent_on_notes > self._runner.budget * _NOTES_SHARE:
            return conclusions.not_tried(note, "the notes' fifth of the budget ran out")
        start = time.monotonic()
        found = self._search(note)
        self._spent_on_notes += time.monotonic() - start
        if found.proof and found.proof.shows in [each.proof.shows for each in failed if each.proof]:
            return conclusions.not_tried(note, "another finding fails in the same way")
        return found

    def settle(self, finding: Finding) -> None:
        if finding.proof and finding.has_failed and proofs.holds(finding.proof, self._runner):
            self._settled[finding.id] = finding
        elif self._hazards[finding.id]:
            search = self._search_note if finding.severity == "note" else self._search
            self._settled[finding.id] = search(finding)

    def conclusion(self, finding: Finding, stop: str) -> Finding:
        """`stop` says why not all findings were settled."""
        if finding.id in self._settled:
            return self._settled[finding.id]
        if finding.id in self._trials:
            return self._trials[finding.id].conclusion(stop)
        why = stop if self._hazards[finding.id] else hazards.why_none(finding)
        return conclusions.not_tried(finding, why)
