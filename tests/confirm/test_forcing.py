"""Every kind with an interleaving is made to fail, and nothing harmless is."""

import pytest

BUGS = {
    "early-flag": (
        "None",
        """
        class Page:
            resolved, text = False, None
            def get(self):
                if not self.resolved:
                    self.resolved = True
                    self.text = "hello".title()
                return self.text
        page = Page()
        together(page.get, page.get)
        """,
    ),
    "lost-update": (
        "`app.total` ends as 1; one after the other, it is 2",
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
        "the exit status is 3",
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
        "one after the other, it is 'en'",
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
        together(lambda: greet("de"), lambda: greet("fr"), in_turn=False)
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
        "a hang: threads wait in app.cross:",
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
        if_recorded_wait_until(lambda: done._cond._waiters)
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
            if_recorded_wait_until(gone.is_set)
            if gone.wait(1):
                give()
            take()
        together(lambda: (take(), gone.set()), give_and_take, in_turn=False)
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


COUNTER = """
    calls = 0
    def count():
        global calls
        calls += 1
"""
HARMLESS = {
    "nobody-looks": "together(count, count)",
    "output-varies-by-itself": "together(count, count); print(os.getpid())",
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
    assert "app.wait:" in program.outcomes()[0][2]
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


PROMOTED = {
    "a-note": (
        "atomicity-violation",
        """
        import itertools
        serials = itertools.count()
        class Page:
            number = None
            def get(self):
                if self.number is None:
                    self.number = next(serials)
                return self.number
        page = Page()
        together(page.get, page.get)
        """,
    ),
    "an-unordered-pair": (
        "order-violation",
        """
        name = None
        def connect():
            global name
            name = "primary"
        together(connect, lambda: name.upper())
        """,
    ),
    "an-event": (
        "atomicity-violation",
        """
        import queue
        closed, inbox = threading.Event(), queue.Queue()
        def tell():
            if not closed.is_set():
                inbox.put("hello")
        def stop():
            closed.set()
            while not inbox.empty():
                inbox.get()
        together(tell, stop)
        """,
    ),
}


@pytest.mark.parametrize("name", PROMOTED)
def test_what_no_rule_blames_becomes_an_error_if_it_fails(subject, name):
    kind, source = PROMOTED[name]
    program = subject(source)
    assert kind not in [each["kind"] for each in program.alarms()]
    assert program.confirm().returncode == 1
    finding = next(each for each in program.alarms() if each["kind"] == kind)
    assert (finding["severity"], finding["confirmation"]["outcome"]) == ("error", "failed")
    assert len(finding["steps"]) > 1
    assert finding["fix"].startswith(("Hold", "Make"))


MEANT = {
    "two-calls-to-a-safe-pool": """
        class Pool:
            def __init__(self): self.lock, self.free, self.made = threading.Lock(), [], 0
            def get(self):
                with self.lock:
                    if self.free: return self.free.pop()
                    self.made += 1
            def put(self, item):
                with self.lock: self.free.append(item)
        pool = Pool()
        def work():
            for _ in range(3): pool.put(pool.get())
        together(work, work)
    """,
    "progress": """
        stage = "new"
        def work():
            global stage
            stage = "busy"
            stage = "done"
        together(work, lambda: print(stage))
    """,
    "clocks-and-addresses": """
        import random
        seen = None
        def note():
            global seen
            mine = seen = (time.time(), random.random(), id(object()), repr(object()))
            seen = mine
        together(note, note)
        print(seen)
    """,
    "ordered-by-a-sleep": """
        name = None
        def connect():
            global name
            name = "primary"
        thread = threading.Thread(target=connect)
        thread.start()
        if_recorded_wait_until(functools.partial(has_ended, thread))
        time.sleep(0.2)
        name.upper()
    """,
    "a-time-out-that-the-hold-trips": """
        import asyncio
        class Flag: last = 0
        async def slow():
            seen = Flag.last
            await asyncio.sleep(0.001)
            Flag.last = max(seen, 1)
        async def other():
            await asyncio.sleep(0.01)
            Flag.last = 1
            await asyncio.sleep(0.5)
        async def main():
            await asyncio.gather(asyncio.wait_for(slow(), 0.3), other())
        asyncio.run(main())
        print(Flag.last)
    """,
    "a-mocked-sleep": """
        import asyncio
        from unittest import mock
        sent = 0
        async def send():
            global sent
            reply = asyncio.Future()
            asyncio.get_running_loop().call_soon(reply.set_result, 1)
            sent += await reply
        async def main(): await asyncio.gather(send(), send())
        with mock.patch("asyncio.sleep", mock.AsyncMock()): asyncio.run(main())
    """,
    "fails-in-one-run-only": """
        stage = 0
        def work():
            global stage
            if not stage: stage = 1
        together(work, work)
        with open("runs", "a") as file:
            file.write("x")
            assert file.tell() != 4
    """,
}


@pytest.mark.parametrize("name", MEANT)
def test_what_is_meant_to_interleave_never_fails(subject, name):
    done = subject(MEANT[name]).confirm()
    assert done.returncode == 0, done.stdout
    assert "done in 0 runs" not in done.stderr
    assert "done in" in done.stderr


def test_what_is_handed_to_a_mock_is_part_of_the_outcome(subject):
    program = subject("""
        from unittest import mock
        send = mock.Mock()
        class Client:
            def get(self, user):
                self.user = user
                send(self.user)
        client = Client()
        together(lambda: client.get("ann"), lambda: client.get("bob"))
    """)
    assert program.confirm().returncode == 1
    assert "'bob'" in program.outcomes()[0][2]


def test_a_clock_that_moves_on_between_runs_proves_nothing(project, subject):
    """The noise makes each schedule worth a repeat. The hour changes with the ninth run."""
    program = subject("""
        import asyncio
        last = 0
        async def stamp(delay):
            global last
            await asyncio.sleep(delay)
            seen = last
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            last = max(seen, 1)
            return dict(noise=os.urandom(8), hour=hour)
        async def main(): await asyncio.gather(stamp(0), stamp(0.05))
        with open("runs", "a") as file:
            hour = file.tell() >= 8
            file.write("x")
        asyncio.run(main())
        print(last)
    """)
    assert program.confirm().returncode == 0
    assert program.outcomes()[0][1] == "reached"
    assert len((project.path / "runs").read_text()) > 9


def test_a_failure_that_comes_twice_by_chance_proves_nothing(project, subject):
    """It fails the first two times that it is interleaved, which it tells by a file's offset."""
    program = subject("""
        import asyncio
        last = 0
        async def stamp(delay):
            global last
            await asyncio.sleep(delay)
            seen = last
            await asyncio.sleep(0)
            last = max(seen, 1)
            os.lseek(witness, not seen, os.SEEK_CUR)
        async def main(): await asyncio.gather(stamp(0), stamp(0.05))
        with open("failures", "a") as failures:
            witness = os.open(__file__, os.O_RDONLY)
            asyncio.run(main())
            was_interleaved = os.lseek(witness, 0, os.SEEK_CUR) == 2
            if was_interleaved and os.path.exists("armed") and failures.tell() < 2:
                failures.write("x")
                raise SystemExit(3)
        print(last)
    """)
    project.write("armed", "")
    assert program.confirm().returncode == 0
    assert program.outcomes()[0][1] == "reached"
    assert (project.path / "failures").read_text() == "xx"


def test_a_library_may_read_what_its_descriptor_stores(subject):
    program = subject("""
        import urllib.request
        class Row(urllib.request.Request):
            used = urllib.request.Request.data
        row = Row("file:///")
        row.used = 0
        def use(): row.used += 1
        together(use, use)
    """)
    assert program.confirm().returncode == 1


def test_two_locks_in_place_of_one(subject):
    program = subject("""
        locks = {}
        def lock_for(path):
            if path not in locks:
                locks[path] = mine = threading.Lock()
                return mine
            return locks[path]
        together(lambda: lock_for("a"), lambda: lock_for("a"))
    """)
    assert program.confirm().returncode == 1
    assert "objects of their own" in program.outcomes()[0][2]


def test_a_program_that_clears_up_as_it_starts(project, subject):
    program = subject(f"""{COUNTER}
    if os.path.exists("work"):
        os.rmdir("work")
    os.mkdir("work")
    together(count, count)
    print(calls)
    """)
    (project.path / "work").rmdir()
    assert program.confirm().returncode == 1


def test_a_task_s_race_is_not_blamed_for_another_across_the_same_await(subject):
    program = subject("""
        import asyncio
        items, seen = {"a": 1}, 0
        async def take(delay):
            global seen
            await asyncio.sleep(delay)
            if "a" in items:
                before = seen
                await asyncio.sleep(0)
                seen = max(before, 1)
                del items["a"]
        async def main(): await asyncio.gather(take(0), take(0.05))
        asyncio.run(main())
        print(seen)
    """)
    assert program.confirm().returncode == 1
    failed = [each for each in program.alarms() if each["proof"]]
    assert [each["kind"] for each in failed] == ["check-then-act"]


def test_the_comment_that_the_report_suggests_keeps_a_suspect_from_being_tried(subject):
    source = PROMOTED["an-unordered-pair"][1]
    program = subject(
        source.replace('"primary"', '"primary"  # atomicinfer: ignore[order-violation]')
    )
    assert program.confirm().returncode == 0
    assert program.alarms() == []
