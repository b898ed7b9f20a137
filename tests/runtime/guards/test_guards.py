"""Waiting, waking, inheritance and the kinds of class that guards go on."""

import copy
import functools
import pickle
from contextlib import suppress
from dataclasses import dataclass

import pytest

from atomicinfer.runtime import (
    alias,
    always,
    atomic_set,
    event,
    guard,
    guarded,
    holding,
    previous,
    sometime,
    super_guard,
    unit_for,
    unit_of_work,
    view,
)
from atomicinfer.runtime._classes.state import state_of


class Counter:
    def __init__(self, count=0):
        self.count = count

    @unit_of_work
    def add(self):
        self.count += 1

    @guarded(lambda self: self.count != 0)
    def take(self):
        self.count -= 1
        return self.count


@guard("take", super_guard, timeout=0)
class Balking(Counter):
    pass


@atomic_set("n")
class Cell:
    n = 0

    @unit_of_work
    def set(self, n):
        self.n = n

    @unit_of_work
    def read(self):
        return self.n


@dataclass(slots=True)
class Door:
    visits: int = 0

    def open(self):
        pass

    @guarded(sometime(event("open")), timeout=0)
    def enter(self):
        self.visits += 1


@pytest.fixture
def blocked(threads):
    """Starts a call, and returns its future when it waits for its guard."""

    def start(obj, function, *args):
        def waiters():
            return {gate for lock in state_of(obj).locks.values() for gate in lock.waiters.copy()}

        earlier = len(waiters())
        future = threads.start(function, *args)
        threads.until(lambda: future.done() or len(waiters()) > earlier)
        assert not future.done(), future.result()
        for lock in state_of(obj).locks.values():
            with lock.current().raw:  # not by `holding`, which would wake the waiter
                pass
        return future

    return start


def balks(method, *args):
    try:
        method(*args)
    except TimeoutError:
        return True
    return False


@pytest.mark.parametrize("sets", [0, 1, 2, 3])
def test_an_unguarded_unit_of_work_wakes_waiters(threads, blocked, sets):
    cls = type("Subject", (Counter,), {})
    for field in ["count", "b", "c"][:sets]:
        atomic_set(field)(cls)
    counter = cls()
    for _ in range(3):  # later calls take the short cuts
        waiter = blocked(counter, counter.take)
        counter.add()
        assert waiter.result(threads.timeout) == 0


def test_a_holding_block_wakes_waiters_even_if_it_raises(threads, blocked):
    counter = Counter()
    waiters = [blocked(counter, counter.take) for _ in range(2)]
    with suppress(LookupError), holding(counter):
        counter.count = 2
        raise LookupError
    assert {each.result(threads.timeout) for each in waiters} == {0, 1}


def test_a_change_through_an_alias_wakes_waiters_and_they_do_not_wake_each_other(threads, blocked):
    looks = []

    @atomic_set("cell")
    @alias("cell")
    class Owner:
        def __init__(self):
            self.cell = Cell()

        @guarded(lambda self: looks.append(1) or self.cell.read())
        def wait(self):
            return self.cell.n

    owner = Owner()
    owner.cell.set(0)
    waiters = [blocked(owner, owner.wait) for _ in range(2)]
    assert len(looks) <= 4
    owner.cell.set(7)
    assert [each.result(threads.timeout) for each in waiters] == [7, 7]


def test_a_waiter_follows_its_lock_into_an_alias(threads, blocked):
    @atomic_set("part")
    @alias("part")
    class Owner:
        @unit_of_work
        def fill(self):
            self.part.count = 1

    counter, owner = Counter(1), Owner()
    counter.take()
    waiter = blocked(counter, counter.take)
    owner.part = counter
    owner.fill()
    assert waiter.result(threads.timeout) == 0


def test_a_view_wakes_waiters(threads, blocked):
    @view("write", writes=("count",), preferred=("fill",))
    class Viewed(Counter):
        def fill(self):
            self.count = 1

    counter = Viewed()
    waiter = blocked(counter, counter.take)
    counter.fill()
    assert waiter.result(threads.timeout) == 0


def test_a_waiter_holds_no_argument(blocked, threads):
    class Mover(Counter):
        @unit_for("cell")
        @guarded(lambda self: self.count)
        @unit_of_work
        def move(self, cell):
            return threads.busy(cell)

    mover, cell = Mover(), Cell()
    waiter = blocked(mover, mover.move, cell)
    threads.run(cell.set, 1)
    mover.add()
    assert waiter.result(threads.timeout) == {"n"}


def test_a_nested_call_gives_up_the_lock_and_shows_what_came_before(blocked, threads):
    class Exchange(Counter):
        asked = False

        @unit_of_work
        def ask(self):
            self.asked = True
            self.take()
            return threads.busy(self)

        @guarded(lambda self: self.asked)
        def answer(self):
            self.add()

    exchange = Exchange()
    answering = blocked(exchange, exchange.answer)
    assert threads.run(exchange.ask) == {"guards"}
    answering.result(threads.timeout)
    assert threads.busy(exchange) == set()


def test_a_time_out_leaves_nothing_behind(threads):
    @guard("take", super_guard, timeout=0.01)
    class Impatient(Counter):
        pass

    counter = Impatient()
    for _ in range(2):
        with pytest.raises(TimeoutError, match=r"Impatient\.take did not hold within 0\.01 s"):
            counter.take()
    assert threads.busy(counter) == set()
    assert not state_of(counter).locks["guards"].waiters
    assert not state_of(counter).monitor.running


def test_an_override_keeps_its_guard_and_super_is_the_same_call():
    class Override(Balking):
        def take(self):
            self.count = 0
            return super().take()

        @guarded(event("take") & previous(event("add")), timeout=0)
        def after_one_take(self):
            pass

    counter = Override()
    assert balks(counter.take)
    counter.add()
    assert counter.take() == -1
    counter.after_one_take()


def test_a_recursive_call_checks_its_guard():
    class Draining(Balking):
        def take(self):
            super().take()
            self.take()

    counter = Draining(3)
    assert balks(counter.take)
    assert counter.count == 0


def test_a_guard_is_replaced_without_touching_the_base():
    @guard("take", True)
    class Lax(Balking):
        pass

    assert Lax().take() == -1
    assert balks(Balking().take)


def test_a_mixin_extends_the_guard_of_a_method_that_it_lacks():
    @guard("take", super_guard & ~event("lock"))
    class Lockable:
        def lock(self):
            pass

    class Both(Lockable, Balking):
        pass

    assert balks(Both().take)
    counter = Both(2)
    counter.take()
    counter.lock()
    assert balks(counter.take)


def test_guards_are_declared_outside_the_class_before_it_is_used():
    class Plain:
        def run(self):
            return 1

    class Child(Plain):
        pass

    guard("run", ~event("run"), timeout=0)(Child)
    child = Child()
    assert child.run() == Plain().run() == 1
    assert balks(child.run)
    with pytest.raises(RuntimeError, match="in use"):
        guard("run", True)(Plain)


def test_guards_work_below_other_decorators_and_on_private_methods():
    def passing(function):
        return functools.wraps(function)(lambda self: function(self))

    class Future:
        def __finish(self):
            pass

        def finish(self):
            self.__finish()

        @property
        @guarded(sometime(event("__finish")), timeout=0)
        def result(self):
            return 1

        @passing
        @guarded(sometime(event("result")))
        @guarded(~event("once"), timeout=0)
        def once(self):
            pass

    future = Future()
    assert balks(lambda: future.result)
    assert balks(future.once)
    future.finish()
    assert future.result == 1
    assert [balks(future.once), balks(future.once)] == [False, True]


def test_calls_from_a_predicate_are_not_events():
    class Peeking(Counter):
        @unit_of_work
        def size(self):
            return self.count

        @guarded(sometime(lambda self: self.size()) & event("add"), timeout=0)
        def check(self):
            pass

    counter = Peeking()
    counter.add()
    counter.check()


@pytest.mark.parametrize("wrap", [lambda predicate: predicate, always])
def test_a_predicates_error_goes_to_the_call_that_needs_it(threads, wrap):
    class Late(Counter):
        def __init__(self):
            super().__init__()
            self.add()

        @guarded(wrap(lambda self: self.ready))
        def use(self):
            pass

    late = Late()
    with pytest.raises(AttributeError, match="ready"):
        late.use()
    assert threads.busy(late) == set()
    late.ready = True
    threads.run(late.use)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda door: pickle.loads(pickle.dumps(door, 0))]
)
def test_a_copy_of_a_slotted_dataclass_starts_a_new_history(clone):
    door = Door()
    assert balks(door.enter)
    door.open()
    door.enter()
    other = clone(door)
    assert other == Door(1)
    assert balks(other.enter)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="a guard is a formula"):
        guarded("count > 0")
    with pytest.raises(TypeError, match="takes only the instance"):
        guarded(Cell.set)
    with pytest.raises(ValueError, match="zero or more"):
        guarded(True, timeout=-1)
    with pytest.raises(TypeError, match="use guard"):
        guarded(True)(lambda self: None)
    for decorator in (guard("tkae", True), guard("take", event("tkae"))):
        with pytest.raises(ValueError, match="no method 'tkae'"):
            decorator(type("Typo", (Counter,), {}))()
