"""The findings as SARIF 2.1.0, for code scanning services."""

import json
from importlib.metadata import version
from urllib.parse import quote

from atomicinfer.infer.model import Analysis, Finding, Position
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.reports.text import visible

Json = dict[str, object]

# In a SARIF message, brackets make links and braces make placeholders.
_ESCAPES = str.maketrans({"\\": "\\\\", "[": "\\[", "]": "\\]", "{": "{{", "}": "}}"})


def _message(text: str) -> Json:
    return {"text": visible(text).translate(_ESCAPES)}


def _location(position: Position, text: str = "") -> Json:
    location: Json = {"logicalLocations": [{"fullyQualifiedName": visible(position.function)}]}
    if position.file and position.line > 0:
        uri = quote(position.file)
        is_absolute = position.file.startswith("/")
        artifact = (
            {"uri": f"file://{uri}"} if is_absolute else {"uri": uri, "uriBaseId": "%SRCROOT%"}
        )
        region = {"startLine": position.line}
        location["physicalLocation"] = {"artifactLocation": artifact, "region": region}
    return location | ({"message": _message(text)} if text else {})


def _thread_flows(finding: Finding) -> list[Json]:
    flows: list[Json] = []
    for index, party in enumerate(finding.threads):
        steps = [
            {"location": _location(step.position, step.action), "executionOrder": order}
            for order, step in enumerate(finding.steps, start=1)
            if step.party == index
        ]
        if steps:
            flows.append({"id": str(index), "message": _message(party.thread), "locations": steps})
    return flows


def _result(finding: Finding, *, suppressed: bool) -> Json:
    stacks = [
        {
            "message": _message(party.thread),
            "frames": [{"location": _location(p)} for p in party.stack],
        }
        for party in dict.fromkeys(finding.threads)
    ]
    made = [_location(finding.created_at, "The object was made here")] if finding.created_at else []
    return {
        "ruleId": finding.kind,
        "ruleIndex": list(KINDS).index(finding.kind),
        "level": finding.severity,
        "message": _message(f"{finding.message} {finding.fix}"),
        "locations": [_location(finding.position)],
        "relatedLocations": made,
        "codeFlows": [{"threadFlows": _thread_flows(finding)}],
        "stacks": [each for at, each in enumerate(stacks) if each not in stacks[:at]],
        "partialFingerprints": {"atomicinfer/v1": finding.id},
        "suppressions": [{"kind": "external"}] if suppressed else [],
        "properties": {"observed": finding.observed, "fields": list(finding.fields)},
    }


def render(analysis: Analysis) -> bytes:
    rules = [
        {
            "id": name,
            "name": kind.title.title().replace(" ", "").replace("-", ""),
            "shortDescription": {"text": kind.title},
            "fullDescription": {"text": kind.meaning},
        }
        for name, kind in KINDS.items()
    ]
    problems = [{"level": "warning", "message": _message(p)} for p in analysis.recording.problems]
    run = {
        "tool": {
            "driver": {"name": "atomicinfer", "version": version("atomicinfer"), "rules": rules}
        },
        "invocations": [
            {"executionSuccessful": analysis.complete, "toolExecutionNotifications": problems}
        ],
        "results": [
            *(_result(finding, suppressed=False) for finding in analysis.findings),
            *(_result(finding, suppressed=True) for finding in analysis.suppressed),
        ],
    }
    log = {
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [run],
    }
    return json.dumps(log, indent=2).encode() + b"\n"
