"""Plain, inherited and collection attributes, and the objects that have them."""

import copy
import gc
import inspect
import pickle
import threading
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import pytest

from atomicinfer.runtime import (
    atomic_set,
    circular,
    collection,
    inherited,
    memoised,
    unit_of_work,
)


class Box:
    def __init__(self, content):
        self.content = content


@memoised
def boxed(self):
    return Box(self.number)


@dataclass
class Unhashable:
    number: int
    boxed = boxed


@dataclass(frozen=True)
class Frozen:
    number: int
    boxed = boxed


@dataclass(frozen=True, slots=True)
class Slotted:
    number: int
    boxed = boxed


@dataclass(slots=True, weakref_slot=True)
class WeaklySlotted:
    number: int
    boxed = boxed


class Record(NamedTuple):
    number: int
    boxed = boxed


class RecordWithDict(Record):
    pass


each_class = pytest.mark.parametrize(
    "cls", [Unhashable, Frozen, Slotted, WeaklySlotted, Record, RecordWithDict]
)


@each_class
def test_equal_instances_and_copies_have_their_own_values(cls):
    original = cls(1)
    value = original.boxed()
    copies = [copy.copy(original), copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    for other in (cls(1), *copies):
        assert other == original
        assert other.boxed() is other.boxed() is not value
    assert original.boxed() is value
    assert b"atomicinfer" not in pickle.dumps(original)


@each_class
def test_values_die_with_their_instance(cls):
    instance = cls(1)
    value = weakref.ref(instance.boxed())
    assert value()
    del instance
    if cls is RecordWithDict:
        gc.collect()
    assert value() is None
    assert [cls(number).boxed().content for number in range(20)] == list(range(20))


def test_a_value_that_leads_back_does_not_keep_its_instance():
    class Node:
        @memoised
        def wrapped(self, other):
            return Box(self)

    node = Node()
    node.wrapped(node)
    alive = weakref.ref(node)
    del node
    gc.collect()
    assert alive() is None


def test_finalisers_of_the_class_and_of_its_sets_still_run():
    seen = []

    @atomic_set("number")
    class Cell:
        __slots__ = ("number",)

        @memoised
        @unit_of_work
        def inner(self):
            return Box(1)

        @unit_of_work
        @memoised
        def outer(self):
            return self.inner()

        def __del__(self):
            seen.append(self.outer().content)

    cell = Cell()
    assert cell.outer() is cell.inner()
    value = weakref.ref(cell.inner())
    del cell
    assert (seen, value()) == ([1], None)


def test_racing_threads_compute_at_once_and_get_one_value(threads):
    all_inside = threading.Barrier(3, timeout=threads.timeout)

    class Lazy:
        @memoised
        def value(self):
            all_inside.wait()
            return object()

    lazy = Lazy()
    assert set(threads.together(*[lazy.value] * 3)) == {lazy.value()}


def test_an_exception_is_not_kept_but_none_is():
    outcomes = [None]

    @memoised
    def fetch():
        return outcomes.pop(1)

    with pytest.raises(IndexError):
        fetch()
    outcomes.append(None)
    assert fetch() is fetch() is None


def test_a_call_has_one_value_however_it_is_spelled():
    @memoised
    def make(a, b=2, *rest, c=3, **more):
        return [a, b, rest, c, more]

    assert make(1) is make(1, 2) is make(c=3, a=1)
    assert make(1, x=1, y=2) is make(1, y=2, x=1) is not make(1)
    assert make(1, 2, 3, c=4) == [1, 2, (3,), 4, {}]
    with pytest.raises(TypeError, match=r"make\(\): missing"):
        make()
    with pytest.raises(TypeError, match="unhashable"):
        make([])


def test_overrides_properties_and_class_methods():
    class Base:
        __hash__ = None

        @memoised
        def names(node):
            return ["base"]

        @classmethod
        @memoised
        def default(cls):
            return cls()

        @staticmethod
        @memoised
        def listed(item):
            return [item]

    class Derived(Base):
        @property
        @memoised
        def names(self):
            return [*super().names(), "derived"]

    derived = Derived.default()
    assert derived is derived.default() is not Base.default()
    assert derived.names is derived.names == ["base", "derived"]
    assert Base.names(derived) == ["base"]
    assert derived.listed(1) is Base.listed(1)


class Node:
    def __init__(self, name, *children):
        self.name, self.below, self.parent = name, children, None
        for child in children:
            child.parent = self

    def children(self):
        return self.below

    @inherited("parent", "place_for")
    def place(self, scope):
        return ["nowhere"]

    @collection("children", "own_names")
    def names(self, contributions, suffix=""):
        return tuple(contributions)


class Scope(Node):
    def place_for(self, child, scope):
        return [self.below.index(child)] if scope == self.name else NotImplemented

    def own_names(self, suffix):
        yield self.name + suffix


def test_the_nearest_equation_that_applies_defines_an_inherited_attribute():
    leaf = Node("leaf")
    Scope("a", Node("x"), Node("y"), Scope("b", Node("z"), Scope("b", Node("between", leaf))))
    assert [leaf.place(scope) for scope in "abc"] == [[2], [0], ["nowhere"]]
    assert leaf.place("a") is leaf.place(scope="a")


def test_a_collection_surveys_each_node_of_the_subtree_once():
    twice = Scope("c")
    root = Scope("a", Node("x", Scope("b", twice)), Scope("d", twice))
    assert root.names() is root.names("") == ("a", "b", "c", "d")
    assert root.below[0].names(suffix="!") == ("b!", "c!")
    assert str(inspect.signature(root.names)) == "(suffix='')"


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: memoised(property(len)), "directly above the def"),
        (lambda: memoised(Scope.own_names), "runs only once"),
        (lambda: circular(lambda self: False), "needs a bottom value"),
        (lambda: inherited("parent", len), "names as strings"),
        (lambda: collection("children", "own")(lambda self: ()), "list of contributions"),
    ],
)
def test_misuse_is_explained(declare, message):
    with pytest.raises(TypeError, match=message):
        declare()
