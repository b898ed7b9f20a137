"""A recorded program starts and ends as it does under plain Python."""

import os
import sys

import pytest

from atomicinfer.errors import Error
from atomicinfer.tracer import support

PROBE = """
import sys
print(sorted(sys.modules))
import atexit, os, pickle, signal, threading, traceback, __main__

print(sys.argv, sys.orig_argv, sys.path, sys.flags, sys.meta_path[-1], input())
print(__name__, __file__, __package__, __spec__ and __spec__.name, type(__loader__))
print(vars(__main__) is globals(), sorted(globals()))
print(sys.gettrace(), sys.getprofile(), sys.getrecursionlimit(), sys.getswitchinterval())
print([thread.name for thread in threading.enumerate()], len(sys._current_frames()))
print([signal.getsignal(number) for number in sorted(signal.valid_signals())])
print(signal.pthread_sigmask(signal.SIG_BLOCK, []), os.open(os.devnull, os.O_RDONLY))
traceback.print_stack(file=sys.stdout)

def depth(level):
    try: return depth(level + 1)
    except RecursionError: return level
print(depth(0), pickle.loads(pickle.dumps(depth)) is depth)

class Last:
    def __del__(self, write=os.write): write(2, b"finalised\\n")
last = Last()
def late():
    threading.main_thread().join()
    print("the thread outlives the script")
threading.Thread(target=late).start()
atexit.register(print, "exit handler")
def fail(): raise KeyError("unhandled")
fail()
"""
WRITER = "class Box: pass\nBox().{} = 1\n"


def outcome(done):
    lines = [line for line in done.stderr.splitlines() if not line.startswith("atomicinfer: rec")]
    return done.returncode, done.stdout.splitlines(), lines


@pytest.mark.parametrize(
    ("words", "env"),
    [
        (["src/probe.py", "-o", "--help"], {}),
        (["-m", "src.probe", "-x"], {}),
        (["link.py"], {"PYTHONPATH": "custom"}),
        (["src"], {"PYTHONSAFEPATH": "1"}),
    ],
    ids=["script", "module", "symlink and sitecustomize", "folder and safe path"],
)
def test_the_program_sees_what_plain_python_shows_it(project, read, words, env):
    (project.path / "link.py").symlink_to(project.write("src/probe.py", PROBE))
    project.write("src/__main__.py", PROBE)
    project.write("custom/sitecustomize.py", "import sys\nif 'link.py' in sys.argv[:1]: print(1)")
    plain = project.python(*words, env=env, input="typed\n")
    recorded = project.command("record", "-o", project.trace, *words, env=env, input="typed\n")
    assert "unhandled" in plain.stderr
    assert outcome(recorded) == outcome(plain)
    assert read(project.trace).problems == []


def test_a_console_script_is_found_on_the_path(project, read):
    project.write("tool.py", WRITER.format("x"))
    script = project.write("bin/a-tool", f"#!{sys.executable}\nimport tool\nraise SystemExit(7)")
    script.chmod(0o755)
    env = {"PATH": f"{script.parent}:{os.environ['PATH']}", "PYTHONPATH": str(project.path)}
    assert project.command("record", "-o", project.trace, "a-tool", env=env).returncode == 7
    assert "x" in read(project.trace).written()


def test_selection(project, read):
    for path in "own", "unwanted", "site-packages/wanted/part", "site-packages/installed":
        project.write(f"{path}.py", WRITER.format(f"in_{path.rpartition('/')[2]}"))
    source = "import sys; sys.path += ['site-packages']\n"
    source += "import own, unwanted, wanted.part, installed, fractions"
    project.record(source, "--include", "wanted", "--exclude", "unw*")
    modules = {code.module for code in read(project.trace).traces[0].tables.codes}
    assert modules == {"app", "own", "wanted.part"}


def test_each_run_has_a_file_and_replaces_older_traces(project, read):
    project.write("out.trace/run9-1.atrace", "")
    kept = project.write("out.trace/notes.txt", "mine")
    project.record("pass", "--runs", "2", "--seed", "5")
    processes = [trace.process for trace in read(project.trace).traces]
    assert [(process.run, process.seed) for process in processes] == [(1, 5), (2, 5)]
    assert kept.exists()


def test_jitter_splits_what_the_interpreter_would_not(project):
    source = """
        import sys, threading
        sys.setswitchinterval(100)
        count = 0
        def add():
            global count
            for _ in range(2000): count += 1
        def crowd():
            global count
            count, threads = 0, [threading.Thread(target=add) for _ in range(8)]
            for thread in threads: thread.start()
            for thread in threads: thread.join()
            return count < 16000
        print(any(crowd() for _ in range(20)))
    """
    assert project.record(source).stdout == "True\n"
    assert project.record(source, "--no-jitter").stdout == "False\n"


@pytest.mark.parametrize(
    ("owner", "name", "value", "named"),
    [
        (sys, "version_info", (3, 16, 0), "cpython 3.16"),
        (sys.implementation, "name", "pypy", "pypy"),
    ],
)
def test_other_interpreters_are_refused(monkeypatch, owner, name, value, named):
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        with pytest.raises(Error, match=f"cannot record on .*{named}"):
            support.require_supported_python()


@pytest.mark.parametrize("name", ["test_code", "test_descr", "test_scope"])
def test_cpythons_own_tests_end_the_same(project, name):
    pytest.importorskip("test.support")
    words = ["-m", "unittest", f"test.{name}"]
    plain = project.python(*words)
    recorded = project.command("record", "-o", project.trace, "--include", "*", *words)
    assert recorded.returncode == plain.returncode
    assert recorded.stderr.splitlines()[-1] == plain.stderr.splitlines()[-1]
    assert "recording stopped" not in recorded.stderr
