"""Locks, hand-offs, and the lives of threads."""

import pytest

PROGRAM = """
import _thread, concurrent.futures as futures, ctypes, multiprocessing, queue, threading
import library

class Box: pass

def run(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, name=function.__name__)
    thread.start()
    return thread

def lock(l):
    with l: pass
    l.acquire(); l.release()
def saved(acquire, release): acquire(); release()
def reentrant(l):
    with l, l: pass
def failed(l): l.acquire(); l.acquire(False); l.acquire(timeout=0.001); l.release()
def timed(l): l.acquire(timeout=5); l.release()
def unheld(l):
    try: l.release()
    except RuntimeError: pass
def nested(a, b):
    with a: b.acquire(timeout=1); b.release(); b.acquire(1); b.release()
def untraced(l): library.use(l)
def between_processes(l):
    with l: l.acquire(False)
def semaphore(s):
    with s: s.acquire(False)
def bounded(s):
    with s: pass
def opener(l): l.release()
def gate(l): l.acquire(); run(opener, l).join()
def notifier(c):
    with c: c.notify_all()
def waiter(c, l):
    with c: thread = run(notifier, c); c.wait()
    thread.join()
    with l: pass
def reentrant_wait(c):
    with c: c.wait(0.001)
def event(e): e.wait(0.001); e.is_set(); e.set(); e.wait()
def arrive(b): b.wait()
def transfer(q, item): q.put(item); q.get(); q.task_done(); q.join()
def simple(q, item):
    q.put(item); q.get()
    try: q.get_nowait()
    except queue.Empty: pass
def task(box): box.result = 1
def submit(pool, box): pool.submit(task, box).result(); box.result
def raw(box, done): box.raw = 1; done.release()
def foreign(_): Box().foreign = 1

def targets(e, l):
    l.acquire(); run(l.release).join()
    timer = threading.Timer(0, e.set); timer.start(); e.wait(); timer.join()

class Stack(queue.Queue):
    def _put(self, item): self.queue.append(item)
def extended(q): q.put(1)

L = threading.Lock
lock(L()); l = L(); saved(l.acquire, l.release); reentrant(threading.RLock()); failed(L())
timed(L()); unheld(L()); nested(L(), L()); untraced(L()); gate(L())
between_processes(multiprocessing.get_context("fork").Lock())
semaphore(threading.Semaphore()); bounded(threading.BoundedSemaphore(2))
l = L(); waiter(threading.Condition(l), l); reentrant_wait(threading.Condition())
event(threading.Event()); transfer(queue.Queue(), Box()); simple(queue.SimpleQueue(), Box())
extended(Stack()); targets(threading.Event(), L())
b = threading.Barrier(2); thread = run(arrive, b); arrive(b); thread.join()
with futures.ThreadPoolExecutor(1) as pool: submit(pool, Box())
l = L(); l.acquire(); _thread.start_new_thread(raw, (Box(), l)); l.acquire()

libc, handle = ctypes.CDLL(None), ctypes.c_void_p()
callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(foreign)
libc.pthread_create(ctypes.byref(handle), None, callback, None); libc.pthread_join(handle, None)
"""
LIBRARY = """
import sys
sys.modules["library"] = library = type(sys)("library")
exec("def use(lock):\\n with lock: pass", vars(library))
"""
STORIES = {
    "lock": "acquire lock, release lock, acquire lock, release lock",
    "saved": "acquire lock, release lock",
    "failed": "acquire lock, release lock",
    "timed": "acquire lock, release lock",
    "unheld": "",
    "untraced": "acquire lock, release lock",
    "reentrant": "acquire RLock, acquire RLock, release RLock, release RLock",
    "between_processes": "acquire SemLock, release SemLock",
    "semaphore": "acquire Semaphore, release Semaphore",
    "bounded": "acquire BoundedSemaphore, release BoundedSemaphore",
    "notifier": "acquire lock, notify lock, release lock",
    "waiter": "acquire lock, wait lock, wake lock, release lock, acquire lock, release lock",
    "reentrant_wait": "acquire RLock, wait RLock, wake RLock, release RLock",
    "event": "signal Event, await Event",
    "transfer": "send Queue, receive Queue, signal Queue, await Queue",
    "simple": "send SimpleQueue, receive SimpleQueue",
}
KINDS = "acquire release wait wake notify send receive signal await"


@pytest.fixture(scope="module")
def recording(record):
    return record(LIBRARY + PROGRAM)


def position(recording, *arguments, **wanted):
    event = recording.select(*arguments, **wanted)[0]
    return next(index for index, each in enumerate(recording.events) if each is event)


@pytest.mark.parametrize("function", STORIES)
def test_primitives(recording, function):
    assert recording.select("enter", function)
    assert recording.story(function, KINDS) == STORIES[function]


def test_a_condition_and_its_lock_are_one(recording):
    events = recording.select(KINDS, "waiter") + recording.select(KINDS, "notifier")
    assert len({event["object"] for event in events}) == 1


def test_waiting_for_a_second_lock_is_a_request(recording):
    _, second = recording.select("enter", "nested")[0]["arguments"]
    assert recording.select("request", "nested")[-1]["object"] == second


def test_another_thread_may_release(recording):
    (taken,), (given,) = recording.select("acquire", "gate"), recording.select("release", "opener")
    assert taken["object"] == given["object"]
    assert (taken["thread_name"], given["thread_name"]) == ("MainThread", "opener")


def test_a_primitives_method_may_be_a_threads_target(recording):
    event, lock = recording.select("enter", "targets")[0]["arguments"]
    assert recording.select("signal", object=event)
    assert recording.select("release", object=lock)


def test_a_thread_runs_between_its_start_and_its_join(recording):
    (end,) = recording.select("end", thread_name="opener")
    assert (
        position(recording, "start", started=end["thread"])
        < position(recording, thread=end["thread"])
        < position(recording, "end", thread=end["thread"])
        < position(recording, "join", object=end["object"])
    )


@pytest.mark.parametrize("function", ["transfer", "simple"])
def test_an_item_is_known_at_both_ends_of_a_queue(recording, function):
    sent, received = recording.select("send receive", function)
    assert sent["item"] == received["item"]


def test_the_traced_hooks_of_a_queue_run_under_its_lock(recording):
    assert (
        position(recording, "acquire", "extended")
        < position(recording, "insert", "Stack._put")
        < position(recording, "release", "extended")
    )


def test_no_thread_leaves_a_barrier_before_all_have_come(recording):
    events = recording.select("signal await", "arrive")
    first_await = [event["event"] for event in events].index("await")
    assert len({event["thread"] for event in events[:first_await]}) == 2
    assert len({event["thread"] for event in events if event["event"] == "await"}) == 2


def test_an_executor_hands_over_the_task_and_its_result(recording):
    (sent,) = recording.select("send", "submit")
    assert (
        position(recording, "send", "submit")
        < position(recording, "receive", object=sent["object"], item=sent["item"])
        < position(recording, "put", "task")
        < position(recording, "signal", label="Future")
        < position(recording, "await", "submit", label="Future")
        < position(recording, "get", "submit")
    )


def test_a_raw_thread_is_seen_from_its_start(recording):
    (put,) = recording.select("put", "raw")
    assert position(recording, "start", started=put["thread"]) < position(recording, "put", "raw")


def test_a_thread_that_c_started_is_seen(recording):
    (put,) = recording.select("put", "foreign")
    assert put["thread_name"] != "MainThread"
