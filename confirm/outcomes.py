"""What a run comes to, and how that differs from what the serial orders do."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from atomicinfer.confirm.runs import Run
from atomicinfer.infer.model import short
from atomicinfer.tracer.scheduling.parts import Part, Sort
from atomicinfer.tracer.scheduling.plan import Ending, Frame, Note
from atomicinfer.tracer.scheduling.values import LENGTH, MISSING

_TRACEBACK = re.compile(
    r"^([ |]*)Traceback \(most recent call last\):\n((?:\1 .*\n)+)\1([\w.<>]+)", re.MULTILINE
)
_FRAME = re.compile(r'File "(.*)", line (\d+),? in (.*)')
_MOST_WAITS = 4  # that are named of a hang
HANG = Part(Sort.HANG, path=None)

Difference = dict[Part, str]
"""The parts of an outcome that prove something."""


class Outcome(NamedTuple):
    failures: dict[Part, str]
    """Each with its words."""
    values: dict[Part, str]
    """Empty unless all operations ended, and nobody else changed their fields."""
    is_followed: bool
    """Every turn went as far as it should."""
    is_timed: bool
    """A sleep or a time-out ended while a party was held, or waiting for a party was given up."""

    def shows(self, difference: Difference) -> bool:
        return all(
            part in self.failures or (self.values and self.values.get(part, MISSING) == value)
            for part, value in difference.items()
        )


def stuck(run: Run) -> list[Sequence[Frame]]:
    """The stacks of the threads of a run that hangs."""
    told = [*run.notes(Note.WAITING), *filter(None, run.notes(Note.STUCK)[-1:])]
    return [stack for stack in told[-1] if stack] if told and run.status is None else []


def raised_at(part: Part) -> str:
    """The `function:line`, if it is the exception of an operation."""
    return part.name.partition(" in ")[2] if part.sort == Sort.RAISED else ""


def _failures(run: Run) -> Iterator[tuple[Part, str]]:
    if run.status is None:
        places = sorted({f"{short(each[-1].function)}:{each[-1].line}" for each in stuck(run)})
        waits = ", ".join(places[:_MOST_WAITS])
        yield HANG, f"a hang: threads wait in {waits}" if waits else "a hang"
    for _, error in run.notes(Note.RAISED):
        name, _, where = error.partition(" in ")
        yield Part(Sort.RAISED, error, None), f"{name} in {short(where)}" if where else name
    for name, has_failed in run.notes(Note.TEST):
        if has_failed:
            yield Part(Sort.TEST, name, None), f"{name} fails"
    for text in (run.errors, *run.notes(Note.WARNING)):
        for _, frames, name in _TRACEBACK.findall(text):
            for file, line, function in _FRAME.findall(frames)[-1:]:
                words = f"{name} in {function} ({file.rpartition('/')[2]}:{line})"
                yield Part(Sort.UNCAUGHT, words, None), words
    if run.status and not run.notes(Note.TEST):
        yield Part(Sort.STATUS, str(run.status), None), f"the exit status is {run.status}"


def of(run: Run) -> Outcome:
    values: dict[Part, str] = {}
    for each in () if run.notes(Note.DISTURBED) else run.notes(Note.VALUES):
        values = {Part.parse(part): value for part, value in each.items()} | values
    if values:
        values |= {Part(Sort.RAISED, str(role)): error for role, error in run.notes(Note.RAISED)}
    if values and not run.notes(Note.TEST):  # pytest's own output has times and counts in it
        lines = Counter(run.output.splitlines())
        values |= {Part(Sort.PRINTED, path=repr(line)): str(n) for line, n in lines.items()}
    endings = {each.ending for each in run.notes(Note.TURN)}
    is_followed = bool(run.notes(Note.MET)) and endings <= {Ending.POINT, Ending.END}
    is_timed = Ending.GAVE_UP in endings or bool(run.notes(Note.TIMER))
    return Outcome(dict(_failures(run)), values, is_followed and bool(values), is_timed)


def new_failure(
    forced: Sequence[Outcome], others: Sequence[Outcome], counts: Callable[[Part], bool]
) -> Difference:
    """One that every forced run has, and no other."""
    for part, words in forced[0].failures.items():
        is_new = all(part not in each.failures for each in others)
        if is_new and counts(part) and all(part in each.failures for each in forced):
            return {part: words}
    return {}


def _is_length(part: Part) -> bool:
    return (part.path or "").endswith(LENGTH)


def _steady(ways: Sequence[Sequence[Outcome]]) -> Iterator[Part]:
    """The parts that are the same in all runs of each way to schedule the parties."""
    every = [each.values for runs in ways for each in runs]
    parts = {part for values in every for part in values}
    seen_by_all = set.intersection(*({part.root for part in values} for values in every))
    varying, reshaped = set(), set()
    for runs in ways:
        for part in parts:
            if len(found := {each.values.get(part) for each in runs}) > 1:
                varying.add(part)
                if None in found:  # its keys vary, and so only the number of its items can count
                    reshaped.add(part.root)
    for part in parts - varying:
        # A field, container or call that some run did not come to is unknown there, not missing.
        may_be_unknown = part.sort in (Sort.FIELD, Sort.CHANGED, Sort.RESULT)
        is_known = part.root in seen_by_all or not may_be_unknown
        if is_known and (part.root not in reshaped or part.path == LENGTH):
            yield part


def new_values(
    forced: Sequence[Outcome],
    serials: Sequence[Sequence[Outcome]],
    counts: Callable[[Part], bool],
    *,
    is_joint: bool,
) -> Difference:
    """A value that neither order gives; or if `is_joint`, two that neither gives together."""
    are_followed = all(each.is_followed for runs in serials for each in runs)
    if not are_followed or not all(each.values for each in forced):
        return {}
    own, sorts = forced[0].values, list[str](Sort)

    def plainest(part: Part) -> tuple[object, ...]:
        return sorts.index(part.sort), part not in own, _is_length(part), len(str(part)), str(part)

    parts = sorted(filter(counts, _steady([forced, *serials])), key=plainest)
    one, other = ([p for p in parts if own.get(p) != runs[0].values.get(p)] for runs in serials)
    found = [part for part in one if part in other][:1]
    one, other = ([p for p in each if p.sort != Sort.PRINTED] for each in (one, other))
    if not found and is_joint and one and other:
        found = [one[0], other[0]]
    return {part: own.get(part, MISSING) for part in found}
