"""Follows the requests of a service's tests. It notes which come to a step, or tries those."""

import dis
import sys
from collections.abc import Iterator
from time import monotonic
from types import FrameType
from typing import Any

from atomicinfer.tracer.scheduling.plan import Notebook
from atomicinfer.tracer.trying import orders
from atomicinfer.tracer.trying.containing import Copies, Ended
from atomicinfer.tracer.trying.orders import Case, Key, Order, Request, Sighted, unproved
from atomicinfer.tracer.trying.requests import messages, telling
from atomicinfer.tracer.trying.requests.databases import Databases
from atomicinfer.tracer.trying.requests.trials import Trial, text_at
from atomicinfer.tracer.trying.trials import line_of

_SUSPENDING = ("YIELD_VALUE", "RESUME")
_NONE = "no two requests of the tests' could be interleaved at its steps"


def _is_suspended(frame: FrameType) -> bool:
    return dis.opname[frame.f_code.co_code[frame.f_lasti]] in _SUSPENDING


class _Progress:
    """Of one case."""

    def __init__(self, case: Case) -> None:
        self.case, self.left = case, set(case.calls)
        self.runs = self.held = 0
        self.obstacle = _NONE


class RequestAgent:
    """Tests send one request at a time, though several threads may work on it."""

    def __init__(self, order: Order, note: Notebook) -> None:
        self._order, self._note = order, note
        self._copies, self._databases = Copies(), Databases()
        places = (p for case in order.cases for hazard in case.hazards for s in hazard for p in s)
        self._lines = set(map(line_of, places))
        self._functions = {function for function, _ in self._lines if order.is_survey}
        self._open = [_Progress(case) for case in order.cases if case.calls]
        self._deadline = monotonic() + order.limit
        self._test, self._count = "", 0
        self._entry: FrameType | None = None
        self._request: Request | None = None
        self._seen: set[tuple[str, str]] = set()

    def begin_test(self, name: str) -> None:
        self._test, self._count, self._entry = name, 0, None
        sys.settrace(self._trace)

    def _trace(self, frame: FrameType, event: str, _: object) -> Any:
        code = frame.f_code
        if code.co_qualname == "Thread.start" and "settrace" in frame.f_globals:
            frame.f_globals["settrace"](self._trace)  # the program's own copy of the module
        if self._entry is not None:
            return self._follow if frame is self._entry or code.co_name in self._functions else None
        is_wanted = self._order.is_survey or self._open
        is_new = is_wanted and messages.is_entry(code) and frame.f_lineno == code.co_firstlineno
        if not is_new or not (request := messages.take(frame)):
            return None
        self._entry, self._request, self._seen = frame, request, set()
        self._count += 1
        if due := [each for each in self._open if self._key in each.left]:
            self._databases.look()
            application = messages.Application(frame)
            for each in due:
                self._try(each, request, application)
        return self._follow

    @property
    def _key(self) -> Key:
        return self._test, "", self._count

    def _follow(self, frame: FrameType, event: str, _: object) -> Any:
        code = frame.f_code
        if event == "line" and code.co_name in self._functions:
            self._seen |= {text_at(frame)} & self._lines
        elif event == "return" and frame is self._entry and not _is_suspended(frame):
            self._entry = None
            if self._seen:
                sighted = Sighted(self._key, tuple(sorted(self._seen)), self._request)
                self._note(orders.CALL, sighted)
        return self._follow

    def _rivals(self, case: Case, own: Request) -> Iterator[Request]:
        yield own
        for key, _, request in case.rivals:
            if request and key != self._key:
                yield request if key[0] == self._test != "" else messages.as_user_of(request, own)

    def _try(self, progress: _Progress, own: Request, application: messages.Application) -> None:
        case, proved = progress.case, None
        progress.left.remove(self._key)
        self._note(orders.BEGUN, case.id)
        for rival in dict.fromkeys(self._rivals(case, own)):
            if proved or progress.runs >= case.most_runs or monotonic() > self._deadline:
                break
            trial = Trial(case, (own, rival), application, self._copies, self._databases)
            try:
                proved = trial.search()
            except Ended as why:
                progress.obstacle = str(why)
            progress.runs, progress.held = progress.runs + trial.runs, progress.held + trial.held
        if proved or not progress.left:
            self._open.remove(progress)
        found = telling.settled(case.id, proved) if proved else None
        self._note(orders.SETTLED, found or unproved(case.id, progress.held, progress.obstacle))
