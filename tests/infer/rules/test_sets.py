"""Sets, guards, constants, flags, aliases and units of work follow from what could interleave."""

import shutil

import pytest

import atomicinfer
from support import alarms, sets_of

CART = """
    class Cart:
        def __init__(self):
            self.lock = threading.RLock()
            self.currency = "EUR"
            self.items, self.total = [], 0
            self.closing = False
        def add(self, price):
            with {guard}:
                self.items.append((price, self.currency))
                self.total += price
        def merge(self, other):
            with {guard}, {other_guard}:
                self.items.extend(other.items)
                self.total += other.total
        def close(self):
            self.closing = True
    cart, spare = Cart(), Cart()
    def shop():
        for price in range(3):
            if not cart.closing:
                cart.add(price)
                spare.add(price)
    in_turn(shop, shop, lambda: cart.merge(spare), lambda: cart.close())
"""
LOCKED = CART.format(guard="self.lock", other_guard="other.lock")
UNLOCKED = CART.format(guard="contextlib.nullcontext()", other_guard="contextlib.nullcontext()")


def guards(analysis):
    return {s.fields: s.guarded_by for s in analysis.atomic_sets}


@pytest.mark.parametrize(
    ("source", "guard"), [(LOCKED, ("app.Cart.lock",)), (UNLOCKED, ())], ids=["locked", "unlocked"]
)
def test_the_annotations_do_not_depend_on_locks(analyze, source, guard):
    analysis = analyze(source)
    assert guards(analysis) == {("app.Cart.items", "app.Cart.total"): guard}
    assert "app.Cart.currency" in analysis.constants
    assert analysis.non_atomic == ("app.Cart.closing",)
    [found] = analysis.atomic_sets
    assert found.count > 0
    assert "app.Cart.add" in {tie.function for tie in found.ties}
    units = {(u.function, u.parameter, u.set) for u in analysis.units_of_work}
    assert ("app.Cart.merge", "other", found.id) in units
    assert bool(alarms(analysis)) == (not guard)


def test_globals_and_closure_variables_form_sets(analyze):
    analysis = analyze("""
        LIMIT = 10
        lock = threading.Lock()
        hits, seen = 0, set()
        def visit(page):
            global hits
            with lock:
                hits = min(hits + 1, LIMIT)
                seen.add(page)
        def averager():
            mutex = threading.Lock()
            total = count = 0
            def add(value):
                nonlocal total, count
                with mutex:
                    total += value
                    count += 1
            return add
        add = averager()
        in_turn(lambda: visit(1), lambda: visit(2), lambda: add(1), lambda: add(2))
    """)
    local = "app.averager.<locals>."
    assert guards(analysis) == {
        ("app.hits", "app.seen"): ("app.lock",),
        (local + "count", local + "total"): (local + "mutex",),
    }
    assert "app.LIMIT" in analysis.constants


@pytest.mark.parametrize("indent", ["", "    "], ids=["in-turn", "nested"])
def test_fields_under_different_locks_stay_apart(analyze, indent):
    analysis = analyze(f"""
        class Link:
            def __init__(self):
                self.rx_lock, self.tx_lock = threading.Lock(), threading.Lock()
                self.received = self.sent = 0
            def send(self):
                with self.tx_lock:
                    self.sent += 1
            def receive(self):
                with self.rx_lock:
                    self.received += 1
            def echo(self):
                with self.rx_lock:
                    self.received += 1
                {indent}with self.tx_lock:
                {indent}    self.sent += 1
        link = Link()
        in_turn(lambda: link.send(), lambda: link.receive(), lambda: link.echo())
    """)
    assert guards(analysis) == {
        ("app.Link.received",): ("app.Link.rx_lock",),
        ("app.Link.sent",): ("app.Link.tx_lock",),
    }


def test_a_guard_has_all_its_names_and_helpers_tie_fields(analyze):
    analysis = analyze("""
        class Base:
            def __init__(self):
                self.mutex = threading.Lock()
                self.ready = threading.Condition(self.mutex)
                self.__heap, self.pushes = [], 0
            def _store(self, item):
                heapq.heappush(self.__heap, item)
        class Agenda(Base):
            def push(self, item):
                with self.ready:
                    self._store(item)
                    self.pushes += 1
        agenda = Agenda()
        in_turn(lambda: agenda.push(1), lambda: agenda.push(2))
    """)
    assert guards(analysis) == {
        ("app.Base._Base__heap", "app.Base.pushes"): ("app.Base.mutex", "app.Base.ready")
    }


@pytest.mark.parametrize("body", ["site.run", "lambda: site.run()"], ids=["body", "loop"])
def test_thread_bodies_and_loops_are_not_units_of_work(analyze, body):
    analysis = analyze(f"""
        class Site:
            def __init__(self):
                self.pages = self.errors = 0
            def fetched(self):
                self.pages += 1
            def failed(self):
                self.errors += 1
            def run(self):
                for _ in range(3):
                    self.fetched()
                    self.failed()
        site = Site()
        together({body}, {body})
    """)
    assert sets_of(analysis, "app.Site") == [["errors"], ["pages"]]
    assert "app.Site.run" not in {unit.function for unit in analysis.units_of_work}


@pytest.mark.parametrize("guard", ["self.lock", "contextlib.nullcontext()"])
def test_owned_objects_are_aliases(analyze, guard):
    analysis = analyze(f"""
        class Ledger:
            def __init__(self):
                self.balance = 0
            def post(self):
                self.balance += 1
        class Line:
            def __init__(self):
                self.sold = 0
        class Shop:
            def __init__(self):
                self.lock = threading.Lock()
                self.ledger, self.lines, self.sales = Ledger(), [Line(), Line()], 0
            def sell(self):
                with {guard}:
                    self.ledger.post()
                    self.lines[0].sold += 1
                    self.sales += 1
        shop = Shop()
        in_turn(lambda: shop.sell(), lambda: shop.sell())
    """)
    assert {(a.field, a.target, a.elements) for a in analysis.aliases if "Shop." in a.field} == {
        ("app.Shop.ledger", "app.Ledger", False),
        ("app.Shop.lines", "app.Line", True),
    }
    assert sets_of(analysis, "app.Shop") == [["ledger", "lines", "sales"]]
    assert "app.Shop.ledger" not in analysis.constants


def test_an_object_that_others_use_under_its_own_lock_is_no_alias(analyze):
    analysis = analyze("""
        class Metrics:
            def __init__(self):
                self.lock, self.events = threading.Lock(), 0
            def count(self):
                with self.lock:
                    self.events += 1
        class Worker:
            def __init__(self, metrics):
                self.lock, self.metrics, self.done = threading.Lock(), metrics, 0
            def work(self):
                with self.lock:
                    self.done += 1
                    self.metrics.count()
        metrics = Metrics()
        worker = Worker(metrics)
        in_turn(lambda: worker.work(), lambda: metrics.count(), lambda: worker.work())
    """)
    assert "app.Worker.metrics" not in {alias.field for alias in analysis.aliases}
    assert sets_of(analysis, "app.Worker") == [["done"]]


def test_objects_of_one_thread_form_no_set(analyze):
    analysis = analyze("""
        class Parser:
            def __init__(self):
                self.line = self.column = 0
            def advance(self):
                self.line += 1
                self.column += 1
        def parse():
            for _ in range(20):
                Parser().advance()
        in_turn(parse, parse)
    """)
    assert sets_of(analysis, "app.Parser") == []
    assert alarms(analysis) == []


def test_traces_merge_in_any_order(project, analyze):
    source = """
        class Box:
            def __init__(self):
                self.lock = threading.Lock()
                self.width = self.height = self.depth = 0
            def widen(self):
                with self.lock:
                    self.width += 1
                    self.height += 1
            def deepen(self):
                with self.lock:
                    self.height += 1
                    self.depth += 1
        box = Box()
        with open("method.txt") as file:
            method = getattr(box, file.read())
        in_turn(lambda: method(), lambda: method())
    """
    traces = []
    for method, fields in [("widen", ["height", "width"]), ("deepen", ["depth", "height"])]:
        project.write("method.txt", method)
        assert sets_of(analyze(source), "app.Box") == [fields]
        traces.append(shutil.move(project.trace, project.path / f"{method}.trace"))
    merged = atomicinfer.analyze(*traces)
    assert sets_of(merged, "app.Box") == [["depth", "height", "width"]]
    assert merged.atomic_sets == atomicinfer.analyze(*reversed(traces)).atomic_sets


def test_the_seed_changes_neither_sets_nor_alarms(analyze):
    source = UNLOCKED.replace("if not cart.closing:", "if True:").replace("in_turn(", "together(")
    first, *others = (analyze(source, "--seed", seed) for seed in (1, 2, 3))
    for other in others:
        assert guards(other) == guards(first)
        assert {f.id for f in alarms(other)} == {f.id for f in alarms(first)}


def test_a_field_is_no_lock_just_because_its_object_can_be_acquired(analyze):
    analysis = analyze("""
        class Handler:
            def __init__(self):
                self.lock, self.target = threading.Lock(), None
            def acquire(self):
                self.lock.acquire()
            def handle(self, target=None):
                self.acquire()
                self.target = target
                if self.target:
                    self.target.handle()
                self.lock.release()
        outer, inner = Handler(), Handler()
        in_turn(lambda: outer.handle(inner), lambda: outer.handle(inner))
    """)
    assert [(each.fields, each.guarded_by) for each in analysis.atomic_sets] == [
        (("app.Handler.target",), ("app.Handler.lock",))
    ]
