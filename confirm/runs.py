"""Runs the program under one plan after another, and leaves nothing of it running."""

import json
import os
import select
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from atomicinfer.confirm.processes import Process, kill
from atomicinfer.errors import Error
from atomicinfer.tracer.launching import launch, listening
from atomicinfer.tracer.scheduling.plan import (
    ASK,
    ERRORS,
    NOTES,
    OUTPUT,
    PLAN,
    TELL,
    TESTS_PLUGIN,
    Note,
    Plan,
    from_data,
    to_data,
)
from atomicinfer.tracer.settings import Settings, without_coverage
from atomicinfer.tracer.trying.plan import AuditPlan

_POLL = 0.01
_SETTLING = 0.3  # seconds for which threads must stay stuck
_IDLE_SHARE = 0.1  # of a core, below which a program is only waiting
_AFTER_LOAD = 1.0  # seconds that a server gets to end on Ctrl-C
_MOST_OUTPUT = 1 << 22
_LOAD = "load"  # the folder with its output
_CPU_TICKS = slice(11, 15)  # of a process and its children, in /proc/*/stat after the name


class OutOfTime(Exception):
    """The budget is spent."""


class Run(NamedTuple):
    status: int | None
    """None if it had to be ended."""
    output: str
    errors: str
    log: list[tuple[str, Any]]
    seconds: float

    def notes(self, note: str) -> list[Any]:
        return [about for each, about in self.log if each == note]


def _text(path: Path) -> str:
    with path.open("rb") as file:
        return file.read(_MOST_OUTPUT).decode(errors="replace")


class _Log:
    """The notes of a run, as far as they are written."""

    def __init__(self, path: Path, hear: Callable[[str, Any], None] | None) -> None:
        self._path, self._hear, self._read = path, hear, 0
        self.notes: list[tuple[str, Any]] = []
        self.is_stuck = False

    def catch_up(self) -> None:
        with self._path.open("rb") as file:
            file.seek(self._read)
            *lines, _ = file.read().split(b"\n")
        for line in lines:
            self._read += len(line) + 1
            with suppress(ValueError):
                note, about = json.loads(line)
                self.notes.append((note, from_data(about)))
                self.is_stuck = bool(about) if note == Note.STUCK else self.is_stuck
                if self._hear:
                    self._hear(*self.notes[-1])


class _Server:
    """Our end of a fork server: a process of the program, which forks for each run if it can."""

    def __init__(self, program: launch.Program, settings: Settings, folder: Path) -> None:
        self._program, self.folder = program, folder
        self._settings = settings._replace(script=str(folder))
        self._process: Process | None = None
        self._load: Process | None = None
        self._stopped_at = 0.0  # when a server was sent SIGINT, after its load
        self._copy = 0  # the id of the fork that makes the latest run, if it is one
        self._told = b""
        (folder / _LOAD).mkdir(parents=True)
        for name in (ASK, TELL):
            os.mkfifo(folder / name)
        self._ask = os.open(folder / ASK, os.O_RDWR | os.O_NONBLOCK)
        self._tell = os.open(folder / TELL, os.O_RDWR | os.O_NONBLOCK)

    def _environment(self) -> dict[str, str]:
        plugins = [*filter(None, [os.environ.get("PYTEST_PLUGINS")]), TESTS_PLUGIN]
        kept = without_coverage(os.environ)
        added = self._settings.variables(self._program.interpreter.is_free_threaded)
        return {"PYTHONHASHSEED": "0"} | kept | added | {"PYTEST_PLUGINS": ",".join(plugins)}

    def start(self) -> None:
        """It goes up to the program's first effect, and waits there."""
        if self._process:
            return
        for name in (NOTES, OUTPUT, ERRORS):
            (self.folder / name).write_bytes(b"")
        command = self._program.interpreter.path, *self._program.words
        self._process = Process(command, self._environment(), self.folder)

    def begin(self, plan: Plan | AuditPlan) -> None:
        (self.folder / PLAN).write_text(json.dumps(to_data(plan)))
        if self._copy and self._process:
            (self.folder / NOTES).write_bytes(b"")
        self._copy, self._told, self._stopped_at = 0, b"", 0.0
        (self.folder / _LOAD / OUTPUT).write_bytes(b"")
        self.start()
        os.write(self._ask, b".")

    def poll(self) -> int | None:
        """Waits a moment for the exit status of the run."""
        if select.select([self._tell], [], [], _POLL)[0]:
            self._told += os.read(self._tell, 64)
        copy, status, *_ = (*map(int, self._told.split()), None, None)
        self._copy = copy or 0
        return self._process.first.poll() if status is None and self._process else status

    def poll_under_load(self, command: str) -> int | None:
        """Likewise, for a program that never ends: its load's, once it has been stopped."""
        status, now = self.poll(), time.monotonic()
        if not self._load:
            if status is None and listening.is_listening(self._others()):
                self._load = Process(["/bin/sh", "-c", command], os.environ, self.folder / _LOAD)
            return status
        if self._load.first.poll() is None:
            return None
        if not self._stopped_at and self._process:
            self._stopped_at = now
            with suppress(OSError):
                os.kill(self._copy or self._process.first.pid, signal.SIGINT)
        has_ended = status is not None or now > self._stopped_at + _AFTER_LOAD
        return self._load.first.returncode if has_ended else None

    def _others(self) -> Iterator[int]:
        """All of the program but the fork server."""
        server = self._process.first.pid if self._process and self._copy else 0
        return (pid for pid in (self._process.members() if self._process else ()) if pid != server)

    def cpu_seconds(self) -> float:
        ticks = 0
        for pid in self._others():
            with suppress(OSError):
                fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
                ticks += sum(map(int, fields[_CPU_TICKS]))
        return ticks / os.sysconf("SC_CLK_TCK")

    def end(self, *, is_final: bool = False) -> None:
        """Ends what is left of the run."""
        if self._load:
            self._load.end()
            self._load = None
        if not self._process:
            return
        kill(-(self._copy or self._process.first.pid), *self._others())
        if self._copy and not is_final:
            while self.poll() is None:
                continue
        if is_final or not self._copy or self._process.first.poll() is not None:
            self._process.end()
            self._process = None
            for pipe in (self._ask, self._tell):
                with suppress(BlockingIOError):
                    os.read(pipe, 64)

    def close(self) -> None:
        self.end(is_final=True)
        os.close(self._ask)
        os.close(self._tell)


class Runner:
    """Only the program's own code and `packages` are traced."""

    def __init__(
        self,
        program: launch.Program,
        packages: list[str],
        folder: Path,
        budget: float,
        *,
        is_audit: bool = False,
    ) -> None:
        self.name, self.budget, self._load = program.name, budget, program.load
        self._deadline = time.monotonic() + budget
        settings = Settings("", program.name, os.getcwd(), list(program.roots), packages, [])
        settings = settings._replace(jitter=False, is_audit=is_audit)
        names = ("audit",) if is_audit else ("first", "repeat")
        self._servers = [_Server(program, settings, folder / name) for name in names]
        self.count, self._forks = 0, not is_audit

    def prepare_repeats(self) -> None:
        """Their start then takes no time of its own."""
        if self._forks:
            self._servers[-1].start()

    def stop_forking(self) -> None:
        """From now on every run is a new start."""
        self._forks = False
        for server in self._servers:
            server.end(is_final=True)

    def close(self) -> None:
        for server in self._servers:
            server.close()

    def _wait(self, server: _Server, limit: float, idle: float, log: _Log) -> int | None:
        start = checked = time.monotonic()
        stuck_at, work = inf, 0.0
        poll = partial(server.poll_under_load, self._load) if self._load else server.poll
        while (status := poll()) is None:
            now = time.monotonic()
            if now > self._deadline:
                raise OutOfTime
            if not idle:
                log.catch_up()
                stuck_at = min(stuck_at, now) if log.is_stuck else inf
            elif now > checked + idle / 2:
                # Two halves, so that the work of starting does not count for the whole.
                before, work = work, server.cpu_seconds()
                is_idle = work - before < _IDLE_SHARE * (now - checked)
                stuck_at = min(stuck_at, now + idle / 2) if is_idle else inf
                checked = now
            if now > min(start + limit, stuck_at + _SETTLING):
                return None
        return status

    def run(
        self,
        plan: Plan | AuditPlan,
        *,
        is_repeat: bool = False,
        idle: float = 0,
        hear: Callable[[str, Any], None] | None = None,
    ) -> Run:
        """A repeat comes from another start, so that addresses and random numbers differ.

        Given `idle`, the run is ended once it has done next to nothing for so long, rather than
        when its threads are stuck: something outside may yet wake them. `hear` is told of each
        note as it comes.
        """
        if time.monotonic() > self._deadline:
            raise OutOfTime
        self.count += 1
        server, start = self._servers[-1 if is_repeat else 0], time.monotonic()
        server.begin(plan)
        log = _Log(server.folder / NOTES, hear)
        status = self._wait(server, plan.limit + _SETTLING, idle, log)
        server.end(is_final=not self._forks)
        log.catch_up()
        output, errors = (_text(server.folder / name) for name in (OUTPUT, ERRORS))
        # A server's own output is a log, in the order of the schedule.
        output = _text(server.folder / _LOAD / OUTPUT) if self._load else output
        run = Run(status, output, errors, log.notes, time.monotonic() - start)
        if not run.notes(Note.STARTED) and status is not None:
            cause = errors.strip().rpartition("\n")[2].removeprefix("atomicinfer: ")
            raise Error(f"{self.name} could not be run under the probe: {cause}")
        return run
