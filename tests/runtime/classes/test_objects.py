"""Aliases and debug mode on each kind of class, which otherwise behaves as it did."""

import copy
import dataclasses
import gc
import inspect
import pickle
import sys
import weakref
from collections import UserList, deque
from dataclasses import dataclass, field

import pytest

from atomicinfer import runtime
from atomicinfer.runtime import alias, atomic_set, holding, unit_for, unit_of_work
from atomicinfer.runtime._classes import state as _state
from atomicinfer.runtime._sets import aliases as _aliases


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


@atomic_set("value")
class Bare:
    """A part that equals only itself."""

    @unit_of_work
    def run(self, then):
        return then()


class Changing(Many):
    @unit_of_work
    def run(self, then):
        return then()


@pytest.mark.parametrize("part", [Bare, Part])
@pytest.mark.parametrize("kind", [list, deque, UserList, lambda parts: dict(enumerate(parts))])
def test_a_replaced_element_is_noticed_at_either_end_of_a_unit(threads, kind, part):
    parts = kind([part(), part()])
    many = Changing(parts)
    for _ in range(3):
        many.run(int)
        parts[0] = part()
        assert many.run(lambda: threads.busy(parts[0])) == {"value"}
        many.run(lambda: parts.__setitem__(1, part()))
        assert parts[1].run(lambda: threads.busy(many)) == {"parts"}


def test_an_unchanged_container_is_not_searched_again(monkeypatch):
    many = Changing([Bare(), None, "text"])
    gc.disable()
    try:
        many.run(int)
        monkeypatch.delattr(_aliases, "_join_elements")
        with holding(many):
            assert many.run(int) == 0
    finally:
        gc.enable()


@pytest.mark.parametrize("refers_back", [False, True])
def test_searching_keeps_nothing_alive(refers_back):
    many = Changing([Bare(), Bare()])
    first, last = map(weakref.ref, many.parts)
    many.run(int)
    many.run(many.parts.pop)
    gone = [last() is None]
    if refers_back:
        many.parts[0].owner = many
    del many
    if refers_back:
        gc.collect()
    assert [*gone, first() is None] == [True, True]


def test_the_object_behind_a_weak_proxy_is_aliased(threads):
    parts = [Bare(), Bare(), Bare()]
    owner, many = Plain(weakref.proxy(parts[0])), Many([weakref.proxy(parts[1])])
    many.add(weakref.proxy(parts[2]))
    with holding((owner, "part"), (many, "parts")):
        assert [threads.busy(part) for part in parts] == [{"value"}] * 3


@atomic_set("part", "_private")
@alias("part")
@alias("_private")
class Model:
    """Makes and fills its instances as pydantic does."""

    @classmethod
    def validate(cls, **fields):
        new = cls.__new__(cls)
        object.__setattr__(new, "__dict__", fields)
        return new

    def __getattr__(self, name):
        try:
            return vars(self)["private"][name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name, value):
        vars(self)[name] = Part(value) if isinstance(value, int) else value

    @unit_of_work
    def run(self, then):
        return then()


def test_an_object_made_without_its_constructor_is_linked_at_its_first_use(threads):
    part, private = Part(), Part()
    model = Model.validate(part=part, private={"_private": private})
    assert model.run(lambda: [threads.busy(part), threads.busy(private)]) == [{"value"}] * 2
    model.part = 3
    assert model.run(lambda: threads.busy(model.part)) == {"value"}


def test_the_parts_of_such_an_object_are_linked_however_deep_or_circular(threads):
    first = last = Model.validate(private={"_private": (part := Part())})
    for _ in range(2000):
        first = Model.validate(part=first)
    vars(last)["part"] = first
    with holding(Plain(first)):
        assert threads.busy(part) == {"value"}
