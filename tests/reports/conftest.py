"""Analyses built by hand, and a browser that fails a test on any error or request."""

import os
import shutil
from collections import defaultdict

import pytest
from msgspec.structs import replace

from atomicinfer.infer import model
from atomicinfer.reports.html import document

SHOP = '''\
"""A shop whose carts are filled by many threads."""

import threading

orders = 0


class Cart:
    """Items, and their total price."""

    def __init__(self, currency):
        self._lock = threading.Lock()
        self.currency = currency
        self.items = []
        self.total = 0
        self.__views = 0

    def add(self, item, price):
        with self._lock:
            self.items.append(item)
            self.total += price

    def merge(self, other):
        with self._lock:
            items = self.items
            items.extend(other.items)
            self.total += other.total

    def label(self):
        self.__views += 1  # Not worth a lock?
        return f"{self.total:.2f} {self.currency}"

    def clear(self):
        raise NotImplementedError


class Store:
    def __init__(self):
        self._lock = threading.Lock()
        self.cart = Cart("EUR")
        self.saved = []
        self.closing = False

    def serve(self, item):
        global orders
        while not self.closing:
            with self._lock:
                self.cart.add(item, 2.5)
                self.saved.append(self.cart)
            orders += 1

    def close(self):
        self.closing = True


def make_counter():
    count = 0

    def bump():
        nonlocal count
        count += 1

    return bump
'''
AUDIT = """\
def audit(cart):
    total = cart.total
    assert total >= 0
"""
CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def at(line, function):
    return model.Position("shop.py", line, f"shop.{function}")


def accesses(field, locks, *uses):
    return [
        model.Access(f"shop.{field}", position, mode == "w", locks, 120)
        for position, modes in uses
        for mode in modes
    ]


def atomic_set(owner, names, guard=(), ties=(), confidence="high"):
    prefix = f"{owner}.<locals>" if owner.endswith("make_counter") else owner
    fields = tuple(f"{prefix}.{name}" for name in names)
    tied = tuple(model.Tie(f"{owner}.{function}", fields) for function in ties)
    return model.AtomicSet(f"{owner}#{names[0]}", owner, fields, guard, tied, 480, confidence)


def build_shop():
    cart, store = ("shop.Cart._lock",), ("shop.Store._lock",)
    add, merge, serve = "Cart.add", "Cart.merge", "Store.serve"
    audit = model.Position("tools/audit.py", 2, "tools.audit.audit")
    used = [
        *accesses("Cart.items", cart, (at(20, add), "w"), (at(25, merge), "r")),
        *accesses("Cart.items", cart, (at(26, merge), "rw")),
        *accesses("Cart.total", cart, (at(21, add), "rw"), (at(27, merge), "rw")),
        *accesses("Cart.total", (), (at(31, "Cart.label"), "r"), (audit, "r")),
        *accesses("Cart._Cart__views", (), (at(30, "Cart.label"), "rw")),
        *accesses("Cart.currency", (), (at(31, "Cart.label"), "r")),
        *accesses("Store.cart", store, (at(48, serve), "r"), (at(49, serve), "r")),
        *accesses("Store.saved", store, (at(49, serve), "w")),
        *accesses("Store.closing", (), (at(46, serve), "r"), (at(53, "Store.close"), "w")),
        *accesses("orders", (), (at(50, serve), "rw")),
        *accesses("make_counter.<locals>.count", (), (at(61, "make_counter.<locals>.bump"), "rw")),
    ]
    both = ("shop.Cart#_Cart__views", "shop.Cart#items")
    return model.Analysis(
        rules="evidence",
        complete=True,
        events=48211,
        recording=model.Recording(
            ("shop.py",), ("3.12.1",), 1, 1, 4, 7, (), ("shop.Cart.clear", "shop.Store.close")
        ),
        atomic_sets=(
            atomic_set("shop", ["orders"], confidence="medium"),
            atomic_set("shop.Cart", ["_Cart__views"], confidence="low"),
            atomic_set("shop.Cart", ["items", "total"], cart, ["add", "merge"]),
            atomic_set("shop.Store", ["cart", "saved"], store, ["serve"]),
            atomic_set("shop.make_counter", ["count"], confidence="medium"),
        ),
        aliases=(
            model.Alias("shop.Store.cart", "shop.Cart", both[1:], False, False, 240, "high"),
            model.Alias("shop.Store.saved", "shop.Cart", both, True, True, 12, "low"),
        ),
        units_of_work=(model.UnitOfWork("shop.Cart.merge", "other", both[1], 60, "high"),),
        non_atomic=("shop.Store.closing",),
        constants=("shop.Cart.currency",),
        witnesses=(
            model.Witness("shop.Store.closing", at(46, serve), at(53, "Store.close"), True),
        ),
        owners=(
            model.Owner("shop", "module", "shop.py", 0),
            model.Owner("shop.Cart", "class", "shop.py", 8),
            model.Owner("shop.Store", "class", "shop.py", 37),
            model.Owner("shop.make_counter", "function", "shop.py", 56),
        ),
        accesses=tuple(sorted(used)),
        sources=(
            model.Source("shop.py", "/srv/shop/shop.py", SHOP),
            model.Source("tools/audit.py", "/srv/shop/tools/audit.py", AUDIT),
        ),
    )


def finding(kind, severity, fields, first, second, observed=False, threads=("Main", "Worker")):
    return model.Finding(
        id=f"{kind}-{first.line}",
        kind=kind,
        severity=severity,
        observed=observed,
        fields=fields,
        functions=(first.function,),
        message=f"{first.function} can meet {second.function}.",
        fix=f"Hold a lock in {first.function}.",
        position=first,
        threads=(model.Party(threads[0], (first,), ()), model.Party(threads[1], (second,), fields)),
        steps=(
            model.Step(0, f"reads {fields[0]}", first, ()),
            model.Step(1, f"writes {fields[0]}", second, fields),
        ),
        created_at=first,
    )


def build_flawed():
    locks = ("shop.Cart._lock", "shop.Store._lock")
    add, serve, orders = at(19, "Cart.add"), at(47, "Store.serve"), at(50, "Store.serve")
    views, label = at(30, "Cart.label"), at(31, "Cart.label")
    return replace(
        build_shop(),
        findings=(
            finding("lock-order", "error", locks, add, serve),
            finding("lost-update", "warning", ("shop.orders",), orders, orders, observed=True),
            finding("data-race", "note", ("shop.Cart.total",), label, at(21, "Cart.add")),
        ),
        suppressed=(finding("lost-update", "error", ("shop.Cart._Cart__views",), views, views),),
        lock_order=(model.LockEdge(*locks, serve, True), model.LockEdge(*locks[::-1], add, True)),
    )


def build_planned():
    """The shop with views and guards. `audit` belongs to a module that has no set."""
    items, total, seen = (f"shop.Cart.{name}" for name in ("items", "total", "_Cart__views"))
    add, merge, label = (f"shop.Cart.{name}" for name in ("add", "merge", "label"))
    serve, audit = at(46, "Store.serve"), model.Position("tools/audit.py", 3, "tools.audit.audit")
    waiter = model.Party("Worker", (serve,), ())
    wait = finding("unchecked-wait", "warning", ("shop.Store.closing",), serve, serve)

    def guard(position, condition, declaration, fields=(), suggested=False):
        return model.Guard(position.function, condition, fields, position, suggested, declaration)

    return replace(
        build_shop(),
        findings=(replace(wait, threads=(waiter,), steps=wait.steps[:1], created_at=None),),
        views=(
            model.View("shop.Cart", "add", (), (items, total), (add, merge), ("add", "read")),
            model.View("shop.Cart", "label", (), (seen,), (label,), ("label",)),
            model.View("shop.Cart", "read", (total,), (), (audit.function,), ("add",)),
        ),
        lock_plan=(
            model.ViewLock("shop.Cart", ("add", "read"), "read"),
            model.ViewLock("shop.Cart", ("label",), None),
        ),
        guards=(
            guard(at(23, "Cart.merge"), "only ever after add", "@guarded(after_add)", (), True),
            guard(serve, "self.closing", "@guarded(lambda self: self.closing)", wait.fields),
            guard(audit, "total >= 0", "@guarded(lambda self: total >= 0)"),
        ),
        functions=(
            method(at(11, "Cart.__init__")),
            method(at(18, "Cart.add")),
            method(at(23, "Cart.merge")),
            method(at(29, "Cart.label"), blocks=True),
            method(at(33, "Cart.clear"), sets=()),
            method(at(44, "Store.serve"), is_thread_body=True),
            method(at(59, "make_counter.<locals>.bump")),
        ),
    )


def method(position, sets=("shop.Cart#items",), is_thread_body=False, blocks=False):
    return model.Function(position.function, position, sets, is_thread_body, blocks, (), (), (), ())


def views_of(owner, footprints):
    """A view for each method, and a lock for each field."""
    views = [
        model.View(
            owner,
            name,
            (),
            tuple(sorted(writes)),
            (f"{owner}.{name}",),
            tuple(other for other in footprints if footprints[other] & writes),
        )
        for name, writes in footprints.items()
    ]
    return views, [
        model.ViewLock(owner, tuple(view.name for view in views if field in view.writes), None)
        for field in sorted(set().union(*footprints.values()))
    ]


def build_large(classes=500, fields=8, methods=12):
    """One file of classes of about 75 lines each."""
    lines, owners, sets, used, views, plan, units = [], [], [], [], [], [], []
    for number in range(classes):
        name = f"warehouse.services.InventoryService{number:03}"
        names = [f"pending_items_{index}" for index in range(fields)]
        lock = (f"{name}._lock",)
        lines.append(f"class InventoryService{number:03}:")
        owners.append(model.Owner(name, "class", "warehouse/services.py", len(lines)))
        functions = [f"update_stock_{index}" for index in range(methods)]
        sets += [atomic_set(name, part, lock, functions) for part in (names[:-1], names[-1:])]
        footprints = defaultdict(set)
        for index, function in enumerate(functions):
            lines += [f"    def {function}(self, amount):", "        with self._lock:"]
            for offset in range(3):
                field = names[(index + offset) % fields]
                lines.append(f"            self.{field} += max(amount, {offset})  # Never less.")
                position = model.Position("warehouse/services.py", len(lines), f"{name}.{function}")
                footprints[function].add(f"{name}.{field}")
                used += [
                    model.Access(f"{name}.{field}", position, w, lock, 9) for w in (False, True)
                ]
            lines.append("")
            units.append(method(position, (sets[-1].id,)))
        # From graphs that are easily drawn to those that are too dense.
        own_views, locks = views_of(name, dict(list(footprints.items())[: 3 + number % 10]))
        views += own_views
        plan += locks
    return model.Analysis(
        rules="evidence",
        complete=True,
        events=10**7,
        recording=model.Recording(("serve.py",), ("3.13.0",), 3, 3, 16, 9000, (), ()),
        atomic_sets=tuple(sets),
        views=tuple(views),
        lock_plan=tuple(plan),
        functions=tuple(units),
        owners=tuple(owners),
        accesses=tuple(sorted(used)),
        sources=(model.Source("warehouse/services.py", "/srv/services.py", "\n".join(lines)),),
    )


def build_empty():
    recording = model.Recording(("hello.py",), ("3.11.7",), 1, 1, 1, 0, (), ())
    return model.Analysis(rules="paper", complete=True, events=52, recording=recording)


@pytest.fixture
def shop():
    return build_shop()


@pytest.fixture
def flawed():
    return build_flawed()


@pytest.fixture
def planned():
    return build_planned()


@pytest.fixture(scope="session")
def large():
    return build_large()


@pytest.fixture
def empty():
    return build_empty()


@pytest.fixture
def incomplete(shop):
    problems = ("Process 41 was killed before it closed its trace.",)
    return replace(shop, complete=False, recording=replace(shop.recording, problems=problems))


@pytest.fixture
def awkward(empty):
    """Markup and control characters wherever users' text can appear."""
    text = "</script><!--<b>[bold red]:smile:`&amp;#?\x1b[2J\x9b\x07\r\u202e\udc80"
    owner, path = f"m.{text}", f"{text}.py"
    field, loose, function = f"{owner}.{text}", f"{owner}.x{text}", f"{owner}.f{text}"
    position = model.Position(path, 2, function)
    tie = model.Tie(function, (field,))
    return replace(
        empty,
        complete=False,
        recording=model.Recording((text,), (text,), 1, 1, 2, 1, (text,), (function,)),
        atomic_sets=(model.AtomicSet(text, owner, (field,), (text,), (tie,), 1, "low"),),
        aliases=(model.Alias(field, owner, (text,), False, True, 1, "low"),),
        units_of_work=(model.UnitOfWork(function, text, text, 1, "low"),),
        findings=(
            finding("lost-update", "error", (field,), position, position, True, (text, text)),
        ),
        lock_order=(model.LockEdge(field, loose, position, True),),
        views=(model.View(owner, text, (), (field,), (function,), (text,)),),
        lock_plan=(model.ViewLock(owner, (text,), None),),
        guards=(model.Guard(function, text, (field,), position, False, text),),
        non_atomic=(loose,),
        witnesses=(model.Witness(loose, position, position, False),),
        owners=(model.Owner(owner, "class", path, 1),),
        accesses=(model.Access(field, position, True, (text,), 1),),
        sources=(model.Source(path, path, f"# \x0c\u2028\n# {text}\n"),),
    )


@pytest.fixture(scope="module")
def browser():
    # Not for the whole session: Playwright keeps an event loop running in this thread.
    chromium = shutil.which("chromium")
    if chromium is None:
        reason = "chromium is not on PATH; install it to run the browser tests"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)  # the usual 5 s are too few for a loaded machine
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a report, or that of an analysis, from file://."""
    report = tmp_path / "report.html"
    complaints, pages = [], []

    def on_console(message):
        if message.type in ("error", "warning"):
            complaints.append(message.text)

    def on_request(request):
        if request.url.partition("#")[0] != report.as_uri():
            complaints.append(f"request for {request.url}")

    def open_report(analysis, fragment="", width=1440, **options):
        text = analysis if isinstance(analysis, str) else document.render(analysis)
        report.write_text(text, encoding="utf-8")
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True, **options)
        pages.append(page)
        page.on("console", on_console)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", on_request)
        page.goto(report.as_uri() + fragment)
        return page

    yield open_report
    for page in pages:
        page.close()
    assert complaints == []
