"""The recorder runs none of the program's code, and keeps none of its objects."""

import json
import os

import pytest

from atomicinfer.tracefile import reader
from atomicinfer.tracefile.events import Layout, Op

SITE_BITS, SWITCH, PUT = map(int, (Layout.SITE_BITS, Op.SWITCH, Op.PUT))

HOOKS = """
calls = []
def logged(name, result):
    def hook(*arguments):
        calls.append(name)
        return result(*arguments)
    return hook

def spying(base):
    return {
        "__eq__": logged("eq", lambda a, b: a is b),
        "__hash__": logged("hash", lambda a: 1),
        "__repr__": logged("repr", lambda a: "spy"),
        "__bool__": logged("bool", lambda a: True),
        "__len__": logged("len", lambda a: 1),
        "__getattr__": logged("getattr", lambda a, name: 1),
        "__getattribute__": logged("getattribute", base.__getattribute__),
    }

Meta = type("Meta", (type,), spying(type))
for base in object, dict, list, str:
    Spy = Meta("Spy", (base,), spying(base) | {"shown": property(logged("property", id))})
    Holder = type("Holder", (), {"default": Spy(), "kind": Spy})
    spy, holder = Spy(), Holder()
    spy.x = holder.x = spy
    spy.x, spy.shown, spy.missing, Spy.missing, holder.default, holder.kind, hasattr(spy, "y")
    table = {spy: spy, (spy, 1): 2}
    table[spy], table[spy, 1], table.get(spy), spy in table, {spy}.discard(spy)
    table[spy] = [spy for _ in table if spy]

class Key:
    __eq__ = logged("key", lambda a, b: False)
    def __hash__(self): return hash("x")
Odd = type("Odd", (Holder,), {Key(): 1})
hasattr(Odd, "x"), hasattr(Odd(), "x")
print(calls)
"""

LIFETIMES = """
import gc, sys, threading, queue, weakref

class Box:
    def __del__(self): print("dies")

def use(box, items, lock, line):
    box.items = items
    items.append(box); items[0]; items.pop(); {box: 1}[box]; vars(box)["items"]
    for _ in zip(items, {}.items()): pass
    with lock: line.put(box); line.get()
    return lambda: box

def fail(box): raise KeyError

held = Box(), [], threading.Lock(), queue.SimpleQueue()
def counts(): return [sys.getrefcount(each) for each in (*held, Box, use, use.__code__)]
use(*held)
before = counts()
for _ in range(100): use(*held)()
print([after - count for after, count in zip(counts(), before)])

use(Box(), *held[1:]); print("after the call")
try: fail(Box())
except KeyError: print("handling")
print("handled")

def temporary():
    scope = {"__name__": __name__, "__file__": __file__}
    exec("class Brief:\\n def touch(self): self.x = 1\\nBrief().touch()", scope)
    return weakref.ref(scope["Brief"]), weakref.ref(scope["Brief"].touch.__code__)
references = temporary(); gc.collect(); print([reference() for reference in references])

class Fresh:
    def method(self, other): return {other}
gc.disable(); before = len(gc.get_objects()); Fresh().method(1)
print(len(gc.get_objects()) - before); gc.enable()

nested = []
for _ in range(50_000): nested = [{0: nested}]
del nested
"""

COLLECTION = """
import gc

class Cycle:
    def __del__(self): self.finalised = 1

gc.set_threshold({})
for number in range(50):
    cycle = Cycle(); cycle.me = cycle; del cycle
    exec("def fresh(a): return " + "a.b, " * 30 + "\\nif number < 0: fresh(0)")
gc.collect()
"""

MOCKS = """
import builtins, io, json, os, sys
from unittest import mock

def refuse(*arguments, **keywords): raise AssertionError("the recorder used a mock")

code = compile("class Box: pass\\nBox().under_mocks = 1", os.path.abspath("late.py"), "exec")
targets = ["builtins.open", "io.open", "io.FileIO", "json.dumps", "time.time", "sys.intern"]
targets += ["os.open", "os.write", "os.stat", "os.getcwd", "os.getpid", "os.path.realpath"]
patches = [mock.patch(target, refuse) for target in targets]
for patch in patches: patch.start()
exec(code)
for patch in patches: patch.stop()

os.closerange(3, 1024)
Box().after_closing = 1
"""

SIGNALS = """
import signal

class Alarm(Exception): pass
def handler(number, frame): raise Alarm
signal.signal(signal.SIGALRM, handler)

source = "def fresh(a):\\n" + " a.x = 1\\n" * 300 + "fresh(Alarm())"
caught = 0
for code in [compile(source, "<fresh>", "exec") for _ in range(10)]:
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.001)
        exec(code)
        while True: pass
    except Alarm:
        caught += 1
print(caught)
"""

INTERRUPTED_THREAD = """
import ctypes, threading

Stop = TimeoutError
source = "def fresh(a):\\n" + " a.x = 1\\n" * 3000 + "fresh(Stop())"
code, ready = compile(source, "<fresh>", "exec"), threading.Event()
def work():
    try:
        ready.set()
        exec(code)
        while True: pass
    except Stop:
        print("stopped")
thread = threading.Thread(target=work)
thread.start(); ready.wait(); thread.join(0.01)
ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(Stop))
thread.join()
"""

PRIVATE = """
import json, resource, sys, threading

class Box: pass

def churn(count):
    for _ in range(count):
        box = Box()
        box.items = []

def peak_after(count):
    threads = [threading.Thread(target=churn, args=(count,)) for _ in range(4)]
    for thread in threads: thread.start()
    for thread in threads: thread.join()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, sys.getallocatedblocks()

print(json.dumps([peak_after(20_000), peak_after(125_000)]))
"""

REUSE = """
import collections

class Box: pass
class Slotted: __slots__ = ("x",)
class Sublist(list): pass

def touch(each): pass

makers = [Box, Slotted, Sublist, list, dict, set, bytearray, collections.deque]
makers += [collections.OrderedDict, lambda: lambda: 0]
addresses = set()
for make in makers:
    for _ in range(50):
        each = make(); touch(each); addresses.add(id(each)); del each
print(len(addresses))
"""


@pytest.mark.parametrize("source", [HOOKS, LIFETIMES], ids=["hooks", "lifetimes"])
def test_the_program_behaves_as_without_the_recorder(project, monkeypatch, source):
    monkeypatch.setenv("PYTHONHASHSEED", "0")  # it decides how often a dict meets the same key
    recorded = project.record(source)
    assert recorded.stdout == project.python("app.py").stdout
    assert "incomplete" not in recorded.stderr


@pytest.mark.parametrize("threshold", [10, 14, 20])
def test_no_finaliser_runs_unseen_inside_the_recorder(record, threshold):
    assert len(record(COLLECTION.format(threshold)).select("put", field="finalised")) == 50


def test_mocks_and_closed_descriptors_do_not_reach_the_recorder(record):
    assert {"under_mocks", "after_closing"} <= record(MOCKS).written()


def test_a_signal_handlers_exception_reaches_the_program(record):
    assert record(SIGNALS).stdout == "10\n"


def test_an_asynchronous_exception_reaches_its_thread(record):
    assert record(INTERRUPTED_THREAD).stdout == "stopped\n"


def test_an_address_used_again_is_a_new_object(record):
    recording = record(REUSE)
    objects = {event["arguments"][0] for event in recording.select("enter", "touch")}
    assert len(objects) == 500
    assert objects <= {event["object"] for event in recording.select("free")}
    assert int(recording.stdout) < 500 or "ASAN_OPTIONS" in os.environ


def test_a_million_private_objects_stay_private_in_flat_memory(project):
    done = project.record(PRIVATE)
    (kilobytes, blocks), (later_kilobytes, later_blocks) = json.loads(done.stdout)
    assert later_blocks - blocks < 1000
    # The sanitizer holds freed memory back.
    assert later_kilobytes - kilobytes < 4096 or "ASAN_OPTIONS" in os.environ

    (path,) = reader.find_files([project.trace])
    owners, thread = {}, 0
    for chunk in reader.Trace(path).chunks():
        for head, number, value in zip(chunk[::4], chunk[1::4], chunk[3::4], strict=True):
            op = head >> SITE_BITS
            if op == SWITCH:
                thread = number
            elif op == PUT and value:
                assert owners.setdefault(number, thread) == thread
                assert owners.setdefault(value, thread) == thread
    assert len(owners) > 1_000_000
