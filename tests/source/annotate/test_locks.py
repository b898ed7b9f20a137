"""`--style locks`: what goes under which lock, and what is left as advice."""

import os
import re
import subprocess
import sys

import pytest

from atomicinfer.source.annotate.command import annotate
from support import DRIVER


def blocks(text):
    """For each function, the locks of its `with` statements."""
    functions = re.findall(r"^( *)(?:async )?def (\w+).*\n((?:\1 +.*\n|\n)*)", text, re.MULTILINE)
    found = {name: re.findall(r"with (.*):", body) for _, name, body in functions}
    return {name: locks for name, locks in found.items() if locks}


def test_the_operation_is_locked_and_not_its_caller_and_objects_still_pickle(mend):
    text, _ = mend('''
        import copy, pickle, time

        class Client:
            __slots__ = ("last",)
            def __init__(self): self.last = 0
            def next_id(self):
                label = "id"
                self.last += 1  # why
                note = """two
                lines"""
                return self.last, label, note
            def reset(self): self.last = 0
            def publish(self):
                self.next_id()
                time.sleep(0.001)

        client = Client()
        race(lambda: client.publish())
        twin = copy.deepcopy(pickle.loads(pickle.dumps(client)))
        assert twin.next_id()[2] == "two\\n        lines"
    ''')
    assert blocks(text) == {"next_id": ["_last_lock"], "reset": ["_last_lock"]}
    assert 'label = "id"\n        with _last_lock:\n            self.last += 1  # why\n' in text
    assert "import threading\n" in text


def test_globals_class_attributes_and_closures(mend):
    text, _ = mend("""
        hits = 0
        def hit():
            global hits
            hits += 1
        class Registry:
            known = {}
            @classmethod
            def count(cls, key):
                cls.known[key] = cls.known.get(key, 0) + 1
        def counter():
            total = 0
            def add():
                nonlocal total
                total += 1
            return add
        race(lambda: hit(), lambda: Registry.count("a"), counter())
    """)
    assert blocks(text).items() >= {"hit": ["_hits_lock"], "count": ["_known_lock"]}.items()
    assert "with _total_lock:\n            total += 1" in text


OWN = """
    import threading
    class Stats:
        def __init__(self):
            self.on_change = int
            self.lock = threading.Lock()
            self.sum = self.peak = 0
        def add(self):
            with self.lock:
                self.sum += 1
                {}
        def drop(self):
            self.sum -= 1
    stats = Stats()
    race(lambda: stats.add(), lambda: stats.drop())
"""


def test_the_lock_of_the_class_is_used(mend):
    text, _ = mend(OWN.format("pass"))
    assert blocks(text) == {"add": ["self.lock"], "drop": ["self.lock"]}


def test_but_not_if_a_callback_could_take_it_again(mend):
    text, _ = mend(OWN.format("self.on_change()"))
    assert blocks(text) == {"add": ["self.lock", "_lock_of(self)"], "drop": ["_lock_of(self)"]}


def test_nor_if_unknown_code_runs_under_it(mend):
    text, _ = mend(OWN.format("os.getcwd()").replace("import threading", "import os, threading"))
    assert blocks(text)["drop"] == ["_lock_of(self)"]


LATE = """
    import threading
    class Base:
        def __init__(self):
            {}
    class Stats(Base):
        def __init__(self):
            {}
            self.lock = threading.Lock()
        def reset(self):
            self.sum = 0
        @property
        def start(self): ...
        @start.setter
        def start(self, value):
            self.sum = value
        def add(self):
            with self.lock:
                self.sum += 1
        def drop(self):
            self.sum -= 1
    stats = Stats()
    in_turn(stats.add, stats.drop)
"""


@pytest.mark.parametrize("call", ["self.reset()", "self.start = 0", "super().__init__()"])
def test_nor_if_the_constructor_needs_it_before_it_is_made(mend, call):
    text, _ = mend(LATE.format("self.reset()", call))
    assert blocks(text)["drop"] == ["_lock_of(self)"]


def test_nor_if_a_later_call_makes_it(mend):
    text, _ = mend("""
        import threading
        class Stats:
            def __init__(self):
                self.sum, self.lock = 0, None
            def start(self):
                self.lock = threading.Lock()
            def add(self):
                with self.lock:
                    self.sum += 1
            def drop(self):
                self.sum -= 1
        stats = Stats()
        stats.drop()
        stats.start()
        in_turn(stats.add, stats.drop)
    """)
    assert blocks(text)["drop"] == ["_lock_of(self)"]


GLOBAL = """
    import signal, threading, weakref
    total = 0
    def add():
        global total
        with lock:
            total += 1
    def drop(*_):
        global total
        total -= 1
    {}
    lock = threading.Lock()
    in_turn(add, drop)
"""


@pytest.mark.parametrize(
    ("statement", "lock"),
    [
        ("pass", "lock"),
        ("drop()", "_total_lock"),
        ("signal.signal(signal.SIGUSR1, drop)", "_total_lock"),
        ("weakref.finalize(add, lambda: drop())", "_total_lock"),
        ("class Lease:\n        def __del__(self): drop()", "_total_lock"),
    ],
)
def test_a_global_lock_is_not_taken_too_early_nor_by_a_finaliser_or_handler(mend, statement, lock):
    text, _ = mend(GLOBAL.format(statement))
    assert blocks(text)["drop"] == [lock]


@pytest.mark.parametrize(
    ("base", "other"), [('namedtuple("Page", "path", defaults="/")', "object"), ("object", "int")]
)
def test_instances_that_take_no_weak_reference_share_a_lock(mend, base, other):
    text, _ = mend(f"""
        from collections import namedtuple
        class Counted({base}):
            def start(self):
                self.hits = 0
            def hit(self):
                self.hits += 1
        class Heir(Counted, {other}): ...
        counted = Counted()
        counted.start()
        in_turn(counted.hit, counted.hit)
        Heir().start()
    """)
    assert blocks(text)["hit"] == ["_hits_lock"]


def test_a_callback_and_a_polling_loop_stay_outside(mend):
    text, _ = mend("""
        import threading, time
        class Job:
            def __init__(self):
                self.stopped, self.steps, self.on_step = False, 0, int
            def crunch(self):
                while not self.stopped:
                    self.steps += 1
                    self.on_step()
                    time.sleep(0.001)
            def stop(self):
                self.steps += 1
                self.stopped = True
        job = Job()
        (thread := threading.Thread(target=job.crunch)).start()
        while not job.steps: time.sleep(0.001)
        race(lambda: job.stop())
        thread.join()
    """)
    assert "stopped:\n            with _lock_of(self):\n                self.steps += 1\n" in text
    assert "\n            self.on_step()" in text


def test_a_lazy_initialiser_is_locked_and_its_readers_are_not(mend):
    text, _ = mend("""
        import threading
        class Lexer:
            default = None
            @classmethod
            def get(cls):
                if cls.default is None:
                    cls.default = cls()
                    cls.default.load()
                return cls.default
            def load(self):
                self.words = ["a"]
            def first(self):
                return getattr(self, "words", None)
        race(lambda: Lexer.get().first())
    """)
    assert blocks(text) == {"get": ["_default_lock"]}


def test_two_accounts_share_one_lock_so_no_order_can_be_wrong(mend):
    text, _ = mend("""
        import threading
        class Account:
            def __init__(self):
                self.balance = 0
                self.lock = threading.Lock()
            def pay(self, other: "Account"):
                self.balance -= 1
                other.balance += 1
        a, b = Account(), Account()
        race(lambda: a.pay(b), lambda: b.pay(a))
    """)
    assert blocks(text) == {"pay": ["_balance_lock"]}


def test_a_caller_that_combines_two_operations_is_locked_too(mend):
    text, _ = mend("""
        class Stack:
            def __init__(self):
                self.size = 100
            def top(self):
                return self.size
            def pop(self):
                self.size -= 1
        class Taker:
            def __init__(self):
                self.stack = Stack()
            def take(self):
                if self.stack.top():
                    self.stack.pop()
        taker = Taker()
        race(lambda: taker.take())
    """)
    assert blocks(text).keys() == {"top", "pop", "take"}


def test_another_module_imports_the_lock(mend, project):
    store = """
        class Store:
            def __init__(self):
                self.size = 0
            def grow(self):
                self.size += 1
    """
    text, _ = mend(
        """
        from store import Store
        def shrink(store: Store):
            store.size -= 1
        shared = Store()
        race(lambda: shared.grow(), lambda: shrink(shared))
        """,
        store=store,
    )
    assert "from store import Store\nfrom store import _size_lock\n" in text
    assert "import threading\n\n_size_lock =" in (project.path / "store.py").read_text()


def test_but_not_from_a_package_that_is_still_importing_it(mend, project):
    package = """
        from . import handlers
        count = 0
        def bump():
            global count
            count += 1
    """
    handlers = """
        import shop
        from . import prices
        def handle():
            shop.count += 1
    """
    modules = {"shop/__init__": package, "shop/handlers": handlers, "shop/prices": ""}
    mend("import shop\nin_turn(shop.bump, shop.handlers.handle)", **modules)
    assert "with shop._count_lock:" in (project.path / "shop/handlers.py").read_text()


def test_tasks_get_an_asyncio_lock_of_their_object(mend):
    text, _ = mend("""
        import asyncio
        class Pool:
            def __init__(self):
                self.connection = None
            async def get(self):
                if self.connection is None:
                    await asyncio.sleep(0)
                    self.connection = object()
                return self.connection
        async def main():
            pool = Pool()
            await asyncio.gather(pool.get(), pool.get())
            print(pool.connection)
            assert list(vars(pool)) == ["connection"]
        asyncio.run(main())
    """)
    assert "async with _task_lock_of(self):\n            if self.connection is None" in text


def test_an_instance_has_its_own_lock_and_is_copied_as_before(mend):
    text, _ = mend("""
        import copy, pickle
        class Tally:
            def __init__(self):
                self.count = 0
            def add(self):
                self.count += 1
        tally = Tally()
        race(lambda: tally.add())
        twin = copy.deepcopy(pickle.loads(pickle.dumps(tally)))
        twin.add()
        assert list(vars(twin)) == ["count"]
    """)
    assert blocks(text) == {"add": ["_lock_of(self)"]}


def test_the_table_of_locks_takes_no_name_of_the_program(mend):
    mend("""
        _instance_locks = ()
        class Tally:
            def __init__(self):
                self.count = 0
            def add(self):
                self.count += 1
        tally = Tally()
        in_turn(tally.add, tally.add)
        tally.add()
    """)


def test_two_updates_get_two_blocks(mend):
    text, _ = mend("""
        import io
        class Server:
            def __init__(self):
                self.active = 0
            def serve(self, stream):
                self.active += 1
                stream.readline()
                self.active -= 1
        server = Server()
        race(lambda: server.serve(io.StringIO()))
    """)
    assert blocks(text) == {"serve": ["_lock_of(self)"] * 2}
    assert "\n        stream.readline()" in text


def test_a_helper_in_a_file_that_shares_nothing_is_known_to_be_brief(mend, project):
    (project.path / "shop").mkdir()
    project.write("shop/__init__.py", "")
    project.write("shop/prices.py", "def net(price): return price * 2")
    till = """
        from shop.prices import net
        total = 0
        def ring():
            global total
            total += net(1)
    """
    project.write("shop/till.py", till)
    mend("from shop.till import ring\nrace(lambda: ring())")
    assert "with _total_lock:" in (project.path / "shop/till.py").read_text()


def test_a_flag_is_locked_with_its_work(mend):
    text, _ = mend("""
        loaded, plugins = False, []
        def load(find):
            global loaded
            if loaded:
                return
            loaded = True
            plugins.append(find())
        race(lambda: (load(int), len(plugins)))
    """)
    assert "        loaded = True\n        plugins.append(find())" in text


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("owner", ["self", "Log"])
def test_a_forked_child_does_not_find_the_lock_taken(mend, project, owner):
    text, _ = mend(f"""
        class Log:
            total = 0
            def __init__(self):
                {owner}.total = 0
            def add(self, size):
                {owner}.total += size
        log = Log()
        race(lambda: log.add(1))
    """)
    forking = """
        import os, signal, threading, app
        inside, leave = threading.Event(), threading.Event()
        class Slow:
            def __radd__(self, other):
                inside.set()
                leave.wait(10)
                return other
        threading.Thread(target=app.log.add, args=(Slow(),)).start()
        inside.wait(10)
        os.register_at_fork(**{when: leave.set})
        if not os.fork():
            signal.alarm(10)
            app.log.add(1)
            os._exit(0)
        raise SystemExit(os.wait()[1] != 0)
    """
    # A global lock is taken before the fork, so its holder must be let go then.
    project.write(
        "forking.py",
        forking.replace("when", repr("before" if owner == "Log" else "after_in_parent")),
    )
    assert "with _" in text
    words = sys.executable, "forking.py"
    assert subprocess.run(words, cwd=project.path, timeout=60, check=False).returncode == 0


@pytest.mark.parametrize(("outer", "inner"), [("add", "bump"), ("bump", "add")])
def test_a_fork_takes_two_new_locks_in_the_order_of_their_blocks(mend, outer, inner):
    first, second = sorted(
        [
            f"def {outer}(n):\n    global {outer}s\n    {outer}s = {outer}s + n + {inner}()\n",
            f"def {inner}():\n    global {inner}s\n    {inner}s += 1\n    return 1\n",
        ]
    )
    calls = f"lambda: {outer}(1), lambda: {outer}(1), lambda: {inner}()"
    text, _ = mend(f"{outer}s = {inner}s = 0\n{first}{second}in_turn({calls})")
    # `fork` runs the handlers that were registered last first.
    assert text.index(f"_{inner}s_lock =") < text.index(f"_{outer}s_lock =")


LEFT = {
    r"Meter.add may take long: it calls readline\(\)": """
        import io
        class Meter:
            def __init__(self):
                self.total = 0
            def add(self, stream):
                before = self.total
                line = stream.readline()
                self.total = before + len(line)
        meter = Meter()
        race(lambda: meter.add(io.StringIO("a")))
    """,
    r"cached.wrapper calls back: it calls function\(\)": """
        def cached(function):
            calls = 0
            def wrapper():
                nonlocal calls
                before = calls
                function()
                calls = before + 1
            return wrapper
        race(cached(int))
    """,
    r"Meter.add blocks: it calls get\(\)": """
        import queue
        class Meter:
            def __init__(self):
                self.total, self.inbox = 0, queue.Queue()
            def add(self):
                self.inbox.put(1)
                before = self.total
                self.total = before + self.inbox.get()
        meter = Meter()
        race(lambda: meter.add())
    """,
    "existing locks and waits stay as they are": """
        import threading
        a, b = threading.Lock(), threading.Lock()
        def cross(first, second):
            with first:
                with second: pass
        in_turn(lambda: cross(a, b), lambda: cross(b, a))
    """,
}


@pytest.mark.parametrize("reason", LEFT)
def test_where_a_lock_is_wrong_nothing_is_written_and_the_advice_stays(mend, reason):
    _, messages = mend(LEFT[reason], ends=False)
    assert re.search(rf"left the \S+ alarm at app.py:\d+: {reason}.*\. [A-Z]", messages), messages


def test_line_ends_and_the_encoding_stay(project):
    project.write("driver.py", DRIVER)
    lines = ["# coding: latin-1", "from driver import race", "n = 0", "def up():", "\tglobal n"]
    lines += ["\tn += 1  # \xe9", "race(lambda: up())", ""]
    (path := project.path / "app.py").write_bytes("\r\n".join(lines).encode("latin-1"))
    annotate(project.analyze(path), project.trace, write=True, style="locks")
    assert b"\twith _n_lock:\r\n\t\tn += 1  # \xe9\r\n" in path.read_bytes()
    assert b"\n" not in path.read_bytes().replace(b"\r\n", b"")
