"""Silences findings, by a comment on one of their lines or by a list of patterns."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import msgspec

from atomicinfer.infer.model import Analysis, Finding, Position, Source

_COMMENT = re.compile(r"#\s*atomicinfer:\s*ignore(?:\[([^\]]*)\])?(?![\w\[-])")
_LARGEST_SOURCE = 1 << 24


def _current_lines(source: Source) -> list[str]:
    try:
        path = Path(source.recorded_at)
        if path.is_file() and path.stat().st_size <= _LARGEST_SOURCE:
            return path.read_text("utf-8-sig", "replace").split("\n")
    except (OSError, ValueError):
        pass
    return []


class _Comments:
    def __init__(self, sources: Iterable[Source]) -> None:
        self._sources = {source.path: source for source in sources}
        self._lines: dict[str, tuple[list[str], list[str]]] = {}

    def _line(self, position: Position) -> str:
        """The line as it ran, or as it is now if only its comment changed."""
        source = self._sources.get(position.file)
        if source is None:
            return ""
        if source.path not in self._lines:
            self._lines[source.path] = source.text.split("\n"), _current_lines(source)
        ran, now = (
            "".join(lines[position.line - 1 : position.line]) for lines in self._lines[source.path]
        )
        return now if now.partition("#")[0].rstrip() == ran.partition("#")[0].rstrip() else ran

    def silence(self, finding: Finding) -> bool:
        for position in {finding.position, *(step.position for step in finding.steps)}:
            comment = _COMMENT.search(self._line(position))
            if comment and (not comment[1] or finding.kind in re.split(r"[\s,]+", comment[1])):
                return True
        return False


def _matches(finding: Finding, pattern: str) -> bool:
    """A pattern is a kind, an id, or a glob for a field, function or file; or KIND:GLOB."""
    kind, _, glob = pattern.rpartition(":")
    names = (finding.kind, finding.id, finding.position.file, *finding.fields, *finding.functions)
    return kind in ("", finding.kind) and any(fnmatchcase(name, glob) for name in names)


def apply(analysis: Analysis, patterns: Sequence[str]) -> Analysis:
    comments = _Comments(analysis.sources)
    suppressed = tuple(
        finding
        for finding in analysis.findings
        if comments.silence(finding) or any(_matches(finding, each) for each in patterns)
    )
    kept = tuple(finding for finding in analysis.findings if finding not in suppressed)
    return msgspec.structs.replace(analysis, findings=kept, suppressed=suppressed)
