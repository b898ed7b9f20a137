"""Each interleaving of the definition, over whole operations and on other people's objects."""

from itertools import groupby

import pytest
from twins import only_alarm, summary, twin

from atomicinfer.infer.model import whole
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

class Client:
    def __init__(self): self.headers = {}
    def send(self): return dict(self.headers)
def send(payload): return list(payload)

class Local:
    def __init__(self): object.__setattr__(self, "_own", contextvars.ContextVar("own", default=0))
    def __getattr__(self, name): return self._own.get()
    def __setattr__(self, name, value): self._own.set(value)
"""

CASES = {
    "flag-before-work-on-another-object": (
        "early-flag loaded table",
        """
        class Registry:
            def __init__(self): self.table = {}
        registry, loaded = Registry(), False
        def load():
            global loaded
            if loaded: return
            loaded = True  # racy
            registry.table["csv"] = "reader"
            loaded = True  # safe
        def find():
            load()
            return registry.table.get("csv")
        in_turn(lambda: find(), lambda: find())  # racy
        load(); in_turn(lambda: find(), lambda: find())  # safe
        """,
    ),
    "claimed-under-a-lock-and-built-outside": (
        "early-flag pool started",
        """
        class Client:
            def __init__(self): self.lock, self.started, self.pool = threading.Lock(), False, None
            def claim(self):
                if self.started: return False
                self.started = True
                return True
            def use(self):
                with self.lock:
                    is_mine = self.claim()
                    if is_mine: self.pool = (1, 2)  # safe
                if is_mine: pause(); self.pool = (1, 2)  # racy
                return self.pool
        client = Client()
        interleave(lambda: client.use(), lambda: client.use())  # racy
        in_turn(lambda: client.use(), lambda: client.use())  # safe
        """,
    ),
    "flag-before-an-await": (
        "early-flag loaded rows",
        """
        import asyncio
        loaded, rows = False, None
        async def get():
            global loaded, rows
            if not loaded:
                loaded = True
                await asyncio.sleep(0)  # racy
                rows = (1, 2)
            return rows
        async def both(): await asyncio.gather(get(), get())
        asyncio.run(both())
        """,
    ),
    "undone-by-rebinding": (
        "temporary-override rules",
        """
        rules = ["heading", "footnote"]
        class Renderer:
            def __init__(self):
                rules.remove("footnote")  # racy
                self.rules = rules[:1]  # safe
            def __enter__(self): pass
            def __exit__(self, *_):
                global rules
                rules = ["heading", "footnote"]
        def render():
            with Renderer(): pass
        in_turn(lambda: render(), lambda: render())
        """,
    ),
    **{
        f"mock-{name}": (
            f"temporary-override {field}",
            f"""
            import library
            from unittest import mock
            settings = {{"level": 1}}
            lock = threading.Lock()
            def call():
                settings.get("level")
                with lock:  # safe
                    with {patch}: pass
            in_turn(lambda: call(), lambda: call())  # racy
            call(); call()  # safe
            """,
        )
        for name, field, patch in (
            ("patch", "send", "mock.patch('library.send', print)"),
            ("patch-dict", "settings", "mock.patch.dict(settings, level=2)"),
        )
    },
    "made-by-exec": (
        "lost-update hits",
        """
        made, text = {}, "def hit(self):\\n    n = self.hits\\n    self.hits = "
        exec(text + "n + 1", made)  # racy
        exec(text + "1", made)  # safe
        exec("def other(self):\\n    n = self.hits\\n    self.hits = 2", made)
        class Stats:
            hits, hit, other = 0, made["hit"], made["other"]
        stats = Stats(); stats.hits = 0; stats.other()
        in_turn(lambda: stats.hit(), lambda: stats.hit())
        """,
    ),
    "an-item-of-a-librarys-object": (
        "shared-scratch headers",
        """
        import library
        client = library.Client()
        def send(user):
            client.headers["user"] = user  # racy
            client.headers["agent"] = "ours"  # safe
            client.send()
        in_turn(lambda: send("ann"), lambda: send("bob"))
        """,
    ),
    "a-list-that-is-filled-and-handed-over": (
        "shared-scratch batch",
        """
        import library
        batch = []
        def send(item):
            batch = []  # safe
            batch.clear(); batch.append(item)
            library.send(batch)
        in_turn(lambda: send("ann"), lambda: send("bob"))
        """,
    ),
    "a-position-that-each-call-resets": (
        "shared-scratch at",
        """
        class Parser:
            def parse(self, text):
                self.at = 0
                while self.at < len(text): self.at += 1
        parser = Parser()
        in_turn(lambda: parser.parse("ab"), lambda: parser.parse("c"))  # racy
        in_turn(lambda: Parser().parse("ab"), lambda: Parser().parse("c"))  # safe
        """,
    ),
    "the-loser-of-setdefault-keeps-its-own": (
        "check-then-act locks",
        """
        locks = {}
        def lock_for(key):
            lock = locks.get(key)
            if lock is None:
                lock = threading.Lock()
                locks.setdefault(key, lock)  # racy
                lock = locks.setdefault(key, lock)  # safe
            return lock
        in_turn(lambda: lock_for("a").locked(), lambda: lock_for("a").locked())
        """,
    ),
    "the-loser-of-a-second-check-keeps-its-own": (
        "check-then-act queues",
        """
        guard, queues = threading.Lock(), {}
        def queue_for(key):
            own = queues.get(key)
            if own is None:
                own = []
                with guard:
                    if key not in queues:
                        queues[key] = own
                    own = queues[key]  # safe
            return own
        in_turn(lambda: queue_for("a").append(1), lambda: queue_for("a").append(2))
        """,
    ),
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
    assert [alarm.kind, *sorted(attributes(whole(alarm.fields)))] == CASES[name][0].split()
    assert [party for party, _ in groupby(step.party for step in alarm.steps)] == [0, 1, 0]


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


def test_a_hazard_on_two_fields_does_not_merge_their_own_mistakes(analyze):
    analysis = analyze("""
        class Importer:
            def __init__(self): self.started, self.counts = set(), {"done": 0}
            def load(self, name):
                if name in self.started: return
                self.started.add(name)
                print(name)
                self.counts["done"] += 1
        importer = Importer()
        in_turn(*(functools.partial(importer.load, name) for name in "aab"))
    """)
    found = {each.kind: attributes(each.fields) for each in alarms(analysis)}
    assert found == {"check-then-act": {"started"}, "lost-update": {"counts", "done"}}


def test_a_flag_before_untraced_work_is_told_by_that_work(analyze):
    finding = only_alarm(
        analyze("""
        loaded = False
        def load():
            global loaded
            if loaded: return
            loaded = True
            os.getcwd()
        in_turn(lambda: load(), lambda: load())
    """)
    )
    assert "go on before the work is done" in finding.message
    assert "the work that it guards" in finding.fix
    assert not finding.needs_free_threading


def test_a_flag_that_only_means_busy_stands_for_no_work(analyze):
    analysis = analyze("""
        lock, busy, latest = threading.Lock(), False, ()
        def refresh():
            global busy, latest
            with lock:
                is_mine = not busy
                if is_mine: busy = True
            if is_mine:
                pause(); latest = (1, 2)
                with lock: busy = False
            return latest
        interleave(lambda: refresh(), lambda: refresh())
    """)
    assert "early-flag" not in [each.kind for each in analysis.findings]


def test_what_a_test_patches_is_its_set_up(project):
    source = """
        import os, threading, time
        from unittest import mock
        reader, writer = os.pipe()
        worker = threading.Thread(target=lambda: (os.read(reader, 1), time.altzone)); worker.start()
        with mock.patch("time.altzone", 0): pass
        os.write(writer, b"."); worker.join()
    """
    assert summary(project.analyze(project.write("test_app.py", source))) == []
    assert summary(project.analyze(project.write("app.py", source))) != []


def test_the_items_of_a_dict_that_serves_as_a_record_are_told_apart(project, analyze):
    source = """
        state = {"busy": False, "count": 0}
        def deploy():
            state["count"] += 1
            if not state["busy"]:
                state["busy"] = True
                os.getcwd()
        in_turn(lambda: deploy(), lambda: deploy())
    """
    found = {each.kind: each for each in alarms(analyze(source))}
    assert found["lost-update"].fields == ("app.state", "app.state.count")
    assert "checks state.busy" in found["check-then-act"].message
    project.write("pyproject.toml", '[tool.atomicinfer]\nignore = ["*.state.count"]')
    assert "lost update" not in project.command("analyze", project.trace).stdout
