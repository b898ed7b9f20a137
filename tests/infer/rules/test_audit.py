"""An audit of a package, from calls that all ran in one thread."""

import textwrap

import pytest

import atomicinfer
from atomicinfer.reports import safety
from support import alarms, assert_one_message, attributes, sets_of

COUNTER = """
class Counter:
    def __init__(self):
        self.count = self.total = 0
    def add(self, amount=1):
        self.count += 1
        self.total += amount
"""


@pytest.fixture
def audit(project):
    def run(library, calls, shared=()):
        project.write("lib/__init__.py", "import threading\n" + textwrap.dedent(library))
        project.record(f"import lib\n{calls}")
        return atomicinfer.analyze(project.trace, audit="lib", shared=shared)

    return run


def found(analysis):
    return sorted((each.kind, *sorted(attributes(each.fields))) for each in alarms(analysis))


def verdicts(analysis):
    return {each.name: each.safety for each in analysis.audit.verdicts}


# The library, the calls, and a word of why its state is shared.
RACY = {
    "global": ("n = 0\ndef count():\n global n; n += 1", "lib.count()", "global"),
    "class-attribute": (
        "class Node:\n made = 0\n def __init__(self): Node.made += 1",
        "lib.Node()",
        "global",
    ),
    "reached-from-a-global": (
        f"{COUNTER}one = Counter()\ndef use(): one.add()",
        "lib.use()",
        "global",
    ),
    "default": (
        "def ask(text, form={}):\n form['q'] = text; return str(form)",
        "lib.ask('a')",
        "default",
    ),
    "keyword-default": (
        "def ask(text, *, form={}):\n form['q'] = text; return str(form)",
        "lib.ask('a')",
        "default",
    ),
    "lazy-set-up-that-ran-once": (
        "table = None\ndef look():\n global table\n if table is None:\n"
        "  table = {}; table[1] = 2\n return table[1]",
        "lib.look()",
        "global",
    ),
    "closure-made-on-import": (
        "def counting():\n n = 0\n def count():\n  nonlocal n; n += 1\n return count\n"
        "count = counting()",
        "lib.count()",
        "global",
    ),
    "owner-of-a-lock": (
        f"{COUNTER}class Safe(Counter):\n def __init__(self):\n"
        "  super().__init__(); self.lock = threading.Lock()",
        "lib.Safe().add()",
        "owns a lock",
    ),
    "override-in-a-class": (
        "mode = 1\nclass Using:\n def __enter__(self):\n"
        "  global mode; self.old = mode; mode = len('')\n"
        " def __exit__(self, *_):\n  global mode; mode = self.old",
        "with lib.Using(): pass",
        "global",
    ),
    "two-context-variables": (
        "import contextvars\nknown = {}\ndef bind(key):\n if key not in known:\n"
        "  known[key] = contextvars.ContextVar(key)\n known[key].set(1)",
        "lib.bind('a')",
        "global",
    ),
    "given-to-a-setter": (
        f"{COUNTER}def keep(new):\n global one; one = [new][0]\ndef use(): one.add()",
        "lib.keep(lib.Counter()); lib.use()",
        "global",
    ),
    "override-in-a-context-manager": (
        "import contextlib\nmode = 1\n@contextlib.contextmanager\ndef using(new):\n global mode\n"
        " old, mode = mode, new\n try: yield\n finally: mode = old\ndef get(): return mode",
        "with lib.using(2): lib.get()",
        "global",
    ),
}


@pytest.mark.parametrize("name", RACY)
def test_state_that_is_shared_by_nature_gives_an_alarm(audit, name):
    library, calls, why = RACY[name]
    first, *_ = alarms(audit(library, calls))
    assert why in first.shared_because
    assert first.shared_because in first.message
    assert not first.observed


LAZY = """
lock, instance = threading.Lock(), None
class Lexer:
    def load(self): self.words = ["a"]
    def split(self): yield from self.words
def default():
    global instance
    with lock:
        if instance is None:
            instance = Lexer(); instance.load()
    return instance
def split(): return list(default().split())
"""
QUIET = {
    "temporary": (f"{COUNTER}def use(): Counter().add()", "lib.use(); lib.use()"),
    "temporary-with-a-lock": (
        f"{COUNTER}def use():\n c = Counter(); c.lock = threading.Lock(); c.add()",
        "lib.use(); lib.use()",
    ),
    "built-and-then-stored": (
        "cache = {}\ndef get(key):\n if key not in cache:\n  made = {}\n"
        "  if 1 not in made: made[1] = key\n  cache[key] = made\n return cache[key]",
        "lib.get(1); lib.get(1)",
    ),
    "built-under-a-lock": (LAZY, "lib.split(); lib.split(); list(lib.default().split())"),
    "import": ("n = 0\ndef count():\n global n; n += 1\ncount()\ndef get(): return n", "lib.get()"),
    "tests-reset-it": (
        "table = {1: 1}\ndef total(): return sum(v for v in table.values())",
        "lib.total(); lib.table.clear(); lib.table[2] = 2; lib.total()",
    ),
    "configuration": (
        "table = {}\ndef register(k): table[k] = 1\ndef names(): return [k for k in table]",
        "lib.register(1); lib.names(); lib.register(2)",
    ),
    "thread-local": (
        f"{COUNTER}local = threading.local()\ndef use():\n"
        " if not hasattr(local, 'c'): local.c = Counter()\n local.c.add()",
        "lib.use(); lib.use()",
    ),
    "keyed-by-thread": (
        f"{COUNTER}mine = {{}}\ndef use():\n me = threading.get_ident()\n"
        " if me not in mine: mine[me] = Counter()\n mine[me].add()",
        "lib.use(); lib.use()",
    ),
    "test-calls-a-private-helper": (
        "class Safe:\n def __init__(self): self.lock, self.n = threading.Lock(), 0\n"
        " def _add(self): self.n += 1\n def add(self):\n  with self.lock: self._add()",
        "safe = lib.Safe(); safe.add(); safe._add()",
    ),
    "class-decorator": (
        "def record(cls):\n if cls.x: del cls.x\n return cls",
        "@lib.record\nclass A: x = 1\nclass B: x = 1\nlib.record(B)",
    ),
    "metaclass": (
        "class Meta(type):\n def __new__(mcs, name, bases, body):\n"
        "  made = super().__new__(mcs, name, bases, body); made.names = {}\n"
        "  for each in body: made.names[each] = len(made.names)\n  return made\n"
        "class Model(metaclass=Meta):\n def fields(self): return [each for each in self.names]",
        "class User(lib.Model): pass\nUser().fields()",
    ),
    "class-for-one-instance": (
        "class Item:\n def names(self): return [each for each in self.home.table]\n"
        "class Home:\n def __init__(self):\n  self.Item = type('Item', (Item,), {'home': self})\n"
        "  self.Item.home.table = {}; self.table[1] = 1",
        "lib.Home().Item().names()",
    ),
    "callee-of-a-constructor": (
        "class Route:\n def __init__(self): self.router = None\n"
        "class Router:\n def __init__(self, route):\n"
        "  self.lock, self.routes = threading.Lock(), {}; route.router = self\n"
        "  self.routes[1] = route\n"
        " def paths(self): return [each for each in self.routes]",
        "lib.Router(lib.Route()).paths()",
    ),
    "made-global-by-a-test": (
        f"{COUNTER}one = None\ndef use(): one.add()",
        "lib.one = lib.Counter(); lib.use()",
    ),
    "test-edits-private-state": (
        "class _Table:\n def __init__(self): self.items = {1: 1}\n"
        " def drop(self): del self.items[1]\n"
        "_table = _Table()\ndef find():\n if 1 in _table.items: return _table.items[1]",
        "lib.find(); lib._table.drop()",
    ),
    "its-own-thread": (
        "class Worker:\n def __init__(self): self.lock, self.n = threading.Lock(), 0\n"
        " def run(self): self.n += 1\n"
        " def work(self):\n  t = threading.Thread(target=self.run); t.start(); t.join()",
        "lib.Worker().work()",
    ),
}


@pytest.mark.parametrize("name", QUIET)
def test_what_no_two_calls_compete_for_is_quiet(audit, name):
    assert not found(audit(*QUIET[name]))


def test_an_unsafe_class_is_listed_with_its_sets_and_is_an_alarm_only_if_shared(audit, project):
    project.write("lib/_counting.py", COUNTER)
    library, calls = "from lib._counting import Counter", "lib.Counter().add()"
    analysis = audit(library, calls)
    assert not analysis.findings
    assert verdicts(analysis)["lib._counting.Counter"] == "unsafe"
    assert sets_of(analysis, "lib._counting.Counter") == [["count", "total"]]
    for name in ("lib.Counter", "lib._counting.Counter"):
        shared = atomicinfer.analyze(project.trace, audit="lib", shared=name)
        assert found(shared) == [("lost-update", "count", "total")]
        assert "two calls of lib.Counter.add()" in shared.findings[0].message
        assert not shared.recording.caveats
    mistyped = atomicinfer.analyze(project.trace, audit="lib", shared="lib.Countr")
    assert "lib.Countr" in mistyped.recording.caveats[0]


def test_a_class_may_have_the_name_of_the_module_that_a_star_imports(audit, project):
    project.write("lib/counter.py", COUNTER.replace("Counter", "counter"))
    analysis = audit("from .counter import *", "lib.counter().add()")
    assert [v.public_name for v in analysis.audit.verdicts if v.kind == "class"] == ["lib.counter"]


def test_each_public_class_and_module_and_all_global_state_get_a_verdict(audit, project):
    project.write("lib/unused.py", "def never(): pass")
    project.write("lib/tests/helper.py", "class Fake: pass")
    library = f"""{COUNTER}
from lib import unused
class Point:
    def __init__(self): self.x = 1
    def get(self): return self.x
class Safe:
    def __init__(self): self.lock, self.n = threading.Lock(), 0
    def add(self):
        with self.lock: self.n += 1
class Idle:
    def wait(self): pass
class _Hidden: pass
level, hits = 0, 0
def set_level(new):
    global level; level = new
def hit():
    global hits; hits += 1
"""
    calls = "lib.Counter().add(); lib.Point().get(); lib.Safe().add(); lib.set_level(1); lib.hit()"
    analysis = audit(library, f"import lib.tests.helper; {calls}")
    assert verdicts(analysis) == {
        "lib": "unsafe",
        "lib.Counter": "unsafe",
        "lib.Idle": "not-exercised",
        "lib.Point": "unchanged",
        "lib.Safe": "guarded",
        "lib.hits": "unsafe",
        "lib.level": "configured",
        "lib.unused": "not-exercised",
    }
    assert (analysis.audit.public, analysis.audit.unreached) == (
        10,
        ("lib.Idle.wait", "lib.unused.never"),
    )
    assert "| `lib.Safe` | Guarded | By Safe.lock. |" in safety.markdown(analysis.audit)
    assert "- Call `lib.set_level()` before threads start." in safety.markdown(analysis.audit)


def test_one_line_is_one_alarm_on_however_many_subclasses(audit):
    library = """
        class Base:
            def __init__(self):
                cls = type(self)
                if "table" not in cls.__dict__:
                    cls.table = {}; cls.table[1] = 1
        class Own(Base): pass
    """
    analysis = audit(
        library, "class A(lib.Base): pass\nclass B(lib.Base): pass\nA(); B(); lib.Own()"
    )
    (finding,) = alarms(analysis)
    assert finding.fields == ("lib.Base.table", "lib.Own.table")
    assert all(name.startswith("lib") for name in verdicts(analysis))


REGISTRY = "table = {}\ndef names(): return [each for each in table]\n"


@pytest.mark.parametrize(
    ("library", "call"),
    [
        ("def checks(name):\n def keep(f): table[name] = f, 1\n return keep", "checks('a')(int)"),
        ("def checks(name): table[name] = name.upper()\nchecks('first')", "checks('a')"),
    ],
    ids=["stores-its-argument", "runs-on-import"],
)
def test_registration_is_a_warning_and_a_thing_to_do_first(audit, library, call):
    analysis = audit(REGISTRY + library, f"lib.{call}; lib.names()")
    (finding,) = alarms(analysis)
    assert finding.severity == "warning"
    assert "lib.checks() only before threads start" in finding.fix
    assert verdicts(analysis)["lib.table"] == "configured"
    assert analysis.audit.set_up == ("lib.checks()",)


def test_an_alarm_names_the_call_as_it_is_written_and_the_way_to_the_state(audit, project):
    project.write(
        "lib/_dates.py",
        f"""{COUNTER}
class Parser:
    def __init__(self): self.counter = Counter()
default = Parser()
def with_settings(function):
    def wrapper(): return function()
    return wrapper
@with_settings
def parse(): default.counter.add()
""",
    )
    (finding,) = alarms(audit("from lib._dates import parse", "lib.parse()"))
    assert "two calls of lib.parse()" in finding.message
    assert finding.shared_because == "the global lib._dates.default -> counter leads to it"


def test_verdicts_claim_only_what_was_seen(audit):
    library = f"""{COUNTER}
import json
class Named(Counter):
    def label(self): pass
class Scope:
    def __enter__(self): self.token = object()
    def __exit__(self, *_): print(self.token)
class Lazy:
    def __init__(self): self.encoder = None
    def encode(self):
        if self.encoder is None: self.encoder = json.JSONEncoder()
        return self.encoder
class Writer:
    def __init__(self): self.parts = []
    def write(self): self.parts.append(1)
class Refused(Exception): pass
def render(rows): Writer().write(); return (tuple(row for _ in rows) for row in rows)
"""
    calls = (
        "lib.Counter().add(); lib.Named().label(); lib.Lazy().encode(); list(lib.render([1, 2]))"
    )
    analysis = audit(library, f"{calls}\nwith lib.Scope(): pass")
    assert verdicts(analysis) == {
        "lib": "unchanged",
        "lib.Counter": "unsafe",
        "lib.Named": "unsafe",
        "lib.Scope": "unsafe",
        "lib.Lazy": "racy-cache",
        "lib.Writer": "confined",
    }
    assert "| `lib.Counter`, `lib.Named` | Unsafe to share |" in safety.markdown(analysis.audit)


def test_the_page_does_not_deny_an_alarm_on_a_global_cache(audit):
    library = """
        class Path: pass
        cache = {}
        def parse(text):
            if text not in cache: cache[text] = Path()
            return cache[text]
    """
    analysis = audit(library, "lib.parse('a'); lib.parse('a')")
    assert found(analysis) == [("check-then-act", "cache")]
    assert safety.summary(analysis.audit) == ["Two threads may both fill the global lib.cache."]


def test_real_threads_are_still_checked(audit):
    calls = "import threading; c = lib.Counter(); threading.Thread(target=c.add).start(); c.add()"
    (finding,) = alarms(audit(COUNTER, calls))
    assert finding.shared_because is None


@pytest.fixture
def tested(project):
    project.write("lib/__init__.py", COUNTER)
    project.write("test_lib.py", "import lib\ndef test_add(): lib.Counter().add()")
    return project


def test_pytest_audits(tested):
    options = "--atomicinfer-audit", "lib", "--atomicinfer-shared", "lib.Counter"
    done = tested.python("-m", "pytest", *options, "--atomicinfer-fail-on", "error")
    assert done.returncode == 1
    assert "Thread safety of lib" in done.stdout


def test_the_configuration_asks_for_an_audit_and_check_repeats_it(tested):
    tested.write("pyproject.toml", "[tool.atomicinfer]\naudit = ['lib']\nshared = ['lib.Counter']")
    done = tested.command("run", "-o", "t", "--json", "accepted.json", "-m", "pytest")
    assert "lost update" in done.stdout
    (tested.path / "pyproject.toml").unlink()
    tested.write("lib/__init__.py", COUNTER + "        global n; n += 1\nn = 0")
    tested.command("record", "-o", "t", "-m", "pytest")
    assert tested.command("check", "t", "--against", "accepted.json").returncode == 1


def test_the_page_is_written_as_markdown(tested):
    tested.python("-m", "pytest", "--atomicinfer-audit=lib", "--atomicinfer-markdown=one.md")
    tested.command("analyze", "pytest.trace", "--audit", "lib", "--markdown", "other.md")
    text = (tested.path / "one.md").read_text()
    assert "- Give each thread its own `lib.Counter`" in text
    assert text == (tested.path / "other.md").read_text()
    assert_one_message(tested.command("analyze", "pytest.trace", "--markdown", "no.md"), 2, "audit")


def test_annotate_can_lock_a_class_that_never_saw_a_thread(tested):
    tested.command("run", "-o", "t", "--audit", "lib", "--shared", "lib.Counter", "-m", "pytest")
    tested.command("annotate", "t", "--write")
    words = "--audit", "lib", "--shared", "lib.Counter", "--fail-on", "warning"
    assert tested.command("run", "-o", "t", *words, "-m", "pytest").returncode == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--audit", "lip"], "no code of lip"),
        (["--audit", "my-lib"], "no import name"),
        (["--shared", "lib.Counter"], "name the package"),
        (["--audit", "lib", "--rules", "paper"], "cannot audit"),
    ],
)
def test_an_audit_that_cannot_be_done_says_why(tested, options, cause):
    tested.command("record", "-o", "t", "-m", "pytest")
    assert_one_message(tested.command("analyze", "t", *options), 2, cause)


def test_saved_observations_keep_their_audit(tested):
    tested.command("run", "-o", "t", "--audit", "lib", "--save", "audit.seen", "-m", "pytest")
    assert verdicts(atomicinfer.analyze(tested.path / "audit.seen"))["lib.Counter"] == "unsafe"
    tested.command("analyze", "t", "--save", "plain.seen")
    assert_one_message(tested.command("analyze", "plain.seen", "--audit", "lib"), 2, "without")


@pytest.mark.parametrize(
    "before",
    [
        "import multiprocessing.pool\nwith multiprocessing.pool.ThreadPool(1): pass\n",
        "import threading\nthreading.Lock().acquire()\n",
        "import threading\nwith threading.Lock(): ",
    ],
    ids=["pool", "kept", "held"],
)
def test_a_lock_of_the_caller_guards_no_call(audit, before):
    analysis = audit("n = 0\ndef count():\n global n; n += 1", before + "lib.count()")
    assert found(analysis) == [("lost-update", "n")]


def test_another_instance_of_its_class_does_not_hide_the_calls_on_a_global_one(audit):
    library = f"{COUNTER}one = Counter()\ndef use(): one.add()"
    found = audit(library, "lib.use(); own = lib.Counter(); own.add(); own.add()").audit
    assert found.unsafe_calls == ("lib.use()",)
    assert not any("This can happen between" in each.detail for each in found.verdicts)
