"""Tries two requests from a service's present state: in each order, and one within the other."""

import linecache
import sys
from collections.abc import Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Event, Thread
from types import FrameType
from typing import Any, NamedTuple

from atomicinfer.tracer.describing.services import clients
from atomicinfer.tracer.scheduling.plan import Place
from atomicinfer.tracer.trying.containing import Copies, Ended
from atomicinfer.tracer.trying.orders import Case, Request
from atomicinfer.tracer.trying.requests.databases import Databases
from atomicinfer.tracer.trying.requests.messages import Answer, Application
from atomicinfer.tracer.trying.trials import line_of

STATUS, BODY = "\tstatus", "\tbody"
"""After the index of a party, paths of an outcome. The others are those of `Rows`."""

_LIMIT, _PATIENCE = 20.0, 4.0  # seconds for a run, and for the rival while the first is held
_MOST_SWITCHES = 6
_A_THEN_B, _B_THEN_A, _CONTROL = -2, -1, 0
_ONE_SESSION = "the tests give all requests one SQLAlchemy session, which two cannot share"
_PARTY: ContextVar[int] = ContextVar("party")

Outcome = dict[str, str]


class Proved(NamedTuple):
    requests: tuple[Request, Request]
    step: Place
    """The first request was held before this."""
    outcomes: list[Outcome]
    """The telling part of its own, and then of each serial order's."""
    whole: Outcome


def text_at(frame: FrameType) -> tuple[str, str]:
    code = frame.f_code
    return code.co_name, linecache.getline(code.co_filename, frame.f_lineno).strip()


class _Play:
    """One run. Switch 0 lies before the first step; the others lie at the last step's line, and
    before each statement that this sends."""

    def __init__(self, steps: Sequence[Place], switch: int, databases: Databases) -> None:
        self._first, self._last = line_of(steps[0]), line_of(steps[-1])
        self._switch, self._databases = switch, databases
        self._passed = -1
        self._line = ("", "")
        self.is_held = self.is_dirty = False
        self.sessions: tuple[dict[int, object], dict[int, object]] = {}, {}
        self.halted, self.go_on = Event(), Event()

    def _pass(self) -> None:
        self._passed += 1
        if self._passed == self._switch:
            self.is_held, self.is_dirty = True, self._databases.has_unsaved_changes()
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
            self._line = text_at(frame)
            if self._line == (self._first if self._passed < 0 else self._last):
                self._pass()
        elif self._passed >= 0 and self._line == self._last and event == "call":
            module = frame.f_globals.get("__name__") or ""
            if clients.find(module, code.co_qualname):
                self._pass()
        return self.trace if code.co_name in (self._first[0], self._last[0]) else None


class Trial:
    def __init__(
        self,
        case: Case,
        requests: tuple[Request, Request],
        application: Application,
        copies: Copies,
        databases: Databases,
    ) -> None:
        self._case, self._requests, self._application = case, requests, application
        self._copies, self._databases = copies, databases
        self._serial: dict[int, list[Outcome]] = {_A_THEN_B: [], _B_THEN_A: []}
        self.runs = self.held = 0

    def _play(self, steps: Sequence[Place], switch: int) -> Outcome | str | None:
        """None if the first request never comes to the switch; else what stood in the way."""
        self._databases.copy()
        play, answers = _Play(steps, switch, self._databases), dict[int, Answer]()
        sys.modules["threading"].settrace(play.trace)

        def send(party: int) -> None:
            _PARTY.set(party)
            self._databases.share()
            sys.settrace(play.trace)
            answers[party] = self._application.send(self._requests[party])
            play.halted.set()

        order = (1, 0) if switch == _B_THEN_A else (0, 1)
        first, second = (
            Thread(target=copy_context().run, args=(send, p), daemon=True) for p in order
        )
        first.start()
        play.halted.wait()
        if switch >= 0 and not play.is_held:
            early = f"sent again, the request answers {answers[0].status} before its step"
            return early if switch == 1 else None
        second.start()
        second.join(_PATIENCE if play.is_held else None)
        if second.is_alive() or play.is_dirty:
            return (
                "by its second step, the first request has changed rows that it has not committed"
            )
        play.go_on.set()
        first.join()
        if play.sessions[0].keys() & play.sessions[1].keys():
            return _ONE_SESSION
        found = {f"{party}{STATUS}": answers[party].status for party in (0, 1)}
        rows = self._databases.rows(self._case.tables)
        # An answer often holds the number of a new row, which any interleaving may change.
        return found | (rows or {f"{party}{BODY}": answers[party].body for party in (0, 1)})

    def _outcome(self, steps: Sequence[Place], switch: int) -> Outcome | None:
        self.runs += 1
        found: Outcome | str | None = self._copies.run(partial(self._play, steps, switch), _LIMIT)
        if isinstance(found, str):
            raise Ended(found)
        return found

    def _telling(self, steps: Sequence[Place], forced: list[Outcome]) -> list[Outcome]:
        """Of each way, the parts that repeat and tell it from some other; none if the forced way
        agrees with an order in all of those."""
        for order, runs in self._serial.items():
            runs += (self._outcome(steps, order) or {} for _ in range(len(runs), len(forced)))
        ways = [forced, *self._serial.values()]
        stable = [p for p in forced[0] if all(len({o.get(p) for o in runs}) == 1 for runs in ways)]
        paths = [path for path in stable if len({runs[0].get(path) for runs in ways}) > 1]
        own, *others = ({path: runs[0].get(path, "") for path in paths} for runs in ways)
        return [] if own in others else [own, *others]

    def search(self) -> Proved | None:
        for steps in dict.fromkeys(own for own, _ in self._case.hazards):
            for switch in range(1, 1 + _MOST_SWITCHES):
                if (first := self._outcome(steps, switch)) is None:
                    break
                self.held += 1
                if not self._telling(steps, [first]):
                    continue
                again = self._outcome(steps, switch) or {}
                if not (telling := self._telling(steps, [first, again])):
                    continue
                control = self._outcome(steps, _CONTROL) or {}
                if any(control.get(path) != value for path, value in telling[0].items()):
                    return Proved(self._requests, steps[-1], telling, first)
        return None
