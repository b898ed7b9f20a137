"""Aliases and debug mode on each kind of class, which otherwise behaves as it did."""

import copy
import dataclasses
import gc
import inspect
import pickle
import sys
import weakref
from dataclasses import dataclass, field

import pytest

from atomicinfer import runtime
from atomicinfer.runtime import alias, atomic_set, holding, unit_for, unit_of_work
from atomicinfer.runtime._classes import state as _state


@atomic_set("value")
@dataclass
class Part:
    value: int = 0

    @unit_of_work
    def run(self, then):
        return then()


@alias("part")
@atomic_set("part")
class Plain:
    def __init__(self, part):
        self.part = part


@atomic_set("part")
@alias("part", "value")
class Slots:
    __slots__ = ("part",)

    def __init__(self, part):
        self.part = part


@atomic_set("part")
@alias("part")
@dataclass(frozen=True)
class Frozen:
    part: Part


@dataclass(frozen=True, slots=True)
@atomic_set("part")
@alias("part")
class FrozenSlots:
    part: Part = field(default_factory=Part)


class Overriding(Plain):
    def __setattr__(self, name, value):
        super().__setattr__(name, value)


class Inheriting(Overriding):
    pass


class Allocating(Plain):
    def __new__(cls, part=None):
        return object.__new__(cls)


@atomic_set("parts")
@alias("parts", elements=True)
class Many:
    def __init__(self, parts):
        self.parts = parts

    @unit_of_work
    def add(self, part):
        self.parts.append(part)


KINDS = [Plain, Slots, Frozen, FrozenSlots, Overriding, Inheriting, Allocating]
COPIERS = [copy.deepcopy, *(lambda x, n=n: pickle.loads(pickle.dumps(x, n)) for n in (0, 5))]


@pytest.fixture(autouse=True)
def _importable(monkeypatch, request):
    monkeypatch.setitem(sys.modules, __name__, request.module)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_has_its_own_locks_and_aliases(threads, kind, copier):
    owner = kind(Part(3))
    with holding(owner):
        twin = copier(owner)
        assert threads.busy(owner.part) == {"value"}
        assert threads.busy(twin) == threads.busy(twin.part) == set()
    assert twin.part.run(lambda: threads.busy(twin)) == {"part"}
    assert twin.part == Part(3)


def test_a_shallow_copy_shares_a_lock_only_through_an_alias(threads):
    part = Part()
    owner = Plain(Part())
    twins = copy.copy(part), copy.copy(owner)
    with holding((part, "value"), (owner, "part")):
        assert [threads.busy(twin) for twin in twins] == [set(), {"part"}]


def test_classes_look_as_they_did():
    owner = Frozen(Part(1))
    assert vars(owner) == {"part": Part(1)}
    assert repr(owner) == "Frozen(part=Part(value=1))"
    assert dataclasses.asdict(FrozenSlots()) == {"part": {"value": 0}}
    with pytest.raises(dataclasses.FrozenInstanceError):
        owner.part = None
    for kind in KINDS:
        kind(Part())
        assert list(inspect.signature(kind).parameters) == ["part"]


@pytest.mark.parametrize("kind", KINDS)
def test_objects_die_at_once_and_their_locks_with_them(kind):
    owner = kind(Part())
    keys, part = {id(owner), id(owner.part)}, weakref.ref(owner.part)
    owner.part.run(int)
    assert keys <= _state.STATES.keys()
    del owner
    assert part() is None
    assert keys.isdisjoint(_state.STATES)


def test_a_finaliser_without_weak_references_still_runs():
    died = []

    class Mortal(Slots):
        __slots__ = ()

        @unit_of_work
        def __del__(self):
            died.append(id(self))

    Mortal(None)
    assert len(died) == 1
    assert died[0] not in _state.STATES


def test_aliases_are_transitive_and_follow_assignment(threads):
    part = Part()
    part.run(int)
    outer = Plain(None)
    outer.part = Plain(part)
    assert part.run(lambda: threads.busy(outer)) == {"part"}


def test_aliasing_waits_for_another_threads_unit(threads):
    part, owner = Part(), Plain(None)
    leave = threads.hold(part)
    assigning = threads.start(setattr, owner, "part", part)
    with pytest.raises(TimeoutError):
        assigning.result(0.02)
    with holding(owner):
        assert owner.part is None
    leave()
    assigning.result(threads.timeout)
    assert part.run(lambda: threads.busy(owner)) == {"part"}


def test_aliasing_within_a_unit_keeps_the_unit_whole(threads):
    part, owner = Part(), Plain(None)
    part.run(int)

    @unit_for("owner")
    @unit_for("part")
    def attach(owner, part):
        owner.part = part

    def outer():
        waiting = threads.start(part.run, lambda: threads.busy(owner))
        part.run(lambda: attach(owner, part))
        assert threads.busy(owner) == {"part"}
        assert not waiting.done()
        return waiting

    assert part.run(outer).result(threads.timeout) == {"part"}
    assert threads.busy(owner) == threads.busy(part) == set()


def test_elements_are_aliased_whenever_they_came(threads):
    parts = [Part(), None]
    many, keyed = Many(parts), Many({"key": Part()})
    assert many.parts is parts
    assert keyed.parts["key"].run(lambda: threads.busy(keyed)) == {"parts"}
    for _ in range(5):  # each new element may get the address of the last
        many.add(Part())
        assert parts.pop().run(lambda: threads.busy(many)) == {"parts"}
    parts.append(Part())
    with holding(many):
        assert threads.busy(parts[0]) == threads.busy(parts[2]) == {"value"}
    with pytest.raises(TypeError, match="must hold a collection"):
        Many(iter(parts))


def test_the_recorder_is_told_of_each_lock(monkeypatch):
    told = []
    monkeypatch.setattr(_state, "announce", lambda _, name, lock: told.append((name, lock)))
    Plain(Part())
    assert [name for name, _ in told] == ["part", "value", "value"]
    assert told[0][1] is told[2][1] is not told[1][1]


@pytest.mark.parametrize("by_environment", [False, True])
def test_debug_mode(threads, monkeypatch, by_environment):
    monkeypatch.setenv("ATOMICINFER_DEBUG", str(int(by_environment)))

    @atomic_set("count", debug=not by_environment)
    @dataclass(slots=True)
    class Counter:
        count: int = 0
        label: str = ""

    class Child(Counter):
        def __init__(self):
            super().__init__()
            self.count += 1

    for counter in (Counter(1), Child(), copy.deepcopy(Child())):
        counter.label += "free"
        with holding(counter):
            assert counter.count == 1
            with pytest.raises(RuntimeError, match="count was read outside a unit of work"):
                threads.run(getattr, counter, "count")
        with pytest.raises(RuntimeError, match="count was written"):
            counter.count = 2
        with pytest.raises(RuntimeError, match="count was written"):
            del counter.count


def test_an_object_that_a_finaliser_used_leaves_nothing_to_its_successor():
    class Door:
        __slots__ = ("__weakref__", "name")

        def open(self):
            self.label()

        @runtime.guarded(runtime.sometime(runtime.event("open")), timeout=0)
        def enter(self):
            pass

        @runtime.memoised
        def label(self):
            return self.name

    class Porter:
        def __del__(self):
            self.door.open()

    porter = Porter()
    porter.door, porter.cycle = Door(), porter
    porter.door.name = "old"
    del porter
    gc.collect()
    for door in [Door() for _ in range(1000)]:
        door.name = "new"
        assert door.label() == "new"
        with pytest.raises(TimeoutError):
            door.enter()
