"""What `record` and `run` do to record."""

import os
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from atomicinfer.cli.options import Recording, say
from atomicinfer.errors import Error
from atomicinfer.tracer.launching import folder, launch
from atomicinfer.tracer.settings import Settings
from atomicinfer.tracer.support import GIL_NOTICE, require_supported_python

_TIMED_OUT = 124  # as timeout(1) gives


def check_imports(program: launch.Program, include: tuple[str, ...]) -> None:
    python = program.interpreter
    plain = [name for name in include if not any(mark in name for mark in "*?[")]
    found = python.importable([program.module or "", *program.imports, *plain], program.roots)
    hint = "to run in another environment, put its Python first, as in: .venv/bin/python app.py"
    if program.module is not None and program.module not in found:
        raise Error(f"cannot find the module {program.module} for {python.path}; {hint}")
    if missing := [name for name in program.imports if name not in found]:
        say(f"warning: {python.path} cannot import {missing[0]}; {hint}")
    for name in plain:
        if name not in found:
            say(f"warning: --include {name} names no module that can be imported from here")


class Plan:
    """A program that was found, and a folder that is ready for its trace."""

    def __init__(self, asked: Recording) -> None:
        require_supported_python()
        self.program = replace(launch.find(asked.module, asked.words), load=asked.load)
        check_imports(self.program, asked.include)
        if self.program.interpreter.is_free_threaded:
            say(GIL_NOTICE)
        self.folder = asked.output or Path(f"{self.program.name}.trace")
        self._runs, self._timeout = asked.runs, asked.timeout
        self.was_stopped = False
        self._settings = Settings(
            folder=str(folder.prepare(self.folder)),
            program=self.program.name,
            directory=os.getcwd(),
            roots=list(self.program.roots),
            include=list(asked.include),
            exclude=list(asked.exclude),
            seed=asked.seed,
            jitter=asked.jitter,
            max_size=asked.max_size,
        )

    def run(self) -> int:
        """Do every run, unless the user stops one, and give the status of the first that failed."""
        from atomicinfer.tracer.launching.supervision import Supervisor

        first_failure = 0
        for run in range(1, self._runs + 1):
            settings = self._settings._replace(run=run)
            supervisor = Supervisor(launch.start(self.program, settings), settings)
            status, self.was_stopped, timed_out = supervisor.wait(self._timeout, self.program.load)
            if timed_out:
                say(f"{self.program.name} was stopped after {self._timeout:g} s")
            status = _TIMED_OUT if timed_out else status
            first_failure = first_failure or (128 - status if status < 0 else status)
            if self.was_stopped:
                break
        return first_failure

    def become(self) -> NoReturn:
        path = shlex.quote(str(self.folder))
        say(f"recording into {path}; afterwards, run: atomicinfer analyze {path}")
        if self._runs > 1 or self._timeout or self.program.load:
            sys.exit(self.run())
        launch.become(self.program, self._settings)
