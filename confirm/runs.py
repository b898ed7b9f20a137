"""Runs the program under one plan after another, and leaves nothing of it running."""

import json
import os
import re
import select
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from atomicinfer.confirm.processes import Process, kill
from atomicinfer.errors import Error
from atomicinfer.tracer import launch
from atomicinfer.tracer.scheduling.plan import (
    ASK,
    NOTES,
    PLAN,
    TELL,
    TESTS_PLUGIN,
    Note,
    Plan,
    from_data,
    to_data,
)
from atomicinfer.tracer.settings import Settings
from atomicinfer.tracer.trying.orders import Order

_POLL = 0.01
_SETTLING = 0.3  # seconds for which threads must stay stuck
_IDLE_SHARE = 0.1  # of a core, below which a program is only waiting
_MOST_OUTPUT = 1 << 22
_STUCK = re.compile(rf'\["{Note.STUCK}", \[(.)'.encode())
_WRITTEN = NOTES, "output", "errors"
_COVERAGE = ("COVERAGE_PROCESS_", "COV_CORE_")  # they would add to the user's data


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


def _log(path: Path) -> list[tuple[str, Any]]:
    log = []
    for line in path.read_bytes().splitlines():
        with suppress(ValueError):
            note, about = json.loads(line)
            log.append((note, from_data(about)))
    return log


class _Server:
    """A process of the program, which makes a copy of itself for each run if it can."""

    def __init__(self, program: launch.Program, settings: Settings, folder: Path) -> None:
        self._program, self.folder = program, folder
        self._settings = settings._replace(script=str(folder))
        self._process: Process | None = None
        self._copy = 0
        self._told = b""
        folder.mkdir()
        for name in (ASK, TELL):
            os.mkfifo(folder / name)
        self._ask, self._tell = (
            os.open(folder / n, os.O_RDWR | os.O_NONBLOCK) for n in (ASK, TELL)
        )

    def _environment(self) -> dict[str, str]:
        plugins = [*filter(None, [os.environ.get("PYTEST_PLUGINS")]), TESTS_PLUGIN]
        kept = {name: text for name, text in os.environ.items() if not name.startswith(_COVERAGE)}
        added = self._settings.variables(self._program.interpreter.is_free_threaded)
        return {"PYTHONHASHSEED": "0"} | kept | added | {"PYTEST_PLUGINS": ",".join(plugins)}

    def start(self) -> None:
        """It goes up to the program's first effect, and waits there."""
        if self._process:
            return
        for name in _WRITTEN:
            (self.folder / name).write_bytes(b"")
        command = self._program.interpreter.path, *self._program.words
        self._process = Process(command, self._environment(), self.folder)

    def begin(self, plan: Plan | Order) -> None:
        (self.folder / PLAN).write_text(json.dumps(to_data(plan)))
        for name in _WRITTEN if self._copy and self._process else ():
            (self.folder / name).write_bytes(b"")
        self._copy, self._told = 0, b""
        self.start()
        os.write(self._ask, b".")

    def poll(self) -> int | None:
        """Waits a moment for the exit status of the run."""
        if select.select([self._tell], [], [], _POLL)[0]:
            self._told += os.read(self._tell, 64)
        copy, status, *_ = (*map(int, self._told.split()), None, None)
        self._copy = copy or 0
        return self._process.first.poll() if status is None and self._process else status

    def _others(self) -> Iterator[int]:
        """All of the program but the server."""
        server = self._process.first.pid if self._process and self._copy else 0
        return (pid for pid in (self._process.members() if self._process else ()) if pid != server)

    def cpu_seconds(self) -> float:
        ticks = 0
        for pid in self._others():
            with suppress(OSError):
                ticks += sum(
                    map(
                        int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
                    )
                )
        return ticks / os.sysconf("SC_CLK_TCK")

    def end(self, *, is_final: bool = False) -> None:
        """Ends what is left of the run."""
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
        self.name, self.budget = program.name, budget
        self._deadline = time.monotonic() + budget
        settings = Settings("", program.name, os.getcwd(), list(program.roots), packages, [])
        settings = settings._replace(jitter=False, is_audit=is_audit)
        names = ("audit",) if is_audit else ("one", "two")
        self._servers = [_Server(program, settings, folder / name) for name in names]
        self.count, self._copies = 0, not is_audit

    def prepare_repeats(self) -> None:
        """Their start then takes no time of its own."""
        if self._copies:
            self._servers[True].start()

    def stop_copying(self) -> None:
        """From now on every run is a new start."""
        self._copies = False
        for server in self._servers:
            server.end(is_final=True)

    def close(self) -> None:
        for server in self._servers:
            server.close()

    def _wait(
        self, server: _Server, limit: float, idle: float, hear: Callable[[], None]
    ) -> int | None:
        start = checked = time.monotonic()
        notes, size, stuck_at, work = server.folder / NOTES, 0, float("inf"), 0.0
        while (status := server.poll()) is None:
            now = time.monotonic()
            if now > self._deadline:
                raise OutOfTime
            if not idle and size != (size := notes.stat().st_size):
                hear()
                last = _STUCK.findall(notes.read_bytes())[-1:]
                is_stuck = last not in ([], [b"]"])
                stuck_at = min(stuck_at, now) if is_stuck else float("inf")
            if idle and now > checked + idle / 2:
                # Two halves, so that the work of starting does not count for the whole.
                is_idle = -work + (work := server.cpu_seconds()) < _IDLE_SHARE * (now - checked)
                stuck_at, checked = min(stuck_at, now + idle / 2) if is_idle else float("inf"), now
            if now > min(start + limit, stuck_at + _SETTLING):
                return None
        return status

    def run(
        self,
        plan: Plan | Order,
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
        server, start = self._servers[is_repeat], time.monotonic()
        server.begin(plan)
        heard = 0

        def catch_up() -> None:
            nonlocal heard
            for each in _log(server.folder / NOTES)[heard:] if hear else ():
                heard += 1
                hear(*each)  # type: ignore[misc]

        status = self._wait(server, plan.limit + _SETTLING, idle, catch_up)
        catch_up()
        server.end(is_final=not self._copies)
        output, errors = (_text(server.folder / name) for name in ("output", "errors"))
        run = Run(status, output, errors, _log(server.folder / NOTES), time.monotonic() - start)
        if not run.notes(Note.STARTED) and status is not None:
            cause = errors.strip().rpartition("\n")[2].removeprefix("atomicinfer: ")
            raise Error(f"{self.name} could not be run under the probe: {cause}")
        return run
