"""What `record` and `run` do to record."""

import os
import shlex
import signal
import sys
from pathlib import Path
from typing import NoReturn

from atomicinfer.cli.options import Recording, say
from atomicinfer.errors import Error
from atomicinfer.tracer import folder, launch
from atomicinfer.tracer.settings import Settings
from atomicinfer.tracer.support import GIL_NOTICE, IS_FREE_THREADED, require_supported_python

_STOPPED = (-signal.SIGINT, -signal.SIGTERM, -signal.SIGHUP)


class Plan:
    """A program that was found, and a folder that is ready for its trace."""

    def __init__(self, asked: Recording) -> None:
        require_supported_python()
        if asked.module is not None:
            self._program = launch.find_module(asked.module, asked.words)
        elif asked.words:
            self._program = launch.find_script(asked.words[0], asked.words[1:])
        else:
            raise Error("no program was given; name a script, a console script, or -m MODULE")
        for name in asked.include:
            is_glob = any(mark in name for mark in "*?[")
            if not is_glob and not launch.can_import(name, self._program.roots):
                say(f"warning: --include {name} names no module that can be imported from here")
        if IS_FREE_THREADED:
            say(GIL_NOTICE)
        self.folder = asked.output or Path(f"{self._program.name}.trace")
        self._runs = asked.runs
        self._settings = Settings(
            folder=str(folder.prepare(self.folder)),
            program=self._program.name,
            directory=os.getcwd(),
            roots=list(self._program.roots),
            include=list(asked.include),
            exclude=list(asked.exclude),
            seed=asked.seed,
            jitter=asked.jitter,
            max_size=asked.max_size,
        )

    def run(self) -> int:
        """Do every run, unless the user stops one, and give the status of the first that failed."""
        first_failure = 0
        for run in range(1, self._runs + 1):
            status = launch.run(self._program, self._settings._replace(run=run))
            first_failure = first_failure or (128 - status if status < 0 else status)
            if status in _STOPPED:
                break
        return first_failure

    def become(self) -> NoReturn:
        path = shlex.quote(str(self.folder))
        say(f"recording into {path}; afterwards, run: atomicinfer analyze {path}")
        if self._runs > 1:
            sys.exit(self.run())
        launch.become(self._program, self._settings)
