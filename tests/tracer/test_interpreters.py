"""The program may live in another environment than atomicinfer does."""

import os
import sys
import venv

import pytest

from atomicinfer.tracer.launching import interpreters
from support import assert_one_message

PROGRAM = "import sys, only_there\nclass Box: pass\nBox().x = 1\nprint(sys.prefix, sys.argv[1:])"


@pytest.fixture
def other(project):
    """An environment without atomicinfer, with one module and one console script."""
    home = project.path / "their env"
    venv.create(home, symlinks=True)
    (next(home.glob("lib/*/site-packages")) / "only_there.py").touch()
    launcher = f"#!/bin/sh\n'''exec' \"{home}/bin/python\" \"$0\" \"$@\"\n' '''\nimport app"
    project.write("their env/bin/pytest", launcher).chmod(0o755)
    project.write("app.py", PROGRAM)
    return home


@pytest.mark.parametrize(
    "words",
    [
        ["their env/bin/python", "app.py"],
        ["python", "-u", "-X", "utf8", "-m", "app"],
        ["python3", "-c", "import app"],
        ["pytest"],
        ["their env/bin/pytest"],
    ],
    ids=" ".join,
)
def test_the_program_runs_in_its_own_environment(project, read, other, words):
    env = {"PATH": f"{other}/bin:{os.environ['PATH']}", "PYTHONPATH": str(project.path)}
    done = project.command("record", "-o", project.trace, *words, "-x", env=env)
    assert done.stdout == f"{other} ['-x']\n", done.stderr
    assert "x" in read(project.trace).written()


def test_an_import_that_must_fail_gets_a_hint(project, other):
    done = project.command("record", "app.py")
    assert "cannot import only_there; to run in another environment" in done.stderr
    assert_one_message(project.command("record", "-m", "only_there"), 2, ".venv/bin/python")


def test_a_tool_install_uses_the_active_environment(other, monkeypatch, tmp_path):
    monkeypatch.setenv("VIRTUAL_ENV", str(other))
    assert interpreters.default().is_ours
    (tmp_path / "uv-receipt.toml").touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    assert interpreters.default().path == f"{other}/bin/python"


def test_another_version_is_told_what_to_install_and_no_trace_is_lost(project):
    project.record("pass")
    answer = '{"version": "3.12", "suffix": ".other.so", "found": []}'
    project.write("old/python3.12", f"#!/bin/sh\nprintf '{answer}'").chmod(0o755)
    done = project.command("run", "-o", project.trace, "old/python3.12", "app.py")
    assert_one_message(done, 2, "is Python 3.12", "old/python3.12 -m pip install atomicinfer")
    assert project.analysis().complete


def test_a_child_without_a_probe_of_its_own_is_warned_of(project, other):
    # As if it were another version: it finds no probe that was built for it.
    hide = "import importlib.machinery as m; m.EXTENSION_SUFFIXES[:] = ['.other']"
    (next(other.glob("lib/*/site-packages")) / "hide.pth").write_text(hide)
    source = f"""
        import subprocess
        print(subprocess.run(["{other}/bin/python", "-c", ""], capture_output=True).stderr)
    """
    assert project.record(source).stdout == "b''\n"
    recording = project.analysis().recording
    assert f"install atomicinfer for {other}/bin/python" in recording.caveats[0]
    assert (recording.runs, recording.problems) == (1, ())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([sys.executable, "-I", "app.py"], "-I"),
        ([sys.executable], "no program"),
        (["python3.129", "app.py"], "cannot find the interpreter"),
        (["/bin/sh", "app.py"], "not a Python script"),
    ],
)
def test_a_command_that_cannot_be_recorded(project, words, cause):
    project.write("app.py", "")
    assert_one_message(project.command("record", *words), 2, cause)
