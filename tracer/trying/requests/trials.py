"""Tries two requests from a service's present state: in each order, and one within the other."""

import sys
from collections.abc import Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Event, Thread
from time import process_time
from types import FrameType
from typing import Any, NamedTuple

from atomicinfer.tracer.describing.services import clients
from atomicinfer.tracer.scheduling.parts import Part, Sort
from atomicinfer.tracer.scheduling.plan import Place
from atomicinfer.tracer.trying.plan import Request, line_at, line_of
from atomicinfer.tracer.trying.requests.databases import Databases
from atomicinfer.tracer.trying.requests.messages import Answer, Application
from atomicinfer.tracer.trying.sandbox import Obstacle, Sandbox
from atomicinfer.tracer.trying.searching import Outcome, Progress, Trial

_LIMIT, _PATIENCE = 20.0, 4.0  # seconds for a run, and for an idle rival while the first is held
_IDLE_SHARE = 0.05  # of a core
_MOST_SWITCHES = 6
_UNCOMMITTED = "by its second step, the first request has changed rows that it has not committed"
_ONE_SESSION = "the tests give all requests one SQLAlchemy session, which two cannot share"
_PARTY: ContextVar[int] = ContextVar("party")


class Proved(NamedTuple):
    hazard: int
    step: Place
    """The first request was held before this."""
    difference: list[Outcome]
    """The parts that show it: of its own outcome, and then of each serial order's."""
    outcome: Outcome


class _Switch:
    """Holds the first request at one of the points that it passes, or else at none.

    Point 0 lies before its first step. The others lie at the line of its last step, and before each
    statement that this line sends.
    """

    def __init__(self, steps: Sequence[Place], point: int | None) -> None:
        self._first, self._last = line_of(steps[0]), line_of(steps[-1])
        self._point, self._passed = point, -1
        self._line = ("", "")
        self.is_held = False
        self.sessions: tuple[dict[int, object], dict[int, object]] = {}, {}
        """Those of SQLAlchemy that each party used, by address."""
        self.halted, self.go_on = Event(), Event()

    def _pass(self) -> None:
        self._passed += 1
        if self._passed == self._point:
            self.is_held = True
            self.halted.set()
            self.go_on.wait()

    def trace(self, frame: FrameType, event: str, _: object) -> Any:
        party, code = _PARTY.get(None), frame.f_code
        if party is not None and code.co_qualname == "Session._connection_for_bind":
            session = frame.f_locals["self"]
            self.sessions[party][id(session)] = session
        if party != 0:
            return None
        if event == "line":
            self._line = line_at(frame)
            if self._line == (self._first if self._passed < 0 else self._last):
                self._pass()
        elif self._passed >= 0 and self._line == self._last and event == "call":
            module = frame.f_globals.get("__name__") or ""
            if clients.find(module, code.co_qualname):
                self._pass()
        return self.trace if code.co_name in (self._first[0], self._last[0]) else None


def _ends(thread: Thread) -> bool:
    """It is waited for as long as the process works, however slow the machine is."""
    while True:
        before = process_time()
        thread.join(_PATIENCE)
        if not thread.is_alive() or process_time() - before < _IDLE_SHARE * _PATIENCE:
            return not thread.is_alive()


class RequestTrial(Trial):
    def __init__(
        self,
        progress: Progress,
        requests: tuple[Request, Request],
        application: Application,
        sandbox: Sandbox,
        databases: Databases,
    ) -> None:
        super().__init__(progress, sandbox, _LIMIT)
        self._requests, self._application, self._databases = requests, application, databases

    def _play(self, steps: Sequence[Place], point: int | None, first: int) -> Outcome | None:
        """None if the first request never comes to the point."""
        self._databases.copy()
        switch, answers = _Switch(steps, point), dict[int, Answer]()
        sys.modules["threading"].settrace(switch.trace)

        def send(party: int) -> None:
            _PARTY.set(party)
            self._databases.share()
            sys.settrace(switch.trace)
            answers[party] = self._application.send(self._requests[party])
            switch.halted.set()

        def start(party: int) -> Thread:
            thread = Thread(target=copy_context().run, args=(send, party), daemon=True)
            thread.start()
            return thread

        own = start(first)
        switch.halted.wait()
        if point == 1 and not switch.is_held:
            raise Obstacle(f"sent again, the request answers {answers[0].status} before its step")
        if point is not None and not switch.is_held:
            return None
        # A rival that needs the database would time out, and only because the other is held.
        is_locked = switch.is_held and self._databases.is_locked()
        is_dirty = switch.is_held and self._databases.has_unsaved_changes()
        if is_dirty or (is_locked and self._case.tables):
            raise Obstacle(_UNCOMMITTED)
        rival = start(1 - first)
        if switch.is_held and not _ends(rival):
            raise Obstacle("the rival waits for something that the held request has")
        rival.join()
        if is_locked and answers[1].is_error:
            raise Obstacle(_UNCOMMITTED)
        switch.go_on.set()
        own.join()
        if switch.sessions[0].keys() & switch.sessions[1].keys():
            raise Obstacle(_ONE_SESSION)
        statuses = {Part(Sort.STATUS, str(party)): answers[party].status for party in (0, 1)}
        bodies = {Part(Sort.RESULT, str(party)): answers[party].body for party in (0, 1)}
        # A body often holds the number of a new row, which any interleaving may change.
        return statuses | (self._databases.rows(self._case.tables) or bodies)

    def _outcome(self, steps: Sequence[Place], point: int | None, first: int = 0) -> Outcome:
        return self._outcome_of(partial(self._play, steps, point, first))

    def _serial(self, first: int) -> Outcome:
        return self._outcome(self._case.hazards[0][0], None, first)

    def _differing(self, ways: Sequence[Outcome], control: Outcome) -> list[Part]:
        """Taken together they are as in neither order, though each may be as in one."""
        parts = [part for part in ways[0] if len({way.get(part) for way in ways}) > 1]
        forced, *others = ([way.get(part) for part in parts] for way in (*ways, control))
        return [] if forced in others else parts

    def search(self) -> Proved | None:
        interrupted = [steps for steps, _ in self._case.hazards]
        for steps in dict.fromkeys(interrupted):
            for point in range(1, 1 + _MOST_SWITCHES):
                force, control = (partial(self._outcome, steps, each) for each in (point, 0))
                if not (outcome := force()):
                    break
                if difference := self._judge(outcome, force, control):
                    return Proved(interrupted.index(steps), steps[-1], difference, outcome)
        return None
