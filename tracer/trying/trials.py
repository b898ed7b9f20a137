"""Tries two calls from the present state of the process: in each order, and interleaved."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from threading import Semaphore
from types import FrameType
from typing import Any, NamedTuple

from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling.parts import Part, Sort
from atomicinfer.tracer.trying import observing
from atomicinfer.tracer.trying.calls import Call
from atomicinfer.tracer.trying.interleaving import interleave, place_of
from atomicinfer.tracer.trying.observing import Holder
from atomicinfer.tracer.trying.plan import Line, Stop, line_of
from atomicinfer.tracer.trying.sandbox import Sandbox
from atomicinfer.tracer.trying.searching import Outcome, Progress, Trial

Turns = tuple[tuple[Any, ...], ...]
"""As in `interleave`."""
SERIAL: tuple[Turns, Turns] = ((0,), (1,)), ((1,), (0,))

_LIMIT, _GLANCE, _MOST_IDLE = 8.0, 0.01, 8  # seconds for a run, and between glances; glances
_MOST_VISITS, _MOST_STOPS, _MOST_RIVALS = 200, 7, 3
_NOTHING = "nothing"  # what a call that returns raises
# A proof quotes the first that differs. What callers see comes first, as a test can ask for that.
_SORTS = (Sort.RAISED, Sort.RESULT, Sort.IDENTITY, Sort.OUTPUT, Sort.FIELD)


class Party(NamedTuple):
    call: Call
    function: Any


class Visit(NamedTuple):
    """Of a call that runs alone, to the line of a step."""

    line: Line
    before: Stop
    inside: list[Stop]
    """Before the line's store, and the first line that it calls."""
    after: list[Stop]


class Schedule(NamedTuple):
    turns: Turns
    control: Stop
    """Before the first step."""
    hazard: int


class Proved(NamedTuple):
    schedule: Schedule
    part: Part
    value: str
    serial: list[str]
    """The values that the serial orders give the part."""


def _wait(halted: Semaphore, thread: int) -> bool:
    """A thread that stays asleep is blocked. One that is only slow, on a busy machine, is not."""
    idle = 0
    while idle < _MOST_IDLE and not halted.acquire(timeout=_GLANCE):
        idle = idle + 1 if _probe.glance(thread) == "S" else 0
    return idle < _MOST_IDLE


def _spread(items: Sequence[Visit]) -> list[Visit]:
    """The second comes early: by then a loop is under way, and a counter has counted."""
    count = len(items)
    return [items[at] for at in dict.fromkeys((0, 1, count - 1, count // 2)) if 0 <= at < count]


def _parts(sort: Sort, name: object, leaves: dict[str, str]) -> Outcome:
    return {Part(sort, str(name), path): value for path, value in leaves.items()}


class CallTrial(Trial):
    def __init__(
        self,
        progress: Progress,
        parties: Sequence[Party],
        sandbox: Sandbox,
        is_ours: Callable[[str], bool],
    ) -> None:
        super().__init__(progress, sandbox, _LIMIT)
        self.parties, self._is_ours = parties, is_ours
        self._lines = self._case.lines()
        self._functions = {function for function, _ in self._lines}
        self.blocked = 0
        """How many schedules could not be followed."""

    def _alone(self, party: Party) -> list[Visit]:
        visits: list[Visit] = []
        counts: Counter[object] = Counter()
        calls: Counter[object] = Counter()
        waiting: dict[FrameType | None, Visit] = {}  # the frames that are at a step

        def enter(frame: FrameType, event: str, _: object) -> Any:
            calls[key := (frame.f_code, frame.f_lineno)] += 1
            visit = waiting.get(frame.f_back)
            if visit and all(each[2] != event for each in visit.inside):
                visit.inside.append((*place_of(frame, event), calls[key]))
            if frame.f_code.co_name not in self._functions:
                return None
            frame.f_trace, frame.f_trace_opcodes = step, True
            return step

        def step(frame: FrameType, event: str, _: object) -> Any:
            counts[place := place_of(frame, event)] += 1
            stop = (*place, counts[place])
            if place[2] == "store" and frame in waiting:
                waiting[frame].inside[:0] = [stop]
            elif event in ("line", "return") and frame in waiting:
                waiting.pop(frame).after.append(stop)
            if event == "line" and place[:2] in self._lines and len(visits) < _MOST_VISITS:
                visits.append(waiting.setdefault(frame, Visit(place[:2], stop, [], [])))
            return step

        def make() -> object:
            sys.settrace(enter)
            return party.call.make(party.function)

        interleave([make], [(0,)], _wait)
        return visits

    def visits(self, party: Party) -> list[Visit]:
        return list(map(Visit._make, self._run(lambda: [*map(tuple, self._alone(party))])))

    def holders(self) -> dict[str, Holder]:
        """Of the fields. It makes the calls here and now, so it must be contained."""
        holders: dict[str, Holder] = {}
        self._play(SERIAL[0], holders)
        return holders

    def _handed(self, party: int, frame: FrameType, lent: list[Any]) -> Outcome:
        """What the package passes to other code of a dict that is a variable, as a default is."""
        caller, found = frame.f_back, Outcome()
        if caller and self._is_ours(caller.f_globals.get("__name__") or ""):
            is_outside = not self._is_ours(frame.f_globals.get("__name__") or "")
            for name, value in frame.f_locals.items() if is_outside else ():
                if any(value is each for each in lent):
                    found |= _parts(Sort.OUTPUT, party, observing.leaves(name, value))
        return found

    def _play(self, turns: Turns, holders: dict[str, Holder]) -> Outcome | None:
        """None if the turns could not be followed. It puts the fields' holders into the dict."""
        found: Outcome = {}
        fields = self._case.fields
        kept: dict[str, list[object]] = {field: [] for field in fields}

        def watch(party: int, frame: FrameType, event: str, _: object) -> None:
            """Find the fields, and what the package hands out of them."""
            for field in fields if frame.f_code.co_name in self._functions else ():
                if field not in holders and (holder := observing.holder_of(field, frame)):
                    holders[field] = holder
            if lent := [each.owner for each in holders.values() if type(each.owner) is dict]:
                if event == "call" and self._case.has_state:
                    found.update(self._handed(party, frame, lent))
            elif len(holders) == len(fields):
                sys.setprofile(None)

        def make(at: int) -> object:
            sys.setprofile(partial(watch, at))
            try:
                return self.parties[at].call.make(self.parties[at].function)
            finally:
                sys.setprofile(None)
                for field, holder in holders.items():
                    kept[field] += observing.coordinating(holder.value())

        results, is_followed = interleave([partial(make, 0), partial(make, 1)], turns, _wait)
        given = [each for party in self.parties for each in party.call.values()]
        given += (each.value() for each in holders.values())
        for at, result in enumerate(results):
            if issubclass(type(result), BaseException) and result.__traceback__:
                is_followed &= not observing.comes_from_tests(result)
                found[Part(Sort.RAISED, str(at))] = type(result).__name__
            else:
                found[Part(Sort.RAISED, str(at))] = _NOTHING
                leaves = observing.leaves(f"results[{at}]", result, given, is_deep=True)
                found |= _parts(Sort.RESULT, at, leaves)
        for field, holder in holders.items():
            found[Part(Sort.IDENTITY, field)] = str(len(set(map(id, kept[field]))))
            if self._case.has_state:
                found |= _parts(Sort.FIELD, field, observing.leaves("{}", holder.value()))
        return found if is_followed else None

    def _outcome(self, turns: Turns) -> Outcome:
        return self._outcome_of(partial(self._play, turns, {}))

    def _serial(self, first: int) -> Outcome:
        return self._outcome(SERIAL[first])

    def _differing(self, ways: Sequence[Outcome], control: Outcome) -> list[Part]:
        """Each has, by itself, a value that neither order gives. Not raising is no harm."""
        forced, *serial = ways
        found = (
            part
            for part, value in forced.items()
            if all(each.get(part, value) != value for each in serial)
            and control.get(part) != value
            and (part.sort, value) != (Sort.RAISED, _NOTHING)
        )
        return sorted(found, key=lambda part: _SORTS.index(part.sort))

    def attempt(self, schedule: Schedule) -> Proved | None:
        force = partial(self._outcome, schedule.turns)
        if not (outcome := force()):
            self.blocked += 1
            return None
        control = partial(self._outcome, ((0, *schedule.control), (1,), (0,)))
        if not (difference := self._judge(outcome, force, control)):
            return None
        part = next(iter(difference[0]))
        value, *serial = (each[part] for each in difference)
        return Proved(schedule, part, value, list(dict.fromkeys(serial)))

    def schedules(self, own: list[Visit], rival: list[Visit]) -> Iterator[Schedule]:
        """From the visits of each party. Those with one switch come first."""
        longer = []
        for hazard, (steps, others) in enumerate(self._case.hazards):
            first, last = line_of(steps[0]), line_of(steps[-1])
            starts = [at for at, each in enumerate(own) if each.line == first]
            ends = [each for each in own[min(starts, default=len(own)) :] if each.line == last]
            taken = [each for each in rival if each.line in map(line_of, others)]
            if not ends or not (taken or self.parties[0] == self.parties[1]):
                continue
            control = own[starts[0]].before
            stops = [each.before for each in _spread(ends)]
            stops += (stop for each in _spread(ends)[:2] for stop in each.inside)
            stops += own[starts[0]].after if first != last else ()
            stops = [each for each in dict.fromkeys(stops) if each != control][:_MOST_STOPS]
            yield from (Schedule(((0, *stop), (1,), (0,)), control, hazard) for stop in stops)
            halts = [stop for each in taken[:1] + taken[-1:] for stop in (*each.after, each.before)]
            for halt in list(dict.fromkeys(halts))[:_MOST_RIVALS]:
                turns = (((0, *stop), (1, *halt), (0,), (1,)) for stop in stops[:2])
                longer += [Schedule(each, control, hazard) for each in turns]
        yield from longer
