"""Finds the program and runs it in a plain interpreter, which boot/ sets recording."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import FrameType
from typing import NoReturn

from atomicinfer.errors import Error
from atomicinfer.tracer.settings import Settings

_FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


class ProgramError(Error):
    """The program is there but does not compile. Python exits with 1 for that, and so do we."""

    exit_status = 1


@dataclass(frozen=True)
class Program:
    name: str
    words: tuple[str, ...]
    """What follows `python` on the command line."""
    roots: tuple[str, ...]
    """The folders whose code is traced by default."""


def _check_syntax(path: Path) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the real run gives them
            compile(path.read_bytes(), path, "exec", dont_inherit=True)
    except OSError as error:
        raise Error(f"cannot read {path}: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        line = f":{error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise ProgramError(f"{path}{line}: syntax error: {cause}; nothing was recorded") from None


def _is_archive(path: Path) -> bool:
    if path.suffix == ".py":
        return False
    from zipfile import is_zipfile  # slow to import, and seldom needed

    return is_zipfile(path)


def find_script(name: str, arguments: Sequence[str]) -> Program:
    """A file, a folder or archive with a `__main__.py`, or a console script."""
    roots = [os.getcwd()]
    path = Path(name)
    if path.exists():
        roots.append(str(path.resolve() if path.is_dir() else path.resolve().parent))
        if path.is_dir() and not (path / "__main__.py").exists():
            raise Error(f"{name} is a folder without a __main__.py; name a script in it")
    else:
        beside_python = os.path.dirname(sys.executable)
        found = shutil.which(name, path=beside_python) or shutil.which(name)
        if not found:
            raise Error(f"cannot find {name}: no such file or console script; for a module use -m")
        name, path = found, Path(found)
        with path.open("rb") as file:
            if b"python" not in b"".join(file.read(512).split(b"\n")[:2]):
                raise Error(f"{found} is not a Python script; give a script, or -m and a module")
    if path.is_file() and path.suffix != ".pyc" and not _is_archive(path):
        _check_syntax(path)
    return Program(path.resolve().stem, (name, *arguments), tuple(roots))


def can_import(name: str, folders: Sequence[str]) -> bool:
    top = name.partition(".")[0]  # looking further would run the package
    return bool(
        top and (top in sys.modules or PathFinder.find_spec(top, folders) or find_spec(top))
    )


def find_module(name: str, arguments: Sequence[str]) -> Program:
    if not can_import(name, [os.getcwd()]):
        raise Error(f"cannot find the module {name}; install it beside atomicinfer")
    return Program(name, ("-m", name, *arguments), (os.getcwd(),))


def _environment(settings: Settings) -> dict[str, str]:
    return os.environ | settings.variables(os.environ)


def become(program: Program, settings: Settings) -> NoReturn:
    """Replace this process, so that signals and the exit status are the program's own."""
    sys.stderr.flush()
    os.execve(sys.executable, [sys.executable, *program.words], _environment(settings))


def _hears_keyboard() -> bool:
    """Whether Ctrl-C goes to our whole process group, and so to the program by itself."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


@contextlib.contextmanager
def _forwarding_signals(child: subprocess.Popen[bytes]) -> Iterator[None]:
    def forward(number: int, frame: FrameType | None) -> None:
        if number != signal.SIGINT or not _hears_keyboard():
            child.send_signal(number)

    before = {number: signal.signal(number, forward) for number in _FORWARDED}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run(program: Program, settings: Settings) -> int:
    """Run the program to its end. A negative status is the signal that ended it."""
    command = [sys.executable, *program.words]
    child = subprocess.Popen(command, env=_environment(settings), close_fds=False)
    with _forwarding_signals(child):
        return child.wait()
