"""Saves each trial the program's start: the process stops before its first effect, and forks.

Up to there it has only computed and read, so every copy is as good as a new run.
"""

import json
import sys
from posix import (
    O_CREAT,
    O_RDONLY,
    O_RDWR,
    O_WRONLY,
    _exit,
    close,
    fstat,
    listdir,
    lseek,
    open,
    read,
    setpgid,
    truncate,
    waitpid,
    waitstatus_to_exitcode,
    write,
)
from stat import S_ISCHR, S_ISDIR, S_ISREG
from types import FrameType
from typing import Any

from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling.plan import ASK, ERRORS, OUTPUT, PLAN, TELL, from_data

# The functions with which an event loop begins. Forks must not share its selector.
FIRST_OF_LOOPS = ("new_event_loop", "_PollLikeSelector.__init__", "Loop.__init__", "Hub.__init__")
_EFFECTS = ("os.", "socket.", "subprocess.", "tempfile.", "sqlite3.", "shutil.", "mmap.", "fcntl.")
_HARMLESS = {"os.listdir", "os.scandir", "os.walk", "os.putenv", "os.unsetenv", "os.chdir"}
_HARMLESS |= {"socket.gethostname"}
_RUNNERS = ("_pytest", "pluggy")  # their files serve every copy
_SEEK_CURRENT = 1


def is_effect(event: str, arguments: tuple[Any, ...]) -> bool:
    """Of an audit event."""
    if event == "open":
        return type(arguments[2]) is int and bool(arguments[2] & (O_WRONLY | O_RDWR | O_CREAT))
    return event.startswith(_EFFECTS) and event not in _HARMLESS


def is_programs(frame: FrameType | None) -> bool:
    """Rather than a part of importing, or of pytest's own setting up."""
    is_innermost = True
    while frame:
        package = str(dict.get(frame.f_globals, "__name__")).partition(".")[0]
        if is_innermost and package in ("importlib", "_frozen_importlib_external"):
            return False
        if package not in sys.stdlib_module_names:
            return package not in _RUNNERS
        frame, is_innermost = frame.f_back, False
    return True


def _offsets() -> dict[int, int] | None:
    """Of the open files, which copies share; None if they would share more than that."""
    if len(listdir("/proc/self/task")) > 1:
        return None
    offsets = {}
    for file in map(int, listdir("/proc/self/fd")):
        try:
            mode = fstat(file).st_mode
        except OSError:  # the listing's own
            continue
        if S_ISREG(mode):
            offsets[file] = lseek(file, 0, _SEEK_CURRENT)
        elif not (S_ISCHR(mode) or S_ISDIR(mode)):
            return None
    return offsets


def read_plan(folder: str) -> Any:
    return from_data(json.loads(_probe.read_file(f"{folder}/{PLAN}") or b""))


def serve(folder: str) -> None:
    """Returns in each copy that is asked for, or in this process if it cannot be copied.

    It tells the id and then the exit status of each copy, a line each.
    """
    offsets = _offsets()
    ask, tell = open(f"{folder}/{ASK}", O_RDONLY), open(f"{folder}/{TELL}", O_WRONLY)
    while True:
        if not read(ask, 1):
            _exit(0)
        if offsets is None:
            break
        # Also for the first copy, or it alone would seem to have printed what came before.
        truncate(f"{folder}/{OUTPUT}", 0)
        truncate(f"{folder}/{ERRORS}", 0)
        if not (child := _probe.clone()):
            setpgid(0, 0)
            break
        write(tell, b"%d\n" % child)
        write(tell, b"%d\n" % waitstatus_to_exitcode(waitpid(child, 0)[1]))
        for file, offset in offsets.items():
            lseek(file, offset, 0)
    close(ask)
    close(tell)
