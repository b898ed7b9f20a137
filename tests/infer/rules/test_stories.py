"""Each interleaving of the definition, over whole operations and on other people's objects."""

import pytest
from twins import only_alarm, summary, twin

from support import alarms, attributes

# Not traced, since it is excluded: it stands for an installed package.
LIBRARY = """
import contextvars

class Column:
    def __get__(self, row, owner=None): return row.__dict__.get("stored", 0)
    def __set__(self, row, value): row.__dict__["stored"] = value
class Row:
    used = Column()

class State:
    def __init__(self): object.__setattr__(self, "_state", {"hits": 0})
    def __getattr__(self, name): return self._state[name]
    def __setattr__(self, name, value): self._state[name] = value

class Local:
    def __init__(self): object.__setattr__(self, "_own", contextvars.ContextVar("own", default=0))
    def __getattr__(self, name): return self._own.get()
    def __setattr__(self, name, value): self._own.set(value)
"""

CASES = {
    "a-handler-for-another-failure": (
        "check-then-act items",
        """
        import queue
        items = {"a": 1}
        def take():
            try:
                if "a" in items:
                    del items["a"]
            except queue.Empty: pass  # racy
            except KeyError: pass  # safe
        in_turn(take, take)
        """,
    ),
    "a-queue-that-was-not-empty": (
        "check-then-act jobs",
        """
        import queue
        jobs = queue.Queue()
        for number in range(4): jobs.put(number)
        def work():
            if not jobs.empty():
                jobs.get()  # racy
                try: jobs.get_nowait()  # safe
                except queue.Empty: pass  # safe
        in_turn(work, work)
        """,
    ),
    "a-copy-by-a-subclass": (
        "shared-scratch context",
        """
        class Scope(dict):
            def __init__(self, *given): super().__init__(*given)
        context = {"title": "Hello"}
        def handle(user):
            context["user"] = user  # racy
            return Scope(context)  # racy
            return Scope(context | {"user": user})  # safe
        in_turn(lambda: handle("ann"), lambda: handle("bob"))
        """,
    ),
    "request-state-on-self": (
        "shared-scratch user",
        """
        class Handler:
            def handle(self, user):
                self.user = user  # racy
                return self.render(user)
            def render(self, user):
                return f"Hello, {self.user}"  # racy
                return f"Hello, {user}"  # safe
        handler = Handler()
        in_turn(lambda: handler.handle("ann"), lambda: handler.handle("bob"))
        """,
    ),
    "a-lock-around-each-step": (
        "shared-scratch scopes",
        """
        class Resolver:
            def __init__(self):
                self.scopes, self.lock, self.whole = [], threading.Lock(), threading.Lock()
            def push(self, scope):
                with self.lock:
                    self.scopes.append(scope)
            def top(self):
                with self.lock:
                    return self.scopes[-1]
            def pop(self):
                with self.lock:
                    self.scopes.pop()
            def resolve(self, scope):
                with self.whole:  # safe
                    self.push(scope)
                    print(self.top())
                    self.pop()
        resolver = Resolver()
        in_turn(lambda: resolver.resolve("a"), lambda: resolver.resolve("b"))
        """,
    ),
    "default-argument": (
        "shared-scratch headers",
        """
        def send(token, headers={}):
            headers = dict(headers)  # safe
            headers["token"] = token
            print(headers["token"])
        in_turn(lambda: send("ann"), lambda: send("bob"))
        """,
    ),
    "position-of-a-file": (
        "shared-scratch file",
        """
        file, lock = open(__file__, "rb"), threading.Lock()
        def fetch(offset):
            with lock:  # safe
                file.seek(offset)
                return file.read(4)
        in_turn(lambda: fetch(0), lambda: fetch(8))
        """,
    ),
    "cursor": (
        "shared-scratch cursor",
        """
        import sqlite3
        cursor = sqlite3.connect(":memory:", check_same_thread=False).cursor()
        lock = threading.Lock()
        def ask(number):
            with lock:  # safe
                cursor.execute("select ?", (number,))
                return cursor.fetchone()
        in_turn(lambda: ask(1), lambda: ask(2))
        """,
    ),
    "update-with-constant-keys": (
        "shared-scratch headers",
        """
        headers = {"agent": "x"}
        def fetch(token):
            headers.update({"token": token})  # racy
            return dict(headers)
        in_turn(lambda: fetch("ann"), lambda: fetch("bob"))
        """,
    ),
    "seed": (
        "shared-scratch dice",
        """
        import random
        dice, lock = random.Random(), threading.Lock()
        def roll(seed):
            with lock:  # safe
                dice.seed(seed)
                return dice.randint(1, 6)
        in_turn(lambda: roll(1), lambda: roll(2))
        """,
    ),
    "highest-key-plus-one": (
        "lost-update rows",
        """
        rows, lock = {}, threading.Lock()
        def create():
            with lock:  # safe
                rows[max(rows, default=0) + 1] = "new"
        in_turn(lambda: create(), lambda: create())
        """,
    ),
    "check-in-a-generator-expression": (
        "check-then-act users",
        """
        users, lock = ["root"], threading.Lock()
        def register(name):
            with lock:  # safe
                if not any(user == name for user in users):
                    users.append(name)
        in_turn(lambda: register("ann"), lambda: register("bob"))
        """,
    ),
    "singleton-in-new": (
        "check-then-act only",
        """
        class Registry:
            only, lock = None, threading.Lock()
            def __new__(cls):
                with cls.lock:  # safe
                    if cls.only is None:
                        cls.only = super().__new__(cls)
                return cls.only
        in_turn(lambda: Registry(), lambda: Registry())
        """,
    ),
    "singleton-in-a-metaclass": (
        "check-then-act made",
        """
        class Single(type):
            made, lock = {}, threading.Lock()
            def __call__(cls):
                with cls.lock:  # safe
                    if cls not in cls.made:
                        cls.made[cls] = super().__call__()
                return cls.made[cls]
        class Registry(metaclass=Single):
            pass
        in_turn(lambda: Registry(), lambda: Registry())
        """,
    ),
    "lazily-opened-file": (
        "check-then-act log",
        """
        import io
        log, lock = None, threading.Lock()
        def say():
            global log
            with lock:  # safe
                if log is None:
                    log = io.StringIO()
            log.write("x")
        in_turn(lambda: say(), lambda: say())
        """,
    ),
    "filtered-copy": (
        "lost-update hits",
        """
        hits, lock = [], threading.Lock()
        def allow():
            global hits
            with lock:  # safe
                hits = [hit for hit in hits if hit > 0]
                hits.append(1)
        in_turn(lambda: allow(), lambda: allow())
        """,
    ),
    "generator-context-manager": (
        "temporary-override locale",
        """
        class Settings:
            locale = "en"
        settings = Settings()  # racy
        settings = type("Own", (Settings, threading.local), {})()  # safe
        @contextlib.contextmanager
        def speaking(locale):
            saved = settings.locale
            settings.locale = locale
            try:
                yield
            finally:
                settings.locale = saved
        def greet(locale):
            with speaking(locale):
                pass
        in_turn(lambda: greet("de"), lambda: greet("fr"))
        """,
    ),
    "environment": (
        "temporary-override environ",
        """
        os.environ["REGION"], lock = "eu", threading.Lock()
        def deploy(region):
            with lock:  # safe
                saved = os.environ["REGION"]
                os.environ["REGION"] = region
                os.environ["REGION"] = saved
        in_turn(lambda: deploy("us"), lambda: deploy("asia"))
        """,
    ),
    "working-directory": (
        "temporary-override cwd",
        """
        lock = threading.Lock()
        def build(folder):
            with lock:  # safe
                with contextlib.chdir(folder):
                    pass
        in_turn(lambda: build("."), lambda: build(".."))
        """,
    ),
    "standard-output": (
        "temporary-override stdout",
        """
        import io
        lock = threading.Lock()
        def capture():
            with lock:  # safe
                with contextlib.redirect_stdout(io.StringIO()):
                    print("mine")
        in_turn(lambda: capture(), lambda: capture())
        """,
    ),
    "delete-then-set": (
        "intermediate-state routes",
        """
        routes = {"/": 1}
        def reload():
            del routes["/"]  # racy
            routes["/"] = 2
        in_turn(lambda: reload(), lambda: routes["/"])
        """,
    ),
    "generator": (
        "non-atomic-call tickets",
        """
        import itertools
        tickets = (number for number in range(9))  # racy
        tickets = itertools.count()  # safe
        def take():
            return next(tickets)
        in_turn(lambda: take(), lambda: take())
        """,
    ),
    "heap-that-compares-in-python": (
        "non-atomic-call jobs",
        """
        class Job:
            def __lt__(self, other):
                return id(self) < id(other)
        make = Job  # racy
        make = time.time  # safe
        jobs = [make()]
        def add():
            heapq.heappush(jobs, make())
        in_turn(lambda: add(), lambda: add())
        """,
    ),
    "many-calls-deep": (
        "lost-update total",
        """
        class Till:
            total, lock = 0, threading.Lock()
            def read(self, depth):
                return self.read(depth - 1) if depth else self.total
            def write(self, depth, total):
                if depth:
                    self.write(depth - 1, total)
                else:
                    self.total = total
            def add(self):
                with self.lock:  # safe
                    self.write(8, self.read(8) + 1)
        till = Till()
        in_turn(lambda: till.add(), lambda: till.add())
        """,
    ),
    "many-objects-in-between": (
        "lost-update total",
        """
        class Item:
            def __init__(self):
                self.price = 1
        class Till:
            total, lock = 0, threading.Lock()
            def add(self):
                with self.lock:  # safe
                    self.total += sum([item.price for item in items])
        items, till = [Item() for _ in range(2000)], Till()
        in_turn(lambda: [setattr(item, "price", 2) for item in items])
        in_turn(lambda: till.add(), lambda: till.add())
        """,
    ),
    "column-of-a-row": (
        "lost-update used",
        """
        import library
        row, lock = library.Row(), threading.Lock()
        def use():
            with lock:  # safe
                row.used += 1
        in_turn(lambda: use(), lambda: use())
        """,
    ),
    "attributes-kept-in-a-dict": (
        "lost-update hits",
        """
        import library
        state = library.State()  # racy
        state = library.Local()  # safe
        def visit():
            state.hits += 1
        in_turn(lambda: visit(), lambda: visit())
        """,
    ),
    "item-of-a-buffer": (
        "lost-update counts",
        """
        counts = memoryview(bytearray(2))
        def count(index):
            counts[index] += 1
        in_turn(lambda: count(0), lambda: count(0))  # racy
        in_turn(lambda: count(0), lambda: count(1))  # safe
        """,
    ),
}


@pytest.fixture
def run(project, analyze):
    project.write("library.py", LIBRARY)
    return lambda name, which: analyze(twin(CASES[name][1], which), "--exclude", "library")


@pytest.mark.parametrize("name", CASES)
def test_a_racy_program_is_told_its_story(run, name):
    alarm = only_alarm(run(name, "racy"))
    assert [alarm.kind, *attributes(alarm.fields)] == CASES[name][0].split()
    assert [step.party for step in alarm.steps] == [0, 1, 0]


@pytest.mark.parametrize("name", CASES)
def test_its_safe_twin_is_quiet(run, name):
    assert summary(run(name, "safe")) == []


@pytest.mark.parametrize("name", ["request-state-on-self", "generator-context-manager"])
def test_where_a_lock_is_the_wrong_cure_advice_names_another(run, name):
    assert "ContextVar" in only_alarm(run(name, "racy")).fix


def test_a_counter_neither_swallows_a_check_nor_comes_before_it(analyze):
    source = """
        class Cache:
            def __init__(self):
                self.calls, self.items = 0, {"a": 1}
            def take(self):
                self.calls += 1
                if "a" in self.items:
                    return self.items["a"]
            def drop(self):
                self.calls += 1
                del self.items["a"]
        cache = Cache()
        in_turn(lambda: cache.take(), lambda: cache.drop())
    """
    found = [(f.kind, f.needs_free_threading) for f in alarms(analyze(source))]
    assert found == [("check-then-act", True), ("lost-update", True)]
    silenced = source.replace("+= 1", "+= 1  # atomicinfer: ignore[lost-update]")
    assert only_alarm(analyze(silenced)).kind == "check-then-act"


def test_two_counters_are_one_cause_until_one_is_silenced(project, analyze):
    source = """
        calls = balance = 0
        def pay():
            global calls, balance
            calls += 1
            balance += 5
        in_turn(lambda: pay(), lambda: pay())
    """
    assert only_alarm(analyze(source)).fields == ("app.balance", "app.calls")
    project.write("pyproject.toml", '[tool.atomicinfer]\nignore = ["*.calls"]')
    assert "writes app.balance" in project.command("analyze", project.trace).stdout
    silenced = source.replace("+= 1", "+= 1  # atomicinfer: ignore[lost-update]")
    assert only_alarm(analyze(silenced)).fields == ("app.balance",)


def test_a_window_with_a_call_in_it_comes_before_one_that_needs_free_threading(analyze):
    analysis = analyze("""
        quick = slow = 0
        def one():
            global quick
            quick += 1
        def other():
            global slow
            slow += len(str(pause()))
        in_turn(lambda: (one(), other()), lambda: (one(), other()))
    """)
    found = [(f.fields, f.severity, f.needs_free_threading) for f in alarms(analysis)]
    assert found == [(("app.slow",), "error", False), (("app.quick",), "error", True)]
