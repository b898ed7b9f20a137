"""What `annotate` makes a unit of work, and what it leaves to the user."""

import contextlib
import random
import re

import msgspec
import pytest

from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis
from atomicinfer.source.annotate.command import annotate
from atomicinfer.source.lint.checks import lint
from support import DRIVER, Project, alarms

CURABLE = """
from dataclasses import dataclass
from driver import race

@dataclass(slots=True)
class Base:
    count: int = 0

    def bump(self):
        self.count += 1

class Tally(Base):
    def __init__(self):
        super().__init__()
        self.__log = []

    def note(self):
        self._append()
        self.count += 1

    def _append(self):
        self.__log.append(self.count)

    @property
    def size(self):
        return len(self.__log)

    @size.setter
    def size(self, size):
        del self.__log[size:]

    def note_twice(self):
        self.note()
        self.note()

    def note_all(self, items):
        for _ in items:
            self.note()

    def absorb(self, other):
        self.count += other.count

class Bank:
    def __init__(self):
        self.accounts = {"a": Account(), "b": Account()}

    def move(self, source, target):
        self.accounts[source].balance -= 1
        self.accounts[target].balance += 1

class Account:
    def __init__(self):
        self.balance = 0

tally, bank = Tally(), Bank()
race(lambda: tally.note(), lambda: tally.bump(), lambda: bank.move("a", "b"))
"""

INCURABLE = """
import queue, threading, time
from driver import race

hits = 0

class Jobs:
    registry = {}

    def __init__(self):
        self.done = 0
        self.inbox = queue.Queue()

    def finish(self):
        global hits
        hits += 1
        self.done += 1
        self.registry["n"] = self.registry.get("n", 0) + 1

    def serve(self):
        for _ in range(3):
            self.done += 1

    def poll(self):
        while self.done < 9:
            time.sleep(1)

    def fetch(self):
        self.done += self.inbox.get()

    def stop(self, thread):
        self._join(thread)
        self.done = 0

    def _join(self, thread):
        thread.join()

    def each(self):
        yield self.done

    def label(self):
        return ", ".join([str(self.done)])

class Mixed:
    def __init__(self):
        self.lock = threading.Lock()
        self.n = 0

    def locked(self):
        with self.lock:
            self.n += 1

    def bare(self):
        self.n += 1

def outer():
    with mixed.lock:
        mixed.bare()

class Peer:
    def __init__(self):
        self.sent = 0
        self.peer = self

    def ping(self):
        self.sent += 1
        self.peer.pong()

    def pong(self):
        self.sent += 1

class Pair:
    def __init__(self):
        self.left = self.right = 0

class Holder:
    def __init__(self):
        self.pair = Pair()

    def tick(self):
        self.pair.left += 1

    def tock(self):
        self.pair.right += 1

def make_counter():
    count = 0
    def count_up():
        nonlocal count
        count += 1
    return count_up

holder = Holder()
race(lambda: holder.tick(), lambda: holder.tock(), make_counter())
jobs, mixed, a, b = Jobs(), Mixed(), Peer(), Peer()
a.peer, b.peer = b, a
server = threading.Thread(target=jobs.serve)
server.start()
server.join()
race(lambda: jobs.finish(), outer, lambda: mixed.locked(), lambda: mixed.bare())
race(lambda: a.ping(), lambda: b.ping())
"""


def annotated(folder, program):
    project = Project(folder)
    project.write("driver.py", DRIVER)
    outcome = annotate(project.analyze(program), project.trace, write=True)
    return project, (folder / "app.py").read_text(), "\n".join(outcome.messages)


def units(text):
    return set(re.findall(r"@unit_\w+.*\n *def (\w+)", text))


@pytest.fixture(scope="module")
def incurable(tmp_path_factory):
    return annotated(tmp_path_factory.mktemp("incurable"), INCURABLE)


def test_inheritance_properties_helpers_and_code_that_did_not_run(tmp_path):
    project, text, messages = annotated(tmp_path, CURABLE)
    assert units(text) == {"bump", "note", "size", "note_twice", "absorb", "move"}
    assert '@atomic_set("count")\n@dataclass' in text
    assert '@atomic_set("count", "__log")\nclass Tally' in text
    assert "@size.setter\n    @unit_of_work\n" in text
    assert '@unit_for("other")' in text
    assert '@alias("accounts", elements=True)' in text
    assert "left" not in messages
    assert lint([tmp_path]) == []
    fresh = project.analyze(tmp_path / "app.py")
    assert alarms(fresh) == []
    assert annotate(fresh, project.trace, write=False).patch == b""


@pytest.mark.parametrize(
    "message",
    [
        "app.hits: it is a global",
        "app.make_counter.<locals>.count: it is a closure variable",
        "the alias app.Holder.pair: it is ambiguous",
        "app.Jobs.registry: it is a class attribute",
        "app.Jobs.serve .*: it is a thread body",
        "app.Jobs.poll .*: it blocks: it polls at line 24",
        r"app.Jobs.fetch .*: it blocks: it calls get\(\)",
        r"app.Jobs.stop .*: it blocks: it calls _join\(\)",
        "app.Jobs.each .*: it is a generator",
        "the set app.Mixed#n: .* no alarm, .*cycle between app.Mixed#n and app.Mixed.lock",
        "the lost-update alarm at app.py:15: app.hits is in no declared set",
    ],
)
def test_what_is_left_is_explained(incurable, message):
    assert re.search(f"left {message}", incurable[2]), incurable[2]


def test_what_is_left_gets_no_lock_and_adds_no_cycle(incurable):
    project, text, _ = incurable
    assert units(text) >= {"finish", "label"}
    assert not units(text) & {"serve", "poll", "fetch", "stop", "each", "locked", "bare", "pong"}
    fresh = project.analyze(project.path / "app.py")
    assert "lock-order" not in {finding.kind for finding in fresh.findings}
    assert annotate(fresh, project.trace, write=False).patch == b""


def test_guarded_methods_are_units_already_and_their_callers_block(tmp_path):
    program = """
        from atomicinfer.runtime import guarded
        from driver import race

        class Stock:
            def __init__(self):
                self.count = 100

            @guarded(lambda self: self.count > 0)
            def take(self):
                self.count -= 1

            def add(self):
                self.count += 1

            def swap(self, other: "Stock"):
                other.take()
                self.count += 1

        stock = Stock()
        race(lambda: stock.take(), lambda: stock.add())
    """
    _, text, messages = annotated(tmp_path, program)
    assert units(text) == {"add"}
    assert "<lambda>" not in messages
    assert re.search(r"Stock.swap .*: it blocks: it calls take\(\)", messages)


def test_a_doctored_analysis_gives_a_patch_or_an_error(tmp_path):
    project = Project(tmp_path)
    project.write("driver.py", DRIVER)
    encoded = msgspec.json.encode(project.analyze(CURABLE)).decode()
    values = list(re.finditer(r'(?<=[:\[,])"(app[^"]*|other)"(?!:)', encoded))
    odd = ['""', '"#"', '"."', r'"app.Base.x\"); evil(\""', r'"app.\u0000"']
    rng = random.Random(1)
    for _ in range(60):
        doctored = encoded
        for value in sorted(rng.sample(values, 12), key=lambda each: -each.start()):
            other = rng.choice([*odd, *(each[0] for each in rng.sample(values, 5))])
            doctored = doctored[: value.start()] + other + doctored[value.end() :]
        with contextlib.suppress(Error):
            analysis = msgspec.json.decode(doctored, type=Analysis)
            assert b"evil" not in annotate(analysis, project.trace, write=False).patch


HARM = """
import threading, time
from driver import race

class Client:
    def __init__(self):
        self.sent, self.stopped, self.on_send = 0, False, int
        self.timer, self.form = threading.Timer(0, int), {}
    def _count(self):
        self.sent += 1
    def publish(self):
        self._count()
        time.sleep(0.001)
    def restart(self):
        if not self.timer.is_alive():
            timer = threading.Timer(0, int)
            timer.start()
        self.sent += 1
    def notify(self):
        self.sent += 1
        self.on_send()
    def crunch(self):
        while not self.stopped:
            self.sent += 1
    def drain(self):
        while self.sent > 0:
            self.sent -= 1
    def pick(self, widget):
        self.sent += widget.result()

class Widget:
    result = int

client = Client()
race(lambda: client.publish(), lambda: client.restart(), lambda: client.pick(Widget()))
"""


def test_only_the_operation_is_locked_and_never_a_callback_or_a_poll(tmp_path):
    _, text, messages = annotated(tmp_path, HARM)
    assert units(text) == {"_count", "restart", "drain", "pick"}
    assert re.search(r"Client.notify .*: it calls back: it calls on_send\(\)", messages)
    assert re.search("Client.crunch .*: it blocks: it polls", messages)
