"""What happens when an action calls another object, and when that call has to wait."""

import threading

import pytest

from atomicinfer.runtime import (
    Workers,
    action,
    alias,
    atomic_set,
    guarded,
    holding,
    unit_of_work,
    view,
)

pytest.importorskip("greenlet")

TIMEOUT = 30


@atomic_set("is_open")
class Gate:
    is_open = False

    @unit_of_work
    def open(self):
        self.is_open = True

    @guarded(lambda self: self.is_open)
    def cross(self):
        pass

    @guarded(lambda self: self.is_open, timeout=0.02)
    def hurry(self):
        pass

    @guarded(lambda self: True)
    def call(self, function):
        return function()


@atomic_set("started", "done")
class Caller:
    def __init__(self, work=None):
        self.work, self.started, self.done = work, 0, False

    @unit_of_work
    def give(self, work):
        self.work = work

    @unit_of_work
    def call(self, function):
        return function()

    @guarded(lambda self: self.started, timeout=TIMEOUT)
    def await_start(self):
        pass

    @action(lambda self: self.work and not self.done)
    def run(self):
        self.started += 1
        self.work()
        self.done = True


@atomic_set("x")
class Plain:
    @unit_of_work
    def call(self, function):
        return function()


def test_a_blocked_call_parks_the_action_and_not_the_worker():
    gate = Gate()
    with Workers(1) as workers:
        callers = [Caller(gate.cross) for _ in range(100)]
        workers.wait(TIMEOUT)
        assert not any(each.done for each in callers)
        Caller(gate.open)
    assert all(each.done for each in callers)


def test_a_parked_action_holds_no_lock_and_is_not_started_again(threads):
    gate = Gate()
    with Workers(2) as workers:
        middle = Caller()
        caller = Caller(lambda: middle.call(gate.cross))
        workers.wait(TIMEOUT)
        assert not threads.busy(caller) | threads.busy(middle) | threads.busy(gate)
        caller.call(int)
        workers.wait(TIMEOUT)
        gate.open()
    assert (caller.started, caller.done) == (1, True)


def test_an_action_is_atomic_up_to_calls_on_other_objects(threads):
    def look():
        held.append(bool(threads.busy(caller)))

    def work():
        look()
        caller.call(look)
        Plain().call(look)
        Gate().call(look)
        Caller().call(look)
        look()

    held = []
    with Workers(1):
        caller = Caller()
        caller.give(work)
    assert held == [True, True, True, True, False, True]


def test_the_lock_is_taken_again_when_the_call_raises(threads):
    def work():
        with pytest.raises(ZeroDivisionError):
            Caller().call(lambda: 1 / 0)
        assert threads.busy(caller)

    with Workers(1):
        caller = Caller()
        caller.give(work)
    assert caller.done


def test_objects_that_call_each_other_do_not_deadlock():
    both_inside = threading.Barrier(2, timeout=TIMEOUT)
    with Workers(2) as workers:
        a, b = Caller(), Caller()
        a.give(lambda: (both_inside.wait(), b.call(int)))
        b.give(lambda: (both_inside.wait(), a.call(int)))
        workers.wait(TIMEOUT)
    assert a.done
    assert b.done


def test_a_change_made_before_a_call_wakes_those_who_wait_for_it():
    gate = Gate()
    with Workers(1) as workers:
        caller = Caller()
        watcher = Caller(caller.await_start)
        caller.give(gate.cross)
        workers.wait(TIMEOUT)
        assert watcher.done


def test_holding_and_plain_units_of_work_keep_their_locks(threads):
    with Workers(1):
        caller, plain, other = Caller(), Plain(), Caller()

        def busy():
            return other.call(lambda: threads.busy(caller))

        assert not caller.call(busy)
        with holding(caller):
            assert caller.call(busy)
        for _ in range(2):  # the second call takes the short cut
            assert caller.call(lambda: plain.call(busy))


def test_an_aliased_part_is_not_another_object(threads):
    @atomic_set("gate", name="started")
    @alias("gate")
    class Whole(Caller):
        def __init__(self):
            super().__init__()
            self.gate = Gate()

    with Workers(1) as workers:
        whole = Whole()
        assert whole.call(lambda: whole.gate.call(lambda: threads.busy(whole)))
        whole.give(whole.gate.cross)
        workers.wait(TIMEOUT)
        assert not threads.busy(whole)
        whole.gate.open()
    assert whole.done


def test_waiting_on_a_guard_of_its_own_gives_up_every_set(threads):
    @atomic_set("is_open")
    class Gated(Caller):
        is_open = False

        @unit_of_work("is_open")
        def open(self):
            self.is_open = True

        @guarded(lambda self: self.is_open)
        @unit_of_work("is_open")
        def cross(self):
            pass

    with Workers(1) as workers:
        gated = Gated()
        gated.give(gated.cross)
        workers.wait(TIMEOUT)
        assert not threads.busy(gated)
        gated.open()
    assert gated.done


def test_a_parked_call_can_time_out():
    with pytest.raises(TimeoutError, match="hurry"), Workers(1):
        Caller(Gate().hurry)


def test_an_action_cannot_park_inside_a_sole_view():
    @view("read", preferred=("call",))
    class Viewed:
        def call(self, function):
            return function()

    viewed = Viewed()
    viewed.call(int)  # so that the next call takes the short cut
    with pytest.raises(RuntimeError, match="cannot wait for a guard"), Workers(1):
        Caller(lambda: viewed.call(Gate().cross))


@pytest.mark.parametrize("way", ["unit", "short cut", "holding"])
def test_an_action_cannot_park_with_a_lock_that_must_be_kept(threads, way):
    plain, gate = Plain(), Gate()

    def hold():
        with holding(plain):
            gate.cross()

    if way == "short cut":
        plain.call(int)
    with pytest.raises(RuntimeError, match="cannot wait"), Workers(1):
        Caller(hold if way == "holding" else lambda: plain.call(gate.cross))
    assert not threads.busy(plain) | threads.busy(gate)


def test_the_end_of_the_block_unwinds_parked_actions(threads):
    gate, unwound = Gate(), []

    def work():
        try:
            gate.cross()
        finally:
            unwound.append(True)
            gate.cross()

    with Workers(2):
        callers = [Caller(work) for _ in range(4)]
    assert len(unwound) == 4
    assert not any(each.done or threads.busy(each) for each in callers)
    gate.open()
