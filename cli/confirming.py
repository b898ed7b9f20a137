"""What `confirm`, and `--confirm`, do around the runs."""

import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TYPE_CHECKING, NamedTuple

from rich.console import Console

from atomicinfer.cli.options import Confirming, say
from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis, Finding, alarms_among
from atomicinfer.reports.text import counted
from atomicinfer.tracer.launch import Program

if TYPE_CHECKING:
    from atomicinfer.confirm.trials import Progress


def choose(analysis: Analysis, ids: Sequence[str]) -> list[Finding]:
    """Every alarm, unless some findings are named."""
    if not ids:
        return alarms_among(analysis.findings)
    known = {each.id: each for each in (*analysis.findings, *analysis.suppressed)}
    for name in ids:
        if name not in known:
            nearest = get_close_matches(name[:80], known, n=1, cutoff=0)
            hint = f"did you mean {nearest[0]}?" if nearest else "it has none at all"
            raise Error(f"the analysis has no finding {name}; {hint}")
    return [known[name] for name in dict.fromkeys(ids)]


@contextmanager
def _progress() -> Iterator["Progress"]:
    if not sys.stderr.isatty():
        begun: set[str] = set()

        def announce(runs: int, finding: Finding) -> None:
            if finding.id not in begun:
                begun.add(finding.id)
                say(f"forcing {finding.id}")

        yield announce
        return
    from rich.text import Text

    with Console(stderr=True).status("Starting") as status:
        yield lambda runs, finding: status.update(Text(f"Run {runs + 1}: forcing {finding.id!a}"))


@contextmanager
def endings_as_interrupts() -> Iterator[None]:
    """The program has a session of its own, so it would outlive us."""
    endings = signal.SIGTERM, signal.SIGHUP
    before = {number: signal.signal(number, signal.default_int_handler) for number in endings}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Again(NamedTuple):
    """The program, in case it is to be run again."""

    program: Program
    asked: Confirming

    def confirm(self, analysis: Analysis, ids: Sequence[str]) -> tuple[Analysis, bool]:
        """The analysis with the outcomes in it, and whether the user stopped the runs."""
        (program, asked), findings = self, choose(analysis, ids)
        if not findings:
            return analysis, False
        from atomicinfer.confirm import trials

        say(
            f"running {program.name} several times to force {counted(len(findings), 'finding')}, "
            f"for at most {asked.budget:g} s; Ctrl-C keeps the outcomes so far"
        )
        with endings_as_interrupts(), _progress() as progress:
            analysis, runs, is_interrupted = trials.confirm(
                analysis, findings, program, asked.budget, progress
            )
        say(f"{'interrupted after' if is_interrupted else 'done in'} {counted(runs, 'run')}")
        return analysis, is_interrupted
