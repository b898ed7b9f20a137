"""Waits for a recorded program, and sees to it that one which is told to stop does end."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from atomicinfer.errors import Error
from atomicinfer.tracefile import listing
from atomicinfer.tracefile.events import MAGIC, SUFFIX, Layout
from atomicinfer.tracefile.reader import Trace
from atomicinfer.tracer.launching import listening
from atomicinfer.tracer.settings import Settings

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_FORWARDED = (*_STOPPING, signal.SIGUSR1, signal.SIGUSR2)
_POLL = 0.05
_GRACE = 1.0  # seconds before each further step in ending a program
_LONGEST_SHUTDOWN = 30.0
_AFTER_LOAD = 5.0  # seconds that a server gets to end on Ctrl-C


class Ending(NamedTuple):
    status: int
    """If negative, the signal that ended it."""
    was_stopped: bool
    timed_out: bool


@contextmanager
def handling(
    numbers: Iterable[int], handler: Callable[[int, FrameType | None], object]
) -> Iterator[None]:
    """A signal that is ignored, as under nohup, stays so, for us and for what we start."""
    heard = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in heard}
    try:
        yield
    finally:
        for number, each in before.items():
            signal.signal(number, each)


def _hears_keyboard() -> bool:
    """Whether Ctrl-C goes to our whole process group, and so to the program by itself."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


class Supervisor:
    def __init__(self, child: subprocess.Popen[bytes], settings: Settings) -> None:
        self._child = child
        self._folder, self._stem = Path(settings.folder), f"run{settings.run}-"
        self._signals: list[tuple[int, float]] = []

    @contextmanager
    def _forwarding(self) -> Iterator[None]:
        def forward(number: int, frame: FrameType | None) -> None:
            if number != signal.SIGINT or not _hears_keyboard():
                self._child.send_signal(number)
            if number in _STOPPING:
                self._signals.append((number, time.monotonic()))

        with handling(_FORWARDED, forward):
            yield

    def _running(self) -> dict[int, Path]:
        """The recorded processes that are still there: only those have their file open."""
        found = {}
        for path in self._folder.glob(f"{self._stem}*{SUFFIX}"):
            digits = path.stem.removeprefix(self._stem).partition("-")[0]
            with suppress(OSError, ValueError):
                if any(each.resolve() == path for each in Path(f"/proc/{digits}/fd").iterdir()):
                    found[int(digits)] = path
        return found

    def _is_stuck(self) -> bool:
        """A program may take its time to shut down, or take Ctrl-C for something else."""
        path = self._running().get(self._child.pid)
        with suppress(Error):
            return path is not None and listing.is_main_waiting(Trace(path))
        return False

    def _end(self, mark: int) -> None:
        running = self._running()
        for number in (signal.SIGTERM, signal.SIGKILL):
            self._child.send_signal(number)
            for pid in self._running():
                with suppress(OSError):
                    os.kill(pid, number)
            due = time.monotonic() + _GRACE
            while time.monotonic() < due and (self._child.poll() is None or self._running()):
                time.sleep(_POLL)
        for path in running.values():
            with suppress(OSError), path.open("r+b") as file:
                if file.read(len(MAGIC)) == MAGIC:
                    file.seek(Layout.HEADER_BYTES - 2)
                    file.write(mark.to_bytes(2, "little"))

    def _must_end(self, now: float) -> bool:
        firm = [at for number, at in self._signals if number != signal.SIGINT]
        return (bool(firm) and now > firm[0] + _LONGEST_SHUTDOWN) or self._is_stuck()

    def _serve(self, load: str, due: float) -> int | None:
        """The status of the load; None if the server was stopped, or the time ran out."""
        child, ready = self._child, time.monotonic() + listening.PATIENCE
        while not listening.is_listening(listening.family(child.pid)):
            if self._signals or time.monotonic() > due:
                return None
            if child.poll() is not None or time.monotonic() > ready:
                cause = f"had not begun to after {listening.PATIENCE:g} s"
                cause = (
                    cause if child.poll() is None else f"ended first, with status {child.poll()}"
                )
                self._end(Layout.STOPPED)
                raise Error(f"--load waits for the program to listen on a socket, but it {cause}")
            time.sleep(_POLL)
        with subprocess.Popen(
            load, shell=True, process_group=0, stdin=subprocess.DEVNULL
        ) as client:
            try:
                while not self._signals and time.monotonic() < due:
                    with suppress(subprocess.TimeoutExpired):
                        return client.wait(_POLL)
                return None
            finally:
                with suppress(OSError):
                    os.killpg(client.pid, signal.SIGKILL)

    def _stop_server(self) -> None:
        self._child.send_signal(signal.SIGINT)
        due = time.monotonic() + _AFTER_LOAD
        while time.monotonic() < due and (self._child.poll() is None or self._running()):
            time.sleep(_POLL)
        self._end(Layout.STOPPED)
        self._child.wait()

    def wait(self, timeout: float | None, load: str | None = None) -> Ending:
        child, due, checked = self._child, time.monotonic() + (timeout or float("inf")), 0.0
        with self._forwarding():
            if load and (status := self._serve(load, due)) is not None:
                self._stop_server()
                return Ending(status, False, False)
            while True:
                with suppress(subprocess.TimeoutExpired):
                    status = child.wait(_POLL)
                    return Ending(status, -status in _STOPPING, False)
                now = time.monotonic()
                if now > due:
                    self._end(Layout.TIMED_OUT)
                    return Ending(child.wait(), True, True)
                if self._signals and now > max(self._signals[-1][1], checked) + _GRACE:
                    if self._must_end(now) and child.poll() is None:
                        self._end(Layout.STOPPED)
                        child.wait()
                        return Ending(-self._signals[0][0], True, False)
                    checked = time.monotonic() + (time.monotonic() - self._signals[-1][1])
