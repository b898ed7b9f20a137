"""Every kind of alarm is predicted from threads that never overlap, and its fix silences it."""

from typing import NamedTuple

import pytest
from twins import only_alarm, summary, twin

from support import attributes


class Case(NamedTuple):
    kinds: list
    fields: set
    source: str


CASES = {}


def case(name, kinds, fields, source):
    """`kinds` lists the kinds that describe the bug equally well."""
    CASES[name] = Case(kinds.split(), set(fields.split()), source)


def text_at(analysis, position):
    [source] = [source for source in analysis.sources if source.path == position.file]
    return source.text.splitlines()[position.line - 1].strip()


case(
    "counter",
    "lost-update",
    "value",
    """
    class Counter:
        def __init__(self):
            self.lock = threading.Lock()
            self.value = 0
        def bump(self):
            with self.lock:  # safe
                seen = self.value
                pause()
                self.value = seen + 1
    shared = Counter()
    in_turn(lambda: shared.bump(), lambda: shared.bump())
""",
)
case(
    "global-in-a-pool",
    "lost-update",
    "served",
    """
    from concurrent.futures import ThreadPoolExecutor
    lock = threading.Lock()
    served = 0
    def serve():
        global served
        with lock:  # safe
            served += 1
    def task(before, after):
        os.read(before, 1)
        for _ in range(50):
            serve()
        os.write(after, b".")
    one, two = os.pipe(), os.pipe()
    with ThreadPoolExecutor(2) as pool:
        pool.submit(task, two[0], one[1])
        pool.submit(task, one[0], two[1])
        os.write(one[1], b".")
""",
)
case(
    "closure-total",
    "lost-update",
    "total",
    """
    def make_meter():
        total = 0
        lock = threading.Lock()
        def add(size):
            nonlocal total
            with lock:  # safe
                total += size
        return add
    add = make_meter()
    in_turn(lambda: add(3), lambda: add(4), lambda: add(5))
""",
)
case(
    "tally-through-a-local",
    "lost-update",
    "counts",
    """
    @dataclasses.dataclass(slots=True)
    class Tally:
        counts: dict = dataclasses.field(default_factory=dict)
        lock: object = dataclasses.field(default_factory=threading.Lock)
        def see(self, word):
            counts = self.counts
            with self.lock:  # safe
                counts[word] = counts.get(word, 0) + 1
    tally = Tally()
    in_turn(lambda: tally.see("a"), lambda: tally.see("a"))
""",
)
case(
    "class-serial-in-a-constructor",
    "lost-update",
    "issued",
    """
    class Ticket:
        issued = 0
        lock = threading.Lock()
        def __init__(self):
            with Ticket.lock:  # safe
                Ticket.issued += 1
    in_turn(lambda: Ticket(), lambda: Ticket())
""",
)
case(
    "a-new-lock-for-each-call",
    "lost-update missing-lock",
    "_level",
    """
    class Tank:
        def __init__(self):
            self._lock = threading.Lock()
            self._level = 0
        @property
        def level(self):
            return self._level
        @level.setter
        def level(self, value):
            self._level = value
        def fill(self):
            lock = threading.Lock()  # racy
            lock = self._lock  # safe
            with lock:
                self.level += 1
    tank = Tank()
    in_turn(lambda: tank.fill(), lambda: tank.fill())
""",
)

case(
    "evict",
    "check-then-act",
    "entries",
    """
    class Cache:
        def __init__(self):
            self.lock = threading.Lock()
            self.entries = {"a": 1}
        def evict(self, key):
            with self.lock:  # safe
                if key in self.entries:
                    pause()
                    del self.entries[key]
                    return True
                return False
    shared = Cache()
    in_turn(lambda: shared.evict("a"), lambda: shared.evict("a"))
""",
)
case(
    "voucher-redeemed-twice",
    "check-then-act",
    "vouchers",
    """
    lock = threading.Lock()
    vouchers = {"a", "b"}
    def redeem(code):
        with lock:  # safe
            if code not in vouchers:
                return 0
            vouchers.discard(code)
            return 10
    in_turn(lambda: redeem("a"), lambda: redeem("a"))
""",
)
case(
    "pop-if-not-empty",
    "check-then-act",
    "jobs",
    """
    jobs = [1, 2, 3]
    def take():
        if not jobs:  # racy
            return None  # racy
        return jobs.pop()  # racy
        try:  # safe
            return jobs.pop()  # safe
        except IndexError:  # safe
            return None  # safe
    in_turn(lambda: take(), lambda: take())
""",
)
case(
    "use-after-close",
    "check-then-act",
    "stream",
    """
    import io
    class Log:
        def __init__(self):
            self.stream = io.StringIO()
        def emit(self, text):
            if self.stream is not None:  # racy
                self.stream.write(text)  # racy
            stream = self.stream  # safe
            if stream is not None:  # safe
                stream.write(text)  # safe
        def detach(self):
            self.stream = None
    log = Log()
    in_turn(lambda: log.emit("x"), lambda: log.detach())
""",
)
case(
    "lazy-group",
    "check-then-act",
    "groups",
    """
    class Index:
        def __init__(self):
            self.groups = {}
        def add(self, key, item):
            if key not in self.groups:  # racy
                self.groups[key] = []  # racy
            self.groups[key].append(item)  # racy
            self.groups.setdefault(key, []).append(item)  # safe
    index = Index()
    in_turn(lambda: index.add("k", 1), lambda: index.add("k", 2))
""",
)
case(
    "claim-a-flag",
    "check-then-act",
    "busy",
    """
    class Printer:
        __slots__ = ("busy", "lock")
        def __init__(self):
            self.busy = False
            self.lock = threading.Lock()
        def claim(self):
            with self.lock:  # safe
                if self.busy:
                    return False
                self.busy = True
                return True
        def free(self):
            with self.lock:  # safe
                self.busy = False
    printer = Printer()
    def use():
        if printer.claim():
            printer.free()
    in_turn(use, use)
""",
)

case(
    "range",
    "fields-apart",
    "low high",
    """
    class Range:
        def __init__(self):
            self.lock = threading.Lock()
            self.low, self.high = 0, 1
        def move(self, low, high):
            with self.lock:  # safe
                self.low = low
                pause()
                self.high = high
        def width(self):
            with self.lock:  # safe
                return self.high - self.low
    shared = Range()
    in_turn(lambda: shared.move(5, 6), lambda: shared.width())
""",
)
case(
    "unlocked-mean",
    "fields-apart missing-lock",
    "total count",
    """
    class Stats:
        def __init__(self):
            self.lock = threading.Lock()
            self.total, self.count = 1, 1
        def add(self, value):
            with self.lock:
                self.total += value
                self.count += 1
        def mean(self):
            with self.lock:  # safe
                return self.total / self.count
    stats = Stats()
    in_turn(lambda: stats.add(4), lambda: stats.mean())
""",
)
case(
    "global-credentials",
    "fields-apart",
    "user token",
    """
    lock = threading.Lock()
    user, token = "ann", "a1"
    def login(name, secret):
        global user, token
        with lock:  # safe
            user = name
            token = secret
    def header():
        with lock:  # safe
            return f"{user}:{token}"
    in_turn(lambda: header(), lambda: login("bob", "b2"))
""",
)
case(
    "two-way-map",
    "fields-apart",
    "by_id by_name",
    """
    class Names:
        def __init__(self):
            self.lock = threading.Lock()
            self.by_id, self.by_name = {}, {}
        def add(self, number, name):
            with self.lock:  # safe
                self.by_id[number] = name
                self.by_name[name] = number
        def round_trip(self, number):
            with self.lock:  # safe
                return self.by_name[self.by_id[number]]
    names = Names()
    in_turn(lambda: names.add(1, "a"), lambda: names.round_trip(1))
""",
)

case(
    "published-then-filled",
    "half-built-publication",
    "current url",
    """
    class Client:
        def __init__(self):
            self.url = None
    class Service:
        def __init__(self):
            self.current = None
        def connect(self):
            client = Client()
            self.current = client  # racy
            pause()
            client.url = "db"
            self.current = client  # safe
        def address(self):
            client = self.current
            return client and client.url
    shared = Service()
    in_turn(lambda: shared.connect(), lambda: shared.address())
""",
)
case(
    "double-checked-table",
    "half-built-publication",
    "table",
    """
    lock = threading.Lock()
    table = None
    def lookup(key):
        global table
        if table is None:
            with lock:
                if table is None:
                    table = {}  # racy
                    table["a"] = 1  # racy
                    table["b"] = 2  # racy
                    table = {"a": 1, "b": 2}  # safe
        return table[key]
    in_turn(lambda: lookup("a"), lambda: lookup("b"))
""",
)
case(
    "registered-in-the-constructor",
    "half-built-publication",
    "plugins name",
    """
    plugins = {}
    class Plugin:
        def __init__(self, name):
            plugins[name] = self  # racy
            self.name = name
            plugins[name] = self  # safe
    def describe(name):
        plugin = plugins.get(name)
        return plugin and plugin.name
    in_turn(lambda: Plugin("zip"), lambda: describe("zip"))
""",
)
case(
    "singleton-set-up-late",
    "half-built-publication",
    "_instance path",
    """
    class Settings:
        _instance = None
        _lock = threading.Lock()
        def load(self):
            self.path = "data"
            return self
        @classmethod
        def get(cls):
            if cls._instance is None:
                with cls._lock:
                    if cls._instance is None:
                        cls._instance = cls()  # racy
                        cls._instance.load()  # racy
                        cls._instance = cls().load()  # safe
            return cls._instance
    in_turn(lambda: Settings.get().path, lambda: Settings.get().path)
""",
)
case(
    "ready-before-the-data",
    "early-flag",
    "ready rows",
    """
    class Report:
        def __init__(self):
            self.ready = False
            self.rows = None
        def build(self):
            self.ready = True  # racy
            self.rows = (1, 2)
            self.ready = True  # safe
        def size(self):
            return len(self.rows) if self.ready else 0
    report = Report()
    in_turn(lambda: report.build(), lambda: report.size())
""",
)

case(
    "sessions",
    "iteration-during-mutation",
    "sessions",
    """
    class Server:
        def __init__(self):
            self.sessions = {"a": 1}
        def open(self, name):
            self.sessions[name] = 1
        def ping(self):
            for name in self.sessions:  # racy
                pause()  # racy
            for name in list(self.sessions):  # safe
                pause()  # safe
    shared = Server()
    in_turn(lambda: shared.ping(), lambda: shared.open("b"))
""",
)
case(
    "comprehension-over-a-set",
    "iteration-during-mutation",
    "online",
    """
    online = {"ann", "bob"}
    def shout():
        return [name.upper() for name in online]  # racy
        return [name.upper() for name in online.copy()]  # safe
    def leave(name):
        online.discard(name)
    in_turn(lambda: leave("bob"), lambda: shout())
""",
)
case(
    "view-leaves-the-lock",
    "iteration-during-mutation",
    "sizes",
    """
    class Disk:
        def __init__(self):
            self.lock = threading.Lock()
            self.sizes = {"a": 1}
        def put(self, name, size):
            with self.lock:
                self.sizes[name] = size
        def used(self):
            with self.lock:
                items = self.sizes.items()  # racy
                items = list(self.sizes.items())  # safe
            return sum(size for _, size in items)
    disk = Disk()
    in_turn(lambda: disk.put("b", 2), lambda: disk.used())
""",
)
case(
    "generator-over-a-deque",
    "iteration-during-mutation",
    "lines",
    """
    class History:
        def __init__(self):
            self.lines = collections.deque(["a", "b"], maxlen=5)
        def add(self, line):
            self.lines.append(line)
        def __iter__(self):
            for line in self.lines:  # racy
                yield line  # racy
            yield from tuple(self.lines)  # safe
    history = History()
    in_turn(lambda: [line for line in history], lambda: history.add("c"))
""",
)

case(
    "reset-skips-the-lock",
    "missing-lock",
    "used",
    """
    class Quota:
        def __init__(self):
            self.lock = threading.Lock()
            self.used = 0
        def spend(self):
            with self.lock:
                used = self.used
                pause()
                self.used = used + 1
        def reset(self):
            with self.lock:  # safe
                self.used = 0
    shared = Quota()
    in_turn(lambda: shared.spend(), lambda: shared.reset())
""",
)
case(
    "forgotten-decorator",
    "missing-lock lost-update",
    "balance",
    """
    def locked(method):
        @functools.wraps(method)
        def wrapper(self, *args):
            with self._lock:
                return method(self, *args)
        return wrapper
    class Account:
        def __init__(self):
            self._lock = threading.RLock()
            self.balance = 100
        @locked
        def deposit(self, amount):
            self.balance += amount
        @locked  # safe
        def charge(self, fee):
            self.balance -= fee
    account = Account()
    in_turn(lambda: account.deposit(5), lambda: account.charge(1), lambda: account.deposit(2))
""",
)
case(
    "clear-skips-the-lock",
    "missing-lock",
    "cache",
    """
    lock = threading.Lock()
    cache = {}
    def fetch(key):
        with lock:
            if key not in cache:
                cache[key] = key * 2
            return cache[key]
    def flush():
        with lock:  # safe
            cache.clear()
    in_turn(lambda: fetch(1), lambda: fetch(1), lambda: flush())
""",
)
case(
    "error-path-after-release",
    "missing-lock lost-update",
    "active",
    """
    class Gauge:
        def __init__(self):
            self.lock = threading.Lock()
            self.active = 0
        def begin(self):
            self.lock.acquire()
            try:
                self.active += 1
            finally:
                self.lock.release()
        def parse(self, text):
            try:
                return int(text)
            except ValueError:
                with self.lock:  # safe
                    self.active -= 1
    gauge = Gauge()
    in_turn(lambda: gauge.begin(), lambda: gauge.parse("x"))
""",
)
case(
    "the-wrong-lock",
    "missing-lock lost-update",
    "size",
    """
    class Buffer:
        def __init__(self):
            self.put_lock, self.get_lock = threading.Lock(), threading.Lock()
            self.get_lock = self.put_lock  # safe
            self.size = 0
        def put(self):
            with self.put_lock:
                self.size += 1
        def get(self):
            with self.get_lock:
                self.size -= 1
    buffer = Buffer()
    in_turn(lambda: buffer.put(), lambda: buffer.get())
""",
)

case(
    "read-then-write-back",
    "split-section",
    "stock",
    """
    class Shelf:
        def __init__(self):
            self.lock = threading.RLock()
            self.stock = 9
        def sell(self):
            with self.lock:  # safe
                with self.lock:
                    stock = self.stock
                pause()
                with self.lock:
                    self.stock = stock - 1
    shared = Shelf()
    in_turn(lambda: shared.sell(), lambda: shared.sell())
""",
)
case(
    "locked-getter-and-setter",
    "split-section",
    "_value",
    """
    class Cell:
        def __init__(self):
            self._lock = threading.RLock()
            self._value = 0
        def get(self):
            with self._lock:
                return self._value
        def set(self, value):
            with self._lock:
                self._value = value
        def increment(self):
            with self._lock:  # safe
                self.set(self.get() + 1)
    cell = Cell()
    in_turn(lambda: cell.increment(), lambda: cell.increment())
""",
)
case(
    "empty-then-pop",
    "split-section",
    "items",
    """
    class Stack:
        def __init__(self):
            self.lock = threading.RLock()
            self.items = [1, 2]
        def empty(self):
            with self.lock:
                return not self.items
        def pop(self):
            with self.lock:
                return self.items.pop()
        def pop_or_none(self):
            with self.lock:  # safe
                if self.empty():
                    return None
                return self.pop()
    stack = Stack()
    in_turn(lambda: stack.pop_or_none(), lambda: stack.pop_or_none())
""",
)
case(
    "copy-then-clear",
    "split-section",
    "pending",
    """
    lock = threading.RLock()
    pending = []
    def submit(item):
        with lock:
            pending.append(item)
    def drain():
        with lock:  # safe
            with lock:
                batch = list(pending)
            with lock:
                pending.clear()
        return batch
    in_turn(lambda: submit(1), lambda: drain())
""",
)

case(
    "two-fields",
    "lock-order",
    "index_lock data_lock",
    """
    class Store:
        def __init__(self):
            self.index_lock = threading.Lock()
            self.data_lock = threading.Lock()
        def write(self):
            with self.index_lock:
                with self.data_lock:
                    pass
        def compact(self):
            first, second = self.data_lock, self.index_lock  # racy
            first, second = self.index_lock, self.data_lock  # safe
            with first:
                with second:
                    pass
    shared = Store()
    in_turn(lambda: shared.write(), lambda: shared.compact())
""",
)
case(
    "transfer",
    "lock-order",
    "lock",
    """
    class Account:
        def __init__(self, number):
            self.number = number
            self.lock = threading.Lock()
            self.balance = 10
    def transfer(source, target):
        first, second = source, target  # racy
        first, second = sorted((source, target), key=lambda a: a.number)  # safe
        with first.lock, second.lock:
            source.balance -= 1
            target.balance += 1
    a, b = Account(1), Account(2)
    in_turn(lambda: transfer(a, b), lambda: transfer(b, a))
""",
)
case(
    "ring-of-three",
    "lock-order",
    "red green blue",
    """
    outer = threading.Lock()
    red, green, blue = threading.Lock(), threading.Lock(), threading.Lock()
    def mix(one, two):
        with outer:  # safe
            with one, two:
                pass
    in_turn(lambda: mix(red, green), lambda: mix(green, blue), lambda: mix(blue, red))
""",
)
case(
    "callback-under-a-lock",
    "lock-order",
    "model_lock view_lock",
    """
    class Model:
        def __init__(self):
            self.model_lock = threading.RLock()
        def change(self, listener):
            with self.model_lock:  # racy
                listener()
        def read(self):
            with self.model_lock:
                return 1
    class View:
        def __init__(self, model):
            self.view_lock = threading.RLock()
            self.model = model
        def refresh(self):
            with self.view_lock:
                self.model.read()
    model = Model()
    view = View(model)
    in_turn(lambda: model.change(view.refresh), lambda: view.refresh())
""",
)
case(
    "backing-off",
    "lock-order",
    "left right",
    """
    left, right = threading.Lock(), threading.Lock()
    def forward():
        with left, right:
            pass
    def backward():
        with right:
            got = left.acquire()  # racy
            got = left.acquire(blocking=False)  # safe
            if got:
                left.release()
    in_turn(lambda: forward(), lambda: backward())
""",
)

# For one program of each kind: the method that each thread is in, and the locks it may hold there.
DETAILS = {
    "counter": [("bump", set()), ("bump", set())],
    "evict": [("evict", set()), ("evict", set())],
    "range": [("move", set()), ("width", set())],
    "published-then-filled": [("address", set()), ("connect", set())],
    "sessions": [("open", set()), ("ping", set())],
    "reset-skips-the-lock": [("reset", set()), ("spend", {"lock"})],
    "read-then-write-back": [("sell", {"lock"}), ("sell", {"lock"})],
    "two-fields": [("compact", {"data_lock"}), ("write", {"index_lock"})],
}


@pytest.mark.parametrize("name", CASES)
def test_a_racy_program_gives_one_predicted_alarm(analyze, name):
    kinds, fields, source = CASES[name]
    alarm = only_alarm(analyze(twin(source, "racy")))
    assert alarm.kind in kinds
    if alarm.kind == "half-built-publication":  # The reference, the late field, or both.
        assert set() < attributes(alarm.fields) <= fields
    else:
        assert attributes(alarm.fields) == fields
    assert not alarm.observed


@pytest.mark.parametrize("name", CASES)
def test_its_safe_twin_is_quiet(analyze, name):
    assert summary(analyze(twin(CASES[name].source, "safe"))) == []


@pytest.mark.parametrize("name", DETAILS)
def test_a_program_without_source_gives_the_same_alarm(analyze, name):
    kinds, _, source = CASES[name]
    analysis = analyze(twin(source, "racy"), compiled=True)
    assert only_alarm(analysis).kind in kinds
    assert "app.py" not in [each.path for each in analysis.sources]
    assert summary(analyze(twin(source, "safe"), compiled=True)) == []


@pytest.mark.parametrize("name", DETAILS)
def test_an_alarm_explains_itself(analyze, name):
    analysis = analyze(twin(CASES[name].source, "racy"))
    alarm = only_alarm(analysis)

    assert sorted(party.thread for party in alarm.threads) == ["turn-0", "turn-1"]
    parties = sorted(alarm.threads, key=lambda party: party.stack[0].function)
    for party, (method, locks) in zip(parties, DETAILS[name], strict=True):
        assert party.stack[0].function.endswith(f".{method}")
        assert text_at(analysis, party.stack[1]).startswith("in_turn(")
        assert attributes(party.locks) == locks

    assert 2 <= len(alarm.steps) <= 8
    assert {step.party for step in alarm.steps} == {0, 1}
    assert all(step.action and step.position.file == "app.py" for step in alarm.steps)
    assert any(field in step.action for step in alarm.steps for field in CASES[name].fields)

    assert attributes(alarm.functions) & {method for method, _ in DETAILS[name]}
    assert alarm.position.function in alarm.functions
    assert alarm.message
    places = attributes(alarm.fields + alarm.functions) | {"app.py:"}
    assert any(place in alarm.fix for place in places)

    assert alarm.created_at is not None
    made = text_at(analysis, alarm.created_at)
    assert made.startswith(("shared = ", "client = ", "def __init__", "self."))
    assert alarm.created_at.function.endswith(("__init__", "<module>", "app", "connect"))


@pytest.mark.parametrize("name", [name for name in DETAILS if name != "two-fields"])
def test_a_forced_interleaving_is_observed(analyze, name):
    source = twin(CASES[name].source, "racy").replace("in_turn(", "interleave(")
    quiet_crashes = "threading.excepthook = lambda crash: None\n"
    alarm = only_alarm(analyze(quiet_crashes + source))
    assert alarm.kind in CASES[name].kinds
    assert alarm.observed


@pytest.mark.parametrize("call", ["print('busy')", "logging.warning('busy')"])
@pytest.mark.parametrize("name", ["counter", "range"])
def test_output_between_the_accesses_hides_nothing(analyze, name, call):
    source = twin(CASES[name].source, "racy").replace("pause()", call)
    source = source.replace("lambda: shared.", f"lambda: {call} or shared.")
    assert only_alarm(analyze("import logging\n" + source)).kind in CASES[name].kinds


def test_taking_the_same_lock_earlier_is_no_order(analyze):
    analysis = analyze("""
        lock = threading.Lock()
        calls = hits = 0
        def count():
            global calls
            with lock:
                calls += 1
        def handle():
            global hits
            count()
            hits += 1
            count()
        in_turn(lambda: handle(), lambda: handle())
    """)
    assert only_alarm(analysis).fields == ("app.hits",)


def test_a_barrier_does_not_order_the_accesses_within_a_round(analyze):
    analysis = analyze("""
        barrier = threading.Barrier(2)
        total = 0
        def add():
            global total
            total += 1
        def work():
            for _ in range(3):
                barrier.wait()
                add()
        together(work, work)
    """)
    assert only_alarm(analysis).kind == "lost-update"


def test_many_objects_with_one_cause_give_one_alarm(analyze):
    analysis = analyze("""
        class Page:
            def __init__(self):
                self.views = 0
            def visit(self):
                self.views += 1
        pages = [Page() for _ in range(20)]
        def crawl():
            for page in pages:
                page.visit()
        in_turn(crawl, crawl, crawl)
    """)
    assert only_alarm(analysis).functions == ("app.Page.visit",)


def test_a_real_deadlock_is_reported_after_a_hard_exit(analyze):
    analysis = analyze("""
        left, right = threading.Lock(), threading.Lock()
        both_hold_one = threading.Barrier(3)
        def cross(first, second):
            with first:
                both_hold_one.wait()
                with second:
                    pass
        (one := threading.Thread(target=cross, args=(left, right))).start()
        (other := threading.Thread(target=cross, args=(right, left))).start()
        both_hold_one.wait()
        from turns import wait_until_blocked
        wait_until_blocked(f"/proc/self/task/{one.native_id}", f"/proc/self/task/{other.native_id}")
        os._exit(0)
    """)
    alarm = only_alarm(analysis)
    assert (alarm.kind, alarm.fields) == ("lock-order", ("app.left", "app.right"))
    assert alarm.observed
