import contextlib
import copy
import gc
import inspect
import pickle
import threading
import weakref
from dataclasses import dataclass

import pytest

from atomicinfer.runtime import (
    Workers,
    action,
    alias,
    atomic_set,
    event,
    guarded,
    unit_of_work,
    view,
)

pytest.importorskip("greenlet")

TIMEOUT = 30


@atomic_set("left")
class Countdown:
    def __init__(self, left=0):
        self.left = left

    @unit_of_work
    def set(self, left):
        self.left = left

    @guarded(lambda self: self.left == 0, timeout=TIMEOUT)
    def finish(self):
        return True

    @action(lambda self: self.left > 0)
    def step(self) -> None:
        self.left -= 1


@atomic_set("done", "result")
class Once:
    def __init__(self, work):
        self.work, self.done, self.result = work, False, None

    @guarded(lambda self: self.done, timeout=TIMEOUT)
    def get(self):
        return self.result

    @action(lambda self: not self.done)
    def run(self):
        self.result = self.work()
        self.done = True


def test_an_action_runs_whenever_it_is_enabled():
    with Workers(2) as workers:
        countdown = Countdown(5)
        workers.wait(TIMEOUT)
        assert countdown.left == 0
        countdown.set(3)
    assert countdown.left == 0


def test_guards_are_looked_at_only_after_their_object_was_used():
    looks = []

    @atomic_set("x")
    class Idle:
        @unit_of_work
        def use(self):
            pass

        @action(lambda self: looks.append(self))
        def never(self):
            raise AssertionError

    with Workers(2) as workers:
        used, unused = Idle(), Idle()
        workers.wait(TIMEOUT)
        used.use()
        Countdown(100)
    assert (looks.count(used), looks.count(unused)) == (2, 1)


def test_no_action_starts_before_the_outermost_constructor_ends():
    class Late(Countdown):
        def __init__(self, workers):
            super().__init__(3)
            self.set(4)
            workers.wait(TIMEOUT)
            assert self.left == 4

    with Workers(1) as workers:
        assert Late(workers).finish()


def test_enabled_actions_and_objects_take_turns():
    @atomic_set("stop")
    class Spinner:
        stop = False

        @action(lambda self: not self.stop)
        def spin(self):
            pass

        @action(lambda self: not self.stop and started.is_set())
        def halt(self):
            self.stop = True

    started = threading.Event()
    with Workers(1) as workers:
        Spinner()
        Once(started.set)
        workers.wait(TIMEOUT)


def test_objects_share_the_workers_and_run_side_by_side():
    barrier = threading.Barrier(3, timeout=TIMEOUT)
    with Workers(3):
        objects = [Once(lambda: (barrier.wait(), threading.current_thread())[1]) for _ in range(30)]
    threads = {each.result for each in objects}
    assert len(threads) == 3
    assert not any(thread.is_alive() for thread in threads)


def test_an_override_keeps_the_guard_and_may_call_super():
    class Logged(Countdown):
        def step(self):
            seen.append(self.left)
            super().step()

    seen = []
    with Workers(1):
        assert Logged(3).finish()
    assert seen == [3, 2, 1]


def test_an_override_may_have_its_own_guard():
    class Partial(Countdown):
        @action(lambda self: self.left > 2)
        def step(self):
            self.left -= 1

    with Workers(1):
        partial = Partial(5)
    assert partial.left == 2


def test_slots_dataclasses_and_debug_mode():
    @atomic_set("left", debug=True)
    @dataclass(slots=True)
    class Slotted:
        left: int

        @guarded(lambda self: not self.left, timeout=TIMEOUT)
        def finish(self):
            return True

        @action(lambda self: self.left)
        def step(self):
            self.left -= 1

    with Workers(1):
        assert Slotted(3).finish()


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_active(clone):
    with Workers(1):
        original = Countdown()
    original.set(3)
    with Workers(1):
        assert clone(original).finish()
    assert original.left == 3


def test_signatures_are_kept():
    assert str(inspect.signature(Countdown.step)) == "(self) -> None"
    assert str(inspect.signature(Countdown)) == "(left=0)"


def test_objects_made_in_an_action_join_its_pool():
    inner_is_open = threading.Event()

    def make():
        assert inner_is_open.wait(TIMEOUT)
        return Once(threading.current_thread)

    with Workers(1):
        outer_thread = Once(threading.current_thread).get()
        maker = Once(make)
        with Workers(1):
            inner_is_open.set()
            assert maker.get().get() is outer_thread
            assert Once(threading.current_thread).get() is not outer_thread


def test_another_thread_uses_the_only_open_pool(threads):
    with Workers(1):
        assert threads.run(Countdown, 3).finish()
        with Workers(1), pytest.raises(RuntimeError, match="several"):
            threads.run(Countdown)


def test_an_idle_object_dies_and_an_enabled_one_does_not():
    ran = threading.Event()
    with Workers(2) as workers:
        reference = weakref.ref(Once(ran.set))
        workers.wait(TIMEOUT)
        gc.collect()
        assert ran.is_set()
        assert reference() is None


def test_waiting_for_quiescence_can_time_out():
    leave = threading.Event()
    with Workers(1) as workers:
        Once(lambda: leave.wait(TIMEOUT))
        with pytest.raises(TimeoutError):
            workers.wait(0.01)
        leave.set()


def test_an_exception_is_raised_by_the_end_of_the_block():
    with pytest.raises(ZeroDivisionError), Workers(1):
        Once(lambda: 1 / 0)


def test_an_exception_that_was_handled_is_not_raised_by_the_block():
    with Workers(1) as workers:
        Once(lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            workers.wait(TIMEOUT)


def test_an_exception_ends_waits_on_guards(threads):
    fail = threading.Event()
    with Workers(2):
        failing = Once(lambda: fail.wait(TIMEOUT) / 0)
        waiting = Once(failing.get)
        client = threads.start(waiting.get)
        fail.set()
        with pytest.raises(ZeroDivisionError):
            failing.get()
        assert isinstance(client.exception(TIMEOUT), ZeroDivisionError)


def test_the_exception_of_a_guard_reaches_the_owner():
    with pytest.raises(TypeError, match="not supported"), Workers(1):
        Countdown(None)


def test_an_exception_in_the_block_stops_endless_actions():
    def fail():
        with Workers(2):
            Countdown(float("inf"))
            raise KeyError

    with pytest.raises(KeyError):
        fail()


def test_an_action_cannot_wait_for_its_own_pool():
    with pytest.raises(RuntimeError, match="own"), Workers(1) as workers:
        Once(workers.wait)


def test_misuse_of_a_pool():
    with pytest.raises(RuntimeError, match="with Workers"):
        Countdown()
    with pytest.raises(ValueError, match="at least one"):
        Workers(0)
    with Workers(1) as workers:
        pass
    with pytest.raises(RuntimeError, match="once"), workers:
        pass


def test_misuse_of_the_decorator():
    with pytest.raises(TypeError, match="only self"):
        action(lambda self: True)(lambda self, amount: None)

    @view("read", reads=("left",))
    class Viewed(Countdown):
        pass

    with Workers(1), pytest.raises(TypeError, match="views"):
        Viewed()


def test_a_guard_may_speak_of_the_history():
    class Echo:
        echoes = 0

        def shout(self):
            pass

        @action(event("shout"))
        def echo(self):
            self.echoes += 1

    with Workers(1) as workers:
        echo = Echo()
        for count in range(3):
            workers.wait(TIMEOUT)
            assert echo.echoes == count
            echo.shout()


def test_the_use_of_an_aliased_part_enables_an_action():
    @atomic_set("items")
    class Inbox:
        def __init__(self):
            self.items = []

        @unit_of_work
        def add(self, item):
            self.items.append(item)

    @atomic_set("inbox")
    @alias("inbox")
    class Reader:
        def __init__(self):
            self.inbox = Inbox()

        @action(lambda self: self.inbox.items)
        def read(self):
            self.inbox.items.pop()

    with Workers(1) as workers:
        reader = Reader()
        for item in range(3):
            workers.wait(TIMEOUT)
            assert not reader.inbox.items
            reader.inbox.add(item)


@pytest.mark.parametrize("fails", [False, True])
def test_waiters_get_an_error_once_the_block_has_ended(threads, fails):
    looked = threading.Event()

    class Idle(Countdown):
        @guarded(lambda self: looked.set())
        def never(self): ...

    with contextlib.suppress(KeyError), Workers():
        idle = Idle()
        waiter = threads.start(idle.never)
        assert looked.wait(TIMEOUT)
        if fails:
            raise KeyError
    for call in (waiter, threads.start(idle.never)):
        with pytest.raises(RuntimeError, match="block has ended"):
            call.result(TIMEOUT)
    assert idle.finish()


def test_a_waiter_gets_what_the_last_action_did_as_the_block_ended(threads):
    running, looked = threading.Event(), threading.Event()

    class Last:
        is_done = False

        @action(lambda self: looked.is_set() and not self.is_done)
        def work(self):
            running.set()
            threads.until(lambda: workers._scheduler.stopped)
            self.is_done = True

        @guarded(lambda self: looked.set() or self.is_done)
        def result(self):
            return 7

        @unit_of_work
        def poke(self): ...

    with contextlib.suppress(KeyError), Workers() as workers:
        last = Last()
        waiter = threads.start(last.result)
        assert looked.wait(TIMEOUT)
        threads.start(last.poke)
        assert running.wait(TIMEOUT)
        raise KeyError
    assert waiter.result(TIMEOUT) == 7
