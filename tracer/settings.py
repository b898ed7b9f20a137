"""What to record, and how that reaches the program and its children."""

import json
import os
from collections.abc import Mapping
from typing import NamedTuple

from atomicinfer import errors

VARIABLE = "ATOMICINFER_RECORD"
DEFAULT_MAX_SIZE = 2 << 30
BOOT_FOLDER = os.path.join(os.path.dirname(os.path.abspath(__file__)), "boot")
_COVERAGE = ("COVERAGE_PROCESS_", "COV_CORE_")


def without_coverage(environment: Mapping[str, str]) -> dict[str, str]:
    """For a process of ours, which must add nothing to the user's coverage data."""
    return {name: text for name, text in environment.items() if not name.startswith(_COVERAGE)}


class Settings(NamedTuple):
    folder: str
    """Where the trace goes; absolute, like `directory` and `roots`."""
    program: str
    directory: str
    roots: list[str]
    """Code under these folders is traced."""
    include: list[str]
    exclude: list[str]
    run: int = 1
    seed: int = 0
    jitter: bool = True
    max_size: int = DEFAULT_MAX_SIZE
    is_child: bool = False
    home: str = os.path.dirname(os.path.abspath(errors.__file__))
    """This package, for a Python that has it not, or has another release of it."""
    stderr: int = 0
    """The inode of the user's standard error. Warnings of children go nowhere else."""
    script: str = ""
    """The folder with the plan, if this is a run of `confirm`."""
    is_audit: bool = False
    """That run tries an audit's findings, and records nothing."""

    def encode(self) -> str:
        return json.dumps(self._asdict())

    @staticmethod
    def decode(text: str) -> "Settings":
        """Another release may have written it."""
        given = json.loads(text)
        return Settings(**{name: given[name] for name in Settings._fields if name in given})

    def variables(self, is_free_threaded: bool) -> dict[str, str]:
        """What a Python needs added to this environment to record itself from its first line."""
        try:
            text = self._replace(stderr=os.fstat(2).st_ino).encode()
        except OSError:
            text = self.encode()
        paths = [BOOT_FOLDER, *filter(None, [os.environ.get("PYTHONPATH")])]
        added = {VARIABLE: text, "PYTHONPATH": os.pathsep.join(paths)}
        return added | ({"PYTHON_GIL": "1"} if is_free_threaded else {})
