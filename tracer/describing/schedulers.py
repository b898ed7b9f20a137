"""What runs tasks (pools, asyncio, uvloop, anyio, greenlet, gevent), and how it becomes events."""

import sys
from collections.abc import Callable, Iterator

from atomicinfer.tracefile.events import Op, Sort, Spawn
from atomicinfer.tracer import _probe
from atomicinfer.tracer.protocol import NONE, Hook, Operand, Role, Watch, When

Treatment = Hook | tuple[Watch, ...]
"""Of a function written in C."""

SENDS = Watch(When.START, Op.SEND, item=1)
RECEIVES = Watch(When.RETURN, Op.RECEIVE, item=Operand.RESULT)
_ABANDONED = 2  # the channel from closing a queue or breaking a barrier to the exception it causes
ABANDONS = Watch(When.START, Op.SIGNAL, key=_ABANDONED)
FAILS = Watch(When.RAISE, Op.AWAIT, key=_ABANDONED)

_ANYIO = "anyio._backends._asyncio"
_MANY = 1 << 10
# The futures and events inside a lock or a queue would order whoever happened to wait there.
_SIGNALS = Watch(When.START, Op.SIGNAL, unless=Role.MUTED)
_HAS_AWAITED = Watch(When.RETURN, Op.AWAIT, unless=Role.MUTED)
_IS_SET = _HAS_AWAITED._replace(when=When.TRUE)
_HAS_FAILED = _HAS_AWAITED._replace(when=When.RAISE)
_CLEARS = Watch(When.START, Op.CLEAR, unless=Role.MUTED)
_PAUSES = Watch(When.START, Op.PAUSE)
_MAY_WAIT = (Watch(When.START, Op.PAUSE, subject=NONE),)
_POKES = Watch(When.START, Op.POKE)
_POKES_LOOP = _POKES._replace(key=1)
_REQUESTS = Watch(When.START, Op.REQUEST)
_TAKES = Watch(When.RETURN, Op.ACQUIRE)
_TAKES_ONE = _TAKES._replace(amount="_value")
_TAKES_TOKEN = _TAKES._replace(amount="_total_tokens", key=1)
_GIVES_UP = Watch(When.START, Op.RELEASE)
_NOTIFIES = (Watch(When.START, Op.NOTIFY, through="_lock"),)
_SCHEDULES = Watch(When.RETURN, Op.SPAWN, item=1, key=Sort.CALLBACK)
_SCHEDULES_LATER = _SCHEDULES._replace(subject=Operand.RESULT, item=2)
_SCHEDULES_SOON = _SCHEDULES._replace(subject=Operand.RESULT, manner=Spawn.SOON)
_AWAITS_RESULT = _HAS_AWAITED._replace(subject=Operand.RESULT)
_SIGNALS_FOR_TASK = _SIGNALS._replace(item=1)
_CLOSES_STREAM = (ABANDONS._replace(through="_state"),)
_FINDS_CLOSED = FAILS._replace(through="_state")
# No item is the queue itself, so this comes after all that was put in and not yet taken.
_RECEIVES_ANY = RECEIVES._replace(item=0)


def _pool(queue: str, size: str) -> tuple[Watch, ...]:
    return (Watch(When.START, Op.POOL, key=_MANY, through=queue, amount=size),)


WATCHES: dict[str, dict[str, tuple[Watch, ...]]] = {
    "concurrent.futures.thread": {
        "ThreadPoolExecutor.submit": _pool("_work_queue", "_max_workers")
    },
    "multiprocessing.pool": {"Pool._repopulate_pool": _pool("_inqueue", "_processes")},
    "asyncio.events": {"Handle.__init__": (_SCHEDULES._replace(unless=Role.PLUMBING),)},
    "asyncio.base_events": {
        "BaseEventLoop._call_soon": (_SCHEDULES_SOON,),
        **{
            f"BaseEventLoop.{name}": (_POKES_LOOP,)
            for name in ("call_soon", "call_later", "call_at", "create_task")
        },
        "BaseEventLoop.stop": (_POKES_LOOP, _SIGNALS),
    },
    "asyncio.locks": {
        "Lock.acquire": (_PAUSES, _REQUESTS, _TAKES),
        "Lock.release": (_POKES, _GIVES_UP),
        "Semaphore.acquire": (_PAUSES, _TAKES_ONE),
        "Semaphore.release": (_POKES, _GIVES_UP),
        "Event.set": (_POKES, _SIGNALS),
        "Event.clear": (_CLEARS,),
        "Event.is_set": (_IS_SET,),
        "Event.wait": (_PAUSES, _IS_SET),
        "Condition.notify": _NOTIFIES,
        "Barrier._block": (Watch(When.RETURN, Op.SIGNAL),),
        "Barrier._exit": (Watch(When.START, Op.AWAIT),),
        "Barrier.wait": (_PAUSES, FAILS),
        "Barrier.abort": (ABANDONS,),
        "Barrier.reset": (ABANDONS,),
    },
    "asyncio.queues": {
        "Queue.put": (_PAUSES._replace(amount="_maxsize"), FAILS),
        "Queue.put_nowait": (_POKES, SENDS, FAILS),
        "Queue.get": (_PAUSES, FAILS),
        "Queue.get_nowait": (RECEIVES, FAILS),
        "Queue.shutdown": (_POKES, ABANDONS, _SIGNALS),
        "Queue.task_done": (_POKES, _SIGNALS),
        "Queue.join": (_PAUSES, _HAS_AWAITED),
    },
    "asyncio.taskgroups": {
        "TaskGroup._on_task_done": (_SIGNALS,),
        "TaskGroup.__aexit__": (_HAS_AWAITED, _HAS_FAILED),
    },
    # With data in their buffers, these happen not to suspend.
    "asyncio.streams": dict.fromkeys(
        (
            "StreamReader.read",
            "StreamReader.readuntil",
            "StreamReader.readexactly",
            "StreamWriter.drain",
        ),
        _MAY_WAIT,
    ),
    _ANYIO: {
        "WorkerThread.run": _pool("queue", ""),
        "TaskGroup._spawn.<locals>.task_done": (_SIGNALS,),
        "TaskGroup.__aexit__": (_HAS_AWAITED, _HAS_FAILED),
        "Lock.acquire": (_PAUSES, _REQUESTS, _TAKES),
        "Lock.acquire_nowait": (_TAKES,),
        "Lock.release": (_GIVES_UP,),
        "Semaphore.acquire": (_PAUSES, _TAKES_ONE),
        "Semaphore.acquire_nowait": (_TAKES_ONE,),
        "Semaphore.release": (_GIVES_UP,),
        "CapacityLimiter.acquire_on_behalf_of": (_PAUSES, _TAKES_TOKEN),
        "CapacityLimiter.acquire_on_behalf_of_nowait": (_TAKES_TOKEN._replace(unless=Role.MUTED),),
        "CapacityLimiter.release_on_behalf_of": (_GIVES_UP,),
    },
    "anyio.streams.memory": {
        "MemoryObjectSendStream.send_nowait": (SENDS._replace(through="_state"), _FINDS_CLOSED),
        "MemoryObjectSendStream.send": (_FINDS_CLOSED,),
        "MemoryObjectSendStream.close": _CLOSES_STREAM,
        "MemoryObjectReceiveStream.receive_nowait": (
            RECEIVES._replace(through="_state"),
            _FINDS_CLOSED,
        ),
        "MemoryObjectReceiveStream.receive": (_FINDS_CLOSED,),
        "MemoryObjectReceiveStream.close": _CLOSES_STREAM,
    },
    "gevent.pool": {
        "Group._discard": (_SIGNALS_FOR_TASK,),
        "Group.join": (_HAS_AWAITED,),
        "Group.kill": (_HAS_AWAITED,),
        "GroupMappingMixin.map": (_HAS_AWAITED,),
        # The key of the second is the pool's size, so only a pool of one runs them in turn.
        "Pool._discard": (_SIGNALS_FOR_TASK._replace(key=1),),
        "Pool.add": (_HAS_AWAITED._replace(amount="size"),),
        "Pool.wait_available": (_HAS_AWAITED._replace(amount="size"),),
    },
    "gevent.hub": {"Hub.join": (Watch(When.TRUE, Op.AWAIT, subject=NONE, key=1),)},
    "gevent._threading": {
        "Queue.put": (SENDS,),
        "Queue.get": (RECEIVES,),
        "Queue.task_done": (_SIGNALS,),
    },
    "gevent.threadpool": {
        "ThreadPool.spawn": _pool("task_queue", "_maxsize"),
        "ThreadPool.join": (_HAS_AWAITED._replace(through="task_queue"),),
        "ThreadResult.set": (_SIGNALS._replace(through="receiver"),),
        "ThreadResult.handle_error": (_SIGNALS._replace(through="receiver"),),
    },
}

PRIMITIVES = {
    "asyncio.locks": ("Lock.", "Semaphore.", "Event.", "Condition.", "Barrier."),
    "asyncio.queues": ("Queue.",),
    "asyncio.tasks": ("sleep",),
    _ANYIO: ("Lock.", "Semaphore.", "CapacityLimiter."),
}
"""How the names of the functions begin that are recorded as a whole."""

ROLES: dict[str, dict[str, int]] = {
    "asyncio.locks": {"Condition.wait": Role.WAITS | Role.MUTED},
    "asyncio.base_events": {"BaseEventLoop._call_soon": Role.PLUMBING},
    "asyncio.futures": {"_chain_future": Role.MUTED},
    "asyncio.tasks": {"ensure_future": Role.FORWARDS},
    _ANYIO: {"CapacityLimiter.acquire_nowait": Role.FORWARDS},
    "anyio._core._synchronization": {
        "Condition.wait": Role.WAITS,
        **dict.fromkeys(
            (
                f"{cls}.{name}"
                for cls in ("Condition", "LockAdapter")
                for name in ("acquire", "release")
            ),
            Role.FORWARDS,
        ),
    },
}

_QUEUES = "SimpleQueue Queue JoinableQueue Channel"
# By module: the classes (none for its own functions), the names, and what is done with each.
_COMPILED: dict[str, list[tuple[str, str, Treatment]]] = {
    "_asyncio": [
        ("Future", "done", Hook.IS_DONE),
        ("", "current_task _current_tasks", Hook.GET_TASK),
        ("", "_get_running_loop", Hook.GET_LOOP),
        ("", "_set_running_loop", Hook.SET_LOOP),
        ("Task", "__init__", Hook.NEW_TASK),
        ("Future", "__await__", Hook.AWAIT_FUTURE),
        ("Future Task", "add_done_callback", Hook.ADD_CALLBACK),
        ("Future", "set_result set_exception cancel", (_POKES, _SIGNALS)),
        ("Task", "cancel", (_POKES,)),
        ("Future Task", "done cancelled", (_IS_SET,)),
        ("Future Task", "result exception", (_HAS_AWAITED, _HAS_FAILED)),
    ],
    "_sqlite3": [
        ("Connection Cursor", "execute executemany executescript", Hook.SQLITE),
        ("Connection", "commit rollback __exit__", Hook.SQLITE),
    ],
    "uvloop.loop": [
        ("Loop", "call_soon", (_POKES_LOOP, _SCHEDULES_SOON)),
        ("Loop", "call_later call_at", (_POKES_LOOP, _SCHEDULES_LATER)),
        ("Loop", "call_soon_threadsafe", (_SCHEDULES_SOON,)),
        ("Loop", "create_task", (_POKES_LOOP,)),
        ("Loop", "stop", (_POKES_LOOP, _SIGNALS)),
    ],
    "greenlet._greenlet": [
        ("", "getcurrent", Hook.GET_GREENLET),
        ("greenlet", "__init__", Hook.NEW_GREENLET),
        ("greenlet", "switch throw", Hook.SWITCH),
    ],
    "gevent._gevent_cgreenlet": [
        ("Greenlet", "start start_later", (Watch(When.START, Op.SPAWN, key=Sort.GREENLET),)),
        ("Greenlet", "join get kill __exit__", (_HAS_AWAITED, _HAS_FAILED)),
        ("Greenlet", "ready successful", (_IS_SET,)),
        ("", "joinall killall", (_HAS_AWAITED._replace(subject=Operand.EACH_DONE),)),
    ],
    "gevent._gevent_c_hub_primitives": [
        ("", "wait_on_objects", (_HAS_AWAITED._replace(subject=Operand.EACH_DONE),)),
        ("_WaitIterator", "__next__", (_AWAITS_RESULT,)),
    ],
    "gevent._gevent_c_imap": [
        ("IMapUnordered", "_on_result", (_SIGNALS_FOR_TASK,)),
        ("IMapUnordered", "__next__", (_HAS_AWAITED, _HAS_FAILED)),
    ],
    "gevent._gevent_c_semaphore": [
        ("Semaphore", "acquire __enter__", Hook.ACQUIRE),
        ("Semaphore BoundedSemaphore", "release __exit__", Hook.RELEASE),
    ],
    "gevent._gevent_cevent": [
        ("Event AsyncResult", "set set_result set_exception", (_SIGNALS,)),
        ("Event", "clear", (_CLEARS,)),
        ("Event AsyncResult", "is_set isSet ready successful done", (_IS_SET,)),
        ("Event", "wait", (*_MAY_WAIT, _IS_SET)),
        ("AsyncResult", "get wait result", (*_MAY_WAIT, _HAS_AWAITED, _HAS_FAILED)),
        ("AsyncResult", "get_nowait", (_HAS_AWAITED, _HAS_FAILED)),
    ],
    "gevent._gevent_cqueue": [
        (_QUEUES, "put put_nowait", (SENDS, FAILS)),
        (_QUEUES, "get", (*_MAY_WAIT, RECEIVES, FAILS)),
        (_QUEUES, "get_nowait", (RECEIVES, FAILS)),
        (_QUEUES, "peek peek_nowait", (_RECEIVES_ANY,)),
        (_QUEUES, "__next__", (*_MAY_WAIT, RECEIVES, _RECEIVES_ANY._replace(when=When.RAISE))),
        (_QUEUES, "shutdown", (ABANDONS, _SIGNALS)),
        (_QUEUES, "task_done", (_SIGNALS,)),
        (_QUEUES, "join", (_HAS_AWAITED,)),
    ],
}

# The function that runs each scheduler that is not followed.
_UNFOLLOWED = {
    ("trio._core._run", "unrolled_run"): "trio",
    ("curio.kernel", "Kernel.run"): "curio",
    ("twisted.internet.base", "ReactorBase.mainLoop"): "Twisted",
    ("twisted.internet.base", "_SignalReactorMixin.mainLoop"): "Twisted",
    ("eventlet.hubs.hub", "BaseHub.__init__"): "eventlet",
}


def intercept(function: object, treatment: Treatment) -> None:
    if isinstance(treatment, tuple):
        _probe.intercept(function, Hook.WATCH, treatment)
    else:
        _probe.intercept(function, treatment, ())


def _family(cls: type) -> Iterator[type]:
    yield cls
    subclasses: list[type] = type.__subclasses__(cls)
    for subclass in subclasses:
        yield from _family(subclass)


def _hook(owner: object, name: str, treatment: Treatment) -> None:
    function = vars(owner).get(name)
    if type(function) is dict:  # before 3.12, tasks are looked up by their loop
        function = function.get
    if function is None or type(function) is type(_hook):  # absent, or the program's own
        return
    if name == "__next__" and isinstance(owner, type):
        for cls in _family(owner):
            if getattr(cls, name) is function:
                intercept(cls, treatment)
    elif isinstance(treatment, tuple) or treatment < Hook.GET_LOOP:
        intercept(function, treatment)
    elif treatment < Hook.NEW_TASK:
        _probe.consult(function, treatment)
    elif isinstance(owner, type):
        _probe.wrap_slot(function, treatment, list(_family(owner)))


class Schedulers:
    """Hooks into each once the program has loaded it: to import one would change the program."""

    def __init__(self, caution: Callable[[str], object]) -> None:
        self._caution = caution
        self._pending = list(_COMPILED)

    def look_around(self) -> None:
        for name in self._pending:
            module = sys.modules.get(name)
            is_real = type(module) is type(sys)
            if is_real and not getattr(vars(module).get("__spec__"), "_initializing", False):
                self._pending = [each for each in self._pending if each != name]
                for classes, names, treatment in _COMPILED[name]:
                    owners = [vars(module).get(each) for each in classes.split()] or [module]
                    for owner in filter(None, owners):
                        for attribute in names.split():
                            _hook(owner, attribute, treatment)

    def notice(self, module: str, qualname: str) -> None:
        """A function is about to run for the first time."""
        self.look_around()
        if scheduler := _UNFOLLOWED.get((module, qualname)):
            self._caution(f"the tasks of {scheduler} went unchecked, as it is not followed")
            if scheduler == "eventlet":  # its greenlets would seem to run with no locks or order
                _probe.consult(None, Hook.GET_GREENLET)
