"""Silences findings, by a comment on one of their lines or by a list of patterns."""

import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import filterfalse
from pathlib import Path

import msgspec

from atomicinfer.infer.model import PROMOTED, Analysis, Finding, Position, Source

_COMMENT = re.compile(r"#\s*atomicinfer:\s*ignore(?:\[([^\]]*)\])?(?![\w\[-])")
_PATTERN = re.compile(r"(?s)(?:([a-z-]*):)?(.*)")  # the name of a key may have colons too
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

    def silence(self, kind: str, positions: Iterable[Position]) -> bool:
        comments = filter(None, (_COMMENT.search(self._line(each)) for each in positions))
        return any(not each[1] or kind in re.split(r"[\s,]+", each[1]) for each in comments)


class Suppression:
    def __init__(self, sources: Iterable[Source], patterns: Sequence[str]) -> None:
        """A pattern is a kind, an id, or a glob for a field, function or file; or KIND:GLOB."""
        self._comments = _Comments(sources)
        self._patterns = [_PATTERN.findall(each)[0] for each in patterns]

    def covers(self, kind: str, names: Collection[str], positions: Iterable[Position]) -> bool:
        globs = (glob for wanted, glob in self._patterns if wanted in ("", kind))
        is_listed = any(fnmatchcase(name, glob) for glob in globs for name in names)
        return is_listed or self._comments.silence(kind, positions)


def apply(analysis: Analysis, suppression: Suppression) -> Analysis:
    def is_silenced(each: Finding) -> bool:
        """A note also by the kinds that it could become."""
        names = each.id, each.position.file, *each.fields, *each.functions
        positions = each.position, *(step.position for step in each.steps)
        kinds = each.kind, *(PROMOTED if each.severity == "note" else ())
        return any(suppression.covers(kind, (kind, *names), positions) for kind in kinds)

    suppressed = tuple(filter(is_silenced, analysis.findings))
    accepted = {field for each in suppressed for field in each.fields}
    suspects = (each for each in analysis.suspects if not accepted.issuperset(each.fields))
    return msgspec.structs.replace(
        analysis,
        findings=tuple(filterfalse(is_silenced, analysis.findings)),
        suppressed=suppressed,
        suspects=tuple(filterfalse(is_silenced, suspects)),
    )
