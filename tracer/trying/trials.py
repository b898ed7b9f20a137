"""Tries two calls from the present state of the process: in each order, and interleaved."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from threading import Semaphore
from types import FrameType
from typing import Any, NamedTuple

from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling.plan import Place
from atomicinfer.tracer.trying import observing
from atomicinfer.tracer.trying.calls import Call
from atomicinfer.tracer.trying.containing import Copies
from atomicinfer.tracer.trying.interleaving import interleave, place_of
from atomicinfer.tracer.trying.observing import Holder
from atomicinfer.tracer.trying.orders import Case, Stop

RAISED, RESULT, FIELD, DISTINCT, HANDED = "raised", "result", "field", "distinct", "handed"
"""The sorts of path in an outcome. After a space comes a party or a field, and then a tab."""
RETURNS = "nothing"
SERIAL = (((0,), (1,)), ((1,), (0,)))

_LIMIT, _GLANCE, _MOST_IDLE = 8.0, 0.01, 8  # seconds for a run, and between glances; glances
_MOST_VISITS, _MOST_STOPS, _MOST_RIVALS = 200, 7, 3
_SORTS = (RAISED, RESULT, DISTINCT, HANDED, FIELD)

Turns = tuple[tuple[Any, ...], ...]
Outcome = dict[str, str]


class Party(NamedTuple):
    call: Call
    function: Any


class Visit(NamedTuple):
    """Of a call that runs alone, to the line of a step."""

    line: tuple[str, str]
    before: Stop
    inside: list[Stop]
    """Before the line's store, and the first line that it calls."""
    after: list[Stop]


class Proved(NamedTuple):
    turns: Turns
    path: str
    value: str
    serial: list[str]
    hazard: int


def line_of(place: Place) -> tuple[str, str]:
    return place.function.rpartition(".")[2], place.text


def _wait(halted: Semaphore, thread: int) -> bool:
    """A thread that stays asleep is blocked. One that is only slow, on a busy machine, is not."""
    idle = 0
    while idle < _MOST_IDLE and not halted.acquire(timeout=_GLANCE):
        idle = idle + 1 if _probe.glance(thread) == "S" else 0
    return idle < _MOST_IDLE


def _spread(items: Sequence[Visit]) -> list[Visit]:
    """The second comes early: by then a loop is under way, and a counter has counted."""
    return [
        items[at]
        for at in dict.fromkeys((0, 1, len(items) - 1, len(items) // 2))
        if 0 <= at < len(items)
    ]


class Trial:
    def __init__(
        self, case: Case, parties: Sequence[Party], copies: Copies, is_ours: Callable[[str], bool]
    ) -> None:
        self._case, self.parties, self._copies, self._is_ours = case, parties, copies, is_ours
        self._places = [place for hazard in case.hazards for steps in hazard for place in steps]
        self._lines = set(map(line_of, self._places))
        self._serial: dict[Turns, list[Outcome]] = {}
        self.runs = self.held = self.blocked = 0

    def _run(self, function: Callable[[], object]) -> Any:
        self.runs += 1
        return self._copies.run(function, _LIMIT)

    def _alone(self, party: Party) -> list[Visit]:
        visits: list[Visit] = []
        counts: Counter[object] = Counter()
        calls: Counter[object] = Counter()
        waiting: dict[FrameType | None, Visit] = {}  # the frames that are at a step
        names = {function for function, _ in self._lines}

        def enter(frame: FrameType, event: str, _: object) -> Any:
            calls[key := (frame.f_code, frame.f_lineno)] += 1
            visit = waiting.get(frame.f_back)
            if visit and all(each[2] != event for each in visit.inside):
                visit.inside.append((*place_of(frame, event), calls[key]))
            if frame.f_code.co_name not in names:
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
        return [
            Visit(tuple(line), tuple(before), [*map(tuple, inside)], [*map(tuple, after)])
            for line, before, inside, after in self._run(partial(self._alone, party))
        ]

    def holders(self, turns: Turns) -> dict[str, Holder]:
        """Runs the calls here and now."""
        return self._play(turns)[1]

    def _handed(self, party: int, frame: FrameType, lent: list[Any]) -> Outcome:
        """What the package passes to other code of a dict that is a variable, as a default is."""
        caller, found = frame.f_back, Outcome()
        if caller and self._is_ours(caller.f_globals.get("__name__") or ""):
            is_outside = not self._is_ours(frame.f_globals.get("__name__") or "")
            for name, value in frame.f_locals.items() if is_outside else ():
                if any(value is each for each in lent):
                    found |= observing.leaves(name, value, [], is_deep=False)
        return {f"{HANDED} {party}\t{path}": value for path, value in found.items()}

    def _play(self, turns: Turns) -> tuple[Outcome | None, dict[str, Holder]]:
        holders: dict[str, Holder] = {}
        found: Outcome = {}
        kept: dict[str, list[object]] = {field: [] for field in self._case.fields}
        names = {function for function, _ in self._lines}

        def watch(party: int, frame: FrameType, event: str, _: object) -> None:
            """Find the fields, and what the package hands out of them."""
            if frame.f_code.co_name in names and len(holders) < len(kept):
                for field in kept.keys() - holders.keys():
                    holders.update({field: h} if (h := observing.holder_of(field, frame)) else {})
            if lent := [e.owner for e in holders.values() if type(e.owner) is dict]:
                is_due = event == "call" and self._case.has_state
                found.update(self._handed(party, frame, lent) if is_due else ())
            elif len(holders) == len(kept):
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
            has_raised = issubclass(type(result), Exception) and result.__traceback__
            is_followed &= not (has_raised and observing.comes_from_tests(result))
            found[f"{RAISED} {at}\t"] = type(result).__name__ if has_raised else RETURNS
            parts = (
                {}
                if has_raised
                else observing.leaves(f"results[{at}]", result, given, is_deep=True)
            )
            found |= {f"{RESULT} {at}\t{path}": value for path, value in parts.items()}
        for field, holder in holders.items():
            found[f"{DISTINCT} {field}\t"] = str(len(set(map(id, kept[field]))))
            parts = observing.leaves("{}", holder.value(), [], is_deep=False)
            found |= {f"{FIELD} {field}\t{p}": v for p, v in parts.items() if self._case.has_state}
        return found if is_followed else None, holders

    def _outcome(self, turns: Turns) -> Outcome | None:
        """None if the turns could not be followed."""
        found: Outcome | None = self._run(lambda: self._play(turns)[0])
        return found

    def _serially(self, times: int) -> list[list[Outcome]]:
        for turns in SERIAL:
            runs = self._serial.setdefault(turns, [])
            runs += (self._outcome(turns) or {} for _ in range(len(runs), times))
        return list(self._serial.values())

    def _telling(self, forced: Sequence[Outcome], times: int) -> list[str]:
        """The paths on which each way agrees with itself, and the forced with neither order."""
        ways = [forced, *self._serially(times)]
        paths = (p for p in forced[0] if all(len({o.get(p) for o in runs}) == 1 for runs in ways))
        found = [
            path
            for path in paths
            if all(runs[0].get(path) not in (None, forced[0][path]) for runs in ways[1:])
            and (not path.startswith(RAISED) or forced[0][path] != RETURNS)
        ]
        return sorted(found, key=lambda path: _SORTS.index(path.partition(" ")[0]))

    def judge(self, turns: Turns, control: Stop, hazard: int) -> Proved | None:
        """`control` lies before the first step. A switch there must not do the same harm."""
        if (first := self._outcome(turns)) is None:
            self.blocked += 1
            return None
        self.held += 1
        if not self._telling([first], 1) or (again := self._outcome(turns)) is None:
            return None
        if not (paths := self._telling([first, again], 2)):
            return None
        outside = self._outcome(((0, *control), (1,), (0,))) or {}
        for path in (each for each in paths if outside.get(each) != first[each]):
            serial = list(dict.fromkeys(runs[0][path] for runs in self._serial.values()))
            return Proved(turns, path, first[path], serial, hazard)
        return None

    def schedules(self, own: list[Visit], rival: list[Visit]) -> Iterator[tuple[Turns, Stop, int]]:
        """Each with its control and its hazard. Those with one switch come first."""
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
            stops += (stop for at in starts[:1] * (first != last) for stop in own[at].after)
            stops = [each for each in dict.fromkeys(stops) if each != control][:_MOST_STOPS]
            yield from ((((0, *stop), (1,), (0,)), control, hazard) for stop in stops)
            halts = [stop for each in taken[:1] + taken[-1:] for stop in (*each.after, each.before)]
            for halt in list(dict.fromkeys(halts))[:_MOST_RIVALS]:
                turns = (((0, *stop), (1, *halt), (0,), (1,)) for stop in stops[:2])
                longer += [(each, control, hazard) for each in turns]
        yield from longer
