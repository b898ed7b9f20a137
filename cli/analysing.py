"""What `analyze`, `run`, `check` and the pytest plugin do with traces."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console

from atomicinfer.cli import files, outputs
from atomicinfer.cli.options import INTERRUPTED, Replaying, Reporting, say
from atomicinfer.errors import Error
from atomicinfer.infer.analysis import infer
from atomicinfer.infer.checking import comparison
from atomicinfer.infer.formats import storage
from atomicinfer.infer.model import Analysis, Deployment, Rules, Scope
from atomicinfer.infer.surveying import choices, workers
from atomicinfer.infer.surveying.survey import Progress, Survey
from atomicinfer.reports import advice, terminal
from atomicinfer.reports.text import counted
from atomicinfer.tracefile.reader import find_files

if TYPE_CHECKING:
    from atomicinfer.cli.confirming import Confirmer

_FAILING = {"error": ("error",), "warning": ("error", "warning")}
_WORTH_A_BAR = 1 << 19  # bytes of trace


@contextmanager
def _progress(paths: list[Path]) -> Iterator[Progress | None]:
    if not sys.stderr.isatty() or sum(path.stat().st_size for path in paths) < _WORTH_A_BAR:
        yield None
        return
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Replaying", total=1)
        yield lambda share: bar.advance(task, share)


def _infer(
    paths: list[Path], rules: Rules, scope: Scope | None, deployment: Deployment, how: Replaying
) -> tuple[Analysis, Survey]:
    with _progress(paths) as progress:
        merged = workers.gather(
            paths,
            rules,
            scope=scope,
            deployment=deployment,
            jobs=how.jobs,
            scheduler=how.scheduler,
            progress=progress,
        )
    return infer(merged, how.ignore), merged


def _verdict(analysis: Analysis, how: Replaying, *, fails: bool) -> int:
    """A gate never passes on a trace that is not whole, unless it was told to."""
    if not fails and not analysis.complete and not how.allow_incomplete:
        raise Error(
            f"cannot pass an incomplete trace ({analysis.recording.problems[0]}); "
            f"record it again, or give {advice.option(how.command, 'allow-incomplete')}"
        )
    return int(fails)


def analyze(
    traces: list[Path],
    how: Replaying,
    asked: Reporting,
    confirmer: "Confirmer | None" = None,
    console: Console | None = None,
) -> int:
    """Write the files, print the summary, and give the exit status."""
    paths = find_files(traces)
    written = outputs.of_traces(traces[0], paths, asked)
    scope = choices.scope_of(how.audit, how.shared)
    deployment = Deployment(how.database, how.isolation)
    analysis, merged = _infer(paths, asked.rules, scope, deployment, how)
    is_interrupted, error, quoting = False, "", None
    if confirmer and (
        confirmer.asked.confirm or confirmer.asked.emit_tests or asked.fail_on == "confirmed"
    ):
        analysis, _, is_interrupted, error, quoting, _ = confirmer.confirm(analysis, ())
    if asked.save:
        files.write(asked.save, storage.encode_observations(merged))
    outputs.write(written, analysis, how.command)
    terminal.summarize(quoting or analysis, console or Console(), written, how.command)
    if asked.open:
        import webbrowser

        if not webbrowser.open(written["Report"].resolve().as_uri()):
            say(f"found no browser; open {written['Report']} yourself")
    if error:
        raise Error(error)
    if is_interrupted or not asked.fail_on:
        return INTERRUPTED * is_interrupted
    if asked.fail_on != "confirmed":
        fails = any(finding.severity in _FAILING[asked.fail_on] for finding in analysis.findings)
    elif confirmer:
        fails = any(finding.has_failed for finding in analysis.findings)
    else:
        raise Error("--fail-on confirmed must run the program; use `run`, or go on with `confirm`")
    return _verdict(analysis, how, fails=fails)


def check(traces: list[Path], against: Path, how: Replaying) -> int:
    accepted = storage.load_analysis(against)
    scope = accepted.audit.scope if accepted.audit else None
    analysis, _ = _infer(find_files(traces), accepted.rules, scope, accepted.deployment, how)
    found = comparison.compare(analysis, accepted)
    status = _verdict(analysis, how, fails=bool(found.findings or found.breaches))
    terminal.summarize_check(analysis, found.findings, found.breaches, against, Console())
    if count := len(comparison.overlooked(analysis, accepted)):
        say(
            f"this release finds {counted(count, 'more alarm')} than the one that wrote {against}, "
            "in code that has not changed; see them with: atomicinfer analyze TRACE"
        )
    return status
