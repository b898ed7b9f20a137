"""Follows the requests of a service's tests. It notes which come to a step, or tries those."""

import dis
import sys
from collections.abc import Iterator
from functools import partial
from types import FrameType
from typing import Any

from atomicinfer.tracer.scheduling.plan import Notebook
from atomicinfer.tracer.trying.calls import is_starting
from atomicinfer.tracer.trying.plan import (
    CALL,
    AuditPlan,
    CallId,
    Case,
    Failure,
    Line,
    Request,
    Sighted,
    line_at,
)
from atomicinfer.tracer.trying.requests import messages, wording
from atomicinfer.tracer.trying.requests.databases import Databases
from atomicinfer.tracer.trying.requests.messages import Application
from atomicinfer.tracer.trying.requests.trials import RequestTrial
from atomicinfer.tracer.trying.sandbox import Obstacle
from atomicinfer.tracer.trying.searching import Agent, Progress

_SUSPENDING = ("YIELD_VALUE", "RESUME")


def _is_suspended(frame: FrameType) -> bool:
    return dis.opname[frame.f_code.co_code[frame.f_lasti]] in _SUSPENDING


class RequestAgent(Agent):
    """Tests send one request at a time, though several threads may work on it."""

    def __init__(self, plan: AuditPlan, note: Notebook) -> None:
        super().__init__(plan, note, "requests")
        self._databases = Databases()
        self._id = CallId("", "", 0)
        self._entry: FrameType | None = None  # of the application, while it serves a request
        self._request: Request | None = None
        self._seen: set[Line] = set()

    def begin_test(self, name: str) -> None:
        self._id, self._entry = CallId(name, "", 0), None
        sys.settrace(self._trace)

    def _trace(self, frame: FrameType, event: str, _: object) -> Any:
        code = frame.f_code
        if code.co_qualname == "Thread.start" and "settrace" in frame.f_globals:
            frame.f_globals["settrace"](self._trace)  # the program's own copy of the module
        if self._entry is not None:
            return self._follow if frame is self._entry or code.co_name in self._surveyed else None
        is_wanted = self._plan.is_survey or self._open
        is_new = is_wanted and messages.is_entry(code) and is_starting(frame)
        if not is_new or not (request := messages.take(frame)):
            return None
        self._entry, self._request, self._seen = frame, request, set()
        self._id = self._id._replace(number=self._id.number + 1)
        if due := self._due(self._id):
            self._databases.look()
            application = Application(frame)
            for each in due:
                self._try(each, self._id, partial(self._search, each, request, application))
        return self._follow

    def _follow(self, frame: FrameType, event: str, _: object) -> Any:
        if event == "line" and frame.f_code.co_name in self._surveyed:
            self._seen |= {line_at(frame)} & self._lines
        elif event == "return" and frame is self._entry and not _is_suspended(frame):
            self._entry = None
            if self._seen:
                self._note(CALL, Sighted(self._id, tuple(sorted(self._seen)), self._request))
        return self._follow

    def _rivals(self, case: Case, own: Request) -> Iterator[Request]:
        yield own
        for other, _, request in case.rivals:
            if request and other != self._id:
                is_of_this_test = other.test and other.test == self._id.test
                yield request if is_of_this_test else messages.as_user_of(request, own)

    def _search(self, progress: Progress, own: Request, application: Application) -> Failure | None:
        for rival in dict.fromkeys(self._rivals(progress.case, own)):
            if progress.runs >= progress.case.most_runs or self._is_late():
                break
            requests = own, rival
            trial = RequestTrial(progress, requests, application, self._sandbox, self._databases)
            try:
                if proved := trial.search():
                    return wording.failure(requests, proved)
            except Obstacle as why:
                progress.obstacle = str(why)
        return None
