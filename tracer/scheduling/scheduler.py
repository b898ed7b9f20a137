"""Takes the probe's reports in a run of `confirm`, in place of the recorder's describer."""

import sys
from _thread import allocate_lock
from posix import register_at_fork
from time import monotonic
from types import CodeType, FrameType
from typing import Any

from atomicinfer.tracefile.events import Op
from atomicinfer.tracefile.names import plain_qualname
from atomicinfer.tracer import _probe
from atomicinfer.tracer.describing.backend import Backend
from atomicinfer.tracer.describing.describer import Describer, Namespace, module_name
from atomicinfer.tracer.describing.services.stores import Query
from atomicinfer.tracer.protocol import CodeTable, Hook, Role
from atomicinfer.tracer.scheduling import calls, server, tests
from atomicinfer.tracer.scheduling.calls import Answer, Call
from atomicinfer.tracer.scheduling.follower import Follower, Task
from atomicinfer.tracer.scheduling.index import Index
from atomicinfer.tracer.scheduling.plan import Ending, Event, Note, Notebook, Plan
from atomicinfer.tracer.scheduling.tasks import POLL, Gate, Loops
from atomicinfer.tracer.scheduling.threads import Threads
from atomicinfer.tracer.scheduling.tracker import Cue, Tracker
from atomicinfer.tracer.settings import Settings

_MOCK_CALL = "unittest.mock.CallableMixin._increment_mock_call"
_FOREVER = 1 << 62
Cues = tuple[tuple[int, int, int, int, object], ...]


def _is_logging(frame: FrameType | None) -> bool:
    """What goes to a log may differ at will."""
    while frame and dict.get(frame.f_globals, "__name__") != "logging":
        frame = frame.f_back
    return frame is not None


def _chosen_tests() -> tuple[str, ...]:
    return _probe.as_helper("begin", None) or ()


class Scheduler(Describer):
    def __init__(self, settings: Settings, backend: Backend) -> None:
        super().__init__(settings, backend)
        self._folder, self._is_child = settings.script, settings.is_child
        self._note = Notebook(self._folder)
        self._index, self._loops = Index(self._note), Loops()
        self._plan: Plan | None = None
        self._names: dict[int, str] = {}
        self._next_child = ""

    def prepare(self) -> None:
        for function in calls.reported():
            _probe.intercept(function, Hook.REPORT, ())
        tests.install().update(tests.hooks(self._folder, self._note, _chosen_tests))
        _probe.let_run(_probe.whoami(), _FOREVER)
        register_at_fork(after_in_child=self._follow_fork)
        self._note(Note.STARTED)
        if self._is_child:
            self.begin(None)
        else:
            sys.addaudithook(self._audit)

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        is_first = not self._plan and server.is_effect(event, arguments)
        if is_first and server.is_programs(sys._getframe().f_back):
            _probe.as_helper("begin", None)

    def begin(self, _: None) -> tuple[str, ...]:
        """Up to here the program has done nothing that a schedule bears on. Gives the tests."""
        if not self._plan:
            if not self._is_child:
                server.serve(self._folder)
            self._plan = server.read_plan(self._folder)
            self._note(Note.STARTED)
            self._start(self._plan, "child" if self._is_child else "main")
            self._index.adopt(self._plan)
        return self._plan.tests

    def _follow_fork(self) -> None:
        if self._plan:
            self._start(self._plan, self._next_child)

    def _start(self, plan: Plan, name: str) -> None:
        self._mutex = allocate_lock()
        self._follower = follower = plan.schedule and Follower(plan.schedule, self._note)
        self._threads = Threads(name, plan, follower, self._mutex, self._note, self._index.stack_of)
        self._tracker = Tracker(
            plan, self._index, follower, self._note, self._hold_if_due, self._hook
        )
        self._greenlets: dict[int, Task] = {}
        self._polled_at = 0.0

    def _hold_if_due(self, task: Task) -> None:
        self._threads.hold_if_due(task.thread)

    def _hook(self, code: CodeType) -> None:
        self._backend.hook(code, True)

    def describe_code(self, code: CodeType, namespace: Namespace) -> CodeTable:
        table = super().describe_code(code, namespace)
        self._loops.look_around()
        name = f"{module_name(namespace)}.{plain_qualname(code.co_qualname)}"
        if table.sites:
            self._index.add(name, code, table)
        if code.co_qualname.endswith(server.FIRST_OF_LOOPS):
            self.begin(None)
        return table._replace(role=table.role | Role.REPORTED * (name == _MOCK_CALL))

    def describe_queries(self, result: object) -> list[Query]:
        self.begin(None)  # a driver written in C connects unheard
        return self._stores.of_client(sys._getframe(1), result)

    def disown(self, error: BaseException, repeated: bool) -> bool:
        is_programs = super().disown(error, repeated)
        if not is_programs:
            self._note(Note.FAULT, f"{type(error).__name__}: {error}")
        return is_programs

    def _task(self, number: int, greenlet: int) -> Task:
        thread = self._threads.arrive(number)
        if greenlet and greenlet not in self._greenlets:
            name = f"greenlet {len(self._greenlets) + 1}"
            self._greenlets[greenlet] = Task(name, thread, is_greenlet=True)
        if greenlet:
            thread.task = self._greenlets[greenlet]
        elif thread.task.is_greenlet:
            thread.task = thread.own
        return thread.task

    def _take(self, task: Task, frame: FrameType, depth: int, cues: Cues) -> None:
        for cue in map(Cue._make, cues):
            if cue.op <= Op.DELETE and cue.key not in self._names:
                self._names = {number: name for name, number in self.names.ids.items()}
            name = self._names.get(cue.key, "") if cue.op <= Op.DELETE else ""
            self._tracker.cue(task, frame, depth, cue, name)

    def reach(
        self,
        number: int,
        greenlet: int,
        moment: int,
        site: int,
        depth: int,
        value: object,
        cues: Cues,
        has_switched: int,
        is_spent: int,
    ) -> None:
        """The probe tells of a moment. `is_spent` means that the thread's quantum is."""
        if not self._plan:
            return
        frame = sys._getframe(1)
        with self._mutex:
            task = self._task(number, greenlet)
            if has_switched:
                self._resume_greenlet(task)
            if is_spent:
                self._threads.preempt(task.thread)
            if value is ... and not site and (trial := task.trial()):  # a mock is being called
                given = frame.f_locals
                self._tracker.outcome.hand_out(trial.role or 0, (given["args"], given["kwargs"]))
            self._tracker.moment(task, frame, moment, site, depth, value)
            self._take(task, frame, depth, cues)
            _probe.follow(self._tracker.depth_to_follow(task))

    def call(
        self,
        number: int,
        greenlet: int,
        site: int,
        depth: int,
        receiver: object,
        name: str,
        arguments: list[Any],
        keywords: object,
        cues: Cues,
    ) -> Answer:
        """The probe tells of a call of a C function that it intercepts."""
        frame = sys._getframe().f_back
        # A fork has another process id, and so must come before the program first asks for that.
        is_first = name in (*calls.STARTS, *calls.FORKS, "sleep")
        if not self._plan and (is_first or (name == "getpid" and server.is_programs(frame))):
            self.begin(None)
        if not self._plan or not frame or name == "getpid":
            return None
        call = Call(receiver, name, arguments, keywords)
        with self._mutex:
            task = self._task(number, greenlet)
            self._take(task, frame, depth, cues)
            if name in calls.STARTS:
                is_daemon = name != calls.JOINABLE or call.argument(2, "daemon", True)
                self._threads.expect(task, bool(is_daemon))
            elif name in calls.FORKS:
                self._next_child = task.name_child()
            elif name in calls.OUTPUTS:
                if (trial := task.trial()) and arguments and not _is_logging(frame):
                    is_os_write = type(arguments[0]) is int
                    written = arguments[-1] if is_os_write else arguments[0]
                    self._tracker.outcome.hand_out(trial.role or 0, written)
            elif name in calls.ACQUIRES and call.may_block:
                self._request(task, frame, site, depth, call)
            _probe.follow(self._tracker.depth_to_follow(task))
            return calls.wait(self._threads, task.thread, call)

    def _request(self, task: Task, frame: FrameType, site: int, depth: int, call: Call) -> None:
        is_notice = frame.f_code.co_qualname == "Condition.wait" and call.name == "acquire"
        if not is_notice:
            self._tracker.event(task, Event.LOCK)
        cue = Cue(Op.WAIT if is_notice else Op.REQUEST, site, id(call.receiver), 0, None)
        self._tracker.cue(task, frame, depth, cue, "")

    def _resume(self, task: Task) -> None:
        task.resumptions += 1
        if self._follower:
            self._follower.resume(task)
        self._hold_if_due(task)

    def _keeps_waiting(self, task: Task) -> bool:
        """Of a task that is about to go on. Its thread is never idle, so the clock is real."""
        follower, now = self._follower, monotonic()
        if not follower or not follower.schedule.is_cooperative or not follower.holds(task):
            return False
        follower.waited += min(now - self._polled_at, 10 * POLL)
        self._polled_at = now
        if follower.waited > follower.schedule.patience:
            follower.skip(Ending.GAVE_UP)
        return follower.holds(task)

    def _resume_greenlet(self, task: Task) -> None:
        self._tracker.event(task, Event.PAUSE)  # it is only now that the switch is known
        self._resume(task)
        gevent: Any = sys.modules.get("gevent")
        while gevent and self._keeps_waiting(task) and gevent.getcurrent() is not gevent.get_hub():
            self._mutex.release()
            try:
                _probe.aside(gevent.sleep, POLL)
            finally:
                self._mutex.acquire()
            self._threads.arrive(task.thread.number).task = task

    def make_task(self, _: None) -> Task:
        self.begin(None)
        with self._mutex:
            thread = self._threads.arrive(_probe.whoami())
            maker = thread.task
            is_in_trial = (
                self._follower and self._follower.schedule.is_cooperative and maker.trial()
            )
            return Task(maker.name_child(), thread, maker if is_in_trial else None)

    def resume_task(self, gate: Gate) -> bool:
        """Whether it is held."""
        if not (task := gate.task):
            return False
        with self._mutex:
            task.thread = thread = self._threads.arrive(_probe.whoami())
            gate.outer, thread.task = thread.task, task
            if not gate.was_held:
                self._resume(task)
            if self._keeps_waiting(task):
                if gate.can_be_held:
                    thread.task = gate.outer
                    return True
                self._note(Note.SPOILED)
            _probe.follow(self._tracker.depth_to_follow(task))
            return False

    def suspend_task(self, gate: Gate) -> None:
        if gate.task and gate.outer:
            with self._mutex:
                thread = self._threads.arrive(_probe.whoami())
                self._tracker.event(gate.task, Event.PAUSE)
                thread.task = gate.outer
                self._hold_if_due(gate.outer)
                _probe.follow(self._tracker.depth_to_follow(gate.outer))
