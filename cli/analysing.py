"""What `analyze`, `run`, `check`, `confirm` and the pytest plugin do, and the files they write."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from threading import Event, Thread
from typing import TYPE_CHECKING

from rich.console import Console

from atomicinfer.cli import files
from atomicinfer.cli.options import Replaying, Reporting, say
from atomicinfer.errors import Error
from atomicinfer.infer.checking import comparison
from atomicinfer.infer.formats import storage
from atomicinfer.infer.model import Analysis, Deployment, Rules, Scope
from atomicinfer.reports import advice, terminal
from atomicinfer.reports.text import counted
from atomicinfer.tracefile.events import SUFFIX
from atomicinfer.tracefile.reader import find_files

if TYPE_CHECKING:
    from atomicinfer.cli.confirming import Again
    from atomicinfer.infer.surveying.survey import Progress, Survey

_FAILING = {"error": ("error",), "warning": ("error", "warning")}
_OURS = re.compile(rb'"format": ?"atomicinfer-analysis"|\xc2\xb7 atomicinfer</title>')
_INTERRUPTED = 130
_POLL = 0.05
_NEEDED = "infer.analysis", "infer.surveying.workers", "reports.html.document", "reports.jsonfile"
_WORTH_A_BAR = 1 << 19  # bytes of trace


@contextmanager
def _progress(paths: list[Path]) -> Iterator["Progress | None"]:
    if not sys.stderr.isatty() or sum(path.stat().st_size for path in paths) < _WORTH_A_BAR:
        yield None
        return
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Replaying", total=1)
        yield lambda share: bar.advance(task, share)


def prepare(folder: Path, audited: Sequence[str], has_ended: Event) -> None:
    """Does what it can of `analyze` while the program is still being recorded."""
    from atomicinfer.infer.surveying import memos

    for name in _NEEDED:
        import_module(f"atomicinfer.{name}")
    while not (paths := list(folder.glob(f"*{SUFFIX}"))) and not has_ended.wait(_POLL):
        continue
    for path in paths[:1]:
        memos.read_ahead(path, audited, lambda is_idle: has_ended.wait(_POLL * is_idle))


@contextmanager
def preparing(folder: Path, audited: Sequence[str]) -> Iterator[None]:
    """The same in a thread, for as long as the block takes."""
    has_ended = Event()
    thread = Thread(target=prepare, args=(folder, audited, has_ended), daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
    thread.join()


def _infer(
    paths: list[Path], rules: Rules, scope: Scope | None, deployment: Deployment, how: Replaying
) -> tuple[Analysis, "Survey"]:
    """`confirm` needs none of this, and starts sooner without it."""
    from atomicinfer.infer import analysis
    from atomicinfer.infer.surveying import workers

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
    return analysis.infer(merged, how.ignore), merged


def _verdict(analysis: Analysis, how: Replaying, *, fails: bool) -> int:
    """A gate never passes on a trace that is not whole, unless it was told to."""
    if not fails and not analysis.complete and not how.allow_incomplete:
        raise Error(
            f"cannot pass an incomplete trace ({analysis.recording.problems[0]}); "
            f"record it again, or give {advice.option(how.command, 'allow-incomplete')}"
        )
    return int(fails)


def _render(label: str, analysis: Analysis, command: advice.Command = "analyze") -> bytes:
    """Each renderer is imported only if it is needed."""
    if label == "Report":
        from atomicinfer.reports.html import document

        return document.render(analysis, command).encode()
    if label == "SARIF":
        from atomicinfer.reports import sarif

        return sarif.render(analysis)
    from atomicinfer.reports import jsonfile, safety

    if label == "Markdown":
        if not analysis.audit:
            raise Error(f"only an audit has a page; give {advice.option(command, 'audit PACKAGE')}")
        return safety.markdown(analysis.audit).encode()
    return jsonfile.render(analysis)


def _default(path: Path) -> Path:
    """The path itself, unless somebody else's file is there."""
    try:
        with path.open("rb") as file:
            if _OURS.search(file.read(4096)):
                return path
    except OSError:
        if not path.is_symlink() and not path.is_file():
            return path
    other = _default(path.with_stem(f"{path.stem}-atomicinfer"))
    say(f"{path} was not written by atomicinfer, and is left as it is; writing {other}")
    return other


def _outputs(first: Path, asked: Reporting) -> dict[str, Path]:
    folder = first if first.is_dir() else first.parent
    by_default = not asked.html and not asked.json
    needs_report = by_default or asked.open
    wanted = {
        "Observations": asked.save,
        "SARIF": asked.sarif,
        "Analysis": _default(folder / "analysis.json") if by_default else asked.json,
        "Report": asked.html or (_default(folder / "report.html") if needs_report else None),
        "Markdown": asked.markdown,
    }
    return {label: path for label, path in wanted.items() if path}


def _refuse_overwriting(inputs: list[Path], outputs: dict[str, Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs.values():
        if path.resolve() in taken:
            raise Error(f"{path} is given twice, and would be overwritten; choose another path")
        taken.add(path.resolve())


def analyze(
    traces: list[Path],
    how: Replaying,
    asked: Reporting,
    again: "Again | None" = None,
    console: Console | None = None,
) -> int:
    """Write the files, print the summary, and give the exit status."""
    from atomicinfer.infer.surveying.workers import scope_of

    paths, outputs = find_files(traces), _outputs(traces[0], asked)
    _refuse_overwriting(paths, outputs)
    scope, deployment = scope_of(how.audit, how.shared), Deployment(how.database, how.isolation)
    analysis, merged = _infer(paths, asked.rules, scope, deployment, how)
    is_interrupted, error, quoting = False, "", None
    if again and (again.asked.confirm or again.asked.emit_tests or asked.fail_on == "confirmed"):
        analysis, _, is_interrupted, error, quoting, _ = again.confirm(analysis, ())
    for label, path in outputs.items():
        is_survey = label == "Observations"
        files.write(
            path,
            storage.encode_observations(merged)
            if is_survey
            else _render(label, analysis, how.command),
        )
    terminal.summarize(quoting or analysis, console or Console(), outputs, how.command)
    if asked.open:
        import webbrowser

        if not webbrowser.open(outputs["Report"].resolve().as_uri()):
            say(f"found no browser; open {outputs['Report']} yourself")
    if error:
        raise Error(error)
    if is_interrupted or not asked.fail_on:
        return _INTERRUPTED * is_interrupted
    if asked.fail_on != "confirmed":
        fails = any(finding.severity in _FAILING[asked.fail_on] for finding in analysis.findings)
    elif again:
        fails = any(finding.has_failed for finding in analysis.findings)
    else:
        raise Error("--fail-on confirmed must run the program; use `run`, or go on with `confirm`")
    return _verdict(analysis, how, fails=fails)


def confirm(path: Path, ids: Sequence[str], asked: Reporting, again: "Again") -> int:
    """Put the outcomes into the analysis and its report, and give the exit status."""
    from atomicinfer.cli.confirming import choose

    path = path / "analysis.json" if path.is_dir() else path
    analysis, beside = storage.load_analysis(path), path.with_name("report.html")
    has_report = path.name == "analysis.json" and beside.is_file()
    wanted = {
        "SARIF": asked.sarif,
        "Analysis": path if path.is_file() else None,
        "Report": asked.html or (_default(beside) if has_report else None),
    }
    outputs = {label: each for label, each in wanted.items() if each}
    _refuse_overwriting([], outputs)
    analysis, _, is_interrupted, error, quoting, _ = again.confirm(analysis, ids)
    if not error or any(each.has_failed for each in analysis.findings):
        for label, each in outputs.items():
            files.write(each, _render(label, analysis))
    if error:
        raise Error(error)
    analysis = quoting or analysis
    unshared = (*analysis.suspects, *(analysis.audit.supposed if analysis.audit else ()))
    tried = [each for each in choose(analysis, ids) if each not in unshared]
    terminal.summarize_confirmation(analysis, tried, Console(), outputs)
    return 1 if any(each.has_failed for each in tried) else _INTERRUPTED * is_interrupted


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
