import textwrap

import pytest

from support import alarms, attributes

THREADS = """
import threading

def together(*jobs):
    threads = [threading.Thread(target=lambda job=job: job()) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""


@pytest.fixture
def analyze(project):
    return lambda source: project.analyze(THREADS + textwrap.dedent(source))


def test_views_follow_what_each_unit_of_work_reads_and_writes(analyze):
    analysis = analyze("""
        class Cart:
            def __init__(self):
                self.lock, self.items, self.total = threading.Lock(), [], 0
            def _sum(self): return self.total
            def price(self):
                with self.lock: return self._sum()
            def add(self):
                with self.lock:
                    self.items.append(1)
                    self.total += 1
        cart = Cart()
        together(cart.add, cart.add, cart.price)
    """)
    read, write = analysis.views
    assert (read.name, read.reads, read.writes) == ("read", ("app.Cart.total",), ())
    assert (read.functions, read.incompatible) == (("app.Cart.price",), ("write",))
    assert attributes(write.writes) == {"items", "total"}
    assert write.incompatible == ("read", "write")
    (lock,) = analysis.lock_plan
    assert (lock.views, lock.reader) == (("read", "write"), "read")


BOX = """
    class Box:
        def __init__(self):
            self.changed, self.count = threading.Condition(), 0
        def is_empty(self):
            return not self.count
        def put(self):
            with self.changed:
                self.count += 1
                self.changed.notify()
        def take(self):
            with self.changed:
{wait}
                self.count -= 1
    box = Box()
    together(box.put, box.take)
"""


def box(wait):
    return BOX.format(wait=textwrap.indent(wait, " " * 16))


@pytest.mark.parametrize(
    ("wait", "condition"),
    [
        ("while self.count == 0:\n    self.changed.wait()", "self.count != 0"),
        ("while self.is_empty():\n    self.changed.wait(5)", "not self.is_empty()"),
        ("self.changed.wait_for(lambda: self.count > 0)", "self.count > 0"),
        ("while True:\n    if self.count: break\n    self.changed.wait()", "self.count"),
    ],
)
def test_a_guard_is_read_off_its_wait_whether_or_not_it_had_to_wait(analyze, wait, condition):
    analysis = analyze(box(wait))
    (guard,) = analysis.guards
    assert (guard.function, guard.condition) == ("app.Box.take", condition)
    assert (guard.fields, guard.suggested) == (("app.Box.count",), False)
    assert alarms(analysis) == []


def test_a_wait_outside_a_loop_is_an_alarm(analyze):
    (finding,) = alarms(analyze(box("if self.count == 0:\n    self.changed.wait()")))
    assert (finding.kind, finding.fields) == ("unchecked-wait", ("app.Box.count",))
    assert "wait_for(lambda: self.count != 0)" in finding.fix


@pytest.mark.parametrize(
    ("early", "expected"), [("", ["only ever after open"]), ("log.write()", [])]
)
def test_a_history_guard_is_suggested_only_without_a_counterexample(analyze, early, expected):
    analysis = analyze(f"""
        class Log:
            def __init__(self):
                self.lock, self.lines = threading.Lock(), 0
            def open(self):
                self.is_open = True
            def write(self):
                with self.lock: self.lines += 1
        log = Log()
        {early}
        log.open()
        together(*[log.write] * 12)
    """)
    assert [guard.condition for guard in analysis.guards if guard.suggested] == expected


@pytest.mark.parametrize(
    ("value", "severity"), [("len(str(self))", "note"), ("Table()", "warning")]
)
def test_a_cache_race_is_harmless_unless_threads_keep_different_objects(analyze, value, severity):
    analysis = analyze(f"""
        class Table:
            pass
        class Node:
            def __init__(self): self.cached = None
            def get(self):
                if self.cached is None:
                    self.cached = {value}
                return self.cached
        node = Node()
        together(node.get, node.get)
    """)
    (finding,) = analysis.findings
    assert finding.severity == severity
    assert ("different objects" in finding.message) == (severity == "warning")
    assert "@memoised" in finding.fix


def test_thread_bodies_and_blocking_are_told_from_pool_jobs(analyze):
    analysis = analyze("""
        from concurrent.futures import ThreadPoolExecutor
        class Worker:
            count = 0
            def step(self): self.count += 1
            def pause(self):
                self.step()
                ready.wait()
            def run(self): self.pause()
        worker, ready = Worker(), threading.Event()
        ready.set()
        thread = threading.Thread(target=worker.run)
        thread.start()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(worker.step)
        thread.join()
    """)
    found = {f.name: (f.is_thread_body, f.blocks) for f in analysis.functions if f.sets}
    assert found == {
        "app.Worker.run": (True, True),
        "app.Worker.pause": (False, True),
        "app.Worker.step": (False, False),
    }
