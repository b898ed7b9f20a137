"""Settles findings, each by the search that suits it, and puts the outcomes into the analysis."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from atomicinfer.confirm import conclusions, emitting, evidence
from atomicinfer.confirm.audits import AuditSearch
from atomicinfer.confirm.runs import OutOfTime, Runner
from atomicinfer.confirm.threads import NeverEnds, ThreadSearch
from atomicinfer.infer.model import Analysis, Finding
from atomicinfer.tracer.launching.launch import Program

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


def _packages(analysis: Analysis) -> list[str]:
    """The same whichever findings are tried, or a stored schedule would count other moments."""
    every = (*analysis.findings, *analysis.suppressed, *analysis.suspects)
    steps = (step for each in every for step in evidence.steps_of(each))
    return sorted({step.position.function.partition(".")[0] for step in steps} - {""})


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
    """If it `is_strict`, even a wrong value in a field that nothing reads is a proof."""
    unread = set() if is_strict else evidence.unread(analysis)
    stop, error, is_interrupted = "", "", False
    supposed = analysis.audit.supposed if analysis.audit else ()
    audited = [each for each in findings if each.shared_because or each in supposed]
    real = [each for each in findings if each not in audited]
    with (
        tempfile.TemporaryDirectory(prefix="atomicinfer-confirm-") as name,
        closing(Runner(program, _packages(analysis), folder := Path(name), budget)) as runner,
    ):
        audit = AuditSearch(analysis, audited, unread)
        threads = ThreadSearch(analysis, real, runner, unread)
        try:
            audit.run(program, folder, budget, progress, emits=emits)
            for finding in real:
                progress(audit.runs + runner.count, finding)
                threads.settle(finding)
        except OutOfTime:
            stop = f"the budget of {budget:g} s ran out"
        except NeverEnds as cause:
            stop = str(cause)
            error = (
                f"{stop}, and must run many times; make it end by itself, give a server its "
                "--load, or raise the budget"
            )
        except KeyboardInterrupt:
            stop, is_interrupted = "confirm was interrupted", True
        of_threads = [threads.conclusion(each, stop) for each in real]
        plain, quoting = (
            [*of_threads, *(audit.conclusion(each, stop, quotes=quotes) for each in audited)]
            for quotes in (False, True)
        )
        tests = []
        try:
            for each in (each for each in plain if emits and each.has_failed):
                tests.append((each, *emitting.emit(each, audit.failure(each), program, folder)))
        except KeyboardInterrupt:
            is_interrupted = True
    stored, shown = (conclusions.updated(analysis, each) for each in (plain, quoting))
    return Result(stored, audit.runs + runner.count, is_interrupted, error, shown, tuple(tests))
