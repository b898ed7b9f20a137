"""Tries each finding's interleavings with one tactic after another, until the program fails."""

import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from msgspec.structs import replace

from atomicinfer.confirm.effects import Comparison
from atomicinfer.confirm.runs import OutOfTime, Run, Runner
from atomicinfer.infer.model import Analysis, Confirmation, Finding, Step, short
from atomicinfer.tracer.forcing.script import (
    AWAIT,
    BLOCK,
    SWITCH,
    Note,
    Part,
    Pause,
    Place,
    Script,
    Tactic,
)
from atomicinfer.tracer.launch import Program

_FIRST_TACTICS = Tactic(lead=0), Tactic(lead=1, holds_rival=True)
_NEVER_FORCED = ("wrong-thread", "interrupted-lock", "leaked-lock", "lock-across-fork", "hang")
_LEAST_LIMIT = 6.0  # seconds after which a run may be taken to hang; more than all its pauses

Progress = Callable[[int, Finding], None]
"""Is told the number of runs so far, and what the next is for."""


def _places(steps: Sequence[Step], texts: Mapping[str, str]) -> tuple[Place, ...]:
    """None unless the steps can be forced."""
    steps = [step for step in steps if step.access not in (AWAIT, SWITCH)]
    is_cycle = all(step.access in ("request", BLOCK, "provide") for step in steps)
    if len(steps) < 3 or not all(step.access for step in steps):
        return ()

    needed = {lock for step in steps if step.party != steps[0].party for lock in step.locks}

    def place(at: int, step: Step) -> Place:
        if is_cycle:
            part = Part.FIRST if at < len(steps) / 2 else Part.SECOND
        else:
            part = Part.RIVAL if step.party != steps[0].party else Part.SECOND if at else Part.FIRST
        position = step.position
        lines = texts.get(position.file, "").split("\n")
        text = "".join(lines[position.line - 1 : position.line]).strip()
        is_shut = step.access != "request" and not needed.isdisjoint(step.locks)
        return Place(part, position.function, position.line, text, step.access, step.field, is_shut)

    places = tuple(place(at, step) for at, step in enumerate(steps))
    return places if is_cycle or places[1].part == Part.RIVAL else ()


def _turns(steps: Sequence[Step]) -> tuple[str, bool]:
    """How the first party gives way, if it is a task; and whether it leaves the rest to another."""
    ways = (step for step in steps if step.access in (AWAIT, SWITCH))
    return next(((step.access, bool(step.field)) for step in ways), ("", False))


def _paused(run: Run) -> list[Pause]:
    return [Pause(*each) for each in run.notes[Note.PAUSED]]


class _Trial:
    """All the runs for one finding."""

    def __init__(self, finding: Finding, texts: Mapping[str, str], runner: Runner) -> None:
        self.finding, self._runner = finding, runner
        self._turns = _turns(finding.steps)
        alike = (s for s in (finding.steps, *finding.other_steps) if _turns(s) == self._turns)
        every = (_places(steps, texts) for steps in alike if not finding.shared_because)
        self._hazards = list(dict.fromkeys(filter(None, every)))
        functions = {place.function for places in self._hazards for place in places}
        self._packages = sorted({name.partition(".")[0] for name in functions})
        self._operations = tuple(sorted({*functions, *finding.functions}))
        self._unforced: list[Run] = []
        stacks = (position for party in finding.threads for position in party.stack)
        self._comparison = Comparison([*(step.position for step in finding.steps), *stacks])
        self._runs: dict[tuple[Place, ...], list[Run]] = {each: [] for each in self._hazards}
        self._doubt = ""
        self.failure = ""

    def _run(self, script: Script, *, jitter: bool = False) -> Run:
        usual = max((run.seconds for run in self._unforced), default=float("inf"))
        script = script._replace(tests=self.finding.tests, operations=self._operations)
        script = script._replace(turns=self._turns[0], hands_on=self._turns[1])
        if not script.tactic:
            others = (
                each for places in self._hazards if places != script.places for each in places
            )
            script = script._replace(places=(*script.places, *others))
        return self._runner.run(script, self._packages, jitter, _LEAST_LIMIT + 5 * usual)

    def _control(self, script: Script, forced: Run, jitter: bool) -> Iterator[Run]:
        """As long in the same threads; and all at once, if they did not come that far."""
        pauses = _paused(forced)
        total = sum(each.seconds for each in pauses)
        script = script._replace(tactic=None, pauses=tuple(pauses))
        yield (control := self._run(script, jitter=jitter))
        if sum(each.seconds for each in _paused(control)) < 0.8 * total:
            yield self._run(script._replace(pauses=(Pause(0, 0, 0, total),)), jitter=jitter)

    def _force(self, places: tuple[Place, ...], tactic: Tactic) -> None:
        script = Script("", (), places, tactic)
        if not self._unforced:
            self._unforced.append(self._run(script._replace(tactic=None)))
        forced = self._run(script, jitter=tactic.jitter)
        self._runs[places].append(forced)
        effect = forced.notes[Note.REACHED] and self._comparison.effect(forced, self._unforced)
        if not effect:
            return
        unforced, self._doubt = list(self._unforced), f"{effect.text}, but no control run ended"
        # No pause could make the finding's own cycle, and a control run may well fall into it.
        is_own_cycle = forced.deadlock and all(each.access == "request" for each in places)
        for _ in range(0 if is_own_cycle else 2 if effect.is_output else 1):
            unforced += self._control(script, forced, tactic.jitter)
            if not (proven := self._comparison.effect(forced, unforced)):
                self._doubt = f"{effect.text}, but runs without the rival differ too"
                return
            effect = proven
        lines = ", ".join(f"{short(each.function)}:{each.line}" for each in places)
        self.failure = effect.text + f"; the steps were at {lines}" * (places != self._hazards[0])

    def _last_tactics(self, places: tuple[Place, ...]) -> Iterator[Tactic]:
        def noted(note: Note) -> list[int]:
            return [each for run in self._runs[places] for each in run.notes[note]]

        if len(set(noted(Note.FOUND))) < len(places) and places != self._hazards[0]:
            return
        yield Tactic(lead=2, is_patient=not noted(Note.REACHED))
        if places != self._hazards[0] or not noted(Note.FOUND):
            return
        if not noted(Note.REACHED):
            yield Tactic(lead=1, holds_rival=True, is_patient=True)
        if (windows := max(noted(Note.WINDOWS), default=0)) > 1:
            yield Tactic(lead=1, skips=windows // 2)
        yield Tactic(jitter=True)

    def attempts(self) -> Iterator[Callable[[], None]]:
        for tactic in _FIRST_TACTICS:
            for places in self._hazards:
                yield lambda: self._force(places, tactic)  # noqa: B023
        for places in self._hazards:
            for tactic in self._last_tactics(places):
                yield lambda: self._force(places, tactic)  # noqa: B023

    def _obstacle(self) -> str:
        places = self._hazards[0]
        runs = self._runs[places]
        found, came, barred, windows = (
            [each for run in runs for each in run.notes[note]]
            for note in (Note.FOUND, Note.CAME, Note.BARRED, Note.WINDOWS)
        )
        if barred:
            return f"the rival waits in {barred[0]} for a lock that the held thread has"
        for at, place in enumerate(places):
            status = self._unforced[0].status
            ending = f", and the program exits with {status} by itself" * bool(status)
            if at not in found:
                return f"{short(place.function)} did not run{ending}"
            if at not in came and (not windows or place.part == Part.RIVAL):
                return f"no thread came to its step in {short(place.function)}{ending}"
        if not windows:
            return "no thread took both of its steps on one object"
        return "no other thread or task came to the same object while one was held"

    def confirmation(self, stop: str) -> Confirmation:
        """`stop` says why there may have been fewer attempts than planned."""
        runs = [run for each in self._runs.values() for run in each]
        if self.failure:
            return Confirmation("failed", self.failure)
        then = f"; then {stop}" * bool(stop)
        if any(run.notes[Note.REACHED] for run in runs):
            is_sound = all(run.status == 0 and not run.deadlock for run in self._unforced)
            same = "nothing visible changed" + ", in a program that fails anyway" * (not is_sound)
            return Confirmation("reached", (self._doubt or same) + then)
        if runs:
            return Confirmation("not-reached", self._obstacle() + then)
        if self._hazards:
            return Confirmation("not-tried", stop)
        if self.finding.shared_because:
            why = "an audit predicts it from calls in one thread, so there is no rival to let in"
            return Confirmation("not-tried", why)
        is_bare = not any(step.access for step in self.finding.steps)
        if is_bare and self.finding.kind not in _NEVER_FORCED:
            return Confirmation("not-tried", "an older release wrote this analysis; analyze again")
        return Confirmation("not-tried", "it has no interleaving that can be forced")


def _in_turn(trials: list[_Trial], runner: Runner, progress: Progress) -> None:
    """So that a finding that never fails does not use up the others' time."""
    waiting = [(trial, trial.attempts()) for trial in trials]
    while waiting:
        trial, attempts = waiting.pop(0)
        if attempt := next(attempts, None):
            progress(runner.count, trial.finding)
            attempt()
            waiting += [] if trial.failure else [(trial, attempts)]


def confirm(
    analysis: Analysis,
    findings: Sequence[Finding],
    program: Program,
    budget: float,
    progress: Progress,
) -> tuple[Analysis, int, bool]:
    """The analysis with the outcomes in it, the number of runs, and whether Ctrl-C ended them."""
    texts = {source.path: source.text for source in analysis.sources}
    stop, is_interrupted = "", False
    with tempfile.TemporaryDirectory(prefix="atomicinfer-confirm-") as folder:
        runner = Runner(program, Path(folder), time.monotonic() + budget)
        trials = [_Trial(finding, texts, runner) for finding in findings]
        try:
            _in_turn(trials, runner, progress)
        except OutOfTime:
            stop = f"the budget of {budget:g} s ran out"
        except KeyboardInterrupt:
            stop, is_interrupted = "confirm was interrupted", True
    outcomes = {trial.finding.id: trial.confirmation(stop) for trial in trials}

    def updated(listed: Sequence[Finding]) -> tuple[Finding, ...]:
        new = (replace(f, confirmation=outcomes.get(f.id, f.confirmation)) for f in listed)
        return tuple(sorted(new, key=lambda each: not each.has_failed))

    findings, suppressed = updated(analysis.findings), updated(analysis.suppressed)
    return replace(analysis, findings=findings, suppressed=suppressed), runner.count, is_interrupted
