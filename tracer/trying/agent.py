"""Follows the tests' calls into the package. It notes which come to a step, or tries those."""

import json
import linecache
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache, partial
from posix import _exit
from runpy import run_path
from time import monotonic
from types import FrameType, ModuleType
from typing import Any

from atomicinfer.tracefile.names import is_audited
from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling import tests
from atomicinfer.tracer.scheduling.plan import PLAN, TESTS_PLUGIN, Note, Notebook, from_data
from atomicinfer.tracer.settings import Settings
from atomicinfer.tracer.trying import orders, telling
from atomicinfer.tracer.trying.calls import Call
from atomicinfer.tracer.trying.containing import Copies, Ended
from atomicinfer.tracer.trying.orders import Case, Key, Order, Script, Settled, Sighted, unproved
from atomicinfer.tracer.trying.requests.agent import RequestAgent
from atomicinfer.tracer.trying.spelling import Speller
from atomicinfer.tracer.trying.trials import SERIAL, Party, Trial, line_of

_OPTIMIZED, _GENERATOR, _ASYNCHRONOUS = 0x01, 0x20, 0x80 | 0x200
_MOST_ALIKE = 2  # calls of one function in one test that come to the same steps
_MOST_ORIGINS, _MOST_KEPT = 500, 3
_MOST_BLOCKED = 2  # schedules of one pair, after which a lock is taken to keep them apart
_CHECK_LIMIT = 20.0


def _begins(frame: FrameType) -> bool:
    return frame.f_lineno == frame.f_code.co_firstlineno


def _is_users(frame: FrameType) -> bool:
    """Whether a user could make this call, and it is one that is just beginning."""
    code = frame.f_code
    name = code.co_name
    is_public = name.isidentifier() and (name[0] != "_" or name.endswith("__"))
    is_function = code.co_flags & _OPTIMIZED and not code.co_flags & _ASYNCHRONOUS
    is_resumed = code.co_flags & _GENERATOR and not _begins(frame)
    return bool(is_public and is_function and not is_resumed and name != "__del__")


class _Progress:
    """Of one case."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.kept: list[Party] = []
        self.runs = self.held = 0
        self.obstacle = "no two calls of the tests' could be interleaved at its steps"
        self.left = set(case.calls)


class Agent:
    def __init__(self, order: Order, note: Notebook) -> None:
        self._order, self._note, self._copies = order, note, Copies()
        self._is_ours = cache(partial(is_audited, packages=order.packages))
        places = (p for case in order.cases for hazard in case.hazards for s in hazard for p in s)
        self._lines = set(map(line_of, places))
        self._functions = {function for function, _ in self._lines}
        self._open = [_Progress(case) for case in order.cases if case.calls]
        self._deadline = monotonic() + order.limit
        self._test, self._counts = "", Counter[str]()
        self._outer: FrameType | None = None
        self._key: Key | None = None
        self._call: Call | None = None
        self._seen: set[tuple[str, str]] = set()
        self._resting: dict[int, tuple[Key, set[tuple[str, str]]]] = {}
        self._alike: Counter[object] = Counter()
        self._origins: dict[int, tuple[object, Call]] = {}

    def begin_test(self, name: str) -> None:
        self._test, self._counts, self._outer, self._resting = name, Counter(), None, {}
        sys.settrace(self._trace)

    def _trace(self, frame: FrameType, event: str, _: object) -> Any:
        if self._outer is not None:
            is_step = self._order.is_survey and frame.f_code.co_name in self._functions
            return self._follow if is_step else None
        if not self._is_ours(frame.f_globals.get("__name__") or ""):
            return None
        self._outer, self._key, self._call = frame, None, None
        if frame.f_code.co_flags & _GENERATOR and id(frame) in self._resting and not _begins(frame):
            self._key, self._seen = self._resting.pop(id(frame))
        elif _is_users(frame):
            name = frame.f_code.co_qualname
            self._key = self._test, name, self._counts[name]
            self._counts[name] += 1
            self._seen = set()
            self._call = Call.of(frame) if self._order.emits else None
            for progress in [each for each in self._open if self._key in each.left]:
                self._try(progress, self._key, Call.of(frame))
        frame.f_trace_lines = self._order.is_survey and frame.f_code.co_name in self._functions
        return self._follow

    def _follow(self, frame: FrameType, event: str, result: object) -> Any:
        if event == "line":
            text = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
            self._seen |= {(frame.f_code.co_name, text)} & self._lines
        elif event == "return" and frame is self._outer:
            self._outer = None
            if self._key and frame.f_code.co_flags & _GENERATOR:  # its parts are one call
                self._resting[id(frame)] = self._key, self._seen
            self._end_call(result)
        return self._follow

    def _end_call(self, result: object) -> None:
        if self._key and self._seen:
            lines = tuple(sorted(self._seen))
            self._alike[self._key[:2], lines] += 1
            if self._alike[self._key[:2], lines] <= _MOST_ALIKE:
                self._note(orders.CALL, Sighted(self._key, lines))
        if self._call:
            made = self._call.receiver if self._call.code.co_name == "__init__" else result
            if len(self._origins) >= _MOST_ORIGINS:
                del self._origins[next(iter(self._origins))]
            self._origins.setdefault(id(made), (made, self._call))

    def _pairs(self, progress: _Progress, own: Party) -> Iterator[tuple[Party, Party]]:
        """The present call finds its state cold, so it is in each: against itself, or one kept."""
        yield own, own
        receiver = own.call.receiver
        for other in progress.kept[: -_MOST_KEPT - 1 : -1]:
            is_alike = type(other.call.receiver) is type(receiver) and not other.call.builds
            if is_alike and other.call.code.co_varnames[:1] == ("self",) and not own.call.builds:
                other = other._replace(call=other.call.on(receiver))
            yield from ((own, other), (other, own))

    def _try(self, progress: _Progress, key: Key, call: Call) -> None:
        case, function = progress.case, call.function()
        progress.left.remove(key)
        self._note(orders.BEGUN, case.id)
        found = None
        if function is not None:
            # Later calls get their share of the runs.
            most = progress.runs + (case.most_runs - progress.runs) // min(
                len(progress.left) + 1, 3
            )
            found = self._search(progress, Party(call, function), most)
            progress.kept.append(Party(call, function))
        if found or not progress.left or progress.runs >= case.most_runs:
            self._open.remove(progress)
        self._note(orders.SETTLED, found or unproved(case.id, progress.held, progress.obstacle))
        if not self._open or monotonic() > self._deadline:
            _exit(0)

    def _search(self, progress: _Progress, own: Party, most: int) -> Settled | None:
        visits: dict[int, Any] = {}
        for parties in list(self._pairs(progress, own)):
            trial = Trial(progress.case, parties, self._copies, self._is_ours)
            try:
                for each in (each for each in parties if id(each) not in visits):
                    visits[id(each)] = trial.visits(each)
                for schedule in trial.schedules(*(visits[id(each)] for each in parties)):
                    if progress.runs + trial.runs >= most or monotonic() > self._deadline:
                        return None
                    if proved := trial.judge(*schedule):
                        return self._tell(progress, trial, proved)
                    if trial.blocked > _MOST_BLOCKED:
                        break
            except Ended as why:
                progress.obstacle = str(why)
            finally:
                progress.runs, progress.held = (
                    progress.runs + trial.runs,
                    progress.held + trial.held,
                )
        return None

    def _tell(self, progress: _Progress, trial: Trial, proved: Any) -> Settled:
        found = telling.settled(progress.case.id, trial, proved, self._is_ours)
        if not self._order.emits:
            return found
        speller = partial(Speller, self._is_ours, self._origins)
        earlier = [each.call for each in progress.kept[:_MOST_KEPT]]
        rival = trial.parties[1].call.code
        earlier += [each for _, each in self._origins.values() if each.code is rival][:_MOST_KEPT]
        rows, why = self._copies.run(partial(telling.scripts, trial, proved, speller, earlier), 20)
        return found._replace(
            scripts=tuple(Script(*from_data(row)) for row in rows), unwritable=why
        )

    def check(self) -> None:
        """Run an emitted test's three ways, contained: it has none of the tests' mocks."""

        def outcome(turns: object) -> object:
            names = run_path(self._order.check)
            return names["outcome"](turns or names["TURNS"])

        sys.path[:] = self._order.path
        try:
            ways = (*SERIAL, (), ())
            found = [self._copies.run(partial(outcome, each), _CHECK_LIMIT) for each in ways]
        except Ended:
            found = []
        self._note(orders.CHECKED, found)
        _exit(0)


def start(settings: Settings) -> None:
    note = Notebook(settings.script)
    plugin = sys.modules[TESTS_PLUGIN] = ModuleType(TESTS_PLUGIN, tests.__doc__)
    if settings.is_child:
        return
    order = from_data(json.loads(_probe.read_file(f"{settings.script}/{PLAN}") or b""))
    agent = RequestAgent(order, note) if order.is_for_requests else Agent(order, note)
    vars(plugin).update(tests.hooks(settings.script, note, lambda: order.tests, agent.begin_test))
    note(Note.STARTED)
    if order.check and isinstance(agent, Agent):
        agent.check()
    agent.begin_test("")
