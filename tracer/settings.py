"""What to record, and how that reaches the program and its children."""

import json
import os
import sys
from collections.abc import Mapping
from typing import NamedTuple

from atomicinfer.tracer.support import IS_FREE_THREADED

VARIABLE = "ATOMICINFER_RECORD"
DEFAULT_MAX_SIZE = 2 << 30
BOOT_FOLDER = os.path.join(os.path.dirname(os.path.abspath(__file__)), "boot")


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
    python: str = sys.version
    """Other interpreters among the children are left alone."""

    def encode(self) -> str:
        return json.dumps(self._asdict())

    @staticmethod
    def decode(text: str) -> "Settings":
        return Settings(**json.loads(text))

    def variables(self, environment: Mapping[str, str]) -> dict[str, str]:
        """What a Python needs added to `environment` to record itself from its first line."""
        paths = [path for path in [environment.get("PYTHONPATH")] if path]
        added = {VARIABLE: self.encode(), "PYTHONPATH": os.pathsep.join([BOOT_FOLDER, *paths])}
        return added | ({"PYTHON_GIL": "1"} if IS_FREE_THREADED else {})
