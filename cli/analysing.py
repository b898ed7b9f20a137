"""What `analyze`, `run` and the pytest plugin do with traces."""

import os
from collections.abc import Callable
from pathlib import Path

from rich.console import Console
from rich.text import Text

from atomicinfer.cli.options import Analysing
from atomicinfer.errors import Error
from atomicinfer.infer import analysis as inference
from atomicinfer.infer.model import Analysis
from atomicinfer.reports import html, jsonfile, terminal


def _write(path: Path, content: bytes) -> None:
    """All or nothing, so that a failure leaves an earlier file as it was."""
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout
            path.write_bytes(content)
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror}; choose another path") from None


def _outputs(first: Path, asked: Analysing) -> list[tuple[str, Path, Callable[[Analysis], bytes]]]:
    folder = first if first.is_dir() else first.parent
    report, data = asked.html, asked.json
    if not report and not data:
        report, data = folder / "report.html", folder / "analysis.json"
    wanted: list[tuple[str, Path | None, Callable[[Analysis], bytes]]] = [
        ("Analysis", data, jsonfile.render),
        ("Report", report, lambda analysis: html.render(analysis).encode()),
    ]
    return [(label, path, render) for label, path, render in wanted if path]


def analyze(traces: list[Path], asked: Analysing, console: Console | None = None) -> int:
    """Print the summary, write the files, and give the exit status."""
    console = console or Console()
    analysis = inference.analyze(traces, asked.rules)
    outputs = _outputs(traces[0], asked)
    for _, path, render in outputs:
        _write(path, render(analysis))
    terminal.summarize(analysis, console)
    console.print()
    for label, path, _ in outputs:
        console.print(Text.assemble((f"{label}: ", "bold"), str(path)), soft_wrap=True)
    return 0
