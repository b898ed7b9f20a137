"""Runs the program once under a script, and leaves nothing of it running."""

import json
import os
import signal
import subprocess
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from atomicinfer.errors import Error
from atomicinfer.tracer import launch
from atomicinfer.tracer.forcing.script import TESTS_PLUGIN, Note, Script
from atomicinfer.tracer.settings import Settings

_POLL = 0.005
_SETTLING = 0.3  # seconds for which a deadlock must last, and in which stacks are written
_MOST_OUTPUT = 1 << 22  # bytes of each stream that are compared


class OutOfTime(Exception):
    """The budget is spent."""


class Run(NamedTuple):
    status: int | None
    """None if it had to be ended."""
    streams: tuple[str, str]
    notes: dict[str, list[Any]]
    stacks: str
    seconds: float

    @property
    def deadlock(self) -> list[str]:
        return _deadlock(self.notes)


def _deadlock(notes: dict[str, list[Any]]) -> list[str]:
    return list(notes[Note.DEADLOCK][-1]) if notes[Note.DEADLOCK] else []


def _text(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return file.read(_MOST_OUTPUT).decode(errors="replace")
    return ""


def _notes(path: Path) -> dict[str, list[Any]]:
    notes = defaultdict(list)
    for line in path.read_bytes().splitlines():
        with suppress(ValueError):
            note, about = json.loads(line)
            notes[note].append(about)
    return notes


class Runner:
    def __init__(self, program: launch.Program, folder: Path, deadline: float) -> None:
        self._program, self._folder, self._deadline = program, folder, deadline
        self.count = 0

    def _signal(self, child: subprocess.Popen[bytes], number: int) -> None:
        """To its group, and to whatever left that but has our folder in its environment."""
        with suppress(OSError):
            os.killpg(child.pid, number)
        for file in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if self._folder.name.encode() in file.read_bytes():
                    os.kill(int(file.parent.name), number)

    def _ends(self, child: subprocess.Popen[bytes], report: Path, limit: float) -> bool:
        end, size, stuck_at = time.monotonic() + limit, 0, float("inf")
        while child.poll() is None:
            now = time.monotonic()
            if now > self._deadline:
                raise OutOfTime
            if size != (size := report.stat().st_size):
                stuck_at = min(stuck_at, now) if _deadlock(_notes(report)) else float("inf")
            if now > min(end, stuck_at + _SETTLING):
                self._signal(child, signal.SIGURG)  # asks for the stacks
                time.sleep(_SETTLING)
                return False
            time.sleep(_POLL)
        return True

    def run(self, script: Script, packages: list[str], jitter: bool, limit: float) -> Run:
        """Only `packages` are traced. After `limit` seconds the program is taken to hang."""
        if time.monotonic() > self._deadline:
            raise OutOfTime
        self.count += 1
        names = ("script", "report", "report.stacks", "out", "err")
        asked, report, stacks, out, err = (self._folder / name for name in names)
        asked.write_text(json.dumps(script._replace(report=str(report))))
        report.write_bytes(b"")
        stacks.write_bytes(b"")
        program = self._program
        settings = Settings(
            "", program.name, os.getcwd(), [], packages, [], jitter=jitter, script=str(asked)
        )
        environment = os.environ | settings.variables(program.interpreter.is_free_threaded)
        plugins = [*filter(None, [os.environ.get("PYTEST_PLUGINS")]), TESTS_PLUGIN]
        environment |= {"PYTEST_PLUGINS": ",".join(plugins), "PYTHONUNBUFFERED": "1"}
        environment.setdefault("PYTHONHASHSEED", "0")
        start = time.monotonic()
        with out.open("wb") as stdout, err.open("wb") as stderr:
            child = subprocess.Popen(
                [program.interpreter.path, *program.words],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        try:
            status = child.returncode if self._ends(child, report, limit) else None
        finally:
            self._signal(child, signal.SIGKILL)
            child.wait()
        streams, notes = (_text(out), _text(err)), _notes(report)
        if not notes[Note.STARTED] and status is not None:
            cause = streams[1].strip().rpartition("\n")[2].removeprefix("atomicinfer: ")
            raise Error(f"{program.name} could not be run under the probe: {cause}")
        return Run(status, streams, notes, _text(stacks), time.monotonic() - start)
