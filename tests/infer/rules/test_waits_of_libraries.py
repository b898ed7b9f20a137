"""Each public way to wait in asyncio, anyio and gevent puts what was waited for first.

A case is the body of a function, in which `add` makes an update that others can interrupt.
"""

import sys
import textwrap

import pytest

from support import alarms, attributes

ASYNC = """
import asyncio
from asyncio import create_task, gather, sleep
from contextlib import suppress
async def both(add, signal, wait, delay):
    async def first():
        await sleep(0.02 - delay); await add(); await signal()
    async def second():
        await sleep(delay)
        with suppress(Exception): await wait()
        await add()
    await gather(second(), first())
def now(function, *arguments):
    async def call(): function(*arguments)
    return call
"""
CASE = """
class Total_{0}:
    def __init__(self): self.{0} = 0
    {async_}def add(self, *_): self.{0} += {one}
{async_}def by_{0}(add, delay):
{1}
for delay in 0, 0.02:  # who waits comes first, and last
    {run}(by_{0}(Total_{0}().add, delay))
"""
UNORDERED = "await both(add, now(int), lambda: sleep(0.05), delay)"
ASYNCIO = {
    "unordered": UNORDERED,
    "barrier": "b = asyncio.Barrier(2); await both(add, b.wait, b.wait, delay)",
    "barrier_aborted": "b = asyncio.Barrier(3); await both(add, b.abort, b.wait, delay)",
    "barrier_reset": "b = asyncio.Barrier(3); await both(add, b.reset, b.wait, 0)",
    "event": "e = asyncio.Event(); await both(add, now(e.set), e.wait, delay)",
    "semaphore": "s = asyncio.Semaphore(0); await both(add, now(s.release), s.acquire, delay)",
    "future_cancelled": """
        future = asyncio.Future()
        await both(add, now(future.cancel), lambda: asyncio.wait([future]), delay)
    """,
    "as_completed": "[await each for each in asyncio.as_completed([add()])]; await add()",
    "wait_for": "await asyncio.wait_for(create_task(add()), 9); await add()",
    "shield": "await asyncio.shield(add()); await add()",
    "wait_first": """
        await asyncio.wait([create_task(add())], return_when=asyncio.FIRST_COMPLETED); await add()
    """,
    "cancel": """
        async def idle():
            try: await asyncio.Future()
            finally: await add()
        task = create_task(idle()); await sleep(0); await add(); task.cancel()
        await asyncio.wait([task])
    """,
}
if sys.version_info >= (3, 13):
    ASYNCIO |= {
        "shut_get": "q = asyncio.Queue(); await both(add, now(q.shutdown), q.get, delay)",
        "shut_put": """
            q = asyncio.Queue(1); q.put_nowait(1)
            await both(add, now(q.shutdown), lambda: q.put(2), delay)
        """,
        "shut_join": """
            q = asyncio.Queue(); q.put_nowait(1)
            await both(add, now(q.shutdown, True), q.join, delay)
        """,
    }
STREAM = "send, receive = anyio.create_memory_object_stream(0)\n"
ANYIO = {
    "unordered": UNORDERED,
    "sender_closes": STREAM + "await both(add, send.aclose, receive.receive, delay)",
    "receiver_closes": STREAM + "await both(add, receive.aclose, lambda: send.send(1), delay)",
    "item": STREAM + "await both(add, lambda: send.send(1), receive.receive, delay)",
    "event": "e = anyio.Event(); await both(add, now(e.set), e.wait, delay)",
    "semaphore": "s = anyio.Semaphore(0); await both(add, now(s.release), s.acquire, delay)",
    "condition": """
        condition = anyio.Condition()
        async def notify():
            async with condition: condition.notify_all()
        async def wait():
            async with condition: await condition.wait()
        await both(add, notify, wait, 0)
    """,
    "started": """
        async def serve(task_status): await add(); task_status.started(); await sleep(0.01)
        async with anyio.create_task_group() as group:
            await group.start(serve); await add()
    """,
    "from_thread": "await anyio.to_thread.run_sync(anyio.from_thread.run, add); await add()",
}
GREEN = """
import gevent
from contextlib import suppress
from gevent import event, lock, pool, queue, sleep, spawn, threadpool
def both(add, signal, wait, delay):
    def first(): sleep(0.02 - delay); add(); signal()
    def second():
        sleep(delay)
        with suppress(Exception): wait()
        add()
    gevent.joinall([spawn(second), spawn(first)])
"""
GEVENT = {
    "unordered": "both(add, int, lambda: sleep(0.05), delay)",
    "pool_of_two": "p = pool.Pool(2); p.spawn(add); p.spawn(add); p.join()",
    "iwait": "list(gevent.iwait([spawn(add)])); add()",
    "iwait_event": "e = event.Event(); both(add, e.set, lambda: next(gevent.iwait([e])), delay)",
    "imap": "list(pool.Pool(3).imap(add, [1])); add()",
    "imap_unordered": "next(pool.Group().imap_unordered(add, [1])); add()",
    "pool_of_one": "pool.Pool(1).map(add, [1, 2, 3]); add()",
    "available": "p = pool.Pool(1); p.spawn(add); p.wait_available(); add()",
    "apply": "pool.Pool(2).apply(add); add()",
    "map_async": "pool.Pool(2).map_async(add, [1]).get(); add()",
    "group_kill": """
        g = pool.Group(); g.spawn(lambda: (add(), sleep(9))); sleep(0.02); g.kill(); add()
    """,
    "killall": "g = spawn(lambda: (add(), sleep(9))); sleep(0.02); gevent.killall([g]); add()",
    "threads_apply": "add(); gevent.get_hub().threadpool.apply(add); add()",
    "threads_imap": "list(threadpool.ThreadPool(2).imap(add, [1])); add()",
    "threads_join": "p = threadpool.ThreadPool(2); p.spawn(add); p.join(); add()",
    "threads_submit": "threadpool.ThreadPoolExecutor(2).submit(add).result(); add()",
    "queue_end": """
        q = queue.Queue(); both(add, lambda: q.put(StopIteration), lambda: list(q), delay)
    """,
    "queue_next": "q = queue.Queue(); both(add, lambda: q.put(1), lambda: next(q), delay)",
    "peek": "q = queue.Queue(); both(add, lambda: q.put(1), q.peek, delay)",
    "shutdown": "q = queue.Queue(); both(add, q.shutdown, q.get, delay)",
    "channel": "q = queue.Channel(); both(add, lambda: q.put(1), q.get, delay)",
    "failure": """
        result = event.AsyncResult()
        both(add, lambda: result.set_exception(KeyError()), result.get, delay)
    """,
    "semaphore": "s = lock.Semaphore(0); both(add, s.release, s.acquire, delay)",
    "wait_for_all": "spawn(add); gevent.wait(); add()",
}
AWAITING = {"async_": "async ", "one": "await sleep(0.001, 1)", "run": "asyncio.run"}
SWITCHING = {"async_": "", "one": "sleep(0.001) or 1", "run": ""}
LIBRARIES = {
    "asyncio": (ASYNC, ASYNCIO, AWAITING),
    "anyio": (ASYNC + "import anyio\n", ANYIO, AWAITING),
    "gevent": (GREEN, GEVENT, SWITCHING),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_only_what_nothing_orders_is_a_race(project, library):
    pytest.importorskip(library)
    source, cases, words = LIBRARIES[library]
    for name, body in cases.items():
        source += CASE.format(name, textwrap.indent(textwrap.dedent(body), "    "), **words)
    found = {name for each in alarms(project.analyze(source)) for name in attributes(each.fields)}
    assert found == {"unordered", "pool_of_two"} & cases.keys()
