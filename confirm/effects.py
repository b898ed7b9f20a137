"""How a forced run differs from unforced ones, in whatever those agree on."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

from atomicinfer.confirm.runs import Run
from atomicinfer.infer.model import Position, attribute_of
from atomicinfer.tracer.forcing.script import Note

_TRACEBACK = re.compile(
    r"^([ |]*)Traceback \(most recent call last\):\n((?:\1 .*\n)+)\1([\w.<>]+)", re.MULTILINE
)
_FRAME = re.compile(r'File "(.*)", line (\d+),? in (.*)')
_RAISER = re.compile(r"^Exception in thread .*:$", re.MULTILINE)
_MOST_COLUMNS = 100


class Effect(NamedTuple):
    text: str
    is_output: bool = False
    """Output can depend on the schedule without being wrong, so it needs more proof."""


def _quoted(line: str) -> str:
    return f'"{line[:_MOST_COLUMNS]}{"..." * (len(line) > _MOST_COLUMNS)}"'


def _lines(run: Run) -> Counter[str]:
    """In no order, since threads print in any; and which of them raises is chance too."""
    lines = (line for stream in run.streams for line in _RAISER.sub("", stream).splitlines())
    return Counter(line for line in lines if line and not line.startswith("atomicinfer: "))


def _failed_tests(run: Run) -> set[str]:
    return {name for name, has_failed in run.notes[Note.TEST] if has_failed}


class Comparison:
    def __init__(self, known: Sequence[Position]) -> None:
        """`known` are the lines of a finding. They give the full names of functions."""
        self._known = known

    def _function(self, file: str, name: str) -> str:
        same = (
            p for p in self._known if file.endswith(p.file) and attribute_of(p.function) == name
        )
        return next((each.function for each in same), f"{name} ({file.rpartition('/')[2]})")

    def _exceptions(self, run: Run) -> dict[str, None]:
        found = (each for stream in run.streams for each in _TRACEBACK.findall(stream))
        return dict.fromkeys(
            f"{name} in {self._function(file, function)}"
            for _, frames, name in found
            for file, _, function in _FRAME.findall(frames)[-1:]
        )

    def _hang(self, run: Run) -> str:
        if run.deadlock:
            return f"a hang: threads wait for each other's locks in {' and '.join(run.deadlock)}"
        places = set()
        for stack in run.stacks.split("(most recent call first)"):
            own = [each for each in _FRAME.findall(stack) if "/lib/python3" not in each[0]]
            places |= {f"{name} ({file.rpartition('/')[2]}:{line})" for file, line, name in own[:1]}
        where = f": threads wait in {', '.join(sorted(places)[:4])}" * bool(places)
        return f"a hang{where}"

    def _effects(self, forced: Run, unforced: Sequence[Run]) -> Iterator[Effect]:
        def new(channel: Callable[[Run], set[str] | dict[str, None]]) -> list[str]:
            usual = {each for run in unforced for each in channel(run)}
            return [each for each in channel(forced) if each not in usual]

        if any(run.status is None or run.deadlock for run in unforced):
            return
        if forced.status is None or forced.deadlock:
            yield Effect(self._hang(forced))
        # A program that raises at random proves nothing by raising something else.
        is_steady = len({frozenset(self._exceptions(run)) for run in unforced}) == 1
        exceptions = new(self._exceptions) if is_steady else []
        for name in sorted(new(_failed_tests)):
            yield Effect(f"{name} fails" + "".join(f", after {each}" for each in exceptions[:1]))
        yield from map(Effect, exceptions)
        statuses = {run.status for run in unforced}
        if len(statuses) == 1 and forced.status not in (0, *statuses):
            yield Effect(f"the exit status is {forced.status}, not {unforced[0].status}")
        if not forced.notes[Note.TEST]:  # pytest's own output has times and counts in it
            yield from _changed_output(forced, unforced)

    def effect(self, forced: Run, unforced: Sequence[Run]) -> Effect | None:
        return next(self._effects(forced, unforced), None)


def _changed_output(forced: Run, unforced: Sequence[Run]) -> Iterator[Effect]:
    each_run, lines = [_lines(run) for run in unforced], _lines(forced)
    steady = reduce(and_, each_run)
    is_steady = all(each == steady for each in each_run)
    missing = list(steady - lines)
    added = [line for line in lines - steady if is_steady]
    if missing and added:
        text = f"{_quoted(added[0])} in place of {_quoted(missing[0])}"
        yield Effect(f"the output has {text}", is_output=True)
    elif added:
        yield Effect(f"the output also has {_quoted(added[0])}", is_output=True)
    elif missing:
        yield Effect(f"the output lacks {_quoted(missing[0])}", is_output=True)
