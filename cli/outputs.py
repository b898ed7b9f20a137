"""Chooses the files that an analysis goes into, and writes them."""

import re
from pathlib import Path

from atomicinfer.cli import files
from atomicinfer.cli.options import Reporting, say
from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis
from atomicinfer.reports import advice, jsonfile, safety
from atomicinfer.reports.html import document

Outputs = dict[str, Path]
"""By the labels that the summary gives them."""

_OURS = re.compile(rb'"format": ?"atomicinfer-analysis"|\xc2\xb7 atomicinfer</title>')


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


def _distinct(wanted: dict[str, Path | None], inputs: list[Path]) -> Outputs:
    taken = {path.resolve() for path in inputs}
    outputs = {label: path for label, path in wanted.items() if path}
    for path in outputs.values():
        if path.resolve() in taken:
            raise Error(f"{path} is given twice, and would be overwritten; choose another path")
        taken.add(path.resolve())
    return outputs


def of_traces(first: Path, inputs: list[Path], asked: Reporting) -> Outputs:
    """What is not named goes beside the first trace."""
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
    return _distinct(wanted, inputs)


def of_analysis(path: Path, asked: Reporting) -> Outputs:
    """To bring an analysis up to date, and the report beside it."""
    beside = path.with_name("report.html")
    has_report = path.name == "analysis.json" and beside.is_file()
    wanted = {
        "SARIF": asked.sarif,
        "Analysis": path if path.is_file() else None,
        "Report": asked.html or (_default(beside) if has_report else None),
    }
    return _distinct(wanted, [])


def write(outputs: Outputs, analysis: Analysis, command: advice.Command = "analyze") -> None:
    """All but the observations."""
    if path := outputs.get("SARIF"):
        from atomicinfer.reports import sarif  # slow to import

        files.write(path, sarif.render(analysis))
    if path := outputs.get("Analysis"):
        files.write(path, jsonfile.render(analysis))
    if path := outputs.get("Report"):
        files.write(path, document.render(analysis, command).encode())
    if path := outputs.get("Markdown"):
        if not analysis.audit:
            raise Error(f"only an audit has a page; give {advice.option(command, 'audit PACKAGE')}")
        files.write(path, safety.markdown(analysis.audit).encode())
