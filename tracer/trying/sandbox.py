"""Runs a function in a copy of this process that can change nothing which outlives it."""

import json
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from fcntl import F_GETFL, fcntl
from io import FileIO
from posix import (
    O_ACCMODE,
    O_RDONLY,
    O_RDWR,
    _exit,
    close,
    dup2,
    fork,
    fstat,
    kill,
    listdir,
    lseek,
    open,
    pipe,
    pread,
    read,
    register_at_fork,
    waitpid,
    waitstatus_to_exitcode,
    write,
)
from select import select
from stat import S_ISCHR, S_ISDIR, S_ISREG
from time import monotonic
from typing import Any

from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling.plan import from_data, to_data

ESCAPED, UNCONTAINED = 77, 78  # exit statuses; the first is also in contain.c
_ENDINGS = {
    ESCAPED: "a call tried to reach the network, start a process or change a file",
    UNCONTAINED: "this system cannot contain a trial, which takes seccomp",
    -signal.SIGKILL: "a call took too long",
}
_MOST_COPIED = 1 << 22
_SEEK_CURRENT = 1


class Obstacle(Exception):
    """A run came to no outcome; it says why."""


def _detach(answers: int) -> list[int]:
    """Share no open file with the parent. Gives those that may not be written to."""
    forbidden, nothing = [], open("/dev/null", O_RDWR)
    for file in {*map(int, listdir("/proc/self/fd"))} - {answers, nothing}:
        try:
            status = fstat(file)
        except OSError:  # the listing's own
            continue
        own, is_harmless = nothing, file < 3 or S_ISCHR(status.st_mode) or S_ISDIR(status.st_mode)
        if S_ISREG(status.st_mode):
            own = open(f"/proc/self/fd/{file}", O_RDONLY)
            if not status.st_nlink or is_harmless:  # as pytest's captured output is
                content = pread(own, _MOST_COPIED, 0)
                close(own)
                write(own := _probe.memory_file(), content)
                is_harmless = True
            lseek(own, lseek(file, 0, _SEEK_CURRENT), 0)
        is_writable = fcntl(file, F_GETFL) & O_ACCMODE != O_RDONLY
        forbidden += [file] * (is_writable and not is_harmless)
        if not S_ISDIR(status.st_mode):
            dup2(own, file)
        if own != nothing:
            close(own)
    return forbidden


def _shared_memory() -> list[tuple[int, int]]:
    with FileIO("/proc/self/maps") as file:
        rows = [line.split() for line in file.readall().splitlines()]
    spans = (row[0].split(b"-") for row in rows if row[1][1:4:2] == b"ws")
    return [(int(start, 16), int(end, 16)) for start, end in spans]


class Sandbox:
    def __init__(self) -> None:
        """Made before the program starts, so that its own fork handlers are contained too."""
        self._answers = 0  # the pipe to the parent, while a fork is one of ours
        register_at_fork(after_in_child=self._contain)

    def _contain(self) -> None:
        if self._answers:
            try:
                sys.dont_write_bytecode = True
                _probe.contain(_detach(self._answers), _shared_memory())
            except BaseException:
                _exit(UNCONTAINED)

    def run(self, function: Callable[[], object], limit: float) -> Any:
        """What it returns, or the Obstacle that it raises, by way of JSON."""
        reader, self._answers = pipe()
        if not (child := fork()):
            try:
                try:
                    text = json.dumps(to_data((function(), ""))).encode()
                except Obstacle as why:
                    text = json.dumps((None, str(why))).encode()
                while text:
                    text = text[write(self._answers, text) :]
            finally:
                _exit(0)
        close(self._answers)
        self._answers, text, deadline = 0, b"", monotonic() + limit
        try:
            while select([reader], [], [], max(deadline - monotonic(), 0))[0]:
                if not (part := read(reader, 1 << 16)):
                    break
                text += part
        finally:
            close(reader)
            kill(child, signal.SIGKILL)
            status = waitstatus_to_exitcode(waitpid(child, 0)[1])
        status = ESCAPED if status == -signal.SIGSYS else status  # if it had blocked the signal
        answer, obstacle = None, _ENDINGS.get(status, "a call ended its process")
        with suppress(ValueError):  # it was ended before it had said all
            answer, obstacle = from_data(json.loads(text))
        if obstacle:
            raise Obstacle(obstacle)
        return answer
