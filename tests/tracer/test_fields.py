"""Attributes, class attributes, globals and closure cells."""

import pytest

PROGRAM = """
import dataclasses, sys, threading, types

class Box:
    limit = 3
    def method(self): pass
    def mangle(self): self.__secret = 1

class Child(Box):
    limit = 4
    def inherited(self): return super().limit

class Slotted:
    __slots__ = ("x",)

@dataclasses.dataclass
class Point:
    x: int

@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    x: int

class Stored:
    def __get__(self, owner, cls): return owner._stored
    def __set__(self, owner, value): owner._stored = value

class Managed:
    stored = Stored()
    @property
    def shown(self): return self._stored
    def __getattr__(self, name): return self._stored

class Guarded:
    def __setattr__(self, name, value): super().__setattr__(name, value)

class Local(threading.local):
    pass

counter = 0

def plain(o): o.x = 1; o.x += 1; del o.x
def slots(o): o.x = 1; o.x += 1; del o.x
def reflection(o): setattr(o, "x", 1); getattr(o, "x"); hasattr(o, "y"); delattr(o, "x")
def through_dict(o): o.__dict__["x"] = 1; vars(o)["x"]
def namespace(o): vars(o)["x"] = 1; o.x
def methods(o): o.method(); o.mangle()
def managed(o): o.stored = 1; o.stored; o.shown; o.missing
def guarded(o): o.x = 1
def class_default(o): o.limit
def shadowed(o): o.limit = 1; o.limit
def on_class(): Box.limit = 5; Box.limit
def global_name():
    global counter
    counter += 1
def module_attribute(module): module.counter = module.counter
def local(a, b): a.x = 1; a.x; b.x = 1; b.x
def link(a, b): a.next = b; a.next
def closure():
    total = 0
    def add():
        nonlocal total
        total += 1
    add()
    del total

for function in plain, reflection, through_dict, methods, class_default, shadowed:
    function(Box())
slots(Slotted()); managed(Managed()); guarded(Guarded()); namespace(types.SimpleNamespace())
on_class(); global_name(); module_attribute(sys.modules[__name__]); closure()
local(threading.local(), Local()); link(Box(), Box()); Child().inherited(); Point(1); Frozen(1)

names = "; ".join(f"o.a{number}" for number in range(300))
exec(f"def wide(o):\\n if not o: {names}\\n o.last = 1; o.last")
wide(Box())

# Classes made without a module's globals say that they are built in.
impostors = {}
exec("class module: pass\\nclass type: pass", impostors)
def impostor(a, b): a.x = 1; b.x = 1; b.x
impostor(impostors["module"](), impostors["type"]())
"""

STORIES = {
    "plain": "put Box.x, get Box.x, put Box.x, delete Box.x",
    "slots": "put Slotted.x, get Slotted.x, put Slotted.x, delete Slotted.x",
    "reflection": "put Box.x, get Box.x, get Box.y, delete Box.x",
    "through_dict": "put Box.x, get Box.x",
    "namespace": "put SimpleNamespace.x, get SimpleNamespace.x",
    "methods": "",
    "Box.mangle": "put Box._Box__secret",
    "managed": "",
    "Stored.__set__": "put Managed._stored",
    "Stored.__get__": "get Managed._stored",
    "Managed.shown": "get Managed._stored",
    "Managed.__getattr__": "get Managed._stored",
    "guarded": "",
    "Guarded.__setattr__": "put Guarded.x",
    "class_default": "get Box.limit, get Box*.limit",
    "shadowed": "put Box.limit, get Box.limit",
    "on_class": "put Box*.limit, get Box*.limit",
    "Child.inherited": "get Box*.limit",
    "global_name": "get app.counter, put app.counter",
    "module_attribute": "get app.counter, put app.counter",
    "local": "",
    "closure": "put cell.total, delete cell.total",
    "closure.<locals>.add": "get cell.total, put cell.total",
    "wide": "put Box.last, get Box.last",
    "impostor": "put module.x, put type.x, get type.x",
}


@pytest.fixture(scope="module")
def recording(record):
    return record(PROGRAM)


@pytest.mark.parametrize("function", STORIES)
def test_accesses(recording, function):
    assert recording.select("enter", function)
    assert recording.story(function) == STORIES[function]


@pytest.mark.parametrize("cls", ["Point", "Frozen"])
def test_a_dataclass_writes_its_fields(recording, cls):
    assert [event["field"] for event in recording.select("put", label=cls)] == ["x"]


def test_values_and_arguments_are_identities(recording):
    (enter,) = recording.select("enter", "link")
    accesses = recording.select("put get", "link")
    assert [[event["object"], event["value"]] for event in accesses] == [enter["arguments"]] * 2


def test_a_global_and_the_attribute_of_its_module_are_one_location(recording):
    assert len({event["object"] for event in recording.select(field="counter")}) == 1


def test_an_event_names_its_line(recording):
    (event,) = recording.select("put", "Box.mangle")
    assert "self.__secret" in PROGRAM.splitlines()[event["line"]]


def test_a_global_with_the_name_of_a_builtin_is_a_field(record):
    recording = record("""
        sum = 0
        def read(): return sum, len("")
        def late():
            global max
            max = 1
            return max
        read(), late()
    """)
    assert [event["field"] for event in recording.select("get", "read")] == ["sum"]
    assert [event["field"] for event in recording.select("get", "late")] == ["max"]
