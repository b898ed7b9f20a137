"""However a program ends, the trace holds what it did."""

import signal
import subprocess
import time

import pytest

from support import COMMAND, TIMEOUT

START = "import os, threading\nclass Box: pass\nBox().last = 1\n"
DEADLOCK = """
lock = threading.Lock()
lock.acquire()
print(flush=True)
lock.acquire()
"""


def test_os_exit(project, read):
    project.write("app.py", START + "os._exit(3)")
    assert project.command("record", "-o", project.trace, "app.py").returncode == 3
    recording = read(project.trace)
    assert "last" in recording.written()
    assert recording.problems == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_an_idle_program(project, read, number):
    project.write("app.py", START + DEADLOCK)
    with subprocess.Popen(
        [*COMMAND, "record", "-o", project.trace, "app.py"],
        cwd=project.path,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        # A shell starts its background jobs deaf to SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(1)  # all that is promised
            child.send_signal(number)
            assert child.wait(TIMEOUT) == -number
        finally:
            child.kill()
    recording = read(project.trace)
    assert recording.select("acquire")
    assert bool(recording.problems) == (number == signal.SIGKILL)
    assert bool(recording.traces[0].tables.caveats) == (number == signal.SIGTERM)


def test_busy_daemon_threads_do_not_spoil_the_exit(record):
    source = """
        import threading
        class Box: pass
        box, lock, busy = Box(), threading.Lock(), threading.Barrier(4)
        def spin():
            busy.wait()
            while True:
                with lock: box.items = [type("Fresh", (), {})()]
        for _ in range(3): threading.Thread(target=spin, daemon=True).start()
        busy.wait()
        while not hasattr(box, "items"): pass
    """
    assert "items" in record(source).written()


def test_an_executor_may_outlive_the_script(record):
    source = """
        import concurrent.futures, threading, time
        class Box: pass
        def late():
            while not threading._SHUTTING_DOWN: time.sleep(0.001)
            Box().late = 1
        pool = concurrent.futures.ThreadPoolExecutor()
        pool.submit(late)
    """
    assert "late" in record(source).written()


STOPPED_CHILD = """
import multiprocessing, os, signal, subprocess, sys, time
class Box: pass
def serve(ready):
    os.setsid()
    signal.signal(signal.SIGTERM, signal.signal(signal.SIGTERM, print))  # back to the default
    Box().served = 1
    ready.set()
    time.sleep(60)
context = multiprocessing.get_context("fork")
ready = context.Event()
child = context.Process(target=serve, args=(ready,))
child.start(); ready.wait()
{}
child.join()
print(child.exitcode)
"""


@pytest.mark.parametrize(
    ("stop", "status", "passes"),
    [
        ("child.terminate()", -15, True),
        ("child.kill()", -9, True),
        ("os.killpg(child.pid, signal.SIGKILL)", -9, True),
        ("os.system(f'kill {child.pid}')", -15, True),
        ("os.system(f'kill -9 {child.pid}')", -9, False),  # as for want of memory
        ("os.kill(child.pid, signal.SIGABRT)", -6, False),
    ],
)
def test_a_child_that_was_stopped_on_purpose_passes_a_gate(project, stop, status, passes):
    assert project.record(STOPPED_CHILD.format(stop)).stdout == f"{status}\n"
    done = project.command("analyze", project.trace, "--fail-on", "error")
    assert done.returncode == (0 if passes else 2)
    assert ("last moment may be missing" in done.stdout) == passes


def test_damage_to_the_file_of_a_stopped_child_passes_no_gate(project):
    project.record(STOPPED_CHILD.format("child.terminate()"))
    (path,) = [each for each in project.trace.iterdir() if each.read_bytes()[10:12] == b"ST"]
    path.write_bytes(path.read_bytes()[:-1] + bytes([path.read_bytes()[-1] ^ 1]))
    assert project.command("analyze", project.trace, "--fail-on", "error").returncode == 2


@pytest.mark.parametrize("size", [0, 12])
def test_a_child_that_was_killed_as_it_started_costs_nothing(project, size):
    project.record(START)
    (path,) = project.trace.iterdir()
    (project.trace / "run1-1.atrace").write_bytes(path.read_bytes()[:size])
    done = project.command("analyze", project.trace, "--fail-on", "error")
    assert done.returncode == 0
    assert "killed as it started" in done.stdout
    path.unlink()
    assert project.command("analyze", project.trace).returncode == 2


def test_a_hang_up_that_is_ignored_stays_ignored(project):
    source = """
        import os, signal
        print(signal.getsignal(signal.SIGHUP) == signal.SIG_IGN)
        os.kill(os.getppid(), signal.SIGHUP)
        os.kill(os.getpid(), signal.SIGHUP)
    """
    project.write("app.py", source)
    done = project.execute("nohup", *COMMAND, "run", "app.py", stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("True")
