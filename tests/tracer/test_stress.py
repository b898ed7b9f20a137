"""Threads pull objects away while the probe looks at them. Most telling under .ci/sanitize."""

import sys

import pytest

CHURN = """
import sys, threading

sys.setswitchinterval(1e-6)
class Box: pass
box, table, items = Box(), {}, [None]
SOURCE = '''
class Fresh(list):
    shared = Box()
    def __getitem__(self, index): return self.shared
class Other(Fresh): pass
def use(fresh):
    global current
    box.value = table["key"] = items[0] = current = Box.default = fresh
    Other.shared = type("Value", (), {})()
    fresh.__class__ = Fresh
    box.value, box.default, Box.default, current, table["key"], box.value[0], box.value.shared
    vars(box)["value"], list(zip(items, table.values()))
    box.value.__class__.__getitem__ = eval("lambda self, index: None")
use(Other())
'''
def work():
    for _ in range(40): exec(SOURCE, {**globals()})

threads = [threading.Thread(target=work) for _ in range(4)]
for thread in threads: thread.start()
for thread in threads: thread.join()
"""

REGIONS = """
import sys, threading
import atomicinfer

sys.setswitchinterval(1e-5)
class Box: pass
box, lock, done = Box(), threading.Lock(), False
def touch():
    with lock: box.value = [type("Fresh", (), {})()]
def work():
    while not done: touch(); box.value[0]

threads = [threading.Thread(target=work) for _ in range(3)]
for thread in threads: thread.start()
try:
    for number in range(8):
        with atomicinfer.record(f"trace{number}"):
            for _ in range(20): touch()
finally:
    done = True
"""

TOOLS = """
import cProfile, sys

class Box: pass
def steps(box):
    for box.step in range(2):
        yield box.step
def work(box, items):
    try:
        for each in steps(box):
            if each and items:
                items.pop()
            else:
                items.append(
                    box.step
                )
        box.missing
    except AttributeError:
        box.handled = len(items)

def tracer(frame, event, argument): return tracer
def by_opcode(frame, event, argument):
    frame.f_trace_opcodes = True
    return by_opcode

sys._getframe().f_trace_opcodes = True
work(Box(), [])
tools = (sys.settrace, tracer), (sys.setprofile, tracer), (sys.settrace, by_opcode)
for install, function in tools:
    install(function); work(Box(), []); install(None); work(Box(), [])
with cProfile.Profile(): work(Box(), [])
work(Box(), [])
"""


def test_classes_and_values_that_come_and_go(record):
    recording = record(CHURN)
    assert len(recording.select("enter", "use")) == 160
    assert recording.open_scopes() == []


def test_regions_begin_and_end_among_busy_threads(project, read):
    done = project.python(project.write("app.py", REGIONS))
    assert (done.returncode, done.stderr) == (0, "")
    for number in range(8):
        recording = read(project.path / f"trace{number}")
        assert recording.problems == []
        assert len(recording.select("put", "touch", thread_name="MainThread")) == 20
        assert set(recording.open_scopes()) <= {"app.<module>", "app.work", "app.touch"}
        assert all(event["label"] for event in recording.select("get put acquire release"))


@pytest.mark.skipif(sys.version_info < (3, 12), reason="3.11 has room for one tracer")
def test_other_tools_come_and_go_without_changing_the_events(record):
    recording = record(TOOLS)
    story = recording.story("work").split(", ")
    once = story[: story.index("put Box.handled") + 1]
    assert "remove list" in once
    assert story == once * 9
