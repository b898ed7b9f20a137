"""What an analysis comes to, how far to trust it, and what to do about that."""

from collections import Counter
from typing import Final, Literal, get_args

from msgspec import Struct

from atomicinfer.infer.model import Analysis, Confirmation, Finding, Severity, short
from atomicinfer.reports import safety
from atomicinfer.reports.text import counted, first_few, joined

Level = Literal["good", "caution", "problem"]
Command = Literal["run", "analyze", "pytest"]
"""What the user ran, whose options the advice names."""


class Advice(Struct, frozen=True):
    """A fact about the recording. In `action`, backticks enclose what the user types."""

    level: Level
    title: str
    action: str = ""
    details: tuple[str, ...] = ()


NEEDS_FREE_THREADING: Final = (
    "With the GIL, threads do not switch between these steps; on a free-threaded build they do."
)
OUTCOMES: Final = {
    "failed": "Made to fail",
    "reached": "Reached",
    "not-reached": "Not reached",
    "not-tried": "Not tried",
}


def option(command: Command, words: str) -> str:
    """How the user gives this option: to the command in use, if it has one."""
    if command == "pytest":
        return "`--atomicinfer-seed N`" if words == "runs N" else f"`--atomicinfer-{words}`"
    is_for_recording = command == "analyze" and words.startswith(("include", "runs"))
    return f"`{'atomicinfer record ' * is_for_recording}--{words}`"


def headline(analysis: Analysis) -> str:
    """The result in one sentence."""
    state = sharing(analysis)
    if not is_clean(analysis):
        return "; ".join(filter(None, (tally(analysis), state)))
    return f"No findings; {state[0].lower()}{state[1:]}"


def is_clean(analysis: Analysis) -> bool:
    """Alarms were looked for, and there are none."""
    is_quiet = all(each.severity == "note" for each in analysis.findings)
    return is_quiet and analysis.rules == "evidence"


def blind_spots(analysis: Analysis, command: Command) -> list[str]:
    """What the silence of a clean run does not cover. Without sharing, it covers nothing."""
    recording = analysis.recording
    if not is_clean(analysis) or not recording.shared_objects:
        return []
    include = option(command, "include")
    spots = [f"Code that did not run, and the insides of packages that {include} did not name."]
    if alone := [short(name) for name in recording.single_threaded]:
        names = first_few(alone, 3)
        spots.append(f"{counted(len(alone), 'method')} that ran in one thread at most: {names}.")
    if recording.runs < 2 and not analysis.audit:
        spots.append(f"What other schedules reach. Record more with {option(command, 'runs N')}.")
    return spots


def was_run(finding: Finding) -> bool:
    """Whether `confirm` brought its interleaving about."""
    tried = finding.confirmation
    return tried is not None and tried.outcome in ("failed", "reached")


def actor(finding: Finding, party: int) -> str:
    """What one party of a finding is called."""
    if finding.is_in_requests:
        return "Request"
    if finding.store and finding.shared_because:
        return "Caller"
    return "Task" if any(each.is_task for each in finding.threads[party : party + 1]) else "Thread"


def evidence(finding: Finding) -> str:
    return "proved" if finding.has_failed else "observed" if finding.observed else "predicted"


def outcome(confirmation: Confirmation) -> str:
    return f"{OUTCOMES[confirmation.outcome]}: {confirmation.effect}."


def tally(analysis: Analysis) -> str:
    """The findings by severity, such as "2 errors and 1 note"; empty if there are none."""
    counts = Counter(finding.severity for finding in analysis.findings)
    parts = [counted(counts[each], each) for each in get_args(Severity) if counts[each]]
    failed = sum(finding.has_failed for finding in analysis.findings)
    return joined(parts) + f", {failed:,} made to fail" * bool(failed)


def sharing(analysis: Analysis) -> str:
    """What is shared, and how much of it is guarded."""
    sets = analysis.atomic_sets
    shared = analysis.recording.shared_objects
    if shared == 0 and analysis.audit:
        return "The calls share nothing"
    if shared == 0:
        return "Nothing was shared between threads" + " or tasks" * bool(analysis.recording.tasks)
    if not sets:
        return f"No atomic sets were found in {counted(shared, 'shared object')}"
    found = counted(len(sets), "atomic set")
    unguarded = sum(not each.guarded_by for each in sets)
    if len(sets) == 1:
        return f"{found}, {'with no guard' if unguarded else 'guarded by a lock'}"
    if unguarded:
        return f"{found}, {unguarded:,} with no guard"
    return f"{found}, each guarded by a lock"


def things_to_try(analysis: Analysis, command: Command) -> tuple[str, ...]:
    """How to get a result, if this run gave none."""
    has_sets = analysis.recording.shared_objects and analysis.atomic_sets
    if analysis.audit or analysis.findings or has_sets:
        return ()
    return (
        f"Audit a package with {option(command, 'audit PACKAGE')}. That needs no threads: each "
        "call into it is taken to run beside every other.",
        f"Trace the code that holds the state with {option(command, 'include NAME')}. Installed "
        "packages and the standard library are left out by default.",
        "Record a workload in which at least two threads use the same objects.",
        f"Record other schedules with {option(command, 'runs N')}.",
    )


def incompleteness(analysis: Analysis) -> Advice | None:
    """Why the analysis is incomplete, if it is."""
    if analysis.complete and not analysis.recording.problems:
        return None
    return Advice(
        "problem",
        "The analysis is incomplete",
        "Sets may be missing or too small. Record again and let every process finish.",
        analysis.recording.problems or ("A process ended without closing its trace.",),
    )


def caveats(analysis: Analysis) -> Advice | None:
    found = analysis.recording.caveats
    return Advice("caution", "What may be missing", details=found) if found else None


def trust(analysis: Analysis, command: Command) -> list[Advice]:
    """The strengths and limits of the recording, the worst first."""
    recording = analysis.recording
    notes = [incompleteness(analysis) or Advice("good", "Every trace is complete")]
    notes += filter(None, [caveats(analysis)])
    if audit := analysis.audit:
        notes.append(Advice("caution" if audit.unreached else "good", safety.coverage(audit)))
    elif recording.tasks:
        parties = f"{counted(recording.threads, 'thread')} and {counted(recording.tasks, 'task')}"
        notes.append(Advice("good", f"{parties} ran traced code"))
    elif recording.threads < 2:
        include = option(command, "include NAME")
        action = f"Start a second thread, or trace the code that it runs with {include}."
        title = "Only one thread ran traced code" if recording.threads else "No traced code ran"
        notes.append(Advice("problem", title, action))
    else:
        notes.append(Advice("good", f"{recording.threads:,} threads ran traced code"))
    if recording.runs < 2 and not analysis.audit:
        action = (
            f"Other schedules can reach other code. Record more with {option(command, 'runs N')}."
        )
        notes.append(Advice("caution", "Only one run was recorded", action))
    elif recording.runs > 1:
        notes.append(Advice("good", f"{counted(recording.runs, 'run')} were merged"))
    if analysis.rules == "paper":
        action = (
            "They take what never interleaved for atomic, and threads seldom switch inside a "
            "method. Check large sets against the source."
        )
        notes.append(Advice("caution", "The paper's rules were used", action))
    if recording.single_threaded:
        title = f"{counted(len(recording.single_threaded), 'method')} ran in one thread at most"
        action = "If several threads can call them, add that to the workload and record again."
        notes.append(Advice("caution", title, action, recording.single_threaded))
    return sorted(notes, key=lambda note: ("problem", "caution", "good").index(note.level))
