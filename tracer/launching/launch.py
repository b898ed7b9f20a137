"""Finds the program and runs it in a plain interpreter, which boot/ sets recording."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from atomicinfer.errors import Error
from atomicinfer.tracer.launching import children, interpreters
from atomicinfer.tracer.launching.interpreters import Interpreter
from atomicinfer.tracer.settings import Settings

if TYPE_CHECKING:
    import subprocess

_IMPORT = re.compile(rb"^import ([\w., ]+)|^from (\w[\w.]*) import", re.MULTILINE)


class ProgramError(Error):
    """The program is there but does not compile. Python exits with 1 for that, and so do we."""

    exit_status = 1


@dataclass(frozen=True)
class Program:
    name: str
    interpreter: Interpreter
    words: tuple[str, ...]
    """What follows `python` on the command line."""
    roots: tuple[str, ...]
    """The folders whose code is traced by default."""
    module: str | None = None
    imports: tuple[str, ...] = ()
    """What a script cannot start without."""
    load: str | None = None
    """If it is a server: the shell command to run while it listens. It is stopped after that."""


def _imports(path: Path) -> tuple[str, ...]:
    """Raises ProgramError if the script does not compile."""
    try:
        source = path.read_bytes()
        with warnings.catch_warnings(action="ignore"):  # the real run gives them
            compile(source, path, "exec", dont_inherit=True)
    except OSError as error:
        raise Error(f"cannot read {path}: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        line = f":{error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise ProgramError(f"{path}{line}: syntax error: {cause}; nothing was recorded") from None
    found = [] if b"sys.path" in source else _IMPORT.findall(b"".join(source.split(b'"""')[::2]))
    parts = (part.split() for names in found for part in b"".join(names).decode().split(","))
    return tuple(part[0] for part in parts if part)


def _is_archive(path: Path) -> bool:
    if path.suffix == ".py":
        return False
    from zipfile import is_zipfile  # slow to import, and seldom needed

    return is_zipfile(path)


def _first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise Error(f"cannot read {path}: {error.strerror}") from None


def _find_script(name: str, arguments: Sequence[str], chosen: Interpreter | None) -> Program:
    """A file, a folder or archive with a `__main__.py`, or a console script."""
    roots = [os.getcwd()]
    path = Path(name)
    if path.exists():
        roots.append(str(path.resolve() if path.is_dir() else path.resolve().parent))
        if path.is_dir() and not (path / "__main__.py").exists():
            raise Error(f"{name} is a folder without a __main__.py; name a script in it")
    else:
        beside = chosen and interpreters.which(name, path=os.path.dirname(chosen.path))
        found = beside or interpreters.find_console_script(name)
        if not found:
            raise Error(f"cannot find {name}: no such file or console script; for a module use -m")
        name, path = found, Path(found)
        if b"python" not in b"".join(_first_bytes(path).split(b"\n")[:2]):
            raise Error(f"{found} is not a Python script; give a script, or -m and a module")
    is_source = path.is_file() and path.suffix != ".pyc" and not _is_archive(path)
    if is_source and path.suffix != ".py":
        if (start := _first_bytes(path)).startswith(b"\x7fELF"):
            raise Error(f"{name} is not a Python script; give a script, or -m and a module")
        chosen = chosen or interpreters.of_script(start)
    python = chosen or interpreters.default()
    imports = _imports(path) if is_source and python.is_ours else ()
    return Program(path.resolve().stem, python, (name, *arguments), tuple(roots), imports=imports)


def find(module: str | None, words: Sequence[str], chosen: Interpreter | None = None) -> Program:
    """`words` are the module's arguments, or else the whole command."""
    if module is not None:
        python = chosen or interpreters.default()
        return Program(module, python, ("-m", module, *words), (os.getcwd(),), module)
    if not words:
        raise Error("no program was given; name a script, a console script, or -m MODULE")
    if chosen or not (chosen := interpreters.named(words[0])):
        return _find_script(words[0], words[1:], chosen)
    options, rest = children.split_options(list(words[1:]))
    if option := children.deafening(options):
        raise Error(f"a Python that is started with {option} cannot be recorded; leave that out")
    if rest and rest[0].startswith("-c"):
        program = Program("command", chosen, tuple(rest), (os.getcwd(),))
    else:
        program = find_command(rest, chosen)
    return replace(program, words=(*options, *program.words))


def find_command(words: Sequence[str], chosen: Interpreter | None = None) -> Program:
    """`words` may begin with -m."""
    words = words[1:] if words and words[0] == "--" else words
    if not words or not words[0].startswith("-m"):
        return find(None, words, chosen)
    name, *arguments = [*filter(None, [words[0][2:]]), *words[1:]] or [""]
    return find(name, arguments, chosen)


def _environment(program: Program, settings: Settings) -> dict[str, str]:
    return os.environ | settings.variables(program.interpreter.is_free_threaded)


def become(program: Program, settings: Settings) -> NoReturn:
    """Replace this process, so that signals and the exit status are the program's own."""
    sys.stderr.flush()
    python = program.interpreter.path
    os.execve(python, [python, *program.words], _environment(program, settings))


def start(program: Program, settings: Settings) -> "subprocess.Popen[bytes]":
    import subprocess  # `record` needs none, and starts sooner without it

    command = [program.interpreter.path, *program.words]
    return subprocess.Popen(command, env=_environment(program, settings), close_fds=False)
