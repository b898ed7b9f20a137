"""Settles findings: a survey and a census that they share, and then the trials of each."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple, get_args

from msgspec.structs import replace

from atomicinfer.confirm import (
    audits,
    emitting,
    evidence,
    hazards,
    operations,
    outcomes,
    promotion,
    proofs,
)
from atomicinfer.confirm.audits import Auditing
from atomicinfer.confirm.hazards import Hazard
from atomicinfer.confirm.operations import Extent
from atomicinfer.confirm.runs import OutOfTime, Run, Runner
from atomicinfer.confirm.schedules import Census
from atomicinfer.confirm.trials import Trial
from atomicinfer.infer.model import Analysis, Confirmation, Finding, Severity, short
from atomicinfer.tracer.launching.launch import Program
from atomicinfer.tracer.scheduling.plan import INSIDE, QUANTUM, Note, Plan, Visit

_QUANTA = QUANTUM, 23  # the second is for steps that only threads which take turns come to
_LEAST_LIMIT, _SLOWDOWN = 6.0, 5  # after which a run is taken to hang
# Of the budget: a first run that is idle for so long, or takes so long, leaves no room for trials.
_IDLE_SHARE, _LONGEST_SHARE = 1 / 30, 1 / 5
_MOST_TESTS = 2
_NOTES_SHARE = 1 / 5  # of the budget, after which no further note or suspect is begun
_LATER = {Extent.USUAL: 0, Extent.WIDE: 2, Extent.NARROW: 3}

Progress = Callable[[int, Finding], None]
"""Is told the number of runs so far, and what the next are for."""


class Result(NamedTuple):
    analysis: Analysis
    runs: int
    is_interrupted: bool = False
    error: str = ""
    """Why the program cannot be tried at all."""
    quoting: Analysis | None = None
    """The same with the tests' values in an audit's proofs, for the terminal alone."""
    tests: tuple[tuple[Finding, str, str], ...] = ()
    """For each proof, the text of a test, or else why there is none."""


class _NeverEnds(Exception):
    """Says so."""


class _Ground:
    """What runs of some tests, with nobody held, show of the steps of some findings."""

    def __init__(self, found: Sequence[Hazard], plan: Plan, runner: Runner) -> None:
        self._runner = runner
        self.plan = plan._replace(limit=max(runner.budget * _LONGEST_SHARE, _LEAST_LIMIT))
        self.survey = runner.run(self.plan, idle=max(runner.budget * _IDLE_SHARE, 2))
        self.plan = plan._replace(limit=round(_LEAST_LIMIT + _SLOWDOWN * self.survey.seconds))
        self._visits = self.survey.notes(Note.VISIT)
        self.choices = {each: operations.choose(each, plan.places, self._visits) for each in found}
        self._census: tuple[Run, Census] | None = None

    def census(self) -> tuple[Run, Census]:
        if not self._census:
            every = (each for choices in self.choices.values() for each in choices)
            wanted = tuple(sorted({operation for each in every for operation in each.operations}))
            run = self._runner.run(self.plan._replace(operations=wanted))
            if outcomes.of(run).failures != outcomes.of(self.survey).failures:
                self._runner.stop_copying()  # it may clear up after its last run as it starts
                run = self._runner.run(self.plan._replace(operations=wanted))
            self._census = run, Census(self.plan.places, run.notes(Note.INSTANCE))
        return self._census

    def telling_tests(self, found: Sequence[Hazard]) -> tuple[str, ...]:
        """A few in which several threads or tasks took the steps, if that leaves many out."""
        seen: dict[str, list[Visit]] = {}
        visits: list[Visit] = []
        for note, about in self.survey.log:
            if note == Note.TEST_BEGINS:
                visits = seen.setdefault(about, [])
            elif note == Note.VISIT:
                visits.append(about)
        places = {self.plan.places.index(place) for each in found for place in each.places}

        def promise(test: str) -> tuple[bool, int]:
            own = [each for each in seen[test] if each.place in places]
            can_be_tried = any(operations.choose(h, self.plan.places, own) for h in found)
            return can_be_tried and len({e.party for e in own}) > 1, len({e.place for e in own})

        best = sorted(seen, key=promise, reverse=True)[:_MOST_TESTS]
        chosen = tuple(sorted(each for each in best if promise(each)[0]))
        return chosen if len(seen) > 2 * _MOST_TESTS or self.survey.status is None else ()

    def files(self, found: Sequence[Hazard]) -> list[str]:
        own = {self.plan.places.index(place) for each in found for place in each.places}
        return [frame.file for each in self._visits if each.place in own for frame in each.stack]

    def obstacle(self, hazard: Hazard) -> str:
        survey = self.survey
        ending = f", and the program exits with {survey.status} by itself" * bool(survey.status)
        for place in (each for each in hazard.places if each.access != INSIDE):
            at = self.plan.places.index(place)
            if at not in survey.notes(Note.FOUND):
                return f"{short(place.function)} did not run{ending}"
            if all(each.place != at for each in self._visits):
                return f"no thread came to its step in {short(place.function)}{ending}"
        return "no thread or task took its steps in one operation that could be interrupted"


class _Search:
    def __init__(
        self, analysis: Analysis, findings: Sequence[Finding], runner: Runner, idle: set[str]
    ) -> None:
        self._runner = runner
        texts = {source.path: source.text.split("\n") for source in analysis.sources}
        self._hazards = {each.id: hazards.of(each, texts) for each in findings}
        self._findings = findings
        self._spent_on_notes = 0.0
        self._grounds: dict[tuple[tuple[str, ...], int], _Ground] = {}
        self.trials = {each.id: Trial(each, analysis, runner, idle) for each in findings}
        self._obstacles: dict[str, str] = {}
        self._left: dict[str, str] = {}  # why each was not tried
        self._settled: set[str] = set()
        self._replayed: set[str] = set()

    def _ground(self, finding: Finding, tests: tuple[str, ...], quantum: int) -> _Ground:
        """It serves all the findings that are still to come, whichever tests they need."""
        if (tests, quantum) not in self._grounds:
            later = self._findings[self._findings.index(finding) :]
            found = [hazard for each in later for hazard in self._hazards[each.id]]
            places = tuple(dict.fromkeys(place for each in found for place in each.places))
            plan = Plan(places, tests, quantum)
            self._grounds[tests, quantum] = _Ground(found, plan, self._runner)
        return self._grounds[tests, quantum]

    def _tests_like(self, finding: Finding) -> tuple[str, ...]:
        """Those that reach any alarm, or any note; or all, if that is not known of one."""
        alike = (
            f for f in self._findings if (f.severity == "note") == (finding.severity == "note")
        )
        known = [each.tests for each in alike if self._hazards[each.id]]
        return tuple(sorted({test for each in known for test in each})) if all(known) else ()

    def _search(self, finding: Finding) -> None:
        found, trial = self._hazards[finding.id], self.trials[finding.id]
        for quantum in _QUANTA[: 1 + (finding.severity != "note")]:
            ground = self._ground(finding, self._tests_like(finding), quantum)
            self._obstacles.setdefault(finding.id, ground.obstacle(found[0]))
            if tests := ground.telling_tests(found):
                ground = self._ground(finding, tests, quantum)
            if ground.survey.status is None and quantum == QUANTUM:
                cause = f"{self._runner.name} had not ended after {ground.survey.seconds:.0f} s"
                if finding.severity != "note":
                    raise _NeverEnds(cause)
                self._left[finding.id] = cause
            if ground.survey.status is None or not any(ground.choices[each] for each in found):
                continue
            self._runner.prepare_repeats()
            run, census = ground.census()
            ranked = (
                (each.rank + at + _LATER[choice.extent], each)
                for at, hazard in enumerate(found)
                for choice in ground.choices[hazard]
                for each in census.interleavings(hazard, choice)
            )
            if interleavings := [each for _, each in sorted(ranked, key=lambda pair: pair[0])]:
                trial.search(interleavings, run, ground.plan, ground.files(found))
                return

    def _covered(self) -> set[str]:
        """The fields that have been shown to go wrong."""
        failed = (
            each
            for each in self._findings
            if self.trials[each.id].proved or each.id in self._replayed
        )
        return {field for each in failed for field in each.fields}

    def _disown(self, finding: Finding) -> None:
        """A note that fails just as an earlier finding did shows nothing new."""
        trial = self.trials[finding.id]
        earlier = (each.proved for each in self.trials.values() if each is not trial)
        shown = [proved[2].shows for proved in earlier if proved]
        if finding.severity == "note" and trial.proved and trial.proved[2].shows in shown:
            trial.proved, self._left[finding.id] = None, "another finding fails in the same way"

    def settle(self, finding: Finding) -> None:
        is_note, start = finding.severity == "note", time.monotonic()
        if finding.proof and finding.has_failed and proofs.holds(finding.proof, self._runner):
            self._replayed.add(finding.id)
        elif is_note and self._covered().issuperset(finding.fields):
            self._left[finding.id] = "another finding on its fields was made to fail"
        elif is_note and self._spent_on_notes > self._runner.budget * _NOTES_SHARE:
            self._left[finding.id] = "the notes' fifth of the budget ran out"
        elif self._hazards[finding.id]:
            self._search(finding)
        self._disown(finding)
        self._spent_on_notes += (time.monotonic() - start) * is_note
        self._settled.add(finding.id)

    def updated(self, finding: Finding, stop: str) -> Finding:
        trial = self.trials.get(finding.id)
        if trial is None or finding.id in self._replayed:
            return finding
        stop = "" if finding.id in self._settled else stop
        told = trial.confirmation(self._obstacles.get(finding.id, "") * (not stop), stop)
        if not self._hazards[finding.id]:
            told = Confirmation("not-tried", hazards.why_none(finding))
        elif finding.id in self._left:
            told = Confirmation("not-tried", self._left[finding.id])
        if trial.proved and finding.severity == "note":
            steps = trial.proved[0].steps
            finding = promotion.promote(finding, steps, is_order_violation=trial.is_order_violation)
        return replace(finding, confirmation=told, proof=trial.proved and trial.proved[2])


def _rank(finding: Finding) -> tuple[bool, int]:
    return not finding.has_failed, get_args(Severity).index(finding.severity)


def _packages(analysis: Analysis) -> list[str]:
    """The same whichever findings are tried, or a stored schedule would count other moments."""
    every = (*analysis.findings, *analysis.suppressed, *analysis.suspects)
    steps = (step for each in every for steps in (each.steps, *each.other_steps) for step in steps)
    return sorted({step.position.function.partition(".")[0] for step in steps} - {""})


def _emitted(
    analysis: Analysis, auditing: Auditing | None, program: Program, folder: Path
) -> Iterator[tuple[Finding, str, str]]:
    for each in (*analysis.findings, *(analysis.audit.supposed if analysis.audit else ())):
        if auditing and each.has_failed and each.id in auditing.settled:
            yield each, *emitting.emit(each, auditing.settled[each.id], program, folder)
        elif each.has_failed:
            yield each, "", f"it needs the program's own threads; use `confirm --finding {each.id}`"


def _updated(analysis: Analysis, update: Callable[[Finding], Finding]) -> Analysis:
    suspects = list(map(update, analysis.suspects))
    shown = [*map(update, analysis.findings), *(each for each in suspects if each.has_failed)]
    if audit := analysis.audit:
        audit = audits.judged(replace(audit, supposed=tuple(map(update, audit.supposed))), shown)
    return replace(
        analysis,
        findings=tuple(sorted(shown, key=_rank)),
        suppressed=tuple(map(update, analysis.suppressed)),
        suspects=tuple(each for each in suspects if not each.has_failed),
        audit=audit,
    )


def confirm(
    analysis: Analysis,
    findings: Sequence[Finding],
    program: Program,
    budget: float,
    progress: Progress,
    *,
    emits: bool = False,
    is_strict: bool = False,
) -> Result:
    """Puts the outcomes into the analysis. If it `is_strict`, a figure nothing reads counts."""
    idle = set() if is_strict else evidence.unread(analysis)
    stop, error, is_interrupted = "", "", False
    supposed = analysis.audit.supposed if analysis.audit else ()
    predicted = [each for each in findings if each.shared_because or each in supposed]
    auditing = Auditing(analysis, analysis.audit, predicted, idle) if analysis.audit else None
    findings = [each for each in findings if each not in predicted]
    with (
        tempfile.TemporaryDirectory(prefix="atomicinfer-confirm-") as folder,
        closing(Runner(program, _packages(analysis), Path(folder), budget)) as runner,
    ):
        search = _Search(analysis, findings, runner, idle)
        try:
            if auditing:
                auditing.run(program, Path(folder), budget, progress, emits=emits)
            for finding in findings:
                progress(runner.count, finding)
                search.settle(finding)
        except OutOfTime:
            stop = f"the budget of {budget:g} s ran out"
        except _NeverEnds as cause:
            stop = str(cause)
            error = (
                f"{stop}, and must run many times; make it end by itself, give a server its "
                "--load, or raise the budget"
            )
        except KeyboardInterrupt:
            stop, is_interrupted = "confirm was interrupted", True

        def update(finding: Finding, *, quotes: bool) -> Finding:
            finding = search.updated(finding, stop)
            return auditing.updated(finding, stop, quotes=quotes) if auditing else finding

        plain, quoting = (_updated(analysis, partial(update, quotes=q)) for q in (False, True))
        tests = _emitted(plain, auditing, program, Path(folder)) if emits else ()
        runs = runner.count + (auditing.runs if auditing else 0)
        return Result(plain, runs, is_interrupted, error, quoting, tuple(tests))
