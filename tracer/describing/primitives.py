"""The synchronisation of threads, and how each piece of it becomes events."""

import _thread
import os
import re
import sys
from collections.abc import Iterator
from types import CodeType

from atomicinfer.tracefile.events import Awaited, Manner, Op
from atomicinfer.tracer.describing import schedulers
from atomicinfer.tracer.describing.bytecode import variables
from atomicinfer.tracer.describing.effects import STATES
from atomicinfer.tracer.describing.schedulers import ABANDONS, FAILS
from atomicinfer.tracer.protocol import NONE, Hook, Operand, Role, Watch, When

_SIGNAL = Watch(When.START, Op.SIGNAL)
_AWAIT = Watch(When.START, Op.AWAIT)
_READS_FIRST = (Watch(When.START, Op.SCAN),)
_WALKS_FIRST = (Watch(When.START, Op.SCAN, manner=Manner.STEPS),)
_READS_SECOND = (Watch(When.START, Op.SCAN, subject=1),)
_BLOCKS = (Watch(When.START, Op.AWAIT, subject=NONE),)
_SELECTORS = ("Select", "_PollLike", "Epoll", "Kqueue")
_VIEWS = "atomicinfer.runtime._views.locks"
_CALLBACKS = 1  # a future's second channel: from adding a callback to running it
_TAKES_ITEM = Watch(When.START, Op.REMOVE)
_QUEUES = ("Queue", "LifoQueue", "PriorityQueue")
_CACHING = re.compile(r"(?i).*(cache|memo|lazy|reify)\w*\.__get__")
_FILLS = (
    Watch(When.START, Op.GET, Operand.CACHED),
    Watch(When.RETURN, Op.PUT, Operand.CACHED, manner=Manner.FILL),
)


def _blocks(awaited: Awaited, timeout: int = NONE, *, unless: int = 0) -> Watch:
    return Watch(When.START, Op.BLOCK, item=timeout, key=awaited, unless=unless)


def _override(manager: str, state: str) -> dict[str, tuple[Watch, ...]]:
    """A context manager that changes some state of the process, and puts it back."""
    read = Watch(When.START, Op.GET, Operand.PROCESS, key=STATES.index(state))
    write = read._replace(op=Op.PUT)
    restore = write._replace(manner=Manner.RESTORE)
    return {f"{manager}.__enter__": (read, write), f"{manager}.__exit__": (restore,)}


def _patch(entry: str, end: str, target: str, name: str = "") -> dict[str, tuple[Watch, ...]]:
    """A `mock.patch` of an attribute, or else of a dict. A test's own is its set-up."""
    looks, changes = (Op.GET, Op.PUT) if name else (Op.SCAN, Op.REWRITE)
    read = Watch(
        When.RETURN, looks, Operand.PATCHED, unless=Role.TESTS, through=target, amount=name
    )
    write = read._replace(op=changes)
    return {entry: (read, write), end: (write._replace(when=When.START, manner=Manner.RESTORE),)}


_BLOCKS_FOR_EACH = _blocks(Awaited.RESULT, 1)._replace(subject=Operand.EACH_DONE)
_WATCHES: dict[str, dict[str, tuple[Watch, ...]]] = {
    "threading": {
        "Thread._bootstrap_inner": (
            Watch(When.START, Op.START),
            Watch(When.START, Op.BEGIN),
            Watch(When.START, Op.BEGIN, amount="_daemonic"),
        ),
        "Thread._delete": (Watch(When.START, Op.END),),
        # After a join that timed out there has been no END, so its JOIN orders nothing.
        "Thread.join": (_blocks(Awaited.END, 1), Watch(When.RETURN, Op.JOIN)),
        "Thread.is_alive": (Watch(When.FALSE, Op.JOIN),),
        "_shutdown": (
            _blocks(Awaited.END)._replace(subject=NONE),
            Watch(When.RETURN, Op.JOIN, subject=NONE),
        ),
        "Condition.wait": (_blocks(Awaited.NOTICE, 1, unless=Role.MUTED),),
        "Condition.notify": (Watch(When.START, Op.NOTIFY),),
        "Condition.__exit__": (Watch(When.START, Op.AWAIT, Operand.FUTURE),),
        "Event.set": (Watch(When.START, Op.SIGNAL, unless=Role.PLUMBING),),
        "Event.wait": (
            _blocks(Awaited.EVENT, 1, unless=Role.PLUMBING),
            Watch(When.TRUE, Op.AWAIT, unless=Role.PLUMBING),
        ),
        "Event.is_set": (
            Watch(When.TRUE, Op.AWAIT, unless=Role.PLUMBING),
            Watch(When.FALSE, Op.CLEAR, key=1, unless=Role.PLUMBING),
        ),
        "Semaphore.acquire": (
            _blocks(Awaited.PERMIT, 2, unless=Role.PLUMBING),
            Watch(When.TRUE, Op.ACQUIRE, unless=Role.PLUMBING, amount="_value"),
        ),
        "Semaphore.release": (Watch(When.START, Op.RELEASE, unless=Role.PLUMBING),),
        "BoundedSemaphore.release": (Watch(When.START, Op.RELEASE, unless=Role.PLUMBING),),
        # These run under the barrier's lock, and no round enters until the last one has left.
        "Barrier._enter": (Watch(When.RETURN, Op.SIGNAL),),
        "Barrier._release": (_AWAIT, Watch(When.RETURN, Op.SIGNAL)),
        "Barrier._exit": (_AWAIT,),
        "Barrier._break": (ABANDONS,),
        "Barrier.reset": (ABANDONS,),
        "Barrier.wait": (FAILS,),
    },
    "queue": {
        "Queue.put": (
            Watch(When.START, Op.SEND, item=1),
            _blocks(Awaited.ROOM, 3)._replace(amount="maxsize"),
            FAILS,
        ),
        "Queue.get": (_TAKES_ITEM, _blocks(Awaited.ITEM, 2), schedulers.RECEIVES, FAILS),
        "Queue.get_nowait": (_TAKES_ITEM,),
        **{f"Queue.{name}": (Watch(When.START, Op.SIZE),) for name in ("empty", "full", "qsize")},
        "Queue.shutdown": (ABANDONS, _SIGNAL),
        # These run under the queue's lock, so their order is that of the items.
        **{f"{name}._put": (Watch(When.START, Op.OCCUPY, amount="maxsize"),) for name in _QUEUES},
        **{f"{name}._get": (Watch(When.START, Op.VACATE, amount="maxsize"),) for name in _QUEUES},
        "Queue.task_done": (_SIGNAL,),
        "Queue.join": (_blocks(Awaited.DONE), Watch(When.RETURN, Op.AWAIT)),
    },
    "concurrent.futures._base": {
        "Future.set_result": (_SIGNAL,),
        "Future.set_exception": (_SIGNAL,),
        "Future.cancel": (_SIGNAL,),
        "Future.cancelled": (Watch(When.TRUE, Op.AWAIT),),
        "Future.set_running_or_notify_cancel": (
            Watch(When.TRUE, Op.BEGIN),
            Watch(When.FALSE, Op.AWAIT),
        ),
        "Future.result": (_blocks(Awaited.RESULT, 1),),
        "Future.exception": (_blocks(Awaited.RESULT, 1),),
        "Future._get_snapshot": (Watch(When.RETURN, Op.AWAIT),),
        "Future.done": (Watch(When.TRUE, Op.AWAIT),),
        "Future.add_done_callback": (
            _AWAIT._replace(unless=Role.MUTED),
            Watch(When.START, Op.SIGNAL, key=_CALLBACKS),
        ),
        "Future._invoke_callbacks": (Watch(When.START, Op.AWAIT, key=_CALLBACKS),),
        "_yield_finished_futures": (Watch(When.YIELD, Op.AWAIT, Operand.RESULT),),
        "wait": (_BLOCKS_FOR_EACH, Watch(When.RETURN, Op.AWAIT, Operand.EACH_DONE)),
        "as_completed": (_BLOCKS_FOR_EACH,),
    },
    "selectors": {
        "_BaseSelectorImpl.register": (_SIGNAL,),
        **{f"{name}Selector.select": (Watch(When.RETURN, Op.AWAIT),) for name in _SELECTORS},
    },
    "atomicinfer.runtime._sets.locks": {"announce": (Watch(When.START, Op.GET),)},
    _VIEWS: {
        "ViewLocks.taken": (Watch(When.START, Op.ACQUIRE),),
        "ViewLocks.released": (Watch(When.START, Op.RELEASE),),
    },
    # These order nothing, but whoever calls them blocks.
    "socket": dict.fromkeys(("SocketIO.readinto", "socket.accept", "create_connection"), _BLOCKS),
    "subprocess": {"Popen.wait": _BLOCKS},
    # Not synchronisation: helpers written in Python that read a container for their caller.
    "copy": {"copy": _READS_FIRST, "deepcopy": _WALKS_FIRST},
    "json": {"dump": _WALKS_FIRST, "dumps": _READS_FIRST},
    "heapq": dict.fromkeys(
        ("nlargest", "nsmallest"), (Watch(When.START, Op.SCAN, subject=1, manner=Manner.STEPS),)
    ),
    "contextlib": _override("_RedirectStream", "sys.stdout") | _override("chdir", "os.cwd"),
    "unittest.mock": _patch("_patch.__enter__", "_patch.__exit__", "target", "attribute")
    | _patch("_patch_dict._patch_dict", "_patch_dict._unpatch_dict", "in_dict"),
    "random": {
        "Random.choice": _READS_SECOND,
        "Random.sample": _READS_SECOND,
        "Random.shuffle": (Watch(When.START, Op.REWRITE, subject=1),),
    },
    **schedulers.WATCHES,
}

_ROLES: dict[str, dict[str, int]] = {
    "threading": {
        "Condition.__enter__": Role.FORWARDS,
        "Condition.__exit__": Role.FORWARDS,
        "Condition.wait_for": Role.FORWARDS,
        "Condition.notify_all": Role.FORWARDS,
        "Condition.wait": Role.FORWARDS | Role.WAITERS,
        "Condition.notify": Role.FORWARDS | Role.WAITERS,
        "Condition._is_owned": Role.FORWARDS | Role.WAITERS,
        "Condition._release_save": Role.FORWARDS | Role.WAITS,
        "Condition._acquire_restore": Role.FORWARDS | Role.WAITS,
        "Semaphore.__exit__": Role.FORWARDS,
        # The RLock that is written in Python, which gevent uses.
        **dict.fromkeys(("_RLock.acquire", "_RLock.release", "_RLock.__exit__"), Role.FORWARDS),
        "_RLock._release_save": Role.FORWARDS | Role.WAITS,
        "_RLock._acquire_restore": Role.FORWARDS | Role.WAITS,
    },
    "concurrent.futures._base": dict.fromkeys(("Future.result", "Future.exception"), Role.FUTURE),
    "asyncio.events": dict.fromkeys(
        (f"_ThreadSafeHandle.{name}" for name in ("_run", "cancel", "cancelled")), Role.MUTED
    ),
    "weakref": {"finalize.__call__": Role.FINALISES},
    "multiprocessing.synchronize": {
        "SemLock.__enter__": Role.FORWARDS,
        "SemLock.__exit__": Role.FORWARDS,
    },
    **schedulers.ROLES,
}

# An executor's idle semaphore would order each task after some earlier one, by accident.
_PLUMBING = {"threading", "concurrent.futures._base", "concurrent.futures.thread"}
_MUTED = _PLUMBING | {
    "queue",
    "gevent._threading",
    "importlib._bootstrap",
    "_frozen_importlib",
    _VIEWS,
}
# What these call is the program's choice, as in Timer(1, event.set).
_RUNNERS = ("Thread.run", "Timer.run", "_WorkItem.run", "WorkerContext.", "serialize_iterator.")


def watches(module: str, code: CodeType, traced: bool) -> tuple[Watch, ...]:
    qualname = str.__str__(code.co_qualname)
    if qualname.endswith("__get__") and _CACHING.fullmatch(qualname):
        return () if traced or any("lock" in name for name in code.co_names) else _FILLS
    found = _WATCHES.get(module, {}).get(qualname, ())
    if found and "self" in code.co_freevars:  # a closure in a method is about that method's object
        at = variables(code).index("self")
        return tuple(each._replace(subject=at) for each in found)
    return found


def role(module: str, qualname: str, *, traced: bool) -> int:
    special = _ROLES.get(module, {}).get(qualname, 0)
    if qualname.startswith(_RUNNERS):
        return special
    if qualname.startswith(schedulers.PRIMITIVES.get(module, ())) and not traced:
        return special or Role.MUTED
    muted = module in _MUTED and not traced and special in (0, Role.FUTURE)
    if muted and module == "queue" and qualname.startswith("Queue."):
        return Role.MUTED | Role.QUEUE
    return special | (Role.MUTED if muted else 0) | (Role.PLUMBING if module in _PLUMBING else 0)


def intercepts() -> Iterator[tuple[object, schedulers.Treatment]]:
    """The functions written in C that the probe must see. Not every Python has them all."""
    import _multiprocessing  # type: ignore[import-not-found]
    import _posixsubprocess
    import _queue
    import _tracemalloc

    locks = [_thread.LockType, _thread.RLock, getattr(_multiprocessing, "SemLock", object)]
    system = sys.modules[os.name]
    rows: list[tuple[list[object], str, schedulers.Treatment]] = [
        ([*locks], "acquire acquire_lock __enter__", Hook.ACQUIRE),
        ([*locks], "release release_lock __exit__", Hook.RELEASE),
        ([_thread.RLock], "_release_save", Hook.WAIT),
        ([_thread.RLock], "_acquire_restore", Hook.WAKE),
        ([_queue.SimpleQueue], "put put_nowait", (schedulers.SENDS,)),
        ([_queue.SimpleQueue], "get", (_blocks(Awaited.ITEM), schedulers.RECEIVES)),
        ([_queue.SimpleQueue], "get_nowait", (schedulers.RECEIVES,)),
        ([*locks], "_at_fork_reinit", Hook.RESET_LOCK),
        ([_thread], "start_new_thread start_new start_joinable_thread", Hook.START),
        ([system], "fork forkpty", Hook.FORK),
        ([system], "_exit", Hook.EXIT),
        ([system], "execv execve", Hook.EXEC),
        ([system, _posixsubprocess], "posix_spawn posix_spawnp fork_exec", Hook.SPAWN),
        ([system], "kill", Hook.KILL),
        ([system], "killpg", Hook.KILL_GROUP),
        ([sys.modules["_signal"]], "signal", Hook.SET_HANDLER),
        ([_tracemalloc], "stop", Hook.SET_ALLOCATOR),
    ]
    if monitoring := getattr(sys, "monitoring", None):
        rows.append(
            (
                [monitoring],
                "register_callback set_events clear_tool_id free_tool_id",
                Hook.SET_MONITORING,
            )
        )
    else:
        rows.append(([sys], "settrace", Hook.SET_TRACE))
    for owners, names, hook in rows:
        for owner in owners:
            for name in names.split():
                function = vars(owner).get(name)
                # A program that records a region may have put its own function there.
                if type(function) in (type(len), type(list.append)):
                    yield function, hook
