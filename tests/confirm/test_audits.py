"""An audit's findings are proved with the calls of single-threaded tests, in containment."""

import json
import socket
import sqlite3
import textwrap
from contextlib import closing

import pytest

from atomicinfer.confirm import emitting, search
from atomicinfer.infer.formats import storage
from atomicinfer.tracer.launching import launch
from atomicinfer.tracer.scheduling.parts import Part
from atomicinfer.tracer.trying.plan import Case
from atomicinfer.tracer.trying.searching import Progress, Trial
from atomicinfer.tracer.trying.trials import CallTrial

LAZY = """
loaded, table = False, {}
def load():
    global loaded
    if not loaded:
        loaded = True
        table["a"] = len("a")
def look(key, secret=""):
    load()
    return table[key]
"""
MENDED = LAZY.replace("        loaded = True\n", "").replace('"a")', '"a"); loaded = True')
LOCKED = LAZY.replace("    load()", "    with lock: load()") + "lock = threading.Lock()\n"


@pytest.fixture
def prove(project):
    def run(library, test, *options):
        project.write("lib.py", "import threading\n" + textwrap.dedent(library))
        body = textwrap.indent(textwrap.dedent(test), "    ")
        project.write("test_lib.py", f"import lib\ndef test_it():\n{body}")
        words = "--atomicinfer-audit=lib", "--atomicinfer-confirm", *options
        done = project.python("-m", "pytest", "-q", "test_lib.py", *words, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        analysis = json.loads((project.path / "pytest.trace/analysis.json").read_text())
        analysis["findings"] = [e for e in analysis["findings"] if e["severity"] != "note"]
        return analysis, " ".join((done.stdout + done.stderr).split())

    return run


def outcomes(findings):
    return [each["confirmation"]["outcome"] for each in findings]


@pytest.mark.timeout(240)
def test_a_proof_names_its_calls_and_its_test_fails_until_the_race_is_mended(project, prove):
    secret = 'hunter2"""\\n#{x}'
    analysis, shown = prove(LAZY, f"lib.look('a', {secret!r})", "--atomicinfer-emit-tests=proofs")
    assert outcomes(analysis["findings"]) == ["failed"]
    assert "B's `lib.look('a', 'hunter2" in shown
    assert "raises KeyError; one after the other, it raises nothing" in shown
    assert """up to `table["a"] = len("a")` in load""" in shown
    for name in ("analysis.json", "report.html"):
        assert "hunter2" not in (project.path / "pytest.trace" / name).read_text()
    (emitted,) = (project.path / "proofs").iterdir()
    assert "import atomicinfer" not in emitted.read_text()
    for library, status in ((LAZY, 1), (MENDED, 0), (LOCKED, 0)):
        project.write("lib.py", "import threading\n" + library)
        done = project.python("-B", "-m", "pytest", "-q", emitted, timeout=60)
        assert done.returncode == status, done.stdout


BUGS = {
    "an-update-in-one-line": (
        "total = 0\ndef add():\n global total; total += 1\ndef get(): return total",
        "lib.add(); lib.get()",
        "`lib.total` ends as 1; one after the other, it is 2",
    ),
    "an-override-that-takes-two-switches": (
        "import contextlib\nmode = 'plain'\n@contextlib.contextmanager\ndef using(new):\n"
        " global mode\n old = mode\n mode = new\n try: yield\n finally:\n  mode = old",
        "with lib.using('odd'): pass",
        "`lib.mode` ends as 'odd'",
    ),
    "scratch-space-needs-another-call": (
        "class Greeter:\n def greet(self, name):\n  self.name = name\n  return 'Hi ' + self.name\n"
        "greeter = Greeter()",
        "lib.greeter.greet('Ann'); lib.greeter.greet('Bob')",
        "one after the other, it is 'Hi",
    ),
    "two-locks-for-one-key": (
        "locks = {}\ndef write(key):\n if key not in locks:\n  locks[key] = threading.Lock()\n"
        " with locks[key]: pass",
        "lib.write('log')",
        "the two make 2 objects for `lib.locks`",
    ),
    "a-call-that-exits": (
        LAZY.replace("return table[key]", "if key not in table: raise SystemExit(2)"),
        "lib.look('a')",
        "raises SystemExit; one after the other, it raises nothing",
    ),
    "an-argument-with-too-many-digits-for-repr": (LAZY, "lib.look('a', 10**4400)", "KeyError"),
    "a-loop-and-a-call-that-has-not-run": (
        "known = {'a': 1}\ndef names():\n for each in known:\n  print(each)\n"
        "def learn(key):\n if key not in known:\n  known[key] = len(key)",
        "lib.names(); lib.learn('b')",
        "A's `lib.names()` raises RuntimeError",
    ),
}


@pytest.mark.timeout(240)
@pytest.mark.parametrize("name", BUGS)
def test_a_bug_is_proved_and_gets_a_test(project, prove, name):
    library, test, effect = BUGS[name]
    _, shown = prove(library, test, "--atomicinfer-emit-tests=proofs")
    assert effect in shown
    assert project.python("-m", "pytest", "-q", "proofs", timeout=60).returncode == 1


@pytest.mark.timeout(240)
def test_what_is_harmless_holds_and_an_unshared_class_gets_its_verdict(prove):
    library = """
        import json
        encoders = {}
        def encode(indent):
            if indent not in encoders:
                encoders[indent] = json.JSONEncoder(indent=indent)
            return encoders[indent].encode(1)
        class Tickets:
            def __init__(self): self.last = 0
            def take(self):
                number = self.last + 1
                self.last = number
                return number
    """
    analysis, shown = prove(library, "lib.encode(1); lib.Tickets().take()")
    assert outcomes(analysis["findings"]) == ["reached"]
    verdicts = {each["name"]: each["outcome"] for each in analysis["audit"]["verdicts"]}
    assert verdicts["lib.Tickets"] == "failed"
    assert "A trial proved it." in shown


@pytest.mark.timeout(240)
def test_a_class_without_a_constructor_gets_its_test(project, prove):
    library = BUGS["scratch-space-needs-another-call"][0].replace("greeter = Greeter()", "")
    test = "greeter = lib.Greeter(); greeter.greet('Ann'); greeter.greet('Bob')"
    prove(library, test, "--atomicinfer-shared=lib.Greeter", "--atomicinfer-emit-tests=proofs")
    assert project.python("-m", "pytest", "-q", "proofs", timeout=60).returncode == 1


@pytest.mark.timeout(240)
def test_a_stub_that_both_calls_use_proves_nothing(prove):
    library = """
        pages = {}
        def get(fetch):
            pages.setdefault("calls", 0)
            before = pages["calls"]
            page = fetch()
            pages["calls"] = before + 1
            return page
    """
    analysis, _ = prove(library, "answers = ['one']\nlib.get(lambda: answers.pop())")
    assert analysis["findings"]
    assert "failed" not in outcomes(analysis["findings"])


EFFECTS = {
    "a-new-connection": "socket.create_connection(('127.0.0.1', {port})).close()",
    "an-open-connection": "link.send(b'x')",
    "a-process": "os.system('echo x >> changed')",
    "a-new-file": "open('changed', 'a').write('x')",
    "an-open-file": "log.write(b'x')",
    "a-removal": "os.remove('precious')",
    "a-signal": "ctypes.CDLL(None).syscall(424, -1, 0, 0, 0)",  # pidfd_send_signal, to nobody
    "an-attribute": "os.removexattr('precious', 'user.x', follow_symlinks=False)",
    "a-database": "rows.execute('insert into rows values (1)'); rows.commit()",
    "shared-memory": "mapped[0] = 1",
}


@pytest.mark.timeout(240)
@pytest.mark.parametrize("name", EFFECTS)
def test_a_trial_that_reaches_outside_ends_there(project, prove, name):
    """Only an interleaving comes to the effect, so the tests themselves never do."""
    for file in ("precious", "mapped"):
        (project.path / file).write_bytes(b"\0")
    with closing(sqlite3.connect(project.path / "rows.db")) as rows:
        rows.execute("create table rows (n)")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        opening = f"""
import ctypes, mmap, os, socket, sqlite3
log, rows = open("log", "ab", 0), sqlite3.connect("rows.db", check_same_thread=False)
mapped = mmap.mmap(os.open("mapped", os.O_RDWR), 1)
link = socket.create_connection(("127.0.0.1", {port}))
"""
        effect = f"    if key not in table: {EFFECTS[name].format(port=port)}\n    return"
        analysis, _ = prove(opening + LAZY.replace("    return", effect), "lib.look('a')")
        server.setblocking(False)
        for _ in range(3):  # each run of the tests makes its own connection
            with server.accept()[0] as peer:
                assert peer.recv(1) == b""
        with pytest.raises(BlockingIOError):
            server.accept()
    (finding,) = analysis["findings"]
    assert finding["confirmation"]["outcome"] == "not-reached"
    assert "tried to reach the network" in finding["confirmation"]["effect"]
    assert not (project.path / "changed").exists()
    assert [(project.path / n).read_bytes() for n in ("log", "precious", "mapped")] == [
        b"",
        b"\0",
        b"\0",
    ]
    with closing(sqlite3.connect(project.path / "rows.db")) as rows:
        assert rows.execute("select * from rows").fetchall() == []


@pytest.mark.timeout(240)
def test_a_proof_whose_arguments_cannot_be_written_says_why_it_has_no_test(project, prove):
    analysis, shown = prove(LAZY, "lib.look('a', lambda: 0)", "--atomicinfer-emit-tests=proofs")
    assert outcomes(analysis["findings"]) == ["failed"]
    assert "it needs a function that only the tests can make" in shown
    assert not (project.path / "proofs").exists()


def test_a_budget_that_runs_out_says_so(project):
    project.write("lib.py", LAZY)
    project.write("app.py", "import lib\nlib.look('a')")
    project.command("run", "-o", project.trace, "--audit", "lib", "app.py")
    assert project.command("confirm", project.trace, "app.py").returncode == 1
    done = project.command("confirm", "--budget", "0.001", project.trace, "app.py")
    assert "budget of 0.001 s ran out" in done.stdout


def test_tests_that_outlast_their_share_of_the_budget_are_not_blamed(project):
    project.write("lib.py", LAZY)
    project.write("app.py", "import lib\nlib.look('a')")
    project.command("run", "-o", project.trace, "--audit", "lib", "app.py")
    project.write("app.py", "import lib, time\ntime.sleep(600)\nlib.look('a')")
    done = project.command("confirm", "--budget", "12", project.trace, "app.py")
    assert "had not come to it in a third of the budget" in " ".join(done.stdout.split())


def test_an_interruption_while_a_test_is_written_keeps_the_proof(project, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    project.write("lib.py", LAZY)
    project.write("app.py", "import lib\nlib.look('a')")
    project.command("run", "-o", project.trace, "--audit", "lib", "app.py")
    monkeypatch.chdir(project.path)
    monkeypatch.setattr(emitting, "emit", interrupt)
    analysis, program = storage.load_analysis(project.trace), launch.find_command(["app.py"])
    result = search.confirm(analysis, analysis.findings, program, 300, lambda *_: None, emits=True)
    assert result.is_interrupted
    assert result.analysis.findings[0].has_failed


class Scripted(Trial):
    """Each run, whatever its schedule, comes to the next of some values."""

    def __init__(self, values):
        super().__init__(Progress(Case("", (), (), False, 0, ()), ""), None, 0)
        self._values = iter(values)

    def _serial(self, first=0):
        return {Part("result"): next(self._values)}

    _differing = CallTrial._differing

    def proves(self):
        return bool(self._judge(self._serial(), self._serial, control=dict))


def test_neither_a_clock_nor_a_coin_proves_anything():
    """The runs are forced, serial, serial and forced; and then rounds of forced, serial, serial."""
    assert Scripted("1001" + "100" * 9).proves()
    assert not Scripted("1001" + "100" + "101").proves()
    clock = Scripted("000" + "1" * 99)
    assert not clock.proves()
    assert not clock.proves()
