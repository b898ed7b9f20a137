"""Jobs, asyncio tasks, callbacks and greenlets: what races, and what orders or guards them."""

import gc
import importlib.util
import sys
import textwrap

import pytest

from atomicinfer.infer.model import Deployment
from atomicinfer.infer.surveying import garbage
from atomicinfer.infer.surveying.survey import survey
from support import alarms, attributes, sets_of

PRELUDE = """\
import asyncio, contextlib, functools, queue, threading, time
from asyncio import create_task, gather, sleep
from concurrent.futures import ThreadPoolExecutor
class Box:
    def __init__(self):
        self.n, self.value, self.busy, self.items = 0, None, False, {}
    def bump(self):
        self.n += 1
    async def slow_bump(self):
        seen = self.n
        await sleep(0)
        self.n = seen + 1
box = Box()
"""
RUNNERS = {"asyncio": "asyncio.run(main())", "uvloop": "import uvloop; uvloop.run(main())"}


def needs(name):
    return pytest.mark.skipif(not importlib.util.find_spec(name), reason=f"needs {name}")


LOOPS = ["asyncio", pytest.param("uvloop", marks=needs("uvloop"))]


@pytest.fixture
def analyze(project):
    def run(source, ending="", before=""):
        return project.analyze(f"{before}\n{PRELUDE}{textwrap.dedent(source)}\n{ending}")

    return run


def found(analysis):
    return sorted((each.kind, *sorted(attributes(each.fields))) for each in alarms(analysis))


def in_main(body):
    return "async def main():\n" + textwrap.indent(textwrap.dedent(body), "    ")


LOST = [("lost-update", "n")]
# Each is the body of `main`, and its alarms.
ASYNC = {
    "await-between": ("await gather(box.slow_bump(), box.slow_bump())", LOST),
    "no-await-between": (
        """
        async def job():
            await sleep(0); box.bump(); await sleep(0)
        await gather(job(), job())
        """,
        [],
    ),
    "await-that-cannot-suspend": (
        """
        async def one(): return 1
        async def job(): box.n += await one()
        await gather(job(), job())
        """,
        [],
    ),
    "await-that-happened-not-to-suspend": (
        """
        amounts = asyncio.Queue(); amounts.put_nowait(1); amounts.put_nowait(2)
        async def job(): box.n += await amounts.get()
        await gather(job(), job())
        """,
        LOST,
    ),
    "callback-as-rival": (
        "asyncio.get_running_loop().call_later(0.01, box.bump); await box.slow_bump(); "
        "await sleep(0.05)",
        LOST,
    ),
    "callbacks-run-in-turn": (
        "asyncio.get_running_loop().call_soon(box.bump); await sleep(0); await box.slow_bump()",
        [],
    ),
    "cached-property-is-no-half-of-a-change": (
        """
        class Till:
            cash = 0
            @functools.cached_property
            def prices(self): return {"tea": 3}
            async def take(self): self.cash = await sleep(0, self.prices["tea"])
            async def show(self): await sleep(0); return self.cash + self.prices["tea"]
        till = Till()
        await gather(till.take(), till.show())
        """,
        [],
    ),
    "creation": ("await box.slow_bump(); await create_task(box.slow_bump())", []),
    "rest-of-the-creating-step": (
        "task = create_task(box.slow_bump()); box.bump(); await task",
        [],
    ),
    "await-task": ("await create_task(box.slow_bump()); await box.slow_bump()", []),
    "await-done-task": (
        "task = create_task(box.slow_bump()); await sleep(0.01); await task; await box.slow_bump()",
        [],
    ),
    "sleeping-is-no-order": (
        "task = create_task(box.slow_bump()); await sleep(0.01); await box.slow_bump(); await task",
        LOST,
    ),
    "gather": ("await gather(box.slow_bump(), sleep(0.01)); await box.slow_bump()", []),
    "wait": ("await asyncio.wait([create_task(box.slow_bump())]); await box.slow_bump()", []),
    "wait-for": ("for _ in 'ab': await asyncio.wait_for(box.slow_bump(), 9)", []),
    "shield": ("for _ in 'ab': await asyncio.shield(box.slow_bump())", []),
    "as-completed": (
        "for each in asyncio.as_completed([box.slow_bump()]): await each\nawait box.slow_bump()",
        [],
    ),
    "task-group": (
        """
        async with asyncio.TaskGroup() as group:
            group.create_task(box.slow_bump()); group.create_task(sleep(0.01))
        await box.slow_bump()
        """,
        [],
    ),
    "future": (
        """
        done = asyncio.get_running_loop().create_future()
        async def first(): await box.slow_bump(); done.set_result(1)
        async def second(): await done; await box.slow_bump()
        await gather(second(), first())
        """,
        [],
    ),
    "done-callback": (
        """
        task = create_task(box.slow_bump()); task.add_done_callback(lambda _: box.bump())
        await sleep(0.01)
        """,
        [],
    ),
    "event": (
        """
        ready = asyncio.Event()
        async def first(): await box.slow_bump(); ready.set()
        async def second(): await ready.wait(); await box.slow_bump()
        await gather(first(), second())
        """,
        [],
    ),
    "queue": (
        """
        jobs = asyncio.Queue()
        async def first(): await box.slow_bump(); await jobs.put(1); await jobs.join(); box.bump()
        async def second(): await jobs.get(); await box.slow_bump(); jobs.task_done()
        await gather(first(), second())
        """,
        [],
    ),
    **{
        name: (
            f"""
            lock = asyncio.{make}
            async def job():
                async with lock: await box.slow_bump()
            await gather(job(), job(), job())
            """,
            expected,
        )
        for name, make, expected in (
            ("lock", "Lock()", []),
            ("condition", "Condition()", []),
            ("semaphore-of-one", "Semaphore(1)", []),
            ("semaphore-of-two", "Semaphore(2)", LOST),
        )
    },
    "waiting-for-a-lock-is-no-order": (
        """
        lock = asyncio.Lock()
        async def first():
            await box.slow_bump()
            async with lock: await sleep(0.02)
        async def second():
            await sleep(0.01)
            async with lock: pass
            await box.slow_bump()
        await gather(first(), second())
        """,
        LOST,
    ),
    "lock-of-a-thread": (
        """
        lock = threading.RLock()
        async def job():
            with lock: await box.slow_bump()
        await gather(job(), job())
        """,
        LOST,
    ),
    "lock-lent-to-a-task": (
        """
        lock = asyncio.Lock()
        async def job():
            async with lock: await create_task(box.slow_bump())
        await gather(job(), job())
        """,
        [],
    ),
    "lock-lent-to-a-job": (
        """
        lock = asyncio.Lock()
        async def job():
            async with lock: await asyncio.to_thread(box.bump)
        await gather(job(), job())
        """,
        [],
    ),
    "split-section": (
        """
        lock = asyncio.Lock()
        async def job():
            async with lock: seen = box.n
            async with lock: box.n = seen + 1
        await gather(job(), job())
        """,
        [("split-section", "n")],
    ),
    "flag-as-lock": (
        """
        async def job():
            while box.busy: await sleep(0)
            box.busy = True
            try: await box.slow_bump()
            finally: box.busy = False
        await gather(job(), job())
        """,
        [],
    ),
    "flag-set-too-late": (
        """
        async def job():
            if not box.busy:
                await sleep(0)
                box.busy = True
        await gather(job(), job())
        """,
        [("check-then-act", "busy")],
    ),
    "checked-again-after-the-await": (
        """
        async def job():
            if box.value is None:
                made = await sleep(0, [])
                if box.value is None: box.value = made
            box.value.append(1)
        await gather(job(), job())
        """,
        [],
    ),
    "closed-before-it-is-drained": (
        """
        async def add(key):
            if not box.busy: box.items[key] = 1
        async def close():
            if box.busy: return
            box.busy = True
            await gather(*[sleep(0) for key in box.items])
            box.items.clear()
        await gather(add(1), close())
        """,
        [],
    ),
    "item-left-to-a-callback": (
        """
        async def start(key):
            box.items[key] = task = create_task(sleep(0))
            task.add_done_callback(lambda _: box.items[key])
        async def evict():
            for _ in range(9): await sleep(0)  # until the callback has run
            box.items.popitem()
        await gather(start(1), evict())
        """,
        [("check-then-act", "items")],
    ),
    "flag-for-each-key": (
        """
        async def job(key):
            if key not in box.items:
                box.items[key] = True
                await box.slow_bump()
        await gather(job(1), job(2))
        """,
        LOST,
    ),
    "future-as-claim": (
        """
        async def get():
            if box.value is None:
                box.value = create_task(sleep(0.01, []))
            return await box.value
        await gather(get(), get())
        """,
        [],
    ),
    "scratch": (
        """
        async def handle(user):
            box.value = user
            await sleep(0)
            return f"{box.value}"
        await gather(handle("ann"), handle("bob"))
        """,
        [("shared-scratch", "value")],
    ),
    "published-before-it-is-open": (
        """
        class Link: pass
        async def connect():
            box.value = Link()
            await sleep(0)
            box.value.port = 80
        async def use():
            await sleep(0.01)
            return box.value.port
        await gather(connect(), use())
        """,
        [("half-built-publication", "port", "value")],
    ),
    "two-fields": (
        """
        box.low, box.high = 0, 1
        async def move():
            box.low = 5
            await sleep(0)
            box.high = 6
        async def width(): return box.high - box.low
        await gather(move(), move(), width())
        """,
        [("fields-apart", "high", "low")],
    ),
    "loop-without-await": (
        """
        async def add(): box.items[1] = 1
        async def look():
            for key in box.items: pass
        await gather(add(), look())
        """,
        [],
    ),
    "await-between-two-loops": (
        """
        async def add(): box.items[1] = 1
        async def look():
            for _ in "ab":
                for key in box.items: pass
                await sleep(0)
        await gather(add(), look())
        """,
        [],
    ),
    "loop-in-a-generator": (
        """
        def keys():
            for key in box.items: yield key
        async def add(): await sleep(0.01); box.items[2] = 1
        async def look():
            for key in keys(): await sleep(0)
        box.items[1] = 1
        await gather(add(), look())
        """,
        [("iteration-during-mutation", "items")],
    ),
    "unchecked-wait": (
        """
        box.changed = asyncio.Condition()
        async def take():
            async with box.changed:
                if not box.items:
                    await box.changed.wait()
                box.items.popitem()
        async def give():
            async with box.changed:
                box.items[1] = 1; box.changed.notify()
        await gather(take(), give())
        """,
        [("unchecked-wait", "items")],
    ),
    "lock-order": (
        """
        box.left, box.right = asyncio.Lock(), asyncio.Lock()
        async def cross(one, other):
            async with one, other: pass
        await gather(cross(box.left, box.right), cross(box.right, box.left))
        """,
        [("lock-order", "left", "right")],
    ),
    "task-and-thread": (
        # A job that has ended before its future is wrapped comes before all that follows.
        """
        import os
        reader, writer = os.pipe()
        def late(): os.read(reader, 1); box.bump()
        job = asyncio.get_running_loop().run_in_executor(None, late)
        os.write(writer, b"."); box.bump(); await job
        """,
        LOST,
    ),
    "to-thread-in-turn": ("for _ in 'ab': box.bump(); await asyncio.to_thread(box.bump)", []),
    "to-thread-on-one-worker": (
        """
        async def job(delay): await sleep(delay); await asyncio.to_thread(box.bump)
        await gather(job(0), job(0.05))
        """,
        LOST,
    ),
    "future-from-a-thread": (
        """
        box.value = asyncio.get_running_loop().create_future()
        async def ask(): await box.value
        def finish(): box.value.set_result(1)
        await gather(asyncio.to_thread(finish), asyncio.wait_for(ask(), 9))
        """,
        [("wrong-thread", "value")],
    ),
    "loop-from-a-thread": (
        """
        box.value = asyncio.get_running_loop()
        await asyncio.to_thread(lambda: box.value.call_soon(int))
        """,
        [("wrong-thread", "value")],
    ),
    "queue-filled-before-it-is-used": (
        """
        jobs = asyncio.Queue()
        await asyncio.to_thread(lambda: jobs.put_nowait(1))
        await jobs.get()
        """,
        [],
    ),
}


@pytest.mark.parametrize("name", ASYNC)
@pytest.mark.parametrize("loop", LOOPS)
def test_asyncio(analyze, loop, name):
    body, expected = ASYNC[name]
    assert found(analyze(in_main(body), RUNNERS[loop])) == expected


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks are newer")
def test_an_eager_task_races_with_the_rest_of_the_step_that_made_it(analyze):
    body = """
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        task = create_task(box.slow_bump()); box.bump(); await task
    """
    assert found(analyze(in_main(body), RUNNERS["asyncio"])) == LOST


@pytest.mark.parametrize("loop", LOOPS)
def test_one_loop_comes_after_another_and_its_thread(analyze, loop):
    source = in_main("create_task(box.slow_bump()); await sleep(0.01)")
    assert not found(analyze(source, f"for _ in 'ab':\n    box.bump(); {RUNNERS[loop]}"))


def test_a_finding_names_its_tasks_and_points_at_the_await(analyze):
    body = "await gather(create_task(box.slow_bump(), name='first'), box.slow_bump())"
    (finding,) = alarms(analyze(in_main(body), RUNNERS["asyncio"]))
    names = sorted(party.thread for party in finding.threads if party.is_task)
    assert names[0] == "first"
    assert names[1].endswith("(Box.slow_bump)")
    read, pause, _, write = finding.steps
    assert (pause.action, pause.position.line) == ("awaits", read.position.line + 1)
    assert write.position.line == read.position.line + 2
    assert "asyncio.Lock" in finding.fix


def test_advice_holds_no_lock_of_a_thread_across_an_await(analyze):
    body = """
        lock = threading.Lock()
        def locked():
            with lock: box.bump()
        await gather(asyncio.to_thread(locked), asyncio.to_thread(locked), box.slow_bump())
    """
    (finding,) = alarms(analyze(in_main(body), RUNNERS["asyncio"]))
    assert finding.fix.startswith("Await first")


def test_sets_aliases_and_units_of_work_of_an_async_class(analyze):
    analysis = analyze(
        """
        class Ledger:
            def __init__(self): self.entries = 0
        class Account:
            def __init__(self):
                self.lock, self.cash, self.debt, self.ledger = asyncio.Lock(), 0, 0, Ledger()
            async def borrow(self):
                async with self.lock:
                    self.cash += 1; await sleep(0); self.debt += 1; self.ledger.entries += 1
        async def audit(account):
            async with account.lock: return account.cash - account.debt
        async def client(account): await account.borrow(); await audit(account)
        async def main():
            account = Account()
            await gather(client(account), client(account))
        """,
        RUNNERS["asyncio"],
    )
    assert sets_of(analysis, "app.Account") == [["cash", "debt", "ledger"]]
    assert {lock for each in analysis.atomic_sets for lock in each.guarded_by} == {
        "app.Account.lock"
    }
    assert [alias.field for alias in analysis.aliases] == ["app.Account.ledger"]
    assert "app.audit" in {unit.function for unit in analysis.units_of_work}
    assert not alarms(analysis)


# `idle` lets the worker get back to its queue, so that one worker runs every job.
JOBS = {
    "one-worker-runs-all": (
        """
        with ThreadPoolExecutor(4) as pool:
            for _ in "ab": pool.submit(job); idle(pool)
        """,
        LOST,
    ),
    "pool-of-one": ("with ThreadPoolExecutor(1) as pool: pool.submit(job); pool.submit(job)", []),
    "results": (
        "with ThreadPoolExecutor(4) as pool: [pool.submit(job).result() for _ in 'abc']",
        [],
    ),
    "shutdown": (
        "for _ in 'ab':\n    with ThreadPoolExecutor(4) as p: p.submit(job); p.submit(int)",
        [],
    ),
    "thread-local": (
        """
        local = threading.local()
        def own():
            if not hasattr(local, "box"): local.box = Box()
            local.box.bump()
        with ThreadPoolExecutor(4) as pool:
            for _ in "abc": pool.submit(own); idle(pool)
        """,
        [],
    ),
    "keyed-by-thread": (
        """
        def own():
            me = threading.get_ident()
            if me not in box.items: box.items[me] = Box()
            box.items[me].bump()
        with ThreadPoolExecutor(4) as pool:
            for _ in "abc": pool.submit(own); idle(pool)
        """,
        [],
    ),
    "multiprocessing": (
        """
        from multiprocessing.pool import ThreadPool
        with ThreadPool(2) as pool: [r.get() for r in [pool.apply_async(job) for _ in "ab"]]
        """,
        LOST,
    ),
    "multiprocessing-results": (
        """
        from multiprocessing.pool import ThreadPool
        with ThreadPool(2) as pool: pool.apply(job); pool.map(lambda _: job(), "a"); job()
        """,
        [],
    ),
}
JOB = """
def job(): box.bump()
def idle(pool):
    while not pool._idle_semaphore._value: time.sleep(0.001)
"""


@pytest.mark.parametrize("name", JOBS)
def test_jobs(analyze, name):
    source, expected = JOBS[name]
    assert found(analyze(JOB + textwrap.dedent(source))) == expected


SERVER = """
import collections, queue, threading, time
def serve(jobs, kind):
    inbox, changed, line = queue.Queue(), threading.Condition(), collections.deque()
    def by_queue():
        while job := inbox.get(): job()
    def by_condition():
        while True:
            with changed:
                while not line: changed.wait()
                job = line.popleft()
            if not job: return
            job()
    work = by_queue if kind == "queue" else by_condition
    workers = [threading.Thread(target=work) for _ in "ab"]
    waiters = (inbox.not_empty if kind == "queue" else changed)._waiters
    for worker in workers: worker.start()
    for job in (int, int, jobs[0], int, jobs[1], None, None):  # the workers take turns
        while job and len(waiters) < 2: time.sleep(0.001)
        inbox.put(job)
        with changed: line.append(job); changed.notify()
    for worker in workers: worker.join()
"""


@pytest.mark.parametrize("kind", ["queue", "condition"])
def test_requests_that_a_server_hands_to_one_worker_race(project, kind):
    project.write("server.py", SERVER)
    source = f"{PRELUDE}import server\nserver.serve([box.bump, box.bump], {kind!r}); box.bump()"
    analysis = project.analyze(source, "--exclude", "server")
    assert found(analysis) == LOST
    assert all(party.is_task for party in alarms(analysis)[0].threads)


ANYIO = {
    "workers": ("async def job(): await anyio.to_thread.run_sync(box.bump)", LOST),
    "tasks": ("job = box.slow_bump", LOST),
    "limiter-of-one": (
        "one = anyio.CapacityLimiter(1)\n"
        "async def job(): await anyio.to_thread.run_sync(box.bump, limiter=one)",
        [],
    ),
    **{
        make: (
            f"lock = anyio.{make}\nasync def job():\n  async with lock: await box.slow_bump()",
            [],
        )
        for make in ("Lock()", "Semaphore(1)", "Condition()")
    },
    "stream": (
        "send, receive = anyio.create_memory_object_stream(1); send.send_nowait(1)\n"
        "async def job(): await receive.receive(); await box.slow_bump(); await send.send(1)",
        [],
    ),
}


@pytest.mark.parametrize("name", ANYIO)
def test_anyio(analyze, name):
    setting, expected = ANYIO[name]
    body = f"""{setting}
async with anyio.create_task_group() as group:
    group.start_soon(job); await sleep(0.05); group.start_soon(job); group.start_soon(job)
await box.slow_bump()
"""
    assert found(analyze(in_main(body), RUNNERS["asyncio"], "import anyio")) == expected


GREEN = """
import gevent, gevent.event, gevent.lock, gevent.pool, gevent.queue
from gevent import joinall, spawn
def slow_bump():
    seen = box.n
    time.sleep(0.001)
    box.n = seen + 1
def under(lock):
    def job():
        with lock: slow_bump()
    joinall([spawn(job), spawn(job), spawn(job)])
def after(signal, wait):
    joinall([spawn(lambda: (wait(), slow_bump())), spawn(lambda: (slow_bump(), signal()))])
"""
GREENLETS = {
    "switch-between": ("joinall([spawn(slow_bump), gevent.spawn_later(0.05, slow_bump)])", LOST),
    "no-switch-between": ("joinall([spawn(box.bump), spawn(box.bump)])", []),
    "join": ("spawn(slow_bump).join(); spawn(slow_bump).get(); slow_bump()", []),
    "joinall": ("joinall([spawn(slow_bump)]); gevent.wait([spawn(slow_bump)]); slow_bump()", []),
    "pool": (
        "pool = gevent.pool.Pool(); pool.spawn(slow_bump); pool.join()\n"
        "pool.map(lambda _: slow_bump(), 'a'); slow_bump()",
        [],
    ),
    "patched-threads": (
        "threads = [threading.Thread(target=slow_bump) for _ in 'ab']\n"
        "[each.start() for each in threads]; [each.join() for each in threads]",
        LOST,
    ),
    "patched-join": (
        "thread = threading.Thread(target=slow_bump); thread.start(); thread.join(); slow_bump()",
        [],
    ),
    "patched-local": (
        "local = threading.local()\n"
        "def job(user): local.user = user; time.sleep(0.001); return f'{local.user}'\n"
        "joinall([spawn(job, 'ann'), spawn(job, 'bob')])",
        [],
    ),
    **{
        make: (f"under({make})", [])
        for make in (
            "threading.Lock()",
            "threading.RLock()",
            "threading.Condition()",
            "threading.Semaphore()",
            "gevent.lock.Semaphore()",
            "gevent.lock.BoundedSemaphore()",
            "gevent.lock.RLock()",
        )
    },
    "semaphore-of-two": ("under(gevent.lock.Semaphore(2))", LOST),
    "event": ("e = gevent.event.Event(); after(e.set, e.wait)", []),
    "patched-event": ("e = threading.Event(); after(e.set, e.wait)", []),
    "result": ("r = gevent.event.AsyncResult(); after(r.set, r.get)", []),
    "queue": ("q = gevent.queue.Queue(); after(lambda: q.put(1), q.get)", []),
    "patched-queue": ("q = queue.Queue(); after(lambda: q.put(1), q.get)", []),
}


@needs("gevent")
@pytest.mark.parametrize("name", GREENLETS)
def test_gevent(analyze, name):
    source, expected = GREENLETS[name]
    analysis = analyze(GREEN + source, before="from gevent import monkey; monkey.patch_all()")
    assert found(analysis) == expected
    assert all(each.steps[1].action == "switches away" for each in alarms(analysis))


def test_plain_greenlets(analyze):
    source = """
        from greenlet import getcurrent, greenlet
        def slow_bump():
            seen = box.n
            getcurrent().parent.switch()
            box.n = seen + 1
        first, second = greenlet(slow_bump), greenlet(slow_bump)
        first.switch(); {}; second.switch()
    """
    assert found(analyze(source.format("second.switch(); first.switch()"))) == LOST
    in_turn = "first.switch(); second = greenlet(slow_bump); second.switch()"
    assert not found(analyze(source.format(in_turn)))


def test_a_scheduler_that_is_not_followed_is_named(analyze):
    analysis = analyze("import trio\ntrio.run(trio.sleep, 0)")
    assert analysis.recording.caveats == (
        "the tasks of trio went unchecked, as it is not followed",
    )


def test_tasks_that_are_gone_leave_nothing_behind_in_the_replay(project):
    project.record(
        """
        import asyncio
        seen = []
        async def task():
            await asyncio.sleep(0)
            seen.append(1)
        async def main():
            for _ in range(500):
                await asyncio.create_task(task())
        asyncio.run(main())
        """
    )
    project.analysis()  # imports make cycles of their own
    gc.collect()
    with garbage.paused():
        survey(list(project.trace.glob("*.atrace")), "evidence", None, Deployment())
        assert gc.collect() < 500


CROWD = """
    async def member(turn, done, lock):
        await turn
        async with lock:
            await box.slow_bump()
        done.set_result(await create_task(sleep(0)))
    async def main():
        loop, lock = asyncio.get_running_loop(), asyncio.Lock()
        turns = [loop.create_future() for _ in range(10_050)]
        tasks = [create_task(member(*pair, lock)) for pair in zip(turns, turns[1:])]
        await sleep(0)
        await box.slow_bump()
        turns[0].set_result(None)
        await {}
        await {}
"""


@pytest.mark.parametrize(
    ("wait", "afterwards", "expected"),
    [
        ("tasks[-1]", "box.slow_bump()", []),
        ("turns[-1]", "box.slow_bump()", []),
        ("gather(*tasks)", "gather(other.slow_bump(), other.slow_bump())", [["n"]]),
    ],
)
def test_a_crowd_of_tasks_keeps_its_order_and_leaves_other_lines_followed(
    analyze, wait, afterwards, expected
):
    analysis = analyze(CROWD.format(wait, afterwards), f"other = Box(); {RUNNERS['asyncio']}")
    assert [fields for _, *fields in found(analysis)] == expected
    assert "one line made over 10,000 live tasks" in " ".join(analysis.recording.caveats)
