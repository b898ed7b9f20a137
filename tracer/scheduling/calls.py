"""The functions written in C that wait, or that hand something to the outside."""

import _io
import _thread
import posix
import time
from collections.abc import Callable, Iterator
from typing import Any

from atomicinfer.tracer.scheduling.threads import Thread, Threads

ACQUIRES = ("acquire", "acquire_lock", "__enter__", "_acquire_restore")
JOINABLE = "start_joinable_thread"
STARTS = ("start_new_thread", "start_new", JOINABLE)
FORKS = ("fork", "forkpty")
OUTPUTS = ("write", "send", "sendall")
Answer = tuple[object] | BaseException | None
"""What the call gives or raises, or None if it is now to be made."""


def reported() -> Iterator[object]:
    """Beyond those that the probe reports by itself."""
    import _queue
    import _socket

    yield from (time.sleep, posix.getpid, posix.write, _io.TextIOWrapper.write)
    yield from (_queue.SimpleQueue.get, _socket.socket.send, _socket.socket.sendall)
    if handle := getattr(_thread, "_ThreadHandle", None):
        yield from (handle.join, vars(_thread)["_shutdown"])


class Call:
    def __init__(self, receiver: Any, name: str, arguments: list[Any], keywords: Any) -> None:
        self.receiver, self.name = receiver, name
        names = list(keywords or ())
        count = len(arguments) - len(names)
        self.positional = arguments[:count]
        self._named = dict(zip(names, arguments[count:], strict=True))

    def argument(self, index: int, name: str, default: Any = None) -> Any:
        given = self.positional[index : index + 1]
        return given[0] if given else self._named.get(name, default)

    @property
    def may_block(self) -> bool:
        """Of an acquire."""
        return self.name == "_acquire_restore" or self.argument(0, "blocking", True) not in (0,)


def _is_duration(value: object) -> bool:
    return isinstance(value, int | float) and 0 <= value < 1e9


def _is_unlocked(lock: Any) -> Callable[[], bool] | None:
    if isinstance(lock, _thread.LockType):
        return lambda: not lock.locked()
    rlock: Any = _thread.RLock
    if isinstance(lock, rlock) and not rlock._is_owned(lock):
        return lambda: bool(rlock.__repr__(lock).startswith("<unlocked"))
    return None


def _acquire(threads: Threads, thread: Thread, call: Call) -> Answer:
    lock, timeout = call.receiver, call.argument(1, "timeout", -1)
    is_free = _is_unlocked(lock)
    if is_free is None or not (timeout == -1 or _is_duration(timeout)):
        return None
    if not is_free():
        if not call.may_block:
            return None
        if not threads.wait(thread, is_free, None if timeout == -1 else timeout, lock):
            return None if timeout == -1 else (False,)
    threads.take(thread, lock)
    return None


def wait(threads: Threads, thread: Thread, call: Call) -> Answer:
    """Returns once the call can be made without waiting. Wrong arguments are left to the call."""
    receiver, name = call.receiver, call.name
    if name in ACQUIRES:
        return _acquire(threads, thread, call)
    if name == "sleep" and len(call.positional) == 1 and _is_duration(call.positional[0]):
        threads.wait(thread, None, call.positional[0], None)
        return (None,)
    if name == "_shutdown" and not threads.have_ended(thread):
        threads.wait(thread, lambda: threads.have_ended(thread), None, None)
    if name == "join" and not receiver.is_done() and receiver.ident != thread.ident:
        timeout = call.argument(0, "timeout")
        timeout = timeout if _is_duration(timeout) else None
        if not threads.wait(thread, receiver.is_done, timeout, None) and timeout is not None:
            return (None,)
    if name == "get" and receiver.empty() and call.argument(0, "block", True):
        timeout = call.argument(1, "timeout")
        is_valid = timeout is None or _is_duration(timeout)
        if is_valid and not threads.wait(thread, lambda: not receiver.empty(), timeout, None):
            return None if timeout is None else _raised_by(receiver.get_nowait)
    return None


def _raised_by(function: Callable[[], object]) -> Answer:
    try:
        return (function(),)
    except Exception as error:
        return error.with_traceback(None)
