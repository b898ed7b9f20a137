"""What `confirm`, and `--confirm`, do around the runs."""

import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rich.console import Console

from atomicinfer.cli import files, outputs
from atomicinfer.cli.options import INTERRUPTED, Confirming, Reporting, say
from atomicinfer.errors import Error
from atomicinfer.infer.formats import storage
from atomicinfer.infer.model import Analysis, Finding
from atomicinfer.reports import terminal
from atomicinfer.reports.text import counted
from atomicinfer.tracer.launching.launch import Program
from atomicinfer.tracer.launching.supervision import handling

if TYPE_CHECKING:
    from atomicinfer.confirm.search import Progress, Result


def choose(analysis: Analysis, ids: Sequence[str]) -> list[Finding]:
    """Unless some are named: the alarms, the notes, the suspects, and an audit's supposed ones."""
    if not ids:
        real = sorted((*analysis.findings, *analysis.suspects), key=lambda f: f.severity == "note")
        return [*real, *(analysis.audit.supposed if analysis.audit else ())]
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

        def announce(runs: int, finding: Finding) -> None:
            if finding.severity != "note":
                say(f"forcing {finding.id}")

        yield announce
        return
    from rich.text import Text

    with Console(stderr=True).status("Starting") as status:
        yield lambda runs, finding: status.update(Text(f"Run {runs + 1}: forcing {finding.id!a}"))


def endings_as_interrupts() -> AbstractContextManager[None]:
    """The program has a session of its own, so it would outlive us."""
    return handling((signal.SIGTERM, signal.SIGHUP), signal.default_int_handler)


def _write_tests(result: "Result", folder: Path) -> None:
    from atomicinfer.confirm import emitting

    for finding, text, why in result.tests:
        path = folder / f"{emitting.name_of(finding)}.py"
        if text and path.exists() and path.read_bytes() != text.encode():
            why = f"{path} is there already, and differs"
        if why:
            say(f"no test for {finding.id}: {why}")
        else:
            files.write(path, text.encode())
            say(f"wrote {path}")


class Confirmer(NamedTuple):
    """Runs the program again, to prove findings."""

    program: Program
    asked: Confirming

    def confirm(self, analysis: Analysis, ids: Sequence[str]) -> "Result":
        from atomicinfer.confirm import search

        (program, asked), findings = self, choose(analysis, ids)
        if not findings:
            return search.Result(analysis, 0)
        say(
            f"running {program.name} several times to try {counted(len(findings), 'place')}, "
            f"for at most {asked.budget:g} s; Ctrl-C keeps the outcomes so far"
        )
        with endings_as_interrupts(), _progress() as progress:
            emits = asked.emit_tests is not None
            result = search.confirm(
                analysis, findings, program, asked.budget, progress, emits=emits
            )
        if not result.error:
            ending = "interrupted after" if result.is_interrupted else "done in"
            say(f"{ending} {counted(result.runs, 'run')}")
        if asked.emit_tests:
            _write_tests(result, asked.emit_tests)
        return result


def confirm(path: Path, ids: Sequence[str], asked: Reporting, confirmer: Confirmer) -> int:
    """Put the outcomes into the analysis and its report, and give the exit status."""
    path = path / "analysis.json" if path.is_dir() else path
    analysis, written = storage.load_analysis(path), outputs.of_analysis(path, asked)
    analysis, _, is_interrupted, error, quoting, _ = confirmer.confirm(analysis, ids)
    if not error or any(each.has_failed for each in analysis.findings):
        outputs.write(written, analysis)
    if error:
        raise Error(error)
    analysis = quoting or analysis
    unshared = (*analysis.suspects, *(analysis.audit.supposed if analysis.audit else ()))
    tried = [each for each in choose(analysis, ids) if each not in unshared]
    terminal.summarize_confirmation(analysis, tried, Console(), written)
    return 1 if any(each.has_failed for each in tried) else INTERRUPTED * is_interrupted
