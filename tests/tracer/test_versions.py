"""What differs from one Python to the next."""

import os
import sys

import pytest

from atomicinfer.tracer.describing.sourceless import _searches
from atomicinfer.tracer.support import IS_FREE_THREADED

free_threaded = pytest.mark.skipif(not IS_FREE_THREADED, reason="needs a free-threaded build")
REGION = """
    import subprocess, sys, atomicinfer
    class Box: pass
    if sys.argv[1:]:
        Box().in_child = 1
    else:
        with atomicinfer.record("out.trace"):
            Box().x = 1
            subprocess.run([sys.executable, __file__, "child"], check=True)
"""


def test_a_probe_built_for_another_layout_is_refused_before_it_writes(project):
    source = """
        import gc, atomicinfer
        before = gc.get_threshold()
        gc.get_count = lambda: (1 << 20, 0, 0)  # as if the count were somewhere else
        try:
            with atomicinfer.record("out.trace"): print("recorded")
        except atomicinfer.Error as error:
            print(error, gc.get_threshold() == before)
    """
    output = project.python(project.write("app.py", source)).stdout
    assert output.startswith("the probe misreads Python")
    assert output.endswith("True\n")


def test_deferred_annotations_are_not_computed(record):
    source = """
        import dataclasses
        def loud(): print("computed")
        class Plain:
            def method(self, x: loud()): self.x = x
        @dataclasses.dataclass
        class Data:
            first: int
        Plain().method(Data(1))
    """
    recording = record(source)
    classes = recording.traces[0].tables.classes.values()
    assert [each.fields for each in classes if each.name == "Data"] == [("first",)]
    assert recording.stdout == "computed\n" * (sys.version_info < (3, 14))


@free_threaded
@pytest.mark.parametrize("setting", [{}, {"PYTHON_GIL": "0"}])
def test_the_gil_is_turned_on_and_that_is_said(project, setting):
    project.write("app.py", "import sys; print(sys._is_gil_enabled())")
    done = project.command("record", "app.py", env=setting)
    assert done.stdout == "True\n"
    assert done.mentions_gil


@free_threaded
def test_a_region_turns_the_gil_on_for_itself_and_its_children(project, read, monkeypatch):
    monkeypatch.delitem(os.environ, "PYTHON_GIL", raising=False)
    done = project.python("-W", "error", project.write("app.py", REGION))
    assert (done.returncode, done.stderr, done.mentions_gil) == (0, "", True)
    assert {"x", "in_child"} <= read(project.trace).written()


@free_threaded
def test_a_process_that_forbids_the_gil_is_refused(project):
    done = project.python("-X", "gil=0", project.write("app.py", REGION))
    assert "Error: recording needs the GIL" in done.stderr
    source = "import subprocess, sys; subprocess.run([sys.executable, '-Xgil=0', '-c', 'print(1)'])"
    done = project.record(source)
    assert done.stdout == "1\n"
    assert "recording needs the GIL" in done.stderr


@pytest.mark.parametrize(
    "source",
    [
        "def f[T](x): pass",
        "class C[T]: pass",
        "type A = int",
        "lazy import json",
        "try: pass\nexcept A, B: pass",
        "x = [*each for each in y]",
        "x = t'{y}'",
        "x = Rt'{y}'",
        "x = f'{y['k']}'",
        'x = f"{y\n}"',
        "x = f'{\"\\n\".join(y)}'",
    ],
)
def test_newer_syntax_is_noticed(source):
    assert any(each.search(b"\n" + source.encode()) for each in _searches(15))


def test_older_syntax_is_not():
    source = b"\ntype = f'{a}' + f\"{b['t']}\"\ntry: f(*a)\nexcept (A, B): print('cat', 'it')"
    assert not any(each.search(source) for each in _searches(15))
