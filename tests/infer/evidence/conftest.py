import textwrap
from pathlib import Path

import pytest

IMPORTS = """\
import collections, contextlib, dataclasses, functools, heapq, os, queue, threading, time
from turns import in_turn, interleave, pause, together
"""


@pytest.fixture
def analyze(project):
    """Analyses source text as the module `app`, with the usual imports and `turns` beside it."""
    project.write("turns.py", Path(__file__).with_name("turns.py").read_text(encoding="utf-8"))

    def run(source, *options):
        return project.analyze(IMPORTS + textwrap.dedent(source), *options)

    return run
