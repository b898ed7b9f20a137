"""The summary that `analyze` prints."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Final, TypeVar

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from atomicinfer.infer.model import (
    Alias,
    Analysis,
    AtomicSet,
    Audit,
    Breach,
    Finding,
    Guard,
    Step,
    UnitOfWork,
    Verdict,
    alarms_among,
    listed,
)
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.reports import advice, safety
from atomicinfer.reports.advice import Command
from atomicinfer.reports.locator import Locator, Place
from atomicinfer.reports.text import counted, first_few, relative, source_lines, visible

_T = TypeVar("_T")
_Phrase = tuple[str, str]
"""Text and its style."""

_MOST_ITEMS: Final = 8
_MOST_NAMES: Final = 6
_MOST_COLUMNS: Final = 120
_UNPROVED = {"reached": "Tried, and held", "not-reached": "Not reached", "not-tried": "Not tried"}


def summarize(
    analysis: Analysis,
    console: Console,
    written: Mapping[str, Path] | None = None,
    command: Command = "run",
) -> None:
    """Print what needs attention, what was inferred, and the files that were written."""
    summary = _Summary(analysis, console)
    summary.print(command)
    summary.files(written or {})


def summarize_confirmation(
    analysis: Analysis, tried: Sequence[Finding], console: Console, written: Mapping[str, Path]
) -> None:
    summary = _Summary(analysis, console)
    counts = Counter[str](each.confirmation.outcome for each in tried if each.confirmation)
    parts = [f"{counts[o]:,} {text.lower()}" for o, text in advice.OUTCOMES.items() if o in counts]
    summary.line(0, (", ".join(parts) or "No findings to confirm", "bold"))
    summary.outcomes(tried)
    if analysis.audit:
        summary.unshared(analysis.audit, "analyze")
    summary.files(written)


def summarize_check(
    analysis: Analysis,
    findings: Sequence[Finding],
    breaches: Sequence[Breach],
    against: Path,
    console: Console,
) -> None:
    """Print what is new since an accepted analysis."""
    summary = _Summary(analysis, console)
    if findings or breaches:
        alarms = counted(len(findings), "new alarm")
        accesses = counted(len(breaches), "breach", "breaches")
        summary.line(0, (f"{alarms} and {accesses} against {against}", "bold red"))
    else:
        summary.line(0, (f"Nothing breaks {against}", "bold green"))
    summary.extent()
    for finding in findings:
        summary.finding(finding)
    for breach in breaches:
        summary.breach(breach)
    if findings or breaches:
        command = f"atomicinfer analyze TRACE --json {against}"
        summary.heading((f"If this is meant, accept it with: {command}", ""))


class _Summary:
    def __init__(self, analysis: Analysis, console: Console) -> None:
        self.analysis = analysis
        self.console = console
        self.locator = Locator(analysis)
        self.sets = {each.id: each for each in analysis.atomic_sets}
        texts = {source.path: source.text for source in analysis.sources}
        self.lines = cache(lambda path: source_lines(texts.get(path, "")))

    def print(self, command: Command) -> None:
        analysis = self.analysis
        self.line(0, (advice.headline(analysis), "bold"))
        self.extent()
        self.findings()
        if analysis.audit:
            self.audit(analysis.audit, command)
        self.section("What it could not see", advice.blind_spots(analysis, command), self.bullet)
        sets = sorted(analysis.atomic_sets, key=lambda each: bool(each.guarded_by))
        self.section("Atomic sets", sets, self.atomic_set)
        self.section("Aliases", [a for a in analysis.aliases if not a.ambiguous], self.alias)
        self.section(
            "Ambiguous aliases: ignore the alias, pick one set, or merge the sets",
            [alias for alias in analysis.aliases if alias.ambiguous],
            self.alias,
            "bold yellow",
        )
        self.section("Units of work", analysis.units_of_work, self.unit)
        guards = sorted(analysis.guards, key=lambda each: each.suggested)
        self.section("Method guards", guards, self.guard)
        self.section("Non-atomic fields", analysis.non_atomic, self.non_atomic)
        self.section("What to try", advice.things_to_try(analysis, command), self.bullet)

    def files(self, written: Mapping[str, Path]) -> None:
        if written:
            self.console.print()
        for label, path in written.items():
            text = Text.assemble((f"{label}: ", "bold"), self.printable(str(path)))
            self.console.print(text, soft_wrap=True)

    def extent(self) -> None:
        self.line(0, (_extent(self.analysis), "dim"))
        if problem := advice.incompleteness(self.analysis):
            self.section(problem.title, problem.details, self.bullet, "bold red")
            self.line(2, (problem.action, ""))
        if caution := advice.caveats(self.analysis):
            self.section(caution.title, caution.details, self.bullet, "bold yellow")

    def section(
        self, title: str, items: Sequence[_T], show: Callable[[_T], None], style: str = "bold"
    ) -> None:
        if not items:
            return
        self.heading((title, style))
        for item in items[:_MOST_ITEMS]:
            show(item)
        if len(items) > _MOST_ITEMS:
            self.line(2, (f"and {len(items) - _MOST_ITEMS:,} more", "dim"))

    def audit(self, audit: Audit, command: Command) -> None:
        self.heading((safety.title(audit), "bold"))
        for sentence in safety.summary(audit):
            self.bullet(sentence)
        self.line(2, (safety.coverage(audit), "dim"))
        self.unshared(audit, command)

    def unshared(self, audit: Audit, command: Command) -> None:
        rows = (row for row in safety.rows(audit, "class") if row[0].safety == "unsafe")
        unsafe = [row for row in rows if not row[0].finding]
        shared = advice.option(command, "shared CLASS")
        self.section(f"Unsafe only if shared; {shared} makes that an alarm", unsafe, self.verdicts)

    def verdicts(self, row: Sequence[Verdict]) -> None:
        names = first_few([safety.name(each) for each in row], _MOST_NAMES)
        self.item(self.locator.owner(row[0].name), (names, "cyan"))
        self.line(4, (safety.detail(row[0]), ""))
        for each in self.analysis.audit.supposed if self.analysis.audit else ():
            if each.id == row[0].supposed and each.confirmation and each.proof:
                self.line(4, (advice.outcome(each.confirmation), "red"))

    def bullet(self, sentence: str) -> None:
        self.line(2, ("-", "dim"), (sentence, ""))

    def outcomes(self, tried: Sequence[Finding]) -> None:
        """What was proved comes first and in full. The rest takes a line each."""
        for each in tried:
            if each.has_failed:
                self.finding(each)
        for outcome, title in _UNPROVED.items():
            found = [(f, c) for f in tried if (c := f.confirmation) and c.outcome == outcome]
            if found:
                self.heading((title, "bold"))
            skipped: Counter[str] = Counter()
            for finding, confirmation in found:
                if outcome == "not-tried" and finding.severity == "note":
                    skipped[confirmation.effect] += 1
                else:
                    self.brief(finding, confirmation.effect)
            for why, count in skipped.items():
                self.line(2, (f"{counted(count, 'note')}: {why}", "dim"))

    def brief(self, finding: Finding, effect: str) -> None:
        kind, names = KINDS[finding.kind].title.lower(), listed(finding.fields or finding.functions)
        text = Text.assemble(
            (self.printable(f"  {Place.of(finding.position)}: "), "bold"),
            self.printable(f"{finding.severity}: {kind} on {names}: {effect}"),
            (self.printable(f" ({finding.id})"), "dim"),
        )
        self.console.print(text, soft_wrap=True)

    def findings(self) -> None:
        """Every alarm, as CI may show nothing else. Notes that were not run are only counted."""
        findings = self.analysis.findings
        self.outcomes([each for each in findings if advice.was_run(each)])
        rest = [each for each in findings if not advice.was_run(each)]
        for each in alarms_among(rest):
            self.finding(each)
        if notes := len(rest) - len(alarms_among(rest)):
            what = f"{counted(notes, 'note')} on races not known to matter"
            self.heading((f"{what}, in the report", "dim"))
        if suppressed := len(self.analysis.suppressed):
            self.heading((f"{counted(suppressed, 'finding')} suppressed", "dim"))

    def finding(self, finding: Finding) -> None:
        self.heading(
            (f"{Place.of(finding.position)}:", "bold"),
            (f"{finding.severity}:", "bold red" if finding.severity == "error" else "bold yellow"),
            (KINDS[finding.kind].title.lower(), "bold"),
            (f"({advice.evidence(finding)})", "dim"),
        )
        if finding.confirmation and finding.has_failed:
            self.line(2, (advice.outcome(finding.confirmation), "bold red"))
        self.line(2, (finding.message, ""))
        if finding.needs_free_threading:
            self.line(2, (advice.NEEDS_FREE_THREADING, "dim"))
        width = max((cell_len(str(Place.of(each.position))) for each in finding.steps), default=0)
        for step in finding.steps:
            self.step(step, width, advice.actor(finding, step.party))
        if finding.proof:
            self.line(2, ("Schedule:", "cyan"), (f"{'; '.join(finding.proof.turns)}.", ""))
        if finding.confirmation and not finding.has_failed:
            self.line(2, (advice.outcome(finding.confirmation), ""))
        self.line(2, ("Fix:", "green"), (finding.fix, ""))
        self.line(2, (f"Id: {finding.id}", "dim"))

    def step(self, step: Step, width: int, actor: str) -> None:
        thread = f"{actor} {chr(ord('A') + step.party % 26)}"
        locks = f"holding {listed(step.locks) if step.locks else 'no lock'}"
        style = "magenta" if step.party else "cyan"
        self.line(2, (thread, style), (f"{step.action},", ""), (locks, "dim"))
        place, lines = Place.of(step.position), self.lines(step.position.file)
        text = Text.assemble(" " * 4, (self.printable(str(place)), "dim"))
        if code := "".join(lines[place.line - 1 : place.line]).strip():
            text.append(" " * (width - cell_len(str(place))) + " | ", "dim")
            text.append(self.printable(code[:_MOST_COLUMNS] + "..." * (len(code) > _MOST_COLUMNS)))
        self.console.print(text, soft_wrap=True)

    def breach(self, breach: Breach) -> None:
        broken = breach.atomic_set
        how = "while another thread writes it, breaking"
        if breach.lacks_guard:
            how = f"without {_guard(broken)}, the guard of"
        self.heading(
            (f"{Place.of(breach.position)}:", "bold"),
            ("error:", "bold red"),
            ("broken set", "bold"),
        )
        access = f"{breach.position.function} uses {breach.field}"
        self.line(2, (f"{access} {how} {_members(broken)}.", ""))

    def atomic_set(self, each: AtomicSet) -> None:
        place = self.locator.owner(each.owner)
        if not (place and place.line) and each.fields:
            place = self.locator.field(each.fields[0])
        self.item(place, (each.owner, "cyan"), (_members(each), ""))
        locks = _guard(each)
        guard = (f"guarded by {locks},", "green") if locks else ("no guard,", "yellow")
        self.line(4, guard, (f"{each.confidence} confidence", "dim"))

    def alias(self, alias: Alias) -> None:
        targets = [_members(self.sets[t]) if t in self.sets else t for t in alias.target_sets]
        self.item(
            self.locator.field(alias.field),
            (alias.field, "cyan"),
            ("-> each" if alias.elements else "->", "dim"),
            (f"{alias.target} {first_few(targets, _MOST_NAMES, ' or ')}", ""),
        )

    def unit(self, unit: UnitOfWork) -> None:
        target = self.sets.get(unit.set)
        self.item(
            self.locator.function(unit.function),
            (f"{unit.function}({unit.parameter})", "cyan"),
            ("for", "dim"),
            (f"{target.owner} {_members(target)}" if target else unit.set, ""),
        )

    def guard(self, guard: Guard) -> None:
        self.item(Place.of(guard.position), (guard.function, "cyan"))
        lead = ("suggested:", "yellow") if guard.suggested else ("waits until", "dim")
        self.line(4, lead, (guard.condition, ""))

    def non_atomic(self, field: str) -> None:
        witnesses = (each for each in self.analysis.witnesses if each.field == field)
        witness = max(witnesses, key=lambda each: each.observed, default=None)
        place = Place.of(witness.access) if witness else self.locator.field(field)
        self.item(place, (field, "cyan"))
        if witness:
            verb = "wrote" if witness.observed else "could write"
            self.line(4, (f"another thread {verb} it meanwhile at {Place.of(witness.write)}", ""))

    def heading(self, *phrases: _Phrase) -> None:
        self.console.print()
        self.line(0, *phrases)

    def item(self, place: Place | None, *phrases: _Phrase) -> None:
        self.line(2, *phrases, *([(f"({place})", "dim")] if place else []))

    def line(self, indent: int, *phrases: _Phrase) -> None:
        """Wrap with a hanging indent. Rich would break long paths, which spoils them as links."""
        text = Text(" " * indent)
        column, gap, width = indent, "", self.console.width
        for phrase, style in phrases:
            for word in self.printable(phrase).split(" "):
                if gap and column + 1 + cell_len(word) > width:
                    column, gap = (indent + 2 if indent else 0), ""
                    text.append("\n" + " " * column)
                text.append(gap + word, style)
                column, gap = column + len(gap) + cell_len(word), " "
        self.console.print(text, soft_wrap=True)

    def printable(self, text: str) -> str:
        encoding = self.console.encoding
        text = visible(text).replace("\t", r"\t")
        return text.encode(encoding, "backslashreplace").decode(encoding)


def _extent(analysis: Analysis) -> str:
    recording = analysis.recording
    tasks = f"{counted(recording.tasks, 'task')}, " * bool(recording.tasks)
    return (
        f"{counted(analysis.events, 'event')}, {counted(recording.threads, 'thread')}, {tasks}"
        f"{counted(recording.runs, 'run')}, {counted(recording.shared_objects, 'shared object')}, "
        f"{analysis.rules} rules"
    )


def _guard(atomic_set: AtomicSet) -> str:
    """The names of its one lock."""
    return " = ".join(relative(lock, atomic_set.owner) for lock in atomic_set.guarded_by)


def _members(atomic_set: AtomicSet) -> str:
    names = [relative(field, atomic_set.owner) for field in atomic_set.fields]
    return "{" + first_few(names, _MOST_NAMES) + "}"
