"""Starts a program so that all of it can be found again, and leaves nothing of it running."""

import os
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from atomicinfer.tracer.scheduling.plan import ERRORS, OUTPUT

_MARK = "ATOMICINFER_RUN"


class Process:
    """Its children are known by a variable that they inherit, even in sessions of their own."""

    def __init__(
        self, command: Sequence[str | Path], environment: Mapping[str, str], folder: Path
    ) -> None:
        """It appends to the files `output` and `errors` in the folder."""
        self._mark = f"{_MARK}={folder}\0".encode()
        with open(folder / OUTPUT, "ab") as output, open(folder / ERRORS, "ab") as errors:
            self.first = subprocess.Popen(
                command,
                env={**environment, _MARK: str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                start_new_session=True,
            )

    def members(self) -> Iterator[int]:
        for name in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError), open(f"/proc/{name}/environ", "rb") as file:
                if self._mark in file.read():
                    yield int(name)

    def end(self) -> None:
        kill(-self.first.pid, *self.members())
        self.first.wait()


def kill(*targets: int) -> None:
    for pid in targets:
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)
