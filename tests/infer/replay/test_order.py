"""Each row of the table in docs/rules.md orders two updates, and nothing else does."""

import re
import sys

import pytest

from support import ROOT, Project, alarms

# Each case is what the first thread does after its update, and the second before its own.
CASES = {
    "Start and join": {
        "start": ("", "threading.Thread(target=second).start()", None),
        "join": ("", "", "firsts.join()"),
        "is_alive": ("", "", "while firsts.is_alive(): time.sleep(0.001)"),
    },
    "Queues": {
        "put": ("q = queue.Queue()", "q.put(1)", "q.get()"),
        "simple": ("q = queue.SimpleQueue()", "q.put(1)", "q.get()"),
        "task_done": ("q = queue.Queue(); q.put(1); q.get()", "q.task_done()", "q.join()"),
        "room": ("q = queue.Queue(2); q.put(1); q.put(2)", "q.get()", "q.put(3)"),
        "shutdown": ("q = queue.Queue()", "q.shutdown()", "with suppress(queue.ShutDown): q.get()"),
    },
    "Futures, events, barriers": {
        "result": ("f = futures.Future()", "f.set_result(1)", "f.result()"),
        "cancel": ("f = futures.Future()", "f.cancel()", "with suppress(Exception): f.result()"),
        "event": ("e = threading.Event()", "e.set()", "e.wait()"),
        "barrier": ("b = threading.Barrier(2)", "b.wait()", "b.wait()"),
        "abort": ("b = threading.Barrier(2)", "b.abort()", "with suppress(Exception): b.wait()"),
    },
    "Event loops and selectors": {
        "call_soon": (
            "loop = asyncio.new_event_loop()",
            "loop.call_soon_threadsafe(loop.stop)",
            "loop.run_forever()",
        ),
        "coroutine": (
            "loop = asyncio.new_event_loop()\n    async def stop(): loop.stop()",
            "asyncio.run_coroutine_threadsafe(stop(), loop)",
            "loop.run_forever()",
        ),
        "register": (
            "s = selectors.DefaultSelector()",
            "s.register(os.pipe()[1], selectors.EVENT_WRITE)",
            "s.select()",
        ),
    },
    "Locks as signals": {
        "gate": ("l = threading.Lock(); l.acquire()", "l.release()", "l.acquire()")
    },
    "Conditions": {
        "condition": (
            "c = threading.Condition(); box.n = 0",
            "with c: box.n += 1; c.notify()",
            "with c: c.wait_for(lambda: box.n > 0)",
        )
    },
    "Publication": {
        "under_lock": ("l = threading.Lock()", "with l: box.item = Box()", "with l: box.item"),
        "container": ("items = []", "items.append(Box())", "box.got = items.pop()"),
    },
    "Flags": {"flag": ("box.done = False", "box.done = True", "if not box.done: return")},
    "Ownership": {},
}
UNORDERED = {
    "nothing": ("", "", ""),
    "same_lock": ("l = threading.Lock()", "with l: pass", "with l: pass"),
    "room_to_spare": ("q = queue.Queue(2); q.put(1)", "q.get()", "q.put(2)"),
    "other_callback": (
        "loop = asyncio.new_event_loop(); loop.call_soon(second)",
        "loop.call_soon_threadsafe(loop.stop)",
        "return loop.run_forever()",
    ),
}
OPENING = """
import asyncio, concurrent.futures as futures, os, queue, selectors, threading, time
from contextlib import suppress
class Box: pass
"""
CASE = """
{name} = 0
def case():
    box, (reader, writer) = Box(), os.pipe()
    def second():
        global {name}
        {name} += 1
    {setting}
    def first():
        second()
        {after}
        os.write(writer, b".")  # unseen, so the schedule is fixed and yet nothing is ordered
    def waiter():
        {turn}
        {before}
        second()
    firsts, waiters = threading.Thread(target=first), threading.Thread(target=waiter)
    firsts.start(); waiters.start()
    firsts.join(); waiters.join()  # a thread that one of them is still starting cannot be joined
    while others := set(threading.enumerate()) - {{threading.current_thread()}}: others.pop().join()
case()
"""
OWNERSHIP = """
class Owned:
    def __init__(self): self.owned = 0; self.bump()
    def bump(self): self.owned += 1
holder, (reader, writer) = Box(), os.pipe()
thread = threading.Thread(target=lambda: (os.read(reader, 1), holder.it.bump()))
thread.start(); holder.it = Owned(); os.write(writer, b"."); thread.join()
"""
ORDERED = {name: case for row in CASES.values() for name, case in row.items()}
if sys.version_info < (3, 13):
    del ORDERED["shutdown"]


@pytest.fixture(scope="module")
def racy(tmp_path_factory):
    parts = [
        CASE.format(
            name=name,
            setting=setting,
            after=after,
            turn="" if name == "barrier" else "os.read(reader, 1)",
            before="return" if before is None else before,
        )
        for name, (setting, after, before) in (ORDERED | UNORDERED).items()
    ]
    analysis = Project(tmp_path_factory.mktemp("order")).analyze(
        OPENING + "".join(parts) + OWNERSHIP
    )
    return {field.rpartition(".")[2] for each in alarms(analysis) for field in each.fields}


@pytest.mark.parametrize("name", [*ORDERED, "owned", *UNORDERED])
def test_what_orders_threads(racy, name):
    assert (name in racy) == (name in UNORDERED)


def test_every_row_has_its_cases():
    table = (ROOT / "docs/rules.md").read_text().partition("| What orders threads")[2]
    assert re.findall(r"^\| (.+?) \|", table.partition("\n\n")[0], flags=re.M) == list(CASES)


def test_a_wrapped_acquire_leaves_no_lock_held(project):
    analysis = project.analyze(ROOT / "benchmarks/corpus/small/ordered/wrapped_acquire.py")
    assert (alarms(analysis), analysis.recording.caveats) == ([], ())


@pytest.mark.parametrize(
    ("work", "said"),
    [
        ("for lock in locks: lock.acquire(False)", "over 1,000 locks"),
        ("for key in range(5000): table[key] = 1", "app.table had over 4,096 items"),
        ("for each in many: each.append(1)", "over 20,000 live shared objects"),
    ],
)
def test_a_cap_that_costs_precision_is_named(project, work, said):
    source = f"""
        import threading
        table, many = {{}}, [[] for _ in range(21_000)]
        def work():
            locks = [threading.Lock() for _ in range(1100)]
            {work}
        thread = threading.Thread(target=work)
        thread.start(); work(); thread.join()
    """
    assert said in " ".join(project.analyze(source).recording.caveats)
