from collections.abc import Callable
from types import CodeType
from typing import Any

CALLBACKS: dict[str, Callable[..., object]]
"""For sys.monitoring, by the name of the event. From 3.12 on."""

def learn_layout(threshold: int, count: int, /) -> bool:
    """Whether the interpreter is as the probe expects, given its youngest generation's figures.

    It writes nothing. Only if it is true may a recording start.
    """

def start(
    describer: object,
    names: dict[str, int],
    prefix: bytes,
    limit: int,
    seed: int,
    salt: int,
    jitter: bool,
    /,
) -> int:
    """Prepare a recording into a file whose path begins with `prefix`; give this thread's number.

    With an empty prefix the events stay in the buffer.
    """

def attach(tool: int, dormant: bool, /) -> None:
    """Begin to record. A dormant process gets its file only when it runs traced code."""

def stop() -> list[CodeType]:
    """Close the file, and give the code objects whose events were asked for."""

def is_started() -> bool: ...
def buffered() -> bytes:
    """The events in the buffer, four native 32-bit words each."""

def note(line: str, inherited: bool, /) -> None:
    """Write a note; an inherited one is written again for a forked child."""

def problem(text: str, stops: bool, /) -> None:
    """Warn, and mark the trace incomplete."""

def warn(text: str, inode: int, /) -> None:
    """Write a line to standard error if that is `inode`, and give the process its file."""

def class_id(cls: type, /) -> int: ...
def describe(code: CodeType, namespace: dict[str, object], /) -> None:
    """Build a code object's table now, instead of when it next starts."""

def real_path(path: str, /) -> str:
    """os.path.realpath, out of the reach of the program's mocks."""

def read_file(path: str, /) -> bytes | None:
    """The content of a regular file, likewise; None if it cannot be had."""

def intercept(function: object, hook: int, watches: tuple[object, ...], /) -> None:
    """Put a protocol.Hook around a function or method written in C or Cython.

    A class stands for its `__next__`.
    """

def consult(function: object, hook: int, /) -> None:
    """Give the function that answers the question of a Hook, or None to ask it no more."""

def wrap_slot(method: object, hook: int, classes: list[type], /) -> None:
    """Put a Hook around a special method written in C, in all the classes that have it."""

# The rest is for the scheduler.

def let_run(thread: int, moments: int, /) -> None:
    """From now on, call the describer's `reach` for any other thread, and after so many moments.

    Its `call` hears of whatever may block or switch threads, and of what has Hook.REPORT.
    """

def mark(site: int, is_wanted: bool, /) -> None:
    """Call `reach` at this site, with the events there."""

def follow(depth: int, /) -> None:
    """Call `reach` at each moment of this thread or greenlet below this depth."""

def whoami() -> int:
    """This thread's number."""

def progress() -> int:
    """It grows while any thread calls functions or runs traced code."""

def as_helper(method: str, argument: object, /) -> Any:
    """Call the describer as the probe does; None if nothing is recorded."""

def park(lock: object, seconds: float, /) -> bool:
    """Wait for the lock, and keep exceptions for the program. True if a signal raised one."""

def is_recording() -> bool: ...
def exists(native_id: int, /) -> bool: ...
def glance(native_id: int, /) -> str:
    """A thread's state in /proc: "S" only if it sleeps for more than the GIL, "" if it is gone."""

def clone() -> int:
    """Fork a process of one thread, and run none of the program's handlers."""

def aside(function: Callable[[float], object], seconds: float, /) -> None:
    """From a helper: call something that lets the thread's other greenlets run."""

def memory_file() -> int:
    """The descriptor of a new file that no folder holds."""

def contain(files: list[int], shared: list[tuple[int, int]], /) -> None:
    """From now on, end the process if it tries to change anything outside, or to write to these."""
