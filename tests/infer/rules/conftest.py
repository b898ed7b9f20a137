import py_compile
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

    def run(source, *options, compiled=False):
        script = project.write("app.py", IMPORTS + textwrap.dedent(source))
        if compiled:
            py_compile.compile(script, script.with_suffix(".pyc"))
            script.unlink()
        return project.analyze(script.with_suffix(".pyc") if compiled else script, *options)

    return run
