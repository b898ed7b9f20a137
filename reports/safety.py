"""The words of an audit, and its page as Markdown."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Final, get_args

from atomicinfer.infer.model import Audit, Safety, Verdict
from atomicinfer.reports.text import counted, joined, visible

TITLES: Final = {"class": "Classes", "module": "Modules", "global": "Mutable global state"}
LABELS: Final[dict[Safety, str]] = {
    "unsafe": "Unsafe to share",
    "guarded": "Guarded",
    "racy-cache": "May compute twice",
    "no-race": "No race found",
    "confined": "Lives within one call",
    "unchanged": "Unchanged after construction",
    "configured": "Set up first",
    "not-exercised": "Not exercised",
}
_MOST_NAMES: Final = 6
_MARKUP: Final = re.compile(r"[\\`*_\[\]<>|&~]")


def label(verdict: Verdict) -> str:
    if verdict.kind == "class":
        return LABELS[verdict.safety]
    own = {"unsafe": "Unsafe", "unchanged": "No changing state"}
    return own.get(verdict.safety) or LABELS[verdict.safety]


def detail(verdict: Verdict) -> str:
    forms = {"guarded": "By {}.", "configured": "Call {} before threads start."}
    text = forms.get(verdict.safety, "{}").format(verdict.detail)
    if verdict.outcome and verdict.safety == "unsafe":
        text += " A trial proved it." if verdict.outcome == "failed" else " No trial proved it."
    return text


def of_kind(audit: Audit, kind: str) -> list[Verdict]:
    """The worst first."""
    order = get_args(Safety)
    own = (each for each in audit.verdicts if each.kind == kind)
    return sorted(own, key=lambda each: order.index(each.safety))


def name(verdict: Verdict) -> str:
    return verdict.public_name or verdict.name


def rows(audit: Audit, kind: str) -> list[list[Verdict]]:
    """Those with one verdict for one reason share a row."""
    grouped: dict[tuple[Safety, str], list[Verdict]] = defaultdict(list)
    for each in of_kind(audit, kind):
        grouped[each.safety, detail(each)].append(each)
    return [sorted(each, key=name) for each in grouped.values()]


def tally(verdicts: Sequence[Verdict]) -> str:
    counts = Counter(label(each).lower() for each in verdicts)
    return ", ".join(f"{count:,} {text}" for text, count in counts.items()) or "none"


def _some(names: Sequence[str], quote: Callable[[str], str]) -> str:
    shown = [quote(each) for each in sorted(names, key=lambda n: (n.count("."), n))[:_MOST_NAMES]]
    if len(names) > _MOST_NAMES:
        shown.append(counted(len(names) - _MOST_NAMES, "other"))
    return joined(shown)


def summary(audit: Audit, quote: Callable[[str], str] = str) -> list[str]:
    """What a user of the package must know, a sentence each. `quote` marks a name up."""

    def classes(*safeties: Safety) -> list[str]:
        # A framework shares a service's objects, so there its alarms have the advice.
        own = (each for each in of_kind(audit, "class") if not (audit.requests and each.finding))
        return [name(each) for each in own if each.safety in safeties]

    shared = of_kind(audit, "global")
    caches = (each for each in shared if each.safety == "racy-cache")
    forms = (
        (
            "These calls can race on global state, so hold one lock around them: {}.",
            audit.unsafe_calls,
        ),
        ("Call {} before threads start.", audit.set_up),
        ("Give each thread its own {}, or hold a lock around every use.", classes("unsafe")),
        ("Threads may share {}: all that changes there is under a lock.", classes("guarded")),
        ("No race was found in sharing {}.", classes("unchanged", "no-race")),
        ("Finish setting up {} before threads share it.", classes("configured")),
        ("Threads that share {} may compute a cached value twice.", classes("racy-cache")),
        ("Two threads may both fill the global {}.", [name(each) for each in caches]),
    )
    # A service's races are mostly elsewhere, so there this would give false comfort.
    is_quiet = not (audit.requests or audit.unsafe_calls or any(each.finding for each in shared))
    quiet = ["No race was found on global state."] * is_quiet
    requests = counted(audit.requests, "request")
    served = [f"Each of the {requests} was taken to run beside every other."] * bool(audit.requests)
    return served + quiet + [form.format(_some(names, quote)) for form, names in forms if names]


def title(audit: Audit) -> str:
    return f"Thread safety of {', '.join(audit.scope.packages)}"


def coverage(audit: Audit) -> str:
    reached = audit.public - len(audit.unreached)
    share = f" ({reached / audit.public:.0%})" if audit.public else ""
    functions = counted(audit.public, "public function or method", "public functions and methods")
    return f"The tests reached {reached:,} of the {functions} in the modules that ran{share}."


def _text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", visible(text))


def _code(text: str) -> str:
    """Only what cannot end the span, or the table's cell, is set as code."""
    return f"`{text}`" if re.fullmatch(r"[\w.()]+", text) else _text(text)


def markdown(audit: Audit) -> str:
    """A section for the package's own docs."""
    lines = [f"## {_text(title(audit))}", "", *(f"- {each}" for each in summary(audit, _code))]
    lines += ["", f"This was predicted by atomicinfer from one run of the tests. {coverage(audit)}"]
    for kind, heading in TITLES.items():
        table = [
            f"| {', '.join(_code(name(each)) for each in row)} | {label(row[0])} | "
            f"{_text(detail(row[0]))} |"
            for row in rows(audit, kind)
        ]
        if table:
            lines += ["", f"### {heading}", "", "| Name | Verdict | Why |", "|---|---|---|", *table]
    return "\n".join(lines) + "\n"
