"""Gives each event of a trace to its task, so that all that follows can take tasks for threads.

The probe names asyncio's tasks and greenlets. Jobs are found here: a worker is a thread whose
untraced loop takes from a queue that several threads take from, and each item begins a job.
"""

from array import array

from atomicinfer.tracefile.events import Layout, Op, Sort

# The number of a task is its object's id, or the count of those before it, plus one of these.
CALLS, TASKS, JOBS = 1 << 29, 2 << 29, 3 << 29
IDS = (1 << 29) - 1

_SITE_BITS: int = Layout.SITE_BITS
_SWITCH: int = Op.SWITCH
_FREE: int = Op.FREE
_ENTER: int = Op.ENTER
_ACQUIRE: int = Op.ACQUIRE
_WAIT: int = Op.WAIT
_WAKE: int = Op.WAKE
_NOTIFY: int = Op.NOTIFY
_SEND: int = Op.SEND
_RECEIVE: int = Op.RECEIVE
_END: int = Op.END
_POOL: int = Op.POOL
_JOB: int = Sort.JOB
_NO_WORKER = -1


class Carrier:
    """A thread."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.job = 0
        self.source = 0  # the queue or Condition that it works for
        self.has_run = self.is_in_task = False


class Output:
    """Events that are being written. Its memory serves one chunk after another."""

    def __init__(self) -> None:
        self._given = array("I", [0, 0, 0, 0])
        self._words = self._given
        self._end = 0

    def put(self, head: int, number: int, key: int, value: int) -> None:
        at = self._end
        if at == len(self._words):
            self._given = self._given * 2
            self._words = self._given
        self._words[at], self._words[at + 1] = head, number
        self._words[at + 2], self._words[at + 3] = key, value
        self._end += 4

    def chunk(self) -> "array[int]":
        """Those since the last."""
        end, self._end = self._end, 0
        return self._given[:end]


class Dispatcher:
    """A SWITCH that it gives has the task's Sort for its site, and then three numbers: the task's,
    that of the thread or job that hosts it, and that of the thread that carries it."""

    def __init__(self, finds_jobs: bool) -> None:
        self._finds_jobs = finds_jobs
        self._carrier = Carrier(0)
        self._carriers = {0: self._carrier}
        self._workers: dict[int, int] = {}
        self._sizes: dict[int, int] = {}  # of the pools that told
        self._jobs = 0
        self._out = Output()

    def dispatch(self, chunk: "array[int]") -> "array[int]":
        events = chunk
        for at in range(0, len(events), 4):
            head, number, key, value = events[at], events[at + 1], events[at + 2], events[at + 3]
            op = head >> _SITE_BITS
            if op == _SWITCH:
                self._switch(number & IDS, key, value)
                continue
            if op == _ENTER:
                self._carrier.has_run = True
            elif op == _FREE and (self._workers or self._sizes):
                self._workers.pop(number, None)
                self._sizes.pop(number, None)
            elif op == _POOL:
                self._sizes[number] = key
            elif op >= _ACQUIRE and head == op << _SITE_BITS and self._finds_jobs:
                self._work(self._carrier, op, number)
            self._out.put(head, number, key, value)
        return self._out.chunk()

    def _switch(self, thread: int, sort: int, task: int) -> None:
        carrier = self._carriers.get(thread)
        if carrier is None:
            carrier = self._carriers[thread] = Carrier(thread)
        self._carrier = carrier
        carrier.is_in_task = task != 0 and 0 < sort < _JOB
        if carrier.is_in_task:
            self._out.put(sort, TASKS | task & IDS, carrier.job or thread, thread)
        else:
            self._out.put(_JOB if carrier.job else 0, carrier.job or thread, thread, thread)

    def _work(self, carrier: Carrier, op: int, number: int) -> None:
        """The event comes from untraced code, with no traced call open."""
        if carrier.is_in_task:
            return
        if op == _END and carrier.job:
            carrier.job, carrier.source = 0, _NO_WORKER
            self._switch(carrier.number, 0, 0)
        elif op in (_RECEIVE, _WAIT) and not carrier.source:
            if not carrier.has_run or number in self._sizes:
                carrier.source = number
                self._workers[number] = self._workers.get(number, 0) + 1
        elif op in (_SEND, _NOTIFY) and number == carrier.source:
            carrier.source = _NO_WORKER  # it only borrows from a pool of connections, say
        begins = op in (_RECEIVE, _ACQUIRE) or (op == _WAKE and not carrier.job)
        if not begins or number != carrier.source:
            return
        if self._sizes.get(number, self._workers.get(number, 0)) > 1:
            self._jobs += 1
            carrier.job = JOBS | self._jobs & IDS
            self._switch(carrier.number, 0, 0)
