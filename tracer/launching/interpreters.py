"""Chooses the Python that runs the program, and asks it whether it can be recorded."""

import json
import os
import re
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from atomicinfer.errors import Error
from atomicinfer.tracer import support
from atomicinfer.tracer.launching.children import INTERPRETER
from atomicinfer.tracer.support import IS_FREE_THREADED, SUPPORTED, VERSIONS

# For any Python at all. It finds modules without running them.
_QUESTION = """
import sys
del sys.path[:sys.path[0] == ""]
import json, os
try:
    from importlib.machinery import EXTENSION_SUFFIXES
    from importlib.util import find_spec
except ImportError:
    EXTENSION_SUFFIXES, find_spec = [""], lambda name: None
sys.stdout.write("\\n" + json.dumps({
    "version": "%d.%d" % sys.version_info[:2] + "t" * ("t" in getattr(sys, "abiflags", "")),
    "suffix": EXTENSION_SUFFIXES[0],
    "found": [name for name in sys.argv[1:] if name in sys.modules or find_spec(name)],
}))
"""
# pip writes the second form if the path is long or has a space in it.
_SHEBANG = re.compile(rb"""#! *(/\S+)(?:.*\n'''exec' +(?:"(.+?)"|'(.+?)'|(\S+)))?""")


class Interpreter:
    def __init__(self, path: str = sys.executable) -> None:
        self.path = os.path.abspath(path)
        folder, own_folder = os.path.dirname(self.path), os.path.dirname(sys.executable)
        self.is_ours = folder == own_folder and os.path.samefile(self.path, sys.executable)
        self.is_free_threaded = IS_FREE_THREADED

    def importable(self, names: Sequence[str], folders: Sequence[str]) -> set[str]:
        """Those of the names whose first part can be imported. Raises Error if it cannot record."""
        tops = {name.partition(".")[0] for name in names} - {""}  # looking further runs packages
        if self.is_ours:
            found = {top for top in tops if top in sys.modules or find_spec(top)}
        else:
            found = self._ask(tops)
        found |= {top for top in tops - found if PathFinder.find_spec(top, folders)}
        return {name for name in names if name.partition(".")[0] in found}

    def _ask(self, tops: set[str]) -> set[str]:
        import subprocess

        try:
            command = [self.path, "-c", _QUESTION, "atomicinfer", *tops]
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60
            )
            answer = json.loads(done.stdout.rpartition(b"\n")[2])
            version, suffix, found = answer["version"], answer["suffix"], set(answer["found"])
        except OSError as error:
            raise Error(f"cannot run {self.path}: {error.strerror}; name another Python") from None
        except (ValueError, LookupError, TypeError, subprocess.TimeoutExpired):
            raise Error(f"{self.path} is not a working Python; name another") from None
        self.is_free_threaded = version.endswith("t")
        if version not in VERSIONS:
            raise Error(f"{self.path} is Python {version}; run the program with {SUPPORTED}")
        probe = Path(support.__file__).with_name(f"_probe{suffix}")
        if "atomicinfer" not in found and not probe.exists():
            own = "{}.{}".format(*sys.version_info) + "t" * IS_FREE_THREADED
            raise Error(
                f"{self.path} is Python {version}, and this atomicinfer was built for {own}; "
                f"install atomicinfer there too, with: {self.path} -m pip install atomicinfer"
            )
        return found


def which(name: str, path: str | None = None) -> str | None:
    import shutil  # it takes a tenth of the time to start, and is seldom needed

    return shutil.which(name, path=path)


def is_tool_install() -> bool:
    """Whether pipx or uv gave us an environment that holds nothing of the user's."""
    return any(
        Path(sys.prefix, name).exists() for name in ("pipx_metadata.json", "uv-receipt.toml")
    )


def default() -> Interpreter:
    active = os.path.join(os.environ.get("VIRTUAL_ENV", ""), "bin", "python")
    is_meant = "VIRTUAL_ENV" in os.environ and is_tool_install() and os.path.exists(active)
    return Interpreter(active) if is_meant else Interpreter()


def named(word: str) -> Interpreter | None:
    """The one that the first word of a command names, if it is no program."""
    if not INTERPRETER.fullmatch(word) or (
        os.path.exists(word) and not which(os.path.abspath(word))
    ):
        return None
    if found := which(word):
        return Interpreter(found)
    raise Error(f"cannot find the interpreter {word}; give its path")


def find_console_script(name: str) -> str | None:
    """One of the active environment comes first, then ours, then any on the PATH."""
    on_path = which(name)
    if is_tool_install() or (on_path and (Path(on_path).parent.parent / "pyvenv.cfg").exists()):
        return on_path
    return which(name, path=os.path.dirname(sys.executable)) or on_path


def of_script(start: bytes) -> Interpreter | None:
    """The one that a script's first bytes name by its path."""
    found = _SHEBANG.match(start)
    path = os.fsdecode(found[found.lastindex or 1]) if found else ""
    return Interpreter(path) if INTERPRETER.fullmatch(path) and os.path.exists(path) else None
