"""The findings as SARIF 2.1.0, within what GitHub's code scanning reads."""

import json
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

import msgspec

from atomicinfer.infer.model import Analysis, Finding, Position, Source
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.reports import advice
from atomicinfer.reports.text import source_lines, visible

Json = dict[str, object]

# In a SARIF message, brackets make links and braces make placeholders.
_ESCAPES = str.maketrans({"\\": "\\\\", "[": "\\[", "]": "\\]", "{": "{{", "}": "}}"})


def _message(text: str) -> Json:
    return {"text": visible(text).translate(_ESCAPES)}


def _in_repository(source: Source) -> str:
    """Its path from the root of its repository: where it ran or, if it is not there, from here."""
    for path in (Path(source.recorded_at), Path(source.path).absolute()):
        try:
            roots = [folder for folder in path.parents if (folder / ".git").exists()]
            if roots and path.exists():
                # A submodule's files belong to the repository that is being scanned.
                root = next((each for each in roots if Path.cwd().is_relative_to(each)), roots[0])
                if Path.cwd().is_relative_to(root) or not source.path.startswith("/"):
                    return path.relative_to(root).as_posix()
        except (OSError, ValueError):
            continue
    return source.path


def _artifact(path: str) -> Json:
    """A file's name need not be UTF-8. Its URI has the bytes that it has on disk."""
    uri = quote(path, errors="surrogateescape")
    return {"uri": f"file://{uri}"} if path[0] == "/" else {"uri": uri, "uriBaseId": "%SRCROOT%"}


def _width(text: str) -> int:
    return len(text.encode("utf-16-le", "replace")) // 2


class _Results:
    def __init__(self, analysis: Analysis) -> None:
        self._files = {s.path: (_in_repository(s), source_lines(s.text)) for s in analysis.sources}

    def _location(self, position: Position, text: str = "") -> Json:
        location: Json = {"logicalLocations": [{"fullyQualifiedName": visible(position.function)}]}
        if position.file and position.line > 0:
            path, lines = self._files.get(position.file, (position.file, []))
            line = "".join(lines[position.line - 1 : position.line]).rstrip()
            location["physicalLocation"] = {
                "artifactLocation": _artifact(path),
                "region": {
                    "startLine": position.line,
                    "startColumn": len(line) - len(line.lstrip()) + 1,
                    "endLine": position.line,
                    "endColumn": _width(line) + 1,
                },
            }
        return location | ({"message": _message(text)} if text else {})

    def _thread_flows(self, finding: Finding) -> list[Json]:
        flows: list[Json] = []
        for index, party in enumerate(finding.threads):
            steps = [
                {"location": self._location(step.position, step.action), "executionOrder": order}
                for order, step in enumerate(finding.steps, start=1)
                if step.party == index
            ]
            if steps:
                name = _message(party.thread)
                flows.append({"id": str(index), "message": name, "locations": steps})
        return flows

    def result(self, finding: Finding) -> Json:
        stacks = [
            {
                "message": _message(party.thread),
                "frames": [{"location": self._location(p)} for p in party.stack],
            }
            for party in finding.threads
        ]
        tried = [finding.confirmation] if finding.confirmation else []
        made = filter(None, [finding.created_at])
        return {
            "ruleId": finding.kind,
            "ruleIndex": list(KINDS).index(finding.kind),
            "level": finding.severity,
            "message": _message(
                " ".join([finding.message, *map(advice.outcome, tried), finding.fix])
            ),
            "locations": [self._location(finding.position)],
            "relatedLocations": [self._location(each, "The object was made here") for each in made],
            "codeFlows": [{"threadFlows": self._thread_flows(finding)}],
            "stacks": [each for at, each in enumerate(stacks) if each not in stacks[:at]],
            "partialFingerprints": {"atomicinfer/v1": finding.id},
            "properties": {
                "observed": finding.observed,
                "needs_free_threading": finding.needs_free_threading,
                "fields": list(finding.fields),
                "confirmation": msgspec.to_builtins(finding.confirmation),
            },
        }


def render(analysis: Analysis) -> bytes:
    """Excused and suppressed findings are left out, since GitHub would open alerts for them."""
    rules = [
        {
            "id": name,
            "name": kind.title.title().replace(" ", "").replace("-", ""),
            "shortDescription": {"text": kind.title},
            "fullDescription": {"text": kind.meaning},
            "help": {
                "text": f"{kind.meaning} Each result says what to change. To silence one, end its "
                f"line with the comment: # atomicinfer: ignore[{name}]"
            },
        }
        for name, kind in KINDS.items()
    ]
    recording = analysis.recording
    notices = [
        {"level": level, "message": _message(text)}
        for level, texts in (("warning", recording.problems), ("note", recording.caveats))
        for text in texts
    ]
    shown = [each for each in analysis.findings if each.kind != "excused-race"]
    run = {
        "tool": {
            "driver": {"name": "atomicinfer", "version": version("atomicinfer"), "rules": rules}
        },
        "invocations": [
            {"executionSuccessful": analysis.complete, "toolExecutionNotifications": notices}
        ],
        "columnKind": "utf16CodeUnits",
        "results": list(map(_Results(analysis).result, shown)),
    }
    log = {
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [run],
    }
    return json.dumps(log, indent=2).encode() + b"\n"
