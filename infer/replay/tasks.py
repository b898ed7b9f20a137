"""The tasks of a replay, and the order that making, hosting and awaiting them puts on them.

When one line has made too many live tasks, its later ones join the *crowd*. Their events are all
replayed, but between its steps a member is forgotten, and each step comes after the crowd's earlier
ones. That only adds order, so it can hide a race but not make one up. A member is known by having
the crowd's channel for its own, and those that one thread carries have one clock.
"""

from collections import deque

from atomicinfer.infer.audit.calls import MAX_SUSPENDED
from atomicinfer.infer.observations import Evidence
from atomicinfer.infer.replay.order import Channel, Clock, Order
from atomicinfer.infer.replay.pairs import Pairs
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import LockSet, Thread, Turns
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.scanning.dispatch import IDS, JOBS, TASKS
from atomicinfer.tracefile.events import Sort

MAX_ALIKE = 10_000  # live tasks of one sort and site that are followed from step to step

_TOO_MANY = f"one line made over {MAX_ALIKE:,} live tasks"
_COROUTINE: int = Sort.COROUTINE
_CALLBACK: int = Sort.CALLBACK
_GREENLET: int = Sort.GREENLET
_JOB: int = Sort.JOB
_CALL: int = Sort.CALL
_SET_UP: int = Sort.SET_UP
_REQUEST: int = Sort.REQUEST
_MAX_CHAIN = 64  # of tasks that only wait for the next; they can do so in a circle
_CALLED = {_CALLBACK: "callback", Sort.LOOP: "callback", _GREENLET: "greenlet"}


class Tasks:
    def __init__(self, catalog: Catalog, order: Order, pairs: Pairs, evidence: Evidence) -> None:
        self._catalog = catalog
        self._order = order
        self._pairs = pairs
        self._evidence = evidence
        self._no_locks, self._no_claims = LockSet((), []), LockSet((), [])
        self.time = 0
        self._all: dict[int, Thread] = {}
        self._hosts: dict[int, Thread] = {}
        self._jobs: dict[int, Thread] = {}  # by their worker
        self._calls: dict[int, Thread] = {}  # by their caller
        self._suspended: deque[Thread] = deque()
        self._alike = Table()  # how many live, by birthplace
        self._crowd = Channel()
        self._members: dict[int, Thread] = {}  # the one that is running, by its carrier
        self._clocks: dict[int, Clock] = {}  # likewise

    def find(self, number: int) -> Thread:
        thread = self._all.get(number)
        if thread is None:
            thread = self._all[number] = Thread(number, self._no_locks)
            if TASKS <= number < JOBS and self._order.find(number & IDS, 0) is self._crowd:
                thread.is_in_crowd, thread.expected = True, self._crowd
        return thread

    def activate(self, number: int, sort: int, host_number: int, carrier: int) -> Thread:
        thread = self.find(number)
        thread.carrier = carrier
        if self._members or thread.is_in_crowd:
            self._relieve(thread)
        if sort >= _CALL:
            self._call(thread, sort, self.find(host_number))
            return thread
        if thread.guests and thread.turns is None:
            self._gather(thread)  # its loop has stopped, or it has done its last job
        if number == host_number:
            return thread
        host = self.find(host_number)
        if sort == _JOB and thread.worker is None:
            thread.worker, earlier = host, self._jobs.get(carrier)
            self._jobs[carrier] = thread
            if earlier is not None:
                self._retire(earlier)
        elif sort != _JOB:
            self._take_turns(thread, sort, host)
        if host.guests is None:
            host.guests = {}
        is_new = number not in self._hosts
        host.guests[number], self._hosts[number] = thread, host
        if host.left is None:
            host.left = host.clock.now()
        if sort != _GREENLET or (is_new and thread.origin is None):
            thread.clock.learn(host.left)
        if sort == _COROUTINE and thread.soonest is not None and _has_run(thread.soonest):
            self._join(thread, thread.soonest)
            thread.soonest = None
        if is_new and sort != _GREENLET and host.held is not None:
            for section in host.held.sections():  # as in `with lock: asyncio.run(...)`
                thread.take(section)
        return thread

    def _relieve(self, thread: Thread) -> None:
        """Another task has its carrier's turn."""
        member = self._members.pop(thread.carrier, None)
        if member is not None and member is not thread:
            self._crowd.signal(member.clock)
            if member.call is None:
                member.clock.pause()
                self._dismiss(member)
        if thread.is_in_crowd:
            self._members[thread.carrier] = thread
            clock = self._clocks.setdefault(thread.carrier, thread.clock)
            if clock is not thread.clock:
                clock.learn(thread.clock.now())
                thread.clock = clock

    def _dismiss(self, member: Thread) -> None:
        """Forget it, unless it holds or awaits something that the crowd cannot stand for."""
        if member.held is not None or member.wait is not None or member.waiting:
            return
        if member.turns is not None and member.turns.claims is not None:
            return
        if _is_followed(member.expected_task) or _is_followed(member.soonest):
            return
        if member.expected is None or member.expected is self._crowd:
            self._retire(member)

    def _call(self, thread: Thread, sort: int, caller: Thread) -> None:
        """Nothing orders the calls of an audit but what they do themselves."""
        if sort >= _REQUEST:
            self._move(thread, sort != _REQUEST)
        if thread.is_call:
            return
        thread.is_call, thread.sets_up = True, sort == _SET_UP
        if sort >= _REQUEST:
            thread.is_request = thread.is_suspended = True
            self._catalog.requests.add(thread.number)
            self._evidence.auditing.requests += 1
        for section in () if caller.held is None else caller.held.sections():
            thread.take(section)
        last, self._calls[caller.number] = self._calls.get(caller.number), thread
        if last is not None and last.is_suspended:
            self._suspended.append(last)
            last = self._suspended.popleft() if len(self._suspended) > MAX_SUSPENDED else None
        if last is not None:
            self._retire(last)

    def _move(self, request: Thread, is_on_loop: bool) -> None:
        """On a loop, requests take turns. On a thread, one can be interrupted anywhere."""
        if is_on_loop and request.turns is None:
            request.turns = request.resting or Turns("await", self._no_claims)
        elif request.turns is not None and not is_on_loop:
            request.pause(request.turns.paused_at, self.time)
            request.turns, request.resting = None, request.turns
        request.clock.loop = is_on_loop

    def _take_turns(self, thread: Thread, sort: int, host: Thread) -> None:
        thread.clock.loop = host.number
        if thread.turns is None:
            thread.turns = Turns("switch" if sort == _GREENLET else "await", self._no_claims)
            if sort in _CALLED:
                self._catalog.sorts[thread.number] = _CALLED[sort]

    def await_guests(self, host: Thread) -> None:
        if host.departed is not None:
            host.departed.await_by(host.clock)
        for guest in host.guests.values() if host.guests else ():
            self._join(host, guest)

    def _gather(self, host: Thread) -> None:
        self.await_guests(host)
        host.guests = host.departed = host.left = None

    def _join(self, thread: Thread, task: Thread | None) -> None:
        """A task that did nothing after its last wait still came after that."""
        for _ in range(_MAX_CHAIN):
            if task is None or task is thread:
                return
            thread.clock.learn(task.clock.now())
            if task.expected is not None:
                task.expected.await_by(thread.clock)
            task = task.expected_task

    def _retire(self, task: Thread) -> None:
        self._all.pop(task.number, None)
        if task.birthplace:
            self._alike.put(task.birthplace, self._alike.get(task.birthplace) - 1)
        self._pairs.forget_thread(task.number)
        self._catalog.sorts.pop(task.number, None)
        task.soonest = task.takes = task.stores = None
        task.has_ended = task.worker is None
        host = self._hosts.pop(task.number, None)
        if host is not None and host.guests and task.number in host.guests:
            if host.departed is None:
                host.departed = Channel()
            host.departed.signal(task.clock)
            if len(host.guests) > 1:  # one stays, to show that there are some to gather
                del host.guests[task.number]
        if not task.is_in_crowd:
            task.clock.pause()  # last, since an open step and its clock keep each other alive

    def forget(self, number: int) -> None:
        task = self._all.get(TASKS | number)
        if task is not None:
            self._retire(task)

    def start(self, parent: Thread, number: int) -> None:
        child = self.find(number)
        child.clock.learn(parent.clock.now())
        child.borrowed = parent.held or parent.borrowed
        self._order.alive += 1

    def end(self, thread: Thread, handle: int) -> None:
        self._gather(thread)
        self._order.end(thread.clock, handle, thread.number < TASKS)
        self._pairs.forget_thread(thread.number)

    def _admit(self, number: int, birthplace: int) -> Thread:
        alike = self._alike.get(birthplace) or 0
        if alike >= MAX_ALIKE:
            self._order.share(number, self._crowd)
        task = self.find(TASKS | number)
        if task.is_in_crowd:
            self._evidence.note_cap(_TOO_MANY, "not followed from one step to the next")
        else:
            task.birthplace = birthplace
            self._alike.put(birthplace, alike + 1)
        return task

    def spawn(self, parent: Thread, site: int, number: int, sort: int, is_soon: bool) -> None:
        """The child learns only when it runs, since by then the parent's step may be over."""
        if sort == _GREENLET and parent.turns is None:
            self._take_turns(parent, sort, parent)
        child = self._all.get(TASKS | number)
        is_new = child is None
        if child is None:
            child = self._admit(number, site << 8 | sort & 255)
        if child is parent:
            return
        if child.origin is None and parent.turns is not None:
            child.origin = parent.clock.current_step()
        if child.expected is None:
            child.expected = Channel()
        child.expected.signal(parent.clock)
        if is_soon or sort == _COROUTINE:  # a loop runs them in this order
            child.expected_task = parent.soonest if parent.soonest is not child else None
            parent.soonest = child if is_soon else parent.soonest
        child.borrowed = child.borrowed or parent.held or parent.borrowed
        if is_new and child.is_in_crowd:
            self._dismiss(child)

    def expect(self, thread: Thread, number: int) -> None:
        thread.expected_task = self._all.get(TASKS | number)
        if thread.is_in_crowd and thread.expected_task is None:
            self._order.share(number, self._crowd)
        thread.expected = self._order.channel(number, 0)

    def go_on(self, thread: Thread) -> None:
        """What it expected has happened."""
        channel, task = thread.expected, thread.expected_task
        thread.expected = thread.expected_task = None
        if channel is not None:
            channel.await_by(thread.clock)
            if thread.turns is not None and thread.turns.paused and channel.last is not None:
                thread.turns.waker = channel.last.step
        self._join(thread, task)

    def await_end(self, thread: Thread, number: int) -> None:
        self._join(thread, self._all.get(TASKS | number))

    def signal_for(self, number: int, key: int, task: int) -> None:
        """It is as if the task had signalled, or whoever signalled that object."""
        found, channel = self._all.get(TASKS | task), self._order.find(task, 0)
        if found is not None:
            self._order.signal(found.clock, number, key)
        elif channel is not None:
            clock = Clock()
            channel.await_by(clock)
            self._order.signal(clock, number, key)


def _is_followed(task: Thread | None) -> bool:
    return task is not None and not task.is_in_crowd


def _has_run(task: Thread) -> bool:
    return task.turns is not None or task.is_in_crowd
