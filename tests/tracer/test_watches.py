"""The probe watches private functions of the standard library. Each must still fire."""

import importlib.util
import sys
from collections import Counter
from functools import reduce

import pytest

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.describing import classes, primitives, schedulers
from support import Project

# Records the same work once with no watch, and once with each watch alone.
PROGRAM = """
import asyncio, concurrent.futures as futures, copy, heapq, json, queue, random, selectors
import socket, subprocess, sys, threading
from contextlib import chdir, redirect_stdout, suppress
from multiprocessing.pool import ThreadPool
from unittest import mock
import anyio, atomicinfer
from atomicinfer.runtime import atomic_set, holding, view
from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.support import load_probe
load_probe()
from atomicinfer.tracer.describing import primitives
from atomicinfer.tracer.describing import schedulers

@atomic_set("x")
class Set: pass
@view("read", reads=["x"])
class Viewed: pass

def threads():
    thread = threading.Thread(name="named"); thread.start(); thread.join(); thread.is_alive()
    def notify():
        with condition: condition.notify()
    with (condition := threading.Condition()):
        (thread := threading.Thread(target=notify, daemon=True)).start(); condition.wait()
    thread.join()
    event = threading.Event(); event.is_set(); event.set(); event.wait(); event.is_set()
    with threading.Semaphore(), threading.BoundedSemaphore(): pass
    barrier = threading.Barrier(1); barrier.wait()
    barrier.reset(); barrier.abort()
    with suppress(threading.BrokenBarrierError): barrier.wait()

def queues():
    for kind in queue.Queue, queue.LifoQueue, queue.PriorityQueue:
        jobs = kind(1); jobs.put(1); jobs.empty(); jobs.full(); jobs.qsize()
        with suppress(queue.Full): jobs.put_nowait(2)
        jobs.get(); jobs.task_done(); jobs.join()
        with suppress(queue.Empty): jobs.get_nowait()
    getattr(jobs, "shutdown", int)()

def results():
    done, failed = futures.Future(), futures.Future()
    done.add_done_callback(id); done.set_result(1); failed.set_exception(KeyError())
    done.result(); done.done(); failed.exception()
    futures.wait([done]); list(futures.as_completed([done]))
    dropped = futures.Future(); dropped.cancel(); dropped.cancelled()
    with suppress(futures.CancelledError): dropped.result()
    with suppress(futures.CancelledError): dropped.exception()
    dropped.set_running_or_notify_cancel(); futures.Future().set_running_or_notify_cancel()
    loop = asyncio.new_event_loop()
    async def wrap(): await asyncio.wrap_future(done)
    loop.run_until_complete(wrap()); loop.close()

def blocking():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as client, server.accept()[0] as peer:
            client.send(b"x")
            for name in "Select", "Poll", "Epoll", "Kqueue":
                with suppress(AttributeError), getattr(selectors, name + "Selector")() as selector:
                    selector.register(peer, selectors.EVENT_READ); selector.select(5)
            with peer.makefile("rb") as file: file.read(1)
    subprocess.Popen(["true"]).wait()

def helpers(items):
    copy.copy(items); copy.deepcopy(items); json.dumps(items); json.dump(items, sys.stdout)
    heapq.nlargest(1, items); heapq.nsmallest(1, items)
    random.choice(items); random.sample(items, 1); random.shuffle(items)
    with chdir("."), redirect_stdout(None): pass
    with mock.patch("json.__author__", ""), mock.patch.dict({}): pass

def runtime():
    with holding(Set()), holding(Viewed(), "read"): pass

async def tasks():
    loop = asyncio.get_running_loop()
    def from_outside():
        loop.call_soon(int)
        loop.call_later(0, int)
        loop.call_at(0, int)
        loop.create_task(asyncio.sleep(0))
        loop.stop(); loop._stopping = False
    (thread := threading.Thread(target=from_outside)).start(); thread.join()
    for lock in asyncio.Lock(), asyncio.Semaphore(), anyio.Lock(), anyio.Semaphore(1):
        await lock.acquire(); lock.release()
        if hasattr(lock, "acquire_nowait"): lock.acquire_nowait()
    async with anyio.CapacityLimiter(1): anyio.CapacityLimiter(1).acquire_nowait()
    async with (condition := asyncio.Condition()): condition.notify()
    event = asyncio.Event(); event.set(); await event.wait(); event.is_set(); event.clear()
    jobs = asyncio.Queue(1); await jobs.put(1); await jobs.get()
    jobs.put_nowait(1); jobs.get_nowait(); jobs.task_done(); jobs.task_done(); await jobs.join()
    def shut():
        if hasattr(jobs, "shutdown"): jobs.shutdown()
    (thread := threading.Thread(target=shut)).start(); thread.join()
    for wait in jobs.get, lambda: jobs.put(1), lambda: jobs.put(1):
        with suppress(Exception): await asyncio.wait_for(wait(), 0.001)
    with suppress(Exception): jobs.put_nowait(1); jobs.put_nowait(1)
    with suppress(asyncio.QueueEmpty): asyncio.Queue().get_nowait()
    barrier = asyncio.Barrier(1); await barrier.wait()
    await barrier.reset(); await barrier.abort()
    with suppress(asyncio.BrokenBarrierError): await barrier.wait()
    for make in asyncio.TaskGroup, anyio.create_task_group:
        with suppress(ExceptionGroup):
            async with make(): raise KeyError
    async with asyncio.TaskGroup() as group: group.create_task(asyncio.sleep(0))
    async with anyio.create_task_group() as group: group.start_soon(anyio.to_thread.run_sync, int)
    send, receive = anyio.create_memory_object_stream(1)
    with send, receive: send.send_nowait(1); receive.receive_nowait()
    for wait in receive.receive, lambda: send.send(1):
        with suppress(anyio.ClosedResourceError): await wait()
    ours, theirs = socket.socketpair()
    reader, writer = await asyncio.open_connection(sock=ours); reader.feed_data(b"abc")
    await reader.read(1); await reader.readexactly(1); await reader.readuntil(b"c")
    await writer.drain(); writer.close(); theirs.close()

def pools():
    with futures.ThreadPoolExecutor() as pool: pool.submit(int)
    with ThreadPool(1): pass
    with suppress(ImportError):
        import gevent.pool
        group = gevent.pool.Group(); group.spawn(int); group.join(); group.map(int, "1")
        group.kill(); one = gevent.pool.Pool(1); one.spawn(int); one.wait_available(); gevent.wait()
        threads = gevent.get_hub().threadpool; threads.apply(int); threads.join()
        with suppress(ValueError): threads.apply(int, ["x"])

def work():
    if which == "tasks": asyncio.run(tasks()); pools()
    else: threads(); queues(); results(); blocking(); helpers([1, 2]); runtime()

table, primitives._WATCHES = primitives._WATCHES, {}
for which in "threads", "tasks":
    work()
    with atomicinfer.record(which, jitter=False): work()
for module, functions in table.items():
    which = "tasks" if module in schedulers.WATCHES else "threads"
    for name, watches in functions.items():
        for index, watch in enumerate(watches):
            primitives._WATCHES = {module: {name: (watch,)}}
            if watch.op == Op.REMOVE:  # which counts only on a queue that was checked
                primitives._WATCHES[module]["Queue.empty"] = functions["Queue.empty"]
            with atomicinfer.record(f"{module}.{name}-{index}", jitter=False): work()
"""
ABSENT = {
    "KqueueSelector.select": sys.platform == "linux",
    "Queue.shutdown": sys.version_info < (3, 13),
    "Future._get_snapshot": sys.version_info < (3, 15),
    **dict.fromkeys(
        [f"_ThreadSafeHandle.{name}" for name in ("_run", "cancel", "cancelled")],
        sys.version_info < (3, 14),
    ),
}


def is_installed(module):
    return importlib.util.find_spec(module.partition(".")[0])


WATCHES = [
    pytest.param(f"{module}.{name}-{index}", watch, id=f"{name}-{index}")
    for module, functions in primitives._WATCHES.items()
    for name, watches in functions.items()
    for index, watch in enumerate(watches)
    if not ABSENT.get(name) and name != "_shutdown" and is_installed(module)
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("watches"))
    done = project.python(project.write("app.py", PROGRAM), timeout=300)
    assert done.returncode == 0, done.stderr
    return project.path


@pytest.mark.timeout(360)  # the first makes hundreds of recordings
@pytest.mark.parametrize(("name", "watch"), WATCHES)
def test_a_watch_fires(folder, read, name, watch):
    def seen(trace):
        recording = read(folder / trace)
        if watch.op == Op.START:
            return set(recording.traces[0].tables.threads.values())
        events = recording.select(Op(watch.op).name.lower())
        return Counter((event.get("line"), event.get("field")) for event in events)

    is_for_tasks = name.startswith(tuple(schedulers.WATCHES))
    assert seen(name) - seen("tasks" if is_for_tasks else "threads")


def test_shutdown_joins_every_thread(record):
    recording = record("import threading\nthreading.Thread().start()")
    assert recording.select("join", object=None)


@pytest.mark.parametrize("module", primitives._ROLES)
def test_each_function_with_a_role_exists(module):
    for name in primitives._ROLES[module]:
        if not ABSENT.get(name):
            function = reduce(getattr, name.split("."), importlib.import_module(module))
            assert function.__code__.co_qualname == name


@pytest.mark.parametrize("name", sorted(classes._LOCKS - {"_thread.lock"}))
def test_each_class_of_lock_exists(name):
    module, _, attribute = name.rpartition(".")
    cls = getattr(pytest.importorskip(module), attribute)
    assert classes.shape_and_kind(cls, lambda module: False)[1] == "lock"


@pytest.mark.parametrize("module", schedulers._COMPILED)
def test_each_compiled_function_that_is_hooked_exists(module):
    loaded = pytest.importorskip(module)
    for classes_, names, _ in schedulers._COMPILED[module]:
        owners = [getattr(loaded, name, None) for name in classes_.split()] or [loaded]
        missing = {name for name in names.split() if not any(hasattr(o, name) for o in owners)}
        assert missing <= {"current_task", "_current_tasks"} != missing
