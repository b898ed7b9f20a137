"""In these programs, a comment names the code that `lint` must report on its line."""

import re

import pytest

from atomicinfer.source.lint.checks import lint
from support import ROOT, SAMPLES, assert_one_message

SETS = """
from atomicinfer.runtime import *

@atomic_set("items", "total")
@atomic_set("hits", "totl", name="stats")  # unknown-field
@atomic_set("spare", "hits")  # overlap
class Cart:
    def __init__(self, items):
        self.items = list(items)
        self.total = self.hits = self.spare = 0
        self._add(0)

    @unit_of_work("items")
    def add(self, price):
        self._add(price)
        self._shared()
        self.hits += 1  # outside-set
        self.items.sort(key=lambda item: item - self.total)
        return lambda: self.total  # outside-set

    def _add(self, price):
        self.total += price

    def _shared(self):
        return self.total  # outside-set

    def peek(self):
        with holding(self, "items"):
            items = self.items
            count = len(items)
        self._shared()
        return items[0], count  # outside-set

    @unit_of_work("item")  # unknown-set
    def typo(self): ...

    @unit_for("others")  # unknown-parameter
    @unit_of_work
    def merge(self, other: "Cart"):
        self.total += other.total  # outside-set

@unit_for("cart")
def swap(cart: Cart, spare):
    cart.total = 0
    cart = spare  # reassigned

@atomic_set("cart")
@alias("cart", "items")
@alias("name")  # unknown-field
class Shop:
    def __init__(self):
        self.cart, self.name = Cart([]), ""

    @unit_of_work
    def sums(self):
        self.cart.total += 1
        self.cart.hits += 1  # outside-set
"""

ESCAPES = """
import heapq
from atomicinfer.runtime import atomic_set, unit_of_work

@atomic_set("items")
class Box:
    def __init__(self):
        self.items = []

    @unit_of_work
    def leak(self, other, given):
        heapq.heappush(self.items, len(self.items))
        other.take(list(self.items), self.items[0])
        other.take(self.items)  # escape
        other.items = self.items  # escape
        items = self.items
        if given:
            return iter(items)  # escape
        self.items = given  # escape
        return (each for each in self.items)  # escape

    @unit_of_work
    def drain(self):
        items, self.items = self.items, []
        return items
"""

VIEWS = """
from atomicinfer.runtime import holding, view

@view("read", reads=("size", "array"), methods=("room",), preferred=("get",), incompatible=())
@view("write", writes=("array",), preferred=("set",), incompatible=("write",))  # hazard
@view("grow", writes=("size",), methods=("nothing",))  # unknown-method
@view("odd", reads=("size",), incompatible=("writ",))  # unknown-view
class Vector:
    def __init__(self):
        self.size, self.array, self.label = 0, [], ""

    def get(self, at):
        self.array[at] = None  # outside-view
        return self.array[at], self.room()

    def room(self):
        return self.size

    def set(self, at):
        self.array[at] = self.room()  # outside-view
        with holding((self, "grow"), (self, "read")):
            self.size = self.room()
        with holding(self, "shrink"):  # unknown-view
            pass

    def describe(self):
        return self.label

@view("write", reads=("array",))  # inheritance
@view("quiet", methods=("describe",))  # inheritance
class Narrow(Vector): ...

@view("label", writes=("label",))
class Labelled(Vector): ...  # inheritance
"""

GUARDS = """
from atomicinfer.runtime import *

IS_OPEN = since(~event("close"), event("open"))

def has_items(port: "Port"):
    return port.items

@atomic_set("items")
@atomic_set("sent")
@guard("take", has_items)
@guard("tkae", True)  # unknown-method
class Port:
    def __init__(self):
        self.items, self.sent = [], 0

    def open(self):
        self.sent = 0

    def close(self):
        self.items.clear()

    def take(self):
        return self.items.pop()

    def late(self):
        self.sent = 0

    def _has_room(self):
        return len(self.items) < 3

    @guarded(IS_OPEN & (lambda self: self._has_room()))
    def put(self, item):
        self.items.append(item)

    @action(~event("shut"))  # unknown-method
    def send(self):
        self.sent += 1

    @unit_of_work("sent")
    def count(self):
        return self.sent + len(self.items)

    @property
    @guarded(True)
    def size(self):
        return len(self.items)

    @size.setter
    def size(self, size):
        del self.items[size:]  # outside-set

guard("late", True)(Port)

class Doubling(Port):
    def put(self, item):
        self.items += [item, item]

class Plain:
    def bump(self):
        self.n = 1

@atomic_set("n")
@guard("bump", True)
class Wrapped(Plain): ...

@view("read", reads=("n",))
class Implicit:
    @guarded(True)
    def bump(self):
        self.n = 1

    def peek(self):
        with holding(self, "guards"):
            return self.n
"""

ATTRIBUTES = """
from atomicinfer.runtime import *

@atomic_set("n")
class Node:
    def __init__(self):
        self.n, self.parent = 0, None

    @memoised
    @unit_of_work
    def first(self):
        return self.n

    @circular(0)
    def unlocked(self):
        return self.n  # outside-set

    @inherited("parent", "depth_for")
    def depth(self): ...

    @collection("kids", "own_errors")  # unknown-field
    def errors(self, found): ...
"""

EXAMPLES = {
    f"{page.stem}-{index}": text
    for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
    for index, text in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    if "atomicinfer.runtime" in text
}


def check(project, **programs):
    expected = []
    for name, text in programs.items():
        path = project.write(f"{name.replace('_in_', '/')}.py", text)
        for number, line in enumerate(path.read_text().split("\n"), 1):
            expected += [(str(path), number, code) for code in re.findall(r"# ([\w-]+)$", line)]
    assert [(p.file, p.line, p.code) for p in lint([project.path])] == sorted(expected)


@pytest.mark.parametrize("name", ["SETS", "ESCAPES", "VIEWS", "GUARDS", "ATTRIBUTES"])
def test_checks(project, name):
    check(project, app=globals()[name])


def test_the_samples_are_clean():
    assert lint([SAMPLES]) == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_in_the_docs_is_clean(project, name):
    assert lint([project.write("example.py", EXAMPLES[name])]) == []


def test_a_formula_from_another_file(project):
    rules = """
        from atomicinfer.runtime import event, sometime
        OPENED = sometime(event("open"))
        def not_closed():
            return ~event("close")
    """
    app = """
        import rules
        from atomicinfer.runtime import atomic_set, guarded
        @atomic_set("n")
        class Port:
            def open(self):
                self.n = 0
            def close(self):
                self.n = 0
            @guarded(rules.OPENED & rules.not_closed())
            def send(self): ...
    """
    check(project, rules=rules, app=app)


@pytest.mark.parametrize(
    ("statement", "name"),
    [
        ("import atomicinfer.runtime", "atomicinfer.runtime.atomic_set"),
        ("import atomicinfer.runtime as rt", "rt.atomic_set"),
        ("from atomicinfer import runtime", "runtime.atomic_set"),
        ("from atomicinfer.runtime import atomic_set as group", "group"),
        ("import atomicinfer as ai; group = ai.runtime.atomic_set", "group"),
        ("from compat import group", "group"),
        ("from compat import *", "group"),
    ],
)
def test_every_way_of_importing(project, statement, name):
    check(
        project,
        compat="from atomicinfer.runtime import atomic_set as group",
        app=f"{statement}\n@{name}('n')\nclass C:\n  def f(self):\n    self.n = 1  # outside-set",
    )


def test_inheritance_across_files(project):
    base = """
        from atomicinfer.runtime import atomic_set, unit_of_work
        raise SystemExit("never imported")
        @atomic_set("n")
        class Base:
            @unit_of_work
            def bump(self):
                self.n += 1
    """
    child = """
        from .base import Base as Parent
        class Child(Parent):
            def bump(self):  # inheritance
                super().bump()
                super().bump()
            def reset(self):
                self.n = 0  # outside-set
    """
    check(project, shop_in_base=base, shop_in_child=child)


def test_exit_status_and_plain_output(project):
    project.write("odd \x1b[2J.py", ESCAPES)
    done = project.command("lint", ".")
    assert done.returncode == 1
    assert done.stdout.startswith("odd \\x1b[2J.py:13: the container Box.items is passed to take()")
    assert done.stdout.endswith(" [escape]\n")
    assert_one_message(project.command("lint", "gone.py"), 2, "gone.py", "No such file")
    assert_one_message(project.command("lint", project.write("cut.py", "def (")), 2, "cut.py:1")


def test_holding_across_a_suspension(project):
    app = """
        from contextlib import ExitStack
        from atomicinfer.runtime import holding as hold
        async def suspends(box, source):
            with open(await source), hold(await source):
                await source  # held-across-await
                async for _ in source:  # held-across-await
                    pass
                async with source:  # held-across-await
                    pass
                yield 1  # held-across-await
            await source
        async def comprehension(box, source):
            with hold(box), open(await source):  # held-across-await
                return {each async for each in source}  # held-across-await
        def outer(box, source):
            async def named():
                both = hold(box)
                with both:
                    await source  # held-across-await
            async def stacked():
                with ExitStack() as stack:
                    await source
                    stack.enter_context(hold(box))
                    await source  # held-across-await
        async def deferred(box, source, holding):
            async with source:
                with hold(box):
                    async def later():
                        await source
                    lazy = (await each async for each in source)
            with holding(box):
                await source
    """
    check(project, app=app)
