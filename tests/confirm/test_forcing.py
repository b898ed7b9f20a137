"""Every kind with an interleaving is made to fail, and nothing harmless is."""

import pytest

BUGS = {
    "lost-update": (
        'the output has "1" in place of "2"',
        """
        total = 0
        def add():
            global total
            total += 1
        together(add, add)
        print(total)
        """,
    ),
    "check-then-act": (
        "KeyError in app.look",
        """
        items = dict.fromkeys("abc", 1)
        def look():
            if "c" in items:
                return items["c"]
        def drop():
            for key in "abc":  # the first two are other items
                del items[key]
        together(look, drop)
        """,
    ),
    "split-section": (
        "the exit status is 3, not 0",
        """
        lock, total = threading.Lock(), 0
        def add():
            global total
            with lock:
                seen = total
            with lock:
                total = seen + 1
        together(add, add)
        sys.exit(0 if total == 2 else 3)
        """,
    ),
    "missing-lock": (
        "KeyError in app.look",
        """
        lock, items = threading.Lock(), {"a": 1}
        def look():
            with lock:
                if "a" in items:
                    items["b"] = items["a"]
        together(look, look, lambda: items.pop("a"))
        """,
    ),
    "fields-apart": (
        "AssertionError in app.check",
        """
        class Range:
            low, high = 0, 1
            def move(self, to):
                self.low = to
                self.high = to + 1
        span = Range()
        def check():
            assert span.high - span.low == 1
        together(lambda: span.move(5), check)
        """,
    ),
    "half-built-publication": (
        "AttributeError in app.use",
        """
        class Settings:
            pass
        current = None
        def load():
            global current
            current = Settings()
            current.port = 80
        def use():
            if current is not None:
                return current.port
        together(load, use)
        """,
    ),
    "iteration-during-mutation": (
        "RuntimeError in app.greet",
        """
        clients = {"ann", "bob"}
        def greet():
            for client in clients:
                pass
        together(greet, lambda: clients.add("cy"))
        """,
    ),
    "shared-scratch": (
        "AssertionError",
        """
        class Handler:
            def handle(self, user):
                self.user = user
                return f"{self.user}"
        handler = Handler()
        def visit(user):
            assert handler.handle(user) == user
        together(lambda: visit("ann"), lambda: visit("bob"))
        """,
    ),
    "temporary-override": (
        'in place of "en"',
        """
        locale = "en"
        @contextlib.contextmanager
        def speaking(new):
            global locale
            saved, locale = locale, new
            try:
                yield
            finally:
                locale = saved
        def greet(new):
            with speaking(new):
                time.sleep(0.001)  # so wide that the race happens by itself
        together(lambda: greet("de"), lambda: greet("fr"))
        print(locale)
        """,
    ),
    "intermediate-state": (
        "KeyError",
        """
        routes = {"/": 1}
        def reload():
            del routes["/"]
            routes["/"] = 2
        together(reload, lambda: routes["/"])
        """,
    ),
    "non-atomic-call": (
        "ValueError in app.take",
        """
        tickets = (number for number in range(9))
        def take():
            return next(tickets)
        together(take, take)
        """,
    ),
    "lock-order": (
        "a hang: threads wait for each other's locks in cross (app.py:",
        """
        left, right = threading.Lock(), threading.Lock()
        def cross(one, other):
            with one:
                with other:
                    pass
        together(lambda: cross(left, right), lambda: cross(right, left))
        """,
    ),
    "wait-under-lock": (
        "a hang",
        """
        lock, done = threading.Lock(), threading.Event()
        def tick():
            while True:
                with lock:
                    pass
                if done.wait(9):
                    return
        thread = threading.Thread(target=tick)
        thread.start()
        time.sleep(0.3)
        with lock:
            done.set()
            thread.join()
        """,
    ),
    "unchecked-wait": (
        "IndexError in app.take",
        """
        changed, jobs, gone = threading.Condition(), [], threading.Event()
        def take():
            with changed:
                if not jobs:
                    changed.wait()
                jobs.pop()
        def give():
            with changed:
                jobs.append(1)
                changed.notify()
        def give_and_take():
            while not changed._waiters:
                time.sleep(0.001)
            give()
            if gone.wait(1):
                give()
            take()
        together(lambda: (take(), gone.set()), give_and_take)
        """,
    ),
}


@pytest.mark.parametrize("kind", BUGS)
def test_a_bug_is_made_to_fail(subject, kind):
    effect, source = BUGS[kind]
    program = subject(source)
    done = program.confirm()
    assert done.returncode == 1, done.stdout + done.stderr
    assert program.outcomes()[0][:2] == (kind, "failed")
    assert effect in program.outcomes()[0][2]


def test_a_finding_s_own_cycle_needs_no_control_run(subject):
    done = subject(BUGS["lock-order"][1]).confirm()
    assert done.returncode == 1, done.stdout + done.stderr
    assert "done in 2 runs" in done.stderr


COUNTER = """
    calls = 0
    def count():
        global calls
        calls += 1
"""
HARMLESS = {
    "nobody-looks": "together(count, count)",
    "output-varies-by-itself": "together(count, count); print(os.getpid(), calls)",
    "threads-print-in-any-order": (
        "together(*[lambda n=n: (count(), os.write(1, b'%d\\n' % n)) for n in range(3)])"
    ),
    "fails-anyway": "together(count, count); raise KeyError",
    "has-a-time-out": (
        "first, late = threading.Thread(target=count), threading.Timer(0.6, count); "
        "late.start(); first.start(); first.join(0.2); sys.exit(first.is_alive())"
    ),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_race_is_reached_and_never_fails(subject, name):
    program = subject(f"{COUNTER}    {HARMLESS[name]}")
    assert program.confirm().returncode == 0
    assert program.outcomes()[0][:2] == ("lost-update", "reached")


def test_a_counter_is_not_blamed_for_the_bug_around_it(subject):
    program = subject("""
        calls, items = 0, {"a": 1}
        def take():
            global calls
            if "a" in items:
                calls += 1
                del items["a"]
        def count():
            global calls
            calls += 1
        together(take, take, count)
    """)
    assert program.confirm().returncode == 1
    outcomes = [each[:2] for each in program.outcomes()]
    assert outcomes == [("check-then-act", "failed"), ("lost-update", "reached")]


def test_a_hang_with_no_lock_in_it_is_described_and_ended(project, subject):
    program = subject("""
        import subprocess
        left, done = 2, threading.Event()
        def finish():
            global left
            left -= 1
        def wait():
            if left:
                sleeper = [sys.executable, "-c", "import time; time.sleep(600)"]
                child = subprocess.Popen(sleeper, start_new_session=True)
                open("child", "w").write(str(child.pid))
                done.wait()
        together(finish, finish)
        wait()
    """)
    assert program.confirm().returncode == 1
    assert program.outcomes()[0][2].startswith("a hang: threads wait in ")
    assert "wait (app.py:" in program.outcomes()[0][2]
    state = project.execute("cat", f"/proc/{(project.path / 'child').read_text()}/stat").stdout
    assert not state or ") Z" in state


def test_a_race_in_a_forked_child(project, subject):
    program = subject(f"""{COUNTER}
    if os.fork() == 0:
        together(count, count)
        print(calls, flush=True)
        os._exit(0)
    os.wait()
    """)
    assert program.confirm().returncode == 1
    assert list(project.path.glob("*.atrace")) == []


ACCOUNT = """
    import asyncio
    total = 0
    async def deposit(delay):
        global total
        await asyncio.sleep(delay)
        seen = total
        await asyncio.sleep(0.001)
        total = seen + 1
    async def main():
        await asyncio.gather(deposit(0), deposit({delay}))
    {runner}(main())
    print({shown})
"""
TASKS = {
    "apart": ACCOUNT.format(delay=0.1, runner="asyncio.run", shown="total"),
    "racing-by-itself": ACCOUNT.format(delay=0, runner="asyncio.run", shown="total"),
    "uvloop": ACCOUNT.format(delay=0.1, runner="import uvloop; uvloop.run", shown="total"),
    "loop-that-awaits": """
        import asyncio
        clients = {"ann": 1, "bob": 2}
        async def greet():
            for client in clients:
                await asyncio.sleep(0)
        async def enter():
            await asyncio.sleep(0.1)
            clients["cy"] = 3
        async def main():
            await asyncio.gather(greet(), enter())
        asyncio.run(main())
    """,
    "job": """
        from concurrent.futures import ThreadPoolExecutor
        total = 0
        def add():
            global total
            total += 1
        with ThreadPoolExecutor(2) as pool:
            pool.submit(add); time.sleep(0.1); pool.submit(add)
        print(total)
    """,
    "gevent": """
        import gevent
        seats = 1
        def sell():
            global seats
            if seats > 0:
                gevent.sleep(0.001)
                seats -= 1
        gevent.joinall([gevent.spawn(sell), gevent.spawn_later(0.1, sell)])
        print(seats)
    """,
}


@pytest.mark.parametrize("name", TASKS)
def test_a_bug_between_tasks_is_made_to_fail(subject, name):
    if name in ("uvloop", "gevent"):
        pytest.importorskip(name)
    program = subject(TASKS[name])
    done = program.confirm()
    assert done.returncode == 1, done.stdout + done.stderr


def test_a_harmless_race_between_tasks_never_fails(subject):
    program = subject(ACCOUNT.format(delay=0.1, runner="asyncio.run", shown="'done'"))
    assert program.confirm().returncode == 0
    assert program.outcomes()[0][:2] == ("lost-update", "reached")
