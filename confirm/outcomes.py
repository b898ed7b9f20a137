"""What a run comes to, and how that differs from what the serial orders do."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from atomicinfer.confirm.runs import Run
from atomicinfer.infer.model import short
from atomicinfer.tracer.scheduling.outcome import CHANGED, FIELD, IDENTITY, OUTPUT, RESULT
from atomicinfer.tracer.scheduling.plan import Ending, Frame, Note
from atomicinfer.tracer.scheduling.values import MISSING

RAISED, UNCAUGHT, TEST, STATUS, HANG = "raised", "uncaught", "test", "status", "hang"
_TRACEBACK = re.compile(
    r"^([ |]*)Traceback \(most recent call last\):\n((?:\1 .*\n)+)\1([\w.<>]+)", re.MULTILINE
)
_FRAME = re.compile(r'File "(.*)", line (\d+),? in (.*)')
_LONGEST = 80  # of a value that is quoted
PRINTED = "printed"  # by the whole program, in any order
_SORTS = (RAISED, FIELD, RESULT, OUTPUT, IDENTITY, CHANGED, PRINTED)

Difference = dict[str, str]
"""The parts of an outcome that prove something, by path."""


class Outcome(NamedTuple):
    failures: dict[str, str]
    """Each has a sort, a space and what tells it from others; and its words."""
    values: dict[str, str]
    """Empty unless all operations ended, with nobody else's help."""
    is_followed: bool
    """Every turn went as far as it should."""


def stuck(run: Run) -> list[Sequence[Frame]]:
    """The stacks of the threads of a run that hangs."""
    told = [*run.notes(Note.WAITING), *filter(None, run.notes(Note.STUCK)[-1:])]
    return [stack for stack in told[-1] if stack] if told and run.status is None else []


def _failures(run: Run) -> Iterator[tuple[str, str]]:
    if run.status is None:
        places = sorted({f"{short(each[-1].function)}:{each[-1].line}" for each in stuck(run)})
        yield f"{HANG} ", "a hang" + f": threads wait in {', '.join(places[:4])}" * bool(places)
    for _, error in run.notes(Note.RAISED):
        name, _, where = error.partition(" in ")
        yield f"{RAISED} {error}", f"{name} in {short(where)}" if where else name
    for name, has_failed, _ in run.notes(Note.TEST):
        if has_failed:
            yield f"{TEST} {name}", f"{name} fails"
    texts = (run.errors, *(text + "\n" for *_, text in run.notes(Note.TEST)))
    for _, frames, name in (each for text in texts for each in _TRACEBACK.findall(text)):
        for file, line, function in _FRAME.findall(frames)[-1:]:
            words = f"{name} in {function} ({file.rpartition('/')[2]}:{line})"
            yield f"{UNCAUGHT} {words}", words
    if run.status and not run.notes(Note.TEST):
        yield f"{STATUS} {run.status}", f"the exit status is {run.status}"


def of(run: Run) -> Outcome:
    values: dict[str, str] = {}
    for each in () if run.notes(Note.DISTURBED) else run.notes(Note.VALUES):
        values = each | values
    if values:
        values |= {f"{RAISED} {role}\t": error for role, error in run.notes(Note.RAISED)}
    if values and not run.notes(Note.TEST):  # pytest's own output has times and counts in it
        lines = Counter(run.output.splitlines())
        values |= {f"{PRINTED} \t{line!r}": str(count) for line, count in lines.items()}
    endings = {ending for _, ending, _ in run.notes(Note.TURN)}
    is_followed = bool(run.notes(Note.MET)) and endings <= {Ending.POINT, Ending.END}
    return Outcome(dict(_failures(run)), values, is_followed and bool(values))


def sort_of(path: str) -> str:
    return path.partition(" ")[0]


def _root(path: str) -> str:
    return path.partition("\t")[0]


def new_failure(
    forced: Sequence[Outcome], others: Sequence[Outcome], counts: Callable[[str], bool]
) -> Difference:
    """One that every forced run has, and no other."""
    for key, words in forced[0].failures.items():
        is_new = all(key not in each.failures for each in others)
        if is_new and counts(key) and all(key in each.failures for each in forced):
            return {key: words}
    return {}


def _steady(orders: Sequence[Sequence[Outcome]]) -> set[str]:
    """The paths that are the same in all runs of each order."""
    every = [each.values for runs in orders for each in runs]
    paths = {path for values in every for path in values}
    roots = [set(map(_root, values)) for values in every]
    # A field, container or call that some run did not come to is unknown there, not missing.
    unseen = {
        r
        for r in map(_root, paths)
        if sort_of(r) in (FIELD, CHANGED, RESULT) and not all(r in each for each in roots)
    }
    varying, reshaped = set(), set()
    for runs in orders:
        for path in paths:
            if len(found := {each.values.get(path) for each in runs}) > 1:
                varying.add(path)
                reshaped |= {_root(path)} if None in found else set()
    return {
        path
        for path in paths - varying
        if _root(path) not in unseen and (_root(path) not in reshaped or path.endswith("\t#"))
    }


def new_values(
    forced: Sequence[Outcome],
    serials: Sequence[Sequence[Outcome]],
    counts: Callable[[str], bool],
    *,
    is_joint: bool,
) -> Difference:
    """A value that neither order gives; or if `is_joint`, two that neither gives together."""
    if not all(each.values for each in forced) or not all(
        e.is_followed for s in serials for e in s
    ):
        return {}
    own = forced[0].values
    paths = sorted(
        filter(counts, _steady([forced, *serials])),
        key=lambda p: (_SORTS.index(sort_of(p)), p not in own, p.endswith("#"), len(p), p),
    )
    one, other = ([p for p in paths if own.get(p) != runs[0].values.get(p)] for runs in serials)
    telling = [path for path in one if path in other][:1]
    one, other = ([p for p in each if sort_of(p) != PRINTED] for each in (one, other))
    if not telling and is_joint and one and other:
        telling = [one[0], other[0]]
    return {path: own.get(path, MISSING) for path in telling}


def shows(outcome: Outcome, difference: Difference) -> bool:
    return all(
        path in outcome.failures or (outcome.values and outcome.values.get(path, MISSING) == value)
        for path, value in difference.items()
    )


def _quoted(value: str) -> str:
    return value[:_LONGEST] + "..." * (len(value) > _LONGEST)


def _times(count: str) -> str:
    return {MISSING: "never", "1": "once"}.get(count, f"{count} times")


def _says(path: str, value: str, functions: Sequence[str]) -> tuple[str, str]:
    """What a part of an outcome is, and the verb to go on with."""
    (sort, _, name), rest = _root(path).partition(" "), path.partition("\t")[2]
    if sort in (FIELD, CHANGED):
        what = short(name) + rest.removesuffix("#")
        return f"`{f'len({what})' if rest.endswith('#') else what}` ends as {value}", "is"
    if sort == PRINTED:
        return f"the program prints {_quoted(rest)} {_times(value)}", "does so"
    role, _, function = name.partition(" ")
    who = f"`{short(function or functions[int(role)])}`"
    who = f"{('the first', 'the second')[int(role)]} {who}" if len({*functions}) == 1 else who
    if sort == IDENTITY:
        return "the two get objects of their own", "is"
    if sort == RAISED:
        return (
            f"{who} raises {'nothing' if value == MISSING else value.partition(' ')[0]}",
            "raises",
        )
    if sort == OUTPUT:
        lines = f"{value} line{'s' * (value != '1')}"
        return (
            f"{who} puts out {lines if rest == '#' else value.replace(MISSING, 'nothing')}",
            "puts out",
        )
    if rest.endswith("#"):
        return (
            f"in what {who} returns, the length{f' of `{rest[:-1]}`' * (rest != '#')} is {value}",
            "is",
        )
    return (
        (f"in what {who} returns, `{rest}` is {value}", "is")
        if rest
        else (f"{who} returns {value}", "returns")
    )


def in_words(difference: Difference, serials: Sequence[Outcome], functions: Sequence[str]) -> str:
    (path, value), *rest = difference.items()
    if "\t" not in path:
        return value + "; one after the other, that does not happen" * bool(serials)
    says, verb = _says(path, _quoted(value), functions)
    if rest:
        also = _says(rest[0][0], _quoted(rest[0][1]), functions)[0]
        return f"{says}, and {also}; one after the other, it is never both"
    if sort_of(path) == IDENTITY:
        return f"{says}; one after the other, they get the same"
    usual = dict.fromkeys(_quoted(each.values.get(path, MISSING)) for each in serials)
    if sort_of(path) == PRINTED:
        return f"{says}; one after the other, {' or '.join(map(_times, usual))}"
    return f"{says}; one after the other, it {verb} {' or '.join(usual)}"
