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
    assert bool(recording.problems) == (number != signal.SIGINT)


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
