"""The words of an audit, and its page as Markdown."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Final, get_args

from atomicinfer.infer.model import Audit, Safety, Verdict
from atomicinfer.reports.text import counted, visible

TITLES: Final = {"class": "Classes", "module": "Modules", "global": "Mutable global state"}
LABELS: Final[dict[Safety, str]] = {
    "unsafe": "Unsafe to share",
    "guarded": "Guarded",
    "no-race": "No race found",
    "unchanged": "Unchanged after construction",
    "configured": "Set up once",
    "not-exercised": "Not exercised",
}
_MARKUP: Final = re.compile(r"[\\`*_\[\]<>|&~]")


def label(verdict: Verdict) -> str:
    if verdict.kind == "class":
        return LABELS[verdict.safety]
    own = {"unsafe": "Unsafe", "unchanged": "No changing state"}
    return own.get(verdict.safety) or LABELS[verdict.safety]


def detail(verdict: Verdict) -> str:
    forms = {"guarded": "By {}.", "configured": "By {}, so call that before threads start."}
    return forms.get(verdict.safety, "{}").format(verdict.detail)


def of_kind(audit: Audit, kind: str) -> list[Verdict]:
    """The worst first."""
    order = get_args(Safety)
    own = (each for each in audit.verdicts if each.kind == kind)
    return sorted(own, key=lambda each: order.index(each.safety))


def tally(verdicts: Sequence[Verdict]) -> str:
    counts = Counter(label(each).lower() for each in verdicts)
    return ", ".join(f"{count:,} {text}" for text, count in counts.items()) or "none"


def title(audit: Audit) -> str:
    return f"Thread safety of {', '.join(audit.scope.packages)}"


def coverage(audit: Audit) -> str:
    reached = audit.public - len(audit.unreached)
    share = f" ({reached / audit.public:.0%})" if audit.public else ""
    functions = counted(audit.public, "public function or method", "public functions and methods")
    return f"The tests reached {reached:,} of the {functions} in the modules that ran{share}."


def _text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", visible(text))


def markdown(audit: Audit) -> str:
    """For the package's own docs."""
    basis = f"Predicted by atomicinfer from one run of the tests. {coverage(audit)}"
    lines = [f"## {_text(title(audit))}", "", basis]
    for kind, heading in TITLES.items():
        rows = [
            f"| {_text(each.name)} | {label(each)} | {_text(detail(each))} |"
            for each in of_kind(audit, kind)
        ]
        table = ["| Name | Verdict | Why |", "|---|---|---|", *rows] if rows else ["None was seen."]
        lines += ["", f"### {heading}", "", *table]
    return "\n".join(lines) + "\n"
