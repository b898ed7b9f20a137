"""Every scope that begins ends, in turn, however its frame is left."""

import pytest

PROGRAM = """
import asyncio, sys

class Box: pass
box = Box()

def generator():
    yield 1
    yield 2
def delegate(): yield from generator_inside()
def generator_inside(): yield 1
def thrown():
    try: yield
    except KeyError: box.caught = 1
    yield
def closed():
    try: yield
    finally: box.closed = 1
async def coroutine(): await asyncio.sleep(0); box.resumed = 1
async def stream(): yield 1
async def consume():
    async for _ in stream(): await coroutine()
def fail(): raise KeyError
def pass_on(): fail()
def comprehension(): return [box.caught for _ in "a"]
def starred(*arguments): box.starred = 1
def endless(): endless()
def three(a, b, c): pass
def lineless(): box.lineless = 1
lineless.__code__ = lineless.__code__.replace(co_linetable=b"\\xf8")

list(generator()); list(delegate())
it = thrown(); next(it); it.throw(KeyError)
it = closed(); next(it); it.close()
asyncio.run(consume())
try: pass_on()
except KeyError: pass
comprehension(); starred(*[1]); three(1, 2, box); lineless()
try: endless()
except RecursionError: box.after_overflow = 1
"""


@pytest.fixture(scope="module")
def recording(record):
    return record(PROGRAM)


def test_scopes_balance(recording):
    assert recording.open_scopes() == []


@pytest.mark.parametrize(
    ("function", "scopes"),
    [("generator", 3), ("delegate", 2), ("coroutine", 2), ("stream", 2), ("pass_on", 1)],
)
def test_each_suspension_ends_a_scope(recording, function, scopes):
    events = [event["event"] for event in recording.select("enter exit", function)]
    assert events == ["enter", "exit"] * scopes


def test_resumed_code_is_seen(recording):
    assert {"caught", "closed", "resumed", "starred", "lineless"} <= recording.written()


def test_a_comprehension_is_part_of_its_function(recording):
    assert not [event for event in recording.select("enter") if "<listcomp>" in event["function"]]
    assert recording.select("get", field="caught")


def test_later_arguments_are_seen(recording):
    (argument,) = recording.select("argument", "three")
    assert argument["value"] == recording.select("put", field="caught")[0]["object"]


def test_recording_outlasts_a_recursion_error(recording):
    assert "after_overflow" in recording.written()


def test_equal_code_in_two_files_is_told_apart(project, read):
    for name in "one", "two":
        project.write(f"{name}.py", "def same(): pass")
    project.record("import one, two; one.same(); two.same()")
    functions = {event["function"] for event in read(project.trace).select("enter")}
    assert {"one.same", "two.same"} <= functions


def test_greenlets_switch_stacks(record):
    pytest.importorskip("greenlet")
    source = """
        import greenlet
        class Box: pass
        def inner(): Box().left = 1; main.switch(); Box().back = 1
        def outer(): inner(); Box().ended = 1
        main, other = greenlet.getcurrent(), greenlet.greenlet(outer)
        other.switch(); Box().between = 1; other.switch(); Box().last = 1
    """
    recording = record(source)
    assert {"left", "between", "back", "ended", "last"} <= recording.written()
    assert recording.open_scopes() == []
