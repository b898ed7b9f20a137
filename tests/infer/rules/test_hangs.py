"""Hangs that are predicted from a run that ends, and those that happen."""

import json
import os
import signal
import subprocess
import textwrap
from contextlib import contextmanager
from pathlib import Path
from runpy import run_path

import pytest
from twins import only_alarm, summary, twin

from support import COMMAND, TIMEOUT, alarms, attributes

wait_until_blocked = run_path(Path(__file__).with_name("turns.py"))["wait_until_blocked"]

# Waits in these go through a pipe, which is no order to the recorder.
PRELUDE = """\
import gc, os, queue, signal, threading, time, weakref
from concurrent.futures import ThreadPoolExecutor
lock = threading.Lock()
reader, writer = os.pipe()
def touch():
    with lock: pass
def early():
    touch(); os.write(writer, b".")
def start(job, **options):
    thread = threading.Thread(target=job, **options); thread.start()
    return thread
def stuck(): os.write(1, b"stuck %d\\n" % os.getpid())
"""

TWINS = {
    "new-queue": (
        "wait-under-lock",
        """
        old = queue.Queue(2)
        def consume():
            touch(); os.write(writer, b"."); old.get(); touch(); old.get()
            os.write(writer, b".")
        start(consume, daemon=True); os.read(reader, 1)
        with lock:
            slots = old  # racy
            slots = old.other = queue.Queue(2)  # safe
            slots.put(1); slots.put(2)
        os.read(reader, 1)  # racy
        time.sleep(0.1)  # safe
        """,
    ),
    "task-that-never-gives-way": (
        "lock-order",
        """
        import asyncio
        class Other: lock = threading.RLock()
        async def configure():
            with lock, Other.lock: pass
        def close():
            with Other.lock, lock: pass
        asyncio.run(configure())
        close()  # safe
        start(close).join()  # racy
        """,
    ),
    "join": (
        "wait-under-lock",
        """
        thread = start(early); os.read(reader, 1)
        with lock:  # racy
            thread.join()
        """,
    ),
    "time-out": (
        "wait-under-lock",
        """
        thread = start(early); os.read(reader, 1)
        with lock:
            thread.join(9)  # racy
            thread.join(0.5)  # safe
        """,
    ),
    **{
        f"polling-{name}": (
            "wait-under-lock",
            f"""
            done = False
            def is_done(): return done
            def work():
                global done
                touch(); done = True; os.write(writer, b".")
            thread = start(work); os.read(reader, 1)
            with lock:  # racy
                while True:
                    with lock:  # safe
                        if {test}: break
                    time.sleep(0.01)
            """,
        )
        for name, test in (("a-field", "done"), ("through-a-helper", "is_done()"))
    },
    "needed-in-an-earlier-round": (
        "wait-under-lock",
        """
        requests = queue.SimpleQueue()
        def serve():
            touch()  # safe
            for is_first in (True, False):
                done = requests.get()
                if is_first: touch()  # racy
                done.set()
        def flush():
            requests.put(done := threading.Event()); done.wait()
        start(serve); flush()
        with lock: flush()
        """,
    ),
    "ordered-before": (
        "wait-under-lock",
        """
        past = threading.Event()
        thread = start(lambda: (early(), past.set())); os.read(reader, 1)
        past.wait()  # safe
        with lock:
            thread.join()
        """,
    ),
    "future": (
        "wait-under-lock",
        """
        future = ThreadPoolExecutor(2).submit(early); os.read(reader, 1)
        with lock:  # racy
            future.result()
        """,
    ),
    "shutdown": (
        "wait-under-lock",
        """
        pool = ThreadPoolExecutor(2); pool.submit(early); os.read(reader, 1)
        with lock:  # racy
            pool.shutdown()
        """,
    ),
    "event": (
        "wait-under-lock",
        """
        done = threading.Event()
        start(lambda: (early(), done.set())); os.read(reader, 1)
        with lock:  # racy
            done.wait()
        """,
    ),
    "room": (
        "wait-under-lock",
        """
        jobs = queue.Queue(1)  # racy
        jobs = queue.Queue()  # safe
        jobs.put(1)
        start(lambda: (early(), jobs.get())); os.read(reader, 1)
        with lock:
            jobs.put(2)
        """,
    ),
    "second-lock": (
        "wait-under-lock",
        """
        other = threading.Lock()
        def nested():
            with other: early()
        def needs_other():
            with other: os.write(writer, b".")
        start(nested).join(9); os.read(reader, 1)
        thread = start(needs_other); os.read(reader, 1)
        with lock:  # racy
            thread.join()
        """,
    ),
    "under-the-lock-of-a-queue": (
        "lock-order",
        """
        class Job:
            def __lt__(self, other):
                touch()  # racy
                return True
        jobs = queue.PriorityQueue()
        start(lambda: (jobs.put(Job()), jobs.put(Job()))).join()
        with lock: jobs.qsize()
        """,
    ),
    **{
        name: (
            "interrupted-lock",
            f"""
            lock = threading.RLock()  # safe
            class Lease:
                def __del__(self): {"touch()" if name == "finaliser" else "pass"}
            lease = Lease(); {setting}
            del lease; touch()
            """,
        )
        for name, setting in {
            "finaliser": "",
            "weak-reference": "kept = weakref.ref(lease, lambda _: touch())",
            "finalize": "weakref.finalize(lease, touch)",
            "signal": "signal.signal(10, lambda *_: touch()); signal.raise_signal(10)",
        }.items()
    },
    "lock-that-dies-with-its-owner": (
        "interrupted-lock",
        """
        class Link:
            def __init__(self): self.lock = threading.Lock()
            def close(self):
                with self.lock: pass
        class Client:
            def __del__(self): self.link.close()
        client = Client(); client.link = Link(); client.link.close()
        kept = client.link  # racy
        del client; touch()
        """,
    ),
    "leak": (
        "leaked-lock",
        """
        def parse(text):
            lock.acquire()
            try: int(text)
            finally:
                lock.release()  # safe
                pass
            lock.release()
        try: parse("x")
        except ValueError: pass
        """,
    ),
    **{
        f"fork-{name}": (
            "lock-across-fork",
            f"""
            {cure}  # safe
            thread = start(early); os.read(reader, 1)
            {late}  # safe
            if not (child := os.fork()):
                touch(); os._exit(0)
            os.waitpid(child, 0)
            """,
        )
        for name, (cure, late) in {
            "joined": ("pass", "thread.join()"),
            "reset": ("os.register_at_fork(after_in_child=lock._at_fork_reinit)", "pass"),
            "replaced": (
                "os.register_at_fork("
                "after_in_child=lambda: globals().update(lock=threading.Lock()))",
                "pass",
            ),
        }.items()
    },
    "lost-wake-up": (
        "unchecked-wait",
        """
        ready, jobs = threading.Condition(), []
        def consume():
            while True:
                with ready:
                    while not jobs:  # safe
                        ready.wait()  # safe
                    ready.wait()  # racy
                if jobs: return
        thread = start(consume)
        while not ready._waiters: time.sleep(0.001)
        with ready:
            jobs.append(1); ready.notify()
        thread.join()
        """,
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_hang_is_predicted_and_its_safe_twin_is_quiet(project, name):
    kind, source = TWINS[name]
    finding = only_alarm(project.analyze(PRELUDE + twin(source, "racy")))
    assert (finding.kind, finding.observed) == (kind, False)
    assert attributes(finding.fields) & {"lock", "ready"}
    assert summary(project.analyze(PRELUDE + twin(source, "safe"))) == []


IDLE = """
idle = ThreadPoolExecutor(2); idle.submit(int)
def loiter(): queue.Queue().get()
start(loiter, daemon=True)
"""
CROSSED = """
other, met = threading.Lock(), threading.Barrier(2, stuck)
def cross(first, second):
    with first:
        met.wait()
        with second: pass
"""
HANGS = {
    "cycle": (
        "lock-order",
        f"{CROSSED}a = start(lambda: cross(lock, other))\n"
        "start(lambda: cross(other, lock)); a.join()",
    ),
    "cycle-with-main": (
        "lock-order",
        f"{CROSSED}start(lambda: cross(lock, other)); cross(other, lock)",
    ),
    "join": ("wait-under-lock", "with lock:\n thread = start(touch); stuck(); thread.join()"),
    "future": (
        "wait-under-lock",
        "with lock:\n future = idle.submit(touch); stuck(); future.result()",
    ),
    "holder-has-ended": ("leaked-lock", "start(lambda: lock.acquire()).join(); stuck(); touch()"),
    "own-lock": ("hang", "with lock:\n stuck(); touch()"),
    "finaliser": (
        "interrupted-lock",
        "class Lease:\n def __del__(self): touch()\nwith lock:\n stuck(); Lease()",
    ),
    "holder-waits-for-nobody": (
        "hang",
        "def hold():\n with lock:\n  os.write(writer, b'.'); threading.Event().wait()\n"
        "start(hold); os.read(reader, 1); stuck(); touch()",
    ),
    "fork": (
        "lock-across-fork",
        "def hold():\n with lock:\n  os.write(writer, b'.'); time.sleep(99)\n"
        "start(hold, daemon=True); os.read(reader, 1)\n"
        "if not os.fork():\n stuck(); touch()\nos.wait()",
    ),
}


@contextmanager
def running(project, *options):
    with subprocess.Popen(
        [*COMMAND, "run", "-o", project.trace, *options, "app.py"],
        cwd=project.path,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        try:
            yield run
            run.communicate(timeout=TIMEOUT)
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)


def gets_stuck(run):
    """Whether the program lives to call `stuck`, and until every thread is where it stays."""
    word, _, pid = run.stdout.readline().partition(b" ")
    if word != b"stuck":
        return False
    try:
        wait_until_blocked(*Path(f"/proc/{int(pid)}/task").iterdir())
    except OSError:
        return False
    return True


def time_out(project):
    """A slow machine gets a longer time-out, if the program had not got to its hang by then."""
    for seconds in ("2", "8", "40"):
        with running(project, "--timeout", seconds) as run:
            was_stuck = gets_stuck(run)
        assert run.returncode == 124
        if was_stuck:
            return
    pytest.fail("the program did not get to its hang")


def reported(project):
    analysis = json.loads((project.trace / "analysis.json").read_text())
    assert analysis["complete"]
    assert (project.trace / "report.html").exists()
    return [each for each in analysis["findings"] if each["severity"] != "note"]


def assert_explained(project, kind):
    (finding,) = reported(project)
    assert (finding["kind"], finding["observed"]) == (kind, True)
    assert "app.lock" in finding["fields"]
    assert "loiter" not in json.dumps(finding)


@pytest.mark.parametrize("name", HANGS)
def test_a_time_out_explains_the_hang(project, name):
    kind, source = HANGS[name]
    project.write("app.py", PRELUDE + IDLE + source)
    time_out(project)
    assert_explained(project, kind)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", ["cycle", "cycle-with-main", "join", "holder-waits-for-nobody"])
def test_a_stopped_run_gets_to_its_report(project, name, number):
    kind, source = HANGS[name]
    project.write("app.py", PRELUDE + IDLE + source)
    with running(project) as run:
        assert gets_stuck(run)
        run.send_signal(number)
    assert run.returncode == 128 + number
    assert_explained(project, kind)


def test_waiting_for_several_busy_jobs_is_no_hang(project):
    analysis = project.analyze("""
        import _thread, threading, time
        from concurrent.futures import ThreadPoolExecutor, wait
        def main():
            begun, go = threading.Barrier(3), threading.Event()
            def job():
                begun.wait()
                go.wait()
            with ThreadPoolExecutor(2) as pool:
                futures = [pool.submit(job), pool.submit(job)]
                begun.wait()
                time.sleep(0.2)
                _thread.start_new_thread(lambda: (time.sleep(0.2), go.set()), ())
                wait(futures)
        main()
    """)
    assert alarms(analysis) == []


def test_a_lock_that_is_always_taken_with_a_time_out_is_no_leak(project):
    analysis = project.analyze("""
        import threading
        lock = threading.Lock()
        def parse(text):
            if lock.acquire(timeout=1):
                int(text)
                lock.release()
        try: parse("x")
        except ValueError: pass
    """)
    assert alarms(analysis) == []


def test_idle_workers_are_not_stuck(project):
    project.write("app.py", PRELUDE + IDLE + "stuck(); time.sleep(99)")
    time_out(project)
    assert reported(project) == []


def test_a_worker_that_main_waits_for_is_explained(project):
    source = "jobs = queue.Queue()\ndef work():\n while jobs.get(): pass\n"
    project.write("app.py", PRELUDE + source + "thread = start(work); stuck(); thread.join()")
    time_out(project)
    (finding,) = reported(project)
    assert "for an item from app.jobs" in finding["message"]


def test_check_accepts_a_hang_on_something_without_a_name(project):
    project.write("app.py", PRELUDE + "stuck(); threading.Event().wait()")
    time_out(project)
    (finding,) = reported(project)
    assert (finding["kind"], finding["fields"]) == ("hang", [])
    done = project.command("check", project.trace, "--against", project.trace / "analysis.json")
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("module", "severity"), [("caller", "error"), ("test_it", "warning")])
def test_a_cycle_is_doubted_if_a_test_takes_one_of_its_locks(project, module, severity):
    project.write(
        "lib.py",
        """
        import threading
        outer, inner = threading.Lock(), threading.Lock()
        def work():
            with outer, inner: pass
        """,
    )
    project.write(f"{module}.py", "import lib\ndef peek():\n    with lib.inner, lib.outer: pass")
    source = f"import lib, {module}\nstart(lib.work).join()\nstart({module}.peek).join()"
    (alarm,) = alarms(project.analyze(PRELUDE + source))
    assert (alarm.kind, alarm.severity) == ("lock-order", severity)
    assert ("Test code does this" in alarm.message) == (severity == "warning")


@pytest.mark.parametrize(("own", "kinds"), [("threading.Lock()", []), ("shared", ["lock-order"])])
def test_nobody_else_holds_the_lock_of_a_dying_object(project, own, kinds):
    source = f"""
        log, shared = threading.RLock(), threading.RLock()
        class Channel:
            def __init__(self):
                self.lock, self.me, self.is_open = {own}, self, True
            def close(self):
                with self.lock:
                    if self.is_open:
                        self.is_open = False
                        with log: pass
            def __del__(self): self.close()
        def collect():
            os.read(reader, 1)
            with log: gc.collect()
        gc.disable()
        thread = start(collect)
        Channel().close(); os.write(writer, b".")
        thread.join()
    """
    analysis = project.analyze(PRELUDE + textwrap.dedent(source))
    assert [each.kind for each in alarms(analysis)] == kinds


def test_an_event_is_no_condition_of_the_same_name(project):
    source = """
        class Buffer:
            def __init__(self): self.ready = threading.Condition()
            def put(self):
                with self.ready: self.ready.notify()
        class Server:
            def __init__(self): self.ready = threading.Event()
            def address(self): self.ready.wait()
        buffer, server = Buffer(), Server()
        threads = [start(buffer.put), start(server.address)]
        buffer.put(); server.ready.set()
        for thread in threads: thread.join()
    """
    assert summary(project.analyze(PRELUDE + textwrap.dedent(source))) == []


def test_a_lock_of_the_standard_library_has_its_name(project):
    source = """
        import logging.config
        sent = threading.Event()
        class Sending(logging.Handler):
            def flush(self): sent.wait()
        def send():
            logging.getLogger("http"); sent.set(); os.write(writer, b".")
        handler = Sending()
        start(send); os.read(reader, 1)
        logging.config.dictConfig({"version": 1})
    """
    finding = only_alarm(project.analyze(PRELUDE + textwrap.dedent(source)))
    assert (finding.kind, finding.fields) == ("wait-under-lock", ("logging._lock",))
