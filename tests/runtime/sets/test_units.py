"""Units of work hold the right locks, and always give them back."""

import contextlib
import functools
import inspect
import os
import signal
import sys
import threading
import weakref

import pytest

from atomicinfer.runtime import alias, atomic_set, guarded, holding, unit_for, unit_of_work, view
from atomicinfer.runtime._classes.state import state_of


@atomic_set("items", "total")
@atomic_set("hits", name="stats")
class Box:
    @unit_of_work
    def everything(self, then):
        return then()

    @unit_of_work("items")
    def some(self, then):
        return then()

    @unit_for("other", "items")
    @unit_of_work("items")
    @unit_for("third", "stats")
    def merge(self, then, other=None, *, third=None):
        return then()

    @unit_of_work("items")
    @unit_for("other", "items")
    def pair(self, then, other):
        return then()


def test_a_unit_holds_all_or_the_named_sets(threads):
    box = Box()
    for _ in range(2):  # the second call takes the short cut
        assert box.everything(lambda: threads.busy(box)) == {"items", "stats"}
        assert box.some(lambda: threads.busy(box)) == {"items"}
        assert box.some(lambda: threads.busy(Box())) == set()
        assert box.everything(lambda: box.some(lambda: 7)) == 7
    assert threads.busy(box) == set()


@pytest.mark.parametrize("error", [ValueError, KeyError, RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("method", [Box.some, Box.everything, Box.merge])
def test_an_exception_releases_one_level(threads, method, error):
    def fail():
        raise error

    box = Box()
    with holding(box, "items"):
        for _ in range(2):
            with pytest.raises(error):
                method(box, fail)
        assert threads.busy(box) == {"items"}
    assert threads.busy(box) == set()


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("method", [Box.some, Box.everything, Box.merge])
def test_an_interrupt_at_any_call_leaks_no_lock(threads, method, warm):
    def interrupt(frame, event, arg):
        nonlocal countdown
        if event in ("call", "c_return"):  # where CPython runs signal handlers
            countdown -= 1
            if countdown == 0:
                raise KeyboardInterrupt

    Box().some(int)
    for moment in range(1, 1000):
        box, countdown = Box(), moment
        with holding(box, "stats"):
            if warm:
                method(box, int)
            with contextlib.suppress(KeyboardInterrupt):
                sys.setprofile(interrupt)
                method(box, int)
                sys.setprofile(None)
            assert threads.busy(box) == {"stats"}, moment
        if countdown > 0:
            break


def test_three_locks_back_off_and_release(threads):
    a, b, c = Box(), Box(), Box()
    a.merge(int, b, third=c)
    with holding(c):
        waiting = threads.start(lambda: a.merge(lambda: threads.busy(b), b, third=c))
        threads.run(a.pair, int, b)
    assert waiting.result(threads.timeout) == {"items"}
    with pytest.raises(ZeroDivisionError):
        a.merge(lambda: 1 / 0, b, third=c)
    assert threads.busy(a) == threads.busy(b) == threads.busy(c) == set()


def test_parameters_by_position_or_keyword(threads):
    a, b, c = Box(), Box(), Box()

    def busy():
        return [threads.busy(each) for each in (a, b, c)]

    for _ in range(2):
        assert a.merge(busy, b, third=c) == [{"items"}, {"items"}, {"stats"}]
        assert a.merge(other=c, then=busy) == [{"items"}, set(), {"items"}]
        assert a.merge(busy, [], third=a) == [{"items", "stats"}, set(), set()]


def test_a_waiting_call_holds_none_of_its_locks(threads):
    a, b = Box(), Box()
    a.pair(int, b)
    with holding(b):
        waiting = threads.start(a.pair, int, b)
        for _ in range(50):
            threads.run(a.some, int)
        assert not waiting.done()
    waiting.result(threads.timeout)


def test_opposite_transfers_neither_deadlock_nor_lose_updates(threads):
    a, b = Box(), Box()
    a.total = 0

    def step():
        total = a.total
        os.sched_yield()
        a.total = total + 1

    def work(first, second):
        return lambda: [first.pair(step, second) for _ in range(100)]

    threads.together(work(a, b), work(b, a), work(a, b))
    assert a.total == 300


def test_signatures_and_other_decorators(threads):
    def passing(function):
        return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))

    def function(id, /, len=2, *rest, box=None, **more):
        return id, len, rest, more, threads.busy(box)

    for inner in (function, passing(function), passing(unit_for("id")(function))):
        wrapped = unit_for("box", "stats")(inner)
        assert inspect.signature(wrapped) == inspect.signature(function)
        assert wrapped(1, box=Box(), id=5) == (1, 2, (), {"id": 5}, {"stats"})


def test_private_fields_properties_and_inheritance(threads):
    @atomic_set("__secret")
    class Base:
        @property
        @unit_of_work("_Base__secret")
        def mangled(self):
            return threads.busy(self)

    @atomic_set("extra", "_Base__secret")
    @atomic_set("_Child__secret")
    class Child(Base):
        @unit_of_work("extra")
        def extended(self):
            return threads.busy(self)

        @unit_of_work("__secret")
        def own(self):
            return threads.busy(self)

    assert Child().mangled == Child().extended() == {"_Base__secret"}
    assert Child().own() == {"_Child__secret"}


def test_what_suspends_is_refused():
    def generator(self):
        yield

    async def coroutine(self):
        pass

    for function in (generator, coroutine, contextlib.contextmanager(generator)):
        with pytest.raises(TypeError, match="while suspended"):
            unit_of_work(function)


def make(*decorators, **members):
    cls = type("Made", (), members)
    for decorator in decorators:
        cls = decorator(cls)
    return cls


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: atomic_set(), "at least one field"),
        (lambda: atomic_set(Box), "names as strings"),
        (lambda: make(atomic_set("a", "b"), atomic_set("b")), "Made.b is in two"),
        (lambda: unit_for("nope")(lambda box: 0), "no parameter 'nope'; it has 'box'"),
        (lambda: unit_for("rest")(lambda *rest: 0), "one object"),
        (lambda: unit_for("box", "nope")(lambda box: 0)(Box()), "Box has no atomic set 'nope'"),
        (lambda: unit_of_work(property(int)), "directly above the def"),
        (lambda: unit_of_work(lambda: 0), "no self"),
        (lambda: unit_of_work(lambda self: 0)(1), "int has no atomic set"),
        (lambda: holding(make(atomic_set("a"), m=unit_of_work("b")(lambda s: 0))()), "set 'b'"),
        (lambda: holding(Box(), "nope"), "no view or atomic set 'nope'"),
        (lambda: holding(1, "items"), "int has no atomic sets"),
        (lambda: holding((Box(), "items"), Box()), "use holding"),
        (lambda: make(alias("a"))(), "in no atomic set"),
        (lambda: view("v", reads="size"), "tuples of names"),
        (lambda: make(view("v", preferred=("m",))), "no method 'm'"),
        (lambda: make(view("v", incompatible=("w",)))(), "no view 'w'"),
        (lambda: make(view("v"), atomic_set("v"))(), "both a view and an atomic set"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_keeps_only_its_own_holds(threads):
    box, viewed = Box(), make(view("write", writes=("a",)))()
    leave = threads.hold((box, "items"), (viewed, "write"))
    with holding(box, "stats"):
        child = os.fork()
        if not child:
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(threads.timeout)
                with holding((box, "items"), (viewed, "write")):
                    pass
                os._exit(threads.busy(box) != {"stats"})
            finally:
                os._exit(2)
    leave()
    assert os.waitpid(child, 0)[1] == 0


def test_a_lock_can_be_given_up_fully_and_aliased_meanwhile(threads):
    box, owner = Box(), make(alias("box", "items"), atomic_set("box"))()
    with holding(box, "items"):
        with holding(box, "items"), state_of(box).locks["items"].given_up():
            assert threads.busy(box) == set()
            threads.run(setattr, owner, "box", box)
        assert threads.busy(owner) == {"box"}
    assert threads.busy(owner) == set()


def test_racing_first_uses_get_one_lock(threads):
    box, barrier = Box(), threading.Barrier(4, timeout=threads.timeout)
    states = threads.together(*[lambda: (barrier.wait(), state_of(box))[1]] * 4)
    assert len(set(states)) == 1


def test_a_class_method_holds_the_sets_of_the_class(threads):
    @atomic_set("count")
    @atomic_set("names")
    class Base:
        @classmethod
        @unit_of_work("count")
        def run(cls, then):
            return then()

    @atomic_set("other")
    class Mixin: ...

    @atomic_set("count", "other")
    class Child(Base, Mixin): ...

    for _ in range(2):
        assert Base.run(lambda: threads.busy(Child)) == {"other"}
        assert Child().run(lambda: threads.busy(Base)) == {"count"}
        assert Child.run(lambda: threads.busy(Mixin)) == {"other"}
        assert Base.run(lambda: threads.busy(Base())) == set()
    with holding(Base, "names"):
        assert threads.busy(Child) == {"names"}


def test_what_a_class_method_cannot_be_is_explained():
    class Bare:
        @classmethod
        @unit_of_work
        def unit(cls): ...

    @atomic_set("n")
    class Guarded:
        @classmethod
        @guarded(False)
        def wait(cls): ...

    with pytest.raises(TypeError, match="Bare has no atomic set"):
        Bare.unit()
    for mistake in (Guarded.wait, Guarded, lambda: view("v", preferred=("unit",))(Bare)):
        with pytest.raises(TypeError, match="has no instance"):
            mistake()


def test_a_weak_proxy_stands_for_its_object(threads):
    box = Box()
    proxy = weakref.proxy(box)
    for _ in range(2):
        assert Box().pair(lambda: threads.busy(box), proxy) == {"items"}
        assert Box.some(proxy, lambda: threads.busy(box)) == {"items"}
    with holding(proxy, "stats"):
        assert threads.busy(box) == {"stats"}
    assert Box().pair(int, weakref.proxy(Box())) == 0  # a dead one has nothing to lock
