"""Follows the tests' calls into the package. It notes which come to a step, or tries those."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache, partial
from posix import _exit
from runpy import run_path
from types import FrameType
from typing import Any

from atomicinfer.tracefile.names import is_audited
from atomicinfer.tracer.scheduling import server, tests
from atomicinfer.tracer.scheduling.plan import Note, Notebook
from atomicinfer.tracer.settings import Settings
from atomicinfer.tracer.trying import wording
from atomicinfer.tracer.trying.calls import Call, is_generator, is_public, is_starting
from atomicinfer.tracer.trying.plan import (
    CALL,
    CHECKED,
    AuditPlan,
    CallId,
    Failure,
    Line,
    Sighted,
    line_at,
)
from atomicinfer.tracer.trying.requests.agent import RequestAgent
from atomicinfer.tracer.trying.sandbox import Obstacle, Sandbox
from atomicinfer.tracer.trying.searching import Agent, Progress
from atomicinfer.tracer.trying.spelling import Speller
from atomicinfer.tracer.trying.trials import SERIAL, CallTrial, Party, Proved, Visit

_MOST_ALIKE = 2  # calls of one function in one test that come to the same steps
_MOST_ORIGINS, _MOST_KEPT = 500, 3
_MOST_SHARES = 3  # into which a case's remaining runs are split, so that later calls get some
_MOST_BLOCKED = 2  # schedules of one pair, after which a lock is taken to keep them apart
_SCRIPT_LIMIT = 20.0  # seconds for writing a test, or for one of its runs


class CallAgent(Agent):
    def __init__(self, plan: AuditPlan, note: Notebook) -> None:
        super().__init__(plan, note, "calls")
        self._is_ours = cache(partial(is_audited, packages=plan.packages))
        self._test, self._counts = "", Counter[str]()
        self._outer: FrameType | None = None  # of the call into the package that is under way
        self._id: CallId | None = None
        self._call: Call | None = None
        self._seen: set[Line] = set()
        self._suspended: dict[int, tuple[CallId, set[Line]]] = {}  # by the generator's frame
        self._alike: Counter[object] = Counter()
        self._origins: dict[int, tuple[object, Call]] = {}
        self._kept: defaultdict[Progress, list[Party]] = defaultdict(list)  # as later rivals

    def begin_test(self, name: str) -> None:
        self._test, self._counts, self._outer, self._suspended = name, Counter(), None, {}
        sys.settrace(self._trace)

    def _trace(self, frame: FrameType, event: str, _: object) -> Any:
        code = frame.f_code
        if self._outer is not None:
            return self._follow if code.co_name in self._surveyed else None
        if not self._is_ours(frame.f_globals.get("__name__") or ""):
            return None
        self._outer, self._id, self._call = frame, None, None
        if is_generator(code) and not is_starting(frame):
            self._id, self._seen = self._suspended.pop(id(frame), (None, set()))
        elif is_public(code):
            self._id = CallId(self._test, code.co_qualname, self._counts[code.co_qualname])
            self._counts[code.co_qualname] += 1
            self._seen = set()
            self._call = Call.of(frame) if self._plan.emits else None
            for progress in self._due(self._id):
                self._try(progress, self._id, partial(self._search, progress, Call.of(frame)))
                if not self._open or self._is_late():
                    _exit(0)
        frame.f_trace_lines = code.co_name in self._surveyed
        return self._follow

    def _follow(self, frame: FrameType, event: str, result: object) -> Any:
        if event == "line":
            self._seen |= {line_at(frame)} & self._lines
        elif event == "return" and frame is self._outer:
            self._outer = None
            if self._id and is_generator(frame.f_code):  # its parts are one call
                self._suspended[id(frame)] = self._id, self._seen
            self._end_call(result)
        return self._follow

    def _end_call(self, result: object) -> None:
        if self._id and self._seen:
            lines = tuple(sorted(self._seen))
            self._alike[alike := (self._id.test, self._id.function, lines)] += 1
            if self._alike[alike] <= _MOST_ALIKE:
                self._note(CALL, Sighted(self._id, lines))
        if self._call:
            made = self._call.receiver if self._call.code.co_name == "__init__" else result
            if len(self._origins) >= _MOST_ORIGINS:
                del self._origins[next(iter(self._origins))]
            self._origins.setdefault(id(made), (made, self._call))

    def _pairs(self, progress: Progress, own: Party) -> Iterator[tuple[Party, Party]]:
        """The present call finds its state cold, so it is in each: against itself, or one kept."""
        yield own, own
        receiver = own.call.receiver
        for other in reversed(self._kept[progress][-_MOST_KEPT:]):
            is_alike = type(other.call.receiver) is type(receiver) and not other.call.builds
            if is_alike and other.call.code.co_varnames[:1] == ("self",) and not own.call.builds:
                other = other._replace(call=other.call.on(receiver))
            yield from ((own, other), (other, own))

    def _search(self, progress: Progress, call: Call) -> Failure | None:
        if not (function := call.function()):
            return None
        shares = min(len(progress.left) + 1, _MOST_SHARES)
        most = progress.runs + (progress.case.most_runs - progress.runs) // shares
        own = Party(call, function)
        pairs = list(self._pairs(progress, own))
        self._kept[progress].append(own)
        visits: dict[int, list[Visit]] = {}  # by the address of the party
        for parties in pairs:
            trial = CallTrial(progress, parties, self._sandbox, self._is_ours)
            try:
                for each in (each for each in parties if id(each) not in visits):
                    visits[id(each)] = trial.visits(each)
                for schedule in trial.schedules(*(visits[id(each)] for each in parties)):
                    if progress.runs >= most or self._is_late():
                        return None
                    if proved := trial.attempt(schedule):
                        return self._failure(trial, proved, self._kept[progress][:-1])
                    if trial.blocked > _MOST_BLOCKED:
                        break
            except Obstacle as why:
                progress.obstacle = str(why)
        return None

    def _failure(self, trial: CallTrial, proved: Proved, kept: list[Party]) -> Failure:
        failure = wording.failure(trial, proved, self._is_ours)
        if not self._plan.emits:
            return failure
        speller = partial(Speller, self._is_ours, self._origins)
        earlier = [each.call for each in kept[:_MOST_KEPT]]
        rival = trial.parties[1].call.code
        earlier += [each for _, each in self._origins.values() if each.code is rival][:_MOST_KEPT]
        write = partial(wording.scripts, trial, proved, speller, earlier)
        try:
            scripts, why = self._sandbox.run(write, _SCRIPT_LIMIT)
        except Obstacle:  # the proof stands without a test
            scripts, why = (), "its calls could not be written as source"
        return failure._replace(scripts=scripts, unwritable=why)


def _fails(plan: AuditPlan) -> bool:
    """Whether an emitted test fails twice alike. It is contained, as it lacks the tests' mocks."""
    sandbox = Sandbox()

    def outcome(turns: object) -> object:
        names = run_path(plan.check)
        return names["outcome"](turns or names["TURNS"])

    sys.path[:] = plan.path
    try:
        *serial, forced, again = (
            sandbox.run(partial(outcome, turns), _SCRIPT_LIMIT) for turns in (*SERIAL, None, None)
        )
    except Obstacle:
        return False
    return bool(forced == again and forced not in serial)


def start(settings: Settings) -> None:
    plugin = tests.install()
    if settings.is_child:
        return
    folder, note = settings.script, Notebook(settings.script)
    plan: AuditPlan = server.read_plan(folder)
    note(Note.STARTED)
    if plan.check:
        note(CHECKED, _fails(plan))
        _exit(0)
    agent = (RequestAgent if plan.is_for_requests else CallAgent)(plan, note)
    plugin.update(tests.hooks(folder, note, lambda: plan.tests, agent.begin_test))
    agent.begin_test("")
